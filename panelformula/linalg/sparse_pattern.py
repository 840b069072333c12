"""Which coefficients share observations: the sparsity of the normal equations, found once.

A *coding* is a fixed effect, or the units' loadings on one factor. With many levels, the
coefficients fall into three sets:

- The *eliminated* are those of the largest coding, such as workers. No two of them share an
  observation, so their own equations are diagonal, and they are eliminated first.
- The *border* has the slopes and the codings with few levels, such as years. It is held densely.
- The *rest*, such as firms, stay sparse.

A *cell* is a pair of levels that occur together, such as a worker at a firm.
"""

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

# Years, say. They meet nearly every other level, so holding them sparsely would save nothing.
_FEW_LEVELS = 40
# Times the lower quartile of the cells' weights. Lighter cells cost conjugate gradients less than
# their fill would.
_HEAVY = 100
# Costs in the time of one dense multiplication and addition, as measured on one core: of writing
# a number to memory, and of a term in a sparse product.
_WRITE_COST = 25
_SPARSE_TERM = 250
# A narrower tile costs more in Python's overhead than it saves.
_MIN_STRIDE = 16
# LAPACK factors a wider band in blocks, which start threads.
_UNBLOCKED = 64


def max_dense_cells(n_rows: int) -> int:
    """Return how many cells may be held densely: about what the data take, and a megabyte more."""
    return 8 * n_rows + 100_000


class Coding(NamedTuple):
    """Each observation's level, the number of levels, and where their coefficients lie."""

    codes: Ints
    size: int
    span: slice


class Cells(NamedTuple):
    """The cells of two codings: the places of their two coefficients, and each row's cell."""

    codings: tuple[int, int]
    first: Ints
    second: Ints
    of_row: Ints


class Links:
    """The pattern of a layout's equations, over the loadings and then the further levels.

    Attributes
    ----------
    size : int
        The number of those coefficients.
    codings : list of Coding
        One for each factor, and one for each further fixed effect.
    largest, narrow : list of int
        The two codings with the most coefficients, all loadings counting as one; and the codings
        in the border.
    cells : list of Cells
        One for each pair of codings outside the border. The cells are numbered through this list.
    eliminated, rest, border : array
        The places of each set's coefficients.
    outer : (eliminated, rest) sparse array
        The number of each cell that links an eliminated coefficient to one of the rest.
    inner : (rest, rest) sparse array
        The same for cells within the rest, with one entry for each symmetric pair.
    """

    def __init__(
        self, units: Groups, block_size: int, effects: tuple[Ints, ...], levels: tuple[int, ...]
    ) -> None:
        all_codes = [units.codes] * block_size + [*effects]
        sizes = [units.count] * block_size + [*levels]
        self.codings = [
            Coding(codes.astype(np.intp, copy=False), size, slice(end - size, end))
            for codes, size, end in zip(all_codes, sizes, accumulate(sizes), strict=True)
        ]
        self.size = sum(sizes)
        self._max_dense = max_dense_cells(len(units.codes))
        # The loadings are orthogonal within a unit, so they form one family, named by the first.
        families = np.append(np.zeros(block_size, dtype=int), np.arange(block_size, len(sizes)))
        family_sizes = np.bincount(families, sizes)
        self.largest = np.argsort(-family_sizes, kind="stable")[:2].tolist()
        few = min(_FEW_LEVELS, self._max_dense // self.size)
        is_narrow = (family_sizes[families] <= few) & ~np.isin(families, self.largest)
        self.narrow = np.flatnonzero(is_narrow).tolist()
        wide_pairs = combinations(np.flatnonzero(~is_narrow).tolist(), 2)
        self.cells = [self._find_cells(a, b) for a, b in wide_pairs if families[a] != families[b]]
        in_border = is_narrow.repeat(sizes)
        is_eliminated = (families == self.largest[0]).repeat(sizes)
        self.border = np.flatnonzero(in_border)
        self._arrange(np.flatnonzero(is_eliminated), np.flatnonzero(~in_border & ~is_eliminated))

    def _find_cells(self, a: int, b: int) -> Cells:
        one = self.codings[a]
        other = self.codings[b]
        keys = one.codes * other.size + other.codes
        n_keys = one.size * other.size
        if n_keys <= self._max_dense:
            occurs = np.bincount(keys, minlength=n_keys) > 0
            pairs = np.flatnonzero(occurs)
            of_row = (occurs.cumsum(dtype=np.intp) - 1)[keys]
        else:
            pairs, of_row = np.unique(keys, return_inverse=True)
        first, second = np.divmod(pairs, other.size)
        return Cells((a, b), first + one.span.start, second + other.span.start, of_row)

    def _arrange(self, eliminated: Ints, rest: Ints) -> None:
        """Put the two sparse sets in order, and sort the cells into `outer` and `inner`."""
        from scipy.sparse.csgraph import connected_components

        first = np.concatenate([cells.first for cells in self.cells])
        second = np.concatenate([cells.second for cells in self.cells])
        # Connected sets one after another make nested fixed effects a narrow band.
        graph = sparse.csr_matrix((np.ones(len(first)), (first, second)), (self.size,) * 2)
        sets = connected_components(graph, directed=False)[1]
        self.rest = rest[np.argsort(sets[rest], kind="stable")]
        # Sparse products are faster when the processor can foresee each row's length.
        degrees = np.bincount(np.append(first, second), minlength=self.size)
        self.eliminated = eliminated[np.argsort(degrees[eliminated], kind="stable")]

        place_in_set = np.zeros(self.size, dtype=np.intp)
        place_in_set[self.eliminated] = np.arange(len(eliminated))
        place_in_set[self.rest] = np.arange(len(rest))
        in_rest = np.zeros(self.size, dtype=bool)
        in_rest[rest] = True
        rows = place_in_set[np.where(in_rest[first], second, first)]
        columns = place_in_set[np.where(in_rest[first], first, second)]

        def cell_numbers(chosen: Bools, height: int) -> sparse.csr_array:
            entries = np.flatnonzero(chosen), (rows[chosen], columns[chosen])
            return sparse.csr_array(sparse.csr_matrix(entries, (height, len(rest))))

        within_rest = in_rest[first] & in_rest[second]
        self.outer = cell_numbers(~within_rest, len(eliminated))
        self.inner = cell_numbers(within_rest, len(rest))

    @cached_property
    def band(self) -> "Band":
        """The band that the rest's equations fill once the largest coding is eliminated."""
        return Band(self.outer, self.inner)

    def heaviest_rows(self, weights: Floats, n_slopes: int) -> Ints:
        """Return the observations whose links a preconditioner keeps.

        The two largest codings make a graph, with a level at each node and the cells as edges. Its
        heaviest spanning forest factors without fill, and late in an interior-point run it is
        nearly the whole matrix. Some more heavy cells are kept for the other coefficients.
        """
        from scipy.sparse.csgraph import minimum_spanning_tree

        cells = next(cells for cells in self.cells if set(cells.codings) == set(self.largest))
        mass = np.abs(np.bincount(cells.of_row, weights))
        heaviest_first = np.argsort(-mass)
        ranks = np.empty(len(mass))
        ranks[heaviest_first] = np.arange(1, len(mass) + 1)
        graph = sparse.csr_matrix((ranks, (cells.first, cells.second)), (self.size,) * 2)
        forest_ranks = minimum_spanning_tree(graph, overwrite=True).data.astype(np.intp)
        kept = np.zeros(len(mass), dtype=bool)
        kept[heaviest_first[forest_ranks - 1]] = True
        # A vertex passes through one more observation for each other coefficient. Twice as many are
        # kept, since the weights only hint at which they are.
        n_others = n_slopes + self.size - sum(self.codings[j].size for j in self.largest)
        extra = heaviest_first[~kept[heaviest_first]][: 2 * n_others]
        lower_quartile = mass[heaviest_first[len(mass) * 3 // 4]]
        kept[extra[mass[extra] > _HEAVY * lower_quartile]] = True
        return np.flatnonzero(kept[cells.of_row])


class LinkCache:
    """Finds the links of the very same codes once. It pickles as empty."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int, int], tuple[Links, object]] = {}

    def __reduce__(self) -> tuple[type["LinkCache"], tuple[()]]:
        return type(self), ()

    def find(
        self, units: Groups, block_size: int, effects: tuple[Ints, ...], levels: tuple[int, ...]
    ) -> Links:
        """Return the links."""
        key = id(units), id(effects), block_size
        if key not in self._known:
            # Holding the codes keeps their ids from being used again.
            self._known[key] = Links(units, block_size, effects, levels), (units, effects)
        return self._known[key][0]


class _Tiling(NamedTuple):
    """How `Band` lays the rows of ``L`` out in a dense table, and their products in the band."""

    #: Each tile's first column in ``L``, and its first and last rows in the table.
    tiles: list[tuple[int, int, int]]
    #: Where each entry of ``L`` goes in the table.
    table_places: Ints
    #: The entries of a tile's product that lie in the band, and where they go there.
    product_places: Ints
    band_places: Ints


class Band:
    """Forms and factors ``D - L'L`` within the band that it fills.

    Rows of ``L`` that start at about the same column fit in one dense tile, whose product is many
    times faster than a sparse one unless the tile is mostly empty.

    Parameters
    ----------
    link, pairs : sparse array
        The patterns of ``L``, and of one of each symmetric pair of entries off ``D``'s diagonal.

    Attributes
    ----------
    size, width : int
        The order of the matrix, and how far from the diagonal an entry can lie.
    cost : float
        The time that `factor` takes, in dense multiplications.
    """

    def __init__(self, link: sparse.csr_array, pairs: sparse.csr_array) -> None:
        self._link = link
        self.size = link.shape[1]
        self._row_lengths = np.diff(link.indptr)
        link_columns = np.append(link.indices, 0).astype(np.intp)
        first_columns = link_columns[link.indptr[:-1]]
        last_columns = link_columns[link.indptr[1:] - 1]
        last_columns = np.where(self._row_lengths > 0, last_columns, first_columns)
        reach = last_columns - first_columns
        rows = sparse.coo_array(pairs).row
        columns = pairs.indices
        self.width = int(max(reach.max(initial=0), np.abs(rows - columns).max(initial=0)))
        self._pair_places = self._places(np.maximum(rows, columns), np.minimum(rows, columns))
        self._tile_starts = self._choose_tiles(first_columns, last_columns)
        self._tile_width = int((last_columns - self._tile_starts).max(initial=0)) + 1
        tiled_cost = link.shape[0] * self._tile_width * (_WRITE_COST + self._tile_width / 2)
        sparse_cost = _SPARSE_TERM * np.square(self._row_lengths, dtype=float).sum()
        self._is_tiled = tiled_cost < sparse_cost
        factoring_cost = self.size * (self.width + 1) * (_WRITE_COST + self.width / 2)
        self.cost = float(min(tiled_cost, sparse_cost) + factoring_cost)

    def factor(self, diagonal: Floats, pairs: sparse.csr_array, link: sparse.csr_array) -> Solver:
        """Return a solver, given ``D``'s diagonal and matrices of the two patterns."""
        band = self._form(diagonal, pairs, link)
        if self.width > _UNBLOCKED and self.size <= products.ONE_THREAD:
            # Each of the band's rows is a column of the matrix, shifted up to its diagonal.
            shifted = np.zeros((self.size, self.size + 1))
            shifted[:, : self.width + 1] = band
            return cholesky(shifted.ravel()[: self.size**2].reshape(self.size, -1).T)
        lower, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError(INDEFINITE)
        return lambda right: lapack.dpbtrs(lower, right, lower=True)[0]

    def _form(self, diagonal: Floats, pairs: sparse.csr_array, link: sparse.csr_array) -> Floats:
        """Return the band of ``D - L'L``, with a row for each of its columns."""
        band = np.zeros((self.size, self.width + 1))
        band[:, 0] = diagonal
        flat = band.ravel()
        flat[self._pair_places] = pairs.data
        if self._is_tiled:
            tiling = self._tiling
            table = np.zeros((link.shape[0], self._tile_width))
            table.ravel()[tiling.table_places] = link.data
            for column, first, last in tiling.tiles:
                entries = products.lower_square(table[first:last].T).take(tiling.product_places)
                flat[column * (self.width + 1) :][tiling.band_places] -= entries
        else:
            product = sparse.tril(link.T @ link)
            flat[self._places(product.row, product.col)] -= product.data
        return band

    def _choose_tiles(self, first_columns: Ints, last_columns: Ints) -> Ints:
        """Return the column at which each row's tile starts.

        Tiles start a band's width apart, and afresh at a column that no row reaches across. With
        nested fixed effects, such as industry-years, a tile is then just one industry.
        """
        opened = np.bincount(first_columns + 1, minlength=self.size + 1)
        closed = np.bincount(last_columns + 1, minlength=self.size + 1)
        gaps = np.flatnonzero((opened - closed).cumsum() == 0)
        gaps = gaps[np.unique(gaps // _MIN_STRIDE, return_index=True)[1]]
        origins = gaps[np.searchsorted(gaps, first_columns, side="right") - 1]
        stride = max(self.width + 1, 2 * _MIN_STRIDE)
        return origins + (first_columns - origins) // stride * stride

    def _places(self, rows: Ints, columns: Ints) -> Ints:
        """Return where entries of the lower triangle lie in LAPACK's band storage."""
        return rows + columns.astype(np.intp) * self.width

    @cached_property
    def _tiling(self) -> _Tiling:
        width = self._tile_width
        starts = np.minimum(self._tile_starts, self.size - width)
        order = np.argsort(starts, kind="stable")
        table_rows = np.empty_like(order)
        table_rows[order] = np.arange(len(order))
        table_places = (table_rows * width - starts).repeat(self._row_lengths) + self._link.indices
        tile_columns, first_rows = np.unique(starts[order], return_index=True)
        tiles = list(zip(tile_columns, first_rows, [*first_rows[1:], len(order)], strict=True))
        rows, columns = np.tril_indices(width)
        in_band = rows - columns <= self.width
        rows = rows[in_band]
        columns = columns[in_band]
        return _Tiling(tiles, table_places, rows * width + columns, self._places(rows, columns))
