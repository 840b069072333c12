"""The clusters that influences are summed over."""

from collections.abc import Callable, Sequence

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups, bin_sums


class Clusters:
    """Rows grouped into cells: the clusters themselves, or the crossings of two sets of them.

    Parameters
    ----------
    n_rows
        The number of rows.
    codes
        None, one or two codings of the rows, with every level in use. With none, each row is a
        cell.

    Attributes
    ----------
    cells, n_cells
        Each row's cell (None when it is the row itself), and the number of cells.
    ways
        With two codings, each cell's cluster in either.
    counts
        The number of clusters in each coding.
    """

    def __init__(self, n_rows: int, codes: Sequence[Ints] = ()) -> None:
        self.counts = tuple(int(each.max()) + 1 for each in codes) or (n_rows,)
        self.cells = codes[0] if codes else None
        self.n_cells = self.counts[0]
        self.ways: tuple[Ints, ...] = ()
        if len(codes) == 2:
            pairs, self.cells = np.unique(codes[0] * self.counts[1] + codes[1], return_inverse=True)
            self.ways, self.n_cells = tuple(np.divmod(pairs, self.counts[1])), len(pairs)

    def adder(self, rows: Ints | slice = slice(None)) -> Callable[[Floats], Floats]:
        """Return a function that sums one value for each of these rows into all the cells."""
        if self.cells is None and isinstance(rows, slice):
            return np.copy
        cells = np.arange(self.n_cells)[rows] if self.cells is None else self.cells[rows]
        if np.any(cells[1:] < cells[:-1]):
            return lambda values: bin_sums(cells, values, self.n_cells)
        sizes = np.bincount(cells, minlength=self.n_cells)
        used = np.flatnonzero(sizes)
        groups = Groups(sizes[used])

        def add(values: Floats) -> Floats:
            sums = np.zeros(self.n_cells)
            sums[used] = groups.sum(values)
            return sums

        return add
