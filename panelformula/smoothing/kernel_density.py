"""The kernels of a density estimate, with what robust bias correction needs of them."""

from collections.abc import Callable
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.smoothing.scale import quantile, robust_scale


class DensityKernel(NamedTuple):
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


DENSITY_KERNELS = {
    "epanechnikov": DensityKernel(_epanechnikov, _epanechnikov_bias, 15**0.2),
    "gaussian": DensityKernel(_gaussian, _gaussian_bias, (4 * np.pi) ** -0.1),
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


BANDWIDTH_RULES = ("plugin", "ce", "rot")
# Over at most 80 scales, a bin is under a 25th of one: far finer than any pilot bandwidth.
_BINS = 2048
# In robust scales. An outlier beyond would stretch the bins, and has no neighbour anyway.
_REACH = 40


class _Binned:
    """Values on a fine grid. Those very far from the median count only as lone points."""

    def __init__(self, values: Floats) -> None:
        self.n = len(values)
        self.scale = robust_scale(values)
        near = values[np.abs(values - quantile(values, 0.5)) <= _REACH * self.scale]
        self.low, self.step = near.min(), max(np.ptp(near), self.scale) / (_BINS - 1)
        self.counts = linear_bins((near - self.low) / self.step, _BINS)
        self.lone = self.n - len(near)

    def roughness(self, order: int, pilot: float) -> float:
        """Estimate the mean of the density's derivative of an even order (psi)."""
        pairs = np.fft.irfft(np.abs(np.fft.rfft(self.counts, 2 * _BINS)) ** 2)[:_BINS]
        pairs[0] = (pairs[0] + self.lone) / 2
        kernel = gaussian_derivative(np.arange(_BINS) * self.step / pilot, order)
        return float(2 * pairs @ kernel) / self.n**2 * (self.scale / pilot) ** (order + 1)


def choose_bandwidth(
    rule: str, values: Floats, smoother: DensityKernel, at: Floats, alpha: float
) -> Floats:
    """Return a rule's bandwidth at each point."""
    if rule == "ce":
        return coverage_error(values, smoother, at, alpha)
    return np.full(len(at), (plug_in if rule == "plugin" else rule_of_thumb)(values, smoother))


def rule_of_thumb(values: Floats, smoother: DensityKernel) -> float:
    """Return the bandwidth that is best for a normal distribution."""
    return smoother.canonical * robust_scale(values) * (8 * np.pi**0.5 / 3 / len(values)) ** 0.2


def distribution_bandwidth(values: Floats) -> float:
    """Return the Epanechnikov bandwidth that is best for a normal distribution function."""
    return 3.572 * robust_scale(values) * len(values) ** (-1 / 3)


def plug_in(values: Floats, smoother: DensityKernel) -> float:
    """Return the two-stage direct plug-in bandwidth of Wand and Jones (1995)."""
    data = _Binned(values)
    sixth = data.roughness(6, data.scale * (2**5.5 / 7 / data.n) ** (1 / 9))
    fourth = data.roughness(4, data.scale * (-3 * (2 / np.pi) ** 0.5 / sixth / data.n) ** (1 / 7))
    return smoother.canonical * data.scale * (fourth * data.n) ** -0.2


def coverage_error(values: Floats, smoother: DensityKernel, at: Floats, alpha: float) -> Floats:
    """Return at each point the bandwidth of Calonico, Cattaneo and Farrell (2018).

    It minimises the leading error in the coverage of the robust interval, which depends on the
    data through the density's fourth derivative. Where that estimate is lost in its own noise,
    the noise stands in for it, so that the bandwidth stays finite.
    """
    data = _Binned(values)
    # Less than is best for a normal distribution, which would flatten the derivative of any other.
    pilot = 0.7 * (4 / 11 / data.n) ** (1 / 13)
    grid = data.low + data.step * np.flatnonzero(data.counts)
    shares = data.counts[data.counts != 0] / data.n
    fourth, noise = np.empty(len(at)), np.empty(len(at))
    for j, point in enumerate(at):
        terms = gaussian_derivative((point - grid) / (pilot * data.scale), 4) / pilot**5
        fourth[j] = shares @ terms
        noise[j] = (shares @ terms**2 - fourth[j] ** 2) / data.n
    moment, best = _coverage_constants(smoother, alpha)
    size = abs(moment) * np.sqrt(fourth**2 + noise + 1e-3)
    return data.scale * (np.where(moment * fourth > 0, *best) / (data.n * size)) ** 0.2


@cache
def _coverage_constants(smoother: DensityKernel, alpha: float) -> tuple[float, tuple[float, float]]:
    """Return the corrected kernel's bias constant, and the best ``|n h^5 bias|`` for each sign."""
    u, z = np.linspace(-8, 8, 16_001), NormalDist().inv_cdf(1 - alpha / 2)
    kernel, step = smoother.density(u * u) - smoother.bias(u * u), u[1] - u[0]
    second, third, fourth = (float(np.sum(kernel**k)) * step for k in (2, 3, 4))
    q1 = fourth / second**2 * (z**3 - 3 * z) / 6
    q1 -= third**2 / second**3 * (2 * z**3 / 3 + (z**5 - 10 * z**3 + 15 * z) / 9)
    q2, q3 = -z / second, third / second**2 * 2 * z**3 / 3
    sizes = np.geomspace(0.01, 3, 600)
    errors = (np.abs(q1 + q2 * sizes**2 + sign * q3 * sizes) / sizes**0.2 for sign in (1, -1))
    rising, falling = (float(sizes[each.argmin()]) for each in errors)
    return float(kernel @ u**4) * step / 24, (rising, falling)
