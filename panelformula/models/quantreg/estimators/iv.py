r"""Instrumental-variable quantiles (Chernozhukov and Hansen 2006; Kaplan and Sun 2017).

With :math:`\hat x` the first stage's fitted values, :math:`u = y - a - x'\beta` the residuals and
:math:`G(z) = 1 / (1 + e^z)`, the estimate solves

.. math:: \sum_{it} w_{it} \hat x_{it} \{q - G(u_{it} / h)\} = 0,

and the same equation with each fixed effect's dummy, or each unit's observed factors, in place of
:math:`\hat x`. The influence is :math:`J^{-1} w \hat z \{q - G(u / h)\}`, where :math:`\hat z` is
:math:`\hat x` net of the fixed effects under the density weights :math:`f`, and
:math:`J = \sum w f \hat z x'`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from operator import attrgetter

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.estimators.base import Estimate, Tuning
from panelformula.models.quantreg.estimators.quantile_loss import QuantileLoss
from panelformula.models.quantreg.estimators.sandwich import Bread
from panelformula.solvers.instrumented import MAXITER, TOLERANCE, InstrumentedSolver, Root

# The bandwidth is this times s n^(-1/4). Smoothing then biases a slope by about 0.15 standard
# errors times its change across quantiles, in scales, at any sample size.
_BANDWIDTH = 0.35
# The least correlation of a regressor with its instruments that is more than rounding.
_RELATED = 1e-8
# Equations this many standard errors from zero reject the model, which a true one does 0.3% of
# the time. Roots as many standard errors apart are distinct.
_FAR = 3.0
# A root that is sought near a change of sign starts from this share of the residuals' scale, since
# a wide bandwidth would smooth that change away. So many of the nearest changes are tried.
_NARROW_START = 0.1
_RESTARTS = 3


def default_bandwidth(sample: PanelData, resid: Floats) -> float:
    """Return the bandwidth of the smoothed equations, for these residuals."""
    return _BANDWIDTH * sample.bandwidth(resid, 1 / 4)


@dataclass(frozen=True, kw_only=True)
class _RootEstimate(Estimate):
    """An estimate with the solver's own coordinates of its endogenous slopes."""

    root: Floats


class InstrumentedBread(Bread):
    """`Bread` for the unsymmetric Jacobian ``sum w zhat x'``."""

    def __init__(self, estimator: "Instrumented", density: Floats) -> None:
        self.density = density
        z = estimator.mean_regression.fitted_basis
        if estimator.effects.units is not None:
            z = BlockSolve(estimator.effects, density).residuals(z)
        jacobian = inner(z * density, estimator.basis.x)
        self.inverse = estimator.basis.to_slopes @ np.linalg.pinv(jacobian, rcond=1e-14)
        self.directions = linear_combination(self.inverse, z)


class Instrumented(QuantileLoss):
    """Makes the share of outcomes below the fit unrelated to the instruments and fixed effects."""

    name = "iv"
    title = "iv (Chernozhukov and Hansen 2006, smoothed as in Kaplan and Sun 2017)"
    meaning = "the causal effect on the quantile of {outcome}, given the controls{effects}"
    accepts = replace(
        QuantileLoss.accepts,
        options=("factors", "bandwidth", "lags", "maxiter", "tol"),
        instruments="required",
    )

    @property
    def solves_equations(self) -> bool:
        """It does."""
        return True

    @property
    def n_exogenous(self) -> int:
        """The number of exogenous regressors in the fit, whose columns lead the basis."""
        return int(self.basis.kept[: len(self.sample.exogenous)].sum())

    @cached_property
    def solver(self) -> InstrumentedSolver:
        """The solver. The basis is built in order, so its endogenous columns are net of others."""
        first = self.n_exogenous
        instruments = self.mean_regression.fitted_basis[first:]
        strengths = np.linalg.eigvalsh(inner(instruments * self.weights, instruments))
        if strengths.min(initial=np.inf) < _RELATED**2 * len(self.weights):
            raise EstimationError(
                "The instruments do not move every endogenous regressor, given the controls and "
                "fixed effects. Add an instrument that does."
            )
        layout = replace(self.effects, x=self.basis.x[:first])
        return InstrumentedSolver(
            layout, self.least_squares[1], self.basis.x[first:], instruments, self.weights
        )

    def _root(self, q: float, tuning: Tuning, start: Floats, share: float) -> Root:
        """Follow a root down from a `share` of the residuals' scale."""
        solver = self.solver
        widest = share * self.sample.bandwidth(solver.y - start @ solver.endogenous, 0)
        # A mass of tied outcomes would draw the default ever lower.
        floor = default_bandwidth(self.sample, solver.y) / 100

        def narrowest(resid: Floats) -> float:
            return tuning.bandwidth or max(default_bandwidth(self.sample, resid), floor)

        return solver.solve(
            q, start, widest, narrowest, tuning.tol or TOLERANCE, tuning.maxiter or MAXITER
        )

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Follow the root from 2SLS, and if it is lost look for one elsewhere."""
        zero = np.zeros(len(self.solver.endogenous))
        root = self._root(q, tuning, zero, 1.0)
        if not root.converged and tuning.maxiter is None:
            starts = sorted(
                (start for start, _ in self.solver.crossings(q, zero)), key=np.linalg.norm
            )
            for start in islice(starts, _RESTARTS):
                root = min(
                    root, self._root(q, tuning, start, _NARROW_START), key=attrgetter("distance")
                )
                if root.converged:
                    break
            if root.distance > _FAR * np.sqrt(len(zero)):
                raise EstimationError(
                    f"The equations have no solution at q = {q:g}: at every slope tried, the "
                    "instruments still predict which outcomes lie below the fit. They may be "
                    "invalid, or not move the regressor at this quantile. Try other quantiles."
                )
        coefficients = self.least_squares[0] + np.append(
            root.fit.shared[: self.n_exogenous], root.slopes
        )
        return _RootEstimate(
            q,
            self.basis.to_slopes @ coefficients,
            root.fit.resid,
            root.fit.weighted_score / self.weights,
            replace(tuning, bandwidth=root.bandwidth),
            root.converged,
            root=root.slopes,
        )

    def bread(self, estimate: Estimate, density: Floats) -> Bread:
        """Return how the coefficients answer to each observation's score."""
        return InstrumentedBread(self, density)

    def instrument_equations(
        self, estimate: Estimate, instruments: Floats
    ) -> tuple[Floats, Floats]:
        """Multiply the score by the instruments, net of the fixed effects under density weights."""
        density = self.density(estimate)
        if self.effects.units is not None:
            instruments = BlockSolve(self.effects, density).residuals(instruments)
        terms = instruments * (self.weights * estimate.score)
        return terms, inner(instruments * density, self.sample.regressors)

    def other_roots(self, estimate: Estimate, errors: Floats) -> Iterator[Floats]:
        """Yield slopes that also solve the equations, and are distinct given standard `errors`."""
        assert isinstance(estimate, _RootEstimate)
        to_slopes = self.basis.to_slopes[:, self.n_exogenous :]
        is_endogenous = np.arange(len(to_slopes)) >= len(self.sample.exogenous)
        crossings = self.solver.crossings(estimate.q, estimate.root)
        starts = [start for start, is_clear in crossings if is_clear]
        # The estimate's own root gives one crossing along each endogenous slope.
        if len(starts) <= len(estimate.root):
            return
        for start in starts:
            root = self._root(estimate.q, estimate.tuning, start, _NARROW_START)
            change = to_slopes @ (root.slopes - estimate.root)
            if root.converged and (np.abs(change) > _FAR * errors)[is_endogenous].any():
                yield estimate.params + change
