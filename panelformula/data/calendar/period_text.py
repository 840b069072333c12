"""Turning periods written as text into numbers or dates."""

import re
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula.data.calendar.serial_dates import how_to_convert, is_serial_date, wraps
from panelformula.data.columns import as_number

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:letters]: month
    for month, name in enumerate(_NAMES.split(), 1)
    for letters in (3, 4, None)
}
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
_SLASHED = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(\s.*)?")
_SHORT_DATE = re.compile(r"(\d\d?[- ]?[A-Za-z]{3,9}[- ]?)(\d\d)")
_EUROSTAT_DAY = re.compile(r"^(\d{4})M(\d\d)D(\d\d)$")
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?)\s*(?:Z|[-+]\d\d(?::?\d\d)?)$")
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
        except _UnclearError as reason:
            raise DataError(
                f"Cannot put the time column {name!r} in order: labels such as {labels[0]!r} "
                f"{reason}. Convert it to numbers, dates or an ordered categorical."
            ) from None
        except ValueError:
            continue
    return _parse_dates(name, [str(label).strip() for label in labels])


def _match_all(texts: list[str], *patterns: re.Pattern[str]) -> list[re.Match[str]]:
    """Match every text against one of the patterns, or return nothing."""
    for pattern in patterns:
        if all(map(pattern.fullmatch, texts)):
            return [match for match in map(pattern.fullmatch, texts) if match]
    return []


def _full_years(years: list[int]) -> list[int]:
    """Give two-digit years the centuries that put them closest together."""
    short = sorted({year for year in years if year < 100})
    if not short:
        return years
    first = short[(int(np.diff([*short, short[0] + 100]).argmax()) + 1) % len(short)]
    start = first + (2000 if first == short[0] and first < 50 else 1900)
    return [year if year > 99 else start + (year - first) % 100 for year in years]


def _months(years: list[int], months: list[int]) -> pd.Index:
    """Return the first day of each month."""
    if not 1 <= min(months) <= max(months) <= 12:
        raise ValueError
    counts = 12 * (np.array(_full_years(years)) - 1970) + np.array(months) - 1
    return pd.DatetimeIndex(counts.astype("datetime64[M]").astype("datetime64[s]"))


def _evenness(numbers: list[int]) -> float:
    """Return the share of the gaps that equal the commonest."""
    gaps = np.diff(np.unique(numbers))
    return float(np.unique(gaps, return_counts=True)[1].max() / len(gaps)) if len(gaps) else 1.0


def _spans(texts: list[str]) -> pd.Index | None:
    """Read school or fiscal years, such as 2001/02 and 1990-1994."""
    spans = _match_all(texts, _SPAN)
    if spans and all(len(m[2]) == 4 or (int(m[1]) + 1) % 100 == int(m[2]) for m in spans):
        return pd.Index([int(match[1]) for match in spans])
    return None


def _parts_of_years(texts: list[str]) -> pd.Index | None:
    """Read 2001Q1, Q1 2001, 2001m10, 2001-10 and 2001w05."""
    matches = _match_all(
        texts, _YEAR_PART, _PART_YEAR, _QUARTER_FIRST, _SHORT_YEAR, _YEAR_MONTH, _MONTH_YEAR
    )
    units = {match.groupdict().get("unit", "m") for match in matches}
    if len(units) != 1:
        return None
    unit = units.pop()
    pairs = [(int(match["year"]), int(match["part"])) for match in matches]
    if unit == "w":
        return pd.Index([100 * year + week for year, week in pairs], name="week")
    months = 12 // _PER_YEAR[unit]
    # gretl and EViews write quarters as 2001:4.
    if ":" in texts[0] and unit == "m" and max(part for _, part in pairs) == 4:
        months = 3
    return _months([year for year, _ in pairs], [months * part for _, part in pairs])


def _named_months(texts: list[str]) -> pd.Index | None:
    """Read Jan 2001, 2001-Jan, Jan-01, and months with no year."""
    matches = _match_all(texts, _NAMED_MONTH)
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
        as_days = [31 * month + day for day, month in pairs]
        as_years = [12 * year + month for year, month in pairs]
        if _evenness(as_days) > _evenness(as_years):
            raise _UnclearError("may give the day or the year")
    return _months(years, months)


def _numbered(texts: list[str]) -> pd.Index | None:
    """Read one number in constant wording, such as wave 9, FY2001 and day -3."""
    matches = _match_all(texts, _NUMBERED)
    if len({(match[1].strip(), match[4]) for match in matches}) != 1:
        return None
    before, after = matches[0].group(1, 4)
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
    matches = _match_all(texts, _TIME_OF_DAY)
    seconds = [3600 * int(m[1]) + 60 * int(m[2]) + int(m[3] or 0) for m in matches]
    if wraps(np.unique(seconds), 86_400):
        raise _UnclearError("have no date, and run round midnight")
    return pd.to_timedelta(seconds, "s") if matches else None


def _parse_dates(name: str, texts: list[str]) -> pd.Index:
    """Return the dates, or raise if some are none or their day and month are unclear."""
    if slashed := _match_all(texts, _SLASHED):
        stem = "%d/%m/%Y" if _is_day_first(name, slashed) else "%m/%d/%Y"
        years = _full_years([int(match[3]) for match in slashed])
        texts = [
            f"{match[1]}/{match[2]}/{year}{match[4] or ''}"
            for match, year in zip(slashed, years, strict=True)
        ]
        formats = [stem, stem + " %H:%M", stem + " %H:%M:%S", stem + " %I:%M:%S %p"]
    else:
        texts = _with_centuries([_EUROSTAT_DAY.sub(r"\1-\2-\3", text) for text in texts])
        named = ["%d%b%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y"]
        formats = ["ISO8601", *named, *(form.replace("%b", "%B") for form in named)]
    unread = texts
    for form in formats:
        dates = _read_dates(texts, form)
        if dates.hasnans:
            unread = min(unread, list(compress(texts, dates.isna())), key=len)
            continue
        without_offsets = [_OFFSET.sub(r"\1", text) for text in texts]
        local = dates if without_offsets == texts else _read_dates(without_offsets, form)
        return dates if local.hasnans else local_or_universal(local, dates)
    fix = "Convert it to numbers, dates or an ordered categorical."
    number = as_number(unread[0]) or 0
    if is_serial_date(number):
        fix = f"Some of its cells are serial dates. {how_to_convert(name, number)}"
    elif len(words := [text for text in texts if as_number(text) is None]) < len(texts) / 2:
        unread = words or unread
    raise DataError(
        f"Cannot put the time column {name!r} in order: {unread[0]!r} is not a number, a date or a "
        f"period like the others. {fix}"
    )


def _read_dates(texts: list[str], form: str) -> pd.DatetimeIndex:
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None)


def _is_day_first(name: str, dates: list[re.Match[str]]) -> bool:
    """Settle the order in dates such as 01/02/2001 by a day past the 12th, or raise."""
    day_first = any(int(match[1]) > 12 for match in dates)
    month_first = any(int(match[2]) > 12 for match in dates)
    unclear = [match[0] for match in dates if int(match[1]) != int(match[2])]
    if unclear and day_first == month_first:
        raise DataError(
            f"Cannot tell the day from the month in the time column {name!r}, as in "
            f"{unclear[0]!r}. Convert it with pd.to_datetime(..., format=...)."
        )
    return day_first


def _with_centuries(texts: list[str]) -> list[str]:
    """Write out the years of dates such as 31-Dec-68."""
    matches = _match_all(texts, _SHORT_DATE)
    years = _full_years([int(match[2]) for match in matches])
    return [f"{match[1]}{year}" for match, year in zip(matches, years, strict=True)] or texts


def local_or_universal(local: pd.DatetimeIndex, universal: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return local times if they mark days, and else the universal ones, which never jump."""
    times = local.to_numpy() - local.to_numpy().astype("datetime64[D]")
    return local if 2 * np.unique(times, return_counts=True)[1].max() > len(local) else universal
