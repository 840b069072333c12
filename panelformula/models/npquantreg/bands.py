"""Bootstrap intervals for nonparametric quantile curves."""

from functools import partial

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.resampling import Bootstrap, resample
from panelformula.models.npquantreg.curves import CurvePlan, fit_curves

# Draws times points held at once: 16 MB.
_CELLS = 2_000_000


def _draw(sample: PanelData, plan: CurvePlan, *rngs: np.random.Generator) -> Floats:
    return np.array([fit_curves(resample(sample, None, rng), plan).parameters for rng in rngs])


def draw_curves(
    sample: PanelData, plan: CurvePlan, bootstrap: Bootstrap
) -> tuple[Floats, dict[str, int]]:
    """Refit on resampled units, choosing the basis's size and the cut-off afresh."""
    return bootstrap.run(partial(_draw, sample, plan))


def curve_errors(plan: CurvePlan, estimate: Floats, draws: Floats, x: Floats) -> Floats:
    """Return the draws' root mean square distance from the estimate at rows of `x`, (Q, n).

    Measured from the estimate, it also counts how far other sizes of the basis would move it.
    """
    errors = np.empty((len(plan.quantiles), x.shape[1]))
    step = _CELLS // (len(draws) * len(errors)) + 1
    for start in range(0, x.shape[1], step):
        changes = plan.evaluate(draws - estimate, x[:, start : start + step])
        errors[:, start : start + step] = np.sqrt(np.square(changes).mean(axis=0))
    return errors
