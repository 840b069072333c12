"""Densities and distribution functions across units, with confidence intervals.

Each is a mean of one term a unit, already jackknifed, so its error is a mean's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.hypotheses import critical_values
from panelformula.inference.splits import Subpanels
from panelformula.smoothing.kernel_density import DensityKernel

# Distances held at once: half a megabyte, which stays in cache.
_CELLS = 60_000


class Curve(NamedTuple):
    """Estimates at some points, with the limits of their intervals."""

    estimate: Floats
    conf_low: Floats
    conf_high: Floats


def _distances(subpanels: Subpanels, at: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield runs of points with their distances from some units, (points, subpanels, units)."""
    count, n = subpanels.values.shape
    width = min(n, _CELLS // count)
    height = max(_CELLS // (count * width), 1)
    for first in range(0, n, width):
        values = subpanels.values[:, first : first + width].copy()
        for start in range(0, len(at), height):
            points = slice(start, start + height)
            yield points, at[points, None, None] - values


def _limits(sums: Floats, squares: Floats, n: int, alpha: float) -> tuple[Floats, Floats]:
    centre = sums / n
    reach = critical_values(alpha, n - 1) * np.sqrt(
        np.maximum(squares / n - centre**2, 0) / (n - 1)
    )
    return centre - reach, centre + reach


def density(
    subpanels: Subpanels, at: Floats, bandwidths: Floats, smoother: DensityKernel, alpha: float
) -> Curve:
    """Return the kernel density, and intervals centred on it less its estimated smoothing bias."""
    plain, sums, squares = np.zeros((3, len(at)))
    for points, distance in _distances(subpanels, at):
        distance /= bandwidths[points, None, None]
        distance *= distance
        terms = np.einsum("k,gkn->gn", subpanels.weights, smoother.density(distance))
        plain[points] += terms.sum(axis=1)
        terms -= smoother.bias(distance[:, 0])
        sums[points] += terms.sum(axis=1)
        squares[points] += np.einsum("gn,gn->g", terms, terms)
    n = subpanels.values.shape[1]
    low, high = _limits(sums, squares, n, alpha)
    return Curve(plain / n / bandwidths, low / bandwidths, high / bandwidths)


def distribution(subpanels: Subpanels, at: Floats, bandwidth: float | None, alpha: float) -> Curve:
    """Return the distribution function, smoothed by Epanechnikov's kernel if given a bandwidth.

    The estimate and both limits are sorted along the points and held within [0, 1].
    """
    sums, squares = np.zeros((2, len(at)))
    for points, distance in _distances(subpanels, at):
        if bandwidth is None:
            steps = (distance >= 0).astype(float)
        else:
            z = np.clip(distance / bandwidth, -1.0, 1.0)
            steps = 0.5 + z * (0.75 - 0.25 * z * z)
        terms = np.einsum("k,gkn->gn", subpanels.weights, steps)
        sums[points] += terms.sum(axis=1)
        squares[points] += np.einsum("gn,gn->g", terms, terms)
    n, ranks = subpanels.values.shape[1], np.argsort(np.argsort(at))
    curves = (sums / n, *_limits(sums, squares, n, alpha))
    return Curve(*(np.sort(np.clip(each, 0.0, 1.0))[ranks] for each in curves))
