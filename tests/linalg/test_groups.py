import numpy as np
import pytest

from panelformula.linalg.groups import Groups, Levels, compress, connected_sets
from tests.support import dummies


def test_ragged_sums_of_many_rows():
    groups = Groups(np.random.default_rng(0).integers(1, 9, 20_000))
    values = np.sin(np.arange(groups.sizes.sum()))
    np.testing.assert_allclose(groups.sum(values), np.bincount(groups.codes, values), atol=1e-12)
    np.testing.assert_array_equal(
        groups.sum(np.array([values, -values])), np.outer([1, -1], groups.sum(values))
    )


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


def test_codes_are_64_bit_where_default_integers_are_32(monkeypatch):
    """numpy 1.26 on Windows counts in 32 bits, in which units times periods can overflow."""
    arange, cumsum = np.arange, np.cumsum
    monkeypatch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
    monkeypatch.setattr(np, "cumsum", lambda values, dtype=np.int32: cumsum(values, dtype=dtype))
    narrow = np.arange(50_000)
    units = Groups(np.ones_like(narrow))
    codes = [units.codes, units.starts, compress(narrow), Levels(narrow, 50_000, units).codes]
    monkeypatch.setattr(np, "arange", arange)
    monkeypatch.setattr(np, "cumsum", cumsum)
    for array in [*codes, *connected_sets(narrow, narrow)]:
        assert (array * 50_000).max() == 49_999 * 50_000
