"""The smoothed-loss estimator of Galvao and Kato (2016), and with factors of Chen (2024)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Self

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.layout import Layout, Stack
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
# In standard errors. Noise of this size in each draw would raise a standard error by half a
# percent; tests/benchmarks/many_fits.py measures what it does.
_DRAW_SLACK = 0.1


class Smoothed(Exact):
    r"""Descends the smoothed loss from the exact fit.

    .. math:: \min_{\alpha, \beta} \sum_{it} w_{it} \, u_{it} \{q - G(u_{it} / h)\}, \qquad
              u_{it} = y_{it} - \alpha_i - x_{it}'\beta

    This is equation (2.3) of Galvao and Kato, and (4) of Chen. :math:`G(z)` is the kernel's
    integral from z upwards, and `smoothing.kernels` has the loss and its derivatives. The kernel
    has order 4 and :math:`h = s n^{-1/7}`, where s is a robust scale of the exact fit's residuals.
    With factors it has order 8 and :math:`h = s n^{-1/14}`. Under ``bandwidth="paper"``, s is the
    residuals' standard deviation, or with factors 1.5.

    The influence and the bias are those of `quantile_loss.QuantileLoss`.
    """

    name = "smoothed"
    title = "smoothed (Galvao and Kato 2016)"
    accepts = replace(Exact.accepts, options=(*Exact.accepts.options, "bandwidth", "kernel"))

    def draw_tuning(self, estimate: Estimate) -> Tuning | None:
        """Let a draw stop near its optimum, unless the user gave a tolerance."""
        tuning = super().draw_tuning(estimate)
        return replace(tuning, slack=_DRAW_SLACK) if tuning and tuning.tol is None else tuning

    def _fit_together(
        self, quantiles: Sequence[float], tunings: Sequence[Tuning]
    ) -> list[Estimate]:
        common = self._with_kernel(tunings[0])
        tol = self._start_tolerance(common)
        rough = not (tol or common.paper)
        exact = self.solver.solve_many(quantiles, tol, rough=rough, slack=common.slack)
        starts, tied = zip(*map(self._start, quantiles, tunings, exact), strict=True)
        solutions = _descend(self.layout, self.weights, starts, common)
        return [
            self._estimate(start.q, replace(common, bandwidth=start.bandwidth), solution, share)
            for start, solution, share in zip(starts, solutions, tied, strict=True)
        ]

    @classmethod
    def _fit_side_by_side(
        cls, group: Sequence[Self], q: float, tunings: Sequence[Tuning]
    ) -> list[Estimate]:
        common = group[0]._with_kernel(tunings[0])
        solvers = [estimator.solver for estimator in group]
        exact = ExactSolver.solve_each(solvers, q, group[0]._start_tolerance(common))
        starts, tied = zip(*map(cls._start, group, repeat(q), tunings, exact), strict=True)
        stack = Stack.of([estimator.layout for estimator in group])
        weights = np.concatenate([estimator.weights for estimator in group])
        [joint] = _descend(stack, weights, [Start.stacked(starts)], common)
        return [
            estimator._estimate(q, replace(common, bandwidth=start.bandwidth), solution, share)
            for estimator, start, solution, share in zip(
                group, starts, joint.unstack(stack), tied, strict=True
            )
        ]

    def _with_kernel(self, tuning: Tuning) -> Tuning:
        """Fill in the kernel's order."""
        return replace(tuning, kernel=tuning.kernel or (4 if self.effects.factors is None else 8))

    def _start_tolerance(self, tuning: Tuning) -> float | None:
        """Return a loose tolerance for the exact fit where solving it in full would be slow."""
        is_slow = self.effects.factors is not None or (self.solver.is_slow and not tuning.paper)
        return _LOOSE_START if is_slow else None

    def _start(self, q: float, tuning: Tuning, exact: Solution) -> tuple[Start, float]:
        """Return the start that a nearly exact fit gives, and its share of tied observations."""
        tol = self._start_tolerance(tuning)
        tied = 0.0
        if tol is None:
            tied = self._tied_share(exact.resid)
        elif self._tied_share(exact.resid, 10 * tol) > _SUSPECT_SHARE:
            # A loose fit leaves ties only near it, where quiet units' observations lie too.
            in_full = self.solver.solve(q)
            tied = self._tied_share(in_full.resid)
            if self.effects.factors is None:
                exact = in_full
        bandwidth = tuning.bandwidth or self._default_bandwidth(exact.resid, tuning.paper)
        return Start(q, bandwidth, exact.resid, exact.shared), tied

    def _default_bandwidth(self, resid: Floats, paper: bool) -> float:
        if self.effects.factors is None:
            return self.sample.bandwidth(resid, 1 / 7, paper)
        if paper:
            return 1.5 * len(resid) ** (-1 / 14)
        return self.sample.bandwidth(resid, 1 / 14)


def _descend(
    layout: Layout, weights: Floats, starts: Sequence[Start], tuning: Tuning
) -> list[Solution]:
    assert tuning.kernel
    solver = SmoothedSolver(layout, weights, KERNELS[tuning.kernel], slack=tuning.slack)
    return solver.solve(starts, tuning.tol, tuning.maxiter)
