"""The mean regression beside a quantile fit, with the standard errors that fixest would give."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import MATERIAL, Diagnostic, Remedy
from panelformula.data.design import Grouping
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.covariances.base import repair
from panelformula.inference.covariances.cluster import Cluster
from panelformula.inference.estimates import Estimates
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import constant_within, level_sums
from panelformula.linalg.products import inner
from panelformula.models.quantreg.corrections.halves import jackknife_mean
from panelformula.models.quantreg.diagnostics import dynamics
from panelformula.models.quantreg.diagnostics.instrument_strength import strong_instruments
from panelformula.models.quantreg.diagnostics.standard_errors import design_checks
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.mean.nickell import Adjusted
from panelformula.models.quantreg.mean.regression import MeanRegression
from panelformula.models.quantreg.postestimation.score_test import mean_support


class MeanFit:
    """Least squares or 2SLS on a fit's sample, with its `effects`, `terms` and `params`.

    `correction` names what removed their Nickell bias: "analytical", "jackknife" or None.
    """

    def __init__(self, fit: LabelledFit, correction: str | None = None) -> None:
        self.fit = fit
        self.correction = correction
        self.effects, self.regression = _within_regression(fit)
        self.kept = np.flatnonzero(self.regression.basis.kept)
        self.names = fit.names[len(fit.names) - len(self.regression.slopes) :]
        self.terms = [self.names[j] for j in self.kept]
        slopes = self._corrected.slopes.value if correction else self.regression.slopes
        self.params = slopes[self.kept]
        self.method = "2SLS" if fit.design.instruments else "OLS"
        self.title = f"Within {self.method}" if self.effects else self.method
        if not fit.core.estimator.kind.common_slopes:
            self.method = self.title = "Mean-group OLS"

    def __reduce__(self) -> tuple[type["MeanFit"], tuple[LabelledFit, str | None]]:
        return type(self), (self.fit, self.correction)

    @property
    def has_nickell_bias(self) -> bool:
        """Whether the model has unit fixed effects, and a lagged outcome or a horizon."""
        is_projection = self.fit.core.horizon is not None and self.regression.data.absorbs_unit
        return bool(self.regression.lags) or is_projection

    @property
    def corrections(self) -> list[str]:
        """The corrections that this model can have, the default first."""
        core = self.fit.core
        has_formula = not core.horizon or self.regression.models_feedback(core.horizon)
        offered = {
            "analytical": has_formula and core.estimator.kind.common_slopes,
            "jackknife": self.regression is core.estimator.mean_counterpart,
        }
        return [name for name, possible in offered.items() if possible]

    @cached_property
    def _corrected(self) -> Adjusted:
        if self.correction == "jackknife":
            return jackknife_mean(self.fit.core.estimator)
        return self.regression.unbiased(self.fit.core.horizon)

    @property
    def resid(self) -> Floats:
        """The residuals."""
        return self._corrected.resid if self.correction else self.regression.resid

    @cached_property
    def errors(self) -> Auxiliary:
        """The fit's own kind of covariance, or clusters in place of a bootstrap or a formula."""
        return Auxiliary(self.fit.core.plan.covariance)

    @cached_property
    def estimates(self) -> Estimates:
        """The coefficients with their covariance."""
        if not self.terms:
            raise EstimationError(
                "Unit fixed effects absorb every regressor, so least squares has nothing to "
                'estimate. For regressors that are fixed within units, use estimator="mundlak".'
            )
        influence = self._corrected.slopes.rows if self.correction else self.regression.influence()
        rows = influence[self.kept]
        common_slopes = self.fit.core.estimator.kind.common_slopes
        if isinstance(self.errors.covariance, Cluster) and common_slopes:
            cov, joint_df = self._clustered(rows, self.errors.covariance.request.groups)
            df = np.full((1, len(rows)), joint_df)
        else:
            uncertainty = self.errors(rows)
            cov = uncertainty.cov[0, :, 0]
            df = uncertainty.df
            joint_df = uncertainty.joint_df
        return Estimates.from_covariance(
            self.terms,
            self.params,
            cov,
            df,
            joint_df=joint_df,
            corrected=bool(self.correction),
            support=partial(mean_support, self.regression, rows, self.errors.covariance),
        )

    def _clustered(self, rows: Floats, groups: Sequence[Ints]) -> tuple[Floats, float]:
        r"""Return the covariance with fixest's small-sample factors, and its degrees of freedom.

        .. math:: V = \frac{n - 1}{n - k} \frac{G}{G - 1} \sum_g \psi_g \psi_g'

        k counts the slopes and the fixed effects that are not nested in the clusters. Two sets of
        clusters are added, less their crossing (Cameron, Gelbach and Miller 2011).
        """
        n = rows.shape[1]
        clusters = self.errors.covariance.clusters
        n_parameters = len(rows) + bool(self.effects)
        for effect in self.effects:
            if not any(constant_within(effect.codes, codes) for codes in groups):
                n_parameters += len(effect.labels) - 1
        residual_df = max(n - n_parameters, 1)
        if not groups:
            return inner(rows, rows) * n / residual_df, float(residual_df)
        assert clusters.cells is not None
        sums = (level_sums(codes, rows) for codes in (*groups, clusters.cells))
        parts = [inner(cluster_sums, cluster_sums) for cluster_sums in sums]
        cov = parts[0]
        if len(groups) == 2:
            cov = parts[0] + parts[1] - parts[2]
            repair(cov[None, :, None], np.minimum(parts[0], parts[1])[None, :, None])
        n_clusters = min(clusters.counts)
        return cov * (n - 1) / residual_df * n_clusters / (n_clusters - 1), n_clusters - 1.0

    def diagnose(self) -> Iterator[Diagnostic]:
        """Yield the checks of the quantile fit that bear on least squares too, and its own."""
        core = self.fit.core.plain or self.fit.core
        yield from self._correction_checks() if self.correction else [self._no_nickell_bias()]
        yield from (check for check in core.checks if check.code == "common-shocks")
        for strength in self.fit.first_stage:
            yield replace(strong_instruments(strength), remedies=())
        yield from design_checks(self.fit, self.regression)
        if self.fit.binding.factor_choice.method == "means":
            yield Diagnostic.note(
                "factors-taken-as-known", "The standard errors take the estimated factors as known."
            )

    def _no_nickell_bias(self) -> Diagnostic:
        """Check the size of the bias. With no formula for it, any model that has one fails."""
        biased = np.full(len(self.terms), self.has_nickell_bias)
        if self.has_nickell_bias and "analytical" in self.corrections:
            bias = self.params - self._corrected.slopes.value[self.kept]
            biased = np.abs(bias) > MATERIAL * self.estimates.errors[0]
        return Diagnostic(
            "nickell-bias",
            "no Nickell bias",
            passed=not biased.any(),
            message="Least squares is uncorrected, and has a Nickell bias in {terms}.",
            remedies=(Remedy("use .least_squares().bias_corrected()"),),
            terms=tuple(np.array(self.terms)[biased].tolist()),
        )

    def _correction_checks(self) -> Iterator[Diagnostic]:
        regression = self.regression
        if self.correction == "jackknife":
            yield from dynamics.stable_lags(regression, self._corrected.slopes.value)
            return
        if regression.models_feedback(self.fit.core.horizon):
            yield dynamics.regressors_reproduced(self._corrected)
            return
        yield dynamics.persistence_reproduced(self._corrected)
        yield from dynamics.stable_lags(regression, self._corrected.slopes.value)
        yield from dynamics.uncorrelated_errors(regression)
        # Their remedies are other corrections, which only the quantiles have.
        yield from (replace(check, remedies=()) for check in dynamics.no_feedback(regression))


def _within_regression(fit: LabelledFit) -> tuple[Sequence[Grouping], MeanRegression]:
    """Return the fixed effects of the mean regression, and that regression.

    The penalized and nonadditive estimators allow for units in ways that only a quantile can.
    Their counterpart for the mean has unit fixed effects.
    """
    estimator = fit.core.estimator
    nonadditive = estimator.kind.pools_units and estimator.sample.n_endogenous
    if estimator.kind.absorbs and not nonadditive:
        return fit.binding.effects, estimator.mean_counterpart
    unit = fit.design.effects[0]
    others = [effect for effect in fit.binding.effects if effect.name != unit.name]
    data = replace(fit.design.panel_data(), effects=tuple(effect.codes for effect in others))
    within = BlockSolve(data.layout, data.weights)
    basis = orthonormalize(data.regressors, data.weights, within)
    return [unit, *others], MeanRegression(data, within, basis)
