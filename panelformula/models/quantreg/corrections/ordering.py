"""Orders and random numbers that depend on the data, and not on labels or on the order of rows."""

import numpy as np
from numpy.typing import NDArray

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups
from panelformula.models.quantreg.estimators.base import Estimator

Keys = NDArray[np.uint64]

#: The odd number nearest to 2^64 over the golden ratio. Its multiples are far apart.
KEY_STEP = np.uint64(0x9E3779B97F4A7C15)
# Closer values are ties. It is above the error of solving for the fixed effects, so that rounding
# never decides the order.
_TIED = 1e-7
# A unit's key comes from this many residuals, rounded to this share of their mean size. That tells
# thousands of units apart, and is coarse enough to survive a small change elsewhere in the data.
_KEY_RESIDUALS = 4
_KEY_ROUNDING = np.pi / 10


def order_matters(estimator: Estimator) -> bool:
    """Say whether the jackknife's halves in time would rest on nothing but the order of rows."""
    if estimator.sample.units is None or estimator.kind.unit_regressions:
        return False
    return not estimator.mean_regression.has_time_order


def unit_order(estimator: Estimator) -> Ints:
    """Sort the units by their leverage, then by their residuals' size, then by their shape.

    None of these changes with labels, row order, or the units of measure of any column.
    """
    regression = estimator.mean_regression
    units = regression.units
    resid = regression.resid
    shape = resid * (units.ranks() + 1) if regression.has_time_order else resid**3
    criteria = (shape, resid**2, _leverage(estimator))
    return np.lexsort([_ranks(units.sum(values, estimator.weights)) for values in criteria])


def observation_order(estimator: Estimator) -> Ints:
    """Sort each unit's observations by period, and where that does not decide, by residual."""
    regression = estimator.mean_regression
    owners = regression.units.codes
    periods = estimator.sample.positions
    if periods is None:
        periods = regression.units.ranks() if regression.lags else np.zeros_like(owners)
    if not np.any((np.diff(owners) == 0) & (np.diff(periods) == 0)):
        return np.arange(len(owners))
    ties = (estimator.weights, _leverage(estimator), regression.resid)
    return np.lexsort([*map(_ranks, ties), periods, owners])


def unit_keys(estimator: Estimator, rows: Ints) -> Keys:
    """Return a random seed for each unit, made from its first residuals in the order of `rows`.

    Other data get other seeds, so no two studies share a simulation's noise. But dropping or
    mending an observation changes the seeds of a few units only.
    """
    units = estimator.mean_regression.units
    resid = estimator.mean_regression.resid
    resolution = _KEY_ROUNDING * np.abs(resid).mean() or 1.0
    keys = np.zeros(units.count, dtype=np.uint64)
    for place in range(_KEY_RESIDUALS):
        values = resid[rows[units.starts + np.minimum(place, units.sizes - 1)]]
        keys = scramble(keys + np.rint(np.abs(values) / resolution).astype(np.uint64))
    # Units with the same key are told apart by their order.
    order = unit_order(estimator)
    order = order[np.argsort(keys[order], kind="stable")]
    keys[order] += Groups(np.unique(keys, return_counts=True)[1]).ranks().astype(np.uint64)
    return scramble(keys)


def random_ranks(estimator: Estimator) -> Ints:
    """Return a random place for each observation within its unit."""
    units = estimator.mean_regression.units
    rows = observation_order(estimator)
    places = units.ranks()
    keys = scramble(units.spread(unit_keys(estimator, rows)) + places.astype(np.uint64))
    ranks = np.empty_like(places)
    ranks[rows[np.lexsort([keys, units.codes])]] = places
    return ranks


def scramble(keys: Keys) -> Keys:
    """Turn counters into independent random bits, by the SplitMix64 hash."""
    bits = keys + KEY_STEP
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(31)
    return bits


def _leverage(estimator: Estimator) -> Floats:
    return np.einsum("pn,pn->n", estimator.basis.x, estimator.basis.x)


def _ranks(values: Floats) -> Ints:
    order = np.argsort(values)
    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.append(0, np.diff(values[order]) > _TIED * np.abs(values).mean()).cumsum()
    return ranks
