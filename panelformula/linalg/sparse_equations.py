"""Preconditioned conjugate gradients."""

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
from panelformula.linalg.products import inner
from panelformula.linalg.sparse_pattern import Band, Links, dense_room, heaviest_rows

# A tenth of the interior-point method's, so that a projection is never the larger error.
TOLERANCE = 1e-11


class StalledError(EstimationError, np.linalg.LinAlgError):
    """The steps ran out. A solver reports that it did not converge; elsewhere a user sees this."""


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    tol: float,
    max_steps: int,
    right: Floats,
) -> Floats:
    """Solve ``times(solution) = right``. Negative curvature raises `numpy.linalg.LinAlgError`."""
    left, solution, direction = right.copy(), np.zeros_like(right), precondition(right)
    size = first = inner(left, direction)
    for _ in range(max_steps):
        if abs(size) <= tol**2 * abs(first):
            return solution
        image = times(direction)
        curvature = inner(direction, image)
        if curvature <= 0 or size < 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        solution += size / curvature * direction
        left -= size / curvature * image
        improved = precondition(left)
        previous, size = size, inner(left, improved)
        direction = improved + size / previous * direction
    raise StalledError(
        f"Conjugate gradients did not converge in {max_steps:,} steps. The fixed effects are too "
        "weakly connected: keep the largest connected set, or absorb fewer of them."
    )


@dataclass(frozen=True)
class Reduced:
    """The matrix ``[[own - link' link, side], [side', corner]]``, over the rest and the border.

    `own` is given by its `diagonal` and one entry of each symmetric pair, `pairs`. `link` and
    `edge` are the products of the eliminated with the rest and with the border, times `scale`.
    `back` is the transpose of `link`.
    """

    scale: Floats
    link: sparse.csr_array
    back: sparse.csc_array
    edge: Floats
    diagonal: Floats
    pairs: sparse.csr_array
    side: Floats
    corner: Floats

    @cached_property
    def _mirrored(self) -> sparse.csr_array:
        return self.pairs + self.pairs.T

    def times(self, values: Floats) -> Floats:
        """Multiply a vector by the matrix."""
        rest, border = values[: len(self.side)], values[len(self.side) :]
        first = self.diagonal * rest - self.back @ (self.link @ rest) + self.side @ border
        if self.pairs.nnz:
            first += self._mirrored @ rest
        return np.concatenate([first, rest @ self.side + self.corner @ border])

    def factor_diagonal(self) -> Solver:
        """Return a solver for the rest's diagonal and the corner alone."""
        count = len(self.side)
        diagonal = self.diagonal - np.bincount(self.link.indices, np.square(self.link.data), count)
        if diagonal.min() <= 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        corner = cholesky(self.corner)
        return lambda right: np.concatenate([right[:count] / diagonal, corner(right[count:])])

    def factor_band(self, band: Band) -> Solver:
        """Return a solver, given the band that the rest's equations fill."""
        return self._with_border(band.factor(self.diagonal, self.pairs, self.link))

    def factor_sparse(self) -> Solver:
        """Return a solver, for when most of the links are zero."""
        from scipy.sparse.linalg import splu

        link = self.link.copy()
        link.eliminate_zeros()
        matrix = self._mirrored + sparse.diags_array(self.diagonal) - link.T @ link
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
        """Extend a solver for the rest's own equations to the border."""
        if not len(self.corner):
            return solve_rest
        through, count = solve_rest(self.side), len(self.side)
        solve_border = cholesky(self.corner - self.side.T @ through)

        def solve(right: Floats) -> Floats:
            border = solve_border(right[count:] - right[:count] @ through)
            return np.concatenate([solve_rest(right[:count]) - through @ border, border])

        return solve


class _Sums(NamedTuple):
    """Weighted sums: for each cell, of each coding with the border, of the slopes, and by level."""

    cells: Floats
    border: Floats
    slopes: Floats
    levels: Floats


class Assembly:
    """The entries of the normal equations, over the loadings, then the levels, then the slopes."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        self.layout, self.weights, self.links, self._root = layout, weights, layout.links, root
        p, n_own, counts = len(layout.x), root[0].size, weights != 0
        # The smoothed loss gives most observations no curvature.
        self._sums = self._sum(np.flatnonzero(counts) if counts.mean() < 0.5 else slice(None))
        self._border = np.append(self.links.size + np.arange(p), self.links.border)
        slopes, narrow = self._sums.slopes, self._sums.border[self.links.border]
        self._corner = np.vstack([np.hstack([slopes, narrow[:, :p].T]), narrow])
        mass = np.append(self._sums.levels, slopes.diagonal())
        self._size = np.append(np.zeros(n_own), ridge_scales(mass))
        self._diagonal = np.append(np.ones(n_own), mass + np.roll(damping, -p))

    def reduce(self, ridge: float, linked: Ints | None = None) -> Reduced:
        """Eliminate the largest coding. Rows not `linked` count on the diagonal and corner only."""
        links, diagonal = self.links, self._diagonal + ridge * self._size
        if diagonal.min() <= 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        cells, sums, _, _ = self._sums if linked is None else self._sum(linked)
        scale, link = diagonal[links.eliminated] ** -0.5, _filled(links.outer, cells)
        link.data *= scale.repeat(np.diff(link.indptr))
        edge, corner = sums.take(links.eliminated, axis=0), self._corner.copy()
        edge *= scale[:, None]
        np.fill_diagonal(corner, diagonal[self._border])
        back = link.T
        side, pairs = sums[links.rest] - back @ edge, _filled(links.inner, cells)
        return Reduced(
            scale,
            link,
            back,
            edge,
            diagonal[links.rest],
            pairs,
            side,
            corner - products.inner(edge.T, edge.T),
        )

    def substitute(self, reduced: Reduced, solve_reduced: Solver, right: Floats) -> Floats:
        """Solve all the equations, given a solver for the reduced ones."""
        links, found = self.links, np.empty_like(right)
        first = reduced.scale * right[links.eliminated]
        left = (
            right[links.rest] - reduced.back @ first,
            right[self._border] - products.inner(reduced.edge.T, first),
        )
        rest, border = np.split(solve_reduced(np.concatenate(left)), [len(links.rest)])
        first -= reduced.link @ rest + products.linear_combination(border, reduced.edge.T)
        found[links.rest], found[self._border] = rest, border
        found[links.eliminated] = reduced.scale * first
        return found

    def _sum(self, rows: Ints | slice) -> _Sums:
        """Sum these observations' parts."""
        layout, links, k = self.layout, self.links, len(self._root)
        codes, weights = [each.codes[rows] for each in links.codings], self.weights[rows]
        x = layout.x_by_row[rows] if isinstance(rows, slice) else layout.x_by_row.take(rows, axis=0)
        # What each observation has in the loadings' columns, which the root makes orthonormal.
        root = self._root.take(codes[0], axis=-1)
        loads = (
            root[0] if layout.factors is None else batched.times(root, layout.row_factors[:, rows])
        )
        weighted = [*(loads * weights), *[weights] * len(layout.effects)]
        cells = [
            bin_sums(each.of_row[rows], weighted[each.codings[0]], len(each.first))
            for each in links.cells
        ]
        border, pointers = (
            np.zeros((links.size, x.shape[1] + len(links.border))),
            np.arange(len(x) + 1),
        )
        for a, coding in enumerate(links.codings):
            if column := x.shape[1]:
                indicators = sparse.csc_array(
                    (weighted[a], codes[a], pointers), (coding.size, len(x))
                )
                border[coding.span, :column] = indicators @ x
            for b in links.narrow:
                width = links.codings[b].size
                if a != b and max(a, b) >= k:
                    keys, size = codes[a] * width + codes[b], coding.size * width
                    table = bin_sums(keys, weighted[min(a, b)], size).reshape(-1, width)
                    border[coding.span, column : column + width] = table
                column += width
        levels = [bin_sums(c, weights, m) for c, m in zip(codes[k:], layout.levels, strict=True)]
        slopes = products.gram(layout.x if isinstance(rows, slice) else x.T, weights)
        return _Sums(np.concatenate(cells), border, slopes, np.concatenate(levels))


def _filled(pattern: sparse.csr_array, cells: Floats) -> sparse.csr_array:
    """Return a pattern of cell numbers with the values of those `cells` in their place."""
    matrix = copy(pattern)
    matrix.data = cells.take(pattern.data)
    return matrix


#: Prepares a solver, given the ridge.
Way = Callable[[Assembly, float], Solver]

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


def has_many_levels(layout: Layout) -> bool:
    """Say whether the levels are too many to hold their products densely."""
    if layout.units is None or not layout.effects:
        return False
    levels = sum(layout.levels)
    cells = levels * layout.units.count
    return levels > _MANY_LEVELS or cells > dense_room(layout.n_rows)


class _Attempt(NamedTuple):
    """A solver by the first of the ways and ridges that are left."""

    solver: Solver
    ways: Sequence[Way]
    ridges: Sequence[float]


class SparseEquations:
    """Moves on to the next way when one stalls, and to a larger ridge when rounding defeats it."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float, tol: float
    ) -> None:
        self._assembly = Assembly(layout, weights, root, damping)
        self._n_slopes, self._n_own = len(layout.x), root[0].size
        # With negative weights a failure is seldom due to rounding, so more ridge would not help.
        ridges = RIDGES[:1] if weights.min() < 0 else RIDGES
        self._attempt = self._prepare(_ways(layout.links, tol), ridges)

    def _prepare(self, ways: Sequence[Way], ridges: Sequence[float]) -> _Attempt:
        try:
            return _Attempt(ways[0](self._assembly, ridges[0]), ways, ridges)
        except np.linalg.LinAlgError:
            if len(ridges) == 1:
                raise
        return self._prepare(ways, ridges[1:])

    def solve(self, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """Solve for the factored units' coefficients and the shared ones, given their sums."""
        right = np.concatenate([own, np.roll(shared, -self._n_slopes)])
        while True:
            solver, ways, ridges = self._attempt
            try:
                found = solver(right)
                return found[: len(own)], np.roll(found[len(own) :], self._n_slopes)
            except np.linalg.LinAlgError as error:
                stalled = isinstance(error, StalledError)
                ways, ridges = (ways[1:], ridges) if stalled else (ways, ridges[1:])
                if not (ways and ridges):
                    raise
            self._attempt = self._prepare(ways, ridges)

    def solve_shared(self, right: Floats) -> Floats:
        """Solve the equations that are left once the units are eliminated."""
        return self.solve(np.zeros(self._n_own), right)[1]


def _ways(links: Links, tol: float) -> list[Way]:
    """List the ways by cost. Each gives up once it has cost as much as the next would."""
    band = links.band
    steps = int(band.cost / (_STEP_COST[0] * links.outer.nnz + _STEP_COST[1]))
    may_factor, ways = band.size * band.width <= _MAX_BAND, list[Way]()
    if not may_factor or steps > _STEPS_A_DIGIT * -np.log10(tol):
        limit = min(steps, _MAX_STEPS) if may_factor else _MAX_STEPS
        ways.append(partial(_by_diagonal, tol=tol, steps=min(limit, _FOREST_STEPS)))
        if not may_factor or steps > 2 * _FOREST_STEPS:
            ways.append(partial(_by_forest, tol=tol, steps=limit))
    return [*ways, _outright] if may_factor else ways


def _by_diagonal(assembly: Assembly, ridge: float, tol: float, steps: int) -> Solver:
    """Suits well-connected levels under weights of one order of magnitude."""
    reduced = assembly.reduce(ridge)
    iterate = partial(conjugate_gradients, reduced.times, reduced.factor_diagonal(), tol, steps)
    return partial(assembly.substitute, reduced, iterate)


def _by_forest(assembly: Assembly, ridge: float, tol: float, steps: int) -> Solver:
    """Suits very uneven weights, and levels that are linked in chains."""
    heaviest = heaviest_rows(assembly.links, assembly.weights, len(assembly.layout.x))
    reduced, forest = assembly.reduce(ridge), assembly.reduce(ridge, heaviest)
    iterate = partial(conjugate_gradients, reduced.times, forest.factor_sparse(), tol, steps)
    return partial(assembly.substitute, reduced, iterate)


def _outright(assembly: Assembly, ridge: float) -> Solver:
    """Suits few levels or nested ones, and cannot stall."""
    reduced = assembly.reduce(ridge)
    return partial(assembly.substitute, reduced, reduced.factor_band(assembly.links.band))
