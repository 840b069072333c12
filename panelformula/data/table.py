"""The caller's data behind one interface, whatever library they came from."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError, FormulaError
from panelformula._options import suggestion
from panelformula.data.conversion import as_column, as_frame


class Table:
    """A private view of the data. Named index levels count as columns."""

    def __init__(self, data: Any) -> None:
        self._frame = frame = as_frame(data)
        self.index, self.n_rows = frame.index, len(frame)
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
            values = self._frame.iloc[:, self._places[name]].array
        elif name in self.levels:
            values = self.index.get_level_values(self.levels.index(name)).array
        else:
            raise self.not_found(name)
        return pd.Series(values, name=name, copy=False, dtype=_keep_object(values))

    def swap(self, columns: Mapping[str, pd.Series]) -> "Table":
        """Return the table with other values in these columns."""
        table = copy.copy(self)
        table._swapped = columns
        return table

    def not_found(self, name: str) -> FormulaError:
        """Return the error for an absent column, with the likeliest cause."""
        if any(name in each and (";" in each or "\t" in each) for each in self.names):
            hint = (
                f" The first column is called {self.names[0][:60]!r}, so the file was read with "
                'the wrong separator: try read_csv(..., sep=";") or sep="\\t".'
            )
        elif name in map(str, self._frame.head(10).to_numpy(dtype=object).ravel()):
            hint = (
                " It appears among the first rows, so the file has lines above its header: read "
                "it with skiprows= or header=."
            )
        else:
            named = [str(level) for level in self.index.names if level is not None]
            listed = ", ".join(map(repr, self.names[:8])) + ", ..." * (len(self.names) > 8)
            hint = suggestion(name, self.names + named) or f" The columns are {listed[:300]}."
        return FormulaError(f"The data have no column {name!r}.{hint}")

    def align(self, values: Any, name: str) -> pd.Series:
        """Return values given beside the data, one a row. A Series is matched by its index."""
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


def _keep_object(values: Any) -> type | None:
    return object if pd.api.types.is_object_dtype(values.dtype) else None
