"""The caller's data behind one interface, whatever library they came from."""

import copy
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping, MappingView
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from panelformula._errors import DataError, FormulaError
from panelformula._options import read_list, suggestion
from panelformula._typing import Ints
from panelformula.data.conversion import as_column, as_frame
from panelformula.report.numbers import listed

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_lock = threading.RLock()


def _renew_lock() -> None:
    """Give a forked process its own lock, since a thread that held the parent's is not there."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def one_at_a_time(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function that reads a table wait for any other that has this decorator.

    pandas saves and restores the process's warning filters inside many of its calls. Two threads
    that do so at once leave each other's filters behind.
    """

    @wraps(function)
    def locked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with _lock:
            return function(*args, **keywords)

    return locked


class Table:
    """A private view of the data. Named index levels count as columns."""

    def __init__(self, data: Any) -> None:
        self._frame = frame = as_frame(data)
        self.index = frame.index
        self.n_rows = len(frame)
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError("The data have two rows of column names. Flatten them into one.")
        self.names = [str(name) for name in frame.columns]
        self._places = {name: place for place, name in enumerate(self.names)}
        self._swapped: Mapping[str, pd.Series] = {}
        self.levels = [
            f"index level {level}" if name is None else str(name)
            for level, name in enumerate(frame.index.names)
        ]

    def __contains__(self, name: object) -> bool:
        return name in self._places or name in self.levels

    def column(self, name: str) -> pd.Series:
        """Return a column, on an index that counts from zero."""
        if name in self._swapped:
            return self._swapped[name]
        if name in self._places:
            if self.names.count(name) > 1:
                raise DataError(f"Two columns are called {name!r}. Rename or drop one.")
            # Through pandas, so that a function that writes to the column writes to a copy.
            column = self._frame.iloc[:, self._places[name]].set_axis(pd.RangeIndex(self.n_rows))
            column.name = name
            return column
        if name not in self.levels:
            raise self.not_found(name)
        level = self.index.get_level_values(self.levels.index(name))
        return pd.Series(level.array, name=name, dtype=level.dtype, copy=True)

    def swap(self, columns: Mapping[str, pd.Series]) -> "Table":
        """Return the table with other values in these columns."""
        table = copy.copy(self)
        table._swapped = columns
        return table

    def take(self, rows: Ints) -> pd.DataFrame:
        """Return some of the rows, as data that a caller could have given."""
        return self._frame.iloc[rows]

    def not_found(self, name: str) -> FormulaError:
        """Return the error for an absent column, with the likeliest cause."""
        return FormulaError(f"The data have no column {name!r}.{self._why_absent(name)}")

    def _why_absent(self, name: str) -> str:
        word = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
        holders = [column for column in self.names if word.search(column)]
        if any(
            name in column and re.search(r"[;\t]|\S[,|]\S.*[,|]", column) for column in self.names
        ):
            return (
                f" The first column is called {self.names[0][:60]!r}, so the file was read with "
                'the wrong separator: try read_csv(..., sep=";") or sep="\\t".'
            )
        if self.names[:1] == ["sep="]:
            return " The file's first line only names its separator: read it with skiprows=1."
        if padded := [column for column in holders if column.strip().strip("\ufeff") == name]:
            return (
                f" There is {padded[0]!r}, with blanks around it. Remove them with "
                "data.columns = data.columns.str.strip()."
            )
        if name in map(str, self._frame.head(10).to_numpy(dtype=object).ravel()):
            return (
                " It appears among the first rows, so the file has lines above its header: read "
                "it with skiprows= or header=."
            )
        if holders:
            return f" If {holders[0]!r} is meant, a formula needs backticks: `{holders[0]}`."
        named_levels = [str(level) for level in self.index.names if level is not None]
        columns = listed(map(repr, self.names), 8)
        return suggestion(name, self.names + named_levels) or f" The columns are {columns[:300]}."

    def align(self, values: Any, name: str) -> pd.Series:
        """Return values given beside the data, one a row. A Series is matched by its index."""
        if isinstance(values, Iterator | MappingView):
            values = read_list(name, values, self.n_rows)
        values = as_column(values)
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not values.index.is_unique or not self.index.isin(values.index).all():
                raise DataError(
                    f"{name} is a Series whose index does not match the data's. Give it the same "
                    "index, or pass an array to match by position."
                )
            values = values.reindex(self.index)
        if isinstance(values, pd.Series):
            values = values.array
        elif not isinstance(values, pd.api.extensions.ExtensionArray):
            try:
                values = np.asarray(values)
            except ValueError:
                values = np.asarray(values, dtype=object)
        if values.shape != (self.n_rows,):
            raise DataError(
                f"{name} must have one value for each of the data's {self.n_rows:,} rows; its "
                f"shape is {values.shape}."
            )
        return pd.Series(values, name=name, copy=True)
