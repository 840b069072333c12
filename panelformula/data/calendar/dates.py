"""The clocks of dates, from nanoseconds to years, and the choice among them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from panelformula._typing import Ints
from panelformula.data.calendar.clock import (
    AGREEMENT,
    MONTHS,
    NANOSECONDS,
    OFF,
    RARE,
    Clock,
    Spacing,
    Values,
)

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
_DAY = 86_400
# The mean month of the Gregorian calendar, in seconds.
_MONTH = 2_629_746
_PARTS_OF_MONTHS = {"dekad": 3, "half-month": 2}
_SECONDS = {unit: size / 10**9 for unit, size in NANOSECONDS.items()}
_SECONDS |= {unit: size * _MONTH for unit, size in MONTHS.items()}
_SECONDS |= {unit: _MONTH / parts for unit, parts in _PARTS_OF_MONTHS.items()}


def _count(dates: Values, code: str) -> Ints:
    """Count days ("D"), months ("M") or another of numpy's units from the start of 1970."""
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
        starts = (11, 21) if unit == "dekad" else (15 if halfway else 16,)
        part = np.searchsorted(starts, _day_of_month(dates), side="right")
        return _PARTS_OF_MONTHS[unit] * _count(dates, "M") + part
    if halfway:
        dates = dates + np.timedelta64(int(_SECONDS[unit] / 2), "s")
    if unit in MONTHS:
        return _count(dates, "M") // MONTHS[unit]
    # Dates count from a Thursday, and weeks start on a Monday.
    offset = 3 * _DAY if unit == "week" else 0
    return (_count(dates, "s") + offset) // int(_SECONDS[unit])


def date_clocks(dates: Values) -> Iterator[Clock]:
    """Yield every clock of dates, the preferred first."""
    exact = "second" if np.all(dates.astype("datetime64[s]") == dates) else "nanosecond"
    units = ["day", exact, "second", "minute", "hour", "week", *_PARTS_OF_MONTHS, "month"]
    days = _day_of_month(dates)
    # A few first or last days of months can lie 31 or 365 days apart, and are months nonetheless.
    if np.ptp(days) == 0 or days.min() >= 28:
        units.insert(0, "month")
    for unit in dict.fromkeys([*units, "quarter", "half-year", "year"]):
        yield Clock(unit, partial(_ticks, unit, False))
        if unit not in ("second", "nanosecond"):
            yield Clock(unit, partial(_ticks, unit, True))


def choose_date_clock(dates: Values, spacing: Spacing) -> Clock:
    """Return the clock on which most gaps are whole steps; failing one, that of days or less."""
    elapsed = spacing.gaps((dates - dates[0]) / np.timedelta64(1, "s"))
    daily = spacing.share(elapsed < (1 - _LEEWAY) * _DAY) <= 1 / 2
    fine_units = ("day",) if daily else ("second", "nanosecond")
    fallback = next(clock for clock in date_clocks(dates) if clock.unit in fine_units)
    chosen = replace(fallback, step=spacing.usual_step(fallback.read(dates)))
    best_share = 0.0
    for clock in date_clocks(dates):
        ticks = clock.read(dates)
        gaps = spacing.gaps(ticks)
        step = spacing.usual_step(ticks)
        tick_seconds = _SECONDS[clock.unit]
        leeway = _LEEWAY_OF_WEEKS if clock.unit == "week" and step == 1 else _LEEWAY * step
        close = np.abs(elapsed - gaps * tick_seconds) <= leeway * tick_seconds
        whole_steps = spacing.share((gaps > 0) & (gaps % step == 0) & close)
        single_steps = spacing.share(gaps == step)
        fits = single_steps >= RARE and max(whole_steps, single_steps) >= AGREEMENT
        if fits and whole_steps > best_share and (step == 1 or clock.unit not in _PARTS_OF_MONTHS):
            chosen = replace(clock, step=step)
            best_share = whole_steps
        if best_share == 1:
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
    n_closed = len(_closed_weekdays(days, spacing))
    shows_habit = bool(np.ptp(days) >= _HABIT_DAYS)
    if spacing.share(spacing.gaps(days) == 1) >= RARE:
        return step == 1 and n_closed >= (1 if shows_habit else 2)
    # Two or three fixed days a week, none of them running.
    return shows_habit and n_closed in (4, 5) and spacing.share(spacing.gaps(days) < 7) >= AGREEMENT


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
    ticks = np.full(len(days), OFF, dtype=np.int64)
    ticks[trading] = np.append(0, np.cumsum(steps))[which]
    return ticks
