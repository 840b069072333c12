import numpy as np
import pytest

from panelformula.linalg import products, threads
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.cholesky import cholesky
from panelformula.linalg.groups import Groups, Levels
from panelformula.linalg.layout import Layout
from panelformula.smoothing.scale import quantile
from panelformula.solvers.unit_fits import GroupSorter
from tests.support import dummies, hold_equations


@pytest.mark.parametrize("factors", ["constant", "common", "by row"])
@pytest.mark.parametrize("levels", [(), (5, 5), (100,), (5, 100, 4)])
@pytest.mark.parametrize("held", ["dense", "filled", "banded", "sparse"])
def test_block_solve_is_least_squares_with_dummies(factors, levels, held, monkeypatch):
    hold_equations(monkeypatch, held)
    rng, units = np.random.default_rng(0), Groups(np.full(30, 12))
    x, y, w = rng.normal(size=(3, 360)), rng.normal(size=360), rng.uniform(0.1, 2, 360)
    codes = tuple(rng.integers(count, size=360) for count in levels)
    layout, paths = Layout(x, units, None, codes, levels), np.ones((1, 360))
    if factors != "constant":
        paths = (
            np.tile(rng.normal(size=(2, 12)), 30)
            if factors == "common"
            else rng.normal(size=(2, 360))
        )
        layout = layout.with_factors(paths)
    own = [dummies(units.codes) * path[:, None] for path in paths]
    design = np.hstack([x.T, *own, *map(dummies, codes)])
    found = np.linalg.lstsq(design * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]
    np.testing.assert_allclose(BlockSolve(layout, w).fit(y).fitted, design @ found, atol=1e-8)


def test_products_in_pieces_are_the_whole_products():
    rng = np.random.default_rng(0)
    x, w, mix = rng.normal(size=(4, 40_001)), rng.random(40_001), rng.normal(size=(3, 4))
    np.testing.assert_allclose(products.inner(x, w), x @ w)
    np.testing.assert_allclose(products.gram(x, w), (x * w) @ x.T)
    np.testing.assert_allclose(products.gram_diagonal(x, w), x**2 @ w)
    np.testing.assert_allclose(products.linear_combination(mix[0], x), mix[0] @ x)
    np.testing.assert_allclose(products.combine_in_place(mix, x.copy()), mix @ x)


def test_a_square_in_blocks_is_the_whole_products_lower_triangle():
    x = np.random.default_rng(0).normal(size=(75, 700))
    np.testing.assert_allclose(np.tril(products.lower_square(x)), np.tril(x @ x.T), atol=1e-10)


@pytest.mark.parametrize("size", [7, products.ONE_THREAD + 1])
def test_cholesky_reads_the_lower_triangle_and_takes_the_first_ridge_that_works(size):
    rng = np.random.default_rng(0)
    x, right = rng.normal(size=(size, size - 2)), rng.normal(size=(size, 2))
    found = cholesky(np.tril(x @ x.T), [-1.0, 2.0, 3.0])(right)
    np.testing.assert_allclose(x @ (x.T @ found) + 2 * found, right, atol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        cholesky(x @ x.T, [-1.0])


def test_ragged_sums_of_many_rows():
    groups = Groups(np.random.default_rng(0).integers(1, 9, 20_000))
    values = np.sin(np.arange(groups.sizes.sum()))
    np.testing.assert_allclose(groups.sum(values), np.bincount(groups.codes, values), atol=1e-12)
    np.testing.assert_array_equal(
        groups.sum(np.array([values, -values])), np.outer([1, -1], groups.sum(values))
    )


@pytest.mark.parametrize("kind", ["normal", "sorted", "periodic", "tied"])
def test_quantile_is_numpys(kind):
    values = np.random.default_rng(0).normal(size=50_000)
    periodic = values + 100 * (np.arange(len(values)) % 75 == 0)
    values = {"sorted": np.sort(values), "periodic": periodic, "tied": values.round()}.get(
        kind, values
    )
    for level in (0, 0.013, 0.5, 0.9, 1):
        assert quantile(values, level) == pytest.approx(np.quantile(values, level))


@pytest.mark.parametrize("sizes", [[3] * 9, [12] * 9, range(1, 40)], ids=["3", "12", "ragged"])
def test_tables_give_each_groups_order_statistics(sizes):
    rng, groups = np.random.default_rng(0), Groups(np.array(sizes))
    values, weights = rng.normal(size=len(groups.codes)), rng.random(len(groups.codes))
    middle = GroupSorter(groups).ranked(values, groups.sizes // 2)
    places = GroupSorter(groups).crossing(values, weights, 0.3 * groups.sum(weights))
    for group in range(groups.count):
        own, mass = values[groups.codes == group], weights[groups.codes == group]
        assert middle[group] == np.sort(own)[len(own) // 2]
        crossed = own[places[group]]
        assert mass[own < crossed].sum() < 0.3 * mass.sum() <= mass[own <= crossed].sum()


@pytest.mark.parametrize("n_rows", [100, 100_000, 10_000_000])
@pytest.mark.parametrize("count", [1, 2, 19])
def test_batches_hold_every_item_once_in_order(count, n_rows):
    batches = threads.batches(range(count), n_rows)
    assert all(batches)
    assert [item for batch in batches for item in batch] == list(range(count))


@pytest.mark.parametrize("order", ["in turn", "reversed", "shuffled"])
def test_sums_by_level_are_those_of_dummies(order):
    rng, units, codes = np.random.default_rng(0), Groups(np.full(9, 4)), np.tile(np.arange(4), 9)
    codes = {"in turn": codes, "reversed": 3 - codes, "shuffled": rng.permutation(codes)}[order]
    levels, (values, weights) = Levels.of(codes, 4, units), rng.normal(size=(2, 36))
    table = dummies(codes)
    np.testing.assert_allclose(levels.sum(values), values @ table)
    np.testing.assert_allclose(levels.sum(values, weights), values * weights @ table)
    np.testing.assert_allclose(levels.by_unit(values), table.T * values @ dummies(units.codes))
    expected = values + table @ weights[:4]
    levels.add(weights[:4], to=values)
    np.testing.assert_allclose(values, expected)


@pytest.mark.parametrize("count", [3, 6000])
def test_spreading_repeats_each_groups_value(count):
    values = np.random.default_rng(0).normal(size=(2, count))
    assert np.array_equal(Groups(np.full(count, 12)).spread(values), values.repeat(12, axis=1))
