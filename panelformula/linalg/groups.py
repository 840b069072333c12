"""Sums over runs of rows that belong together."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg.products import inner

# Under this, building a sparse matrix costs more than it saves.
_MANY_ROWS = 50_000
# numpy's reduceat pays a call for each group, which dominates below about this length.
_SHORT = 20
# From this length numpy copies into a table's rows as fast as it repeats values.
_LONG = 10


class Groups:
    """Consecutive runs of rows, none of them empty. Rows are on the last axis of every array."""

    def __init__(self, sizes: Ints, length: int = 0) -> None:
        self.sizes = sizes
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
        return self.spread(np.arange(self.count))

    @cached_property
    def _members(self) -> sparse.csr_array:
        """A row of ones a group. With many short groups it sums faster than numpy does."""
        n = int(self.sizes.sum())
        pointers = np.append(self.starts, n).astype(np.int32)
        return sparse.csr_array((np.ones(n), np.arange(n, dtype=np.int32), pointers))

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        return list(zip(self.starts.tolist(), self.sizes.tolist(), strict=True))

    def ranks(self) -> Ints:
        """Return each row's place in its group, from 0."""
        return np.arange(self.sizes.sum()) - self.spread(self.starts)

    def sum(self, values: NDArray[Any], weights: Floats | None = None) -> NDArray[Any]:
        """Sum within groups."""
        if self.length and values.dtype == np.float64:
            table = values.reshape(*values.shape[:-1], self.count, self.length)
            if weights is None:
                return np.einsum("...t->...", table)
            return np.einsum("...nt,nt->...n", table, weights.reshape(self.count, self.length))
        values = values if weights is None else values * weights
        many_and_short = _MANY_ROWS < values.shape[-1] < _SHORT * self.count
        if many_and_short and values.size and values.dtype == np.float64:
            if values.ndim == 1:
                return self._members @ values
            return np.stack([self.sum(each) for each in values])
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

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give each row its group's value."""
        if self.length < _LONG or values.size * self.length < _MANY_ROWS:
            return values.repeat(self.length or self.sizes, axis=-1)
        # As quick, and unlike `repeat` it lets other threads run.
        table = np.empty((*values.shape, self.length), values.dtype)
        table[...] = values[..., None]
        return table.reshape(*values.shape[:-1], values.shape[-1] * self.length)

    def split(self, values: Floats) -> list[Floats]:
        """Return views of each group's rows."""
        return [values[..., start : start + n] for start, n in self._spans]

    def take(self, chosen: Ints, *columns: Floats) -> list[Floats]:
        """Return the chosen groups' rows of each array."""
        if not self.length:
            rows = self.rows(chosen)
            return [each.take(rows, axis=-1) for each in columns]
        tables = (each.reshape(*each.shape[:-1], self.count, self.length) for each in columns)
        return [each.take(chosen, axis=-2).reshape(*each.shape[:-2], -1) for each in tables]

    def put(self, chosen: Ints, *pairs: tuple[Floats, Floats]) -> None:
        """Overwrite the chosen groups' rows of each contiguous array with its partner's."""
        rows = chosen if self.length else self.rows(chosen)
        for whole, new in pairs:
            shape = (*whole.shape[:-1], -1, self.length or 1)
            whole.reshape(shape)[..., rows, :] = new.reshape(shape)

    def rows(self, chosen: Ints | Bools) -> Ints:
        """Return the rows of the chosen groups, group after group."""
        if self.length:
            return (self.starts[chosen, None] + np.arange(self.length)).ravel()
        picked = Groups(self.sizes[chosen])
        return np.arange(picked.sizes.sum()) + picked.spread(self.starts[chosen] - picked.starts)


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


def compress(codes: Ints) -> Ints:
    """Renumber codes from 0 in the same order, closing the gaps."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def constant_within(codes: Ints, values: Floats | Ints) -> bool:
    """Say whether rows with the same code have the same value."""
    table = np.empty(codes.max() + 1, dtype=values.dtype)
    table[codes] = values
    return bool(np.array_equal(table[codes], values))


def bin_sums(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """Sum `values` by unsorted codes."""
    return np.asarray(np.bincount(codes, values, size), dtype=float)


def level_sums(codes: Ints, values: Floats, size: int = 0) -> Floats:
    """Sum each row of `values`, (p, n), by unsorted codes."""
    size = size or int(codes.max()) + 1
    return np.array([bin_sums(codes, row, size) for row in values]).reshape(len(values), size)


def connected_sets(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Number the sets of levels that rows connect, and return each level's set in either coding."""
    from scipy.sparse.csgraph import connected_components

    count, size = first.max() + 1, first.max() + second.max() + 2
    graph = sparse.coo_array((np.ones(len(first)), (first, count + second)), (size, size))
    sets = connected_components(sparse.csr_matrix(graph), directed=False)[1]
    return sets[:count], sets[count:]


def lagged_pairs(units: Groups, positions: Ints, lag: int) -> tuple[Ints, Ints]:
    """Return the earlier and later rows of every pair `lag` periods apart in one unit."""
    early, late = [np.empty(0, dtype=np.intp)], [np.empty(0, dtype=np.intp)]
    for shift in range(1, min(lag, int(units.sizes.max()) - 1) + 1):
        same = units.codes[shift:] == units.codes[:-shift]
        early.append(np.flatnonzero(same & (positions[shift:] - positions[:-shift] == lag)))
        late.append(early[-1] + shift)
    return np.concatenate(early), np.concatenate(late)


class Levels:
    """Levels in any order."""

    def __init__(self, codes: Ints, count: int, units: Groups) -> None:
        self.codes, self.count, self.units = codes, count, units

    @staticmethod
    def of(codes: Ints, count: int, units: Groups) -> "Levels":
        """Return the quickest kind that suits these codes."""
        in_turn = units.length == count and np.all(codes.reshape(-1, count) == np.arange(count))
        return (_InTurn if in_turn else Levels)(codes, count, units)

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum within levels."""
        return bin_sums(self.codes, values if weights is None else values * weights, self.count)

    def by_unit(self, values: Floats) -> Floats:
        """Sum within each level and unit, (levels, N)."""
        cells = self.codes * self.units.count + self.units.codes
        return bin_sums(cells, values, self.count * self.units.count).reshape(self.count, -1)

    def add(self, values: Floats, to: Floats) -> None:
        """Add its level's value to each observation."""
        to += values.take(self.codes)


class _InTurn(Levels):
    """Every unit has each level once and in order, as a balanced panel has its periods."""

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        if weights is None:
            return np.einsum("ln->l", self.by_unit(values))
        return np.einsum("ln,ln->l", self.by_unit(values), self.by_unit(weights))

    def by_unit(self, values: Floats) -> Floats:
        return values.reshape(-1, self.count).T

    def add(self, values: Floats, to: Floats) -> None:
        table = to.reshape(-1, self.count)
        table += values
