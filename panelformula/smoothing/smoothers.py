"""The kernels of a density estimate, with what robust bias correction needs of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats


class Smoother(NamedTuple):
    """A kernel ``K``, and ``(kappa / 2) L2``, whose mean over units estimates its smoothing bias.

    Both take the squared distance in bandwidths. `canonical` is ``(R(K) / kappa^2)^(1/5)``, in
    proportion to which two kernels' bandwidths smooth alike.
    """

    density: Callable[[Floats], Floats]
    bias: Callable[[Floats], Floats]
    canonical: float


def _epanechnikov(square: Floats) -> Floats:
    return 0.75 * np.maximum(1 - square, 0.0)


def _epanechnikov_bias(square: Floats) -> Floats:
    return (0.1 * 105 / 16) * np.maximum(1 - square, 0.0) * (5 * square - 1)


def _gaussian(square: Floats) -> Floats:
    return np.exp(-0.5 * np.minimum(square, 1000.0)) / np.sqrt(2 * np.pi)


def _gaussian_bias(square: Floats) -> Floats:
    return 0.5 * (square - 1) * _gaussian(square)


SMOOTHERS = {
    "epanechnikov": Smoother(_epanechnikov, _epanechnikov_bias, 15**0.2),
    "gaussian": Smoother(_gaussian, _gaussian_bias, (4 * np.pi) ** -0.1),
}


def gaussian_derivative(z: Floats, order: int) -> Floats:
    """Return an even derivative of the normal density."""
    return np.polynomial.hermite_e.hermeval(z, [0] * order + [1]) * _gaussian(z * z)


def linear_bins(places: Floats, count: int, weights: Floats | None = None) -> Floats:
    """Share each value, from 0 to ``count - 1``, between the two whole numbers around it."""
    below = np.minimum(places.astype(np.intp), count - 2)
    upper = places - below if weights is None else (places - below) * weights
    moved = np.bincount(below, upper, count)
    return np.bincount(below, weights, count) - moved + np.roll(moved, 1)
