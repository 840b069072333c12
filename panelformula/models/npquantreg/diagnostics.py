"""The checks of `npquantreg`: whether the residuals speak against its assumptions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import RARE, Diagnostic, Remedy
from panelformula.inference.hypotheses import p_values
from panelformula.linalg.groups import Groups
from panelformula.models.npquantreg.fit import CurveFit
from panelformula.models.npquantreg.heteroskedastic import fewest_units
from panelformula.models.npquantreg.serial import CLEAR_T, t_statistic, within_variance
from panelformula.report.numbers import brief, listed
from panelformula.smoothing.scale import effective_size, quantile, robust_scale

# In robust scales: about how far the skew moves the median from the mean.
_CLEAR_SKEW = 0.02
# The correlation left in a differenced pair. It narrows the spread by 2.5% if the errors are AR(1),
# and by more if their correlation fades more slowly, as in most real panels.
_PAIR_CORRELATION = 0.05
# Fewer units cannot show whether a local scale is the regressor's doing or their own.
_FEWEST_UNITS = 5
# A normal 10-90 band that is this much too narrow holds 71% of the data.
_MOST_MISFIT = 1.2
# The quantile that stands for the fitted scale: one standard deviation, if errors are normal.
_ONE_DEVIATION = np.array([0.84])
# Slices of a regressor, finer at the edges, where a fitted scale is most often wrong.
_SLICE_EDGES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
# In mean sizes. It caps one normal error in 60, so that a slice's mean is near normal.
_CAP = 3.0

_USE_SPLINES = Remedy("use quantreg() with a spline, as in y ~ bs(x, df=5) | id")


class _Slice(NamedTuple):
    """The residuals' relative size in a range of a regressor. The worst slice sorts first."""

    tolerable: bool
    p_value: float
    ratio: float
    low: float
    high: float


def diagnose(fit: CurveFit) -> Iterator[Diagnostic]:
    """Check each assumption that the residuals can speak against."""
    units = fit.sample.units
    assert units is not None
    yield _symmetric_errors(fit.curves.mean.resid, units)
    yield from _independent_pairs(fit)
    yield from _spread_fits(fit, units)
    if fit.plan.grid.columns:
        yield _units_nearby(fit)
    if lagged := fit.source.lagged_outcomes(fit.design):
        yield Diagnostic(
            "lagged-outcome",
            "lagged outcome",
            passed=False,
            message="{terms} holds the outcome's own past, which first differences tie to the "
            "error, so the curve is biased however long the panel.",
            remedies=(Remedy("use quantreg() for a dynamic model"),),
            terms=tuple(lagged),
        )
    yield Diagnostic.note(
        "reading-curves",
        "The first table has each regressor's average slope, which for a dummy is its shift. The "
        "second has the average unit's outcome, with any other regressors at their medians. "
        "conf_int() gives confidence intervals for those curves.",
    )


def _symmetric_errors(resid: Floats, units: Groups) -> Diagnostic:
    """Test the mean of ``-tanh(resid / scale)``, a bounded measure of skew to the right."""
    sums = -units.sum(np.tanh(resid / (robust_scale(resid) or 1.0)))
    skew = float(sums.sum()) / len(resid)
    t = t_statistic(sums)
    return Diagnostic(
        "skewed-errors",
        "symmetric errors",
        passed=not (abs(skew) > _CLEAR_SKEW and t > CLEAR_T),
        message=f"The residuals are clearly skewed to the {'right' if skew > 0 else 'left'}, and "
        "this method needs symmetric errors, so its quantiles are off.",
        remedies=(
            Remedy("transform the outcome, as log() does for a skew to the right"),
            _USE_SPLINES,
        ),
        statistic=skew,
        p_value=float(p_values(np.array(t), np.inf)),
    )


def _independent_pairs(fit: CurveFit) -> Iterator[Diagnostic]:
    curves = fit.curves
    placed = "close together" if curves.pair_correlation > 0 else "far apart"
    yield Diagnostic(
        "correlated-pairs",
        "independent pairs",
        passed=abs(curves.pair_correlation) <= _PAIR_CORRELATION,
        message=f"The residuals are serially correlated (about {curves.rho:.2f}) for too long to "
        f"find two independent ones in a unit, so the quantiles lie too {placed}.",
        remedies=(Remedy("model the changes, with diff() around the outcome and the regressors"),),
        statistic=curves.pair_correlation,
        p_value=curves.persistence.p_value,
    )
    if curves.rho:
        yield Diagnostic.note(
            "distant-pairs",
            f"The residuals' autocorrelation is about {curves.rho:.2f}, so the error's "
            "distribution comes from observations half a series apart and not from neighbours.",
        )


def _spread_fits(fit: CurveFit, units: Groups) -> Iterator[Diagnostic]:
    """Check that the residuals' size follows the fitted scale along each regressor."""
    x = fit.sample.regressors
    grid = fit.plan.grid
    scales = np.hstack([errors.quantiles(_ONE_DEVIATION) for errors in fit.curves.distributions])
    variance = within_variance(units, grid.interpolate(scales, x), fit.curves.rho)
    sizes = np.abs(fit.curves.mean.resid) / np.sqrt(variance)
    remedies: tuple[Remedy, ...] = (Remedy("use heteroskedastic=True"),)
    if grid.columns:
        remedies = (
            Remedy("do not rely on the quantiles there"),
            Remedy("try a smaller bandwidth="),
        )
    for j in fit.shown:
        slices = _slices(sizes, x[j], units)
        worst = min(slices)
        p_value = min(worst.p_value * len(slices), 1.0)
        where = f"from {brief(worst.low)} to {brief(worst.high)}"
        if worst.low == worst.high:
            where = brief(worst.low)
        placed = "close together" if worst.ratio > 1 else "far apart"
        yield Diagnostic(
            "spread-misfit",
            "spread fits",
            passed=worst.tolerable or p_value >= RARE / len(fit.shown),
            message=f"The quantiles are too {placed} where {{terms}} is {where}. The residuals "
            f"there are {worst.ratio:.2f} times the size that the fit implies.",
            remedies=remedies,
            terms=(fit.design.terms[j],),
            statistic=worst.ratio,
            p_value=p_value,
        )


def _slices(sizes: Floats, x: Floats, units: Groups) -> list[_Slice]:
    """Compare each slice of `x` with all observations, with p-values clustered by unit."""
    sizes = np.minimum(sizes, _CAP * sizes.mean())
    excess = sizes / sizes.mean() - 1
    codes = np.searchsorted(np.unique([quantile(x, level) for level in _SLICE_EDGES]), x)
    slices = []
    for code in np.flatnonzero(np.bincount(codes)):
        inside = codes == code
        counts = units.sum(inside.astype(float))
        sums = units.sum(excess * inside)
        gap = float(sums.sum() / counts.sum())
        clustered = np.sqrt(np.square(sums - gap * counts).sum()) / counts.sum()
        # A few units' own spread can be small by chance, so independent errors set a floor.
        error = max(clustered, excess.std() / np.sqrt(counts.sum()), np.finfo(float).eps)
        df = max(effective_size(len(counts), counts) - 1, 1)
        tolerable = 1 / _MOST_MISFIT <= 1 + gap <= _MOST_MISFIT
        p_value = float(p_values(np.array(gap / error), df))
        slices.append(_Slice(tolerable, p_value, 1 + gap, x[inside].min(), x[inside].max()))
    return slices


def _units_nearby(fit: CurveFit) -> Diagnostic:
    grid = fit.plan.grid
    n_units, node = fewest_units(fit.sample, grid)
    names = tuple(fit.design.terms[j] for j in grid.columns)
    point = zip(names, grid.nodes[node], strict=True)
    place = listed(f"{name} = {brief(value)}" for name, value in point)
    return Diagnostic(
        "few-units-nearby",
        "units nearby",
        passed=n_units >= _FEWEST_UNITS,
        message=f"The quantiles' spread near {place} rests on fewer than {_FEWEST_UNITS} units. It "
        "may be theirs alone, and resampling units cannot measure its error.",
        remedies=(Remedy("use a larger bandwidth="), Remedy("use heteroskedastic=False")),
        terms=names,
        statistic=n_units,
    )
