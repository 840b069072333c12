"""Estimates that travel with their influence, and the clusters that it is summed over.

An observation's influence is its first-order contribution to an estimate's error. Every standard
error is a cross-product of such contributions.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups, bin_sums


class Statistic(NamedTuple):
    """A `value` for each coefficient, (p,), and each observation's influence on it, (p, n)."""

    value: Floats
    rows: Floats

    @classmethod
    def from_terms(cls, terms: Floats, weights: Floats) -> "Statistic":
        """Build the statistic that is a sum of one term for each observation."""
        value = terms.sum(axis=1)
        return cls(value, terms - np.outer(value, weights / weights.sum()))


class Measure(NamedTuple):
    """K vectors of p coefficients from one sample, with what their standard errors are made of.

    Attributes
    ----------
    params : (K, p) array
        The coefficients.
    sums : (K, p, n_cells) array
        The influences, summed over each cell of the `Clusters`.
    excess : (K, p, n_cells) array
        How far each cell's share of the density estimate exceeds its share of the sample.
    offsets : (K, p, p) array
        What a paper's plug-in formula adds to the covariance.
    shares : (n_cells,) array
        Each cell's share of the sample. It is zero for cells outside a subpanel.
    """

    params: Floats
    sums: Floats
    excess: Floats
    offsets: Floats
    shares: Floats | float = 0.0


class Combination(NamedTuple):
    """A weighted sum of measures, the full sample's first. `weights` are (n_measures, p)."""

    measures: Sequence[Measure]
    weights: Floats

    @classmethod
    def of(cls, measure: Measure) -> "Combination":
        """Return one measure as it is."""
        return cls([measure], np.ones((1, measure.params.shape[1])))

    def total(self, field: str) -> Floats:
        """Add up a field of shape (K, p, ...), each measure's under its own p weights."""
        values = [getattr(measure, field) for measure in self.measures]
        if len(values) == 1:
            return values[0]
        shape = (-1,) + (1,) * (values[0].ndim - 2)
        pairs = zip(self.weights, values, strict=True)
        return reduce(np.add, (weight.reshape(shape) * value for weight, value in pairs))


class Clusters:
    """Observations grouped into cells: the clusters, or the crossings of two sets of them.

    Parameters
    ----------
    n_rows
        The number of observations.
    codes
        None, one or two codings of the observations, with every level in use. With none, each
        observation is a cell.

    Attributes
    ----------
    cells, n_cells
        Each observation's cell (None when it is the observation itself), and the number of cells.
    ways
        With two codings, each cell's cluster in either.
    counts
        The number of clusters in each coding.
    """

    def __init__(self, n_rows: int, codes: Sequence[Ints] = ()) -> None:
        self.counts = tuple(int(coding.max()) + 1 for coding in codes) or (n_rows,)
        self.cells = codes[0] if codes else None
        self.n_cells = self.counts[0]
        self.ways: tuple[Ints, ...] = ()
        if len(codes) == 2:
            crossed = codes[0].astype(np.int64) * self.counts[1] + codes[1]
            pairs, self.cells = np.unique(crossed, return_inverse=True)
            self.ways = tuple(np.divmod(pairs, self.counts[1]))
            self.n_cells = len(pairs)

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
