"""The checks behind `diagnostics()` and `caveats`. One that fails gives its advice as a caveat."""

from collections.abc import Iterator

import numpy as np

from panelformula.models.npquantreg import residual_checks
from panelformula.models.npquantreg.fit import CurveFit
from panelformula.models.npquantreg.local_scale import fewest_units
from panelformula.models.npquantreg.serial import within_variance
from panelformula.report.findings import Finding
from panelformula.report.numbers import brief, listed

# The correlation left in a differenced pair. It narrows the spread by 2.5% if the errors are AR(1),
# and by more if their correlation fades more slowly, as in most real panels.
_LEFTOVER = 0.05
# Fewer units cannot show whether a local scale is the regressor's doing or their own.
_FEWEST_UNITS = 5
# A normal 10-90 band that is this much too narrow holds 71% of the data.
_MOST_MISFIT = 1.2
# With the test of skew, it leaves sound data a caveat in about one fit in a hundred at most.
_LEVEL = 0.005
# The band whose width stands for the fitted scale: one standard deviation, if errors are normal.
_UPPER = np.array([0.84])


def run(fit: CurveFit) -> list[Finding]:
    """Check each assumption that the residuals can speak against."""
    found = [*_errors(fit), *_spread(fit), *_support(fit)]
    if lagged := fit.source.lagged_outcomes(fit.design):
        advice = (
            f"{listed(lagged)} holds the outcome's own past, which first differences tie to "
            "the error, so the curve is biased however long the panel. Use quantreg() for a "
            "dynamic model."
        )
        found.append(Finding("lagged outcome", listed(lagged), np.nan, np.nan, advice))
    return found


def _errors(fit: CurveFit) -> Iterator[Finding]:
    units, curves = fit.sample.units, fit.curves
    assert units is not None
    skew = residual_checks.skew(curves.mean.resid, units)
    advice = (
        f"The residuals are clearly skewed to the {'right' if skew.size > 0 else 'left'}, and "
        "this method needs symmetric errors, so its quantiles are off. Transform the "
        "outcome, or use quantreg() with bs(x, df=...)."
    )
    yield Finding("symmetric errors", "", skew.size, skew.p_value, advice * skew.clear)
    serial = residual_checks.persistence(curves.mean.resid, units)
    advice = (
        f"The residuals are serially correlated (about {curves.rho:.2f}) for too long to find two "
        "independent ones in a unit, so the quantiles lie too "
        f"{'close together' if curves.leftover > 0 else 'far apart'}. Model the outcome's change, "
        "or use quantreg() with bs(x, df=...)."
    )
    failed = abs(curves.leftover) > _LEFTOVER
    yield Finding("independent pairs", "", curves.leftover, serial.p_value, advice * failed)


def _spread(fit: CurveFit) -> Iterator[Finding]:
    """Check that the residuals' size follows the fitted scale along each regressor."""
    units, x, locality = fit.sample.units, fit.sample.regressors, fit.plan.locality
    assert units is not None
    widths = np.hstack([each.quantiles(_UPPER) for each in fit.curves.distributions])
    variance = within_variance(units, locality.interpolate(widths, x), fit.curves.rho)
    sizes = np.abs(fit.curves.mean.resid) / np.sqrt(variance)
    remedy = "Use heteroskedastic=True."
    if locality.columns:
        remedy = "Do not rely on the quantiles there, or try a smaller bandwidth=."
    for j in fit.shown:
        name = fit.design.terms[j]
        ratio, p_value, low, high = residual_checks.worst_slice(sizes, x[j], units, _MOST_MISFIT)
        where = f"is {brief(low)}" if low == high else f"is from {brief(low)} to {brief(high)}"
        advice = (
            f"The quantiles are too {'close together' if ratio > 1 else 'far apart'} where {name} "
            f"{where}. The residuals there are {ratio:.2f} times the size that the fit implies. "
            + remedy
        )
        failed = not 1 / _MOST_MISFIT <= ratio <= _MOST_MISFIT and p_value < _LEVEL / len(fit.shown)
        yield Finding("spread fits", name, ratio, p_value, advice * failed)


def _support(fit: CurveFit) -> Iterator[Finding]:
    locality = fit.plan.locality
    if not locality.columns:
        return
    count, node = fewest_units(fit.sample, locality)
    names = [fit.design.terms[j] for j in locality.columns]
    place = listed(f"{k} = {brief(v)}" for k, v in zip(names, locality.nodes[node], strict=True))
    advice = (
        f"The quantiles' spread near {place} rests on fewer than {_FEWEST_UNITS} units. It may be "
        "theirs alone, and resampling units cannot measure its error. Use a larger bandwidth=, or "
        "heteroskedastic=False."
    )
    yield Finding("units nearby", listed(names), count, np.nan, advice * (count < _FEWEST_UNITS))
