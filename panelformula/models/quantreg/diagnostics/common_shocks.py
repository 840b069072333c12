"""Whether shocks that all units share make standard errors clustered by unit too small."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import RARE, Diagnostic
from panelformula.data.panel_data import PanelData
from panelformula.inference.hypotheses import p_values
from panelformula.inference.influence import Clusters
from panelformula.linalg.groups import Levels, bin_sums, constant_within
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.diagnostics import remedies
from panelformula.models.quantreg.diagnostics.shock_loadings import PeriodPairs
from panelformula.models.quantreg.estimators.base import Estimator

# With this much variance left out, a 95% interval covers 92%.
_MISSING_VARIANCE = 0.25
# Products that take a few hundredths of a second.
_CHEAP = 300_000_000


def common_shocks(
    estimator: Estimator, quantiles: Sequence[float], clusters: Clusters
) -> Iterator[Diagnostic]:
    """Check each slope. The statistic is the factor by which its standard error falls short.

    It is judged on the mean regression, whose period sums are free of incidental-parameter bias.
    Summing the influence by period finds any kind of common shock, but has only as many degrees of
    freedom as there are periods. Without period effects, Moulton's (1986) formula is far sharper,
    since the common parts of the regressor and of the errors are each estimated from all units.
    With them, a short panel is also tested on its pairs of periods.
    """
    data, regression = estimator.sample, estimator.mean_regression
    periods, kept = data.periods, np.flatnonzero(regression.basis.kept)
    assert periods is not None
    if periods.max() < 2:
        return
    columns, errors = _orthogonal_parts(estimator)
    mix = (regression.basis.to_slopes @ regression.coordinates)[kept]
    levels = [int(codes.max()) + 1 for codes in data.effects if constant_within(codes, periods)]
    # Fixed effects within periods shrink each residual, but not the period's sum.
    has_effects, kept_variance = bool(levels), 1 - max(levels, default=0) / len(periods)
    correlation, chance = (
        (0.0, 1.0)
        if has_effects
        else _within_periods(
            periods, regression.adjusted.resid if regression.lags else regression.resid
        )
    )
    # Of normal errors' correlation, this much is left in the signs that a quantile depends on.
    normal = NormalDist()
    left = max(normal.pdf(normal.inv_cdf(q)) ** 2 / (q * (1 - q)) for q in quantiles)
    add, first = clusters.adder(), len(estimator.kept) - len(regression.slopes)
    sharper = has_effects and PeriodPairs.suits(data)
    pairs = PeriodPairs(data, errors, bool(regression.lags)) if sharper else None
    for j, own in zip(kept.tolist(), mix, strict=True):
        direction = linear_combination(own, columns)
        rows = direction * errors
        alone, clustered = inner(rows, rows) or np.inf, np.square(add(rows)).sum() or np.inf
        ratio = np.square(np.bincount(periods, rows)).sum() / alone * kept_variance
        excess, p_value = ratio - 1, _chance(data, rows, ratio) * len(kept)
        if pairs and p_value > RARE:
            across, seen = pairs.test(direction)
            if seen * len(kept) < RARE:
                excess, p_value = across * kept_variance - 1, seen * len(kept)
        if chance < min(RARE, p_value):
            direction *= data.weights
            crowding = (
                np.square(np.bincount(periods, direction)).sum() / inner(direction, direction) - 1
            )
            if p_value > RARE or correlation * crowding > excess:
                excess, p_value = correlation * crowding, chance
        missing = max(left * excess * alone / clustered, 0.0) if alone < np.inf else 0.0
        passed = p_value > RARE or missing < _MISSING_VARIANCE
        yield Diagnostic(
            "common-shocks",
            "no common shocks",
            passed=passed,
            message="Common shocks make standard errors up to {statistic:.1f} times too small for "
            "{terms}.",
            remedies=(
                remedies.ADD_PERIOD_EFFECTS,
                remedies.ADD_FACTORS,
                remedies.USE_DRISCOLL_KRAAY,
            ),
            terms=(first + j,),
            statistic=np.sqrt(1 + missing),
            p_value=min(p_value, 1.0),
        )


def _orthogonal_parts(estimator: Estimator) -> tuple[Floats, Floats]:
    """Return instruments and weighted errors whose product averages zero in every period.

    A lagged outcome is related to its unit's mean error. So there each instrument loses the mean of
    its earlier values, and each error that of its later ones.
    """
    regression, units, weights = (
        estimator.mean_regression,
        estimator.sample.units,
        estimator.weights,
    )
    columns = regression.instruments.x
    if not regression.lags or units is None:
        return columns, weights * regression.resid
    resid, before = regression.adjusted.resid, units.ranks()
    after = units.spread(units.sizes - 1) - before

    def earlier(values: Floats) -> Floats:
        running = values.cumsum(axis=-1) - values
        return running - units.spread(running[..., units.starts])

    later = units.spread(units.sum(resid)) - resid - earlier(resid)
    errors = weights * (resid - later / np.maximum(after, 1)) * (before * after > 0)
    return (columns - earlier(columns) / np.maximum(before, 1)) * (before > 0), errors


def _chance(data: PanelData, rows: Floats, ratio: float) -> float:
    """Return the p-value of a ratio of the period sums' squares to the observations' own.

    Its degrees of freedom fall as periods differ in weight, and as each unit's are correlated.
    """
    from scipy.special import chdtrc

    periods, units = data.periods, data.units
    assert periods is not None
    count = int(periods.max()) + 1
    if (rough := float(chdtrc(count, ratio * count))) > 10 * RARE:
        return rough
    variances = bin_sums(periods, rows**2)
    noise = variances @ variances
    if units is not None and units.count * count * min(units.count, count) < _CHEAP:
        table = Levels.of(periods, count, units).by_unit(rows).T
        products = table.T @ table if count < units.count else table @ table.T
        noise = max(
            noise, np.square(products).sum() - np.square(np.square(table).sum(axis=1)).sum()
        )
    freedom = variances.sum() ** 2 / noise
    return float(chdtrc(freedom, ratio * freedom))


def _within_periods(periods: Ints, resid: Floats) -> tuple[float, float]:
    """Return the correlation of two errors of one period, and its p-value."""
    from scipy.special import chdtrc

    sizes = np.bincount(periods)
    between = float((bin_sums(periods, resid) ** 2 / (bin_sums(periods, resid**2) + 1e-300)).sum())
    # Errors that persist within units move neighbouring periods' means together, so only half of
    # the periods are counted as independent.
    chance = float(chdtrc(len(sizes) / 2, between / 2))
    return (between / (len(sizes) - 1) - 1) / max(sizes.mean() - 1, 1), chance


def cross_sectional_dependence(estimator: Estimator) -> Diagnostic:
    """Return Pesaran's (2021) CD test. Nearly every real panel fails it, so it is no caveat."""
    data, resid = estimator.sample, estimator.mean_regression.resid
    assert data.units is not None and data.periods is not None
    resid = resid - data.units.spread(data.units.mean(resid))
    scaled = resid / data.units.spread(np.sqrt(data.units.mean(resid**2)) + 1e-300)
    sizes = np.bincount(data.periods)
    products = np.square(bin_sums(data.periods, scaled)).sum() - scaled @ scaled
    statistic = float(products / np.sqrt(max(2.0 * float(sizes @ (sizes - 1)), 1.0)))
    p_value = float(p_values(np.array(statistic), np.inf))
    return Diagnostic(
        "cross-sectional-dependence",
        "cross-sectional independence (CD)",
        passed=p_value > 0.05,
        message='This alone need not matter. See the check "no common shocks".',
        statistic=statistic,
        p_value=p_value,
        category=None,
    )
