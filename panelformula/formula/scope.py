"""What the names in an expression stand for, and how each is read where it is used."""

import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula._typing import Bools
from panelformula.data.columns import Notify, as_text, is_text, plain, read_values
from panelformula.data.table import Table
from panelformula.formula import operands
from panelformula.formula.transforms import BUILT_IN
from panelformula.formula.view import View


@dataclass
class Gaps:
    """Rows where an input is missing, where a lag reaches no row, and where a test met a gap.

    `opaque` says that the expression calls something that may look across rows.
    """

    missing: Bools | bool = False
    unreached: Bools | bool = False
    undecided: Bools | bool = False
    opaque: bool = False


class Scope:
    """The columns and the caller's variables, on the rows in view.

    In a `query`, a comparison with a missing value is as in pandas; elsewhere it has no answer.
    """

    def __init__(
        self, table: Table, namespace: Mapping[str, Any], notify: Notify, query: bool
    ) -> None:
        self._table, self._namespace, self._notify, self._query = table, namespace, notify, query
        self._gaps, self._view = Gaps(), View(table.index)

    def _find(self, name: str) -> Any:
        """Return a column on all rows, or a caller's variable."""
        if name in self._table:
            return plain(self._table.column(name))
        if name in self._namespace:
            value = self._namespace[name]
            listed = isinstance(value, np.ndarray | list) and len(np.shape(value)) == 1
            if isinstance(value, pd.Series) or (listed and len(value) == self._table.n_rows):
                return self._table.align(value, name)
            return value
        if name in BUILT_IN or name in ("int", "float", "str", "bool"):
            return BUILT_IN.get(name) or getattr(builtins, name)
        raise self._table.not_found(name)

    def _shown(self, value: Any, note_gaps: bool = True) -> Any:
        """Return the rows in view of what has one value a row, and anything else as it is."""
        if isinstance(value, pd.DataFrame) and value.index.equals(self._table.index):
            return self._view.show(value)
        if not isinstance(value, pd.Series):
            return value
        value = self._view.show(value)
        if note_gaps:
            self._gaps.missing = self._gaps.missing | value.isna().to_numpy()
        return value

    def labels(self, name: str) -> Any:
        """Return a column or a caller's variable as it is."""
        return self._shown(self._find(name), note_gaps=False)

    def value(self, name: str) -> Any:
        """Return a column or a caller's variable, with numbers as floats."""
        value = self._find(name)
        is_column = isinstance(value, pd.Series)
        return self._shown(read_values(value, self._notify) if is_column else value)

    def exact(self, name: str) -> Any:
        """Return a `value`, but whole numbers as they are if floats would round them."""
        value = self._find(name)
        return self._shown(value) if operands.is_long_id(value) else self.value(name)

    def spelt(self, name: str) -> Any:
        """Return a `value`, but text as text even if it spells numbers."""
        value = self._find(name)
        if isinstance(value, pd.Series) and is_text(value):
            return self._shown(as_text(value))
        return self._shown(value)

    def beside(self, name: str, other: Any) -> Any:
        """Return a column in the form in which it can be compared with `other`."""
        value, example = self._find(name), operands.text_in(other)
        if example is None or not isinstance(value, pd.Series):
            return self.exact(name)
        if operands.holds_numbers(value):
            raise DataError(
                f"Column {name!r} holds numbers, so it never equals the text {example!r}. Leave "
                "out the quotes, or read the column as text."
            )
        return self.spelt(name) if operands.holds_text(value) else self.value(name)

    def compared(self, value: Any) -> Any:
        """Note that a comparison with a missing value has no answer."""
        if not self._query and np.shape(value) == (len(self._view.index),):
            self._gaps.undecided = self._gaps.undecided | np.asarray(pd.isna(value))
        return value

    def truth(self, value: Any) -> Any:
        """Return an operand of ``&``, ``|`` or ``~`` as true or false."""
        if self._query and isinstance(value, pd.Series):
            return value.where(value.notna(), False).astype(bool)
        return self.compared(value) != 0

    def number(self, value: Any) -> Any:
        """Return an operand of arithmetic, with true and false as 1 and 0."""
        return operands.as_floats(value)
