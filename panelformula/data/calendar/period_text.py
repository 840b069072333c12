"""Turning periods written as text into numbers or dates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula.data.calendar.date_text import full_years, match_all, parse_dates
from panelformula.data.calendar.disguises import wraps
from panelformula.data.columns import as_number

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:k]: j for j, name in enumerate(_NAMES.split(), 1) for k in (3, 4, None)}
_YEAR_PART = re.compile(r"(?P<year>\d{4})[-\s:/._]*(?P<unit>[qmhsw])[-\s]*(?P<part>\d\d?)")
_PART_YEAR = re.compile(r"(?P<unit>[qmhsw])(?P<part>\d\d?)[-\s:/._]*(?:fy)?(?P<year>\d{4})")
_QUARTER_FIRST = re.compile(r"(?P<part>\d)(?P<unit>[qh])[-\s']*(?P<year>\d{4}|\d\d)")
_SHORT_YEAR = re.compile(r"(?P<unit>[qh])(?P<part>\d)[-\s/']+(?:fy)?(?P<year>\d\d)")
_YEAR_MONTH = re.compile(r"(?P<year>\d{4})[-/:_](?P<part>\d\d?)")
_MONTH_YEAR = re.compile(r"(?P<part>\d\d?)[-/](?P<year>\d{4})")
_NAMED_MONTH = re.compile(
    r"(?P<first>\d{4})?[-\s/]*(?P<month>[a-z]+)\.?[-\s/,']*(?P<last>\d{4}|\d\d)?"
)
_SPAN = re.compile(r"(\d{4})\s*[-/\u2013]\s*(\d{4}|\d\d)")
_NUMBERED = re.compile(r"(\D*?)([-+\u2212]?)(\d{1,15})(\D*)")
_BACKWARDS = re.compile(r"(?<![a-z])(ago|before|prior|earlier|pre|lag|minus|bce?|bp)(?![a-z])")
# The World Bank repeats each period as a code, as in "2001 [YR2001]".
_DECORATION = re.compile(r"\s*\[yr\w+\]$|^(yr|fy)\s*(?=\d{4})")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?")
_PER_YEAR = {"m": 12, "q": 4, "h": 2, "s": 2}


class _UnclearError(Exception):
    """The labels have a known form, which does not settle their order."""


def parse_periods(name: str, labels: list[Any]) -> pd.Index:
    """Return numbers or dates in the labels' own order, or raise if their order is unclear."""
    numbers = [as_number(label) for label in labels]
    if None not in numbers:
        digits = all(str(label).strip().isdecimal() and len(str(label)) < 19 for label in labels)
        return pd.Index([int(label) for label in labels] if digits else numbers)
    texts = [_DECORATION.sub("", str(label).strip().lower()) for label in labels]
    for reader in (_spans, _parts_of_years, _named_months, _numbered, _times_of_day):
        try:
            if (parsed := reader(texts)) is not None:
                return parsed
        except _UnclearError as doubt:
            raise DataError(
                f"Cannot put the time column {name!r} in order: labels such as {labels[0]!r} "
                f"{doubt}. Convert it to numbers, dates or an ordered categorical."
            ) from None
        except ValueError:
            continue
    return parse_dates(name, [str(label).strip() for label in labels])


def _months(years: list[int], months: list[int]) -> pd.Index:
    if not 1 <= min(months) <= max(months) <= 12:
        raise ValueError
    counts = 12 * (np.array(full_years(years)) - 1970) + np.array(months) - 1
    return pd.DatetimeIndex(counts.astype("datetime64[M]").astype("datetime64[s]"))


def _evenness(numbers: list[int]) -> float:
    """Return the share of the gaps that equal the commonest."""
    gaps = np.diff(np.unique(numbers))
    return float(np.unique(gaps, return_counts=True)[1].max() / len(gaps)) if len(gaps) else 1.0


def _spans(texts: list[str]) -> pd.Index | None:
    """Read school or fiscal years, such as 2001/02 and 1990-1994."""
    spans = match_all(texts, _SPAN)
    if spans and all(len(m[2]) == 4 or (int(m[1]) + 1) % 100 == int(m[2]) for m in spans):
        return pd.Index([int(match[1]) for match in spans])
    return None


def _parts_of_years(texts: list[str]) -> pd.Index | None:
    """Read 2001Q1, Q1 2001, 2001m10, 2001-10 and 2001w05."""
    matches = match_all(
        texts, _YEAR_PART, _PART_YEAR, _QUARTER_FIRST, _SHORT_YEAR, _YEAR_MONTH, _MONTH_YEAR
    )
    units = {match.groupdict().get("unit", "m") for match in matches}
    if len(units) != 1:
        return None
    unit, pairs = units.pop(), [(int(match["year"]), int(match["part"])) for match in matches]
    if unit == "w":
        return pd.Index([100 * year + week for year, week in pairs], name="week")
    months = 12 // _PER_YEAR[unit]
    if ":" in texts[0] and unit == "m" and max(part for _, part in pairs) == 4:
        months = 3
    return _months([year for year, _ in pairs], [months * part for _, part in pairs])


def _named_months(texts: list[str]) -> pd.Index | None:
    """Read Jan 2001, 2001-Jan, Jan-01, and months with no year."""
    matches = match_all(texts, _NAMED_MONTH)
    if not matches or any(match["month"] not in _MONTHS for match in matches):
        return None
    months = [_MONTHS[match["month"]] for match in matches]
    written = [match["first"] or match["last"] for match in matches]
    if not any(written):
        if wraps(np.unique(months) - 1, 12):
            raise _UnclearError("have no year, and run round the end of one")
        return pd.Index(months)
    years = [int(year or "") for year in written]
    if min(years) >= 1 and max(years) <= 31 and len(set(months)) > 1:
        pairs = list(zip(years, months, strict=True))
        if _evenness([31 * m + d for d, m in pairs]) > _evenness([12 * y + m for y, m in pairs]):
            raise _UnclearError("may give the day or the year")
    return _months(years, months)


def _numbered(texts: list[str]) -> pd.Index | None:
    """Read one number in constant wording, such as wave 9, FY2001 and day -3."""
    matches = match_all(texts, _NUMBERED)
    if len({(match[1].strip(), match[4]) for match in matches}) != 1:
        return None
    before, after = matches[0][1], matches[0][4]
    if _BACKWARDS.search(f"{before} {after}"):
        raise _UnclearError("may count backwards")
    # A dash that joins every number to a word, as in wave-9, is a hyphen.
    hyphen = before[-1:].isalpha() and all(match[2] == "-" for match in matches)
    if hyphen and before == "t":
        raise _UnclearError("may count backwards")
    signs = [-1 if match[2] not in "+" and not hyphen else 1 for match in matches]
    return pd.Index([sign * int(match[3]) for sign, match in zip(signs, matches, strict=True)])


def _times_of_day(texts: list[str]) -> pd.Index | None:
    """Read 9:30 and 09:30:15."""
    matches = match_all(texts, _TIME_OF_DAY)
    seconds = [3600 * int(m[1]) + 60 * int(m[2]) + int(m[3] or 0) for m in matches]
    if wraps(np.unique(seconds), 86_400):
        raise _UnclearError("have no date, and run round midnight")
    return pd.to_timedelta(seconds, "s") if matches else None
