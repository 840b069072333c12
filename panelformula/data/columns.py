"""Reading a column's values: as numbers where they are numbers, and never by accident as text."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from panelformula._errors import DataError
from panelformula._typing import Floats, Ints
from panelformula.data.conversion import from_arrow

Notify = Callable[[str], None]

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_DRESSED = re.compile(
    r"[-+(\u2212\s]*[$€£¥]?[-+\u2212\s]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?\s*[%$€£¥]?\)?-?"
)
# Eurostat's flags, footnote marks and bounds, and any short unit after a number with decimals.
_FLAGGED = re.compile(
    r"[<>≤≥~]=?\s*[-+]?[\d.,]+|[-+]?[\d.,]+(\s+[bcdefnprsuz]{1,3}|\s*(\*+|[†‡]|[(\[]\w{1,3}[)\]]))"
    r"|[-+]?\d*\.\d+\s*[^\d\s]{1,4}"
)
# Eurostat writes a colon, with or without a flag, and the World Bank two dots.
_NO_VALUE = re.compile(
    r"\.*|…|\.[a-z]|[-\u2013\u2014]+|:(\s+[a-z]{1,3})?|n/?a|n\.a\.|nan|nat|null|none|<na>|#n/a",
    re.IGNORECASE,
)
# Whole numbers from here on are not all floats.
EXACT_UP_TO = 2**53


def plain(column: pd.Series) -> pd.Series:
    """Swap Arrow, sparse and string types for their numpy or categorical equals."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype):
        converted = from_arrow(column.array.__arrow_array__())
        return plain(converted.set_axis(column.index).rename(column.name))
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return plain(pd.Series(column.to_numpy().astype(dtype.newbyteorder("=")), name=column.name))
    if dtype.kind == "f" and dtype.itemsize not in (4, 8):
        return column.astype(float)
    if dtype.kind == "S" or (types.is_object_dtype(dtype) and types.infer_dtype(column) == "bytes"):
        return column.astype(object).str.decode("utf-8", "backslashreplace")
    return column


def distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return each row's code (-1 if missing or blank) and the distinct values, unsorted."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"Column {column.name!r} holds lists or other objects. Give it one number or label "
            "a row."
        ) from error
    except OverflowError as error:
        raise DataError(
            f"Column {column.name!r} holds numbers of over 300 digits. Convert it to text."
        ) from error
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    if is_text(values):
        items = values.tolist()
        blank = np.array([isinstance(v, str) and v.strip() in ("", ".") for v in items], dtype=bool)
        if any(as_number(each) is not None for each in items[:20]):
            absent = np.array([_is_no_value(each) for each in items])
            numbers = all(a or as_number(v) is not None for a, v in zip(absent, items, strict=True))
            blank = absent if numbers else blank
        codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        values = values[~blank]
        with suppress(OverflowError):
            values = pd.Index(values.tolist(), tupleize_cols=False)
    elif types.is_float_dtype(values.dtype):
        floats = values.to_numpy(dtype=float, na_value=np.nan)
        finite = np.isfinite(floats)
        codes = np.append(np.where(finite, np.cumsum(finite) - 1, -1), -1)[codes]
        floats = floats[finite]
        whole = np.all((floats == np.round(floats)) & (np.abs(floats) < EXACT_UP_TO))
        values = pd.Index(floats.astype(np.int64) if whole else floats)
    elif types.is_integer_dtype(values.dtype) and not isinstance(values.dtype, np.dtype):
        values = pd.Index(values.to_numpy(dtype=values.dtype.numpy_dtype))
    return codes, values


def is_text(values: Any) -> bool:
    """Say whether a column or index holds strings or Python objects."""
    return types.is_object_dtype(values.dtype) or isinstance(values.dtype, pd.StringDtype)


def as_number(value: Any) -> float | None:
    """Return the number that a cell plainly holds, or None."""
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value.strip()) else None
    try:
        return float(value) if isinstance(value, Real | Decimal | np.bool_) else None
    except OverflowError:
        return np.inf


def _is_no_value(value: Any) -> bool:
    return isinstance(value, str) and _NO_VALUE.fullmatch(value.strip()) is not None


def read_values(column: pd.Series, notify: Notify) -> pd.Series:
    """Return float64 for numbers of any kind; text, categories and dates stay what they are."""
    column = plain(column)
    if types.is_complex_dtype(column.dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers. Use their real part.")
    if types.is_numeric_dtype(column.dtype):
        if column.dtype == np.float64:
            return column
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        _warn_of_labelled_numbers(column, notify)
    if not is_text(column):
        return column
    codes, values = distinct(column)
    items = values.tolist()
    if items and all(isinstance(each, datetime.date) for each in items):
        aware = any(getattr(each, "tzinfo", None) for each in items)
        return pd.to_datetime(column, errors="coerce", utc=aware)
    numbers = [as_number(each) for each in items]
    odd = [v for v, x in zip(items, numbers, strict=True) if x is None and not _is_no_value(v)]
    if not odd:
        if not all(isinstance(each, bool | np.bool_) for each in items):
            notify(
                f"Column {column.name!r} holds numbers as text or objects, such as {items[0]!r}, "
                f"and was read as numbers. If they are categories, write C({column.name})."
            )
        return pd.Series(np.array([*numbers, None], dtype=float)[codes], name=column.name)
    if _mostly_numbers(codes, items):
        raise _near_numbers(str(column.name), odd)
    return pd.Series(
        np.array([*items, np.nan], dtype=object)[codes], name=column.name, dtype=object
    )


def as_text(column: pd.Series) -> pd.Series:
    """Return a column's values as they are spelt, with blanks missing."""
    codes, values = distinct(column)
    spelt = np.array([*values, np.nan], dtype=object)[codes]
    return pd.Series(spelt, name=column.name, dtype=object)


def _resembles_number(value: Any) -> bool:
    text = str(value).strip()
    return bool(_DRESSED.fullmatch(text) or _FLAGGED.fullmatch(text))


def _mostly_numbers(codes: Ints, items: list[Any]) -> bool:
    """Say whether half of the distinct values are numbers of a sort, or nine rows in ten."""
    given = np.array([not _is_no_value(each) for each in items], dtype=bool)
    numeric = np.array([as_number(v) is not None or _resembles_number(v) for v in items], bool)
    counts = np.bincount(codes + 1, minlength=len(items) + 1)[1:]
    return bool(2 * numeric.sum() >= given.sum() or counts @ numeric >= 0.9 * (counts @ given))


def _near_numbers(name: str, odd: list[Any]) -> DataError:
    """Return the error for text that is not all numbers, but was meant as numbers."""
    dressed = [each for each in odd if _DRESSED.fullmatch(str(each).strip())]
    flagged = [each for each in odd if _FLAGGED.fullmatch(str(each).strip())]
    fix = "Correct it, or make it missing with pd.to_numeric(..., errors='coerce')"
    if dressed:
        fix = 'Convert the column, for example with read_csv(..., decimal=",") or thousands=","'
    elif flagged:
        fix = r"Strip the flags, for example with .str.extract(r'(-?[\d.]+)')[0].astype(float)"
    return DataError(
        f"Column {name!r} looks numeric, but {(dressed or flagged or odd)[0]!r} is not a plain "
        f"number. {fix}. If the values are categories, write C({name})."
    )


def _warn_of_labelled_numbers(column: pd.Series, notify: Notify) -> None:
    """Warn of a categorical that is numbers but for a few labels, as read_stata makes them."""
    if not is_text(column.cat.categories):
        return
    codes, values = distinct(column)
    items = values.tolist()
    words = [each for each in items if as_number(each) is None]
    if 0 < len(words) < len(items) and _mostly_numbers(codes, items):
        notify(
            f"Column {column.name!r} is a categorical of numbers and labels, such as "
            f"{', '.join(map(repr, words[:3]))}, and each value gets a dummy. If it is a number, "
            "convert it with pd.to_numeric(..., errors='coerce'), or read it with "
            f"read_stata(..., convert_categoricals=False). If not, write C({column.name})."
        )


def require_numbers(values: pd.Series, role: str) -> Floats:
    """Return the floats of a column that has been read, or raise for any other kind."""
    if values.dtype == np.float64:
        return values.to_numpy()
    present = values.dropna()
    if not len(present):
        return np.full(len(values), np.nan)
    kind = "categories" if isinstance(values.dtype, pd.CategoricalDtype) else "values"
    raise DataError(
        f"{role} must be numeric, but {values.name!r} holds {kind} such as "
        f"{present.astype(object).iloc[0]!r}. Convert it to numbers first."
    )
