"""Quantiles and scales of residuals, from which every default bandwidth takes its units."""

import numpy as np

from panelformula._typing import Floats

# A spread this small beside the bulk is the solver's tolerance around a tie.
_TIED = 1e-7
# The same for the bulk beside the standard deviation: the solver's own tolerance.
_ROUNDING = 1e-10
# Under this, partitioning all the values is as quick as finding a window first.
_SMALL = 10_000
# For a normal distribution: the interquartile range over the standard deviation, and the standard
# deviation over the mean absolute deviation.
_NORMAL_IQR = 1.349
_NORMAL_DEVIATION = 1.253


def _order_statistics(values: Floats, first: int, last: int) -> Floats:
    """Return the values of two close ranks. A thinned copy says which window holds them."""
    n = len(values)
    skipped = 0
    if n > _SMALL:
        guide = np.sort(values[:: int(n**0.4) | 1])
        middle = first / n * len(guide)
        # At least four standard deviations of the rank in a random sample.
        margin = 2 * len(guide) ** 0.5
        below = int(middle - margin)
        above = int(middle + margin)
        inside = values >= (guide[below] if below > 0 else -np.inf)
        n_under = n - int(np.count_nonzero(inside))
        inside &= values <= (guide[above] if above < len(guide) else np.inf)
        window = values[np.flatnonzero(inside)]
        if n_under <= first and last < n_under + len(window):
            values = window
            skipped = n_under
    ranks = [first - skipped, last - skipped]
    return np.partition(values, ranks)[ranks]


def quantile(values: Floats, level: float, weights: Floats | None = None) -> float:
    """Return a quantile of `values`, (n,).

    With weights, it is the least value that has that share of the weight at or below it. Without,
    it is numpy's interpolated one, found several times faster.
    """
    if weights is not None:
        order = np.argsort(values)
        mass = np.cumsum(weights[order])
        return float(values[order[np.searchsorted(mass, min(level, 1.0) * mass[-1] * (1 - 1e-11))]])
    place = min(max(level, 0.0), 1.0) * (len(values) - 1)
    first = int(place)
    last = min(first + 1, len(values) - 1)
    low, high = _order_statistics(values, first, last)
    return float(low + (place - first) * (high - low))


def standard_deviation(values: Floats, weights: Floats | None = None) -> float:
    """Return the standard deviation, with no correction for degrees of freedom."""
    if weights is None:
        return float(values.std())
    return float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))


def effective_size(n: int, weights: Floats | None) -> float:
    """Return Kish's effective sample size, ``(sum w)^2 / sum w^2``."""
    return n if weights is None else float(weights.sum() ** 2 / np.square(weights).sum())


def robust_scale(resid: Floats, weights: Floats | None = None) -> float:
    """Return the smaller of the standard deviation and IQR / 1.349.

    Where ties close the quartiles, the mean absolute value stands in for the IQR's scale. Where
    observations on the fit nearly close them, it is held to a fiftieth of the larger residuals.
    """
    low = quantile(resid, 0.25, weights)
    high = quantile(resid, 0.75, weights)
    deviation = standard_deviation(resid, weights)
    spread = (high - low) / _NORMAL_IQR
    if spread <= 0.1 * deviation:
        size = np.abs(resid - (low + high) / 2)
        bulk = quantile(size, 0.95, weights)
        if spread <= _TIED * bulk or bulk <= _ROUNDING * deviation:
            spread = _NORMAL_DEVIATION * float(np.average(size, weights=weights))
        spread = max(spread, bulk / 50)
    return min(deviation, spread)


def share_below(fitted: Floats, weights: Floats | None, values: Floats) -> Floats:
    r"""Return the distribution function that fitted quantiles, (n, K), imply at each value.

    .. math:: F(v) = \sum_i \sum_k w_i 1[\hat Q_{ik} \le v] \Big/ K \sum_i w_i

    See Galvao and Kato (2016), Remark 3.5.
    """
    order = np.argsort(values)
    mass = np.zeros(len(values) + 1)
    for column in fitted.T:
        mass += np.bincount(np.searchsorted(values[order], column), weights, len(mass))
    running = np.cumsum(mass)
    return (running[:-1] / running[-1])[np.argsort(order)]
