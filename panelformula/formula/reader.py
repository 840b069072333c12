"""One table with the caller's variables: the pieces that fitting and predicting both read."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from panelformula._errors import DataWarning, FormulaError, warn
from panelformula._typing import Bools, Floats
from panelformula.data import labels, limits
from panelformula.data.calendar.finding import unit_level
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import plain, read_values, require_numbers
from panelformula.data.table import Table
from panelformula.data.types import Grouping
from panelformula.formula.evaluate import Evaluator, Variable
from panelformula.formula.syntax import SHIFTS
from panelformula.formula.transforms import Categories


def factors_of(terms: Sequence[Term]) -> dict[str, Factor]:
    """Return the variables that the terms are made of, by name."""
    return {factor.expr: factor for term in terms if term.degree for factor in term.factors}


def _is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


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
        self.table, self.namespace, self._learning = table, namespace, fitted is None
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
        return labels.combine([labels.read_labels(self._labels(f), self.notify) for f in factors])

    def _labels(self, factor: Factor) -> pd.Series:
        if _is_column(factor):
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

    def index_unit(self, time: str | None) -> tuple[Grouping | None, str]:
        """Return the units of a two-level index, and a sentence if their level is a guess."""
        level, guessed = unit_level(self.table, time)
        if level is None:
            return None, ""
        return labels.read_labels(self.table.column(level), self.notify), guessed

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
        evaluator, variables, width = self.evaluator(panel, states, sample), {}, 0
        for name, factor in factors_of(terms).items():
            if name in categorical and _is_column(factor) and name in self.table:
                variables[name] = Variable(plain(self.table.column(name)), Categories(None))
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
