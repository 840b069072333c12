r"""The bias that the jackknife leaves, measured on simulated series like the user's.

The jackknife leaves a bias of order :math:`1 / T^2`, and a standard error is of order
:math:`1 / \sqrt N`. So in a short panel of many units the interval misses. Here each unit is an
AR(1) series,

.. math:: y_{it} = \mu_i + \sigma_i u_{it}, \qquad
    u_{it} = \rho_i u_{i,t-1} + \sqrt{1 - \rho_i^2} \, e_{it}

whose parameters are the units' estimates, shrunk until their means and variances are the corrected
ones. The truth is then known, and the bias is the jackknife's distance from it.
"""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups
from panelformula.models.heterogeneity.jackknife import Subpanels, cut
from panelformula.models.heterogeneity.moments import group_moments
from panelformula.models.heterogeneity.statistics import unit_statistics

# Thirty copies of each unit leave a noise of 0.18 standard errors. The limit on observations keeps
# the check to a few tenths of a second.
_COPIES = 30
_MOST_OBSERVATIONS = 1_200_000
# Nearer to one, a series is not stationary within any panel that the method suits.
_LARGEST_RHO = 0.95


class RemainingBias(NamedTuple):
    """Each moment's bias, (M,), and the standard error that the simulation's own noise gives it.

    `errors` are the standard errors that the moments would have in one copy of the panel.
    """

    bias: Floats
    noise: Floats
    errors: Floats


def remaining_bias(
    statistics: Floats, moments: Floats, units: Groups, positions: Ints, method: str
) -> RemainingBias:
    """Estimate the bias that the correction `method` leaves in each moment.

    Parameters
    ----------
    statistics : (n_statistics, n_units) array
        Each unit's mean and variance, then an autocovariance and autocorrelation for each lag.
        There must be at least one lag.
    moments : (M,) array
        The corrected moments of those statistics across units.
    positions : (n_observations,) array
        Each observation's place on the calendar.
    """
    lags = len(statistics) // 2 - 1
    n_drawn = int(min(_COPIES * units.count, _MOST_OBSERVATIONS / units.sizes.mean() + 3))
    # Units are taken evenly along their persistence, so that their labels play no part.
    ranks = np.linspace(0, units.count, n_drawn, endpoint=False).astype(np.intp)
    chosen = np.lexsort([statistics[1], statistics[3].round(9)])[ranks]
    mean, variance, rho = _parameters(statistics, moments)[:, chosen]

    drawn = Groups(units.sizes[chosen])
    periods = positions[units.rows(chosen)]
    series = _autoregressive(drawn, periods, rho)
    y = drawn.spread(mean) + drawn.spread(np.sqrt(variance)) * series
    subpanels = cut(drawn, method, lambda pieces: unit_statistics(y, pieces, periods, lags))
    everyone = Groups(np.array([n_drawn]))
    estimated = group_moments(subpanels, everyone)

    true_statistics = [mean, variance]
    for lag in range(1, lags + 1):
        true_statistics += [variance * rho**lag, rho**lag]
    truth = group_moments(Subpanels.uncorrected(np.array(true_statistics)), everyone)
    bias = (estimated.values - truth.values)[:, 0]
    noise = estimated.errors[:, 0]
    return RemainingBias(bias, noise, noise * np.sqrt(n_drawn / units.count))


def _parameters(statistics: Floats, moments: Floats) -> Floats:
    """Return each unit's mean, variance and autocorrelation, (3, n_units)."""
    centres, spreads = moments[: 2 * len(statistics)].reshape(2, -1)
    observed = np.maximum(statistics.var(axis=1), np.finfo(float).tiny)
    shrinkage = np.sqrt(np.clip(spreads, 0, observed) / observed)
    deviations = statistics - statistics.mean(axis=1, keepdims=True)
    mean = centres[0] + shrinkage[0] * deviations[0]
    rho = np.clip(centres[3] + shrinkage[3] * deviations[3], -_LARGEST_RHO, _LARGEST_RHO)
    # Variances shrink in proportion, and so stay positive.
    raw_level = statistics[1].mean()
    level = max(centres[1], raw_level)
    variance = level * (1 + shrinkage[1] * deviations[1] / level)
    return np.array([mean, variance, rho])


def _autoregressive(units: Groups, positions: Ints, rho: Floats) -> Floats:
    """Draw stationary normal AR(1) series of variance one, from a fixed stream."""
    carried = units.spread(rho) ** np.abs(np.diff(positions, prepend=0))
    carried[units.starts] = 0.0
    series = np.sqrt(1 - carried**2) * np.random.default_rng(0).standard_normal(len(positions))
    # Each pass doubles the number of earlier shocks that an observation holds.
    span = 1
    while span < units.sizes.max():
        series[span:] += carried[span:] * series[:-span]
        carried[span:] = carried[span:] * carried[:-span]
        span *= 2
    return series
