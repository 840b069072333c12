"""Telling apart the kinds of value that turn up inside a formula's expressions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from panelformula.data.columns import EXACT_UP_TO, is_text

# Besides numpy's ufuncs. Anything else is tried on other rows, which costs two more evaluations.
_ROW_BY_ROW = ("", "np.where", "np.clip", "np.isin", "isin", "isna", "notna", "astype", "between")
# The methods whose Series is a table of summaries, and not some of the rows.
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "count", "size", "quantile"}
_SUMMARIES |= {"agg", "describe", "value_counts", "nunique", "mode"}


def works_row_by_row(method: str) -> bool:
    """Say whether a method, or a function written as ``np.name``, is known to."""
    ufunc = method.startswith("np.") and isinstance(getattr(np, method[3:], None), np.ufunc)
    return ufunc or method in _ROW_BY_ROW


def is_summary(result: Any, method: str, n_rows: int) -> bool:
    """Say whether a call has boiled the rows down, as a mean or some quantiles do."""
    if isinstance(result, np.ndarray):
        return result.ndim == 0 or 2 * len(result) <= n_rows
    if isinstance(result, pd.Series):
        return method in _SUMMARIES and len(result) < n_rows
    return result is not None and types.is_scalar(result)


def is_long_id(value: Any) -> bool:
    """Say whether a column holds whole numbers that floats would round."""
    if not isinstance(value, pd.Series) or not types.is_integer_dtype(value.dtype):
        return False
    return bool(value.count()) and max(int(value.max()), -int(value.min())) >= EXACT_UP_TO


def as_floats(value: Any) -> Any:
    """Return true and false, and whole numbers that arithmetic could overflow, as floats."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, pd.Series) and kind in ("b", "i", "u") and not is_long_id(value):
        return pd.Series(value.to_numpy(dtype=float, na_value=np.nan), value.index, name=value.name)
    return value.astype(float) if kind == "b" else value


def text_in(value: Any) -> str | None:
    """Return the text that a constant is, or that a collection of constants starts with."""
    if isinstance(value, list | tuple | set | frozenset | Mapping | np.ndarray | pd.Index):
        value = next(iter(value), None) if getattr(value, "ndim", 1) else None
    return value if isinstance(value, str) else None


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column, or its categories, are of a numeric type."""
    return types.is_numeric_dtype(getattr(column.dtype, "categories", column).dtype)


def holds_text(column: pd.Series) -> bool:
    """Say whether a column is categorical or holds some strings, and not only dates or numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return is_text(column) and types.infer_dtype(column) in ("string", "mixed", "mixed-integer")
