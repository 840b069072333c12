"""Least squares on a panel's halves in time: whether they are alike, as the jackknife assumes."""

from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import RARE
from panelformula.inference.hypotheses import z_test
from panelformula.inference.influence import Statistic
from panelformula.linalg.groups import level_sums
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.subpanels import Subpanel, split
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.mean.nickell import Adjusted
from panelformula.models.quantreg.mean.regression import MeanRegression

#: A half's variance over a stationary regressor's. An AR(0.9) over 20 periods gives about this, a
#: random walk 2 and a trend 4.
UNLIKE = 1.5
#: The level at which the halves are said to disagree. It is strict, since it changes the estimate.
DISAGREE = 0.001
# The share by which the bias from feedback may be off: it is a first-order formula in one lead.
_ROUGH = 0.25


class Halves(NamedTuple):
    """What the mean regression shows of each slope, (p,), when it is refitted on the halves.

    Attributes
    ----------
    identified
        Whether both halves can estimate it.
    inflation
        Its larger variance in a half, over what a stationary regressor would give.
    statistics, p_values
        The test that the jackknife takes it to its unbiased value. Least squares has no
        incidental-parameter bias of its own, so that holds if the halves are alike.
    change_p_values
        Those of the test that it is the same in both halves.
    """

    identified: Bools
    inflation: Floats
    statistics: Floats
    p_values: Floats
    change_p_values: Floats


def compare_halves(estimator: Estimator, horizon: int | None = None) -> Halves:
    """Refit the mean regression on each half. Raises `EstimationError` if there are none."""
    whole = estimator.mean_regression
    units = whole.units
    kept = estimator.basis.kept

    def refit(subpanel: Subpanel) -> tuple[Bools, Floats, Floats, Floats]:
        half, identified = _fit_half(estimator, subpanel)
        regression = half.mean_regression
        sums = level_sums(units.codes[subpanel.rows], regression.influence(), units.count)
        return identified, _variance(regression), regression.slopes, sums

    halves = split(estimator, time_only=True)[:2]
    refitted = map_threads(refit, halves, len(whole.resid) // 2)
    identified, variances, slopes, sums = zip(*refitted, strict=True)
    inflation = np.max(variances, axis=0) / (_variance(whole) + 1e-300)

    unbiased = whole.unbiased(horizon).slopes
    gap = 2 * whole.slopes - np.mean(slopes, axis=0) - unbiased.value
    influence = units.sum(2 * whole.influence() - unbiased.rows) - np.mean(sums, axis=0)
    statistics, p_values = _z_tests(gap, influence)
    disagree = p_values[kept].min() < DISAGREE and inflation[kept].max() <= UNLIKE
    if horizon is None and disagree and np.any(whole.feedback.p_values < RARE):
        # Feedback biases least squares too, and the jackknife is right to remove that.
        bias = whole.feedback.bias
        widening = np.hypot(1, _ROUGH * bias / (np.linalg.norm(influence, axis=1) + 1e-300))
        statistics, p_values = _z_tests((gap + bias) / widening, influence)
    _, change_p_values = _z_tests(slopes[1] - slopes[0], sums[1] - sums[0])
    return Halves(np.all(identified, axis=0), inflation, statistics, p_values, change_p_values)


def jackknife_mean(estimator: Estimator) -> Adjusted:
    """Return twice the mean regression's slopes, less their average on the halves in time."""
    whole = estimator.mean_counterpart
    slopes = 2 * whole.slopes
    rows = 2 * whole.influence()
    shuffled = not whole.has_time_order
    for subpanel in split(estimator, time_only=True, shuffled=shuffled):
        half, identified = _fit_half(estimator, subpanel)
        if not identified[whole.basis.kept].all():
            raise EstimationError(
                "The jackknife cannot correct this mean regression, since one half of the panel "
                "does not identify every slope."
            )
        slopes += subpanel.weight * half.mean_counterpart.slopes
        rows[:, subpanel.rows] += subpanel.weight * half.mean_counterpart.influence()
    resid = whole.resid + (whole.slopes - slopes) @ whole.within_regressors
    return Adjusted(Statistic(slopes, rows), resid)


def _fit_half(estimator: Estimator, subpanel: Subpanel) -> tuple[Estimator, Bools]:
    """Bind the estimator to a half, and say which slopes mean there what they do in the whole."""
    half = subpanel.of(estimator)
    if not half.basis.kept.any():
        raise EstimationError("No regressor varies in one half of the panel.")
    return half, half.identified_as_in(estimator.basis.kept)[-len(estimator.basis.kept) :]


def _z_tests(values: Floats, influence: Floats) -> Floats:
    """Return the t statistics and the p-values, (2, p)."""
    return np.transpose(list(map(z_test, values, influence)))


def _variance(regression: MeanRegression) -> Floats:
    """Return each slope's variance for errors of unit scale, times the degrees of freedom."""
    n = len(regression.resid)
    n_effects = regression.within.layout.n_parameters if regression.within else 0
    return np.square(regression.to_slopes).sum(axis=1) * max(1 - n_effects / n, 1 / n)
