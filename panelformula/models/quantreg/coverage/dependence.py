r"""Standard normal scores that are dependent in the ways that a fit's residuals are.

.. math:: z_{it} = \sum_k \lambda_{k,it} f_{k,g(i),t} + \sqrt{1 - \sum_k \lambda_{k,it}^2} \, u_{it}

Each unit's own :math:`u_{it}` is an AR(1) series. A shared shock :math:`f_k` is there only if the
data clearly show it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import Groups, bin_sums, compress, constant_within, lagged_pairs
from panelformula.linalg.period_grid import PeriodGrid

# The level at which a shared shock counts as shown. A false one costs little, so it is lenient.
_LEVEL = 0.05
# Independent noise seldom gives a first principal component a tenth above its limiting share.
_ABOVE_NOISE = 1.1
# A unit's own variance is pulled towards the mean as if by this many more observations.
_PRIOR_OBSERVATIONS = 4
# Every observation keeps some variance of its own.
_MOST_SHARED = 0.9
_LARGEST_CORRELATION = 0.95
# Steps of the power method. A component that stands clear of the noise needs about ten.
_POWER_STEPS = 25
# After this many periods nothing is left of a shock.
_LONGEST_GAP = 100


class Shock(NamedTuple):
    """AR(1) series, and how the observations load on them.

    `cells` places each observation among the cells of `grid`, and `name` says who shares them.
    """

    name: str
    grid: PeriodGrid
    cells: Ints
    correlation: float
    loadings: Floats

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return this shock's part of each observation's score."""
        series = self.grid.autoregression(rng.standard_normal(self.grid.size), self.correlation)
        return self.loadings * series[self.cells]


def measure_dependence(
    sample: PanelData,
    resid: Floats,
    clusters: Sequence[Ints],
    correlation: float | None,
    suspected: bool,
) -> list[Shock]:
    """Return the shared shocks that the residuals show, and last each unit's own.

    `correlation` is that of a unit's neighbouring scores, or None to measure it here. If common
    shocks are `suspected` on other evidence, the first factor need not stand above the noise.
    """
    units = sample.units or Groups(np.ones(len(resid), dtype=np.intp))
    positions = units.ranks() if sample.positions is None else sample.positions
    if sample.absorbs_unit:
        squares = units.sum(resid**2) + _PRIOR_OBSERVATIONS * np.mean(resid**2)
        resid = resid / units.spread(np.sqrt(squares / (units.sizes + _PRIOR_OBSERVATIONS)))
    scores = _normal_scores(resid)
    if correlation is None:
        correlation = _autocorrelation(scores, units, positions)
    shocks = []
    for name, groups, varies_in_time in _groupings(sample, clusters):
        periods = positions if varies_in_time else np.zeros_like(positions)
        grid, cells, series = _cells(groups, periods)
        share = _shared_variance(cells, scores)
        if not share:
            continue
        means = bin_sums(cells, scores) / np.bincount(cells)
        persistence = _autocorrelation(means, series, series.ranks())
        shocks.append(Shock(name, grid, cells, persistence, np.full(len(scores), np.sqrt(share))))
        scores = scores - means[cells]
    if sample.units and sample.periods is not None:
        shocks += _factor(scores, units, sample.periods, suspected and not shocks)
    shared = sum((shock.loadings**2 for shock in shocks), np.zeros(len(scores)))
    scaling = np.sqrt(_MOST_SHARED / np.maximum(shared, _MOST_SHARED))
    shocks = [shock._replace(loadings=shock.loadings * scaling) for shock in shocks]
    own_grid = PeriodGrid(units, positions, _LONGEST_GAP)
    own_loadings = np.sqrt(1 - shared * scaling**2)
    return [*shocks, Shock("", own_grid, np.arange(len(scores)), correlation, own_loadings)]


def _normal_scores(values: Floats) -> Floats:
    """Replace each value by the normal quantile at its rank. Ties share their middle rank."""
    from scipy.special import ndtri

    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((counts.cumsum() - counts / 2) / len(values))[codes]


def _groupings(sample: PanelData, clusters: Sequence[Ints]) -> Iterator[tuple[str, Ints, bool]]:
    """Yield the groups that may share a shock, widest first, and whether it changes over time."""
    units = sample.units
    if sample.periods is not None:
        yield "all observations of a period", np.zeros_like(sample.periods), True
    for codes in clusters:
        if units is None or not constant_within(codes, units.codes):
            yield "the observations of a cluster", codes, False
            if sample.periods is not None:
                yield "the observations of a cluster in one period", codes, True
    if units is not None and not sample.absorbs_unit:
        yield "the observations of a unit", units.codes, False


def _cells(groups: Ints, periods: Ints) -> tuple[PeriodGrid, Ints, Groups]:
    """Return a grid of each group's periods, each observation's cell, and each group's cells."""
    periods = periods - periods.min()
    span = int(periods.max()) + 1
    keys, cells = np.unique(groups.astype(np.int64) * span + periods, return_inverse=True)
    series = Groups.from_codes(compress(keys // span))
    return PeriodGrid(series, keys % span, _LONGEST_GAP), cells, series


def _shared_variance(cells: Ints, scores: Floats) -> float:
    r"""Return the mean product of two scores of one cell, or zero unless it is clearly positive.

    .. math:: \sum_g \left[ \left(\sum_{i \in g} z_i\right)^2 - \sum_{i \in g} z_i^2 \right]
        \Big/ \sum_g n_g (n_g - 1)
    """
    from scipy.special import chdtrc

    sizes = np.bincount(cells).astype(float)
    if sizes.max() < 2 or len(sizes) < 3:
        return 0.0
    squared_sums = bin_sums(cells, scores) ** 2
    between = (squared_sums / sizes).sum() / np.mean(scores**2)
    if chdtrc(len(sizes) - 1, between) > _LEVEL:
        return 0.0
    return max(float((squared_sums.sum() - scores @ scores) / (sizes @ (sizes - 1))), 0.0)


def _autocorrelation(values: Floats, series: Groups, positions: Ints) -> float:
    """Return the AR(1) coefficient within series, less its bias of ``-(1 + rho) / T``."""
    early, late = lagged_pairs(series, positions, 1)
    centred = values - series.spread(series.mean(values))
    length = len(values) / series.count
    if length < 3 or not centred[early].any():
        return 0.0
    rho = centred[early] @ centred[late] / (centred[early] @ centred[early])
    unbiased = (rho * (length - 1) + 1) / (length - 2)
    return float(np.clip(unbiased, -_LARGEST_CORRELATION, _LARGEST_CORRELATION))


def _factor(scores: Floats, units: Groups, periods: Ints, suspected: bool) -> list[Shock]:
    r"""Return the scores' first principal component, if it stands above what noise would give.

    Independent noise gives it the share :math:`(N^{-1/2} + T^{-1/2})^2` of the variance. Serial
    correlation would add to that, so the loadings come from :math:`z_{it} - \rho z_{i,t-1}`.
    """
    length = len(scores) / units.count
    if min(length, units.count) < 4:
        return []
    rho = _autocorrelation(scores, units, units.ranks())
    innovations = scores - rho * np.roll(scores, 1)
    innovations[units.starts] = np.sqrt(1 - rho**2) * scores[units.starts]
    innovations -= units.spread(units.mean(innovations))

    def by_period(loadings: Floats, values: Floats) -> Floats:
        weights = units.spread(loadings)
        return bin_sums(periods, weights * values) / (bin_sums(periods, weights**2) + 1e-12)

    loadings = np.sqrt(units.mean(innovations**2))
    for _ in range(_POWER_STEPS):
        path = by_period(loadings, innovations)[periods]
        loadings = units.sum(innovations * path) / (units.sum(path**2) + np.mean(path**2) + 1e-12)
    explained = np.mean((units.spread(loadings) * path) ** 2) / np.mean(innovations**2)
    n_periods = int(periods.max()) + 1
    of_noise = (np.sqrt(n_periods / len(scores)) + np.sqrt(1 / (length - 1))) ** 2
    if explained < _ABOVE_NOISE * of_noise and not suspected:
        return []
    factor = by_period(loadings, scores)
    whole = Groups(np.array([n_periods]))
    persistence = _autocorrelation(factor, whole, whole.ranks())
    grid = PeriodGrid(whole, whole.ranks(), _LONGEST_GAP)
    name = "all observations of a period, each unit with its own loading"
    return [Shock(name, grid, periods, persistence, units.spread(loadings) * factor.std())]
