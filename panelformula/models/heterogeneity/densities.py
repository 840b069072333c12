"""Densities and distribution functions across units, with confidence intervals.

Each is a mean over units of a term that is already jackknifed, so it has a mean's standard error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.hypotheses import critical_values
from panelformula.models.heterogeneity.jackknife import Subpanels
from panelformula.smoothing.kernel_density import DensityKernel

# Distances held at once: half a megabyte, which stays in cache.
_CELLS = 60_000


class Curve(NamedTuple):
    """Estimates at some points, with the limits of their intervals."""

    estimate: Floats
    conf_low: Floats
    conf_high: Floats


def density(
    subpanels: Subpanels, at: Floats, bandwidths: Floats, kernel: DensityKernel, alpha: float
) -> Curve:
    r"""Return the kernel density of one statistic (Okui and Yanagi 2020, sections 2 and 3.4).

    .. math:: \hat f(x) = \frac{1}{N h} \sum_i K(z_i), \qquad z_i = \frac{x - \hat\xi_i}{h}

    The interval is that of the mean of :math:`[K(z_i) - \kappa L(z_i) / 2] / h`, which also removes
    the bias of smoothing (Calonico, Cattaneo and Farrell 2018). :math:`\kappa` is the kernel's
    second moment, and L a kernel for the second derivative, at the same bandwidth. The paper omits
    the 1/2. Only K is jackknifed, and L is taken at the whole series' statistic.

    Parameters
    ----------
    subpanels
        The statistic, (n_subpanels, n_units).
    at, bandwidths : (n_points,) arrays
    """
    kernel_sums, sums, squares = np.zeros((3, len(at)))
    for points, distances in _distances(subpanels, at):
        squared_z = np.square(distances / bandwidths[points, None, None])
        terms = np.einsum("s,psn->pn", subpanels.weights, kernel.density(squared_z))
        kernel_sums[points] += terms.sum(axis=1)
        terms -= kernel.bias(squared_z[:, 0])
        sums[points] += terms.sum(axis=1)
        squares[points] += np.einsum("pn,pn->p", terms, terms)
    n_units = subpanels.values.shape[1]
    low, high = _interval_of_mean(sums, squares, n_units, alpha)
    return Curve(kernel_sums / n_units / bandwidths, low / bandwidths, high / bandwidths)


def distribution(subpanels: Subpanels, at: Floats, bandwidth: float | None, alpha: float) -> Curve:
    r"""Return the distribution function of one statistic, (n_subpanels, n_units).

    .. math:: \hat F(x) = \frac1N \sum_i 1[\hat\xi_i \le x]

    Given a bandwidth, the integral of Epanechnikov's kernel replaces the step. The estimate and
    both limits are sorted along the points and held within [0, 1].
    """
    sums, squares = np.zeros((2, len(at)))
    for points, distances in _distances(subpanels, at):
        if bandwidth is None:
            steps = (distances >= 0).astype(float)
        else:
            z = np.clip(distances / bandwidth, -1.0, 1.0)
            steps = 0.5 + z * (0.75 - 0.25 * z * z)
        terms = np.einsum("s,psn->pn", subpanels.weights, steps)
        sums[points] += terms.sum(axis=1)
        squares[points] += np.einsum("pn,pn->p", terms, terms)
    n_units = subpanels.values.shape[1]
    ranks = np.argsort(np.argsort(at))
    curves = (sums / n_units, *_interval_of_mean(sums, squares, n_units, alpha))
    return Curve(*(np.sort(np.clip(curve, 0.0, 1.0))[ranks] for curve in curves))


def _distances(subpanels: Subpanels, at: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield runs of points with their distances from some units, (points, subpanels, units)."""
    n_subpanels, n_units = subpanels.values.shape
    units_at_once = min(n_units, _CELLS // n_subpanels)
    points_at_once = max(_CELLS // (n_subpanels * units_at_once), 1)
    for first_unit in range(0, n_units, units_at_once):
        values = subpanels.values[:, first_unit : first_unit + units_at_once].copy()
        for first_point in range(0, len(at), points_at_once):
            points = slice(first_point, first_point + points_at_once)
            yield points, at[points, None, None] - values


def _interval_of_mean(sums: Floats, squares: Floats, n: int, alpha: float) -> tuple[Floats, Floats]:
    """Return Student's interval for the mean of n terms with these sums and sums of squares."""
    mean = sums / n
    standard_error = np.sqrt(np.maximum(squares / n - mean**2, 0) / (n - 1))
    half_width = critical_values(alpha, n - 1) * standard_error
    return mean - half_width, mean + half_width
