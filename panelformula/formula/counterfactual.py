"""The fitted sample's regressors, had some columns of the data been otherwise."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelformula._typing import Floats
from panelformula.data.columns import plain, read_values
from panelformula.data.lock import one_at_a_time
from panelformula.data.types import Design
from panelformula.formula import matrix
from panelformula.formula.evaluate import Variable
from panelformula.formula.reader import Reader, factors_of
from panelformula.formula.source import Source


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
        terms = [type(recipe.terms[0])([self._factors[name]]) for name in names]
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
