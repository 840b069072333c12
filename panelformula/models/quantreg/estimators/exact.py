"""The check-loss minimiser, pooled or with fixed effects or factors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.layout import group_into_stacks
from panelformula.linalg.threads import batches, map_threads
from panelformula.models.quantreg.estimators.base import Estimate, Tuning
from panelformula.models.quantreg.estimators.quantile_loss import QuantileLoss
from panelformula.solvers.exact import ExactSolver
from panelformula.solvers.interior import Solution

# A residual under this share of a typical one lies on the fit: far above the solver's tolerance.
_ON_FIT = 1e-6


class Exact(QuantileLoss):
    r"""Quantile regression with every fixed effect free at each quantile (Koenker 2004).

    .. math:: \min_{\alpha, \beta} \sum_{it} w_{it} \rho_q(y_{it} - \alpha_i - x_{it}'\beta)
    """

    name = "exact"
    title = "exact (the check loss)"
    accepts = replace(QuantileLoss.accepts, options=("factors", "lags", "maxiter", "tol"))

    @cached_property
    def solver(self) -> ExactSolver:
        """The solver, which keeps what all quantiles share."""
        return ExactSolver(self.layout, self.least_squares[1], self.weights, self.within)

    def fit(self, quantiles: Sequence[float], tunings: Sequence[Tuning]) -> list[Estimate]:
        """Fit several quantiles at a time. Their tunings may differ in the bandwidth only."""
        n_obs = len(self.weights)
        pairs = list(zip(quantiles, tunings, strict=True))
        by_batch = map_threads(
            lambda batch: self._fit_together(*zip(*batch, strict=True)),
            batches(pairs, n_obs),
            n_obs,
        )
        return list(chain.from_iterable(by_batch))

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Fit one quantile."""
        return self._fit_together([q], [tuning])[0]

    @classmethod
    def fit_each(
        cls,
        estimators: Sequence[Self],
        quantiles: Sequence[float],
        tunings: Sequence[Sequence[Tuning]],
    ) -> list[list[Estimate]]:
        """Fit small samples side by side. Their tunings may differ in the bandwidth only."""
        estimates: list[list[Estimate]] = [[] for _ in estimators]
        for members in group_into_stacks([estimator.layout for estimator in estimators]):
            group = [estimators[j] for j in members]
            if len(members) == 1:
                estimates[members[0]] = group[0].fit(quantiles, tunings[members[0]])
                continue
            for k, q in enumerate(quantiles):
                fits = cls._fit_side_by_side(group, q, [tunings[j][k] for j in members])
                for j, estimate in zip(members, fits, strict=True):
                    estimates[j].append(estimate)
        return estimates

    def draw_tuning(self, estimate: Estimate) -> Tuning | None:
        """Keep the tuning, and with it any bandwidth. Pooled draws would be no quicker."""
        has_only_fixed_effects = self.sample.absorbs_unit and not self.sample.factor_rule
        return estimate.tuning if has_only_fixed_effects else None

    def _fit_together(
        self, quantiles: Sequence[float], tunings: Sequence[Tuning]
    ) -> list[Estimate]:
        """Fit several quantiles of this sample."""
        solutions = self.solver.solve_many(quantiles, tunings[0].tol, tunings[0].maxiter)
        return [
            self._estimate(q, tuning, solution, self._tied_share(solution.resid))
            for q, tuning, solution in zip(quantiles, tunings, solutions, strict=True)
        ]

    @classmethod
    def _fit_side_by_side(
        cls, group: Sequence[Self], q: float, tunings: Sequence[Tuning]
    ) -> list[Estimate]:
        """Fit one quantile of several small samples."""
        solvers = [estimator.solver for estimator in group]
        solutions = ExactSolver.solve_each(solvers, q, tunings[0].tol, tunings[0].maxiter)
        return [
            estimator._estimate(q, tuning, solution, estimator._tied_share(solution.resid))
            for estimator, tuning, solution in zip(group, tunings, solutions, strict=True)
        ]

    def _estimate(self, q: float, tuning: Tuning, solution: Solution, tied: float) -> Estimate:
        """Put a solution, which is a shift from least squares, in the caller's units."""
        least_squares = self.least_squares[0]
        params = self.basis.to_slopes @ (least_squares + solution.shared[: len(least_squares)])
        converged = bool(solution.converged)
        return Estimate(q, params, solution.resid, solution.score, tuning, converged, tied)

    def _tied_share(self, resid: Floats, on_fit: float = _ON_FIT) -> float:
        """Return the share of observations on an exact fit, beyond those it must pass through."""
        size = np.abs(resid)
        # The mean size, with outliers capped. A thousand residuals are enough to set the cap.
        cap = 100 * np.median(size[:: len(size) // 999 + 1])
        typical = max(float(np.minimum(size, cap).mean()), 1e-3 * size.mean())
        n_on_fit = int(np.count_nonzero(size <= on_fit * typical))
        return max(n_on_fit - self.layout.n_parameters, 0) / len(size)
