"""Numbers that are not the counts they seem to be: serial dates, and years with no century."""

import numpy as np

from panelformula.data.calendar.clock import AGREEMENT, RARE, Spacing, Values

# The days in a month, a quarter, half a year and a year, also between last weekdays.
_PERIOD_LENGTHS = ((28, 33), (88, 94), (179, 186), (362, 368))
# How many of each unit make a day.
_PER_DAY = {"D": 1, "s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
# Excel's serial numbers of 1970 and 2064. Stata's, which count from 1960, reach the first in 2030.
_EXCEL = (25_569, 60_000)
# Counts from a distant origin, which their size gives away: the range that they take from about
# 1800 to 2100, what they are, their unit, and their value at the start of 1970.
_DISTANT_ORIGINS = (
    (6.9e9, 1.64e10, "SPSS's seconds since 14 October 1582", "s", 12_219_379_200),
    (657_000, 768_000, "MATLAB's serial dates (from Python's ordinals take 719163)", "D", 719_529),
    (2_378_000, 2_489_000, "Julian days", "D", 2_440_588),
)


def is_serial_date(number: float) -> bool:
    """Say whether a number has the size of a date as Excel, SPSS or MATLAB stores it."""
    return any(low <= number <= high for low, high, *_ in (_EXCEL, *_DISTANT_ORIGINS))


def how_to_convert(name: str, example: float, unit: str | None = None) -> str:
    """Say how to turn serial numbers into dates. `unit` is the one that their gaps suggest."""
    column = f"data[{name!r}]"
    for low, high, kind, counted_in, in_1970 in _DISTANT_ORIGINS:
        if low <= example <= high and unit in (None, counted_in):
            return f"Convert {kind} with pd.to_datetime({column} - {in_1970}, unit={counted_in!r})."
    if unit in (None, "D"):
        return (
            f"Convert Excel's serial dates with pd.to_datetime({column}, unit='D', "
            "origin='1899-12-30'). For Stata's and SAS's the origin is '1960-01-01', and for R's "
            "'1970-01-01'."
        )
    return (
        f"Convert Unix times with pd.to_datetime({column}, unit={unit!r}). For Stata's and SAS's "
        "times add origin='1960-01-01'."
    )


def explain_serial_dates(name: str, values: Values, spacing: Spacing) -> str:
    """Describe numbers that lie months or years of days apart, which no one step fits."""
    gaps = spacing.gaps(values.astype(float))
    for unit, per_day in _PER_DAY.items():
        days = np.round(gaps / per_day)
        for shortest, longest in _PERIOD_LENGTHS:
            near = (days >= shortest) & (days <= longest)
            lengths = range(shortest, longest + 1)
            commonest = max(spacing.share(days == length) for length in lengths)
            share = spacing.share(near)
            if share > 1 - AGREEMENT and commonest < (1 - RARE) * share:
                return (
                    f"{name!r} seems to be a column that holds dates as numbers, such as "
                    f"{values[0]}: its periods lie {days[near].min():.0f} to "
                    f"{days[near].max():.0f} days apart. {how_to_convert(name, values[0], unit)}"
                )
    return ""


def wraps(values: Values, cycle: int) -> bool:
    """Say whether numbers lie closer together round the end of a cycle than in rising order."""
    if len(values) < 2 or values[0] < 0 or values[-1] >= cycle:
        return False
    *others, widest = np.sort(np.diff(values))
    across = values[0] + cycle - values[-1]
    return bool(across <= max(others, default=1) and widest > 2 * max(others, default=1))


def explain_lost_century(name: str, values: Values, spacing: Spacing) -> str:
    """Describe two-digit years on both sides of 2000."""
    # A rare 99 is a code for a missing period.
    rare = spacing.share_of_rows(values >= 50) < RARE and values[-2:][0] < 50
    if rare or not wraps(values, 100) or np.diff(values).max() < 25:
        return ""
    return (
        f"the order of {name!r} is unclear: it has both {values[-1]:g} and {values[0]:02g}, which "
        "look like years without their century. Write the years in full, or make it an ordered "
        "categorical."
    )
