"""Numbers that are not the counts they seem to be: serial dates, and years with no century."""

import numpy as np

from panelformula.data.calendar.clock import Values
from panelformula.data.calendar.spacing import AGREEMENT, RARE, Spacing

# The days in a month, a quarter, half a year and a year, also between last weekdays.
_LENGTHS = ((28, 33), (88, 94), (179, 186), (362, 368))
# How many of each unit of a Unix time make a day.
_A_DAY = {"D": 1, "s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
# Excel's serial numbers of 1970 and 2064. Stata's, which count from 1960, reach the first in 2030.
_EXCEL = (25_569, 60_000)


def is_excel_serial(number: float) -> bool:
    """Say whether a number could be a date as Excel stores it."""
    return _EXCEL[0] <= number <= _EXCEL[1]


def conversion(name: str, unit: str = "D") -> str:
    """Say how to turn serial numbers into dates."""
    call = f"pd.to_datetime(data[{name!r}], unit={unit!r}"
    if unit != "D":
        return f"Convert it with {call})."
    return (
        f"Convert Excel's serial dates with {call}, origin='1899-12-30'). For Stata's and SAS's "
        "the origin is '1960-01-01', and for R's '1970-01-01'."
    )


def serial_dates(name: str, values: Values, spacing: Spacing) -> str:
    """Describe numbers that lie months or years of days apart, which no one step fits."""
    gaps = spacing.gaps(values.astype(float))
    for unit, size in _A_DAY.items():
        days = np.round(gaps / size)
        for low, high in _LENGTHS:
            near = (days >= low) & (days <= high)
            commonest = max(spacing.share(days == each) for each in range(low, high + 1))
            share = spacing.share(near)
            if share > 1 - AGREEMENT and commonest < (1 - RARE) * share:
                return (
                    f"{name!r} seems to be a column that holds dates as numbers, such as "
                    f"{values[0]}: its periods lie {days[near].min():.0f} to "
                    f"{days[near].max():.0f} days apart. {conversion(name, unit)}"
                )
    return ""


def wraps(values: Values, cycle: int) -> bool:
    """Say whether numbers lie closer together round the end of a cycle than in rising order."""
    if len(values) < 2 or values[0] < 0 or values[-1] >= cycle:
        return False
    *others, widest = np.sort(np.diff(values))
    across = values[0] + cycle - values[-1]
    return bool(across <= max(others, default=1) and widest > 2 * max(others, default=1))


def lost_century(name: str, values: Values, spacing: Spacing) -> str:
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
