"""Whether a panel's two halves in time are alike, as the split-panel jackknife assumes."""

from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import RARE
from panelformula.inference.hypotheses import z_test
from panelformula.linalg.groups import level_sums
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.feedback import measure_feedback
from panelformula.models.quantreg.corrections.subpanels import Subpanel, split
from panelformula.models.quantreg.estimators.base import Estimator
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
    shift, p_values
        How far the jackknife takes it from its unbiased value, as a t statistic. Least squares has
        no incidental-parameter bias of its own, so this is zero if the halves are alike.
    """

    identified: Bools
    inflation: Floats
    shift: Floats
    p_values: Floats


def compare_halves(estimator: Estimator) -> Halves:
    """Refit the mean regression on each half. Raises `EstimationError` if there are none."""
    data, whole, units = estimator.sample, estimator.mean_regression, estimator.sample.units
    assert units is not None

    def refit(subpanel: Subpanel) -> tuple[Bools, Floats, Floats, Floats]:
        half, owners = subpanel.of(estimator), units.codes[subpanel.rows]
        if not half.basis.kept.any():
            raise EstimationError("No regressor varies in one half of the panel.")
        found = half.mean_regression
        known = half.identified_as_in(estimator.basis.kept)[-len(found.slopes) :]
        return (
            known,
            _variance(found),
            found.slopes,
            level_sums(owners, found.influence(), units.count),
        )

    halves = split(estimator, time_only=True)[:2]
    known, variances, slopes, sums = zip(
        *map_threads(refit, halves, len(data.outcome) // 2), strict=True
    )
    unbiased = whole.adjusted.slopes
    moved = 2 * whole.slopes - np.mean(slopes, axis=0) - unbiased.value
    own = (
        units.sum(2 * whole.influence() - unbiased.rows) if whole.lags else units.sum(unbiased.rows)
    )
    influence = own - np.mean(sums, axis=0)
    shift, p_values = np.transpose(list(map(z_test, moved, influence)))
    inflation, kept = np.max(variances, axis=0) / (_variance(whole) + 1e-300), estimator.basis.kept
    if p_values[kept].min() < DISAGREE and inflation[kept].max() <= UNLIKE:
        # Feedback biases least squares too, and the jackknife is right to remove that.
        found = measure_feedback(estimator)
        if np.any(found.p_values < RARE):
            room = np.hypot(1, _ROUGH * found.bias / (np.linalg.norm(influence, axis=1) + 1e-300))
            shift, p_values = np.transpose(
                list(map(z_test, (moved + found.bias) / room, influence))
            )
    return Halves(np.all(known, axis=0), inflation, shift, p_values)


def _variance(regression: MeanRegression) -> Floats:
    """Return each slope's variance for errors of unit scale, times the degrees of freedom."""
    mix, n = regression.basis.to_slopes @ regression.coordinates, len(regression.resid)
    used = regression.within.layout.n_parameters if regression.within else 0
    return np.square(mix).sum(axis=1) * max(1 - used / n, 1 / n)
