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
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.conversion import plain
from panelformula.report.numbers import listed

# Takes a warning about the data.
Notify = Callable[[str], None]

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
# Numbers with a decimal comma, separators of thousands, a currency or a percent sign.
_FORMATTED = re.compile(
    r"[-+(\u2212\s]*[$€£¥]?[-+\u2212\s]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?\s*[%$€£¥]?\)?-?"
)
# Eurostat's flags, footnote marks and bounds, and any short unit after a number with decimals.
_FLAGGED = re.compile(
    r"[<>≤≥~]=?\s*[-+]?[\d.,]+|[-+]?[\d.,]+(\s+[bcdefnprsuz]{1,3}|\s*(\*+|[†‡]|[(\[]\w{1,3}[)\]]))"
    r"|[-+]?\d*\.\d+\s*[^\d\s]{1,4}"
)
# Eurostat writes a colon, with or without a flag, the World Bank two dots, Stata and SAS a dot with
# or without a letter, and SPSS #NULL! in a spreadsheet.
_NO_VALUE = re.compile(
    r"\.*|…|\.[a-z_]|[-\u2013\u2014]+|:(\s+[a-z]{1,3})?|n/?a|n\.a\.|nan|nat|null|none|<na>|#n/a"
    r"|#null!",
    re.IGNORECASE,
)
# What to do about each way of formatting a number, the first that applies.
_HOW_TO_UNFORMAT = {
    "\u2212": r"Replace its minus sign with .str.replace('\u2212', '-').astype(float)",
    r"^\(|-$": "Write its negative numbers with a minus sign in front",
    r"[%$€£¥]": "Remove the symbol, for example with .str.strip('%$').astype(float)",
    "": 'Convert the column, for example with read_csv(..., decimal=",") or thousands=","',
}
# Whole numbers from here on are not all floats.
EXACT_UP_TO = 2**53
# Enough distinct values to see that a column holds words, without a pass over all of them.
_GLANCE = 20
# R stores a missing whole number as the least one of 32 bits, and rpy2 hands it over as it is.
_R_MISSING_INTEGER = -(2**31)

STATA_CODES = (
    "To get the numbers behind value labels, read the file with "
    "read_stata(..., convert_categoricals=False), which read_spss takes too."
)


def is_text(values: Any) -> bool:
    """Say whether a column or index holds strings or Python objects."""
    return types.is_object_dtype(values.dtype) or isinstance(values.dtype, pd.StringDtype)


def is_single_precision(values: Any) -> bool:
    """Say whether a column or index holds floats of 32 bits."""
    return bool(values.dtype.kind == "f" and values.dtype.itemsize == 4)


def as_number(value: Any) -> float | None:
    """Return the number that a cell plainly holds, or None."""
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value.strip()) else None
    try:
        return float(value) if isinstance(value, Real | Decimal | np.bool_) else None
    except OverflowError:
        return np.inf


def distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return each row's code (-1 if missing or blank) and the distinct values, unsorted.

    Infinity is a value like any other, since it often stands for "never treated".
    """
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
        codes, values = _without(codes, values, _blanks(values.tolist()))
        with suppress(OverflowError):
            values = pd.Index(values.tolist(), tupleize_cols=False)
    elif types.is_float_dtype(values.dtype):
        # A nullable column can hold NaN beside its own missing value.
        undefined = np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
        codes, values = _without(codes, values, undefined)
        values = _float_labels(values)
    elif types.is_integer_dtype(values.dtype) and not isinstance(values.dtype, np.dtype):
        values = pd.Index(values.to_numpy(dtype=values.dtype.numpy_dtype))
    return codes, values


def _without(codes: Ints, values: pd.Index, missing: Bools) -> tuple[Ints, pd.Index]:
    """Give the code -1 to the distinct values that are `missing`, and renumber the rest."""
    renumbered = np.where(missing, -1, np.cumsum(~missing, dtype=np.int64) - 1)
    return np.append(renumbered, -1)[codes], values[~missing]


def _blanks(items: list[Any]) -> Bools:
    """Mark the values that stand for no value. "NA" does among numbers, but is else Namibia."""
    if any(as_number(item) is not None for item in items[:_GLANCE]):
        absent = np.array([_is_no_value(item) for item in items])
        if all(gap or as_number(item) is not None for gap, item in zip(absent, items, strict=True)):
            return absent
    return np.array([isinstance(item, str) and item.strip() in ("", ".") for item in items], bool)


def _float_labels(values: pd.Index) -> pd.Index:
    """Return floats as a person would write them: 2001 and not 2001.0, 0.1 and not 0.100000001."""
    floats = values.to_numpy(dtype=float)
    finite = np.isfinite(floats)
    whole = (floats == np.round(floats)) & (np.abs(floats) < EXACT_UP_TO)
    if whole.all():
        return pd.Index(floats.astype(np.int64))
    if whole[finite].all():
        return pd.Index([int(x) if np.isfinite(x) else x for x in floats.tolist()], dtype=object)
    if is_single_precision(values):
        floats = np.where(whole, floats, floats.astype(np.float32).astype(str).astype(float))
    return pd.Index(floats)


def _is_no_value(value: Any) -> bool:
    return isinstance(value, str) and _NO_VALUE.fullmatch(value.strip()) is not None


def read_values(column: pd.Series, notify: Notify) -> pd.Series:
    """Return float64 for numbers of any kind; text, categories and dates stay what they are."""
    column = plain(column)
    if types.is_complex_dtype(column.dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers. Use their real part.")
    if column.dtype == np.float64:
        return column
    if types.is_numeric_dtype(column.dtype):
        floats = column.to_numpy(dtype=float, na_value=np.nan)
        if column.dtype == np.int32 and (floats == _R_MISSING_INTEGER).any():
            notify(
                f"Column {column.name!r} holds {_R_MISSING_INTEGER}, which is how R stores a "
                "missing whole number. If that is what it means, make it missing with .mask()."
            )
        return pd.Series(floats, name=column.name)
    if labels := value_labels(column):
        notify(
            f"Column {column.name!r} is a categorical of numbers and labels, such as "
            f"{listed(map(repr, labels), 3)}, so it is not read as a number and as a regressor "
            f"each value gets a dummy. {STATA_CODES} If dummies are meant, write C({column.name})."
        )
    return _read_objects(column, notify) if is_text(column) else column


def _read_objects(column: pd.Series, notify: Notify) -> pd.Series:
    """Read strings or Python objects as dates, as numbers, or else as labels."""
    codes, values = distinct(column)
    items = values.tolist()
    if items and all(isinstance(item, datetime.date) for item in items):
        has_time_zone = any(getattr(item, "tzinfo", None) for item in items)
        return pd.to_datetime(column, errors="coerce", utc=has_time_zone)
    numbers = [as_number(item) for item in items]
    words = [
        item
        for item, number in zip(items, numbers, strict=True)
        if number is None and not _is_no_value(item)
    ]
    if not words:
        if not all(isinstance(item, bool | np.bool_) for item in items):
            notify(
                f"Column {column.name!r} holds numbers as text or objects, such as {items[0]!r}, "
                f"and was read as numbers. If they are categories, write C({column.name})."
            )
        return pd.Series(np.array([*numbers, None], dtype=float)[codes], name=column.name)
    if _mostly_numbers(codes, items):
        raise _nearly_numbers(str(column.name), words)
    return _spelt_out(codes, values, column.name)


def as_text(column: pd.Series) -> pd.Series:
    """Return a column's values as they are spelt, with blanks missing."""
    return _spelt_out(*distinct(column), column.name)


def _spelt_out(codes: Ints, values: pd.Index, name: Any) -> pd.Series:
    return pd.Series(np.array([*values, np.nan], dtype=object)[codes], name=name, dtype=object)


def _resembles_number(value: Any) -> bool:
    text = str(value).strip()
    is_dressed = _FORMATTED.fullmatch(text) or _FLAGGED.fullmatch(text)
    return as_number(value) is not None or bool(is_dressed)


def _mostly_numbers(codes: Ints, items: list[Any]) -> bool:
    """Say whether half of the distinct values are numbers of a sort, or nine rows in ten."""
    given = np.array([not _is_no_value(item) for item in items], dtype=bool)
    numeric = np.array([_resembles_number(item) for item in items], dtype=bool)
    counts = np.bincount(codes + 1, minlength=len(items) + 1)[1:]
    return bool(2 * numeric.sum() >= given.sum() or counts @ numeric >= 0.9 * (counts @ given))


def _nearly_numbers(name: str, words: list[Any]) -> DataError:
    """Return the error for text that is not all numbers, but was meant as numbers."""
    formatted = [word for word in words if _FORMATTED.fullmatch(str(word).strip())]
    flagged = [word for word in words if _FLAGGED.fullmatch(str(word).strip())]
    fix = "Correct it, or make it missing with pd.to_numeric(..., errors='coerce')"
    if formatted:
        example = str(formatted[0]).strip()
        fix = next(fix for pattern, fix in _HOW_TO_UNFORMAT.items() if re.search(pattern, example))
    elif flagged:
        fix = r"Strip the flags, for example with .str.extract(r'(-?[\d.]+)')[0].astype(float)"
    return DataError(
        f"Column {name!r} looks numeric, but {(formatted or flagged or words)[0]!r} is not a plain "
        f"number. {fix}. If the values are categories, write C({name})."
    )


def value_labels(column: pd.Series) -> list[Any]:
    """Return the labels of a categorical that is numbers but for a few, as read_stata makes."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or not is_text(column.cat.categories):
        return []
    codes, values = distinct(column)
    items = values.tolist()
    words = [item for item in items if as_number(item) is None]
    return words if len(words) < len(items) and _mostly_numbers(codes, items) else []


def require_numbers(values: pd.Series, role: str) -> Floats:
    """Return the floats of a column that has been read, or raise for any other kind."""
    if values.dtype == np.float64:
        return values.to_numpy()
    present = values.dropna()
    if not len(present):
        return np.full(len(values), np.nan)
    example = (value_labels(values) or [present.astype(object).iloc[0]])[0]
    if isinstance(values.dtype, pd.CategoricalDtype):
        raise DataError(
            f"{role} must be numeric, but {values.name!r} holds categories such as {example!r}. "
            f"Convert it to numbers first. {STATA_CODES}"
        )
    raise DataError(
        f"{role} must be numeric, but {values.name!r} holds values such as {example!r}. Convert it "
        "to numbers first."
    )
