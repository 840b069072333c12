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
_STEPS = 30


class Point(NamedTuple):
    """One quantile's residuals in bandwidths, with the loss at them.

    `rows`, (3, n), has each row's weighted loss, score and curvature. `sums`, (1 + k + k^2, N), has
    each unit's loss and its first and second derivatives in the loadings.
    """

    q: float
    z: Floats
    rows: Floats
    sums: Floats


class _Pool(NamedTuple):
    """Unconverged units of any quantiles: their residuals, any uneven weights, and their q."""

    layout: Layout
    columns: list[Floats]
    q: Floats


class UnitProfiler:
    """Evaluates the smoothed loss, and moves the units down it."""

    def __init__(self, layout: Layout, weights: Floats, kernel: Kernel) -> None:
        self.layout, self.kernel = layout, kernel
        #: Each unit's weight.
        self.totals = layout.units.sum(weights) if layout.units else np.empty(0)
        self._weights = [] if weights.min() == weights.max() == 1 else [weights]

    def point(self, q: float, z: Floats) -> Point:
        """Return a point at `z`, for `profile_unit_effects` to fill in."""
        k = self.layout.block_size
        return Point(q, z, np.empty((3, len(z))), np.empty((1 + k + k * k, len(self.totals))))

    def derivatives(self, sums: Floats) -> tuple[Floats, Floats]:
        """Return the units' summed scores, (k, N), and curvatures, (k, k, N)."""
        k = self.layout.block_size
        return sums[1 : 1 + k], sums[1 + k :].reshape(k, k, sums.shape[1])

    def slopes(self, sums: Floats) -> Floats:
        """Return each unit's largest summed score."""
        return np.abs(self.derivatives(sums)[0]).max(axis=0, initial=0.0)

    def profile_unit_effects(self, points: Sequence[Point], tols: Sequence[Floats | float]) -> None:
        """Fill in each point from its residuals, moving units until their mean scores are small."""
        layout, units, limits = self.layout, self.layout.units, [tol * self.totals for tol in tols]
        chosen = [self._evaluate(*each) for each in zip(points, limits, strict=True)]
        counts = [len(each) for each in chosen]
        if units is None or not any(counts):
            return
        pairs, members = list(zip(points, chosen, strict=True)), np.concatenate(chosen)
        blocks, weights = layout.take_units(members, *self._weights)
        z = np.concatenate([units.take(each, point.z)[0] for point, each in pairs])
        pool = _Pool(blocks, [z, *weights], np.repeat([point.q for point in points], counts))
        sums = np.concatenate([point.sums.take(each, axis=1) for point, each in pairs], axis=1)
        goals = np.concatenate(list(map(np.take, limits, chosen)))
        shifts = self._descend(pool, sums, self.totals[members], goals)
        for (point, each), first in zip(pairs, np.cumsum(counts) - counts, strict=True):
            self._move(point, each, shifts[:, first : first + len(each)])

    def _loss(
        self, q: Floats | float, z: Floats, *weights: Floats, out: Floats | None = None
    ) -> Floats:
        loss = self.kernel.loss(z, q, out)
        return np.multiply(loss, weights[0], out=loss) if weights else loss

    def _evaluate(self, point: Point, limits: Floats) -> Ints:
        """Fill in a point, and return its unconverged units."""
        for rows, members, chunk in self.layout.chunks:
            weights = [each[rows] for each in self._weights]
            loss = self._loss(point.q, point.z[rows], *weights, out=point.rows[:, rows])
            if chunk.units:
                point.sums[:, members] = _by_unit(chunk, loss)
        return np.flatnonzero(self.slopes(point.sums) > limits)

    def _move(self, point: Point, chosen: Ints, shifts: Floats) -> None:
        """Change the chosen units' loadings."""
        assert self.layout.units is not None
        for run in self.layout.unit_runs(chosen):
            part, (z, *weights) = self.layout.take_units(chosen[run], point.z, *self._weights)
            z -= part.unit_fit(shifts[:, run])
            loss = self._loss(point.q, z, *weights)
            self.layout.units.put(chosen[run], (point.z, z), (point.rows, loss))
            point.sums[:, chosen[run]] = _by_unit(part, loss)

    def _descend(self, pool: _Pool, sums: Floats, totals: Floats, limits: Floats) -> Floats:
        """Return how far each unit's loadings move."""
        shifts = np.zeros((self.layout.block_size, len(totals)))
        active, radius = np.arange(len(totals)), np.full(len(totals), RADIUS)
        rounding = ROUNDING * (totals + sums[0] / 100)
        for _ in range(_STEPS):
            pull, gram = self.derivatives(sums)
            floor = np.sqrt(np.square(pull).sum(axis=0)) / radius
            before = shifts.take(active, axis=1)
            after = before + batched.solve(damped_root(gram, floor), pull)
            trial = self._shifted(pool, active, after)
            better = trial[0] - sums[0] <= rounding[active]
            shifts[:, active], sums = np.where(better, after, before), np.where(better, trial, sums)
            radius *= np.where(better, 1.5, 0.25)
            left = (self.slopes(sums) > limits[active]).nonzero()[0]
            if not len(left):
                break
            active, radius, sums = active[left], radius[left], sums.take(left, axis=1)
        return shifts

    def _shifted(self, pool: _Pool, chosen: Ints, shifts: Floats) -> Floats:
        """Return the sums that the chosen units would have with their loadings moved."""
        sums = []
        for run in pool.layout.unit_runs(chosen):
            part, (z, *weights) = pool.layout.take_units(chosen[run], *pool.columns)
            assert part.units is not None
            z -= part.unit_fit(shifts[:, run])
            q = part.units.spread(pool.q[chosen[run]])
            sums.append(_by_unit(part, self._loss(q, z, *weights)))
        return np.concatenate(sums, axis=1)


def _by_unit(layout: Layout, loss: Floats) -> Floats:
    units = layout.units
    assert units is not None
    if layout.factors is None:
        return units.sum(loss)
    gram = layout.unit_gram(loss[2]).reshape(-1, units.count)
    return np.concatenate([units.sum(loss[:1]), layout.unit_sums(loss[1]), gram])


def damped_root(gram: Floats, floor: Floats) -> Floats:
    """Factor each block after raising its diagonal until its curvature is about `floor` or more."""
    if len(gram) == 1:
        return 1 / np.sqrt(np.maximum(np.abs(gram), floor))
    shift = floor.copy()
    root, pivot = batched.inverse_root(batched.add_diagonal(gram, shift))
    unsafe = np.flatnonzero(pivot < floor / 2)
    while len(unsafe):
        shift[unsafe] = 3 * shift[unsafe] + 0.05 * np.abs(gram[:, :, unsafe]).max(axis=(0, 1))
        raised = batched.add_diagonal(gram[:, :, unsafe], shift[unsafe])
        root[:, :, unsafe], pivot = batched.inverse_root(raised)
        unsafe = unsafe[pivot < floor[unsafe] / 2]
    return root
