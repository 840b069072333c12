"""The exact fit, which on a large panel solves only the rows whose sign is in doubt.

The idea is that of Portnoy and Koenker (1997). Given the shared coefficients, each unit is a small
problem of its own, so a few quasi-Newton steps come within a fraction of a standard error of the
optimum. The interior-point method then needs only the rows that could still change sides, and the
duality gap of the whole problem certifies the answer.
"""

from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout, Stack
from panelformula.linalg.products import inner
from panelformula.linalg.sparse_equations import has_many_levels
from panelformula.linalg.threads import map_threads
from panelformula.smoothing.scale import robust_scale
from panelformula.solvers.interior import MAXITER, TOLERANCE, Held, Solution, interior_point
from panelformula.solvers.unit_fits import NoUnits, UnitFit, UnitQuantiles, UnitSimplex

# Under this, the interior-point method on all observations takes milliseconds.
_MIN_ROWS = 3000
# From here on, a pass over the data outweighs Python's overhead, so shortcuts pay.
_MANY_ROWS = 20_000
# With fewer, each shared coefficient is so uncertain that most signs stay in doubt.
_MIN_ROWS_PER_SHARED = 100
# About the interior-point method's own count of steps, past which it is the cheaper.
_MAX_SIMPLEX_STEPS = 24
# Likewise: a longer descent would cost more than solving in full.
_MAX_DESCENT = 25
# A squared distance in standard errors: a third of one, in all or for each of many levels.
_ROUGH = 0.1
# In standard errors, each tried if the last fails. They change the cost, never the answer.
_DOUBTS = (0.4, 0.8, 2.4, 8.0, 32.0)


class _Profile(NamedTuple):
    """The best fit with the shared coefficients held. The chunks' `fits` view the whole arrays."""

    shared: Floats
    resid: Floats
    score: Floats
    fits: tuple[UnitFit, ...]
    loss: float
    gradient: Floats


class _Doubt(NamedTuple):
    """Rows in doubt, their residuals and scores, and which of them belong to loose units."""

    rows: Ints
    resid: Floats
    score: Floats
    loose: Ints


def _unit_solver(chunk: Layout, weights: Floats) -> NoUnits | UnitQuantiles | UnitSimplex:
    if chunk.units is None:
        return NoUnits(weights)
    if chunk.factors is None:
        return UnitQuantiles(chunk.units, weights)
    return UnitSimplex(chunk, weights)


class ExactSolver:
    """Minimises the check loss of `y`, a least-squares residual, over a layout at any quantile.

    The dense regressors should be orthogonal to the effects and to each other, with a weighted
    mean square of one, as should each unit's factors. The weights should average one. `within`
    is the layout's least squares without those regressors, if the caller has it factored.
    """

    def __init__(
        self, layout: Layout, y: Floats, weights: Floats, within: BlockSolve | None = None
    ) -> None:
        self.layout, self.y, self.weights, self._within = layout, y, weights, within
        self._solvers = [_unit_solver(chunk, weights[rows]) for rows, _, chunk in layout.chunks]

    def solve(
        self, q: float, tol: float | None = None, maxiter: int | None = None, rough: bool = False
    ) -> Solution:
        """Fit one quantile.

        A `rough` fit of a large panel may stop within a third of a standard error of the optimum.
        Many tied rows make a corner there, with steep sides, so that fit is still solved in full.
        """
        layout, tol, maxiter = self.layout, tol or TOLERANCE, maxiter or MAXITER
        if self._worth_screening and (found := self._screen(q, tol, maxiter, rough)):
            return found
        found = interior_point(layout, self.y, q, self.weights, tol=tol, maxiter=maxiter)
        return self._with_unit_quantiles(q, found)

    @staticmethod
    def solve_stack(
        solvers: Sequence["ExactSolver"],
        stack: Stack,
        q: float,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> list[Solution]:
        """Return what each solver would find alone. The `stack` joins their layouts."""
        if any(each._worth_screening for each in solvers):
            return [each.solve(q, tol, maxiter) for each in solvers]
        y, weights = np.hstack([(each.y, each.weights) for each in solvers])
        tol, maxiter = tol or TOLERANCE, maxiter or MAXITER
        found = interior_point(stack, y, q, weights, tol=tol, maxiter=maxiter).unstack(stack)
        return [a._with_unit_quantiles(q, b) for a, b in zip(solvers, found, strict=True)]

    def _with_unit_quantiles(self, q: float, found: Solution) -> Solution:
        """Put each unit effect at its own quantile, which settles the choice among equal optima."""
        if self.layout.units and self.layout.factors is None:
            return found._replace(resid=self._profile(q, found.shared).resid)
        return found

    @property
    def is_slow(self) -> bool:
        """Whether the interior-point method must work on all the rows of a large panel."""
        return self.layout.n_rows >= _MANY_ROWS and not self._worth_screening

    @property
    def _worth_screening(self) -> bool:
        """Whether the units' own fits are quicker than the interior-point method on all rows."""
        layout, n = self.layout, self.layout.n_rows
        if n < max(_MIN_ROWS, _MIN_ROWS_PER_SHARED * layout.n_shared):
            return False
        if layout.units is None:
            return n >= _MANY_ROWS
        # The simplex steps that a unit takes grow like this.
        steps = layout.block_size * np.log(n / layout.units.count)
        return layout.factors is None or (n >= _MANY_ROWS and steps <= _MAX_SIMPLEX_STEPS)

    @cached_property
    def _least_squares(self) -> BlockSolve:
        return self._within or BlockSolve(self.layout.without_slopes, self.weights)

    @cached_property
    def _uncertainty(self) -> Floats:
        """The standard error of each row's shared fit, for errors of unit scale."""
        layout = self.layout
        variance = np.einsum("pn,pn->n", layout.x, layout.x)
        variance /= layout.n_rows
        for codes in layout.effects:
            variance += (1 / np.bincount(codes, self.weights))[codes]
        return np.sqrt(variance, out=variance)

    @cached_property
    def _spread(self) -> tuple[float, Floats]:
        """The scale of `y`, and the share by which each shared column widens it."""
        scale, size = robust_scale(self.y), np.abs(self.y)
        inside = inner(self.weights, size * (size < 3 * scale))
        widening = np.zeros(self.layout.n_shared)
        capped = np.multiply(np.minimum(size, 3 * scale, out=size), self.weights, out=size)
        widening[: len(self.layout.x)] = inner(self.layout.x, capped) / (inside or np.inf)
        return scale, widening

    def _opening(self, q: float) -> tuple[_Profile, float]:
        """Return a first fit and a guess at the errors' sparsity.

        With many rows the optimum is many standard errors from least squares. A normal
        location-scale model, which all quantiles share, covers most of the way.
        """
        if self.layout.n_rows < _MANY_ROWS:
            point = self._profile(q, np.zeros(self.layout.n_shared))
            return point, 2.5 * robust_scale(point.resid)
        (scale, widening), normal = self._spread, NormalDist()
        z = normal.inv_cdf(min(max(q, 0.05), 0.95))
        return self._profile(q, z * scale * widening), scale / normal.pdf(z)

    def _profile(self, q: float, shared: Floats, near: _Profile | None = None) -> _Profile:
        resid, score = np.empty_like(self.y), np.empty_like(self.y)
        chunks = self.layout.chunks

        def fit_chunk(j: int) -> tuple[UnitFit, Floats]:
            rows, _, chunk = chunks[j]
            common = chunk.shared_fit(shared) if shared.any() else 0.0
            np.subtract(self.y[rows], common, out=resid[rows])
            fit = self._solvers[j].fit(resid[rows], score[rows], q, near.fits[j] if near else None)
            return fit, chunk.shared_sums(self.weights[rows] * score[rows])

        fits, sums = zip(*map_threads(fit_chunk, range(len(chunks)), len(resid)), strict=True)
        loss = sum(fit.loss for fit in fits)
        return _Profile(shared, resid, score, fits, loss, np.sum(sums, axis=0))

    def _descend(
        self, point: _Profile, sparsity: float, q: float, maxiter: int
    ) -> tuple[_Profile, float]:
        """Take secant steps; return the best fit, and the errors' sparsity."""
        best, previous = point, None
        for _ in range(min(_MAX_DESCENT, maxiter) if self.layout.n_shared else 0):
            gradient = point.gradient
            direction, distance = self._heading(gradient, q)
            # The loss is piecewise linear, which sets a floor.
            if point is best and distance < 0.02 * self.layout.n_shared:
                break
            if previous is not None:
                step, before = previous
                bend = step @ (before - gradient)
                ratio = step @ before / bend if bend > 0 else np.inf
                sparsity *= float(np.clip(ratio, 0.25, 4.0))
            previous = sparsity * direction, gradient
            point = self._profile(q, point.shared + previous[0], point)
            if point.loss <= best.loss:
                best = point
        return best, sparsity

    def _heading(self, gradient: Floats, q: float) -> tuple[Floats, float]:
        """Return the direction of the optimum, and its distance in squared standard errors."""
        slopes, levels = np.split(gradient, [len(self.layout.x)])
        direction = np.append(slopes / len(self.y), self._least_squares.solve_shared(levels))
        return direction, float(gradient @ direction) / (q * (1 - q))

    def _in_doubt(self, point: _Profile, q: float, reach: float) -> _Doubt:
        """Return the rows that could swap sides if each moved by `reach` standard errors."""
        found = []
        for (rows, _, chunk), solver, fit in zip(
            self.layout.chunks, self._solvers, point.fits, strict=True
        ):
            doubtful = np.flatnonzero(solver.in_doubt(fit, q, reach * self._uncertainty[rows]))
            owners = chunk.units.codes[doubtful] if chunk.units else np.zeros_like(doubtful)
            loose = np.isin(owners, fit.loose)
            # A unit with no more such rows than loadings keeps its fit through them.
            kept = (np.bincount(owners) > chunk.block_size)[owners] | loose
            doubtful = doubtful[kept]
            found.append(
                (rows.start + doubtful, fit.resid[doubtful], fit.score[doubtful], loose[kept])
            )
        return _Doubt(*map(np.concatenate, zip(*found, strict=True)))

    def _screen(self, q: float, tol: float, maxiter: int, rough: bool) -> Solution | None:
        """Return the certified optimum, or None when too many rows stay in doubt."""
        layout, weights = self.layout, self.weights
        best, sparsity = self._opening(q)
        loose = sum(len(fit.loose) for fit in best.fits)
        if not loose and not layout.n_shared:
            return Solution(best.resid, best.score, best.shared, True)
        if layout.units and loose > layout.units.count / 2:
            return None
        best, sparsity = self._descend(best, sparsity, q, maxiter)
        many = has_many_levels(layout)
        near = _ROUGH * (layout.n_shared if many else 1)
        if rough and layout.n_rows >= _MANY_ROWS and self._heading(best.gradient, q)[1] < near:
            return Solution(best.resid, best.score, best.shared, False)
        # Of many levels, some always move further than the first reach.
        for reach in _DOUBTS[many:]:
            doubt = self._in_doubt(best, q, reach * sparsity * np.sqrt(q * (1 - q)))
            if len(doubt.rows) > layout.n_rows / 2:
                break
            if len(doubt.rows) < 8 * layout.n_shared:
                continue
            part = interior_point(
                layout.take(doubt.rows),
                doubt.resid,
                q,
                weights[doubt.rows],
                held=Held(doubt.score, best.gradient),
                tol=tol * 10,
                maxiter=min(maxiter, 40),
            )
            if not part.converged:
                continue
            point = self._profile(q, best.shared + part.shared, best)
            resid, score = point.resid, best.score
            resid[doubt.rows[doubt.loose]] = part.resid[doubt.loose]
            score[doubt.rows] = part.score
            if self._gap(resid, score, q) <= tol * min(point.loss, sparsity * layout.n_rows):
                return Solution(resid, score, point.shared, True)
            score[doubt.rows] = doubt.score
            if point.loss < best.loss:
                best = point
        return None

    def _gap(self, resid: Floats, score: Floats, q: float) -> float:
        """Return the duality gap of scores that are feasible."""
        gap = 0.0
        for rows, _, _ in self.layout.chunks:
            excess = q - (resid[rows] < 0) - score[rows]
            gap += np.einsum("n,n,n->", self.weights[rows], excess, resid[rows])
        return gap
