r"""The errors' serial correlation, and what AR(1) errors do to within residuals.

An AR(1) error has the correlation :math:`\rho^k` with the one k periods earlier.
"""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.inference.hypotheses import p_values
from panelformula.linalg.groups import Groups

# Ignoring this autocorrelation narrows the spread by 1 - sqrt(0.85), or 8%.
_CLEAR_PERSISTENCE = 0.15
#: Sound data pass this t statistic three times in a thousand.
CLEAR_T = 3.0
# Nearer to one, the formulas below lose their digits and the answers hardly change.
_LARGEST_RHO = 0.98
# Halvings of the range, which leave the coefficient good to nine decimals.
_HALVINGS = 32


class Persistence(NamedTuple):
    """The errors' first autocorrelation, or zero unless it is both large and significant."""

    correlation: float
    p_value: float


def t_statistic(terms: Floats) -> float:
    """Return the size of the t statistic of independent terms, one for each unit."""
    return abs(terms.mean()) * np.sqrt(len(terms)) / max(terms.std(), np.finfo(float).eps)


def persistence(resid: Floats, units: Groups) -> Persistence:
    r"""Measure the errors' first autocorrelation from the within residuals r.

    .. math:: 1 - \frac{\sum (\Delta r_{it})^2}{2 \sum r_{it}^2}

    Unlike the residuals' own autocorrelation, this is centred on zero in a short panel.
    """
    steps = np.diff(resid, prepend=0.0)
    steps[units.starts] = 0.0
    squares = units.sum(resid * resid)
    excess = squares - units.sum(steps * steps) / 2
    correlation = float(excess.sum() / squares.sum())
    # Scaled so that one volatile unit can neither hide the pattern nor fake it.
    t = t_statistic(excess / (squares + squares.mean()))
    clear = abs(correlation) > _CLEAR_PERSISTENCE and t > CLEAR_T
    return Persistence(correlation if clear else 0.0, float(p_values(np.array(t), np.inf)))


def autoregression(correlation: float, units: Groups) -> float:
    r"""Return the AR(1) coefficient at which `persistence` is expected to be `correlation`.

    Removing a unit's mean hides some of its errors' correlation, and more in a short series. With
    :math:`v_T` the variance of the mean of T errors, this solves by bisection

    .. math:: \text{correlation} = 1 - (1 - \rho) \frac{\sum_i (T_i - 1)}{\sum_i T_i (1 - v_{T_i})}
    """
    if not correlation:
        return 0.0
    lengths, counts = np.unique(units.sizes, return_counts=True)
    low = -_LARGEST_RHO
    high = _LARGEST_RHO
    for _ in range(_HALVINGS):
        rho = (low + high) / 2
        squares = counts @ (lengths * (1 - _variance_of_mean(lengths, rho)))
        expected = 1 - (1 - rho) * (counts @ (lengths - 1)) / squares
        if expected < correlation:
            low = rho
        else:
            high = rho
    return rho


def within_variance(units: Groups, scale: Floats, rho: float) -> Floats:
    r"""Return each within residual's variance, given each error's standard deviation.

    .. math:: v_{it} = (1 - 2 / T) \sigma_{it}^2 + \frac{1}{T^2} \sum_s \sigma_{is}^2

    That holds for independent errors. Otherwise it is multiplied by what AR(1) errors of one scale
    would do to it.
    """
    lengths = units.spread(units.sizes)
    square = scale * scale
    variance = square * (1 - 2 / lengths) + units.spread(units.mean(square)) / lengths
    if not rho:
        return variance
    powers = rho ** np.arange(units.sizes.max() + 1)
    ranks = units.ranks()
    with_mean = (1 + rho - powers[ranks + 1] - powers[lengths - ranks]) / (1 - rho) / lengths
    correlated = 1 - 2 * with_mean + units.spread(_variance_of_mean(units.sizes, rho))
    return variance * correlated / (1 - 1 / lengths)


def _variance_of_mean(lengths: Ints, rho: float) -> Floats:
    """Return the variance of the mean of so many AR(1) errors of variance one."""
    edge = 2 * rho * (1 - rho**lengths) / (lengths * (1 - rho) ** 2)
    return ((1 + rho) / (1 - rho) - edge) / lengths
