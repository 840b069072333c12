r"""The one weighted least-squares step behind every solver and covariance.

Write the design as :math:`[F, S]`, where :math:`F` is block diagonal (each unit's constant or
factors) and :math:`S` has the columns that units share (regressors and further fixed effects). The
normal equations for the loadings :math:`\lambda` and the shared coefficients :math:`\beta` are

.. math:: \begin{pmatrix} F'WF & F'WS \\ S'WF & S'WS \end{pmatrix}
          \begin{pmatrix} \lambda \\ \beta \end{pmatrix} = \begin{pmatrix} f \\ s \end{pmatrix}.

:math:`F'WF` has one small block a unit. With its inverse root :math:`R`, :math:`R'R = (F'WF)^{-1}`,
and :math:`C = S'WF R'`, eliminating the units leaves the Schur complement:

.. math:: (S'WS - CC') \beta = s - C R f, \qquad \lambda = R' (R f - C' \beta).

This is the within transformation of Frisch, Waugh and Lovell, and no dummy is ever built.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched, products
from panelformula.linalg.cholesky import RIDGES, StackedCholesky, cholesky, ridge_scales
from panelformula.linalg.groups import Groups, bin_sums
from panelformula.linalg.layout import Layout, Stack
from panelformula.linalg.products import inner, linear_combination
from panelformula.linalg.sparse_equations import TOLERANCE, SparseEquations, has_many_levels

# Columns projected together, which bounds the temporaries at eight chunks.
_COLUMNS_AT_ONCE = 8


class Step(NamedTuple):
    """A solution: fitted values (n,), shared coefficients (m,) and loadings (k, N)."""

    fitted: Floats
    shared: Floats
    loadings: Floats


class BlockSolve:
    """The factored normal equations of a layout under weights.

    Parameters
    ----------
    layout : Layout
        The design matrix, ``A``.
    weights : (n,) array
        They may be negative so long as the equations stay positive definite; otherwise
        `numpy.linalg.LinAlgError` is raised.
    root : (k, k, N) array, optional
        The units' blocks, already factored (and perhaps damped) by `batched.inverse_root`.
    damping : float or (m,) array
        Added to the diagonal of the shared equations.
    tol : float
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
        self.layout = layout
        self.weights = weights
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
        """Whether the fixed effects can absorb a shift of the whole outcome."""
        layout = self.layout
        if layout.factors is None or layout.effects:
            return layout.units is not None
        return bool(np.abs(self.fit(np.ones(layout.n_rows)).fitted - 1).max() < 1e-9)

    def solve(
        self, values: Floats, linear: Floats | float = 0.0, out: Floats | None = None
    ) -> Step:
        """Solve ``A'WA b = A' values``, with `linear` added to the shared equations.

        The fitted values go to `out`, if given, which may be `values` itself.
        """
        layout = self.layout
        unit_sums = layout.unit_sums(values) if layout.units else np.empty((0, 0))
        shared, loadings = self.coefficients(unit_sums, layout.shared_sums(values) + linear)
        return Step(layout.fitted(shared, loadings, out), shared, loadings)

    def coefficients(self, unit_sums: Floats, shared_sums: Floats) -> tuple[Floats, Floats]:
        """Return the shared coefficients and loadings for the right side ``f`` (k, N) and ``s``."""
        rotated = batched.times(self.root, unit_sums)
        shared = shared_sums
        if self._equations:
            flat, shared = self._equations.solve(rotated.ravel(), shared_sums)
            rotated = flat.reshape(rotated.shape)
        return shared, batched.times(self.root.swapaxes(0, 1), rotated)

    def solve_shared(self, right: Floats) -> Floats:
        """Solve the equations that are left once the units are eliminated."""
        return self._equations.solve_shared(right) if self._equations else right

    def regress(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the shared coefficients and loadings that `fit` would, without fitted values."""
        weighted = self.weights * values
        return self.coefficients(self.layout.unit_sums(weighted), self.layout.shared_sums(weighted))

    def fit(self, values: Floats, out: Floats | None = None) -> Step:
        """Regress `values`, (n,), on the layout."""
        weighted = np.multiply(self.weights, values, out=out)
        return self.solve(weighted, out=weighted)

    def residuals(self, columns: Floats, out: Floats | None = None) -> Floats:
        """Return the residuals of each of `columns`, (p, n), which may itself be `out`."""
        layout = self.layout
        out = np.empty(columns.shape) if out is None else out
        if layout.n_shared or layout.units is None:
            workspace = np.empty(layout.n_rows)
            for column, resid in zip(columns, out, strict=True):
                np.subtract(column, self.fit(column, workspace).fitted, out=resid)
            return out
        # Nothing ties the units together, so each chunk is finished while it is in cache.
        for rows, units, chunk in layout.chunks:
            for first in range(0, len(columns), _COLUMNS_AT_ONCE):
                part = slice(first, first + _COLUMNS_AT_ONCE), rows
                sums = chunk.unit_sums(columns[part], self.weights[rows])
                fitted = chunk.unit_fit(batched.solve(self.root[..., units], sums))
                np.subtract(columns[part], fitted, out=out[part])
        return out


class DenseEquations:
    """The Schur complement ``S'WS - CC'``, formed and factored outright."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        gram, cross = _cross_products(layout, weights, root.shape[-1])
        self._cross = batched.times(root, cross).swapaxes(0, 1).reshape(len(gram), -1)
        complement = gram - products.lower_square(self._cross)
        scales = ridge_scales(gram.diagonal())
        self.solve_shared = cholesky(complement, (damping + ridge * scales for ridge in RIDGES))

    def solve(self, rotated: Floats, shared_sums: Floats) -> tuple[Floats, Floats]:
        """Return ``Rf - C'beta`` and ``beta``, given ``Rf`` (kN,) and ``s`` (m,)."""
        shared = self.solve_shared(shared_sums - inner(self._cross, rotated))
        return rotated - linear_combination(shared, self._cross), shared


def _cross_products(layout: Layout, weights: Floats, n_units: int) -> tuple[Floats, Floats]:
    """Return ``S'WS``, (m, m), and ``F'WS``, (k, m, N)."""
    n_slopes = len(layout.x)
    slopes = slice(n_slopes)
    gram = np.zeros((layout.n_shared, layout.n_shared))
    cross = np.empty((layout.block_size, layout.n_shared, n_units))
    if layout.units is None:
        gram[slopes, slopes] = products.gram(layout.x, weights)
    elif n_slopes:
        for rows, units, chunk in layout.chunks:
            weighted = chunk.x * weights[rows]
            gram[slopes, slopes] += inner(weighted, chunk.x)
            cross[:, slopes, units] = chunk.unit_sums(weighted)
    if layout.effects:
        _add_further_effects(layout, weights, gram, cross)
    return gram, cross


def _add_further_effects(layout: Layout, weights: Floats, gram: Floats, cross: Floats) -> None:
    """Fill in the further fixed effects' part of the cross-products."""
    spans = layout.spans[1:]
    weighted_factors = [weights] if layout.factors is None else weights * layout.row_factors
    for j, (levels, span) in enumerate(zip(layout.effect_levels, spans, strict=True)):
        gram[span, span] = np.diag(levels.sum(weights))
        for column, x in enumerate(layout.x):
            gram[span, column] = gram[column, span] = levels.sum(x, weights)
        for earlier, earlier_span in zip(layout.effect_levels[:j], spans, strict=False):
            cells = levels.codes * earlier.count + earlier.codes
            table = np.bincount(cells, weights, levels.count * earlier.count)
            gram[span, earlier_span] = table.reshape(levels.count, -1)
            gram[earlier_span, span] = gram[span, earlier_span].T
        for k, factor in enumerate(weighted_factors):
            cross[k, span] = levels.by_unit(factor)


class StackedEquations:
    """The Schur complement of each problem in a stack, summed for all of them at once.

    A problem whose complement is not positive definite has `failed`, and gets no shared step.
    """

    def __init__(
        self, stack: Stack, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        self._units = stack.problem_units
        weighted_x = stack.x * weights
        gram = _stacked_gram(stack, weights, weighted_x)
        scales = ridge_scales(gram.diagonal(axis1=1, axis2=2))
        if isinstance(self._units, Groups):
            self._cross = batched.times(root, _stacked_cross(stack, weights, weighted_x))
            for cross in self._cross:
                gram -= self._units.cross_products(cross, cross)
        factors = StackedCholesky(gram, (damping + ridge * scales for ridge in RIDGES))
        self.solve_shared = factors.solve
        self.failed = factors.failed

    def solve(self, rotated: Floats, shared_sums: Floats) -> tuple[Floats, Floats]:
        """Return ``Rf - C'beta`` and ``beta``, given ``Rf`` (kN,) and ``s`` (problems, m)."""
        if not rotated.size:
            return rotated, self.solve_shared(shared_sums)
        rotated = rotated.reshape(len(self._cross), -1)
        through_units = self._units.sum(np.einsum("kmn,kn->mn", self._cross, rotated)).T
        shared = self.solve_shared(shared_sums - through_units)
        return rotated - np.einsum("kmn,mn->kn", self._cross, self._units.spread(shared.T)), shared


def _stacked_gram(stack: Stack, weights: Floats, weighted_x: Floats) -> Floats:
    """Return the lower triangle of each problem's ``S'WS``, (problems, m, m)."""
    problems = stack.problem_rows
    slopes, *spans = stack.spans
    gram = np.zeros((problems.count, stack.n_shared, stack.n_shared))
    gram[:, slopes, slopes] = problems.cross_products(weighted_x, stack.x)
    for j, span in enumerate(spans):
        levels = np.arange(span.start, span.stop)
        gram[:, levels, levels] = stack.level_sums(j, weights)
        for column, values in enumerate(weighted_x):
            gram[:, span, column] = stack.level_sums(j, values)
        for codes, earlier_span in zip(stack.effects[:j], spans, strict=False):
            table = gram[:, span, earlier_span]
            cells = np.ravel_multi_index((problems.codes, stack.effects[j], codes), table.shape)
            table[...] = bin_sums(cells, weights, table.size).reshape(table.shape)
    return gram


def _stacked_cross(stack: Stack, weights: Floats, weighted_x: Floats) -> Floats:
    """Return ``F'WS``, (k, m, N), with each unit's part taken from its own problem's columns."""
    weighted_factors = [weights] if stack.factors is None else weights * stack.factors
    by_level = [list(map(levels.by_unit, weighted_factors)) for levels in stack.effect_levels]
    return np.concatenate([stack.unit_sums(weighted_x), *by_level], axis=1)
