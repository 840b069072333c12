"""The mean regression beside a quantile fit, with the standard errors that fixest would give."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError, InferenceWarning
from panelformula._typing import Floats, Ints
from panelformula.data.types import Grouping
from panelformula.inference.auxiliary import Auxiliary
from panelformula.inference.checks import MATERIAL
from panelformula.inference.covariances.base import repair
from panelformula.inference.covariances.cluster import Cluster
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import constant_within, level_sums
from panelformula.linalg.products import inner
from panelformula.models.local_projections.fit import ProjectionFit
from panelformula.models.quantreg.diagnostics.instrument_strength import WEAK
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.mean.regression import MeanRegression
from panelformula.models.quantreg.postestimation.estimates import Estimates
from panelformula.report.caveats import Note
from panelformula.report.numbers import listed


class MeanFit:
    """Least squares or 2SLS on a fit's sample, with its `effects`, `terms` and `params`."""

    def __init__(self, fit: LabelledFit) -> None:
        self.fit, design, estimator = fit, fit.design, fit.core.estimator
        self.effects: Sequence[Grouping] = fit.binding.effects
        # The penalized and nonadditive estimators allow for units in ways that only a quantile
        # can. Their counterpart for the mean has unit fixed effects.
        if estimator.absorbs and not (estimator.pools_units and estimator.sample.n_endogenous):
            self.regression = estimator.mean_regression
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
        self.title = "Within " * bool(self.effects) + self.method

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
        if isinstance(self.errors.covariance, Cluster):
            cov, least = self._clustered(rows, self.errors.covariance.request.groups)
            df = np.full((1, len(rows)), least)
        else:
            error = self.errors(rows)
            cov, df, least = error.cov[0, :, 0], error.df, error.joint_df
        none = np.zeros(len(rows), dtype=bool)
        return Estimates(self.terms, [np.nan], False, self.params[None], cov, df, least, none)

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

    def notes(self) -> Iterator[Note]:
        """Yield what least squares shares of the fit's doubts, and its own Nickell bias."""
        fit, regression = self.fit, self.regression
        core = fit.core.plain or fit.core
        errors = np.sqrt(self.estimates.cov.diagonal())
        shift = np.abs(regression.adjusted.slopes.value[self.kept] - self.params)
        shocked = [c.term for c in core.checks if c.name == "no common shocks" and not c.passed]
        doubts = {
            "Least squares is uncorrected, and has a Nickell bias in {}. Compare it with the "
            "uncorrected quantiles.": np.array(self.terms)[shift > MATERIAL * errors].tolist(),
            "Common shocks make the standard errors too small for {}. Fit with "
            'cov_type="driscoll-kraay".': [fit.names[j] for j in shocked if j is not None],
            "The instruments are weak for {}, so 2SLS is biased and its confidence interval "
            "unreliable.": [fit.names[e.place] for e in fit.first_stage if e.conditional_f < WEAK],
            "One or two clusters carry nearly all the information on {}, so the standard error "
            "there can be far too small.": [
                fit.names[j] for j in fit.kept if core.uncertainty.narrow[:, j].all()
            ],
        }
        for text, terms in doubts.items():
            if terms := [term for term in terms if term in self.terms]:
                yield Note(text.format(listed(terms)), InferenceWarning)
        if isinstance(core, ProjectionFit) and core.horizon and regression.data.absorbs_unit:
            text = "Least squares keeps the Nickell bias that grows with the horizon."
            yield Note(text, InferenceWarning)
        if core.estimator.factors and core.estimator.factors.count:
            yield Note("The standard errors take the estimated factors as known.")
