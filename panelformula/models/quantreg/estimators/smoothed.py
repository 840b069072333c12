"""The smoothed-loss estimator of Galvao and Kato (2016), and with factors of Chen (2024)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, repeat, starmap
from typing import Self

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.layout import Layout, Stack
from panelformula.linalg.threads import batches, map_threads
from panelformula.models.quantreg.estimators.base import Estimate, Tuning
from panelformula.models.quantreg.estimators.exact import Exact
from panelformula.smoothing.kernels import KERNELS
from panelformula.solvers.exact import ExactSolver
from panelformula.solvers.interior import Solution
from panelformula.solvers.smoothed import SmoothedSolver, Start

# The start's relative duality gap. Smoothing moves the loss by more, so solving on is wasted.
_LOOSE_START = 2e-3
# Under the 5% of ties that draws a caveat, so that a loose start cannot hide them.
_SUSPECT_SHARE = 0.03


class Smoothed(Exact):
    """Descends the smoothed loss from the exact fit."""

    name = "smoothed"
    title = "smoothed (Galvao and Kato 2016)"
    accepts = replace(Exact.accepts, options=(*Exact.accepts.options, "bandwidth", "kernel"))

    def fit(self, quantiles: Sequence[float], tunings: Sequence[Tuning]) -> list[Estimate]:
        """Minimise the smoothed loss, at several quantiles at a time."""
        pairs, n = list(zip(quantiles, tunings, strict=True)), len(self.weights)
        return list(chain.from_iterable(map_threads(self._fit_together, batches(pairs, n), n)))

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Minimise the smoothed loss."""
        return self._fit_together([(q, tuning)])[0]

    def _fit_together(self, pairs: Sequence[tuple[float, Tuning]]) -> list[Estimate]:
        """Fit quantiles whose tunings differ in the bandwidth at most."""
        common = replace(pairs[0][1], kernel=self._order(pairs[0][1]))
        starts, tied = zip(*starmap(self._start, pairs), strict=True)
        solutions = _descend(self.layout, self.weights, starts, common)
        return [
            self._estimate(q, replace(common, bandwidth=bandwidth), solution, share)
            for (q, bandwidth, _, _), solution, share in zip(starts, solutions, tied, strict=True)
        ]

    @classmethod
    def _fit_stack(
        cls, group: Sequence[Self], stack: Stack, q: float, tunings: Sequence[Tuning]
    ) -> list[Estimate]:
        common = replace(tunings[0], kernel=group[0]._order(tunings[0]))
        solvers, tol = [each.solver for each in group], group[0]._start_tolerance(common)
        exact = ExactSolver.solve_stack(solvers, stack, q, tol)
        starts, tied = zip(*map(cls._start, group, repeat(q), tunings, exact), strict=True)
        weights = np.concatenate([each.weights for each in group])
        [end] = _descend(stack, weights, [Start.stacked(starts)], common)
        return [
            each._estimate(q, replace(common, bandwidth=start.bandwidth), solution, share)
            for each, start, solution, share in zip(
                group, starts, end.unstack(stack), tied, strict=True
            )
        ]

    def _order(self, tuning: Tuning) -> int:
        return tuning.kernel or (4 if self.effects.factors is None else 8)

    def _start_tolerance(self, tuning: Tuning) -> float | None:
        loose = self.effects.factors is not None or (self.solver.is_slow and not tuning.paper)
        return _LOOSE_START if loose else None

    def _start(
        self, q: float, tuning: Tuning, start: Solution | None = None
    ) -> tuple[Start, float]:
        """Return a nearly exact fit, the bandwidth it implies, and its share of tied rows."""
        loose, tied = self._start_tolerance(tuning), 0.0
        start = start or self.solver.solve(q, loose, rough=not (loose or tuning.paper))
        if not loose:
            tied = self._tied(start.resid)
        # A loose fit leaves tied rows only near it, where rows of quiet units lie too.
        elif self._tied(start.resid, 10 * loose) > _SUSPECT_SHARE:
            exact = self.solver.solve(q)
            start, tied = exact if self.effects.factors is None else start, self._tied(exact.resid)
        bandwidth = tuning.bandwidth or self._bandwidth(start.resid, tuning.paper)
        return Start(q, bandwidth, start.resid, start.shared), tied

    def _bandwidth(self, resid: Floats, paper: bool) -> float:
        if self.effects.factors is None:
            return self.sample.bandwidth(resid, 1 / 7, paper)
        return 1.5 * len(resid) ** (-1 / 14) if paper else self.sample.bandwidth(resid, 1 / 14)


def _descend(
    layout: Layout, weights: Floats, starts: Sequence[Start], tuning: Tuning
) -> list[Solution]:
    assert tuning.kernel
    solver = SmoothedSolver(layout, weights, KERNELS[tuning.kernel], slack=tuning.slack)
    return solver.solve(starts, tuning.tol, tuning.maxiter)
