r"""The smoothed-loss minimiser: damped Newton steps, each with the unit effects profiled out.

The objective is that of Galvao and Kato (2016), with :math:`G` as in `smoothing.kernels`:

.. math:: \sum_{it} w_{it} \, u_{it} \{q - G(u_{it} / h)\}.

It is not convex, so the answer is the stationary point that lies downhill from the start. A step
solves the Newton equations with a ridge, the *damping*, which falls after a step that lowers the
loss and rises after one that does not (Levenberg and Marquardt's method).

Residuals are in bandwidths throughout. On a `Stack`, the damping, the loss and every verdict have
a value for each problem, and a problem that has come to rest waits for the others.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg import batched
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.cholesky import ridge_scales
from panelformula.linalg.layout import Layout, Stack
from panelformula.smoothing.kernels import Kernel
from panelformula.smoothing.scale import quantile
from panelformula.solvers.interior import Solution
from panelformula.solvers.unit_descent import RADIUS, ROUNDING, Point, UnitProfiler

#: The mean score. A standard error is 1/sqrt(n) on this scale, so far above it.
TOLERANCE = 1e-9
#: Rejected steps count too. A fit that takes this many has stalled.
MAXITER = 500
# With this many, some level nearly always has negative curvature.
_MANY_LEVELS = 30
# The units' mean score while the shared coefficients are still far off.
_ROUGH = 1e-3
# Of thousands of units, some rest near a ridge and would slide off one by one, each at the cost of
# a step on the whole panel. From this many units and observations they are seen down at once.
_THOROUGH = 1e-6
_MANY_UNITS = 1_000
_MANY_ROWS = 50_000
# A mean score at which a step moves residuals by too little to change the curvature.
_NEAR = 1e-6
# From `_NEAR`, three steps that each gain a digit reach the tolerance.
_REUSES = 3
# The least curvature of a unit, per observation: keeps a flat one's step finite.
_FLAT = 1e-7
# A step damped this much is lost in rounding, so the descent has stalled.
_MAX_DAMPING = 1e30
# An iterative solve of a step need gain no more digits than the step itself does.
_STEP_ERROR = 1e-2
# A ridge under which a level moves by less than rounding.
_HOLD = 1e30
# Under this, a step's cost is mostly Python's overhead, and an active set saves nothing.
_MIN_ROWS = 20_000
# The active set's share of the observations, and how much steeper than the others its steepest
# level must be. Chosen on the worker and industry-year panels of tests/benchmarks.
_ACTIVE_SHARE = 0.1
_ACTIVE_CONTRAST = 10

# Yields each point whose unit effects are to be profiled, with a tolerance; returns the solution.
_Descent = Generator[tuple[Point, Floats | float], None, Solution]


class Start(NamedTuple):
    """A quantile, each problem's bandwidth, and a fit to descend from. `resid` is overwritten."""

    q: float
    bandwidth: Any
    resid: Floats
    shared: Floats

    @classmethod
    def stacked(cls, starts: Sequence["Start"]) -> "Start":
        """Join one quantile's starts for the problems of a stack."""
        q, bandwidths, resid, shared = zip(*starts, strict=True)
        return cls(q[0], np.array(bandwidths), np.concatenate(resid), np.array(shared))


class ActiveSet(NamedTuple):
    """The part of a many-level panel where a descent is still under way.

    Each level's loss has dips of its own, so a few levels are still sliding long after the others
    have come to rest. Steps on their units alone cost a fraction of a step on the whole panel.

    Attributes
    ----------
    layout : Layout
        Those units, and one fixed effect. Its last level stands for all the levels that have
        observations elsewhere too, and so must be held.
    rows, columns : array
        The places of its observations, and of its other levels among the shared coefficients.
    tol : float
        The largest mean score of a level that is held.
    """

    layout: Layout
    rows: Ints
    columns: Ints
    tol: float


def active_set(layout: Layout, mean_scores: Floats) -> ActiveSet | None:
    """Return the units at the steepest levels of the largest further effect, if they stand out."""
    if layout.units is None or layout.n_rows < _MIN_ROWS:
        return None
    largest = int(np.argmax(layout.levels))
    codes = layout.effects[largest]
    span = layout.spans[1 + largest]
    level_scores = mean_scores[span]
    steepest_in_unit = layout.units.spread(layout.units.max(level_scores.take(codes)))
    threshold = quantile(steepest_in_unit, 1 - _ACTIVE_SHARE)
    if level_scores.max() <= _ACTIVE_CONTRAST * threshold:
        return None
    rows = np.flatnonzero(steepest_in_unit > threshold)
    free = np.flatnonzero(level_scores > threshold)
    new_codes = np.full(layout.levels[largest], len(free))
    new_codes[free] = np.arange(len(free))
    blocks = layout.without_slopes.without_effects.take(rows)
    part = Layout(
        blocks.x, blocks.units, blocks.factors, (new_codes[codes[rows]],), (len(free) + 1,)
    )
    return ActiveSet(part, rows, span.start + free, threshold)


class SmoothedSolver:
    """Finds a stationary point of the smoothed loss, no higher than the start.

    Parameters
    ----------
    layout : Layout
        Its regressors and each unit's factors should have a mean square of one.
    weights : (n,) array
        They should average one.
    kernel : Kernel
        It defines the loss.
    held : (m,) array, optional
        The shared coefficients that must not move.
    slack : float
        The descent also stops once every shared score is within this many standard deviations.
    """

    def __init__(
        self,
        layout: Layout,
        weights: Floats,
        kernel: Kernel,
        held: Bools | bool = False,
        slack: float = 0.0,
    ) -> None:
        self.layout = layout
        self.weights = weights
        self._held = held
        self._slack = slack
        self._profiler = UnitProfiler(layout, weights, kernel)
        self._rows = layout.problem_rows
        self._units = layout.problem_units
        slope_weights = np.multiply.outer(self._rows.sizes, np.ones(len(layout.x)))
        level_weights = layout.without_slopes.shared_sums(weights)
        #: Each shared column's weighted sum of squares, by which its summed score is averaged.
        self._column_weights = ridge_scales(np.hstack([slope_weights, level_weights]))
        self._has_many_levels = sum(layout.levels) > _MANY_LEVELS
        self._least_damping = 0.001 if self._has_many_levels else 0.1
        is_large = (self._units.sizes >= _MANY_UNITS) & (self._rows.sizes >= _MANY_ROWS)
        self._loosest_unit_tol = _THOROUGH if np.all(is_large) else _ROUGH
        # A part of a part costs more in overhead than it saves, and a stack's problems are small.
        self._uses_active_sets = (
            self._has_many_levels and held is False and not isinstance(layout, Stack)
        )

    def solve(
        self, starts: Sequence[Start], tol: float | None, maxiter: int | None
    ) -> list[Solution]:
        """Descend from each start, until the mean score of every column is within `tol` of zero."""
        spread = self._rows.spread
        descents = []
        for start in starts:
            z = np.divide(start.resid, spread(start.bandwidth), out=start.resid)
            self._leave_the_ridge(z)
            descents.append(self._descent(start.q, z, tol or TOLERANCE, maxiter or MAXITER))
        return [
            end._replace(
                resid=np.multiply(end.resid, spread(start.bandwidth), out=end.resid),
                shared=start.shared + np.expand_dims(start.bandwidth, -1) * end.shared,
            )
            for start, end in zip(starts, self._run_together(descents), strict=True)
        ]

    def _run_together(self, descents: Sequence[_Descent]) -> list[Solution]:
        """Run descents so that their unit effects are profiled together. None affects another."""
        solutions: dict[int, Solution] = {}
        while True:
            requests = []
            for j, descent in enumerate(descents):
                if j not in solutions:
                    try:
                        requests.append(next(descent))
                    except StopIteration as end:
                        solutions[j] = end.value
            if not requests:
                return [solutions[j] for j in range(len(descents))]
            self._profiler.profile_unit_effects(*zip(*requests, strict=True))

    def _descent(self, q: float, z: Floats, tol: float, maxiter: int) -> _Descent:
        """Descend from the residuals `z`. After each ``yield`` the point has been filled in."""
        layout = self.layout
        point = self._profiler.point(q, z)
        yield point, self._loosest_unit_tol
        loss = self._loss(point)
        shared = np.zeros_like(self._column_weights)
        damping = np.ones(shared.shape[:-1])
        spare = np.empty_like(point.z)
        reuses_left = 0
        try_active_set = False
        for _ in range(maxiter):
            score_sums = np.where(self._held, 0.0, layout.shared_sums(point.terms[1]))
            mean_scores = np.abs(score_sums) / self._column_weights
            steepest = mean_scores.max(axis=-1, initial=0.0)
            converged = self._is_at_rest(point, mean_scores, tol)
            moving = ~converged & (damping <= _MAX_DAMPING)
            if not moving.any():
                break

            active = (
                active_set(layout, mean_scores) if try_active_set and steepest > _NEAR else None
            )
            try_active_set = False
            if active:
                shared[active.columns] += self._descend_active_set(active, point, tol, maxiter)
                yield point, np.inf
                loss = self._loss(point)
                reuses_left = 0
                continue

            try:
                # Near the end the curvature barely changes, and its factors serve a few more steps.
                if reuses_left and ((steepest < _NEAR) & (damping == self._least_damping)).all():
                    reuses_left -= 1
                else:
                    block = self._factor(point, mean_scores + 1e-3 * tol, damping)
                    reuses_left = _REUSES
                unit_scores, _ = self._profiler.derivatives(point.unit_sums)
                step, loadings_step = block.coefficients(unit_scores, score_sums)
            except np.linalg.LinAlgError:
                damping = 4 * damping
                continue
            damping = np.where(block.failed, 4 * damping, damping)
            moving = moving & ~block.failed

            # The trial shares the point's other arrays, so that no step has to take fresh memory.
            previous_z = point.z
            point = point._replace(z=layout.fitted(-step, -loadings_step, spare, base=previous_z))
            spare = previous_z
            yield point, self._unit_tolerance(steepest, moving, tol)
            trial_loss = self._loss(point)
            is_lower = moving & (trial_loss - loss <= ROUNDING * (self._rows.sizes + abs(loss)))
            if not is_lower.all():
                np.copyto(point.z, previous_z, where=self._rows.spread(~is_lower))
                yield point, np.inf
            relaxed = np.maximum(damping / 3, self._least_damping)
            damping = np.where(is_lower, relaxed, np.where(moving, 8 * damping, damping))
            loss = np.where(is_lower, trial_loss, loss)
            shared = np.where(is_lower[..., None], shared + step, shared)
            try_active_set = self._uses_active_sets and bool(is_lower)
        score = np.divide(point.terms[1], self.weights, out=spare)
        return Solution(point.z, score, shared, converged)

    def _is_at_rest(self, point: Point, mean_scores: Floats, tol: float) -> Any:
        """Say whether the shared columns' mean scores, and the units', are all small enough."""
        unit_scores = self._profiler.largest_scores(point.unit_sums) / self._profiler.unit_weights
        deviations = np.sqrt(point.q * (1 - point.q) / self._column_weights)
        limits = np.maximum(self._slack * deviations, tol)
        units_at_rest = self._units.max(unit_scores) <= limits.max(axis=-1, initial=tol)
        return (mean_scores <= limits).all(axis=-1) & units_at_rest

    def _unit_tolerance(self, steepest: Floats, moving: Bools, tol: float) -> Floats | float:
        """Return how well to profile the units: as far as the step is likely to have come."""
        if self.layout.units is None:
            return np.inf
        # Newton's method squares a small error, and gains at least a digit on a large one.
        expected = np.maximum(steepest * np.minimum(100 * steepest, 0.1), tol)
        tols = np.where(moving, np.minimum(expected, self._loosest_unit_tol), np.inf)
        return self._units.spread(tols)

    def _descend_active_set(
        self, active: ActiveSet, point: Point, tol: float, maxiter: int
    ) -> Floats:
        """Descend on an active set alone, moving the point's residuals. Return its levels' step."""
        held = np.arange(active.layout.n_shared) == len(active.columns)
        weights = self.weights[active.rows]
        solver = SmoothedSolver(active.layout, weights, self._profiler.kernel, held)
        descent = solver._descent(point.q, point.z[active.rows], max(active.tol, tol), maxiter)
        [end] = solver._run_together([descent])
        point.z[active.rows] = end.resid
        return end.shared[:-1]

    def _loss(self, point: Point) -> Any:
        if self.layout.units is None:
            return self._rows.sum(point.terms[0])
        return self._units.sum(point.unit_sums[0])

    def _factor(self, point: Point, mean_scores: Floats, damping: Floats) -> BlockSolve:
        """Factor the Newton equations, damped in proportion to each column's own mean score."""
        layout = self.layout
        steepest = mean_scores.max(axis=-1, initial=0.0)
        curvature = point.terms[2]
        _, unit_curvature = self._profiler.derivatives(point.unit_sums)
        if self._has_many_levels:
            # Some level always bends the wrong way, and a ridge for it would slow the rest. So
            # while the damping is high, negative curvature is left out.
            share_left_out = self._rows.spread(np.minimum(damping, 1.0))
            curvature = curvature - np.minimum(curvature, 0) * share_left_out
            unit_curvature = layout.unit_gram(curvature)
        root = None
        if layout.units:
            floor = self._units.spread(steepest.clip(_FLAT, 1e-2) * np.maximum(damping, 1.0))
            floor = floor * self._profiler.unit_weights / layout.units.sizes
            root = batched.damped_root(unit_curvature, floor)
        # With no curvature at all and a damping of one, a column then moves by about `RADIUS`.
        pressure = mean_scores + 0.1 * steepest[..., None]
        ridge = damping[..., None] * self._column_weights * pressure / RADIUS
        ridge = np.where(self._held, _HOLD * self._column_weights, ridge)
        return BlockSolve(layout, curvature, root, ridge, _STEP_ERROR)

    def _leave_the_ridge(self, z: Floats) -> None:
        """Move each unit a hair towards its mean.

        A unit midway between two observations sits on a ridge of the loss, where rounding would
        pick the way down, and with it make the result depend on the data's units.
        """
        for rows, units, chunk in self.layout.chunks:
            if chunk.units and chunk.factors is None:
                sums = chunk.units.sum(z[rows], self.weights[rows])
                means = sums / self._profiler.unit_weights[units]
                z[rows] -= chunk.units.spread(1e-4 * np.tanh(means + 1e-3))
