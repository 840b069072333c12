"""Each unit's own descent of the smoothed loss, with the shared coefficients held.

The loss is not convex, and one damping factor for all units would move at the pace of the worst.
So each unit has its own trust radius, and only the units not yet at rest are worked on. The last
few take many small steps, so those of several quantiles take them together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg import batched
from panelformula.linalg.layout import Layout
from panelformula.smoothing.kernels import Kernel

#: How far a first step may go, in bandwidths.
RADIUS = 0.5
#: The share of a loss that a comparison puts down to rounding.
ROUNDING = 1e-13
# A unit still moving after these goes on in the next Newton step.
_MAX_STEPS = 30
# The trust radius after a step that lowers the loss, and after one that does not.
_WIDEN = 1.5
_NARROW = 0.25
# Past this share of the units, evaluating them all is quicker than picking out those that moved.
_MOST_UNITS = 0.4


class Point(NamedTuple):
    """One quantile's residuals, with the smoothed loss at them.

    Attributes
    ----------
    z : (n,) array
        The residuals, in bandwidths.
    terms : (3, n) array
        Each observation's weighted loss, score and curvature.
    unit_sums : (1 + k + k^2, N) array
        Each unit's loss, and its first and second derivatives in the loadings.
    """

    q: float
    z: Floats
    terms: Floats
    unit_sums: Floats


class _MovingUnits(NamedTuple):
    """The units not yet at rest, of any quantiles, as one layout."""

    layout: Layout
    #: Their residuals, and then their weights unless those are all one.
    arrays: list[Floats]
    #: Each unit's quantile.
    q: Floats


class UnitProfiler:
    """Evaluates the smoothed loss, and moves the units down it."""

    def __init__(self, layout: Layout, weights: Floats, kernel: Kernel) -> None:
        self.layout = layout
        self.kernel = kernel
        self.unit_weights = layout.units.sum(weights) if layout.units else np.empty(0)
        self._uneven_weights = [] if weights.min() == weights.max() == 1 else [weights]

    def point(self, q: float, z: Floats) -> Point:
        """Return a point at `z`, for `profile_unit_effects` to fill in."""
        k = self.layout.block_size
        return Point(q, z, np.empty((3, len(z))), np.empty((1 + k + k * k, len(self.unit_weights))))

    def derivatives(self, unit_sums: Floats) -> tuple[Floats, Floats]:
        """Return the units' summed scores, (k, N), and curvatures, (k, k, N)."""
        k = self.layout.block_size
        return unit_sums[1 : 1 + k], unit_sums[1 + k :].reshape(k, k, unit_sums.shape[1])

    def largest_scores(self, unit_sums: Floats) -> Floats:
        """Return the size of each unit's largest summed score."""
        return np.abs(self.derivatives(unit_sums)[0]).max(axis=0, initial=0.0)

    def profile_unit_effects(self, points: Sequence[Point], tols: Sequence[Floats | float]) -> None:
        """Fill in each point from its residuals, moving units until their mean scores are small."""
        units = self.layout.units
        limits = [tol * self.unit_weights for tol in tols]
        restless = []
        for point, limit in zip(points, limits, strict=True):
            self._evaluate(point)
            restless.append(np.flatnonzero(self.largest_scores(point.unit_sums) > limit))
        counts = [len(chosen) for chosen in restless]
        if units is None or not any(counts):
            return
        pairs = list(zip(points, restless, strict=True))
        members = np.concatenate(restless)
        layout, weights = self.layout.take_units(members, *self._uneven_weights)
        z = np.concatenate([units.take(chosen, point.z)[0] for point, chosen in pairs])
        moving = _MovingUnits(layout, [z, *weights], np.repeat([p.q for p in points], counts))
        unit_sums = np.hstack([point.unit_sums.take(chosen, axis=1) for point, chosen in pairs])
        goals = np.concatenate(list(map(np.take, limits, restless)))
        shifts = self._descend(moving, unit_sums, self.unit_weights[members], goals)
        for (point, chosen), first in zip(pairs, np.cumsum(counts) - counts, strict=True):
            self._move(point, chosen, shifts[:, first : first + len(chosen)])

    def _terms(
        self, q: Floats | float, z: Floats, *weights: Floats, out: Floats | None = None
    ) -> Floats:
        """Return each observation's weighted loss, score and curvature, (3, n)."""
        terms = self.kernel.loss(z, q, out)
        return np.multiply(terms, weights[0], out=terms) if weights else terms

    def _evaluate(self, point: Point) -> None:
        """Fill in a point from its residuals."""
        for rows, units, chunk in self.layout.chunks:
            weights = [array[rows] for array in self._uneven_weights]
            terms = self._terms(point.q, point.z[rows], *weights, out=point.terms[:, rows])
            if chunk.units:
                point.unit_sums[:, units] = _sum_by_unit(chunk, terms)

    def _move(self, point: Point, chosen: Ints, shifts: Floats) -> None:
        """Change the chosen units' loadings by `shifts`, (k, chosen)."""
        assert self.layout.units is not None
        if len(chosen) > _MOST_UNITS * len(self.unit_weights):
            all_shifts = np.zeros((len(shifts), len(self.unit_weights)))
            all_shifts[:, chosen] = shifts
            for rows, units, chunk in self.layout.chunks:
                point.z[rows] -= chunk.unit_fit(all_shifts[:, units])
            self._evaluate(point)
            return
        for run in self.layout.unit_runs(chosen):
            members = chosen[run]
            part, (z, *weights) = self.layout.take_units(members, point.z, *self._uneven_weights)
            z -= part.unit_fit(shifts[:, run])
            terms = self._terms(point.q, z, *weights)
            self.layout.units.put(members, (point.z, z), (point.terms, terms))
            point.unit_sums[:, members] = _sum_by_unit(part, terms)

    def _descend(
        self, moving: _MovingUnits, unit_sums: Floats, unit_weights: Floats, limits: Floats
    ) -> Floats:
        """Return how far each unit's loadings move, (k, units), by trust-region Newton steps."""
        n_units = len(unit_weights)
        shifts = np.zeros((self.layout.block_size, n_units))
        active = np.arange(n_units)
        radius = np.full(n_units, RADIUS)
        rounding = ROUNDING * (unit_weights + unit_sums[0] / 100)
        for _ in range(_MAX_STEPS):
            score, curvature = self.derivatives(unit_sums)
            # At this curvature the step is just as long as the radius.
            least_curvature = np.sqrt(np.square(score).sum(axis=0)) / radius
            before = shifts.take(active, axis=1)
            after = before + batched.solve(batched.damped_root(curvature, least_curvature), score)
            trial_sums = self._sums_if_shifted(moving, active, after)
            is_lower = trial_sums[0] - unit_sums[0] <= rounding[active]
            shifts[:, active] = np.where(is_lower, after, before)
            unit_sums = np.where(is_lower, trial_sums, unit_sums)
            radius *= np.where(is_lower, _WIDEN, _NARROW)
            restless = (self.largest_scores(unit_sums) > limits[active]).nonzero()[0]
            if not len(restless):
                break
            active = active[restless]
            radius = radius[restless]
            unit_sums = unit_sums.take(restless, axis=1)
        return shifts

    def _sums_if_shifted(self, moving: _MovingUnits, chosen: Ints, shifts: Floats) -> Floats:
        """Return the sums that the chosen units would have with their loadings moved."""
        unit_sums = []
        for run in moving.layout.unit_runs(chosen):
            part, (z, *weights) = moving.layout.take_units(chosen[run], *moving.arrays)
            assert part.units is not None
            z -= part.unit_fit(shifts[:, run])
            q = part.units.spread(moving.q[chosen[run]])
            unit_sums.append(_sum_by_unit(part, self._terms(q, z, *weights)))
        return np.concatenate(unit_sums, axis=1)


def _sum_by_unit(layout: Layout, terms: Floats) -> Floats:
    """Turn a `Point`'s `terms` into its `unit_sums`."""
    units = layout.units
    assert units is not None
    if layout.factors is None:
        return units.sum(terms)
    curvature = layout.unit_gram(terms[2]).reshape(-1, units.count)
    return np.concatenate([units.sum(terms[:1]), layout.unit_sums(terms[1]), curvature])
