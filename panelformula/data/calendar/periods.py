"""Reading a time column of any type into codes in time order, and a value for each code."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from panelformula._errors import DataError
from panelformula._typing import Ints
from panelformula.data.calendar.clock import Values
from panelformula.data.calendar.period_text import local_or_universal, parse_periods
from panelformula.data.columns import is_text
from panelformula.data.conversion import plain
from panelformula.data.design import Grouping
from panelformula.data.labels import places, read_labels


class Periods(NamedTuple):
    """Each row's period, and each period's number or date.

    `weekly` marks numbers that are known to be yyyyww. With `categories`, those of an ordered
    categorical, the numbers are places among them.
    """

    grouping: Grouping
    values: Values
    weekly: bool = False
    categories: pd.Index | None = None


def read_periods(column: pd.Series, by_label: bool = False) -> Periods:
    """Code a time column. Two spellings of one period get one code.

    An ordered categorical is read by its order, unless it is to be read `by_label`.
    """
    name = str(column.name)
    column = plain(column)
    if getattr(column.dtype, "ordered", False) and not by_label:
        return _in_order(name, column.cat.codes.to_numpy(dtype=np.int64), column.cat.categories)
    grouping = _read_finite_labels(column)
    labels = grouping.labels
    _require_some(name, len(labels))
    parsed = parse_periods(name, labels.tolist()) if is_text(labels) else labels.rename(None)
    values, first, merged = np.unique(_values(name, parsed), return_index=True, return_inverse=True)
    if not np.array_equal(merged, np.arange(len(merged))):
        grouping = Grouping(name, np.append(merged, -1)[grouping.codes], labels[first])
    return Periods(grouping, values, parsed.name == "week")


def read_beside(known: pd.Index, categories: pd.Index | None, column: pd.Series) -> Periods:
    """Code a fit's `known` periods, followed by the rows of a new column."""
    column = plain(column)
    if categories is None:
        both = [pd.Series(known).astype(object), column.astype(object)]
        joined = pd.concat(both, ignore_index=True)
        # A gap would turn whole numbers into floats.
        joined = joined if joined.hasnans else joined.infer_objects()
        return read_periods(joined.rename(column.name))
    if getattr(column.dtype, "ordered", False):
        new_categories = column.cat.categories
        if np.all(np.diff(shared := places(new_categories, categories)) == 1) and shared[0] >= 0:
            categories = new_categories
    new = _read_finite_labels(column)
    codes = np.append(places(categories, new.labels), -1)[new.codes]
    return _in_order(new.name, np.append(places(categories, known), codes), categories)


def _read_finite_labels(column: pd.Series) -> Grouping:
    """Code a column. Infinity is no period, so it is missing."""
    if column.dtype.kind == "f":
        column = column.where(np.isfinite(column.to_numpy(dtype=float, na_value=np.nan)))
    return read_labels(column, lambda _: None)


def _in_order(name: str, codes: Ints, categories: pd.Index) -> Periods:
    """Return the periods of an ordered categorical, whose values are their places in the order."""
    used = np.bincount(codes + 1, minlength=len(categories) + 1)[1:] > 0
    _require_some(name, used.sum())
    codes = np.append(np.cumsum(used) - 1, -1)[codes]
    grouping = Grouping(name, codes, categories[used].rename(name))
    return Periods(grouping, np.flatnonzero(used), categories=categories)


def _require_some(name: str, count: int) -> None:
    if not count:
        raise DataError(f"The time column {name!r} is empty. Name another with time=.")


def _values(name: str, labels: pd.Index) -> Values:
    """Return numpy dates, whole numbers or floats."""
    if isinstance(labels, pd.PeriodIndex):
        # Counted in seconds, which reach far beyond the years that nanoseconds do.
        if labels.freqstr in ("ms", "us", "ns"):
            return labels.start_time.to_numpy()
        return labels.asfreq("s", "start").asi8.astype("datetime64[s]")
    if isinstance(labels, pd.TimedeltaIndex):
        return np.datetime64(0, "s") + labels.to_numpy()
    if isinstance(labels, pd.DatetimeIndex):
        universal = labels if labels.tz is None else labels.tz_convert(None)
        return local_or_universal(labels.tz_localize(None), universal).to_numpy()
    if isinstance(labels, pd.IntervalIndex) and labels.is_non_overlapping_monotonic:
        if labels.length.nunique() == 1:
            return _values(name, labels.left)
        return np.append(0, np.cumsum(1 + (labels.left[1:] != labels.right[:-1])))
    if types.is_numeric_dtype(labels.dtype) and not types.is_complex_dtype(labels.dtype):
        floats = labels.to_numpy(dtype=float)
        if np.abs(floats).max() < 2**62:
            return labels.to_numpy(dtype=np.int64) if np.all(floats == floats.round()) else floats
    raise DataError(
        f"Cannot put the time column {name!r} on a calendar: it holds values such as "
        f"{labels[-1]}. Convert it to period numbers, dates or an ordered categorical."
    )
