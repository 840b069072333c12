"""The exact fit, which on a large sample solves only the observations whose sign is in doubt.

The idea is that of Portnoy and Koenker (1997). Given the shared coefficients, each unit is a small
problem of its own, so a few quasi-Newton steps come within a fraction of a standard error of the
optimum. The interior-point method then needs only the observations that could still change sides,
and the duality gap of the whole problem certifies the answer. `process` does this without units.
"""

from collections import defaultdict
from collections.abc import Generator, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout, Stack, group_into_stacks
from panelformula.linalg.products import inner
from panelformula.linalg.sparse_equations import has_many_levels
from panelformula.linalg.threads import map_threads
from panelformula.smoothing.scale import robust_scale
from panelformula.solvers.interior import MAXITER, TOLERANCE, Held, Solution, interior_point
from panelformula.solvers.process import PooledSolver
from panelformula.solvers.unit_fits import UnitFit, UnitQuantiles, UnitSimplex

# Under this, the interior-point method on all observations takes milliseconds.
_MIN_ROWS = 3000
# From here on, a pass over the data outweighs Python's overhead, so shortcuts pay.
_MANY_ROWS = 20_000
# This many pooled quantiles share that overhead, so that screening pays at any size.
_MANY_QUANTILES = 4
# With fewer, each shared coefficient is so uncertain that most signs stay in doubt.
_MIN_ROWS_PER_SHARED = 100
# About the interior-point method's own count of steps, past which it is the cheaper.
_MAX_SIMPLEX_STEPS = 24
# Likewise: a longer descent would cost more than solving in full.
_MAX_DESCENT = 25
# The observations in doubt take 10 to 20 steps, unless they cannot balance the others.
_MAX_PART_STEPS = 40
# With fewer in doubt for each shared coefficient, they seldom can.
_MIN_IN_DOUBT = 8
# A squared distance in standard errors: a third of one, in all or for each of many levels.
_ROUGH = 0.1
# The loss is piecewise linear, so secant steps come no nearer than this for each coefficient.
_NEAREST = 0.02
# In standard errors, each tried if the last fails. They change the cost, never the answer.
_MARGINS = (0.4, 0.8, 2.4, 8.0, 32.0)


class _Profile(NamedTuple):
    """The best fit with the shared coefficients held. The chunks' `fits` view the whole arrays."""

    shared: Floats
    resid: Floats
    score: Floats
    fits: tuple[UnitFit, ...]
    loss: float
    #: The weighted scores times each shared column, which is minus the loss's gradient.
    gradient: Floats


class _InDoubt(NamedTuple):
    """The observations in doubt, their residuals and scores, and which are in unsettled units."""

    rows: Ints
    resid: Floats
    score: Floats
    unsettled: Bools


class _Program(NamedTuple):
    """The arguments of `interior_point`."""

    layout: Layout
    y: Floats
    q: float
    weights: Floats
    held: Held | None
    tol: float
    maxiter: int


# A fit under way. It yields each linear program that it needs, and is sent the solution.
_Fitting = Generator[_Program, Solution, Solution]


class ExactSolver:
    """Minimises the check loss over a layout, at any quantile.

    Parameters
    ----------
    layout : Layout
        Its regressors should be orthogonal to the fixed effects and to each other, with a weighted
        mean square of one, as should each unit's factors.
    y, weights : (n,) array
        The least-squares residuals, and weights that average one.
    within : BlockSolve, optional
        The layout's least squares without the regressors, if the caller has it factored.
    """

    def __init__(
        self, layout: Layout, y: Floats, weights: Floats, within: BlockSolve | None = None
    ) -> None:
        self.layout = layout
        self.y = y
        self.weights = weights
        self._given_within = within

    def solve(self, q: float, tol: float | None = None, maxiter: int | None = None) -> Solution:
        """Fit one quantile."""
        return self.solve_many([q], tol, maxiter)[0]

    def solve_many(
        self,
        quantiles: Sequence[float],
        tol: float | None = None,
        maxiter: int | None = None,
        rough: bool = False,
        slack: float = 0.0,
    ) -> list[Solution]:
        """Fit several quantiles, each as `solve` would.

        A `rough` fit of a large sample may stop within a third of a standard error of the optimum.
        With `slack`, it serves a fit that is itself inexact, and that distance is allowed for each
        coefficient. Many ties make a corner with steep sides, so that fit is still solved in full.
        """
        tol = tol or TOLERANCE
        maxiter = maxiter or MAXITER
        near_enough = self._rough_distance(slack) if rough else 0.0
        screened: Sequence[Solution | None] = [None] * len(quantiles)
        is_pooled = self.layout.units is None and len(self.layout.x) > 0
        if is_pooled and (self._worth_screening or len(quantiles) >= _MANY_QUANTILES):
            screened = self._screen_pooled(quantiles, tol, maxiter, near_enough)
        unsolved = [q for q, solution in zip(quantiles, screened, strict=True) if not solution]
        fits = iter(_run_together([self._fit(q, tol, maxiter, near_enough) for q in unsolved]))
        return [solution or next(fits) for solution in screened]

    @staticmethod
    def solve_each(
        solvers: Sequence["ExactSolver"],
        q: float,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> list[Solution]:
        """Fit one quantile of several small samples, each as its own solver would."""
        tol = tol or TOLERANCE
        maxiter = maxiter or MAXITER
        return _run_together([solver._fit(q, tol, maxiter) for solver in solvers])

    @property
    def is_slow(self) -> bool:
        """Whether the interior-point method must work on all the observations of a large panel."""
        return self.layout.n_rows >= _MANY_ROWS and not self._worth_screening

    @property
    def _worth_screening(self) -> bool:
        """Whether screening is quicker than the interior-point method on all observations."""
        layout = self.layout
        if layout.n_rows < max(_MIN_ROWS, _MIN_ROWS_PER_SHARED * layout.n_shared):
            return False
        is_large = layout.n_rows >= _MANY_ROWS
        if layout.units is None:
            return is_large
        simplex_steps = layout.block_size * np.log(layout.n_rows / layout.units.count)
        return layout.factors is None or (is_large and simplex_steps <= _MAX_SIMPLEX_STEPS)

    def _fit(self, q: float, tol: float, maxiter: int, near_enough: float = 0.0) -> _Fitting:
        """Screen a panel if that pays, and otherwise or failing that solve all the observations."""
        if self.layout.units and self._worth_screening:
            screened = yield from self._screen(q, tol, maxiter, near_enough)
            if screened:
                return screened
        solution = yield _Program(self.layout, self.y, q, self.weights, None, tol, maxiter)
        if self.layout.units and self.layout.factors is None:
            # Each unit effect is put at its own quantile, which settles the choice among optima.
            return solution._replace(resid=self._profile(q, solution.shared).resid)
        return solution

    # Screening without units

    @cached_property
    def _pooled_solver(self) -> PooledSolver:
        return PooledSolver(self.layout.x, self.y, self.weights)

    def _screen_pooled(
        self, quantiles: Sequence[float], tol: float, maxiter: int, near_enough: float
    ) -> list[Solution | None]:
        """Return each quantile's optimum, or None where it must be solved in full."""
        solver = self._pooled_solver
        solutions = []
        for batch in solver.batches(len(quantiles)):
            chosen = np.take(quantiles, batch)
            solutions += solver.screen(
                chosen, tol=tol, maxiter=maxiter, solve_ties=True, near_enough=near_enough
            )
        if self._worth_screening:
            return solutions
        # Alone, the quantile would be solved in full. That agrees if there is only one optimum.
        return [
            solution if solution and self._is_only_optimum(q, solution.score) else None
            for q, solution in zip(quantiles, solutions, strict=True)
        ]

    def _is_only_optimum(self, q: float, score: Floats) -> bool:
        """Say whether exactly p independent observations have scores strictly within bounds."""
        x = self.layout.x[:, np.abs(score - (q - 0.5)) < 0.5 - 1e-4]
        return x.shape[1] == len(x) and np.linalg.cond(x) < 1e8

    # Screening with units

    def _rough_distance(self, slack: float) -> float:
        """Return the squared distance, in standard errors, at which a rough fit may stop."""
        if slack:
            return _ROUGH * self.layout.n_shared
        if self.layout.n_rows < _MANY_ROWS:
            return 0.0
        return _ROUGH * (self.layout.n_shared if has_many_levels(self.layout) else 1)

    def _screen(
        self, q: float, tol: float, maxiter: int, near_enough: float
    ) -> Generator[_Program, Solution, Solution | None]:
        """Return the certified optimum, or None when too many observations stay in doubt.

        A fit whose squared distance from the optimum is under `near_enough` is returned as it is.
        """
        layout = self.layout
        assert layout.units is not None
        best, sparsity = self._first_guess(q)
        n_unsettled = sum(len(fit.unsettled) for fit in best.fits)
        if not n_unsettled and not layout.n_shared:
            return Solution(best.resid, best.score, best.shared, True)
        if n_unsettled > layout.units.count / 2:
            return None
        best, sparsity = self._descend(best, sparsity, q, maxiter)
        if near_enough and self._towards_optimum(best.gradient, q)[1] < near_enough:
            return Solution(best.resid, best.score, best.shared, False)
        # Of many levels, some always move further than the first margin.
        for margin in _MARGINS[1:] if has_many_levels(layout) else _MARGINS:
            doubtful = self._in_doubt(best, q, margin * sparsity * np.sqrt(q * (1 - q)))
            if len(doubtful.rows) > layout.n_rows / 2:
                break
            if len(doubtful.rows) < _MIN_IN_DOUBT * layout.n_shared:
                continue
            part = yield _Program(
                layout.take(doubtful.rows),
                doubtful.resid,
                q,
                self.weights[doubtful.rows],
                held=Held(doubtful.score, best.gradient),
                tol=tol * 10,
                maxiter=min(maxiter, _MAX_PART_STEPS),
            )
            if not part.converged:
                continue
            point = self._profile(q, best.shared + part.shared, best)
            point.resid[doubtful.rows[doubtful.unsettled]] = part.resid[doubtful.unsettled]
            score = best.score
            score[doubtful.rows] = part.score
            # An outlier inflates the loss, so the gap is held to the errors' scale as well.
            allowed_gap = tol * min(point.loss, sparsity * layout.n_rows)
            if self._duality_gap(point.resid, score, q) <= allowed_gap:
                return Solution(point.resid, score, point.shared, True)
            score[doubtful.rows] = doubtful.score
            if point.loss < best.loss:
                best = point
        return None

    @cached_property
    def _unit_solvers(self) -> list[UnitQuantiles | UnitSimplex]:
        """One for each chunk of the layout."""
        return [
            UnitQuantiles(chunk.units, self.weights[rows])
            if chunk.units and chunk.factors is None
            else UnitSimplex(chunk, self.weights[rows])
            for rows, _, chunk in self.layout.chunks
        ]

    @cached_property
    def _within(self) -> BlockSolve:
        return self._given_within or BlockSolve(self.layout.without_slopes, self.weights)

    @cached_property
    def _fit_standard_errors(self) -> Floats:
        """The standard error of each observation's shared fit, for errors of unit scale."""
        layout = self.layout
        variance = np.einsum("pn,pn->n", layout.x, layout.x)
        variance /= layout.n_rows
        for codes in layout.effects:
            variance += (1 / np.bincount(codes, self.weights))[codes]
        return np.sqrt(variance, out=variance)

    @cached_property
    def _scale_model(self) -> tuple[float, Floats]:
        """The scale of `y`, and the share by which each shared column widens it."""
        scale = robust_scale(self.y)
        size = np.abs(self.y)
        total_inside = inner(self.weights, size * (size < 3 * scale))
        capped = np.multiply(np.minimum(size, 3 * scale, out=size), self.weights, out=size)
        widening = np.zeros(self.layout.n_shared)
        widening[: len(self.layout.x)] = inner(self.layout.x, capped) / (total_inside or np.inf)
        return scale, widening

    def _first_guess(self, q: float) -> tuple[_Profile, float]:
        """Return a first fit, and a guess at the errors' sparsity: one over their density.

        With many observations the optimum is many standard errors from least squares. A normal
        location-scale model, which all quantiles share, covers most of the way.
        """
        if self.layout.n_rows < _MANY_ROWS:
            point = self._profile(q, np.zeros(self.layout.n_shared))
            # A standard normal's sparsity at its median is 2.5.
            return point, 2.5 * robust_scale(point.resid)
        scale, widening = self._scale_model
        normal = NormalDist()
        z = normal.inv_cdf(min(max(q, 0.05), 0.95))
        return self._profile(q, z * scale * widening), scale / normal.pdf(z)

    def _profile(self, q: float, shared: Floats, near: _Profile | None = None) -> _Profile:
        """Fit every unit, given the shared coefficients, starting from a profile `near` by."""
        resid = np.empty_like(self.y)
        score = np.empty_like(self.y)
        chunks = self.layout.chunks
        solvers = self._unit_solvers

        def fit_chunk(j: int) -> tuple[UnitFit, Floats]:
            rows, _, chunk = chunks[j]
            shared_fit = chunk.shared_fit(shared) if shared.any() else 0.0
            np.subtract(self.y[rows], shared_fit, out=resid[rows])
            fit = solvers[j].fit(resid[rows], score[rows], q, near.fits[j] if near else None)
            return fit, chunk.shared_sums(self.weights[rows] * score[rows])

        fits, sums = zip(*map_threads(fit_chunk, range(len(chunks)), len(resid)), strict=True)
        loss = sum(fit.loss for fit in fits)
        return _Profile(shared, resid, score, fits, loss, np.sum(sums, axis=0))

    def _descend(
        self, point: _Profile, sparsity: float, q: float, maxiter: int
    ) -> tuple[_Profile, float]:
        """Return the best fit that a few steps find, and the errors' sparsity.

        The Hessian is taken to be that of least squares, over the sparsity. Each step's change in
        the gradient updates the sparsity, as in the secant method.
        """
        best = point
        previous = None
        for _ in range(min(_MAX_DESCENT, maxiter) if self.layout.n_shared else 0):
            direction, squared_distance = self._towards_optimum(point.gradient, q)
            if point is best and squared_distance < _NEAREST * self.layout.n_shared:
                break
            if previous is not None:
                step, previous_gradient = previous
                curvature = step @ (previous_gradient - point.gradient)
                ratio = step @ previous_gradient / curvature if curvature > 0 else np.inf
                sparsity *= float(np.clip(ratio, 0.25, 4.0))
            step = sparsity * direction
            previous = step, point.gradient
            point = self._profile(q, point.shared + step, point)
            if point.loss <= best.loss:
                best = point
        return best, sparsity

    def _towards_optimum(self, gradient: Floats, q: float) -> tuple[Floats, float]:
        """Return the direction of the optimum, and its distance in squared standard errors."""
        slopes, levels = np.split(gradient, [len(self.layout.x)])
        direction = np.append(slopes / len(self.y), self._within.solve_shared(levels))
        return direction, float(gradient @ direction) / (q * (1 - q))

    def _in_doubt(self, point: _Profile, q: float, margin: float) -> _InDoubt:
        """Return the observations that could swap sides within `margin` standard errors."""
        by_chunk = []
        for (rows, _, chunk), solver, fit in zip(
            self.layout.chunks, self._unit_solvers, point.fits, strict=True
        ):
            margins = margin * self._fit_standard_errors[rows]
            chosen = np.flatnonzero(solver.in_doubt(fit, q, margins))
            their_units = solver.units.codes[chosen]
            unsettled = np.isin(their_units, fit.unsettled)
            # A unit with no more such observations than loadings keeps its fit through them.
            can_change = (np.bincount(their_units) > chunk.block_size)[their_units] | unsettled
            chosen = chosen[can_change]
            by_chunk.append(
                (rows.start + chosen, fit.resid[chosen], fit.score[chosen], unsettled[can_change])
            )
        return _InDoubt(*map(np.concatenate, zip(*by_chunk, strict=True)))

    def _duality_gap(self, resid: Floats, score: Floats, q: float) -> float:
        """Return ``sum w (check_loss(u) - a u)``, the duality gap of feasible scores ``a``."""
        gap = 0.0
        for rows, _, _ in self.layout.chunks:
            excess = q - (resid[rows] < 0) - score[rows]
            gap += np.einsum("n,n,n->", self.weights[rows], excess, resid[rows])
        return gap


def _run_together(fittings: Sequence[_Fitting]) -> list[Solution]:
    """Run fits so that their linear programs are solved side by side. None affects another."""
    solutions: dict[int, Solution] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(fittings)))
    while answers:
        # Only programs with the same settings can share a stack.
        waiting: dict[object, dict[int, _Program]] = defaultdict(dict)
        for j, answer in answers.items():
            try:
                program = fittings[j].send(answer)
                waiting[program.held is None, program.tol, program.maxiter][j] = program
            except StopIteration as end:
                solutions[j] = end.value
        answers = {}
        for programs in waiting.values():
            answers.update(zip(programs, _solve_programs(list(programs.values())), strict=True))
    return [solutions[j] for j in range(len(fittings))]


def _solve_programs(programs: Sequence[_Program]) -> list[Solution]:
    """Solve programs with the same settings, stacking those that are small."""
    solutions: dict[int, Solution] = {}
    for members in group_into_stacks([program.layout for program in programs]):
        if len(members) == 1:
            solutions[members[0]] = interior_point(*programs[members[0]])
            continue
        layouts, y, q, weights, held, tols, maxiters = zip(
            *(programs[j] for j in members), strict=True
        )
        stack = Stack.of(layouts)
        joint_held = None
        if held[0]:
            scores, gradients = zip(*held, strict=True)
            joint_held = Held(np.concatenate(scores), np.array(gradients))
        joint = interior_point(
            stack,
            np.concatenate(y),
            stack.problem_rows.spread(np.array(q)),
            np.concatenate(weights),
            joint_held,
            tols[0],
            maxiters[0],
        )
        solutions.update(zip(members, joint.unstack(stack), strict=True))
    return [solutions[j] for j in range(len(programs))]
