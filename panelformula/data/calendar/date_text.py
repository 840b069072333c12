"""Turning dates written as text into dates."""

import re

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula.data.calendar.disguises import conversion, is_excel_serial
from panelformula.data.columns import as_number

_SLASHED = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(\s.*)?")
_SHORT_DATE = re.compile(r"(\d\d?[- ]?[A-Za-z]{3,9}[- ]?)(\d\d)")
_EUROSTAT_DAY = re.compile(r"^(\d{4})M(\d\d)D(\d\d)$")
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?)\s*(?:Z|[-+]\d\d(?::?\d\d)?)$")


def match_all(texts: list[str], *patterns: re.Pattern[str]) -> list[re.Match[str]]:
    """Match every text against one of the patterns, or return nothing."""
    for pattern in patterns:
        if all(map(pattern.fullmatch, texts)):
            return [match for match in map(pattern.fullmatch, texts) if match]
    return []


def full_years(years: list[int]) -> list[int]:
    """Give two-digit years the centuries that put them closest together."""
    short = sorted({year for year in years if year < 100})
    if not short:
        return years
    first = short[(int(np.diff([*short, short[0] + 100]).argmax()) + 1) % len(short)]
    start = first + (2000 if first == short[0] and first < 50 else 1900)
    return [year if year > 99 else start + (year - first) % 100 for year in years]


def local_or_universal(local: pd.DatetimeIndex, universal: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return local times if they mark days, and else the universal ones, which never jump."""
    times = local.to_numpy() - local.to_numpy().astype("datetime64[D]")
    return local if 2 * np.unique(times, return_counts=True)[1].max() > len(local) else universal


def parse_dates(name: str, texts: list[str]) -> pd.Index:
    """Return the dates, or raise if some are none or their day and month are unclear."""
    slashed = match_all(texts, _SLASHED)
    day_first = any(int(match[1]) > 12 for match in slashed)
    month_first = any(int(match[2]) > 12 for match in slashed)
    unclear = [match[0] for match in slashed if int(match[1]) != int(match[2])]
    if unclear and day_first == month_first:
        raise DataError(
            f"Cannot tell the day from the month in the time column {name!r}, as in "
            f"{unclear[0]!r}. Convert it with pd.to_datetime(..., format=...)."
        )
    order = ["%d", "%m"] if day_first else ["%m", "%d"]
    if slashed:
        years = full_years([int(match[3]) for match in slashed])
        texts = [f"{m[1]}/{m[2]}/{y}{m[4] or ''}" for m, y in zip(slashed, years, strict=True)]
        stem = "/".join([*order, "%Y"])
        formats = [stem, stem + " %H:%M", stem + " %H:%M:%S", stem + " %I:%M:%S %p"]
    else:
        texts = _with_centuries([_EUROSTAT_DAY.sub(r"\1-\2-\3", text) for text in texts])
        named = ["%d%b%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y"]
        formats = ["ISO8601", *named, *(each.replace("%b", "%B") for each in named)]
    bad = texts
    for each in formats:
        dates = pd.to_datetime(texts, format=each, errors="coerce", utc=True)
        if not dates.hasnans:
            local = [_OFFSET.sub(r"\1", text) for text in texts]
            if local != texts:
                wall = pd.to_datetime(local, format=each, errors="coerce", utc=True)
                dates = (
                    dates
                    if wall.hasnans
                    else local_or_universal(wall.tz_localize(None), dates.tz_localize(None))
                )
            return dates.tz_localize(None)
        bad = min(bad, [t for t, lost in zip(texts, dates.isna(), strict=True) if lost], key=len)
    fix = "Convert it to numbers, dates or an ordered categorical."
    if is_excel_serial(as_number(bad[0]) or 0):
        fix = f"Some of its cells are serial dates. {conversion(name)}"
    elif len(words := [text for text in texts if as_number(text) is None]) < len(texts) / 2:
        bad = words or bad
    raise DataError(
        f"Cannot put the time column {name!r} in order: {bad[0]!r} is not a number, a date or a "
        f"period like the others. {fix}"
    )


def _with_centuries(texts: list[str]) -> list[str]:
    """Write out the years of dates such as 31-Dec-68."""
    matches = match_all(texts, _SHORT_DATE)
    years = full_years([int(match[2]) for match in matches])
    return [f"{match[1]}{year}" for match, year in zip(matches, years, strict=True)] or texts
