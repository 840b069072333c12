"""What first-order autoregressive errors would do to within residuals and their differences."""

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups

# Nearer to one, the formulas below lose their digits and the answers hardly change.
_LARGEST = 0.98
# Halvings of the range, which leave the coefficient good to nine decimals.
_HALVINGS = 32


def _mean_variance(sizes: Ints, rho: float) -> Floats:
    """Return the variance of the mean of so many errors of variance one."""
    return ((1 + rho) / (1 - rho) - 2 * rho * (1 - rho**sizes) / (sizes * (1 - rho) ** 2)) / sizes


def autoregression(persistence: float, units: Groups) -> float:
    """Return the AR(1) coefficient that gives series of these lengths the persistence seen.

    Removing a unit's mean hides some of its errors' correlation, and more in a short series.
    """
    if not persistence:
        return 0.0
    sizes, counts = np.unique(units.sizes, return_counts=True)
    low, high = -_LARGEST, _LARGEST
    for _ in range(_HALVINGS):
        rho = (low + high) / 2
        levels = counts @ (sizes * (1 - _mean_variance(sizes, rho)))
        seen = 1 - (1 - rho) * (counts @ (sizes - 1)) / levels
        low, high = (rho, high) if seen < persistence else (low, rho)
    return rho


def within_variance(units: Groups, scale: Floats, rho: float) -> Floats:
    """Return each within residual's variance, given each error's standard deviation.

    It is exact if the errors are independent or a unit's share one scale.
    """
    sizes, square = units.spread(units.sizes), scale * scale
    variance = square * (1 - 2 / sizes) + units.spread(units.mean(square)) / sizes
    if not rho:
        return variance
    powers, ranks = rho ** np.arange(units.sizes.max() + 1), units.ranks()
    shared = (1 + rho - powers[ranks + 1] - powers[sizes - ranks]) / (1 - rho) / sizes
    left = 1 - 2 * shared + units.spread(_mean_variance(units.sizes, rho))
    return variance * left / (1 - 1 / sizes)
