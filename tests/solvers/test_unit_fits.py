import numpy as np
import pytest

from panelformula.linalg.groups import Groups
from panelformula.solvers.unit_fits import GroupSorter, UnitQuantiles


@pytest.mark.parametrize("sizes", [[3] * 9, [12] * 9, range(1, 40)], ids=["3", "12", "ragged"])
def test_the_sorter_gives_each_groups_order_statistics(sizes):
    rng, groups = np.random.default_rng(0), Groups(np.array(sizes))
    values, weights = rng.normal(size=len(groups.codes)), rng.random(len(groups.codes))
    middle = GroupSorter(groups).ranked(values, groups.sizes // 2)
    places = GroupSorter(groups).crossing(values, weights, 0.3 * groups.sum(weights))
    for group in range(groups.count):
        own, mass = values[groups.codes == group], weights[groups.codes == group]
        assert middle[group] == np.sort(own)[len(own) // 2]
        crossed = own[places[group]]
        assert mass[own < crossed].sum() < 0.3 * mass.sum() <= mass[own <= crossed].sum()


@pytest.mark.parametrize("weighted", ["by unit", "by observation"])
def test_whole_weights_repeat_observations_in_a_units_quantile(weighted):
    rng, units = np.random.default_rng(0), Groups(np.arange(1, 20))
    values, counts = rng.normal(size=190), rng.integers(1, 4, 190)
    counts = units.spread(counts[:19]) if weighted == "by unit" else counts
    expected = [
        np.quantile(np.repeat(*unit), 0.25, method="averaged_inverted_cdf")
        for unit in zip(units.split(values), units.split(counts), strict=True)
    ]
    np.testing.assert_allclose(UnitQuantiles(units, 1.0 * counts).quantiles(values, 0.25), expected)
