"""What the names in an expression stand for, and how each is read where it is used."""

import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from panelformula._errors import DataError, FormulaError
from panelformula._options import is_several
from panelformula._typing import Bools, Ints
from panelformula.data.columns import (
    EXACT_UP_TO,
    STATA_CODES,
    Notify,
    as_text,
    distinct,
    is_single_precision,
    is_text,
    read_values,
)
from panelformula.data.conversion import plain
from panelformula.data.labels import folded
from panelformula.data.table import Table
from panelformula.formula.expressions.transforms import BUILT_IN

_COLLECTIONS = list | tuple | set | frozenset | range | Mapping | np.ndarray | pd.Index


@dataclass(frozen=True)
class View:
    """The rows on which an expression is evaluated, under the caller's own index.

    They are all the rows of a table with this `whole` index, or the chosen `rows` in that order.
    """

    whole: pd.Index
    rows: Ints | None = None

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        return self.whole if self.rows is None else self.whole[self.rows]

    def show(self, values: Any) -> Any:
        """Return these rows of a Series or frame that has one value for each of the table's."""
        return (values if self.rows is None else values.iloc[self.rows]).set_axis(self.index)

    def is_renumbered(self, result: Any) -> bool:
        """Say whether a result has a value a row, under the labels 0, 1, 2 and not the rows'."""
        return (
            isinstance(result, pd.Series | pd.DataFrame)
            and len(result) == len(self.index)
            and not result.index.equals(self.index)
            and result.index.equals(pd.RangeIndex(len(result)))
        )

    @cached_property
    def sorted(self) -> "View | None":
        """If the labels are 0, 1, 2 shuffled, the view that has them in order."""
        if self.index.dtype.kind not in "iu" or len(self.index) < len(self.whole):
            return None
        order = self.whole.argsort()
        in_order = self.whole[order].equals(pd.RangeIndex(len(order)))
        return View(self.whole, order) if in_order else None

    def collect(self, result: Any, text: str) -> pd.Series | pd.DataFrame:
        """Return a result as a Series or a frame of floats, with one value a row in their order."""
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, np.ma.MaskedArray):
            result = np.ma.filled(result.astype(float), np.nan)
        labelled = isinstance(result, pd.Series | pd.DataFrame)
        if isinstance(result, dict) or np.ndim(result) == 2:
            result = pd.DataFrame(result).astype(float)
        elif np.ndim(result) == 1:
            result = pd.Series(result, name=text, copy=False)
        if np.ndim(result) in (1, 2) and labelled and not result.index.equals(self.index):
            labels = result.index
            if labels.is_unique and (
                self.index.isin(labels).all() or labels.isin(self.index).all()
            ):
                result = result.reindex(self.index)
            elif len(result) == len(self.index) and not self.is_renumbered(result):
                raise FormulaError(
                    f"{text!r} in the formula gives a Series whose index does not match the "
                    "data's. Keep the index, or return an array to match by position."
                )
        if np.ndim(result) not in (1, 2) or len(result) != len(self.index):
            raise FormulaError(
                f"{text!r} in the formula does not give one value for each of the "
                f"{len(self.index):,} rows. Compute it as a column first. For another period's "
                "value, use lag(), lead() or diff()."
            )
        return result.set_axis(pd.RangeIndex(len(result)))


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
        self._table = table
        self._namespace = namespace
        self._notify = notify
        self._query = query
        self._gaps = Gaps()
        self._view = View(table.index)

    def is_column(self, name: str) -> bool:
        """Say whether a name is a column, or a variable of the caller's with one value a row."""
        return name in self._table or has_one_a_row(self._namespace.get(name), self._table.n_rows)

    def _find(self, name: str) -> Any:
        """Return a column on all rows, or a caller's variable."""
        if name in self._table:
            return plain(self._table.column(name))
        if name in self._namespace:
            value = self._namespace[name]
            if isinstance(value, pd.Series) or (self.is_column(name) and np.ndim(value) == 1):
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
        if isinstance(value, pd.Series):
            value = read_values(value, self._notify)
        return self._shown(value)

    def exact(self, name: str) -> Any:
        """Return a `value`, but whole numbers as they are if floats would round them."""
        value = self._find(name)
        return self._shown(value) if is_long_id(value) else self.value(name)

    def spelt(self, name: str) -> Any:
        """Return a `value`, but text as text even if it spells numbers."""
        value = self._find(name)
        if isinstance(value, pd.Series) and is_text(value):
            return self._shown(as_text(value))
        return self._shown(value)

    def beside(self, name: str, other: Any) -> Any:
        """Return a column in the form in which it can be compared with `other`."""
        column = self._find(name)
        if not isinstance(column, pd.Series):
            return self.exact(name)
        constants = _constants(other)
        if not constants or not isinstance(constants[0], str):
            values = self.exact(name)
            _refuse_codes_of_labels(name, values, constants)
            return values
        if types.is_numeric_dtype(getattr(column.dtype, "categories", column).dtype):
            raise DataError(
                f"Column {name!r} holds numbers, so it never equals the text {constants[0]!r}. "
                "Leave out the quotes, or read the column as text."
            )
        if not _holds_text(column):
            return self.value(name)
        self._warn_of_near_misses(name, column, constants)
        return self.spelt(name)

    def _warn_of_near_misses(self, name: str, column: pd.Series, texts: list[Any]) -> None:
        """Warn of text that equals no label, but would if it had other case, blanks or type."""
        labels = distinct(column)[1].tolist()
        absent = {folded(text): text for text in set(texts).difference(labels)}
        for label in labels if absent else ():
            if folded(label) in absent:
                self._notify(
                    f"Column {name!r} never equals {absent[folded(label)]!r}, though it holds "
                    f"{label!r}. Compare it with that, or clean the column first."
                )

    def as_stored(self, operand: Any, *names: str) -> Any:
        """Round an operand to single precision, if that is how the columns among `names` are held.

        Such a column's 0.1 is 0.10000000149, which would otherwise count as above 0.1.
        """
        columns = [self._find(name) for name in names if self.is_column(name)]
        single = [column.ndim == 1 and is_single_precision(column) for column in columns]
        return _in_single_precision(operand) if single and all(single) else operand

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
        kind = getattr(getattr(value, "dtype", None), "kind", "")
        if isinstance(value, pd.Series) and kind in ("b", "i", "u") and not is_long_id(value):
            floats = value.to_numpy(dtype=float, na_value=np.nan)
            return pd.Series(floats, value.index, name=value.name)
        return value.astype(float) if kind == "b" else value


def has_one_a_row(value: Any, n_rows: int) -> bool:
    """Say whether a variable of the caller's is an array with one value for each row."""
    is_array = isinstance(value, pd.Series | pd.DataFrame | np.ndarray | list)
    return is_array and is_several(value) and len(value) == n_rows


def is_long_id(value: Any) -> bool:
    """Say whether a column holds whole numbers that floats would round."""
    if not isinstance(value, pd.Series) or not types.is_integer_dtype(value.dtype):
        return False
    return bool(value.count()) and max(int(value.max()), -int(value.min())) >= EXACT_UP_TO


def _constants(value: Any) -> list[Any]:
    """Return a constant, or the members of a collection of them. A column has none."""
    if isinstance(value, _COLLECTIONS) and is_several(value):
        return list(value)
    return [value] if types.is_scalar(value) else []


def _holds_text(column: pd.Series) -> bool:
    """Say whether a column is categorical or holds some strings, and not only dates or numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return is_text(column) and types.infer_dtype(column) in ("string", "mixed", "mixed-integer")


def _refuse_codes_of_labels(name: str, column: pd.Series, constants: list[Any]) -> None:
    """Raise if a column of labels is compared with a number that it cannot hold."""
    numbers = [value for value in constants if isinstance(value, Real) and not pd.isna(value)]
    if not numbers or not _holds_text(column):
        return
    values = column.astype("category").cat.categories.tolist()
    labels = [value for value in values if isinstance(value, str)]
    absent = set(numbers).difference(values)
    if labels and absent:
        raise DataError(
            f"Column {name!r} holds labels such as {labels[0]!r}, and never the number "
            f"{min(absent)}. Compare it with a label, in quotes. {STATA_CODES}"
        )


def _in_single_precision(value: Any) -> Any:
    """Round a float, or the floats in a collection, to the nearest that 32 bits can hold."""
    if isinstance(value, Mapping):
        return {_in_single_precision(key): item for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_in_single_precision(item) for item in value]
    if getattr(value, "dtype", None) == np.float64:
        return value.astype(np.float32).astype(np.float64)
    return float(np.float32(value)) if isinstance(value, float) else value
