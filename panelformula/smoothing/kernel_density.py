"""The kernels of a density estimate, and rules for its bandwidth."""

from collections.abc import Callable
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.smoothing.scale import quantile, robust_scale

BANDWIDTH_RULES = ("plugin", "ce", "rot")
# Over at most 80 scales, a bin is under a 25th of one: far finer than any pilot bandwidth.
_BINS = 2048
# In robust scales. An outlier beyond would stretch the bins, and has no neighbour anyway.
_REACH = 40


class DensityKernel(NamedTuple):
    r"""A kernel :math:`K` with second moment :math:`\kappa`.

    Attributes
    ----------
    density : callable
        :math:`K`, of the squared distance in bandwidths.
    bias : callable
        :math:`(\kappa / 2) L_2`, likewise, where :math:`L_2` is a kernel for the second derivative.
        Its mean estimates the smoothing bias (Calonico, Cattaneo and Farrell 2018).
    canonical : float
        :math:`(\int K^2 / \kappa^2)^{1/5}`. Two kernels smooth alike when their bandwidths are in
        this proportion.
    """

    density: Callable[[Floats], Floats]
    bias: Callable[[Floats], Floats]
    canonical: float


def _epanechnikov(square: Floats) -> Floats:
    return 0.75 * np.maximum(1 - square, 0.0)


def _epanechnikov_bias(square: Floats) -> Floats:
    """Here ``kappa = 1/5`` and ``L2 = 105/16 (6 z^2 - 5 z^4 - 1)``."""
    return (0.1 * 105 / 16) * np.maximum(1 - square, 0.0) * (5 * square - 1)


def _gaussian(square: Floats) -> Floats:
    return np.exp(-0.5 * np.minimum(square, 1000.0)) / np.sqrt(2 * np.pi)


def _gaussian_bias(square: Floats) -> Floats:
    """Here ``kappa = 1`` and ``L2`` is the kernel's own second derivative."""
    return 0.5 * (square - 1) * _gaussian(square)


DENSITY_KERNELS = {
    "epanechnikov": DensityKernel(_epanechnikov, _epanechnikov_bias, 15**0.2),
    "gaussian": DensityKernel(_gaussian, _gaussian_bias, (4 * np.pi) ** -0.1),
}


def _gaussian_derivative(z: Floats, order: int) -> Floats:
    """Return an even derivative of the normal density."""
    return np.polynomial.hermite_e.hermeval(z, [0] * order + [1]) * _gaussian(z * z)


def linear_bins(places: Floats, count: int, weights: Floats | None = None) -> Floats:
    """Share each value, from 0 to ``count - 1``, between the two whole numbers around it."""
    below = np.minimum(places.astype(np.intp), count - 2)
    upper_share = places - below if weights is None else (places - below) * weights
    moved_up = np.bincount(below, upper_share, count)
    return np.bincount(below, weights, count) - moved_up + np.roll(moved_up, 1)


class _Binned:
    """Values on a fine grid. Those very far from the median count only as lone points."""

    def __init__(self, values: Floats) -> None:
        self.n = len(values)
        self.scale = robust_scale(values)
        near = values[np.abs(values - quantile(values, 0.5)) <= _REACH * self.scale]
        self.low = near.min()
        self.step = max(np.ptp(near), self.scale) / (_BINS - 1)
        self.counts = linear_bins((near - self.low) / self.step, _BINS)
        self.n_lone = self.n - len(near)

    def mean_derivative(self, order: int, pilot: float) -> float:
        r"""Estimate :math:`\psi_r = E f^{(r)}(X)` for an even order, with X in robust scales.

        .. math:: \hat\psi_r = n^{-2} g^{-r-1} \sum_i \sum_j \phi^{(r)}\{(X_i - X_j) / g\}

        The `pilot` bandwidth g is given in the values' own units.
        """
        pairs_by_distance = np.fft.irfft(np.abs(np.fft.rfft(self.counts, 2 * _BINS)) ** 2)[:_BINS]
        pairs_by_distance[0] = (pairs_by_distance[0] + self.n_lone) / 2
        kernel = _gaussian_derivative(np.arange(_BINS) * self.step / pilot, order)
        total = float(2 * pairs_by_distance @ kernel)
        return total / self.n**2 * (self.scale / pilot) ** (order + 1)


def choose_bandwidth(
    rule: str, values: Floats, kernel: DensityKernel, at: Floats, alpha: float
) -> Floats:
    """Return the bandwidth of one of `BANDWIDTH_RULES` at each of the points `at`."""
    if rule == "ce":
        return coverage_error(values, kernel, at, alpha)
    return np.full(len(at), (plug_in if rule == "plugin" else rule_of_thumb)(values, kernel))


def rule_of_thumb(values: Floats, kernel: DensityKernel) -> float:
    r"""Return the bandwidth that is best for a normal density.

    .. math:: h = \delta s \{8 \sqrt\pi / (3n)\}^{1/5}

    Here :math:`\delta` is the kernel's `canonical` and s is the `robust_scale`.
    """
    return kernel.canonical * robust_scale(values) * (8 * np.pi**0.5 / 3 / len(values)) ** 0.2


def distribution_bandwidth(values: Floats) -> float:
    """Return ``3.572 s n^(-1/3)``, Epanechnikov's best for a normal distribution function."""
    return 3.572 * robust_scale(values) * len(values) ** (-1 / 3)


def plug_in(values: Floats, kernel: DensityKernel) -> float:
    r"""Return the two-stage direct plug-in bandwidth of Wand and Jones (1995).

    .. math:: h = \delta s (n \hat\psi_4)^{-1/5}

    The pilot for :math:`\psi_4` is the best given :math:`\hat\psi_6`, and the pilot for that is
    the best for a normal density.
    """
    binned = _Binned(values)
    first_pilot = binned.scale * (2**5.5 / 7 / binned.n) ** (1 / 9)
    psi_6 = binned.mean_derivative(6, first_pilot)
    second_pilot = binned.scale * (-3 * (2 / np.pi) ** 0.5 / psi_6 / binned.n) ** (1 / 7)
    psi_4 = binned.mean_derivative(4, second_pilot)
    return kernel.canonical * binned.scale * (psi_4 * binned.n) ** -0.2


def coverage_error(values: Floats, kernel: DensityKernel, at: Floats, alpha: float) -> Floats:
    r"""Return at each point the bandwidth of Calonico, Cattaneo and Farrell (2018).

    .. math:: h = s \{c / (n |B|)\}^{1/5}, \qquad B = f^{(4)}(x) \int u^4 M(u) \, du / 24

    B is the bias constant of the corrected kernel M, and c minimises the leading error in the
    coverage of the robust confidence interval. Where the estimate of the fourth derivative is lost
    in its own noise, the noise stands in for it, so that the bandwidth stays finite.
    """
    binned = _Binned(values)
    # Less than is best for a normal distribution, which would flatten the derivative of any other.
    pilot = 0.7 * (4 / 11 / binned.n) ** (1 / 13)
    grid = binned.low + binned.step * np.flatnonzero(binned.counts)
    shares = binned.counts[binned.counts != 0] / binned.n
    fourth_derivative = np.empty(len(at))
    variance = np.empty(len(at))
    for j, point in enumerate(at):
        terms = _gaussian_derivative((point - grid) / (pilot * binned.scale), 4) / pilot**5
        fourth_derivative[j] = shares @ terms
        variance[j] = (shares @ terms**2 - fourth_derivative[j] ** 2) / binned.n
    moment, best_if_positive, best_if_negative = _coverage_constants(kernel, alpha)
    bias_size = abs(moment) * np.sqrt(fourth_derivative**2 + variance + 1e-3)
    best = np.where(moment * fourth_derivative > 0, best_if_positive, best_if_negative)
    return binned.scale * (best / (binned.n * bias_size)) ** 0.2


@cache
def _coverage_constants(kernel: DensityKernel, alpha: float) -> tuple[float, float, float]:
    r"""Return :math:`\int u^4 M / 24`, and the best :math:`c = n h^5 |B|` for each sign of B.

    The coverage error is in proportion to :math:`|q_1 + q_2 c^2 \pm q_3 c| / c^{1/5}`, with the
    polynomials :math:`q_j` of that paper's Edgeworth expansion.
    """
    u = np.linspace(-8, 8, 16_001)
    step = u[1] - u[0]
    z = NormalDist().inv_cdf(1 - alpha / 2)
    corrected = kernel.density(u * u) - kernel.bias(u * u)
    second, third, fourth = (float(np.sum(corrected**k)) * step for k in (2, 3, 4))
    q1 = fourth / second**2 * (z**3 - 3 * z) / 6
    q1 -= third**2 / second**3 * (2 * z**3 / 3 + (z**5 - 10 * z**3 + 15 * z) / 9)
    q2 = -z / second
    q3 = third / second**2 * 2 * z**3 / 3
    c = np.geomspace(0.01, 3, 600)
    errors = (np.abs(q1 + q2 * c**2 + sign * q3 * c) / c**0.2 for sign in (1, -1))
    best_if_positive, best_if_negative = (float(c[error.argmin()]) for error in errors)
    return float(corrected @ u**4) * step / 24, best_if_positive, best_if_negative
