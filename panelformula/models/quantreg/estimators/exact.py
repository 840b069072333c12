"""The check-loss minimiser, pooled or with effects or factors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.layout import Stack, group_into_stacks
from panelformula.models.quantreg.estimators.base import Estimate, Tuning
from panelformula.models.quantreg.estimators.quantile_loss import QuantileLoss
from panelformula.solvers.exact import ExactSolver
from panelformula.solvers.interior import Solution


class Exact(QuantileLoss):
    """Quantile regression with every effect free at each quantile."""

    name = "exact"
    title = "exact (the check loss)"
    accepts = replace(QuantileLoss.accepts, options=("factors", "lags", "maxiter", "tol"))

    @cached_property
    def solver(self) -> ExactSolver:
        """The solver, which keeps what all quantiles share."""
        return ExactSolver(self.layout, self.least_squares[1], self.weights, self.within)

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Minimise the check loss."""
        solution = self.solver.solve(q, tuning.tol, tuning.maxiter)
        return self._estimate(q, tuning, solution, self._tied(solution.resid))

    @classmethod
    def fit_each(
        cls,
        estimators: Sequence[Self],
        quantiles: Sequence[float],
        tunings: Sequence[Sequence[Tuning]],
    ) -> list[list[Estimate]]:
        """Fit small samples side by side. Their tunings may differ in the bandwidth only."""
        found: dict[int, list[Estimate]] = {}
        for members in group_into_stacks([each.layout for each in estimators]):
            group, own = [estimators[j] for j in members], [tunings[j] for j in members]
            if len(members) == 1:
                found[members[0]] = group[0].fit(quantiles, own[0])
                continue
            stack = Stack.of([each.layout for each in group])
            fits = map(partial(cls._fit_stack, group, stack), quantiles, zip(*own, strict=True))
            found.update(zip(members, map(list, zip(*fits, strict=True)), strict=True))
        return [found[j] for j in range(len(estimators))]

    @classmethod
    def _fit_stack(
        cls, group: Sequence[Self], stack: Stack, q: float, tunings: Sequence[Tuning]
    ) -> list[Estimate]:
        """Fit one quantile of every sample in a stack."""
        solvers, common = [each.solver for each in group], tunings[0]
        solutions = ExactSolver.solve_stack(solvers, stack, q, common.tol, common.maxiter)
        return [
            each._estimate(q, tuning, solution, each._tied(solution.resid))
            for each, tuning, solution in zip(group, tunings, solutions, strict=True)
        ]

    def _estimate(self, q: float, tuning: Tuning, solution: Solution, tied: float) -> Estimate:
        """Put a solution in the caller's units."""
        start = self.least_squares[0]
        params = self.basis.to_slopes @ (start + solution.shared[: len(start)])
        converged = bool(solution.converged)
        return Estimate(q, params, solution.resid, solution.score, tuning, converged, tied)

    def _tied(self, resid: Floats, slack: float = 1e-6) -> float:
        """Return the share of rows on an exact fit, beyond those that it must pass through."""
        size = np.abs(resid)
        typical = float(np.minimum(size, 100 * np.median(size[:: len(size) // 999 + 1])).mean())
        on_fit = int(np.count_nonzero(size <= slack * max(typical, 1e-3 * size.mean())))
        return max(on_fit - self.layout.n_parameters, 0) / len(size)
