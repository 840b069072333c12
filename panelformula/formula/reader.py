"""Reading a table for a formula: its variables, its groupings, and which of them is the unit."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from panelformula._errors import DataError, DataWarning, FormulaError, OptionError, warn
from panelformula._typing import Bools, Floats
from panelformula.data import labels, limits
from panelformula.data.calendar.finding import TIME_NAMES, find_panel, unit_level
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.calendar.step import Step
from panelformula.data.columns import read_values, require_numbers
from panelformula.data.conversion import plain
from panelformula.data.design import Grouping
from panelformula.data.table import Table
from panelformula.formula.expressions.evaluate import Evaluator, Variable
from panelformula.formula.expressions.syntax import SHIFTS
from panelformula.formula.expressions.transforms import Categories
from panelformula.formula.parsing import factors_of, is_column, names_in, parse_groups
from panelformula.linalg.groups import constant_within


class Declared(NamedTuple):
    """A grouping, and the columns or expressions that it is read from."""

    factors: tuple[Factor, ...]
    grouping: Grouping


class Roles(NamedTuple):
    """The unit, if any; the fixed effects, led by the unit's if it has one; and the panel index."""

    unit: Declared | None
    effects: list[Declared]
    panel: Panel


class Reader:
    """Reads groupings, numbers and variables from a table, giving each warning once.

    With the reader of a `fitted` table, it learns nothing, and uses what that one learned.
    """

    def __init__(
        self,
        table: Table,
        namespace: Mapping[str, Any],
        fitted: "Reader | None" = None,
        quiet: bool = False,
    ) -> None:
        self.table = table
        self.namespace = namespace
        self._learning = fitted is None
        self.group_states: dict[str, dict[str, Any]] = fitted.group_states if fitted else {}
        self._quiet = quiet
        self._said: set[str] = set()

    def notify(self, message: str) -> None:
        """Warn about the data."""
        if message not in self._said and not self._quiet:
            self._said.add(message)
            warn(message, DataWarning)

    def evaluator(
        self, panel: Panel, states: dict[str, dict[str, Any]], sample: Bools | None = None
    ) -> Evaluator:
        """Return an evaluator of expressions on this table."""
        return Evaluator(
            self.table, panel, self.namespace, self.notify, states, sample, learning=self._learning
        )

    def grouping(self, factors: Iterable[Factor]) -> Grouping:
        """Return the grouping by these columns or expressions together."""
        columns = map(self._labels, factors)
        return labels.combine([labels.read_labels(column, self.notify) for column in columns])

    def declare(self, name: str) -> Declared:
        """Read an option that names a column, or a pair of them as ``a^b``."""
        is_pair = name not in self.table and bool(set(name) & set("^:"))
        factors = parse_groups(name)[0] if is_pair else (Factor(name, eval_method="lookup"),)
        return Declared(factors, self.grouping(factors))

    def _labels(self, factor: Factor) -> pd.Series:
        if is_column(factor):
            return self.table.column(factor.expr)
        if re.search(rf"(?<![\w.])({'|'.join(SHIFTS)})\(", factor.expr):
            fault = "shifts in time"
        else:
            evaluator = self.evaluator(Panel(None, None), self.group_states)
            values = evaluator.evaluate(factor, as_labels=True).values
            if values.ndim == 1 or values.shape[1] == 1:
                return (values if values.ndim == 1 else values.iloc[:, 0]).rename(factor.expr)
            fault = f"gives {values.shape[1]} columns"
        raise FormulaError(
            f"A fixed effect or cluster is one column of labels, but {factor.expr} {fault}. Move "
            "it left of |, or compute the labels as a column first."
        )

    def weights(self, weights: Any) -> Floats:
        """Return the weights from a column name or from values."""
        table = self.table
        column = (
            table.column(weights) if isinstance(weights, str) else table.align(weights, "weights")
        )
        values = require_numbers(read_values(column, self.notify), "The weights")
        if (negative := values < 0).any():
            raise DataError(
                f"Weights cannot be negative, but {column.name!r} has {values[negative][0]:g} at "
                f"index {table.index[negative].tolist()[0]!r}. Correct or remove such observations."
            )
        return values

    def observed(self, names: Sequence[str]) -> Floats:
        """Return the observed factors, (k, rows)."""
        columns = [read_values(self.table.column(name), self.notify) for name in names]
        values = [require_numbers(column, "An observed factor") for column in columns]
        return np.array(values).reshape(len(values), self.table.n_rows)

    def variables(
        self,
        panel: Panel,
        terms: Sequence[Term],
        states: dict[str, dict[str, Any]],
        sample: Bools | None = None,
        categorical: Collection[str] = (),
    ) -> dict[str, Variable]:
        """Evaluate the terms' variables. Columns known to be `categorical` are left as labels."""
        evaluator = self.evaluator(panel, states, sample)
        variables = {}
        width = 0
        for name, factor in factors_of(terms).items():
            if name in categorical and is_column(factor) and name in self.table:
                variables[name] = Variable(plain(self.table.column(name)), Categories(None))
            elif "cells" in states.get(name, ()):
                variables[name] = states[name]["cells"].variable(self.table)
            else:
                variables[name] = evaluator.evaluate(factor)
            width += math.prod(variables[name].values.shape[1:])
            # The outcome is among them.
            if width > limits.MAX_COLUMNS + 1 or width * self.table.n_rows > limits.MAX_CELLS:
                raise FormulaError(
                    f"With {name[:200]}, the formula is past the limit of {limits.MAX_COLUMNS:,} "
                    f"columns or {limits.MAX_CELLS:,} cells. Use fewer terms."
                )
        return variables


def assign_roles(
    reader: Reader,
    effects: Sequence[tuple[Factor, ...]],
    unit: str | None,
    time: str | None,
    step: Step | None,
    absorb_unit: bool,
) -> Roles:
    """Take the named unit, or else the first fixed effect that does not mark time.

    With `absorb_unit`, a named unit gets a fixed effect even if the formula gives it none.
    """
    table = reader.table
    declared = [Declared(factors, reader.grouping(factors)) for factors in effects]
    if unit is None and not declared:
        level, guessed = unit_level(table, time)
        units = None if level is None else reader.declare(level).grouping
        panel = find_panel(table, units, time, step)
        panel.guessed = guessed
        return Roles(None, [], panel)
    if unit is None:
        undated = (effect for effect in declared if not _marks_time(effect, declared, reader, time))
        chosen = next(undated, declared[0]) if len(declared) > 1 else declared[0]
    elif unit == time:
        raise OptionError(f"unit= and time= both name {unit!r}. Name a column for each.")
    else:
        named = reader.declare(unit)
        alike = (effect for effect in declared if _same_groups(effect.grouping, named.grouping))
        chosen = next(alike, named)
    others = [effect for effect in declared if effect is not chosen]
    has_effect = absorb_unit or len(others) < len(declared)
    panel = find_panel(table, chosen.grouping, time, step)
    return Roles(chosen, [chosen, *others] if has_effect else others, panel)


def _same_groups(first: Grouping, second: Grouping) -> bool:
    if first.name == second.name:
        return True
    # A missing label, -1, is a group like any other here.
    codes = first.codes + 1, second.codes + 1
    return constant_within(*codes) and constant_within(*reversed(codes))


def _marks_time(
    effect: Declared, effects: Sequence[Declared], reader: Reader, time: str | None
) -> bool:
    """Say whether each level lies in one period (industry-years), or each period in one level."""
    candidates = [time] if time else _likely_periods(reader.table, effects)
    if names_in(*effect.factors) & set(candidates):
        return True
    if len(candidates) != 1:
        return False
    periods = reader.declare(candidates[0]).grouping.codes
    known = (effect.grouping.codes >= 0) & (periods >= 0)
    levels = effect.grouping.codes[known]
    periods = periods[known]
    if not len(periods) or periods.min() == periods.max():
        return False
    return constant_within(levels, periods) or constant_within(periods, levels)


def _likely_periods(table: Table, effects: Sequence[Declared]) -> list[str]:
    """Return the columns that are named or typed like periods, or else an index level."""
    named = [name for name in table.names + table.levels if name.lower() in TIME_NAMES]
    dated = [
        effect.grouping.name
        for effect in effects
        if effect.grouping.labels.inferred_type in ("datetime64", "period", "date")
        and effect.grouping.name in table
    ]
    if named or dated or len(table.levels) != 2:
        return list(dict.fromkeys(named + dated))
    return [level for level in table.levels if level != unit_level(table, None)[0]]
