"""Turning what other libraries and programs deliver into plain pandas columns.

No whole number passes through a float on the way, since that would round long ids.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from panelformula._errors import DataError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
# What pandas calls a list of whole numbers among None or NaN.
_WHOLE_WITH_GAPS = ("integer", "integer-na", "mixed-integer", "mixed-integer-float")
# What is often passed in place of a table.
_WHAT_TO_PASS = {
    "LazyFrame": " Call .collect() first.",
    "StataReader": " Call .read() first.",
    "TextFileReader": " Read the file without chunksize=.",
    "tuple": " pyreadstat returns the table and its metadata: pass the first of them.",
    "str": " Read the file first, for example with pd.read_csv().",
}


def _origin(value: Any) -> tuple[str, str]:
    """Return the names of an object's library and class, without importing that library."""
    return type(value).__module__.partition(".")[0], type(value).__name__


def as_frame(data: Any) -> pd.DataFrame:
    """Return a frame that later changes to `data` do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    library, kind = _origin(data)
    if library == "polars" and kind == "DataFrame":
        return pd.DataFrame({column.name: _from_polars(column) for column in data}, copy=False)
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        return _from_arrow_table(data)
    if isinstance(data, Mapping):
        try:
            columns = {name: as_column(values) for name, values in data.items()}
            return pd.DataFrame(columns, copy=True)
        except (ValueError, TypeError) as error:
            raise DataError(f"The dict's columns do not make a table: {error}") from error
    hint = _WHAT_TO_PASS.get(kind, "")
    raise DataError(
        "data must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns; "
        f"got {kind}.{hint}"
    )


def as_column(values: Any) -> Any:
    """Return values as pandas should be given them. A masked value is missing."""
    library, kind = _origin(values)
    if library == "polars" and kind == "Series":
        return _from_polars(values).array
    if library == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values).array
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        mask = np.ma.getmaskarray(values)
        if values.dtype.kind in "iu":
            return pd.arrays.IntegerArray(values.data.copy(), mask.copy())
        return pd.Series(values.data).mask(mask).array
    if isinstance(values, list | tuple) and types.infer_dtype(values) in _WHOLE_WITH_GAPS:
        present = [value for value in values if not pd.isna(value)]
        if len(present) < len(values) and types.infer_dtype(present) == "integer":
            return _integers(list(values))
    return values


def plain(column: pd.Series) -> pd.Series:
    """Return a column in numpy's or pandas' own types, with other programs' gaps as NaN."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype):
        converted = _from_arrow(column.array.__arrow_array__())
        return plain(converted.set_axis(column.index).rename(column.name))
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return plain(pd.Series(column.to_numpy().astype(dtype.newbyteorder("=")), name=column.name))
    if dtype.kind == "f" and dtype.itemsize not in (4, 8):
        return column.astype(float)
    contents = types.infer_dtype(column) if types.is_object_dtype(dtype) else ""
    if dtype.kind == "S" or contents == "bytes":
        return column.astype(object).str.decode("utf-8", "backslashreplace")
    if contents.startswith("mixed"):
        return _without_stata_gaps(column)
    return column


def _without_stata_gaps(column: pd.Series) -> pd.Series:
    """Make missing the ``.``, ``.a`` and so on of ``read_stata(convert_missing=True)``."""
    is_gap = np.array([isinstance(value, StataMissingValue) for value in column], dtype=bool)
    if not is_gap.any():
        return column
    values = [None if gap else value for value, gap in zip(column, is_gap, strict=True)]
    return pd.Series(as_column(values), column.index, name=column.name)


def _objects(values: list[Any]) -> pd.Series:
    return pd.Series(np.fromiter(values, dtype=object, count=len(values)), dtype=object)


def _integers(values: list[Any]) -> Any:
    """Return whole numbers with gaps as a nullable array, or as objects if past 64 bits."""
    mask = np.array([pd.isna(value) for value in values], dtype=bool)
    try:
        whole = np.array([0 if gap else v for v, gap in zip(values, mask, strict=True)], np.int64)
    except OverflowError:
        return _objects(values).array
    return pd.arrays.IntegerArray(whole, mask)


def _nullable_integers(column: Any) -> pd.Series:
    """Convert a polars or Arrow column of whole numbers that has gaps."""
    whole = np.asarray(column.fill_null(0)).copy()
    missing = np.asarray(column.is_null()).copy()
    return pd.Series(pd.arrays.IntegerArray(whole, missing))


def _sorted_categories(column: pd.Series) -> pd.Series:
    """Sort categories that lie in the order in which rows brought them."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _from_polars(column: Any) -> pd.Series:
    kind = column.dtype.base_type().__name__
    if kind in ("Int128", "UInt128"):
        return pd.Series(_integers(column.to_list()))
    if column.dtype.is_integer() and column.null_count():
        return _nullable_integers(column)
    if kind in ("Categorical", "Enum"):
        order = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.cast(str).to_numpy(), order, order is not None))
    if column.dtype.is_integer() or column.dtype.is_float():
        return pd.Series(column.to_numpy(), copy=True)
    if kind in ("String", "Boolean", "Date", "Datetime", "Duration"):
        try:
            return column.to_pandas()
        except ImportError:
            return pd.Series(column.to_list())
    # Nothing can be done with lists or structs, but they must not stop a fit that leaves them be.
    nested = column.dtype.is_nested()
    return _objects([[]] * len(column) if nested else column.to_list())


def _from_arrow(column: Any) -> pd.Series:
    """Convert an Arrow array."""
    # It is no dependency, and whoever has such an array has imported it.
    pyarrow = sys.modules["pyarrow"]

    try:
        if pyarrow.types.is_integer(column.type) and column.null_count:
            return _nullable_integers(column)
        return _sorted_categories(column.to_pandas())
    except (pyarrow.ArrowException, ValueError, TypeError):
        return _objects(column.to_pylist())


def _from_arrow_table(table: Any) -> pd.DataFrame:
    if table.schema.pandas_metadata:
        # It came from pandas, and remembers the index and the order of categories.
        frame = table.to_pandas()
        for name, column in zip(table.schema.names, table.columns, strict=True):
            if str(column.type).endswith("int64") and column.null_count and name in frame:
                frame[name] = _from_arrow(column).array
        return frame
    frame = pd.DataFrame(dict(enumerate(map(_from_arrow, table.columns))), copy=False)
    return frame.set_axis(table.schema.names, axis=1)
