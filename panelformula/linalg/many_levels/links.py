"""Which coefficients share observations: the sparsity of the normal equations, found once.

With many levels the coefficients fall into three sets. Those of the largest coding are
*eliminated* first, since no two of them share an observation. The slopes and the codings with few
levels form a dense *border*. The *rest* stay sparse.
"""

from functools import cached_property
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelformula._typing import Bools, Ints
from panelformula.linalg.groups import Groups
from panelformula.linalg.many_levels.banded import Band

# Years, say. They meet nearly every other level, so holding them sparsely would save nothing.
_FEW_LEVELS = 40


def dense_room(n_rows: int) -> int:
    """Return how many cells may be held densely: about what the data take, and a megabyte more."""
    return 8 * n_rows + 100_000


class Coding(NamedTuple):
    """A fixed effect, or the units' loadings on one factor, whose coefficients lie in `span`."""

    codes: Ints
    size: int
    span: slice


class Cells(NamedTuple):
    """The pairs of levels that occur in two codings, and the pair of each observation."""

    codings: tuple[int, int]
    first: Ints
    second: Ints
    of_row: Ints


class Links:
    """The pattern of a layout's equations, whose `size` coefficients are the loadings and levels.

    Attributes
    ----------
    codings, largest, narrow
        One for each factor and each further effect; the two with the most coefficients, the
        loadings counting as one; and those in the border.
    cells
        Where the other codings meet. The cells are numbered through this list.
    eliminated, rest, border
        The places of each set's coefficients.
    outer, inner
        The number of each cell that links the eliminated to the rest, or two of the rest.
    """

    def __init__(
        self, units: Groups, block_size: int, effects: tuple[Ints, ...], levels: tuple[int, ...]
    ) -> None:
        every, sizes = (
            [units.codes] * block_size + [*effects],
            [units.count] * block_size + [*levels],
        )
        self.codings = [
            Coding(codes.astype(np.intp, copy=False), size, slice(end - size, end))
            for codes, size, end in zip(every, sizes, accumulate(sizes), strict=True)
        ]
        self.size, self._room = sum(sizes), dense_room(len(units.codes))
        # All the loadings go by the number of the first.
        owners = np.append(np.zeros(block_size, dtype=int), np.arange(block_size, len(sizes)))
        counts = np.bincount(owners, sizes)
        self.largest = np.argsort(-counts, kind="stable")[:2].tolist()
        few = min(_FEW_LEVELS, self._room // self.size)
        is_narrow = (counts[owners] <= few) & ~np.isin(owners, self.largest)
        self.narrow, wide = np.flatnonzero(is_narrow).tolist(), np.flatnonzero(~is_narrow).tolist()
        self.cells = [self._cells(a, b) for a, b in combinations(wide, 2) if owners[a] != owners[b]]
        in_border, goes_first = is_narrow.repeat(sizes), (owners == self.largest[0]).repeat(sizes)
        self.border = np.flatnonzero(in_border)
        self._arrange(np.flatnonzero(goes_first), np.flatnonzero(~in_border & ~goes_first))

    def _cells(self, a: int, b: int) -> Cells:
        one, other = self.codings[a], self.codings[b]
        keys, count = one.codes * other.size + other.codes, one.size * other.size
        if count <= self._room:
            occurs = np.bincount(keys, minlength=count) > 0
            pairs, of_row = np.flatnonzero(occurs), (occurs.cumsum() - 1)[keys]
        else:
            pairs, of_row = np.unique(keys, return_inverse=True)
        first, second = np.divmod(pairs, other.size)
        return Cells((a, b), first + one.span.start, second + other.span.start, of_row)

    def _arrange(self, eliminated: Ints, rest: Ints) -> None:
        """Put the two sparse sets in order, and sort the cells into `outer` and `inner`."""
        from scipy.sparse.csgraph import connected_components

        first = np.concatenate([each.first for each in self.cells])
        second = np.concatenate([each.second for each in self.cells])
        # Connected sets one after another make nested fixed effects a narrow band.
        graph = sparse.csr_matrix((np.ones(len(first)), (first, second)), (self.size,) * 2)
        sets = connected_components(graph, directed=False)[1]
        self.rest = rest[np.argsort(sets[rest], kind="stable")]
        # Sparse products are faster when the processor can foresee each row's length.
        degrees = np.bincount(np.append(first, second), minlength=self.size)
        self.eliminated = eliminated[np.argsort(degrees[eliminated], kind="stable")]

        places, is_rest = np.zeros(self.size, dtype=np.intp), np.zeros(self.size, dtype=bool)
        places[self.eliminated] = np.arange(len(eliminated))
        places[self.rest], is_rest[rest] = np.arange(len(rest)), True
        swap, inside = is_rest[first], is_rest[first] & is_rest[second]
        rows, columns = places[np.where(swap, second, first)], places[np.where(swap, first, second)]

        def numbered(chosen: Bools, height: int) -> sparse.csr_array:
            entries = np.flatnonzero(chosen), (rows[chosen], columns[chosen])
            return sparse.csr_array(sparse.csr_matrix(entries, (height, len(rest))))

        self.outer, self.inner = numbered(~inside, len(eliminated)), numbered(inside, len(rest))

    @cached_property
    def band(self) -> Band:
        """The band that the rest's equations fill once the others are eliminated."""
        return Band(self.outer, self.inner)


class LinkCache:
    """Finds the links of the very same codes once. It pickles as empty."""

    def __init__(self) -> None:
        self._found: dict[tuple[int, int, int], tuple[Links, object]] = {}

    def __reduce__(self) -> tuple[type["LinkCache"], tuple[()]]:
        return type(self), ()

    def find(
        self, units: Groups, block_size: int, effects: tuple[Ints, ...], levels: tuple[int, ...]
    ) -> Links:
        """Return the links."""
        key = id(units), id(effects), block_size
        if key not in self._found:
            # Holding the codes keeps their ids from being used again.
            self._found[key] = Links(units, block_size, effects, levels), (units, effects)
        return self._found[key][0]
