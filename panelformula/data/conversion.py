"""Turning polars, Arrow and dict tables into pandas. No whole number passes through a float."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
# What pandas calls a list of whole numbers among None or NaN.
_WHOLE_WITH_GAPS = ("integer", "integer-na", "mixed-integer", "mixed-integer-float")


def as_frame(data: Any) -> pd.DataFrame:
    """Return a frame that later changes to `data` do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if library == "polars" and kind == "DataFrame":
        return pd.DataFrame({each.name: _from_polars(each) for each in data}, copy=False)
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        return _from_arrow_table(data)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: as_column(each) for name, each in data.items()}, copy=True)
        except (ValueError, TypeError) as error:
            raise DataError(f"The dict's columns do not make a table: {error}") from error
    hint = " Call .collect() first." if kind == "LazyFrame" else ""
    raise DataError(
        "data must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns; "
        f"got {kind}.{hint}"
    )


def as_column(values: Any) -> Any:
    """Return values as pandas should be given them. A masked value is missing."""
    library, kind = type(values).__module__.partition(".")[0], type(values).__name__
    if library == "polars" and kind == "Series":
        return _from_polars(values).array
    if library == "pyarrow" and hasattr(values, "null_count"):
        return from_arrow(values).array
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        mask = np.ma.getmaskarray(values)
        if values.dtype.kind in "iu":
            return pd.arrays.IntegerArray(values.data.copy(), mask.copy())
        return pd.Series(values.data).mask(mask).array
    if isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in _WHOLE_WITH_GAPS:
        present = [each for each in values if not pd.isna(each)]
        if len(present) < len(values) and pd.api.types.infer_dtype(present) == "integer":
            return _integers(list(values))
    return values


def _objects(values: list[Any]) -> pd.Series:
    return pd.Series(np.fromiter(values, dtype=object, count=len(values)), dtype=object)


def _integers(values: list[Any]) -> Any:
    mask = np.array([pd.isna(each) for each in values], dtype=bool)
    try:
        whole = np.array([0 if gap else v for v, gap in zip(values, mask, strict=True)], np.int64)
    except OverflowError:
        return _objects(values).array
    return pd.arrays.IntegerArray(whole, mask)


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
        whole, mask = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(whole.copy(), mask.copy()))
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


def from_arrow(column: Any) -> pd.Series:
    """Convert an Arrow array."""
    # It is no dependency, and whoever has such an array has imported it.
    pyarrow = sys.modules["pyarrow"]

    try:
        if pyarrow.types.is_integer(column.type) and column.null_count:
            whole, mask = (np.array(each) for each in (column.fill_null(0), column.is_null()))
            return pd.Series(pd.arrays.IntegerArray(whole, mask))
        return _sorted_categories(column.to_pandas())
    except (pyarrow.ArrowException, ValueError, TypeError):
        return _objects(column.to_pylist())


def _from_arrow_table(table: Any) -> pd.DataFrame:
    if table.schema.pandas_metadata:
        # It came from pandas, and remembers the index and the order of categories.
        frame = table.to_pandas()
        for name, column in zip(table.schema.names, table.columns, strict=True):
            if str(column.type).endswith("int64") and column.null_count and name in frame:
                frame[name] = from_arrow(column).array
        return frame
    frame = pd.DataFrame(dict(enumerate(map(from_arrow, table.columns))), copy=False)
    return frame.set_axis(table.schema.names, axis=1)
