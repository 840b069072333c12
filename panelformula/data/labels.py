"""Reading the columns that group rows: units, other fixed effects, clusters and ``by=``."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from decimal import Decimal
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from panelformula._typing import Ints
from panelformula.data.columns import (
    EXACT_UP_TO,
    Notify,
    as_number,
    distinct,
    is_single_precision,
    is_text,
)
from panelformula.data.conversion import plain
from panelformula.data.design import Grouping
from panelformula.report.numbers import listed

_DIGITS = re.compile(r"(\d{1,100})", re.ASCII)
# Control characters, spaces of no width and the byte-order mark.
_INVISIBLE = re.compile(r"[\x00-\x08\u200b-\u200f\ufeff]")
# Whole numbers that span at most this many values a row are counted, which beats hashing them.
_DENSE_SPAN = 4
# Single precision keeps 24 bits.
_EXACT_IN_SINGLE_PRECISION = 2**24


def read_labels(column: pd.Series, notify: Notify) -> Grouping:
    """Code a column through its sorted labels, with -1 where it is missing.

    Text sorts as a person would sort it ("9" before "10"), so that the order of the units does
    not depend on whether their ids are held as numbers.
    """
    name = str(column.name)
    column = plain(column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy(dtype=np.int64)
        low = int(values.min())
        if int(values.max()) - low <= _DENSE_SPAN * len(values):
            values = values - low
            used = np.bincount(values) > 0
            codes = values if used.all() else (np.cumsum(used) - 1)[values]
            return Grouping(name, codes, pd.Index(np.flatnonzero(used) + low, name=name))
    codes, labels = distinct(column)
    if is_text(labels):
        items = labels.tolist()
        keys = [_natural_order(item) for item in items]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
        warn_of_lookalikes(name, items, notify)
    else:
        order = labels.argsort()
    warn_of_rounded_labels(name, column, labels, notify)
    return Grouping(name, np.append(np.argsort(order), -1)[codes], labels[order].rename(name))


def _natural_order(label: Any) -> tuple[Any, ...]:
    """Return a sort key that puts numbers first, and reads the digits inside text as numbers."""
    text = str(label)
    if (number := as_number(label)) is not None:
        return 0, number, text
    pieces = _DIGITS.split(text)
    return 1, [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], text


def warn_of_rounded_labels(name: str, column: pd.Series, labels: pd.Index, notify: Notify) -> None:
    """Warn of labels held as floats that are too large to be exact."""
    if column.dtype.kind != "f":
        return
    sizes = np.abs(labels.to_numpy(dtype=float))
    largest = sizes[np.isfinite(sizes)].max(initial=0.0)
    if largest > (_EXACT_IN_SINGLE_PRECISION if is_single_precision(column) else EXACT_UP_TO):
        notify(
            f"Column {name!r} holds labels as floats, and those as large as {largest:.0f} are "
            "rounded, so different ones may have become one. Read it from its source as text or "
            'with dtype="Int64".'
        )


def folded(label: Any) -> str:
    """Return what labels share that differ only in case, blanks or type."""
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", str(label)))
    return " ".join(text.split()).casefold()


def warn_of_lookalikes(name: str, labels: list[Any], notify: Notify) -> None:
    """Warn of labels that a person would take for the same."""
    seen: dict[str, Any] = {}
    lookalikes = []
    for label in labels:
        first = seen.setdefault(folded(label), label)
        if first is not label:
            lookalikes.append(f"{first!r} and {label!r}")
    if lookalikes:
        notify(
            f"Column {name!r} has labels that differ only in case, spaces or type: "
            f"{listed(lookalikes, 3)}. They were kept apart. If they "
            "are the same, clean them, for example with .str.strip().str.lower()."
        )


def combine(parts: Sequence[Grouping]) -> Grouping:
    """Return the grouping with one level for each combination that occurs."""
    if len(parts) == 1:
        return parts[0]
    present = np.flatnonzero(np.all([part.codes >= 0 for part in parts], axis=0))

    def refine(codes: Ints, part: Grouping) -> Ints:
        return np.unique(codes * len(part.labels) + part.codes[present], return_inverse=True)[1]

    cells = reduce(refine, parts[1:], parts[0].codes[present])
    example = present[np.unique(cells, return_index=True)[1]]
    codes = np.full(len(parts[0].codes), -1)
    codes[present] = cells
    labels = pd.MultiIndex.from_arrays([part.labels[part.codes[example]] for part in parts])
    return Grouping("^".join(part.name for part in parts), codes, labels)


def places(known: pd.Index, labels: pd.Index) -> Ints:
    """Return each label's place among the known ones, whatever its type, or -1."""
    alike = known.dtype == labels.dtype and known.nlevels == labels.nlevels
    if alike and known.is_unique and not isinstance(known, pd.IntervalIndex):
        positions = known.get_indexer(labels)
    else:
        # As Python objects, which compare exactly, where pandas would cast ids to floats.
        by_value = {label: place for place, label in enumerate(known.tolist())}
        positions = np.array([by_value.get(label, -1) for label in labels.tolist()], dtype=np.intp)
    if len(unmatched := np.flatnonzero(positions < 0)):
        keys = [_type_free(label) for label in known]
        counts = Counter(keys)
        by_key = {key: place for place, key in enumerate(keys) if counts[key] == 1}
        positions[unmatched] = [by_key.get(_type_free(label), -1) for label in labels[unmatched]]
    return positions


def place_of(label: Any, known: pd.Index) -> int:
    """Return the place of one label, given by its value or as it is printed, or -1."""
    if not isinstance(label, Hashable):
        return -1
    place = int(places(known, pd.Index([label], dtype=object, tupleize_cols=False))[0])
    printed = [str(candidate) for candidate in known.tolist()]
    if place < 0 and printed.count(str(label)) == 1:
        return printed.index(str(label))
    return place


def _type_free(label: Any) -> Any:
    """Return what 1, 1.0 and "1" share, a date with its text, and 0.1 in either precision."""
    if isinstance(label, tuple):
        return tuple(map(_type_free, label))
    if isinstance(label, Integral) or (isinstance(label, str) and label.isdecimal()):
        return int(label)
    if isinstance(label, Decimal) and label.is_finite() and label == label.to_integral_value():
        return int(label)
    number = as_number(label)
    if number is None:
        return str(label).removesuffix(" 00:00:00")
    if abs(number) < _EXACT_IN_SINGLE_PRECISION and float(np.float32(number)) == number:
        return float(str(np.float32(number)))
    return number


def match(new: Grouping, known: Grouping) -> Ints:
    """Return each new row's code among the known labels, or -1."""
    return np.append(places(known.labels, new.labels), -1)[new.codes]
