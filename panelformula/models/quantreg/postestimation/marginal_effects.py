r"""Average marginal effects: how the fitted quantile moves with each column of the data.

For a column :math:`v`, regressors :math:`x_i` and weights :math:`w_i` that sum to one, the effect
is :math:`d' \hat\beta` with variance :math:`d' V d` (Wooldridge 2010, section 2.2), where

.. math:: d = \sum_i w_i \frac{\partial x_i}{\partial v}.

For a dummy or a category, a difference from the reference takes the derivative's place.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from panelformula._errors import EstimationError, OptionError
from panelformula._options import as_python, check_choice, is_several, suggestion
from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.base.results import Description, Facts, Results
from panelformula.data.terms import TermFactor, columns_read
from panelformula.formula.new_rows import Counterfactual
from panelformula.inference.estimates import Estimates
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.summary import describe_correction, quantile_fact
from panelformula.report.numbers import brief, listed
from panelformula.smoothing.scale import quantile

# Each point codes the sample four times a variable. A smooth curve needs about fifty.
MAX_POINTS = 200
# Each category codes the sample once. More are fixed effects, not a variable to report.
MAX_CATEGORIES = 100
# The steps of a central difference, as shares of the column's standard deviation. The first is off
# by about 1e-10 for a gentle curve. The last follows log1p at zero on sums of money up to 1e16.
_STEPS = 2.0 ** -np.arange(17, 66, 4)
# How closely two steps must agree on a slope. At a jump they differ by the whole of it.
_AGREEMENT = 1e-4
# Of a term's typical slope. A mean slope below this is what rounding leaves of zero.
_ROUNDING = 1e-9
# Of a column's spread, what rounding leaves after the fixed effects have taken the rest.
_ABSORBED = 1e-7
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
        margins = _Margins(self._fit)
        self._at = margins.read_at(at)
        self._margins = margins.at(self._at)
        self._grid = [] if isinstance(self._at, str) else list(self._at)
        self._own_diagnostics = list(margins.diagnose())

    @cached_property
    def _estimates(self) -> Estimates:
        terms = self._fit.terms
        gradients = [[margin.gradient.get(term, 0.0) for term in terms] for margin in self._margins]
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
        if self._at in ("mean", "median"):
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

    def _label(self, margin: "_Margin") -> str:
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


class _Margin(NamedTuple):
    """The mean change in each term that moves, d, for one variable at one point."""

    name: str
    at: Mapping[str, Any]
    gradient: Mapping[str, float]


class _Point(NamedTuple):
    """The `values` that some columns are set to, those `columns`, and the formula's `variables`."""

    values: Mapping[str, Any]
    columns: dict[str, pd.Series]
    variables: dict[str, Any]


class _Unavailable(Exception):
    """A variable has no marginal effect, for the reason given."""


class _Margins:
    """Works out d by coding the sample again with other values in one column at a time."""

    def __init__(self, fit: LabelledFit) -> None:
        self._fit = fit
        self._design = design = fit.design
        self._data = Counterfactual(fit.source, design)
        self._weights = fit.core.estimator.weights / len(design.y)
        self._observed = self._data.variables({})
        self._factors = {factor.name: factor for factors in design.columns for factor in factors}
        outcome = columns_read(design.structure[design.outcome])
        #: The variables that hold the outcome's past, which do not move.
        self._held = [n for n, f in self._factors.items() if outcome and outcome <= set(f.reads)]
        #: For each column of the data, the variables that move with it.
        self._moving: dict[str, list[str]] = {}
        #: The reason for each variable that has no marginal effect.
        self._left_out: dict[str, str] = {}
        table = fit.source.reader.table
        for name, factor in self._factors.items():
            columns = [column for column in factor.reads if column in table]
            if not columns:
                self._left_out[name] = "it is not a column of the data"
            for column in columns if name not in self._held else ():
                self._moving.setdefault(column, []).append(name)
        categories = {column: self._categories(column) for column in self._moving}
        #: The values of each column that is not continuous, the reference first.
        self._discrete = {column: values for column, values in categories.items() if values}
        #: The step functions that the derivatives miss.
        self._steps: list[str] = []

    def read_at(self, at: Any) -> str | dict[str, list[Any]]:
        """Check the user's ``at=``, and return a word or the values of each column."""
        if at is None or isinstance(at, str):
            check_choice("at, unless a dict,", at or "overall", ("overall", "mean", "median"))
            return at or "overall"
        if not isinstance(at, Mapping | pd.Series):
            raise OptionError('at must be "mean", "median", or a dict such as {"x": [0, 1]}.')
        grid = {}
        for name, given in at.items():
            values = itertools.islice(given, MAX_POINTS + 1) if is_several(given) else [given]
            grid[name] = list(dict.fromkeys(self._checked(name, list(map(as_python, values)))))
        if not 0 < math.prod(map(len, grid.values())) <= MAX_POINTS:
            raise OptionError(f"at must give from 1 point to the limit of {MAX_POINTS}.")
        return grid

    def _checked(self, column: str, values: list[Any]) -> list[Any]:
        is_read = column in columns_read(list(self._factors.values()))
        if not is_read or column not in self._fit.source.reader.table:
            hint = suggestion(column, self._moving) or f" They are: {listed(self._moving, 12)}."
            raise OptionError(f"at has {column!r}, which is no column of the regressors.{hint}")
        known = self._discrete.get(column, [0, 1])
        takes_numbers = known == [0, 1]
        for value in values:
            if takes_numbers and not (isinstance(value, Real) and math.isfinite(value)):
                raise OptionError(f"at needs finite numbers for {column}; got {value!r}.")
            if not takes_numbers and value not in known:
                raise OptionError(f"{column} is never {value!r}. Give one of: {listed(known, 12)}.")
        return values

    def at(self, at: str | dict[str, list[Any]]) -> list[_Margin]:
        """Return each variable's margins at each point."""
        by_column: dict[str, list[_Margin]] = {}
        for column in self._moving:
            if reason := self._why_unidentified(column):
                self._left_out[column] = reason
            else:
                by_column[column] = []
        for point in map(self._point, self._values_at(at)):
            for column in list(by_column):
                try:
                    by_column[column] += self._margins(column, point)
                except _Unavailable as reason:
                    self._left_out[column] = str(reason)
                    del by_column[column]
        if not by_column:
            reasons = "".join(f" For {name}, {why}." for name, why in self._left_out.items())
            raise EstimationError(f"No variable has a marginal effect.{reasons} Read params.")
        return [margin for margins in by_column.values() for margin in margins]

    def _values_at(self, at: str | dict[str, list[Any]]) -> list[dict[str, Any]]:
        if not isinstance(at, str):
            return [dict(zip(at, point, strict=True)) for point in itertools.product(*at.values())]
        if at == "overall":
            return [{}]
        continuous = (column for column in self._moving if column not in self._discrete)
        return [{column: self._centre(column, at) for column in continuous}]

    def _centre(self, column: str, kind: str) -> float:
        values = self._sample(column).to_numpy()
        is_known = np.isfinite(values)
        if kind == "mean":
            return float(np.average(values[is_known], weights=self._weights[is_known]))
        return float(quantile(values[is_known], 0.5, self._weights[is_known]))

    def _point(self, values: Mapping[str, Any]) -> _Point:
        if not values:
            return _Point(values, {}, self._observed)
        columns = {name: self._filled(name, value) for name, value in values.items()}
        variables = self._data.variables(columns)
        if np.isnan(self._data.regressors(variables, self._design.terms)).any():
            raise OptionError(
                f"The regressors have no value at {dict(values)}: it is outside a spline's range, "
                "or a function's. Choose a point within the data."
            )
        return _Point(values, columns, variables)

    def _sample(self, column: str, as_labels: bool = False) -> pd.Series:
        return self._data.column(column, as_labels).iloc[self._design.rows]

    def _filled(self, column: str, value: Any) -> pd.Series:
        return self._data.filled(column, value, self._coded_as(column) is not None)

    def _coded_as(self, column: str) -> TermFactor | None:
        """Return the variable whose categories are a column's own values, if there is one."""
        for name in self._moving.get(column, ()):
            levels = self._factors[name].levels
            if levels is not None and self._sample(column, True).dropna().isin(levels).all():
                return self._factors[name]
        return None

    def _categories(self, column: str) -> list[Any]:
        """Return a column's values, the reference first, or nothing if it is continuous."""
        factor = self._coded_as(column)
        if factor is not None and factor.levels is not None:
            return sorted(factor.levels, key=lambda level: level != factor.reference)
        values = self._sample(column).dropna()
        if values.dtype != np.float64:
            return sorted(values.unique(), key=str)
        return [0, 1] if np.isin(values.to_numpy(), [0, 1]).all() else []

    def _why_unidentified(self, column: str) -> str:
        """Return the reason why a column has no marginal effect anywhere, if there is one."""
        if self._is_absorbed(column):
            return "the fixed effects absorb its own effect"
        if len(self._discrete.get(column, ())) > MAX_CATEGORIES:
            return f"its categories are past the limit of {MAX_CATEGORIES}"
        for name in self._moving[column]:
            if self._data.looks_across_rows(name, self._observed[name]):
                return f"{name} depends on other observations"
        if all(self._is_a_change(name, column) for name in self._moving[column]):
            return "it enters only through its changes, so a lasting change in it has no effect"
        return ""

    def _is_absorbed(self, column: str) -> bool:
        within = self._fit.core.estimator.within
        if within is None:
            return False
        values = self._sample(column)
        codes = pd.factorize(values)[0]
        if any(constant_within(effect.codes, codes) for effect in self._fit.binding.effects):
            return True
        if values.dtype != np.float64 or values.isna().any():
            return False
        centred = values.to_numpy() - values.mean()
        return bool((centred - within.fit(centred).fitted).std() <= _ABSORBED * centred.std())

    def _is_a_change(self, name: str, column: str) -> bool:
        """Say whether a variable ignores a column's steady level, as a growth rate does."""
        if len(self._factors[name].reads[column]) < 2:
            return False
        values = self._sample(column).dropna().sort_values().unique()
        steady = []
        for value in values[[len(values) // 2, -1] if len(values) > 2 else [0, -1]]:
            variable = self._data.variables({column: self._filled(column, value)}, [name])[name]
            steady.append(variable.values.iloc[self._design.rows].to_numpy())
        if steady[0].dtype.kind != "f":
            return bool(np.all(steady[0] == steady[1]))
        spread = np.nanstd(self._observed[name].values.to_numpy()[self._design.rows])
        return bool(np.allclose(steady[0], steady[1], rtol=0, atol=_ROUNDING * spread))

    def _margins(self, column: str, point: _Point) -> list[_Margin]:
        moving = set(self._moving[column])
        structure = self._design.structure
        terms = [t for t in self._design.terms if any(f.name in moving for f in structure[t])]
        if column in self._discrete:
            gradients = self._differences(column, terms, point)
        else:
            gradients = {column: self._derivative(column, terms, point)}
        margins = []
        for name, gradient in gradients.items():
            by_term = {term: slope for term, slope in zip(terms, gradient, strict=True) if slope}
            if lost := [term for term in by_term if term not in self._fit.terms]:
                raise _Unavailable(f"{listed(lost)} could not be estimated")
            if not np.isfinite(gradient).all():
                raise _Unavailable("some term has no value when it changes")
            margins.append(_Margin(name, point.values, by_term))
        return margins

    def _recoded(
        self, terms: Sequence[str], point: _Point, changed: dict[str, Any], names: Sequence[str]
    ) -> Floats:
        """Return the terms, (m, n), with the variables of these `names` made from `changed`."""
        moved = self._data.variables(point.columns | changed, names)
        return self._data.regressors(point.variables | moved, terms)

    def _mean(self, changes: Floats, typical: Floats) -> Floats:
        """Average each term's changes, (m, n), and give an exact zero where they cancel."""
        mean = changes @ self._weights
        size = np.abs(changes) @ self._weights + typical
        return np.where(np.abs(mean) <= _ROUNDING * size, 0.0, mean)

    def _differences(self, column: str, terms: Sequence[str], point: _Point) -> dict[str, Floats]:
        levels = self._discrete[column]
        coded = (
            self._recoded(terms, point, {column: self._filled(column, level)}, self._moving[column])
            for level in levels
        )
        reference = next(coded)
        names = [column] if levels == [0, 1] else [f"{column}[T.{level}]" for level in levels[1:]]
        gradients = (self._mean(x - reference, reference.std(axis=1)) for x in coded)
        return dict(zip(names, gradients, strict=True))

    def _derivative(self, column: str, terms: Sequence[str], point: _Point) -> Floats:
        """Return the terms' mean slopes. Each observation takes the longest step that suits it."""
        values = point.columns.get(column, self._data.column(column))
        spread = self._sample(column).std() or 1.0
        # A power of two is added without rounding.
        steps = 2.0 ** np.round(np.log2(spread)) * _STEPS
        smooth = [n for n in self._moving[column] if not self._is_step(n, column, steps[0])]
        if not smooth:
            raise _Unavailable("it enters only through steps, which have no slope")
        self._steps += [name for name in self._moving[column] if name not in smooth]
        x = self._data.regressors(point.variables, terms)

        def central(step: float) -> Floats:
            up = (self._recoded(terms, point, {column: values + step}, smooth) - x) / step
            down = (x - self._recoded(terms, point, {column: values - step}, smooth)) / step
            # At the edge of a spline only one side has a value.
            return np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))

        typical = x.std(axis=1) / spread
        slopes = np.full(x.shape, np.nan)
        for step in steps:
            wide = central(step)
            narrow = central(step / 2)
            rounding = 4 * np.spacing(np.abs(x)) / step + _ROUNDING * typical[:, None]
            settled: Bools = np.abs(wide - narrow) <= _AGREEMENT * np.abs(narrow) + rounding
            if step < steps[0]:
                # A step that is too short to change the value shows nothing.
                settled &= np.isnan(slopes) & (narrow != 0)
            slopes[settled] = narrow[settled]
            if not np.isnan(slopes).any():
                return self._mean(slopes, typical)
        raise _Unavailable("some term jumps or has no finite slope at an observed value")

    def _is_step(self, name: str, column: str, step: float) -> bool:
        """Say whether a variable is categories, or is flat between its jumps."""
        if self._factors[name].levels is not None:
            return True
        if name == column or self._is_a_change(name, column):
            return False
        nudged = []
        # A third of a step is a whole number of nothing.
        for nudge in (step / 3, 2 * step / 3):
            variables = self._data.variables({column: self._data.column(column) + nudge}, [name])
            nudged.append(variables[name].values.to_numpy()[self._design.rows])
        share_moved = np.mean(nudged[0] != nudged[1])
        is_whole = np.all(nudged[0] == np.round(nudged[0]))
        return bool(share_moved == 0 or (is_whole and share_moved < 0.5))

    def diagnose(self) -> Iterator[Diagnostic]:
        """Yield what a reader needs to know about how the margins were taken."""
        for name, reason in self._left_out.items():
            yield Diagnostic.note("margin-left-out", f"{name} is left out: {reason}.")
        yield Diagnostic(
            "margin-misses-jumps",
            "terms are smooth in their variables",
            passed=not self._steps,
            message="A marginal effect is a derivative, so it leaves out the jumps of {terms}.",
            remedies=(Remedy("read the size of each jump in params"),),
            terms=tuple(dict.fromkeys(self._steps)),
        )
        if discrete := [column for column in self._discrete if column not in self._left_out]:
            yield Diagnostic.note(
                "margin-is-a-difference",
                f"For {listed(discrete)}, the effect is the change from 0 or from the reference.",
            )
        if held := [*self._held, *self._fit.binding.added]:
            yield Diagnostic.note("margin-holds-fixed", f"Held fixed: {listed(held)}.")
        if any(f.is_shifted for name, f in self._factors.items() if name not in self._held):
            yield Diagnostic.note(
                "margin-moves-lags",
                "A variable changes in every period at once, so its lags change too.",
            )
