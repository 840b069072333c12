"""`Trial`: what the draws show of one vector of coefficients, however they were fitted."""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.influence import Statistic
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from panelformula.models.quantreg.estimators.base import Estimator

# Draws are made until their noise is this share of every standard error. With the tuning's noise
# the total then stays under 0.15; `tests.replication.simulation noise` measures it.
_NOISE = 0.09


class Trial(NamedTuple):
    r"""An estimator's mean error on the draws.

    Attributes
    ----------
    error, least_squares : Statistic
        Its error, and that of least squares if there are lags. In place of an influence each has
        the simulated units' parts of its noise, (p, n_units).
    standard_errors : (p,) array
        Those that the estimate has on a panel of the data's size.
    quantile, shrinkage
        How the true slopes, and their bias, move with :math:`\gamma`.
    true_change, n_copies
        The true slopes less b, and the number of panels behind them if they had to be estimated.
    """

    error: Statistic
    least_squares: Statistic | None
    standard_errors: Floats
    quantile: float
    shrinkage: Floats
    true_change: Floats
    n_copies: float = np.inf
    converged: bool = True


def draws_needed(
    model: WorkingModel, noise: Floats, standard_errors: Floats, most_draws: int
) -> int:
    """Return how many draws make the noise negligible, given one draw's, (p, n_units)."""
    kept = model.estimator.kept
    shares = np.linalg.norm(noise[kept], axis=1) / (standard_errors[kept] + 1e-300)
    return int(np.clip(np.ceil((shares.max() / _NOISE) ** 2), 1, most_draws))


def with_intercept(estimator: Estimator, slopes: Floats) -> Floats:
    """Lead a change of the slopes with that of any intercept, which keeps the fit's mean."""
    if not estimator.kind.shared_effects:
        return slopes
    means = estimator.sample.regressors @ estimator.weights / len(estimator.weights)
    return np.concatenate([-(means @ slopes)[None], slopes])
