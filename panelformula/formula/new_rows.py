"""Coding other rows as a fitted sample's were: new ones, or its own with other values."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from panelformula._errors import DataError, FormulaError
from panelformula._typing import Floats, Ints
from panelformula.data import labels
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import read_values, require_numbers
from panelformula.data.conversion import plain
from panelformula.data.design import Design, Grouping, NewData
from panelformula.data.table import Table, one_at_a_time
from panelformula.formula import matrix
from panelformula.formula.expressions.evaluate import Evaluator, Variable
from panelformula.formula.expressions.scope import has_one_a_row
from panelformula.formula.parsing import factors_of, is_column, names_in
from panelformula.formula.reader import Reader
from panelformula.formula.source import Source

_NO_PANEL = " The new data must hold the unit and the period too."


@one_at_a_time
def new_rows(source: Source, design: Design, data: Any, effects: bool = True) -> NewData:
    """Code new rows. Without `effects`, only lags need the unit's and the period's columns."""
    table = Table(data)
    reader = _reader(source, table)
    recipe = design.recipe
    declared = source.roles.effects if effects else []
    groupings = [reader.grouping(effect.factors) for effect in declared]
    panel = _panel(source, reader)
    variables = reader.variables(panel, recipe.terms, recipe.states, categorical=recipe.levels)
    for factor in factors_of(recipe.terms).values():
        if variables[factor.expr].gaps.opaque:
            _require_row_by_row(source, table, factor, recipe.states)
    for factor in (factor for effect in declared for factor in effect.factors):
        if not is_column(factor):
            _require_row_by_row(source, table, factor, source.reader.group_states)
    for name, variable in variables.items():
        if name not in recipe.levels and isinstance(variable.values, pd.Series):
            require_numbers(variable.values, "A regressor that was numeric in the fit")
    x = matrix.encode(design.columns, variables, slice(None), table.n_rows)
    observed = reader.observed(source.observed)
    for values in (x, observed):
        values[~np.isfinite(values)] = np.nan

    time = design.time
    periods = None
    if panel.time is not None and source.panel.time is not None and time is not None:
        fitted = np.append(labels.places(time.labels, source.panel.time.labels), -1)
        periods = fitted[panel.known_periods[panel.time.codes]]

    def match(new: Grouping, known: Grouping) -> Ints:
        codes = labels.match(new, known)
        if periods is None or time is None or known.name != time.name:
            return codes
        # The calendar knows one period under all its spellings.
        by_period = np.append(labels.places(known.labels, time.labels), -1)[periods]
        return np.where(codes < 0, by_period, codes)

    return NewData(x, tuple(map(match, groupings, design.effects)), periods, observed, table.index)


def _require_row_by_row(
    source: Source, table: Table, factor: Factor, states: dict[str, dict[str, Any]]
) -> None:
    """Raise for a term that would come out otherwise for a row among other rows."""
    fitted = source.reader.table
    names = [name for name in names_in(factor) if name in fitted]
    if all(name in table and table.column(name).equals(fitted.column(name)) for name in names):
        return
    namespace = source.reader.namespace
    evaluator = Evaluator(fitted, source.panel, namespace, lambda _: None, states, learning=False)
    if evaluator.depends_on_other_rows(factor):
        raise FormulaError(
            f"Cannot predict {factor.expr} for other rows: its value in a row depends on which "
            "rows come with it. Compute it as a column before fitting, or use center(), scale() "
            "or lag(), which predict() repeats."
        )


def _reader(source: Source, table: Table) -> Reader:
    """Keep a caller's variable that has one value a fitted row only for those very rows."""
    fitted = source.reader.table
    namespace = source.reader.namespace
    if not table.index.equals(fitted.index):
        namespace = {
            name: value
            for name, value in namespace.items()
            if isinstance(value, pd.DataFrame) or not has_one_a_row(value, fitted.n_rows)
        }
    return Reader(table, namespace, source.reader)


def _panel(source: Source, reader: Reader) -> Panel:
    """Place the rows on the fitted calendar; if that fails, only a term that needs it raises."""
    time = source.panel.time
    unit = source.roles.unit
    needed = names_in(*unit.factors) if unit else set()
    if unit is None and source.panel.unit is not None:
        needed = {source.panel.unit.name}
    if time is None or not all(name in reader.table for name in {time.name, *needed}):
        return Panel(None, None, _NO_PANEL)
    try:
        factors = unit.factors if unit else [Factor(name, eval_method="lookup") for name in needed]
        units = reader.grouping(factors) if factors else None
        return Panel(units, reader.table.column(time.name), fitted=source.panel)
    except DataError as error:
        return Panel(None, None, f" {error}")


class Counterfactual:
    """Codes the sample again with other values, and with what the formula learned from the real."""

    def __init__(self, source: Source, design: Design) -> None:
        self._source = source
        self._design = design
        self._table = source.reader.table
        self._factors = factors_of(design.recipe.terms)

    @one_at_a_time
    def column(self, name: str, as_labels: bool = False) -> pd.Series:
        """Return a column on all rows of the data."""
        values = plain(self._table.column(name))
        return values if as_labels else read_values(values, lambda _: None)

    def filled(self, name: str, value: Any, as_labels: bool = False) -> pd.Series:
        """Return the column with one value throughout."""
        column = self.column(name, as_labels)
        keeps_type = isinstance(column.dtype, pd.CategoricalDtype)
        return pd.Series(value, column.index, column.dtype if keeps_type else None, name)

    def _reader(self, columns: Mapping[str, pd.Series]) -> Reader:
        fitted = self._source.reader
        return Reader(self._table.swap(columns), fitted.namespace, fitted, quiet=True)

    @one_at_a_time
    def variables(
        self, columns: Mapping[str, pd.Series], only: Collection[str] | None = None
    ) -> dict[str, Variable]:
        """Evaluate the formula's variables, or `only` some, with these columns in place."""
        recipe = self._design.recipe
        names = self._factors if only is None else only
        terms = [Term([self._factors[name]]) for name in names]
        return self._reader(columns).variables(
            self._source.panel, terms, recipe.states, categorical=recipe.levels
        )

    @one_at_a_time
    def regressors(self, variables: Mapping[str, Variable], terms: Sequence[str]) -> Floats:
        """Code some terms on the sample, (m, n), with NaN where a value is out of range."""
        design = self._design
        columns = [design.structure[term] for term in terms]
        x = matrix.encode(columns, variables, design.rows, len(design.y))
        return np.where(np.isfinite(x), x, np.nan)

    @one_at_a_time
    def looks_across_rows(self, name: str, variable: Variable) -> bool:
        """Say whether a variable's value in a row depends on which rows come with it."""
        evaluator = self._reader({}).evaluator(self._source.panel, self._design.recipe.states)
        return variable.gaps.opaque and evaluator.depends_on_other_rows(self._factors[name])
