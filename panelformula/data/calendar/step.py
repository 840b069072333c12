"""The step that a user states with ``step=``."""

import math
import re
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula.data.calendar.clock import MONTHS, NANOSECONDS, Clock, Values
from panelformula.data.calendar.dates import date_clocks, trading_clock
from panelformula.data.calendar.disguises import conversion, is_excel_serial
from panelformula.data.calendar.numbers import COUNTS, grid_clock, in_years
from panelformula.data.calendar.spacing import AGREEMENT, Spacing

_UNITS = {unit: unit for unit in (*MONTHS, *NANOSECONDS, "half-month", "dekad", "trading day")}
_UNITS |= {f"{unit}ly": unit for unit in ("year", "quarter", "month", "week", "hour")}
_UNITS |= {"annual": "year", "daily": "day", "business day": "trading day"}
_TEXT = re.compile(r"\s*([1-9]\d{0,8})?\s*([a-z][a-z -]*?)s?\s*")
# Ticks are 64-bit integers, and two of them are added.
_MOST_TICKS = 2**61


class Step(NamedTuple):
    """A number of some unit of time, or with no unit a distance between numeric periods."""

    size: float
    unit: str
    written: str


def read_step(step: Any) -> Step | None:
    """Check the option."""
    written = f"step={step!r}"
    if step is None:
        return None
    if isinstance(step, timedelta | np.timedelta64) and pd.Timedelta(step) > pd.Timedelta(0):
        return Step(pd.Timedelta(step).value, "nanosecond", written)
    if isinstance(step, Real) and not isinstance(step, bool) and 0 < float(step) < _MOST_TICKS:
        return Step(float(step), "", written)
    if isinstance(step, str) and (match := _TEXT.fullmatch(step.lower())) and match[2] in _UNITS:
        return Step(int(match[1] or 1), _UNITS[match[2]], written)
    raise OptionError(
        'step must be a positive number, or text such as "year", "2 years", "quarter", "month", '
        f'"week", "10 days", "trading day" or "hour"; got {step!r}.'
    )


def apply_step(step: Step, name: str, found: Clock, values: Values, spacing: Spacing) -> Clock:
    """Return a clock with the stated step: the one `found` from the data, if it can count it."""
    dated = values.dtype.kind == "M"
    if dated and not step.unit:
        raise OptionError(
            f'{name!r} holds dates, so {step.written} needs a unit, as in step="{step.size:g} '
            f'months". The data suggest {found.describe()}.'
        )
    if dated:
        clock = _of_dates(step, found, values, spacing)
    elif step.unit:
        years = found.unit in ("", "period") and (in_years(values).all() or "year" in name.lower())
        if (
            years
            and step.unit in MONTHS
            and (found.unit or step.size * MONTHS[step.unit] % 12 == 0)
        ):
            clock = _of_numbers(step.size * MONTHS[step.unit] / 12, found, values)
        else:
            clock = _counted(step, found)
    else:
        clock = _of_numbers(step.size, found, values)
    if clock is None or clock.step > _MOST_TICKS:
        serial = not dated and is_excel_serial(values[0])
        raise OptionError(
            f"{step.written} does not fit {name!r}, whose gaps suggest a step of "
            f"{found.describe()}. "
            + (conversion(name) if serial else "State another step, or convert the column.")
        )
    return clock


def _counted(step: Step, clock: Clock) -> Clock | None:
    ticks = clock.ticks_in(int(step.size), step.unit)
    return replace(clock, step=ticks) if ticks else None


def _of_numbers(size: float, found: Clock, values: Values) -> Clock | None:
    if found.unit != "observed period":
        ticks = size / found.spacing
        # The spacing of rounded fractions is known only to a few percent.
        if math.isclose(ticks, round(ticks), rel_tol=0.05 * (found.unit == "period")):
            return replace(found, step=round(ticks))
    elif size == round(size):
        return replace(COUNTS, step=round(size))
    return grid_clock(values[:1], size)


def _of_dates(step: Step, found: Clock, dates: Values, spacing: Spacing) -> Clock | None:
    if step.unit == "trading day":
        return replace(trading_clock(dates, spacing), step=int(step.size))

    def single(clock: Clock) -> float:
        return spacing.share(spacing.gaps(clock.read(dates)) == clock.step)

    def apart(clock: Clock) -> bool:
        return spacing.share(spacing.gaps(clock.read(dates)) == 0) < 1 - AGREEMENT

    own = _counted(step, found)
    if own and single(found) > 0:
        return own
    able = filter(None, (_counted(step, clock) for clock in date_clocks(dates)))
    return max(filter(apart, able), key=single, default=None)
