"""The one weighted least-squares step behind every solver and covariance.

Each unit's small block is eliminated, and what is left (the Schur complement) is solved for the
shared coefficients.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched, products
from panelformula.linalg.cholesky import RIDGES, Solver, cholesky, sizes
from panelformula.linalg.groups import Groups, bin_sums
from panelformula.linalg.layout import Layout, Stack
from panelformula.linalg.products import inner, linear_combination
from panelformula.linalg.sparse_equations import TOLERANCE, SparseEquations, has_many_levels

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
        The unit blocks, already factored (and perhaps damped) by `batched.inverse_root`.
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
                root = batched.inverse_root(layout.unit_gram(weights))[0]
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
        own, shared = batched.times(self.root, unit_sums), shared_sums
        if self._equations:
            flat, shared = self._equations.solve(own.ravel(), shared_sums)
            own = flat.reshape(own.shape)
        return shared, batched.times(self.root.swapaxes(0, 1), own)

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
                fitted = chunk.unit_fit(batched.solve(self.root[..., members], sums))
                np.subtract(columns[part], fitted, out=out[part])
        return out


class DenseEquations:
    """Eliminates the units and factors what is left, the Schur complement."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        gram, self._cross = _products(layout, weights, root)
        complement, size = gram - products.square(self._cross), sizes(gram.diagonal())
        self.solve_shared = cholesky(complement, (damping + share * size for share in RIDGES))

    def solve(self, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """Solve for the factored units' coefficients and the shared ones, given their sums."""
        shared = self.solve_shared(shared - inner(self._cross, own))
        return own - linear_combination(shared, self._cross), shared


def _products(layout: Layout, weights: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Return the shared columns' cross-products with each other and with the factored units."""
    p, units = len(layout.x), layout.units
    gram = np.zeros((layout.n_shared, layout.n_shared))
    cross = np.empty((layout.block_size, layout.n_shared, root.shape[-1]))
    for rows, members, chunk in layout.chunks if units and p else ():
        weighted = chunk.x * weights[rows]
        gram[:p, :p] += inner(weighted, chunk.x)
        cross[:, :p, members] = chunk.unit_sums(weighted)
    if units is None:
        gram[:p, :p] = products.gram(layout.x, weights)
    if layout.effects:
        _add_effects(layout, weights, gram, cross)
    return gram, batched.times(root, cross).swapaxes(0, 1).reshape(len(gram), -1)


def _add_effects(layout: Layout, weights: Floats, gram: Floats, cross: Floats) -> None:
    """Fill in the further effects' part of the products."""
    spans = layout.spans[1:]
    loads = [weights] if layout.factors is None else weights * layout.row_factors
    for j, (levels, span) in enumerate(zip(layout.effect_levels, spans, strict=True)):
        gram[span, span] = np.diag(levels.sum(weights))
        for column, x in enumerate(layout.x):
            gram[span, column] = gram[column, span] = levels.sum(x, weights)
        for other, before in zip(layout.effect_levels[:j], spans, strict=False):
            cells, size = levels.codes * other.count + other.codes, levels.count * other.count
            table = np.bincount(cells, weights, size).reshape(levels.count, -1)
            gram[span, before], gram[before, span] = table, table.T
        for k, load in enumerate(loads):
            cross[k, span] = levels.by_unit(load)


class StackedEquations:
    """Eliminates the units and factors each problem's Schur complement.

    A problem whose complement is not positive definite has `failed`, and gets no shared step.
    """

    def __init__(
        self, stack: Stack, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        self._units, weighted = stack.problem_units, stack.x * weights
        gram = _gram(stack, weights, weighted)
        size = sizes(gram.diagonal(axis1=1, axis2=2))
        if isinstance(self._units, Groups):
            self._cross = batched.times(root, _cross(stack, weights, weighted))
            for complement, cross in zip(gram, self._units.split(self._cross), strict=True):
                for each in cross:
                    complement -= each @ each.T
        ridges = np.stack([damping + share * size for share in RIDGES], axis=1)
        self._solvers = list(map(_factor, gram, ridges))
        self.failed = np.array([each is None for each in self._solvers])

    def solve_shared(self, right: Floats) -> Floats:
        """Solve the equations that are left once the units are eliminated."""
        pairs = zip(self._solvers, right, strict=True)
        return np.array([solve(each) if solve else 0 * each for solve, each in pairs])

    def solve(self, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """Solve for the factored units' coefficients and the shared ones, given their sums."""
        if not own.size:
            return own, self.solve_shared(shared)
        units, cross, own = self._units, self._cross, own.reshape(len(self._cross), -1)
        shared = self.solve_shared(shared - units.sum(np.einsum("kmn,kn->mn", cross, own)).T)
        return own - np.einsum("kmn,mn->kn", cross, units.spread(shared.T)), shared


def _factor(complement: Floats, ridges: Floats) -> Solver | None:
    try:
        return cholesky(complement, ridges)
    except np.linalg.LinAlgError:
        return None


def _gram(stack: Stack, weights: Floats, weighted: Floats) -> Floats:
    """Return the lower triangle of each problem's cross-products of the shared columns."""
    rows, p, spans = stack.problem_rows, len(stack.x), stack.spans[1:]
    gram = np.zeros((rows.count, stack.n_shared, stack.n_shared))
    gram[:, :p, :p] = [a @ b.T for a, b in zip(*map(rows.split, (weighted, stack.x)), strict=True)]
    for j, span in enumerate(spans):
        levels = np.arange(span.start, span.stop)
        gram[:, levels, levels] = stack.level_sums(j, weights)
        for column, values in enumerate(weighted):
            gram[:, span, column] = stack.level_sums(j, values)
        for codes, before in zip(stack.effects[:j], spans, strict=False):
            table = gram[:, span, before]
            cells = np.ravel_multi_index((rows.codes, stack.effects[j], codes), table.shape)
            table[...] = bin_sums(cells, weights, table.size).reshape(table.shape)
    return gram


def _cross(stack: Stack, weights: Floats, weighted: Floats) -> Floats:
    """Return each unit's products of its factors with the shared columns, (k, shared, N)."""
    loads = [weights] if stack.factors is None else weights * stack.factors
    levels = [[each.by_unit(load) for load in loads] for each in stack.effect_levels]
    return np.concatenate([stack.unit_sums(weighted), *levels], axis=1)
