"""The mean regression beside a quantile fit, with the standard errors that fixest would give."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import (
    MATERIAL,
    Diagnostic,
    Remedy,
)
from panelformula.data.types import Grouping
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.covariances.base import repair
from panelformula.inference.covariances.cluster import Cluster
from panelformula.inference.estimates import Estimates
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import constant_within, level_sums
from panelformula.linalg.products import inner
from panelformula.models.quantreg.diagnostics.instrument_strength import strong_instruments
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.mean.regression import MeanRegression


class MeanFit:
    """Least squares or 2SLS on a fit's sample, with its `effects`, `terms` and `params`."""

    def __init__(self, fit: LabelledFit) -> None:
        self.fit, design, estimator = fit, fit.design, fit.core.estimator
        self.effects: Sequence[Grouping] = fit.binding.effects
        # The penalized and nonadditive estimators allow for units in ways that only a quantile
        # can. Their counterpart for the mean has unit fixed effects.
        if estimator.kind.absorbs and not (
            estimator.kind.pools_units and estimator.sample.n_endogenous
        ):
            self.regression = estimator.mean_counterpart
        else:
            others = [each for each in self.effects if each.name != design.effects[0].name]
            self.effects = [design.effects[0], *others]
            data = replace(design.panel_data(), effects=tuple(each.codes for each in others))
            within = BlockSolve(data.layout, data.weights)
            basis = orthonormalize(data.regressors, data.weights, within)
            self.regression = MeanRegression(data, within, basis)
        self.kept = np.flatnonzero(self.regression.basis.kept)
        self.names = fit.names[len(fit.names) - len(self.regression.slopes) :]
        self.terms = [self.names[j] for j in self.kept]
        self.params = self.regression.slopes[self.kept]
        self.method = "2SLS" if design.instruments else "OLS"
        self.title = f"Within {self.method}" if self.effects else self.method
        if not estimator.kind.common_slopes:
            self.method = self.title = "Mean-group OLS"

    def __reduce__(self) -> tuple[type["MeanFit"], tuple[LabelledFit]]:
        return type(self), (self.fit,)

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
        rows = self.regression.influence()[self.kept]
        common_slopes = self.fit.core.estimator.kind.common_slopes
        if isinstance(self.errors.covariance, Cluster) and common_slopes:
            cov, least = self._clustered(rows, self.errors.covariance.request.groups)
            df = np.full((1, len(rows)), least)
        else:
            error = self.errors(rows)
            cov, df, least = error.cov[0, :, 0], error.df, error.joint_df
        return Estimates.from_covariance(self.terms, self.params, cov, df, joint_df=least)

    def _clustered(self, rows: Floats, groups: Sequence[Ints]) -> tuple[Floats, float]:
        """Return the covariance with fixest's small-sample factors, and its degrees of freedom."""
        n, clusters = rows.shape[1], self.errors.covariance.clusters
        counted = [e for e in self.effects if not any(constant_within(e.codes, g) for g in groups)]
        spare = n - len(rows) - sum(len(e.labels) - 1 for e in counted) - bool(self.effects)
        spare, count = max(spare, 1), min(clusters.counts)
        if not groups:
            return inner(rows, rows) * n / spare, float(spare)
        assert clusters.cells is not None
        parts = [inner(s, s) for s in (level_sums(g, rows) for g in (*groups, clusters.cells))]
        cov = parts[0]
        if len(groups) == 2:
            cov = parts[0] + parts[1] - parts[2]
            repair(cov[None, :, None], np.minimum(parts[0], parts[1])[None, :, None])
        return cov * (n - 1) / spare * count / (count - 1), count - 1.0

    def diagnose(self) -> Iterator[Diagnostic]:
        """Yield the checks of the quantile fit that bear on least squares too, and its own."""
        core = self.fit.core.plain or self.fit.core
        nickell_bias = self.params - self.regression.adjusted.slopes.value[self.kept]
        biased = np.abs(nickell_bias) > MATERIAL * self.estimates.errors[0]
        yield Diagnostic(
            "least-squares-nickell-bias",
            "no Nickell bias",
            passed=not biased.any(),
            message="Least squares is uncorrected, and has a Nickell bias in {terms}.",
            remedies=(Remedy("compare it with the uncorrected quantiles"),),
            terms=tuple(np.array(self.terms)[biased].tolist()),
        )
        yield from (check for check in core.checks if check.code == "common-shocks")
        for strength in self.fit.first_stage:
            yield replace(strong_instruments(strength), remedies=())
        narrow = [j for j in self.fit.kept if core.uncertainty.narrow[:, j].all()]
        dominated = tuple(self.fit.names[j] for j in narrow if self.fit.names[j] in self.terms)
        yield Diagnostic(
            "dominant-cluster",
            "enough clusters or draws",
            passed=not dominated,
            message="One or two clusters carry nearly all the information on {terms}, so the "
            "standard error there can be far too small.",
            terms=dominated,
        )
        if core.horizon and self.regression.data.absorbs_unit:
            yield Diagnostic(
                "horizon-bias-remains",
                "correction allows for the horizon",
                passed=False,
                message="Least squares keeps the Nickell bias that grows with the horizon.",
            )
        if self.fit.binding.factor_choice.method == "means":
            yield Diagnostic.note(
                "factors-taken-as-known", "The standard errors take the estimated factors as known."
            )
