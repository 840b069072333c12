"""Scales of residuals, from which every default bandwidth takes its units."""

import numpy as np

from panelformula._typing import Floats

# A spread this small beside the bulk is the solver's tolerance around a tie.
_TIED = 1e-7
# The same for the bulk beside the standard deviation: the solver's own tolerance.
_DUST = 1e-10
# Under this, partitioning all the values is as quick as finding a window first.
_SMALL = 10_000


def _neighbours(values: Floats, first: int, last: int) -> Floats:
    """Return the values of two close ranks. A thinned copy says which window holds them."""
    n, skipped = len(values), 0
    if n > _SMALL:
        guide = np.sort(values[:: int(n**0.4) | 1])
        middle, margin = first / n * len(guide), 2 * len(guide) ** 0.5
        below, above = int(middle - margin), int(middle + margin)
        inside = values >= (guide[below] if below > 0 else -np.inf)
        under = n - int(np.count_nonzero(inside))
        inside &= values <= (guide[above] if above < len(guide) else np.inf)
        window = values[np.flatnonzero(inside)]
        if under <= first and last < under + len(window):
            values, skipped = window, under
    ranks = [first - skipped, last - skipped]
    return np.partition(values, ranks)[ranks]


def quantile(values: Floats, level: float, weights: Floats | None = None) -> float:
    """Return a quantile. Without weights it is numpy's interpolated one, several times faster."""
    if weights is not None:
        order = np.argsort(values)
        mass = np.cumsum(weights[order])
        return float(values[order[np.searchsorted(mass, min(level, 1.0) * mass[-1] * (1 - 1e-11))]])
    place = min(max(level, 0.0), 1.0) * (len(values) - 1)
    first = int(place)
    last = min(first + 1, len(values) - 1)
    low, high = _neighbours(values, first, last)
    return float(low + (place - first) * (high - low))


def standard_deviation(values: Floats, weights: Floats | None = None) -> float:
    """Return the standard deviation."""
    if weights is None:
        return float(values.std())
    return float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))


def effective_size(n: int, weights: Floats | None) -> float:
    """Return Kish's number of equally weighted rows that tell as much as these n."""
    return n if weights is None else float(weights.sum() ** 2 / np.square(weights).sum())


def robust_scale(resid: Floats, weights: Floats | None = None) -> float:
    """Return the smaller of the standard deviation and IQR / 1.349.

    Where ties close the quartiles, the mean absolute value stands in for the IQR's scale. Where
    rows on the fit nearly close them, it is held to a fiftieth of the larger residuals.
    """
    low, high = quantile(resid, 0.25, weights), quantile(resid, 0.75, weights)
    usual, spread = standard_deviation(resid, weights), (high - low) / 1.349
    if spread <= 0.1 * usual:
        size = np.abs(resid - (low + high) / 2)
        bulk = quantile(size, 0.95, weights)
        if spread <= _TIED * bulk or bulk <= _DUST * usual:
            spread = 1.253 * float(np.average(size, weights=weights))
        spread = max(spread, bulk / 50)
    return min(usual, spread)


def share_below(fitted: Floats, weights: Floats | None, values: Floats) -> Floats:
    """Return the share of fitted quantiles, (rows, quantiles), at or below each value."""
    order = np.argsort(values)
    mass = np.zeros(len(values) + 1)
    for column in fitted.T:
        mass += np.bincount(np.searchsorted(values[order], column), weights, len(mass))
    running = np.cumsum(mass)
    return (running[:-1] / running[-1])[np.argsort(order)]
