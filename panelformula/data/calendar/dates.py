"""The clocks of dates, from nanoseconds to years, and the choice among them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from panelformula._typing import Ints
from panelformula.data.calendar.clock import MONTHS, NANOSECONDS, OFF, Clock, Values
from panelformula.data.calendar.spacing import AGREEMENT, RARE, Spacing

# In days. A week's holiday with both its weekends, as at the lunar new year, spans ten.
_LONGEST_CLOSURE = 10
# A gap counts as a whole number of steps if it is within this much of a step of one: a year-end
# that moves by days is the next year's, and one that moves by a quarter is not.
_LEEWAY = 0.2
# Holidays can move a week's observation by three days.
_LEEWAY_OF_WEEKS = 0.45
# A day or weekday with under this share of the usual observations is one on which trade is closed.
_THIN = 0.2
# Three weeks show that a weekday is skipped as a rule, and not by chance.
_HABIT_DAYS = 21
# The mean month of the Gregorian calendar, in seconds.
_MONTH = 2_629_746
_PARTS_OF_MONTHS = {"dekad": 3, "half-month": 2}
_SECONDS = {unit: size / 10**9 for unit, size in NANOSECONDS.items()}
_SECONDS |= {unit: size * _MONTH for unit, size in MONTHS.items()}
_SECONDS |= {unit: _MONTH / parts for unit, parts in _PARTS_OF_MONTHS.items()}


def _count(dates: Values, code: str) -> Ints:
    return dates.astype(f"datetime64[{code}]").astype(np.int64)


def _day_of_month(dates: Values) -> Ints:
    return _count(dates, "D") - _count(dates.astype("datetime64[M]"), "D") + 1


def _ticks(unit: str, halfway: bool, dates: Values) -> Ints:
    """Count whole units. `halfway` moves their borders, for dates that scatter around them."""
    if unit == "nanosecond":
        return _count(dates, "ns")
    dates = dates.astype("datetime64[s]")
    if unit in _PARTS_OF_MONTHS:
        # The 15th ends a half-month that is dated by its end, and starts one dated by its start.
        starts = (11, 21) if unit == "dekad" else (16 - halfway,)
        part = np.searchsorted(starts, _day_of_month(dates), side="right")
        return _PARTS_OF_MONTHS[unit] * _count(dates, "M") + part
    dates = dates + np.timedelta64(int(halfway * _SECONDS[unit] / 2), "s")
    if unit in MONTHS:
        return _count(dates, "M") // MONTHS[unit]
    # Dates count from a Thursday, and weeks start on a Monday.
    return (_count(dates, "s") + 3 * 86_400 * (unit == "week")) // int(_SECONDS[unit])


def date_clocks(dates: Values) -> Iterator[Clock]:
    """Yield every clock of dates, the preferred first."""
    exact = "second" if np.all(dates.astype("datetime64[s]") == dates) else "nanosecond"
    units = ["day", exact, "second", "minute", "hour", "week", *_PARTS_OF_MONTHS, "month"]
    days = _day_of_month(dates)
    # A few first or last days of months can lie 31 or 365 days apart, and are months nonetheless.
    if np.ptp(days) == 0 or days.min() >= 28:
        units.insert(0, "month")
    for unit in dict.fromkeys([*units, "quarter", "half-year", "year"]):
        for halfway in (False, True)[: 1 if unit in ("second", "nanosecond") else 2]:
            yield Clock(unit, partial(_ticks, unit, halfway))


def choose_date_clock(dates: Values, spacing: Spacing) -> Clock:
    """Return the clock on which most gaps are whole steps; failing one, that of days or less."""
    elapsed = spacing.gaps((dates - dates[0]) / np.timedelta64(1, "s"))
    daily = spacing.share(elapsed < (1 - _LEEWAY) * 86_400) <= 1 / 2
    fine = ("day",) if daily else ("second", "nanosecond")
    plain = next(each for each in date_clocks(dates) if each.unit in fine)
    chosen, best = replace(plain, step=spacing.usual_step(plain.read(dates))), 0.0
    for clock in date_clocks(dates):
        ticks = clock.read(dates)
        gaps, step, size = spacing.gaps(ticks), spacing.usual_step(ticks), _SECONDS[clock.unit]
        leeway = _LEEWAY_OF_WEEKS if clock.unit == "week" and step == 1 else _LEEWAY * step
        close = np.abs(elapsed - gaps * size) <= leeway * size
        whole = spacing.share((gaps > 0) & (gaps % step == 0) & close)
        single = spacing.share(gaps == step)
        sound = single >= RARE and max(whole, single) >= AGREEMENT
        if sound and whole > best and (step == 1 or clock.unit not in _PARTS_OF_MONTHS):
            chosen, best = replace(clock, step=step), whole
        if best == 1:
            break
    if chosen.unit == "day" and _skips_weekdays(dates, spacing, chosen.step):
        return trading_clock(dates, spacing)
    return chosen


def _closed_weekdays(days: Ints, spacing: Spacing) -> Ints:
    counts = np.bincount(days % 7, spacing.counts, 7)
    return np.flatnonzero(counts < _THIN * counts.max())


def _skips_weekdays(dates: Values, spacing: Spacing, step: int) -> bool:
    """Say whether the data keep to some days of each week, as markets do."""
    days = _count(dates, "D")
    closed, habit = len(_closed_weekdays(days, spacing)), np.ptp(days) >= _HABIT_DAYS
    if spacing.share(spacing.gaps(days) == 1) >= RARE:
        return step == 1 and closed >= (1 if habit else 2)
    return bool(habit) and closed in (4, 5) and spacing.share(spacing.gaps(days) < 7) >= AGREEMENT


def trading_clock(dates: Values, spacing: Spacing) -> Clock:
    """Return the clock that skips the weekdays and the holidays on which few units are observed."""
    days, which = np.unique(_count(dates, "D"), return_inverse=True)
    coverage = np.bincount(which, spacing.coverage)
    holidays = days[coverage < _THIN * np.median(coverage)]
    closed = _closed_weekdays(days[which], spacing)
    return Clock("trading day", partial(_trading_days, closed, holidays))


def _trading_days(closed: Ints, holidays: Ints, dates: Values) -> Ints:
    days = _count(dates, "D")
    trading = ~np.isin(days % 7, closed) & ~np.isin(days, holidays)
    distinct, which = np.unique(days[trading], return_inverse=True)
    gaps = np.diff(distinct)
    # A day on which no unit has a row is a holiday, unless the break is a long one.
    steps = np.where(gaps > _LONGEST_CLOSURE, gaps * (7 - len(closed)) // 7, 1)
    ticks = np.full(len(days), OFF)
    ticks[trading] = np.append(0, np.cumsum(steps))[which]
    return ticks
