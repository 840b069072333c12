"""What ``least_squares()`` returns."""

from functools import cached_property

import pandas as pd

from panelformula.base.diagnostics import Diagnostic
from panelformula.base.results import Description, Facts
from panelformula.data.accounting import sample_facts
from panelformula.inference.estimates import Estimates
from panelformula.models.quantreg.diagnostics.diagnose import for_fit
from panelformula.models.quantreg.mean.fit import MeanFit
from panelformula.models.quantreg.regression_results import RegressionResults


class LeastSquaresResults(RegressionResults):
    """The mean regression beside a quantile fit. Names follow statsmodels."""

    def __init__(self, mean: MeanFit) -> None:
        self._fit = mean.fit
        self._mean = mean

    @property
    def _estimates(self) -> Estimates:
        return self._mean.estimates

    @property
    def _description(self) -> Description:
        return self._fit.describe()._replace(
            title="Mean regression",
            estimator=self._mean.method,
            standard_errors=self._mean.errors.covariance.label(),
            fixed_effects=[effect.name for effect in self._mean.effects],
        )

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        return for_fit(self._fit, self._mean.diagnose())

    def _facts(self) -> Facts:
        fit = self._fit
        effects = (f"{effect.name} ({len(effect.labels):,})" for effect in self._mean.effects)
        facts = [
            ("Formula", fit.source.formula.text),
            ("Estimator", self._mean.title),
            *sample_facts(fit.design, fit.dropped),
            ("Fixed effects", ", ".join(effects)),
            ("Factors", ", ".join(fit.factor_names)),
            ("Covariance", self._mean.errors.covariance.describe()),
        ]
        return [(name, value) for name, value in facts if value]

    def _heading(self, label: object) -> str:
        return "mean"

    @property
    def resid(self) -> pd.Series:
        """The residuals on the caller's index, NaN at dropped rows."""
        return self._fit.on_index(self._mean.regression.resid)
