"""Forming and factoring ``own - link' link`` outright, within the band that it fills."""

from functools import cached_property
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg import products
from panelformula.linalg.cholesky import INDEFINITE, Solver, cholesky
from panelformula.linalg.groups import Groups

# Costs in the time of one dense multiplication and addition, as measured on one core: of writing
# a cell of memory, and of a term in a sparse product.
_CELL, _SPARSE_TERM = 25, 250
# A narrower tile costs more in Python's overhead than it saves.
_MIN_STRIDE = 16
# LAPACK factors a wider band in blocks, which start threads.
_UNBLOCKED = 64


class Band:
    """The band of these patterns. `own` is given by its diagonal and one of each pair besides.

    Rows of `link` that start at about the same column fit in one dense tile, whose product is
    many times faster than a sparse one unless the tile is mostly empty.
    """

    def __init__(self, link: sparse.csr_array, own: sparse.csr_array) -> None:
        self._link, self.size = link, link.shape[1]
        self._counts = counts = np.diff(link.indptr)
        self._firsts = np.append(link.indices, 0)[link.indptr[:-1]]
        reach = (np.append(link.indices, 0)[link.indptr[1:] - 1] - self._firsts)[counts > 0]
        rows, columns = sparse.coo_array(own).row, own.indices
        #: How far from the diagonal an entry can lie.
        self.width = int(max(reach.max(initial=0), np.abs(rows - columns).max(initial=0)))
        self._own_places = self._places(np.maximum(rows, columns), np.minimum(rows, columns))
        self._stride = max(self.width + 1, _MIN_STRIDE)
        self._window = min(self._stride + self.width, self.size)
        tiled = len(counts) * self._window * (_CELL + self._window / 2)
        scattered = _SPARSE_TERM * np.square(counts, dtype=float).sum()
        self._tiled = tiled < scattered
        factoring = self.size * (self.width + 1) * (_CELL + self.width / 2)
        #: The cost of `factor`, in dense multiplications.
        self.cost = float(min(tiled, scattered) + factoring)

    def _places(self, rows: Ints, columns: Ints) -> Ints:
        """Return where entries of the lower triangle lie in LAPACK's band storage."""
        return rows + columns.astype(np.intp) * self.width

    @cached_property
    def _tiles(self) -> tuple[list[tuple[int, int, int]], Ints, Ints, Ints]:
        """Each tile's first column and rows; and the places of entries in tiles and in the band."""
        starts = np.minimum(self._firsts // self._stride * self._stride, self.size - self._window)
        order = np.argsort(starts, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        cells = (ranks * self._window - starts).repeat(self._counts) + self._link.indices
        columns, firsts = np.unique(starts[order], return_index=True)
        rows, others = np.tril_indices(self._window)
        rows, others = rows[rows - others <= self.width], others[rows - others <= self.width]
        tiles = list(zip(columns, firsts, [*firsts[1:], len(order)], strict=True))
        return tiles, cells, rows * self._window + others, self._places(rows, others)

    def factor(self, diagonal: Floats, own: sparse.csr_array, link: sparse.csr_array) -> Solver:
        """Return a solver for matrices of these patterns."""
        band = self._form(diagonal, own, link)
        if self.width > _UNBLOCKED and self.size <= products.ONE_THREAD:
            # Each of the band's rows is a column of the matrix, shifted up to its diagonal.
            shifted = np.zeros((self.size, self.size + 1))
            shifted[:, : self.width + 1] = band
            return cholesky(shifted.ravel()[: self.size**2].reshape(self.size, -1).T)
        lower, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError(INDEFINITE)
        return lambda right: lapack.dpbtrs(lower, right, lower=True)[0]

    def _form(self, diagonal: Floats, own: sparse.csr_array, link: sparse.csr_array) -> Floats:
        """Return the band of ``own - link' link``, with a row for each of its columns."""
        band = np.zeros((self.size, self.width + 1))
        band[:, 0], flat = diagonal, band.ravel()
        flat[self._own_places] = own.data
        if self._tiled:
            tiles, cells, sources, places = self._tiles
            table = np.zeros((link.shape[0], self._window))
            table.ravel()[cells] = link.data
            for column, first, last in tiles:
                square = products.lower_square(table[first:last].T)
                flat[column * (self.width + 1) :][places] -= square.take(sources)
        else:
            product = sparse.tril(link.T @ link)
            flat[self._places(product.row, product.col)] -= product.data
        return band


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


# Times the lower quartile of the cells' weights. Lighter cells cost conjugate gradients less than
# their fill would.
_HEAVY = 100


def heaviest_rows(links: Links, weights: Floats, n_slopes: int) -> Ints:
    """Choose the forest of the two largest codings, and heavy cells for the other coefficients."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    cells = next(each for each in links.cells if set(each.codings) == set(links.largest))
    mass = np.abs(np.bincount(cells.of_row, weights))
    order = np.argsort(-mass)
    ranks = np.empty(len(order))
    ranks[order] = np.arange(1, len(order) + 1)
    graph = sparse.csr_matrix((ranks, (cells.first, cells.second)), (links.size,) * 2)
    kept = np.zeros(len(order), dtype=bool)
    kept[order[minimum_spanning_tree(graph, overwrite=True).data.astype(np.intp) - 1]] = True
    # A vertex passes through one more observation for each other coefficient. Twice as many are
    # kept, since the weights only hint at which they are.
    others = n_slopes + links.size - sum(links.codings[j].size for j in links.largest)
    extra = order[~kept[order]][: 2 * others]
    kept[extra[mass[extra] > _HEAVY * mass[order[len(order) * 3 // 4]]]] = True
    return np.flatnonzero(kept[cells.of_row])
