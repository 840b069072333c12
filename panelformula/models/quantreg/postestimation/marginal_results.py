"""What ``get_margeff()`` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import InferenceWarning
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation.estimates import Estimates
from panelformula.models.quantreg.postestimation.marginal_effects import Margin, Margins
from panelformula.report.caveats import UNCORRECTED_MARK, Note, caveats_among, give_warnings
from panelformula.report.numbers import brief, listed
from panelformula.report.summary import Summary
from panelformula.report.tables import Column, coefficient_table

# statsmodels' names, with t for its z.
_COLUMNS = {
    "estimate": "dy/dx",
    "std_error": "Std. Err.",
    "statistic": "t",
    "p_value": "Pr(>|t|)",
    "conf_low": "Conf. Int. Low",
    "conf_high": "Conf. Int. Hi.",
}


class MarginalEffects:
    """Average marginal effects, from ``get_margeff()``. They go into `etable` as results do."""

    def __init__(
        self, fit: LabelledFit, found: Estimates, columns: Sequence[Column], at: Any
    ) -> None:
        margins = Margins(fit)
        self._margins, self._found, self._columns = margins.at(at), found, columns
        self._grid = [] if at is None or isinstance(at, str) else list(at)
        places = {term: j for j, term in enumerate(fit.design.terms)}
        self._gradient = np.array(
            [
                [m.gradient[places[t]] if t in places else 0.0 for t in found.terms]
                for m in self._margins
            ]
        )
        where = f"at the {at}s of the continuous variables" if at in ("mean", "median") else ""
        self._facts = [
            ("Formula", fit.source.formula.text),
            ("Quantile" + "s" * found.several, listed(found.quantiles, 20)),
            ("Averaged", f"over {len(fit.design.y):,} observations {where}".strip()),
            *[("Correction", fit.core.correction or "none")] * fit.correctable,
            ("Covariance", fit.core.plan.covariance.describe()),
        ]
        self._own = _notes(fit, margins)
        give_warnings(self._own)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Every reason to doubt these numbers, the fit's included."""
        inherited = dict.fromkeys(caveat for each in self._columns for caveat in each.caveats)
        return (*inherited, *caveats_among(self._own))

    def _label(self, margin: Margin) -> str:
        values = {name: margin.at[name] for name in self._grid}
        point = [f"{k} = {brief(v) if isinstance(v, float) else v}" for k, v in values.items()]
        return margin.name + f" at {', '.join(point)}" * bool(point)

    def _tables(self, alpha: float) -> list[pd.DataFrame]:
        names, gradient = list(map(self._label, self._margins)), self._gradient
        return [e.tidy(names, gradient @ e.params[0], gradient, alpha) for e in self._found.each()]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each quantile, variable and point, with ``at_x`` for each x in `at`."""
        points = {f"at_{name}": [each.at[name] for each in self._margins] for name in self._grid}
        names = [each.name for each in self._margins]
        tables = [table.assign(term=names, **points) for table in self._tables(alpha)]
        return pd.concat(tables, ignore_index=True)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the same under statsmodels' column names, indexed by variable."""
        table = pd.concat(self._tables(alpha)).set_index(["q"] * self._found.several + ["term"])
        return table[list(_COLUMNS)].rename(columns=_COLUMNS)

    @property
    def margeff(self) -> pd.Series:
        """The marginal effects."""
        return self.summary_frame()["dy/dx"]

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["Std. Err."]

    def _left(self, table: pd.DataFrame) -> pd.Series:
        """Mark the rows of a corrected fit that rest on an uncorrected term."""
        return ~table["corrected"] & self._found.corrected.any()

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of effects, with how they were made and what to beware of."""
        tidy = pd.concat(self._tables(alpha), ignore_index=True)
        tidy.loc[self._left(tidy), "term"] += UNCORRECTED_MARK
        table = coefficient_table(tidy, alpha, within="q" if self._found.several else None)
        notes = [Note(text, InferenceWarning) for text in self.caveats]
        lines = [note.line for note in dict.fromkeys([*notes, *self._own])]
        return Summary("Marginal effects", self._facts, [table], lines)

    def _table_columns(self, alpha: float) -> list[Column]:
        """Return a column a quantile, for `etable`."""
        return [
            column._replace(
                header=(column.header[0], f"dy/dx, {column.header[1]}"),
                estimates=table.set_index("term"),
                uncorrected=list(table["term"][self._left(table)]),
                caveats=(*column.caveats, *caveats_among(self._own)),
            )
            for column, table in zip(self._columns, self._tables(alpha), strict=True)
        ]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _notes(fit: LabelledFit, margins: Margins) -> list[Note]:
    notes = [Note(f"{name} is left out: {why}.") for name, why in margins.left_out.items()]
    if margins.steps:
        text = f"A derivative leaves out the jumps of {listed(margins.steps)}. Read their params."
        notes.append(Note(text, InferenceWarning))
    if discrete := [name for name in margins.discrete if name not in margins.left_out]:
        notes.append(Note(f"For {listed(discrete)}, the change from 0 or from the reference."))
    if held := [*margins.held, *fit.binding.added]:
        notes.append(Note(f"Held fixed: {listed(held)}."))
    others = [term for term in fit.design.terms if term not in margins.held]
    if any(f"{shift}(" in term for term in others for shift in ("lag", "lead", "diff")):
        notes.append(Note("A variable changes in every period at once, so its lags change too."))
    return notes
