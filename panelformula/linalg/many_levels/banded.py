"""Forming and factoring ``own - link' link`` outright, within the band that it fills."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from panelformula._typing import Floats, Ints
from panelformula.linalg import products
from panelformula.linalg.cholesky import INDEFINITE, Solver, cholesky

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
                square = products.square(table[first:last].T)
                flat[column * (self.width + 1) :][places] -= square.take(sources)
        else:
            product = sparse.tril(link.T @ link)
            flat[self._places(product.row, product.col)] -= product.data
        return band
