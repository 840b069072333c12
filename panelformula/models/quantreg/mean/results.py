"""What ``least_squares()`` returns."""

from functools import cached_property
from typing import Self

import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import check_choice, check_uncorrected
from panelformula.base.diagnostics import Diagnostic
from panelformula.base.results import Description, Facts
from panelformula.data.accounting import sample_facts
from panelformula.inference.estimates import Estimates
from panelformula.models.quantreg.diagnostics import staggered_adoption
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
            correctable=self._mean.has_nickell_bias,
        )

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        return for_fit(self._fit, staggered_adoption.added_to(self._fit, self._mean.diagnose()))

    def _facts(self) -> Facts:
        fit = self._fit
        effects = (f"{effect.name} ({len(effect.labels):,})" for effect in self._mean.effects)
        facts = [
            ("Formula", fit.source.formula.text),
            ("Estimator", self._mean.title),
            ("Correction", self._describe_correction()),
            *sample_facts(fit.design, fit.dropped),
            ("Fixed effects", ", ".join(effects)),
            ("Factors", ", ".join(fit.factor_names)),
            ("Covariance", self._mean.errors.covariance.describe()),
        ]
        return [(name, value) for name, value in facts if value]

    def _describe_correction(self) -> str:
        if self.correction:
            return f"{self.correction}, of the Nickell bias"
        return "none" if self._mean.has_nickell_bias else ""

    def _heading(self, label: object) -> str:
        return "mean"

    @property
    def resid(self) -> pd.Series:
        """The residuals on the caller's index, NaN at dropped rows."""
        return self._fit.on_index(self._mean.resid)

    @property
    def correction(self) -> str | None:
        """The bias correction in these results, if any."""
        return self._mean.correction

    @property
    def bias(self) -> pd.Series:
        """What a correction subtracted from each slope. It is zero before a correction."""
        mean = self._mean
        return pd.Series(mean.regression.slopes[mean.kept] - mean.params, mean.terms)

    def bias_corrected(self, method: str = "auto") -> Self:
        """Remove the Nickell bias of a model with lagged outcomes, or of a local projection.

        Parameters
        ----------
        method : {"auto", "analytical", "jackknife"}
            Move the slopes until the normal equations equal their own expectation, or refit on the
            panel's halves in time. "auto" takes the first, except where it has no formula: for a
            mean group, and for a projection with factors.

        Returns
        -------
        LeastSquaresResults
            With the corrected estimate's own standard errors. A static model has no such bias, so
            its results stay the same, and the summary says so.

        References
        ----------
        Dhaene, G. and Jochmans, K. (2016). Likelihood inference in an autoregression with fixed
        effects. *Econometric Theory* 32, 1178-1215.

        Examples
        --------
        >>> import panelformula as pfm
        >>> roads = pfm.datasets.load("driving")
        >>> model = pfm.quantreg("log(totfatrte) ~ lag(log(totfatrte)) | state + year", roads)
        >>> mean = model.fit().least_squares()
        >>> bool(mean.bias_corrected().params.iloc[0] > mean.params.iloc[0])
        True
        """
        offered = self._mean.corrections
        check_choice("For this mean regression, method", method, ("auto", *offered))
        check_uncorrected(self.correction)
        if method != "jackknife" and not self._mean.has_nickell_bias:
            return super().bias_corrected()
        if not self._mean.regression.data.absorbs_unit:
            raise OptionError("The jackknife needs unit fixed effects, as in y ~ x | id.")
        correction = offered[0] if method == "auto" else method
        return type(self)(MeanFit(self._fit, correction))._announced(self)
