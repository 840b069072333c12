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
from panelformula.models.quantreg.estimators.base import Estimator

# With this much variance left out, a 95% interval covers 92%.
_MISSING_VARIANCE = 0.25
# The multiplications, a few hundredths of a second, up to which serial correlation is measured.
_CHEAP = 300_000_000
# With fewer periods no pair of them is left to test. With more, the period sums have power enough.
_PAIRED_PERIODS = range(5, 31)
# Of a pattern that goes by the distance between periods, up to this share is left by removing it,
# since the units' means spread it about. Of a shock's pattern, about three quarters are left.
_LEAKED = 1 / 3


def common_shocks(
    estimator: Estimator, quantiles: Sequence[float], clusters: Clusters
) -> Iterator[Diagnostic]:
    r"""Check each slope. The statistic is the factor by which its standard error falls short.

    It is judged on the mean regression, whose period sums are free of incidental-parameter bias.
    With :math:`\psi_{it}` the influences, common shocks raise the variance by the share

    .. math:: \sum_t \Big(\sum_i \psi_{it}\Big)^2 \Big/ \sum_{i,t} \psi_{it}^2 - 1

    That finds any kind of shock, but has only as many degrees of freedom as there are periods.
    Without period effects, Moulton's (1986) formula is far sharper, since the common parts of the
    regressor and of the errors are each estimated from all units. With them, a short panel is also
    tested on its pairs of periods.
    """
    data, regression = estimator.sample, estimator.mean_regression
    periods = data.periods
    assert periods is not None
    if periods.max() < 2:
        return
    kept = np.flatnonzero(regression.basis.kept)
    columns, errors = _orthogonal_parts(estimator)
    to_slopes = (regression.basis.to_slopes @ regression.coordinates)[kept]
    period_levels = [
        int(codes.max()) + 1 for codes in data.effects if constant_within(codes, periods)
    ]
    # Fixed effects within periods shrink each residual, but not the period's sum.
    kept_variance = 1 - max(period_levels, default=0) / len(periods)
    correlation, correlation_p_value = 0.0, 1.0
    if not period_levels:
        resid = regression.adjusted.resid if regression.lags else regression.resid
        correlation, correlation_p_value = _correlation_within_periods(periods, resid)
    pairs = None
    if period_levels and _PeriodPairs.suits(data):
        pairs = _PeriodPairs(data, errors, ahead=bool(regression.lags))
    # Of normal errors' correlation, this much is left in the signs that a quantile depends on.
    normal = NormalDist()
    left_in_signs = max(normal.pdf(normal.inv_cdf(q)) ** 2 / (q * (1 - q)) for q in quantiles)
    sum_by_cluster = clusters.adder()
    first_slope = len(estimator.kept) - len(regression.slopes)

    for j, mix in zip(kept.tolist(), to_slopes, strict=True):
        direction = linear_combination(mix, columns)
        influence = direction * errors
        unclustered = inner(influence, influence) or np.inf
        clustered = np.square(sum_by_cluster(influence)).sum() or np.inf
        ratio = np.square(np.bincount(periods, influence)).sum() / unclustered * kept_variance
        excess = ratio - 1
        p_value = _ratio_p_value(data, influence, ratio) * len(kept)
        if pairs and p_value > RARE:
            pairs_ratio, pairs_p_value = pairs.test(direction)
            if pairs_p_value * len(kept) < RARE:
                excess = pairs_ratio * kept_variance - 1
                p_value = pairs_p_value * len(kept)
        if correlation_p_value < min(RARE, p_value):
            moulton = correlation * _crowding(periods, direction * data.weights)
            if p_value > RARE or moulton > excess:
                excess, p_value = moulton, correlation_p_value
        missing = 0.0
        if unclustered < np.inf:
            missing = max(left_in_signs * excess * unclustered / clustered, 0.0)
        yield Diagnostic(
            "common-shocks",
            "no common shocks",
            passed=p_value > RARE or missing < _MISSING_VARIANCE,
            message="Common shocks make standard errors up to {statistic:.1f} times too small for "
            "{terms}.",
            remedies=(
                remedies.ADD_PERIOD_EFFECTS,
                remedies.ADD_FACTORS,
                remedies.USE_DRISCOLL_KRAAY,
            ),
            terms=(first_slope + j,),
            statistic=np.sqrt(1 + missing),
            p_value=min(p_value, 1.0),
        )


def _crowding(periods: Ints, regressor: Floats) -> float:
    """Return Moulton's other factor: the regressor's correlation in a period, times its size."""
    return np.square(np.bincount(periods, regressor)).sum() / inner(regressor, regressor) - 1


def _orthogonal_parts(estimator: Estimator) -> tuple[Floats, Floats]:
    """Return instruments, (m, n), and weighted errors whose product averages zero in every period.

    A lagged outcome is related to its unit's mean error. So there each instrument loses the mean of
    its earlier values, and each error that of its later ones.
    """
    regression = estimator.mean_regression
    units = estimator.sample.units
    columns = regression.instruments.x
    if not regression.lags or units is None:
        return columns, estimator.weights * regression.resid
    resid = regression.adjusted.resid
    n_before = units.ranks()
    n_after = units.spread(units.sizes - 1) - n_before

    def earlier_sum(values: Floats) -> Floats:
        running = values.cumsum(axis=-1) - values
        return running - units.spread(running[..., units.starts])

    later_sum = units.spread(units.sum(resid)) - resid - earlier_sum(resid)
    errors = estimator.weights * (resid - later_sum / np.maximum(n_after, 1))
    columns = columns - earlier_sum(columns) / np.maximum(n_before, 1)
    return columns * (n_before > 0), errors * (n_before * n_after > 0)


def _ratio_p_value(data: PanelData, influence: Floats, ratio: float) -> float:
    """Return the p-value of a ratio of the period sums' squares to the observations' own.

    Its degrees of freedom fall as periods differ in weight, and as each unit's are correlated.
    """
    from scipy.special import chdtrc

    periods, units = data.periods, data.units
    assert periods is not None
    n_periods = int(periods.max()) + 1
    if (rough := float(chdtrc(n_periods, ratio * n_periods))) > 10 * RARE:
        return rough
    variances = bin_sums(periods, influence**2)
    noise = variances @ variances
    if units is not None and units.count * n_periods * min(units.count, n_periods) < _CHEAP:
        table = Levels.of(periods, n_periods, units).by_unit(influence).T
        products = table.T @ table if n_periods < units.count else table @ table.T
        within_units = np.square(np.square(table).sum(axis=1)).sum()
        noise = max(noise, np.square(products).sum() - within_units)
    df = variances.sum() ** 2 / noise
    return float(chdtrc(df, ratio * df))


def _correlation_within_periods(periods: Ints, resid: Floats) -> tuple[float, float]:
    """Return the correlation of two errors of one period, and its p-value."""
    from scipy.special import chdtrc

    sizes = np.bincount(periods)
    between = float((bin_sums(periods, resid) ** 2 / (bin_sums(periods, resid**2) + 1e-300)).sum())
    # Errors that persist within units move neighbouring periods' means together, so only half of
    # the periods are counted as independent.
    p_value = float(chdtrc(len(sizes) / 2, between / 2))
    return (between / (len(sizes) - 1) - 1) / max(sizes.mean() - 1, 1), p_value


class _PeriodPairs:
    """A test for common shocks that period effects leave, since each unit has its own loading.

    Such shocks tie a regressor in any period to the errors of every other, across units. So all
    pairs of periods tell of them, where the period sums give a short panel only a few degrees of
    freedom. With `ahead`, a regressor is paired only with the errors from its own period on.
    """

    def __init__(self, data: PanelData, errors: Floats, ahead: bool) -> None:
        assert data.units is not None and data.periods is not None
        self._periods = Levels.of(data.periods, int(data.periods.max()) + 1, data.units)
        self._errors = self._periods.by_unit(errors)
        self._squared_errors = np.square(self._errors)
        self._error_rank = _effective_rank(self._errors)
        self._ahead = ahead

    @staticmethod
    def suits(data: PanelData) -> bool:
        """Say whether the test applies. Estimated factors would leave a pattern of their own."""
        short = data.periods is not None and int(data.periods.max()) + 1 in _PAIRED_PERIODS
        return short and data.units is not None and data.factor_rule is None

    def test(self, regressor: Floats) -> tuple[float, float]:
        r"""Return the products' variance over what independent units would give, and its p-value.

        .. math:: \sum_{s,t} \Big(\sum_i x_{is} e_{it}\Big)^2 \Big/ \sum_{s,t,i} x_{is}^2 e_{it}^2
        """
        from scipy.special import chdtrc

        n_periods = self._periods.count
        table = self._periods.by_unit(regressor)
        variances = inner(np.square(table), self._squared_errors)
        first, second = np.nonzero(np.triu(variances) if self._ahead else variances)
        products = inner(table, self._errors)[first, second]
        variances = variances[first, second]
        # Feedback and omitted lags go by the distance between the periods, so that part is removed.
        distances = second - first + n_periods
        shares = variances / np.bincount(distances, variances)[distances]
        rest = products - shares * np.bincount(distances, products)[distances]
        expected = variances @ (1 - shares)
        if expected <= 1e-9 * variances.sum() or rest @ rest < _LEAKED * (products @ products):
            return 1.0, 1.0
        ratio = rest @ rest / expected
        n_free_pairs = len(rest) - len(np.unique(distances))
        df = _effective_rank(table) * self._error_rank * n_free_pairs / n_periods**2
        return float(ratio), float(chdtrc(df, ratio * df))


def _effective_rank(table: Floats) -> float:
    """Return how many independent periods a table, (T, N), is worth, by Satterthwaite's rule."""
    products = inner(table, table)
    return float(np.square(np.trace(products)) / (np.square(products).sum() or 1.0))


def cross_sectional_dependence(estimator: Estimator) -> Diagnostic:
    r"""Return Pesaran's (2021) CD test. Nearly every real panel fails it, so it is no caveat.

    With :math:`e_{it}` the residuals, standardised within each unit, and :math:`N_t` units in t,

    .. math:: CD = \sum_t \sum_{i \ne j} e_{it} e_{jt} \Big/ \sqrt{2 \sum_t N_t (N_t - 1)}
    """
    data = estimator.sample
    resid = estimator.mean_regression.resid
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
        message="The residuals of different units are correlated. That alone need not matter, and "
        'the check "no common shocks" says whether it does.',
        statistic=statistic,
        p_value=p_value,
        category=None,
    )
