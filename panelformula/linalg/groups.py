"""Sums over observations that belong together: a unit's, a cluster's, or one level's.

`Groups` serves observations that are sorted by group, and `Levels` those in any order. In every
array the observations are on the last axis. Codes are 64-bit on every platform, so that a key such
as ``unit * n_periods + period`` cannot overflow.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg.products import inner

# Under this, building a sparse matrix costs more than it saves.
_MIN_SPARSE_ROWS = 15_000
# Under this, a copy is too quick to be worth letting other threads run.
_MANY_ROWS = 50_000
# numpy's reduceat pays a call for each group, which dominates below about this length.
_SHORT_GROUP = 20
# From this length numpy copies into a table's rows as fast as it repeats values.
_LONG_GROUP = 10


class Groups:
    """Consecutive runs of rows, none of them empty.

    Parameters
    ----------
    sizes : (N,) array
        The number of rows in each group.
    length : int, optional
        The size of every group, if the caller knows that they are all alike.
    """

    def __init__(self, sizes: Ints, length: int = 0) -> None:
        self.sizes = sizes.astype(np.intp, copy=False)
        self.count = len(sizes)
        #: The size of every group if they are all alike, and otherwise 0.
        self.length = length or (int(sizes[0]) if self.count and sizes.min() == sizes.max() else 0)

    @classmethod
    def from_codes(cls, codes: Ints) -> "Groups":
        """Group sorted codes, passing over those that do not occur."""
        sizes = np.bincount(codes)
        return cls(sizes[sizes > 0])

    @cached_property
    def starts(self) -> Ints:
        """The first row of each group."""
        return self.sizes.cumsum() - self.sizes

    @cached_property
    def codes(self) -> Ints:
        """The group of each row."""
        return self.spread(np.arange(self.count, dtype=np.intp))

    @cached_property
    def _indicators(self) -> sparse.csr_array:
        """The groups' dummies, (N, n). With many short groups they sum faster than numpy does."""
        n_rows = int(self.sizes.sum())
        pointers = np.append(self.starts, n_rows).astype(np.int32)
        return sparse.csr_array((np.ones(n_rows), np.arange(n_rows, dtype=np.int32), pointers))

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        return list(zip(self.starts.tolist(), self.sizes.tolist(), strict=True))

    def ranks(self) -> Ints:
        """Return each row's place in its group, from 0."""
        return np.arange(self.sizes.sum()) - self.spread(self.starts)

    def table(self, values: NDArray[Any]) -> NDArray[Any]:
        """View (..., n) as (..., N, `length`). The groups must all be alike in size."""
        return values.reshape(*values.shape[:-1], self.count, self.length)

    def sum(self, values: NDArray[Any], weights: Floats | None = None) -> NDArray[Any]:
        """Sum within groups: (..., n) to (..., N)."""
        if self.length and values.dtype == np.float64:
            if weights is None:
                return np.einsum("...t->...", self.table(values))
            return np.einsum("...nt,nt->...n", self.table(values), self.table(weights))
        values = values if weights is None else values * weights
        many_and_short = _MIN_SPARSE_ROWS < values.shape[-1] < _SHORT_GROUP * self.count
        if many_and_short and values.size and values.dtype == np.float64:
            if values.ndim == 1:
                return self._indicators @ values
            return np.stack([self.sum(row) for row in values])
        return np.add.reduceat(values, self.starts, axis=-1)

    def mean(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Average within groups."""
        if weights is None:
            return self.sum(values) / self.sizes
        return self.sum(values, weights) / self.sum(weights)

    def max(self, values: Floats) -> Floats:
        """Return each group's largest value."""
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def min(self, values: Floats) -> Floats:
        """Return each group's smallest value."""
        return np.minimum.reduceat(values, self.starts, axis=-1)

    def cross_products(self, a: Floats, b: Floats) -> Floats:
        """Return ``a @ b.T`` within each group, (N, p, r), for `a` (p, n) and `b` (r, n)."""
        if self.length:
            return self.table(a).transpose(1, 0, 2) @ self.table(b).transpose(1, 2, 0)
        pairs = zip(self.split(a), self.split(b), strict=True)
        return np.array([left @ right.T for left, right in pairs])

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give each row its group's value: (..., N) to (..., n)."""
        if self.length < _LONG_GROUP or values.size * self.length < _MANY_ROWS:
            return values.repeat(self.length or self.sizes, axis=-1)
        # As quick, and unlike `repeat` it lets other threads run.
        table = np.empty((*values.shape, self.length), values.dtype)
        table[...] = values[..., None]
        return table.reshape(*values.shape[:-1], values.shape[-1] * self.length)

    def split(self, values: Floats) -> list[Floats]:
        """Return views of each group's rows."""
        return [values[..., start : start + size] for start, size in self._spans]

    def take(self, chosen: Ints, *arrays: Floats) -> list[Floats]:
        """Return the chosen groups' rows of each array."""
        if not self.length:
            rows = self.rows(chosen)
            return [array.take(rows, axis=-1) for array in arrays]
        return [
            self.table(array).take(chosen, axis=-2).reshape(*array.shape[:-1], -1)
            for array in arrays
        ]

    def put(self, chosen: Ints, *pairs: tuple[Floats, Floats]) -> None:
        """Overwrite the chosen groups' rows of each contiguous array with its partner's."""
        places = chosen if self.length else self.rows(chosen)
        for whole, part in pairs:
            shape = (*whole.shape[:-1], -1, self.length or 1)
            whole.reshape(shape)[..., places, :] = part.reshape(shape)

    def rows(self, chosen: Ints | Bools) -> Ints:
        """Return the rows of the chosen groups, group after group."""
        if self.length:
            return (self.starts[chosen, None] + np.arange(self.length)).ravel()
        sizes = self.sizes[chosen]
        offsets = (self.starts[chosen] - (sizes.cumsum() - sizes)).repeat(sizes)
        return np.arange(len(offsets)) + offsets


class Whole:
    """Stands in for `Groups` where all rows belong together, and gives scalars for its arrays."""

    def __init__(self, size: int) -> None:
        self.sizes = size

    def sum(self, values: NDArray[Any], weights: Floats | None = None) -> Any:
        """Return the sum."""
        return values.sum() if weights is None else inner(weights, values)

    def max(self, values: Floats) -> Any:
        """Return the largest value."""
        return values.max(initial=-np.inf)

    def min(self, values: Floats) -> Any:
        """Return the smallest value."""
        return values.min(initial=np.inf)

    def spread(self, value: Any) -> Any:
        """Return the value, which numpy gives to every row."""
        return value


class Levels:
    """The `count` levels of a further fixed effect, whose `codes` are in any order."""

    def __init__(self, codes: Ints, count: int, units: Groups) -> None:
        self.codes = codes.astype(np.intp, copy=False)
        self.count = count
        self.units = units

    @staticmethod
    def of(codes: Ints, count: int, units: Groups) -> "Levels":
        """Return the quickest kind that suits these codes."""
        is_balanced = units.length == count and np.all(units.table(codes) == np.arange(count))
        return (_BalancedLevels if is_balanced else Levels)(codes, count, units)

    @cached_property
    def _cells(self) -> Ints:
        """Each row's place in a table of levels by units."""
        return self.codes * self.units.count + self.units.codes

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum within levels: (n,) to (levels,)."""
        return bin_sums(self.codes, values if weights is None else values * weights, self.count)

    def by_unit(self, values: Floats) -> Floats:
        """Sum within each level and unit: (n,) to (levels, N)."""
        return bin_sums(self._cells, values, self.count * self.units.count).reshape(self.count, -1)

    def add(self, values: Floats, to: Floats) -> None:
        """Add its level's value to each observation."""
        to += values.take(self.codes)


class _BalancedLevels(Levels):
    """Every unit has each level once and in order, as a balanced panel has its periods."""

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        if weights is None:
            return np.einsum("ln->l", self.by_unit(values))
        return np.einsum("ln,ln->l", self.by_unit(values), self.by_unit(weights))

    def by_unit(self, values: Floats) -> Floats:
        return self.units.table(values).T

    def add(self, values: Floats, to: Floats) -> None:
        table = self.units.table(to)
        table += values


def compress(codes: Ints) -> Ints:
    """Renumber codes from 0 in the same order, closing the gaps."""
    return (np.cumsum(np.bincount(codes) > 0, dtype=np.intp) - 1)[codes]


def constant_within(codes: Ints, values: Floats | Ints) -> bool:
    """Say whether rows with the same code have the same value."""
    last_seen = np.empty(codes.max() + 1, dtype=values.dtype)
    last_seen[codes] = values
    return bool(np.array_equal(last_seen[codes], values))


def bin_sums(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """Sum `values`, (n,), by unsorted codes, into at least `size` bins."""
    return np.asarray(np.bincount(codes, values, size), dtype=float)


def level_sums(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """Sum each row of `values`, (p, n), by unsorted codes."""
    size = size or int(codes.max()) + 1
    return np.array([bin_sums(codes, row, size) for row in values]).reshape(len(values), size)


def connected_sets(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Return the connected set of each level of two fixed effects, given their codes.

    Two levels are connected if an observation has both, or a chain of such pairs joins them.
    """
    from scipy.sparse.csgraph import connected_components

    n_first = int(first.max()) + 1
    n_levels = n_first + int(second.max()) + 1
    graph = sparse.coo_array((np.ones(len(first)), (first, n_first + second)), (n_levels,) * 2)
    sets = connected_components(sparse.csr_matrix(graph), directed=False)[1].astype(np.intp)
    return sets[:n_first], sets[n_first:]


def lagged_pairs(units: Groups, positions: Ints, lag: int) -> tuple[Ints, Ints]:
    """Return the earlier and later rows of every pair `lag` periods apart in one unit.

    Rows that share their unit and period pair with none, since their order means nothing.
    """
    tied = (units.codes[1:] == units.codes[:-1]) & (positions[1:] == positions[:-1])
    alone = ~(np.append(tied, False) | np.append(False, tied))
    earlier = [np.empty(0, dtype=np.intp)]
    later = [np.empty(0, dtype=np.intp)]
    # Where periods are missing, such a pair is fewer than `lag` rows apart.
    for shift in range(1, min(lag, int(units.sizes.max()) - 1) + 1):
        can_pair = (units.codes[shift:] == units.codes[:-shift]) & alone[shift:] & alone[:-shift]
        earlier.append(np.flatnonzero(can_pair & (positions[shift:] - positions[:-shift] == lag)))
        later.append(earlier[-1] + shift)
    return np.concatenate(earlier), np.concatenate(later)
