"""The jackknife of statistics that each unit has to itself: halves and thirds of its series."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.groups import Groups

#: How many subpanels each correction cuts, and the powers of 1/T that it cancels.
CORRECTIONS = {"jackknife": ((2,), (1.0,)), "third-order": ((2, 3), (1.0, 1.5))}


class Subpanels(NamedTuple):
    """Each subpanel's statistics, (subpanels, ..., N), the whole series first; and weights."""

    values: Floats
    weights: Floats


def _ways(units: Groups, count: int) -> Iterator[Groups]:
    """Yield every way to cut the units into `count` subpanels of nearly equal length."""
    size, extra = np.divmod(units.sizes[:, None], count)
    for first in range(count if extra.any() else 1):
        yield Groups((size + ((np.arange(count) - first) % count < extra)).ravel())


def cut(units: Groups, method: str, statistics: Callable[[Groups], Floats]) -> Subpanels:
    """Compute `statistics` on a correction's subpanels. No unit may be shorter than its cuts."""
    counts, powers = CORRECTIONS[method]
    system = np.power(np.array([1.0, *counts]), np.array([0.0, *powers])[:, None])
    whole, *shares = np.linalg.solve(system, np.eye(len(system))[0])
    values, weights = [statistics(units)], [whole]
    for count, share in zip(counts, shares, strict=True):
        tables = [statistics(way) for way in _ways(units, count)]
        found = [table[..., j::count] for table in tables for j in range(count)]
        values += found
        weights += [share / len(found)] * len(found)
    return Subpanels(np.array(values), np.array(weights))
