r"""The smoothed and exact estimators, with factors that are estimated jointly with the slopes.

At each quantile, `factors.joint` finds slopes :math:`\tilde\beta`, loadings and factors under a
loss that is smooth enough to have one clear minimum. The estimator's own loss :math:`\rho` then
takes the last step. With :math:`\tilde u` the residuals so far, and :math:`z` the regressors net of
the factors within each unit and of the loadings within each period,

.. math:: \hat\beta = \tilde\beta + \arg\min_\delta \min_{a, \lambda}
          \sum_{it} w_{it} \rho(\tilde u_{it} - z_{it}'\delta - a_{it} - \lambda_i' f_t).

Moving along :math:`z` moves the factors with the slopes. So the factors' error has no first-order
effect, and the influence is the usual one with :math:`z` for the regressors (Bai 2009, theorem 3;
Ando and Bai 2020). A bias of order 1/T + 1/N remains.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import linear_combination
from panelformula.models.quantreg.estimators.base import Estimate, Tuning
from panelformula.models.quantreg.estimators.exact import Exact
from panelformula.models.quantreg.estimators.incidental_bias import joint_factors_bias
from panelformula.models.quantreg.estimators.quantile_loss import QuantileLoss
from panelformula.models.quantreg.estimators.sandwich import Bread, PlugIn
from panelformula.models.quantreg.estimators.smoothed import Smoothed
from panelformula.models.quantreg.factors.factor_fit import FactorFit
from panelformula.models.quantreg.factors.joint import BothSpans, JointFit, JointSolver
from panelformula.solvers.exact import ExactSolver


@dataclass(frozen=True, kw_only=True)
class _JointEstimate(Estimate):
    """An estimate with its own factors, (r, T), and loadings, (r, N)."""

    paths: Floats
    loadings: Floats


class JointExact(QuantileLoss):
    """Joint factors, with the check loss for the last step."""

    last_step: ClassVar[type[Exact]] = Exact
    name = Exact.name
    title = Exact.title
    accepts = Exact.accepts

    def __new__(cls, sample: PanelData) -> Any:
        """With no factor left to estimate, as in a simulated copy, be the plain estimator."""
        assert sample.factor_rule is not None
        return cls.last_step(sample) if sample.factor_rule.count == 0 else super().__new__(cls)

    def _fit_factors(self) -> FactorFit:
        """Return the robust least-squares factors, which serve all but the quantiles' own fits."""
        rule = self.sample.factor_rule
        assert rule is not None and rule.count
        self.joint = JointSolver(FactorFit.known(self.sample))
        self._centre = self.joint.normalized(self.joint.centre(rule.count))
        return self.joint.with_paths(self._centre.paths)

    def _least_squares_on_effects(self) -> BlockSolve:
        return BothSpans(self.effects, self.weights, self.joint.table, self._centre.loadings)

    def factors_at(self, estimate: Estimate) -> FactorFit:
        """Return the quantile's own factors."""
        assert isinstance(estimate, _JointEstimate)
        return self.joint.with_paths(estimate.paths)

    def effects_at(self, estimate: Estimate) -> Layout:
        """Return the fixed effects with the quantile's own factors."""
        return self.factors_at(estimate).orthonormal

    @cached_property
    def _columns(self) -> Floats:
        """The regressors net of the fixed effects, (p, n), with zeros for those left out."""
        basis = self.joint.basis
        return linear_combination(basis.from_slopes.T * self.basis.kept[:, None], basis.x)

    def _net_of_both_spans(self, fit: JointFit) -> tuple[Floats, Floats]:
        """Return z, (p, n), and each regressor's coefficients on the loadings, (p, r, T)."""
        spans = self.joint.both_spans(fit, self.weights * fit.curvature())
        z = np.zeros_like(self._columns)
        by_period = np.zeros((len(z), *fit.paths.shape))
        for j in np.flatnonzero(self.basis.kept):
            z[j] = self._columns[j] - spans.solve_layout(spans.weights * self._columns[j]).fitted
            by_period[j], fitted, _ = spans.solve_periods(spans.weights * z[j])
            z[j] -= fitted
        return z, by_period

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Descend to the quantile's factors, and take the last step."""
        sample = self.sample
        assert self.factors and sample.factor_rule
        assert sample.observed is not None and sample.periods is not None
        self.require_residuals()
        fit = self.joint.at_quantile(self.factors.count, q, tuning.maxiter)
        z, by_period = self._net_of_both_spans(fit)
        given_factors = replace(
            sample,
            outcome=fit.resid,
            regressors=z,
            observed=np.vstack([sample.observed, fit.paths.take(sample.periods, axis=1)]),
            factor_rule=replace(sample.factor_rule, count=0),
        )
        step = self.last_step(given_factors).fit_one(q, tuning)
        paths = fit.paths - np.tensordot(step.params, by_period, 1)
        fit = self.joint.normalized(replace(fit, paths=paths))
        params = (fit.slopes + step.params) * self.basis.kept
        parts = {field.name: getattr(step, field.name) for field in fields(Estimate)}
        parts["params"] = params
        parts["resid"] = self._settled(step, params, fit.paths)
        parts["converged"] = step.converged and fit.converged
        return _JointEstimate(**parts, paths=fit.paths, loadings=fit.loadings)

    def _settled(self, step: Estimate, params: Floats, paths: Floats) -> Floats:
        """Return the residuals with these factors, which the step has only to first order."""
        effects = self.joint.with_paths(paths).orthonormal
        common = self.sample.outcome - linear_combination(params, self.sample.regressors)
        common -= step.resid
        resid = step.resid + BlockSolve(effects, self.weights).residuals(common[None])[0]
        if self.last_step is Exact:
            return ExactSolver(effects, resid, self.weights).solve(step.q).resid
        return resid

    def bread(self, estimate: Estimate, density: Floats) -> Bread:
        """Take the regressors net of both spans, under the density weights."""
        assert isinstance(estimate, _JointEstimate)
        spans = BothSpans(self.effects_at(estimate), density, self.joint.table, estimate.loadings)
        return Bread(Layout(spans.residuals(self.basis.x)), self.basis.to_slopes, density)

    def _factor_bias_terms(self, estimate: Estimate, kernel: PlugIn, bread: Bread) -> Floats:
        assert isinstance(estimate, _JointEstimate)
        return joint_factors_bias(self, estimate.q, estimate.loadings, kernel, bread)


class JointSmoothed(JointExact):
    """Joint factors, with the smoothed loss for the last step."""

    last_step = Smoothed
    name = Smoothed.name
    title = Smoothed.title
    accepts = Smoothed.accepts
