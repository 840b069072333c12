"""The one weighted least-squares step behind every solver and covariance.

Each unit's small block is eliminated, and what is left (the Schur complement) is solved for the
shared coefficients.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched as small
from panelformula.linalg.layout import Layout
from panelformula.linalg.many_levels.conjugate import TOLERANCE
from panelformula.linalg.many_levels.solve import SparseEquations, has_many_levels
from panelformula.linalg.schur import DenseEquations
from panelformula.linalg.stack import Stack
from panelformula.linalg.stacked_schur import StackedEquations

# Columns projected together, which bounds the temporaries at eight runs of units.
_COLUMNS = 8


class Step(NamedTuple):
    """A solution: fitted values, shared coefficients and loadings."""

    fitted: Floats
    shared: Floats
    loadings: Floats


class BlockSolve:
    """The factored normal equations of a layout under row weights.

    Parameters
    ----------
    layout
        The regressors.
    weights
        One a row. They may be negative so long as the equations stay positive definite;
        otherwise `numpy.linalg.LinAlgError` is raised.
    root
        The unit blocks, already factored (and perhaps damped) by `small.inverse_root`.
    damping
        Added to the diagonal of the shared equations.
    tol
        The relative error that will do, should the equations be solved by conjugate gradients.
    """

    def __init__(
        self,
        layout: Layout,
        weights: Floats,
        root: Floats | None = None,
        damping: Floats | float = 0.0,
        tol: float = TOLERANCE,
    ) -> None:
        self.layout, self.weights = layout, weights
        if root is None:
            root = np.empty((0, 0, 0))
            if layout.units is not None:
                root = small.inverse_root(layout.unit_gram(weights))[0]
        self.root = root
        self._equations: DenseEquations | SparseEquations | StackedEquations | None = None
        #: Which problems of a stack cannot be solved. A single problem raises instead.
        self.failed: Any = np.False_
        if isinstance(layout, Stack):
            self._equations = StackedEquations(layout, weights, root, damping)
            self.failed = self._equations.failed
        elif has_many_levels(layout):
            self._equations = SparseEquations(layout, weights, root, damping, tol)
        elif layout.n_shared:
            self._equations = DenseEquations(layout, weights, root, damping)

    @cached_property
    def spans_constant(self) -> bool:
        """Whether the effects can absorb a shift of the whole outcome."""
        layout = self.layout
        if layout.factors is None or layout.effects:
            return layout.units is not None
        return bool(np.abs(self.fit(np.ones(layout.n_rows)).fitted - 1).max() < 1e-9)

    def solve(
        self, sums_of: Floats, linear: Floats | float = 0.0, out: Floats | None = None
    ) -> Step:
        """Solve ``A'WA b = A' sums_of``, with `linear` added to the shared equations.

        The fitted values go to `out`, if given, which may be `sums_of` itself.
        """
        layout = self.layout
        own = layout.unit_sums(sums_of) if layout.units else np.empty((0, 0))
        shared, loadings = self.coefficients(own, layout.shared_sums(sums_of) + linear)
        return Step(layout.fitted(shared, loadings, out), shared, loadings)

    def coefficients(self, unit_sums: Floats, shared_sums: Floats) -> tuple[Floats, Floats]:
        """Return the shared coefficients and the loadings for this right-hand side."""
        own, shared = small.times(self.root, unit_sums), shared_sums
        if self._equations:
            flat, shared = self._equations.solve(own.ravel(), shared_sums)
            own = flat.reshape(own.shape)
        return shared, small.times(self.root.swapaxes(0, 1), own)

    def solve_shared(self, right: Floats) -> Floats:
        """Solve the equations that are left once the units are eliminated."""
        return self._equations.solve_shared(right) if self._equations else right

    def regress(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the shared coefficients and loadings that `fit` would, without fitted values."""
        weighted = self.weights * values
        return self.coefficients(self.layout.unit_sums(weighted), self.layout.shared_sums(weighted))

    def fit(self, values: Floats, out: Floats | None = None) -> Step:
        """Regress `values` on the layout."""
        weighted = np.multiply(self.weights, values, out=out)
        return self.solve(weighted, out=weighted)

    def residuals(self, columns: Floats, out: Floats | None = None) -> Floats:
        """Return what the layout leaves of each row of `columns`, which may be `out`."""
        layout, out = self.layout, np.empty(columns.shape) if out is None else out
        if layout.n_shared or layout.units is None:
            work = np.empty(layout.n_rows)
            for column, left in zip(columns, out, strict=True):
                np.subtract(column, self.fit(column, work).fitted, out=left)
            return out
        # Nothing ties the units together, so each run of them is finished while it is in cache.
        for rows, members, chunk in layout.chunks:
            for group in range(0, len(columns), _COLUMNS):
                part = slice(group, group + _COLUMNS), rows
                sums = chunk.unit_sums(columns[part], self.weights[rows])
                fitted = chunk.unit_fit(small.solve(self.root[..., members], sums))
                np.subtract(columns[part], fitted, out=out[part])
        return out
