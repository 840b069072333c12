"""What ``get_margeff()`` returns."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.base.results import Description, Facts, Results
from panelformula.inference.estimates import Estimates
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation.marginal_effects import Margin, Margins
from panelformula.models.quantreg.summary import describe_correction, quantile_fact
from panelformula.report.numbers import brief, listed

# statsmodels' names, with t for its z.
_COLUMNS = {
    "estimate": "dy/dx",
    "std_error": "Std. Err.",
    "statistic": "t",
    "p_value": "Pr(>|t|)",
    "conf_low": "Conf. Int. Low",
    "conf_high": "Conf. Int. Hi.",
}


class MarginalEffects(Results):
    """Average marginal effects, from ``get_margeff()``. They have the members of other results."""

    def __init__(self, results: Any, at: Any) -> None:
        self._results = results
        self._fit: LabelledFit = results._fit
        self._at = at
        margins = Margins(self._fit)
        self._margins = margins.at(at)
        self._grid = [] if at is None or isinstance(at, str) else list(at)
        self._own_diagnostics = list(_diagnose(self._fit, margins))

    @property
    def _estimates(self) -> Estimates:
        columns = {term: j for j, term in enumerate(self._fit.design.terms)}
        gradients = [
            [margin.gradient[columns[term]] if term in columns else 0.0 for term in self._fit.terms]
            for margin in self._margins
        ]
        names = list(map(self._label, self._margins))
        return self._results._estimates.combine(names, np.array(gradients))

    @property
    def _description(self) -> Description:
        return self._fit.describe()._replace(title="Marginal effects")

    @property
    def _diagnostics(self) -> list[Diagnostic]:
        inherited = [check for check in self._results._diagnostics if not check.is_note]
        return [*inherited, *self._own_diagnostics]

    def _facts(self) -> Facts:
        fit = self._fit
        averaged = f"over {self.nobs:,} observations"
        if isinstance(self._at, str):
            averaged += f" at the {self._at}s of the continuous variables"
        facts = [
            ("Formula", fit.source.formula.text),
            quantile_fact(self._results._estimates.labels),
            ("Averaged", averaged),
        ]
        if fit.correctable or fit.core.choice:
            facts.append(("Correction", describe_correction(fit)))
        return [*facts, ("Covariance", fit.core.plan.covariance.describe())]

    def _heading(self, label: Any) -> str:
        return f"dy/dx, q = {label}"

    def _label(self, margin: Margin) -> str:
        if not self._grid:
            return margin.name
        values = ((name, margin.at[name]) for name in self._grid)
        point = (f"{name} = {brief(x) if isinstance(x, float) else x}" for name, x in values)
        return f"{margin.name} at {', '.join(point)}"

    @property
    def correction(self) -> str | None:
        """The bias correction in the coefficients behind these effects, if any."""
        return self._fit.core.correction

    def bias_corrected(self, method: str = "auto") -> Self:
        """Return the marginal effects of the corrected fit. `method` is as for that fit."""
        return type(self)(self._results.bias_corrected(method), self._at)

    def tidy(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Return a row for each quantile, variable and point, with ``at_x`` for each x in `at`."""
        table = super().tidy(alpha, uniform)
        margins = self._margins * (len(table) // len(self._margins))
        points = {f"at_{name}": [margin.at[name] for margin in margins] for name in self._grid}
        return table.assign(term=[margin.name for margin in margins], **points)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the same under statsmodels' column names, indexed by variable."""
        estimates = self._estimates
        table = estimates.table(alpha).set_index(["q", "term"] if estimates.several else "term")
        return table[list(_COLUMNS)].rename(columns=_COLUMNS)

    @property
    def margeff(self) -> pd.Series:
        """The marginal effects."""
        return self.summary_frame()["dy/dx"]

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["Std. Err."]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _diagnose(fit: LabelledFit, margins: Margins) -> Iterator[Diagnostic]:
    """Yield what a reader needs to know about how the margins were taken."""
    for name, reason in margins.left_out.items():
        yield Diagnostic.note("margin-left-out", f"{name} is left out: {reason}.")
    yield Diagnostic(
        "margin-misses-jumps",
        "terms are smooth in their variables",
        passed=not margins.steps,
        message="A derivative leaves out the jumps of {terms}.",
        remedies=(Remedy("read their params"),),
        terms=tuple(margins.steps),
    )
    if discrete := [name for name in margins.discrete if name not in margins.left_out]:
        yield Diagnostic.note(
            "margin-is-a-difference",
            f"For {listed(discrete)}, the effect is the change from 0 or from the reference.",
        )
    if held := [*margins.held, *fit.binding.added]:
        yield Diagnostic.note("margin-holds-fixed", f"Held fixed: {listed(held)}.")
    others = [term for term in fit.design.terms if term not in margins.held]
    if any(f"{shift}(" in term for term in others for shift in ("lag", "lead", "diff")):
        yield Diagnostic.note(
            "margin-moves-lags",
            "A variable changes in every period at once, so its lags change too.",
        )
