"""The step from one period to the next: learned from the data, or stated with ``step=``."""

import math
import re
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import as_python
from panelformula._typing import Ints
from panelformula.data.calendar import numbers, serial_dates
from panelformula.data.calendar.clock import (
    AGREEMENT,
    MONTHS,
    NANOSECONDS,
    OFF,
    Clock,
    Spacing,
    Values,
)
from panelformula.data.calendar.dates import choose_date_clock, date_clocks, trading_clock
from panelformula.data.calendar.periods import Periods
from panelformula.data.columns import STATA_CODES, as_number

_UNITS = {unit: unit for unit in (*MONTHS, *NANOSECONDS, "half-month", "dekad", "trading day")}
_UNITS |= {f"{unit}ly": unit for unit in ("year", "quarter", "month", "week", "hour")}
_UNITS |= {"annual": "year", "daily": "day", "business day": "trading day"}
_TEXT = re.compile(r"\s*([1-9]\d{0,8})?\s*([a-z][a-z -]*?)s?\s*")
# Ticks are 64-bit integers, and two of them are added.
_MAX_TICKS = 2**61
# The spacing of rounded fractions, such as months in years, is known only to this share.
_SPACING_TOLERANCE = 0.05


class Step(NamedTuple):
    """A number of some unit of time, or with no unit a distance between numeric periods."""

    size: float
    unit: str
    written: str


def read_step(step: Any) -> Step | None:
    """Read the option ``step=``."""
    step = as_python(step)
    written = f"step={step!r}"
    if step is None:
        return None
    if isinstance(step, timedelta | np.timedelta64) and pd.Timedelta(step) > pd.Timedelta(0):
        return Step(pd.Timedelta(step).value, "nanosecond", written)
    if isinstance(step, Real) and not isinstance(step, bool) and 0 < float(step) < _MAX_TICKS:
        return Step(float(step), "", written)
    if isinstance(step, str) and (match := _TEXT.fullmatch(step.lower())) and match[2] in _UNITS:
        return Step(int(match[1] or 1), _UNITS[match[2]], written)
    raise OptionError(
        'step must be a positive number, or text such as "year", "2 years", "quarter", "month", '
        f'"week", "10 days", "trading day" or "hour"; got {step!r}.'
    )


@dataclass(frozen=True)
class Calendar:
    """What a fit learned of its periods.

    Attributes
    ----------
    dated, categories
        Whether the clock reads dates, and the categories if it counts those.
    skips_periods
        Whether the user stated a step that is longer than the data's own.
    why_unordered, why_no_step
        Why the periods cannot be put in order, or be stepped through; usually nothing. Only a
        model that needs to do so is refused.
    """

    clock: Clock
    dated: bool
    categories: pd.Index | None = None
    skips_periods: bool = False
    why_unordered: str = ""
    why_no_step: str = ""

    def positions(self, ticks: Ints, counts: Ints) -> Ints:
        """Return each period's nearest whole step. One that is `OFF` shares its neighbour's."""
        step = self.clock.step
        placed = np.flatnonzero(ticks != OFF)
        if not len(placed):
            return np.zeros(len(ticks), dtype=np.int64)
        previous = np.maximum(np.searchsorted(placed, np.arange(len(ticks)), "right") - 1, 0)
        # A stated step may span several of the data's periods, and then counts from the first.
        busiest = placed[counts[placed].argmax()]
        start = ticks[placed[0]] if self.skips_periods else ticks[busiest] - step // 2
        positions = (ticks[placed[previous]] - start) // step
        return positions - positions.min()


def learn_calendar(periods: Periods, spacing: Spacing, step: Step | None) -> Calendar:
    """Choose the clock that the gaps within units agree on, with the stated step if any."""
    name = periods.grouping.name
    values = periods.values
    dated = values.dtype.kind == "M"
    if periods.categories is None and (form := numbers.date_form(values, spacing)):
        return _calendar_of_coded_dates(name, values, form, spacing, step)
    if dated:
        calendar = Calendar(choose_date_clock(values, spacing), dated)
    elif periods.weekly:
        calendar = Calendar(numbers.with_usual_step(numbers.WEEKS, values, spacing), dated)
    elif periods.categories is not None:
        clock = numbers.with_usual_step(numbers.COUNTS, values, spacing)
        why_no_step = _explain_value_labels(name, periods.categories)
        calendar = Calendar(clock, dated, periods.categories, why_no_step=why_no_step)
    else:
        calendar = Calendar(numbers.choose_number_clock(values, spacing), dated)
        if not calendar.clock.unit:
            calendar = replace(
                calendar,
                why_unordered=serial_dates.explain_lost_century(name, values, spacing),
                why_no_step=serial_dates.explain_serial_dates(name, values, spacing),
            )
    if step is None:
        return calendar
    clock = _with_stated_step(step, name, calendar.clock, values, spacing)
    skips_periods = _skips_periods(clock, values, spacing)
    return replace(calendar, clock=clock, skips_periods=skips_periods, why_no_step="")


def _explain_value_labels(name: str, categories: pd.Index) -> str:
    """Describe numbered periods with a few value labels, if counting categories would hide gaps."""
    numbered = {
        place: category
        for place, category in enumerate(categories.tolist())
        if isinstance(category, Real)
    }
    if not 1 < len(numbered) < len(categories):
        return ""
    gaps = np.diff([as_number(category) for category in numbered.values()]) / np.diff([*numbered])
    if np.allclose(gaps, gaps[0]):
        return ""
    label = next(category for category in categories.tolist() if not isinstance(category, Real))
    return (
        f"{name!r} is a categorical of unevenly spaced numbers and labels such as {label!r}, so "
        f"its gaps cannot be measured. {STATA_CODES} To step from one category to the next, pass "
        "step=1."
    )


def _skips_periods(clock: Clock, values: Values, spacing: Spacing) -> bool:
    gaps = spacing.gaps(clock.read(values))
    return spacing.share((gaps > 0) & (gaps < clock.step)) > 1 - AGREEMENT


def _calendar_of_coded_dates(
    name: str, codes: Values, form: str, spacing: Spacing, step: Step | None
) -> Calendar:
    """Learn from the dates behind codes such as 20011231, a mistyped one as the date before it."""
    dates = pd.Series(numbers.decode_dates(codes, form)).ffill().bfill().to_numpy()
    clock = choose_date_clock(dates, spacing)
    if step is not None:
        clock = _with_stated_step(step, name, clock, dates, spacing)
    skips_periods = step is not None and _skips_periods(clock, dates, spacing)
    clock = replace(clock, read=partial(_read_coded_dates, form, clock))
    return Calendar(clock, dated=False, skips_periods=skips_periods)


def _read_coded_dates(form: str, clock: Clock, codes: Values) -> Ints:
    dates = numbers.decode_dates(codes, form)
    ticks = np.full(len(codes), OFF, dtype=np.int64)
    ticks[~np.isnat(dates)] = clock.read(dates[~np.isnat(dates)])
    return ticks


def _with_stated_step(
    step: Step, name: str, learned: Clock, values: Values, spacing: Spacing
) -> Clock:
    """Return a clock with the stated step: the one `learned` from the data, if it can count it."""
    dated = values.dtype.kind == "M"
    if dated and not step.unit:
        raise OptionError(
            f'{name!r} holds dates, so {step.written} needs a unit, as in step="{step.size:g} '
            f'months". The data suggest {learned.describe()}.'
        )
    if dated:
        clock = _step_of_dates(step, learned, values, spacing)
    elif not step.unit:
        clock = _step_of_numbers(step.size, learned, values)
    elif years := _step_in_years(step, name, learned, values):
        clock = _step_of_numbers(years, learned, values)
    else:
        clock = _step_in_ticks(step, learned)
    if clock is None or clock.step > _MAX_TICKS:
        fix = "State another step, or convert the column."
        if not dated and serial_dates.is_serial_date(values[0]):
            fix = serial_dates.how_to_convert(name, values[0])
        raise OptionError(
            f"{step.written} does not fit {name!r}, whose gaps suggest a step of "
            f"{learned.describe()}. {fix}"
        )
    return clock


def _step_in_years(step: Step, name: str, learned: Clock, values: Values) -> float | None:
    """Return the step as a number of years, if the periods are years that can take it."""
    are_years = numbers.in_years(values).all() or "year" in name.lower()
    if not are_years or learned.unit not in ("", "period") or step.unit not in MONTHS:
        return None
    months = step.size * MONTHS[step.unit]
    has_fractions = learned.unit == "period"
    return months / 12 if has_fractions or months % 12 == 0 else None


def _step_in_ticks(step: Step, clock: Clock) -> Clock | None:
    ticks = clock.ticks_in(int(step.size), step.unit)
    return replace(clock, step=ticks) if ticks else None


def _step_of_numbers(size: float, learned: Clock, values: Values) -> Clock | None:
    if learned.unit != "observed period":
        ticks = size / learned.spacing
        tolerance = _SPACING_TOLERANCE if learned.unit == "period" else 0.0
        if math.isclose(ticks, round(ticks), rel_tol=tolerance):
            return replace(learned, step=round(ticks))
    elif size == round(size):
        return replace(numbers.COUNTS, step=round(size))
    return numbers.grid_clock(values[:1], size)


def _step_of_dates(step: Step, learned: Clock, dates: Values, spacing: Spacing) -> Clock | None:
    if step.unit == "trading day":
        return replace(trading_clock(dates, spacing), step=int(step.size))

    def share_of_single_steps(clock: Clock) -> float:
        return spacing.share(spacing.gaps(clock.read(dates)) == clock.step)

    def keeps_periods_apart(clock: Clock) -> bool:
        return spacing.share(spacing.gaps(clock.read(dates)) == 0) < 1 - AGREEMENT

    restepped = _step_in_ticks(step, learned)
    if restepped and share_of_single_steps(learned) > 0:
        return restepped
    candidates = filter(None, (_step_in_ticks(step, clock) for clock in date_clocks(dates)))
    return max(filter(keeps_periods_apart, candidates), key=share_of_single_steps, default=None)
