"""The part of a many-level panel where a descent is still under way.

Each level's loss has dips of its own, so a few levels are still sliding long after the others have
come to rest. Steps on their units alone cost a fraction of a step on the whole panel.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.cholesky import ridge_scales
from panelformula.linalg.layout import Layout, Stack
from panelformula.smoothing.kernels import Kernel
from panelformula.smoothing.scale import quantile
from panelformula.solvers.interior import Solution
from panelformula.solvers.unit_descent import RADIUS, ROUNDING, Point, UnitProfiler, damped_root

# Under this, a step's cost is mostly Python's overhead.
_MIN_ROWS = 20_000
# The part's share of the observations, and how much steeper than the others its steepest level
# must be. Chosen on the benchmark's worker and industry-year panels.
_SHARE, _CONTRAST = 0.1, 10


class Part(NamedTuple):
    """Units with all their `rows`, and one fixed effect whose levels are these shared `columns`.

    One more level, the last, stands for all that have rows elsewhere too and so must be held.
    None of those has a mean score above `calm`.
    """

    layout: Layout
    rows: Ints
    columns: Ints
    calm: float


def active_set(layout: Layout, slope: Floats) -> Part | None:
    """Return the units at the steepest levels of the largest further effect, if they stand out."""
    if layout.units is None or layout.n_rows < _MIN_ROWS:
        return None
    widest = int(np.argmax(layout.levels))
    codes, span = layout.effects[widest], layout.spans[1 + widest]
    steepest = layout.units.spread(layout.units.max(slope[span].take(codes)))
    calm = quantile(steepest, 1 - _SHARE)
    if slope[span].max() <= _CONTRAST * calm:
        return None
    rows, free = np.flatnonzero(steepest > calm), np.flatnonzero(slope[span] > calm)
    numbers = np.full(layout.levels[widest], len(free))
    numbers[free] = np.arange(len(free))
    blocks = layout.without_slopes.without_effects.take(rows)
    part = Layout(blocks.x, blocks.units, blocks.factors, (numbers[codes[rows]],), (len(free) + 1,))
    return Part(part, rows, span.start + free, calm)


# The mean score. A standard error is 1/sqrt(n) on this scale, so far above it.
TOLERANCE = 1e-9
# Rejected steps count too. A fit that takes this many has stalled.
MAXITER = 500
# With this many, some level nearly always has negative curvature.
_MANY_LEVELS = 30
# The units' mean score while the shared coefficients are still far off.
_ROUGH = 1e-3
# Of thousands of units, some rest near a ridge and would slide off one by one, each at the cost of
# a step on the whole panel. From this many units and observations they are seen down at once.
_MANY_UNITS, _MANY_ROWS, _THOROUGH = 1_000, 50_000, 1e-6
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


class SmoothedSolver:
    """Finds a stationary point of the smoothed loss, no higher than the start.

    The dense regressors and each unit's factors should have a mean square of one, and the
    weights should average one. Shared coefficients that are `held` do not move. With `slack`, it
    also stops once each one's score is within that many of its standard deviations.
    """

    def __init__(
        self,
        layout: Layout,
        weights: Floats,
        kernel: Kernel,
        held: Bools | bool = False,
        slack: float = 0.0,
    ) -> None:
        self.layout, self.weights, self._held = layout, weights, held
        self._profiler = UnitProfiler(layout, weights, kernel)
        self._rows, self._units = layout.problem_rows, layout.problem_units
        slopes = np.multiply.outer(self._rows.sizes, np.ones(len(layout.x)))
        self._size = ridge_scales(np.hstack([slopes, layout.without_slopes.shared_sums(weights)]))
        self._many_levels = sum(layout.levels) > _MANY_LEVELS
        large = (self._units.sizes >= _MANY_UNITS) & (self._rows.sizes >= _MANY_ROWS)
        self._rough = _THOROUGH if np.all(large) else _ROUGH
        self._slack = slack
        # A part of a part costs more in overhead than it saves, and a stack's problems are small.
        self._settles = self._many_levels and held is False and not isinstance(layout, Stack)

    def solve(
        self, starts: Sequence[Start], tol: float | None, maxiter: int | None
    ) -> list[Solution]:
        """Descend from each start, until the mean score of every column is within `tol` of zero."""
        spread = self._rows.spread
        for start in starts:
            self._leave_the_ridge(np.divide(start.resid, spread(start.bandwidth), out=start.resid))
        limits = tol or TOLERANCE, maxiter or MAXITER
        ends = self._in_step([self._descent(start.q, start.resid, *limits) for start in starts])
        return [
            end._replace(
                resid=np.multiply(end.resid, spread(start.bandwidth), out=end.resid),
                shared=start.shared + np.expand_dims(start.bandwidth, -1) * end.shared,
            )
            for start, end in zip(starts, ends, strict=True)
        ]

    def _in_step(self, descents: Sequence[_Descent]) -> list[Solution]:
        """Run descents so that their unit effects are profiled together. None affects another."""
        found: dict[int, Solution] = {}
        while True:
            waiting = []
            for j, descent in enumerate(descents):
                try:
                    waiting += [] if j in found else [next(descent)]
                except StopIteration as end:
                    found[j] = end.value
            if not waiting:
                return [found[j] for j in range(len(descents))]
            self._profiler.profile_unit_effects(*zip(*waiting, strict=True))

    def _descent(self, q: float, z: Floats, tol: float, maxiter: int) -> _Descent:
        """Descend, yielding each new point and a tolerance to profile its unit effects to."""
        layout, profiler, rows = self.layout, self._profiler, self._rows
        shared, damping = np.zeros_like(self._size), np.ones(self._size.shape[:-1])
        least, reuses, may_settle = 0.001 if self._many_levels else 0.1, 0, False
        point = profiler.point(q, z)
        yield point, self._rough
        loss, spare = self._loss(point), np.empty_like(point.z)
        for _ in range(maxiter):
            gradient = np.where(self._held, 0.0, layout.shared_sums(point.rows[1]))
            slope = np.abs(gradient) / self._size
            steepest = slope.max(axis=-1, initial=0.0)
            converged = self._at_rest(point, slope, tol)
            if not (moving := ~converged & (damping <= _MAX_DAMPING)).any():
                break
            if may_settle and steepest > _NEAR and (part := active_set(layout, slope)):
                shared[part.columns] += self._settle(part, point, tol, maxiter)
                yield point, np.inf
                loss, reuses, may_settle = self._loss(point), 0, False
                continue
            may_settle = False
            try:
                # Near the end the curvature barely changes, and its factors serve a few more steps.
                if reuses and ((steepest < _NEAR) & (damping == least)).all():
                    reuses -= 1
                else:
                    block, reuses = self._factor(point, slope + 1e-3 * tol, damping), _REUSES
                change, loadings = block.coefficients(profiler.derivatives(point.sums)[0], gradient)
            except np.linalg.LinAlgError:
                damping = 4 * damping
                continue
            damping, moving = np.where(block.failed, 4 * damping, damping), moving & ~block.failed
            # The trial shares the point's other arrays, so that no step has to take fresh memory.
            trial = point._replace(z=layout.fitted(-change, -loadings, spare, base=point.z))
            yield trial, self._unit_tolerance(steepest, moving, tol)
            after = self._loss(trial)
            better = moving & (after - loss <= ROUNDING * (rows.sizes + abs(loss)))
            damping = np.where(better, np.maximum(damping / 3, least), damping * 8.0**moving)
            point, spare = trial, point.z
            if not better.all():
                np.copyto(point.z, spare, where=rows.spread(~better))
                yield point, np.inf
            loss = np.where(better, after, loss)
            shared = np.where(better[..., None], shared + change, shared)
            may_settle = self._settles and bool(better)
        score = np.divide(point.rows[1], self.weights, out=spare)
        return Solution(point.z, score, shared, converged)

    def _at_rest(self, point: Point, slope: Floats, tol: float) -> Any:
        """Say whether the shared columns' mean scores, and the units', are all small enough."""
        imbalance = self._units.max(self._profiler.slopes(point.sums) / self._profiler.totals)
        enough = np.maximum(self._slack * np.sqrt(point.q * (1 - point.q) / self._size), tol)
        return (slope <= enough).all(axis=-1) & (imbalance <= enough.max(axis=-1, initial=tol))

    def _unit_tolerance(self, steepest: Floats, moving: Bools, tol: float) -> Floats | float:
        """Return how well to profile the units: as far as the step is likely to have come."""
        if self.layout.units is None:
            return np.inf
        goal = np.maximum(steepest * np.minimum(100 * steepest, 0.1), tol)
        return self._units.spread(np.where(moving, np.minimum(goal, self._rough), np.inf))

    def _settle(self, part: Part, point: Point, tol: float, maxiter: int) -> Floats:
        """Descend on a part alone, moving the point's residuals. Returns its levels' change."""
        weights, kernel = self.weights[part.rows], self._profiler.kernel
        held = np.arange(part.layout.n_shared) == len(part.columns)
        solver = SmoothedSolver(part.layout, weights, kernel, held)
        descent = solver._descent(point.q, point.z[part.rows], max(part.calm, tol), maxiter)
        [end] = solver._in_step([descent])
        point.z[part.rows] = end.resid
        return end.shared[:-1]

    def _loss(self, point: Point) -> Any:
        if self.layout.units is None:
            return self._rows.sum(point.rows[0])
        return self._units.sum(point.sums[0])

    def _factor(self, point: Point, slope: Floats, damping: Floats) -> BlockSolve:
        """Factor the Newton equations, damped in proportion to each column's own slope."""
        layout, root, steepest = self.layout, None, slope.max(axis=-1, initial=0.0)
        curvature, gram = point.rows[2], self._profiler.derivatives(point.sums)[1]
        if self._many_levels:
            # Some level always bends the wrong way, and a ridge for it would slow the rest.
            share = self._rows.spread(np.minimum(damping, 1.0))
            curvature = curvature - np.minimum(curvature, 0) * share
            gram = layout.unit_gram(curvature)
        if layout.units:
            flat = self._units.spread(steepest.clip(_FLAT, 1e-2) * np.maximum(damping, 1.0))
            root = damped_root(gram, flat * self._profiler.totals / layout.units.sizes)
        ridge = damping[..., None] * self._size * (slope + 0.1 * steepest[..., None]) / RADIUS
        ridge = np.where(self._held, _HOLD * self._size, ridge)
        return BlockSolve(layout, curvature, root, ridge, _STEP_ERROR)

    def _leave_the_ridge(self, z: Floats) -> None:
        """Move each unit a hair towards its mean.

        A unit midway between two rows sits on a ridge of the loss, where rounding would pick
        the way down, and with it make the result depend on the data's units.
        """
        for rows, members, chunk in self.layout.chunks:
            if chunk.units and chunk.factors is None:
                means = (
                    chunk.units.sum(z[rows], self.weights[rows]) / self._profiler.totals[members]
                )
                z[rows] -= chunk.units.spread(1e-4 * np.tanh(means + 1e-3))
