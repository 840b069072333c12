"""What ``least_squares()`` returns."""

import numpy as np
import pandas as pd

from panelformula.data.accounting import sample_facts
from panelformula.inference.coefficients import Coefficients
from panelformula.models.quantreg.postestimation.estimates import Estimates
from panelformula.models.quantreg.postestimation.least_squares import MeanFit
from panelformula.models.quantreg.postestimation.members import CoefficientMembers
from panelformula.models.quantreg.postestimation.term_members import TermMembers
from panelformula.report.caveats import caveats_among
from panelformula.report.numbers import Number
from panelformula.report.summary import Summary
from panelformula.report.tables import Column, coefficient_table


class LeastSquaresResults(CoefficientMembers, TermMembers):
    """The mean regression beside a quantile fit. Names follow statsmodels."""

    __slots__ = ("_mean", "_notes")

    def __init__(self, mean: MeanFit) -> None:
        self._fit, self._mean, self._notes = mean.fit, mean, list(mean.notes())

    @property
    def _estimates(self) -> Estimates:
        return self._mean.estimates

    @property
    def _table(self) -> Coefficients:
        found = self._estimates
        return found.derive(found.terms, found.params[0], np.eye(len(found.terms)))

    @property
    def caveats(self) -> tuple[str, ...]:
        """Every reason to doubt these numbers. Each was also raised as a warning."""
        return caveats_among(self._notes)

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return len(self._fit.design.y)

    @property
    def resid(self) -> pd.Series:
        """The residuals on the caller's index, NaN at dropped rows."""
        return self._fit.on_index(self._mean.regression.resid)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients."""
        return pd.DataFrame(self._estimates.cov, self._mean.terms, self._mean.terms, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``1 - alpha`` confidence intervals, in columns 0 and 1."""
        return self._table.conf_int(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row a term: its estimate, test and ``1 - alpha`` interval."""
        return self._table.tidy(alpha).assign(corrected=False)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of coefficients, with how they were made and what to beware of."""
        fit, mean = self._fit, self._mean
        effects = ", ".join(f"{each.name} ({len(each.labels):,})" for each in mean.effects)
        facts = [
            ("Formula", fit.source.formula.text),
            ("Estimator", mean.title),
            *sample_facts(fit.design, fit.dropped),
            *[("Fixed effects", effects)] * bool(effects),
            *[("Factors", ", ".join(fit.factor_names))] * bool(fit.factor_names),
            ("Covariance", mean.errors.covariance.describe()),
        ]
        table = coefficient_table(self.tidy(alpha), alpha)
        return Summary("Mean regression", facts, [table], [note.line for note in self._notes])

    def _table_columns(self, alpha: float) -> list[Column]:
        """Return the one column, for `etable`."""
        fit, mean, unit = self._fit, self._mean, self._fit.design.unit
        facts = {
            "Factors": str(len(fit.factor_names)) if fit.core.estimator.factors else "",
            "Estimator": mean.method,
            "Correction": "none" * fit.correctable,
            "Standard errors": mean.errors.covariance.label(),
            "Observations": Number(f"{self.nobs:,}"),
            "Units": Number(f"{len(unit.labels):,}" if unit else ""),
        }
        estimates, effects = self.tidy(alpha).set_index("term"), [e.name for e in mean.effects]
        return [Column((fit.design.outcome, "mean"), estimates, facts, effects, (), self.caveats)]

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self._fit.source.formula.text}; {self._mean.title}; "
            f"{self.nobs:,} observations>"
        )
