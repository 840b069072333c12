r"""The Nickell bias of a projection's quantile, from the pairs of observations that decide it.

Least squares with unit effects compares every pair of a unit's observations alike. A quantile
regression compares only those that are nearly tied at the unit's quantile. A projection's errors
overlap, so in the tails such ties are mostly between neighbouring periods, whose differences have
a larger bias. If :math:`\omega_j` is how often a pair j periods apart is tied, the quantile has
the bias of

.. math::
    \Big(\sum_{i, s < t} \frac{\omega_{t-s}}{T_i} \Delta z \, \Delta x'\Big)^{-1}
    \sum_{i, s < t} \frac{\omega_{t-s}}{T_i} \Delta z \, \Delta y,
    \qquad \Delta z = z_{it} - z_{is},

where z is x, or its instruments. By Stein's lemma that is exact if the shocks are normal.
"""

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.influence import Statistic
from panelformula.linalg.groups import lagged_pairs
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.estimators.base import Estimate, Estimator
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions
from panelformula.smoothing.residual_density import density_bandwidth, density_weights

# Pairs up to this far apart, and half a unit's length, have their own weight. The rest share one.
_NEAR = 8


def slopes_of_tied_pairs(estimator: Estimator, estimate: Estimate) -> Statistic:
    """Return the least-squares slopes that weigh pairs of periods as this quantile does."""
    regression = estimator.mean_regression
    instruments = _pair_instruments(estimator, _density(estimator, estimate))
    directions = np.linalg.pinv(inner(instruments, regression.basis.x), 1e-12)
    directions = linear_combination(directions, instruments)
    change = inner(directions, regression.resid)
    resid = regression.resid - linear_combination(change, regression.basis.x)
    to_slopes = regression.basis.to_slopes
    rows = linear_combination(to_slopes, directions) * resid
    return Statistic(regression.slopes + to_slopes @ change, rows)


def _density(estimator: Estimator, estimate: Estimate) -> Floats:
    """Return each observation's kernel weight at its unit's quantile."""
    n_units = estimator.mean_regression.units.count
    bandwidth = density_bandwidth(
        estimate.resid, estimate.q, estimator.sample.uneven_weights, n_units
    )
    return density_weights(
        estimator.effects, estimate.resid, estimate.q, estimator.weights, bandwidth
    )


def _pair_instruments(estimator: Estimator, density: Floats) -> Floats:
    r"""Return each observation's weighted sum of :math:`\Delta z` over its pairs, (r, n)."""
    regression = estimator.mean_regression
    units = regression.units
    weights = estimator.weights
    positions = calendar_positions(estimator.sample)
    z = regression.fitted_basis
    # A pair's weight is the product of its two observations' over their unit's total.
    by_ties, by_mean = (w / np.sqrt(units.spread(units.sum(w))) for w in (density, weights))
    ties_left, pairs_left = (
        (np.square(units.sum(w)).sum() - inner(w, w)) / 2 for w in (by_ties, by_mean)
    )
    near = np.zeros_like(z)
    far = z * weights
    for distance in range(1, int(min(_NEAR, estimator.sample.mean_length / 2)) + 1):
        early, late = lagged_pairs(units, positions, distance)
        if not len(early):
            continue
        pair_weights = by_mean[early] * by_mean[late]
        ties = inner(by_ties[early], by_ties[late])
        ties_left -= ties
        pairs_left -= pair_weights.sum()
        sums = np.zeros_like(z)
        differences = pair_weights * (z[:, late] - z[:, early])
        sums[:, late] = differences
        sums[:, early] -= differences
        near += ties / pair_weights.sum() * sums
        far -= sums
    return near + far * (max(ties_left, 0.0) / max(pairs_left, 1.0))
