"""The check-loss minimiser, pooled or with effects or factors."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from panelformula._typing import Floats
from panelformula.linear.estimator import Estimate, Tuning
from panelformula.linear.quantile_loss import QuantileLoss
from panelformula.numerics.exact import ExactSolver
from panelformula.numerics.interior import Solution


class Exact(QuantileLoss):
    """Quantile regression with every effect free at each quantile."""

    name = "exact"
    title = "exact (the check loss)"
    options: ClassVar[tuple[str, ...]] = ("factors", "lags", "maxiter", "tol")
    needs_unit_effects = False

    @cached_property
    def solver(self) -> ExactSolver:
        """The solver, which keeps what all quantiles share."""
        return ExactSolver(self.layout, self.least_squares[1], self.weights, self.within)

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Minimise the check loss."""
        solution = self.solver.solve(q, tuning.tol, tuning.maxiter)
        return self._estimate(q, tuning, solution, self._tied(solution.resid))

    def _estimate(self, q: float, tuning: Tuning, solution: Solution, tied: float) -> Estimate:
        """Put a solution in the caller's units."""
        start = self.least_squares[0]
        params = self.basis.to_slopes @ (start + solution.shared[: len(start)])
        return Estimate(q, params, solution.resid, solution.score, tuning, solution.converged, tied)

    def _tied(self, resid: Floats, slack: float = 1e-6) -> float:
        """Return the share of rows on an exact fit, beyond those that it must pass through."""
        size = np.abs(resid)
        typical = float(np.minimum(size, 100 * np.median(size[:: len(size) // 999 + 1])).mean())
        on_fit = int(np.count_nonzero(size <= slack * max(typical, 1e-3 * size.mean())))
        return max(on_fit - self.layout.n_parameters, 0) / len(size)
