r"""The normal equations when a fixed effect has many levels. `sparse_pattern` defines the terms.

In the order eliminated, rest, border, and with the first scaled to the identity, the matrix is

.. math:: \begin{pmatrix} I & L & E \\ L' & D & B \\ E' & B' & G \end{pmatrix},
          \qquad \text{which reduces to} \qquad
          \begin{pmatrix} D - L'L & B - L'E \\ B' - E'L & G - E'E \end{pmatrix}.

`_Entries` holds the first matrix, `_Reduced` the second, and `SparseEquations` solves it by the
cheapest of three methods that works.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.linalg import batched, products
from panelformula.linalg.cholesky import INDEFINITE, RIDGES, Solver, cholesky, ridge_scales
from panelformula.linalg.groups import bin_sums
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner, linear_combination
from panelformula.linalg.sparse_pattern import Band, Links, max_dense_cells

#: A tenth of the interior-point method's, so that a projection is never the larger error.
TOLERANCE = 1e-11
# A dense factorisation of this order takes a millisecond, so sparsity cannot pay.
_MANY_LEVELS = 250
# A step of conjugate gradients in dense multiplications, as measured: for each link, and besides.
_STEP_COST = 100, 3e6
# With the diagonal, on the benchmark's workers and firms: two solves at five steps a digit.
_STEPS_A_DIGIT = 10
# Finding and factoring the forest costs about this many steps.
_FOREST_STEPS = 60
# Under a hundred are usual, so this many mean a stall.
_MAX_STEPS = 5000
# A band of 800 MB.
_MAX_BAND = 1e8

#: Prepares a solver for all the equations, given their entries and a ridge.
_Method = Callable[["_Entries", float], Solver]


class StalledError(EstimationError, np.linalg.LinAlgError):
    """The steps ran out. A solver reports that it did not converge; elsewhere a user sees this."""


def has_many_levels(layout: Layout) -> bool:
    """Say whether the levels are too many to hold their products densely."""
    if layout.units is None or not layout.effects:
        return False
    n_levels = sum(layout.levels)
    return n_levels > _MANY_LEVELS or n_levels * layout.units.count > max_dense_cells(layout.n_rows)


class _Attempt(NamedTuple):
    """A solver by the first of the methods and ridges that are left."""

    solver: Solver
    methods: Sequence[_Method]
    ridges: Sequence[float]


class SparseEquations:
    """Moves to the next method when one stalls, and to a larger ridge when rounding defeats it.

    The arguments and the two methods are those of `block.DenseEquations`.
    """

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float, tol: float
    ) -> None:
        self._entries = _Entries(layout, weights, root, damping)
        self._n_slopes = len(layout.x)
        self._n_loadings = root[0].size
        # With negative weights a failure is seldom due to rounding, so more ridge would not help.
        ridges = RIDGES[:1] if weights.min() < 0 else RIDGES
        self._attempt = self._prepare(_methods(layout.links, tol), ridges)

    def _prepare(self, methods: Sequence[_Method], ridges: Sequence[float]) -> _Attempt:
        try:
            return _Attempt(methods[0](self._entries, ridges[0]), methods, ridges)
        except np.linalg.LinAlgError:
            if len(ridges) == 1:
                raise
        return self._prepare(methods, ridges[1:])

    def solve(self, rotated: Floats, shared_sums: Floats) -> tuple[Floats, Floats]:
        """Return the rotated loadings and the shared coefficients, given their sums."""
        # Here the slopes come after the levels.
        right = np.concatenate([rotated, np.roll(shared_sums, -self._n_slopes)])
        while True:
            solver, methods, ridges = self._attempt
            try:
                rotated, shared = np.split(solver(right), [self._n_loadings])
                return rotated, np.roll(shared, self._n_slopes)
            except np.linalg.LinAlgError as error:
                if isinstance(error, StalledError):
                    methods = methods[1:]
                else:
                    ridges = ridges[1:]
                if not (methods and ridges):
                    raise
            self._attempt = self._prepare(methods, ridges)

    def solve_shared(self, right: Floats) -> Floats:
        """Solve the equations that are left once the units are eliminated."""
        return self.solve(np.zeros(self._n_loadings), right)[1]


def _methods(links: Links, tol: float) -> list[_Method]:
    """List the methods by cost. Each gives up once it has cost as much as the next would."""
    band = links.band
    band_in_steps = int(band.cost / (_STEP_COST[0] * links.outer.nnz + _STEP_COST[1]))
    band_fits = band.size * band.width <= _MAX_BAND
    methods: list[_Method] = []
    if not band_fits or band_in_steps > _STEPS_A_DIGIT * -np.log10(tol):
        limit = min(band_in_steps, _MAX_STEPS) if band_fits else _MAX_STEPS
        methods.append(partial(_by_diagonal, tol=tol, max_steps=min(limit, _FOREST_STEPS)))
        if not band_fits or band_in_steps > 2 * _FOREST_STEPS:
            methods.append(partial(_by_forest, tol=tol, max_steps=limit))
    return [*methods, _by_band] if band_fits else methods


def _by_diagonal(entries: "_Entries", ridge: float, tol: float, max_steps: int) -> Solver:
    """Iterate with a diagonal preconditioner: for well-connected levels and even weights."""
    reduced = entries.reduce(ridge)
    iterate = partial(conjugate_gradients, reduced.times, reduced.factor_diagonal(), tol, max_steps)
    return partial(entries.substitute, reduced, iterate)


def _by_forest(entries: "_Entries", ridge: float, tol: float, max_steps: int) -> Solver:
    """Iterate with the heaviest forest: for very uneven weights, and levels linked in chains."""
    reduced = entries.reduce(ridge)
    heaviest = entries.links.heaviest_rows(entries.weights, len(entries.layout.x))
    precondition = entries.reduce(ridge, heaviest).factor_sparse()
    iterate = partial(conjugate_gradients, reduced.times, precondition, tol, max_steps)
    return partial(entries.substitute, reduced, iterate)


def _by_band(entries: "_Entries", ridge: float) -> Solver:
    """Factor outright: for few levels or nested ones. It cannot stall."""
    reduced = entries.reduce(ridge)
    return partial(entries.substitute, reduced, reduced.factor_band(entries.links.band))


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Solver,
    tol: float,
    max_steps: int,
    right: Floats,
) -> Floats:
    """Solve ``times(solution) = right`` by preconditioned conjugate gradients.

    It stops when the residual, in the preconditioner's norm, is `tol` times the first. Negative
    curvature raises `numpy.linalg.LinAlgError`.
    """
    solution = np.zeros_like(right)
    resid = right.copy()
    direction = precondition(right)
    squared_norm = first_squared_norm = inner(resid, direction)
    for _ in range(max_steps):
        if abs(squared_norm) <= tol**2 * abs(first_squared_norm):
            return solution
        image = times(direction)
        curvature = inner(direction, image)
        if curvature <= 0 or squared_norm < 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        solution += squared_norm / curvature * direction
        resid -= squared_norm / curvature * image
        preconditioned = precondition(resid)
        previous = squared_norm
        squared_norm = inner(resid, preconditioned)
        direction = preconditioned + squared_norm / previous * direction
    raise StalledError(
        f"Conjugate gradients did not converge in {max_steps:,} steps. The fixed effects are too "
        "weakly connected: keep the largest connected set, or absorb fewer of them."
    )


class _Sums(NamedTuple):
    """Weighted sums over observations, of which the equations are made."""

    #: For each cell, (cells,).
    cells: Floats
    #: Of each loading and level with the slopes and then the narrow codings, (size, border).
    border: Floats
    #: Of the slopes with each other, (p, p).
    slopes: Floats
    #: For each level of the further fixed effects.
    levels: Floats


class _Entries:
    """The entries of the normal equations, over the loadings, then the levels, then the slopes."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        self.layout = layout
        self.links = layout.links
        self.weights = weights
        self._root = root
        n_slopes = len(layout.x)
        n_loadings = root[0].size
        # The smoothed loss gives most observations no curvature.
        has_weight = weights != 0
        is_sparse = np.count_nonzero(has_weight) < len(weights) / 2
        self._sums = self._sum(np.flatnonzero(has_weight) if is_sparse else slice(None))
        self._border = np.append(self.links.size + np.arange(n_slopes), self.links.border)
        narrow = self._sums.border[self.links.border]
        self._corner = np.vstack([np.hstack([self._sums.slopes, narrow[:, :n_slopes].T]), narrow])
        shared_diagonal = np.append(self._sums.levels, self._sums.slopes.diagonal())
        self._ridge_scales = np.append(np.zeros(n_loadings), ridge_scales(shared_diagonal))
        damped = shared_diagonal + np.roll(damping, -n_slopes)
        self._diagonal = np.append(np.ones(n_loadings), damped)

    def reduce(self, ridge: float, linked: Ints | None = None) -> "_Reduced":
        """Eliminate the largest coding. Rows not `linked` count on the diagonal and corner only."""
        links = self.links
        diagonal = self._diagonal + ridge * self._ridge_scales
        if diagonal.min() <= 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        sums = self._sums if linked is None else self._sum(linked)
        scale = diagonal[links.eliminated] ** -0.5
        link = _filled(links.outer, sums.cells)
        link.data *= scale.repeat(np.diff(link.indptr))
        transposed_link = link.T
        edge = sums.border.take(links.eliminated, axis=0)
        edge *= scale[:, None]
        corner = self._corner.copy()
        np.fill_diagonal(corner, diagonal[self._border])
        return _Reduced(
            scale=scale,
            link=link,
            transposed_link=transposed_link,
            edge=edge,
            diagonal=diagonal[links.rest],
            pairs=_filled(links.inner, sums.cells),
            side=sums.border[links.rest] - transposed_link @ edge,
            corner=corner - inner(edge.T, edge.T),
        )

    def substitute(self, reduced: "_Reduced", solve_reduced: Solver, right: Floats) -> Floats:
        """Solve all the equations, given a solver for the reduced ones."""
        links = self.links
        eliminated = reduced.scale * right[links.eliminated]
        rest_right = right[links.rest] - reduced.transposed_link @ eliminated
        border_right = right[self._border] - inner(reduced.edge.T, eliminated)
        reduced_solution = solve_reduced(np.concatenate([rest_right, border_right]))
        rest, border = np.split(reduced_solution, [len(links.rest)])
        eliminated -= reduced.link @ rest + linear_combination(border, reduced.edge.T)
        solution = np.empty_like(right)
        solution[links.eliminated] = reduced.scale * eliminated
        solution[links.rest] = rest
        solution[self._border] = border
        return solution

    def _sum(self, rows: Ints | slice) -> _Sums:
        """Sum these observations' parts."""
        layout = self.layout
        block_size = len(self._root)
        codes = [coding.codes[rows] for coding in self.links.codings]
        weights = self.weights[rows]
        x = layout.x_by_row[rows] if isinstance(rows, slice) else layout.x_by_row.take(rows, axis=0)
        # What each observation has in the loadings' columns, which the root makes orthonormal.
        root = self._root.take(codes[0], axis=-1)
        factors = root[0]
        if layout.factors is not None:
            factors = batched.times(root, layout.row_factors[:, rows])
        weighted = [*(factors * weights), *[weights] * len(layout.effects)]
        cell_sums = [
            bin_sums(cells.of_row[rows], weighted[cells.codings[0]], len(cells.first))
            for cells in self.links.cells
        ]
        level_sums = [
            bin_sums(effect, weights, n_levels)
            for effect, n_levels in zip(codes[block_size:], layout.levels, strict=True)
        ]
        return _Sums(
            cells=np.concatenate(cell_sums),
            border=self._border_sums(x, codes, weighted),
            slopes=products.gram(layout.x if isinstance(rows, slice) else x.T, weights),
            levels=np.concatenate(level_sums),
        )

    def _border_sums(self, x: Floats, codes: list[Ints], weighted: list[Floats]) -> Floats:
        """Return each coding's products with the border, given its codes and weighted values."""
        links = self.links
        n_rows, n_slopes = x.shape
        border = np.zeros((links.size, n_slopes + len(links.border)))
        one_a_row = np.arange(n_rows + 1)
        for a, coding in enumerate(links.codings):
            if n_slopes:
                dummies = sparse.csc_array(
                    (weighted[a], codes[a], one_a_row), (coding.size, n_rows)
                )
                border[coding.span, :n_slopes] = dummies @ x
            column = n_slopes
            for b in links.narrow:
                width = links.codings[b].size
                # A unit's loadings are orthogonal to each other.
                if a != b and max(a, b) >= len(self._root):
                    keys = codes[a] * width + codes[b]
                    table = bin_sums(keys, weighted[min(a, b)], coding.size * width)
                    border[coding.span, column : column + width] = table.reshape(-1, width)
                column += width
        return border


def _filled(pattern: sparse.csr_array, cells: Floats) -> sparse.csr_array:
    """Return a pattern of cell numbers with the values of those `cells` in their place."""
    matrix = copy(pattern)
    matrix.data = cells.take(pattern.data)
    return matrix


@dataclass(frozen=True)
class _Reduced:
    """The equations of the rest and the border, once the largest coding is eliminated.

    Attributes
    ----------
    scale
        What scales the eliminated coefficients' own equations to the identity.
    link, transposed_link, edge
        ``L``, ``L'`` and ``E``.
    diagonal, pairs
        ``D``: its diagonal, and one entry of each symmetric pair.
    side, corner
        ``B - L'E`` and ``G - E'E``.
    """

    scale: Floats
    link: sparse.csr_array
    transposed_link: sparse.csc_array
    edge: Floats
    diagonal: Floats
    pairs: sparse.csr_array
    side: Floats
    corner: Floats

    @cached_property
    def _off_diagonal(self) -> sparse.csr_array:
        return self.pairs + self.pairs.T

    def times(self, values: Floats) -> Floats:
        """Multiply a vector by the matrix, without forming ``L'L``."""
        rest = values[: len(self.side)]
        border = values[len(self.side) :]
        upper = self.diagonal * rest - self.transposed_link @ (self.link @ rest)
        upper += self.side @ border
        if self.pairs.nnz:
            upper += self._off_diagonal @ rest
        return np.concatenate([upper, rest @ self.side + self.corner @ border])

    def factor_diagonal(self) -> Solver:
        """Return a solver for the rest's diagonal and the corner alone."""
        n_rest = len(self.side)
        diagonal = self.diagonal - np.bincount(self.link.indices, np.square(self.link.data), n_rest)
        if diagonal.min() <= 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        corner = cholesky(self.corner)
        return lambda right: np.concatenate([right[:n_rest] / diagonal, corner(right[n_rest:])])

    def factor_band(self, band: Band) -> Solver:
        """Return a solver, given the band that the rest's equations fill."""
        return self._with_border(band.factor(self.diagonal, self.pairs, self.link))

    def factor_sparse(self) -> Solver:
        """Return a solver, for when most of the links are zero."""
        from scipy.sparse.linalg import splu

        link = self.link.copy()
        link.eliminate_zeros()
        matrix = self._off_diagonal + sparse.diags_array(self.diagonal) - link.T @ link
        try:
            factor = splu(
                sparse.csc_matrix(matrix),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(INDEFINITE) from error
        return self._with_border(factor.solve)

    def _with_border(self, solve_rest: Solver) -> Solver:
        """Extend a solver for the rest's own equations to the border, by one more elimination."""
        if not len(self.corner):
            return solve_rest
        n_rest = len(self.side)
        solved_side = solve_rest(self.side)
        solve_border = cholesky(self.corner - self.side.T @ solved_side)

        def solve(right: Floats) -> Floats:
            border = solve_border(right[n_rest:] - right[:n_rest] @ solved_side)
            return np.concatenate([solve_rest(right[:n_rest]) - solved_side @ border, border])

        return solve
