"""The calendar of a time column: its clock and step, and any reason to doubt them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from panelformula._typing import Ints
from panelformula.data.calendar import disguises, numbers
from panelformula.data.calendar.clock import OFF, Clock, Values
from panelformula.data.calendar.dates import choose_date_clock
from panelformula.data.calendar.periods import Periods
from panelformula.data.calendar.spacing import AGREEMENT, Spacing
from panelformula.data.calendar.step import Step, apply_step


@dataclass(frozen=True)
class Calendar:
    """What a fit learned of its periods.

    Attributes
    ----------
    dated, categories
        Whether the clock reads dates, and the categories if it counts those.
    thins
        Whether the user stated a step that is longer than the data's own.
    unordered, unstepped
        Why the periods cannot be put in order, or be stepped through; usually nothing. Only a
        model that needs to do so is refused.
    """

    clock: Clock
    dated: bool
    categories: pd.Index | None = None
    thins: bool = False
    unordered: str = ""
    unstepped: str = ""

    def positions(self, ticks: Ints, counts: Ints) -> Ints:
        """Return each period's nearest whole step. One that is `OFF` shares its neighbour's."""
        step, on = self.clock.step, np.flatnonzero(ticks != OFF)
        if not len(on):
            return np.zeros(len(ticks), dtype=np.int64)
        filled = ticks[on[np.maximum(np.searchsorted(on, np.arange(len(ticks)), "right") - 1, 0)]]
        # A stated step may span several of the data's periods, and then counts from the first.
        start = ticks[on[0]] if self.thins else ticks[on[counts[on].argmax()]] - step // 2
        positions = (filled - start) // step
        return positions - positions.min()


def learn_calendar(periods: Periods, spacing: Spacing, step: Step | None) -> Calendar:
    """Choose the clock that the gaps within units agree on, with the stated step if any."""
    name, values = periods.grouping.name, periods.values
    dated = values.dtype.kind == "M"
    if periods.categories is None and (form := numbers.date_form(values, spacing)):
        return _of_coded_dates(name, values, form, spacing, step)
    if dated:
        clock = choose_date_clock(values, spacing)
    elif periods.weekly or periods.categories is not None:
        known = numbers.WEEKS if periods.weekly else numbers.COUNTS
        clock = numbers.with_usual_step(known, values, spacing)
    else:
        clock = numbers.choose_number_clock(values, spacing)
    calendar = Calendar(clock, dated, periods.categories)
    if not clock.unit and periods.categories is None:
        calendar = replace(
            calendar,
            unordered=disguises.lost_century(name, values, spacing),
            unstepped=disguises.serial_dates(name, values, spacing),
        )
    if step is None:
        return calendar
    clock = apply_step(step, name, clock, values, spacing)
    return replace(calendar, clock=clock, thins=_thins(clock, values, spacing), unstepped="")


def _thins(clock: Clock, values: Values, spacing: Spacing) -> bool:
    gaps = spacing.gaps(clock.read(values))
    return spacing.share((gaps > 0) & (gaps < clock.step)) > 1 - AGREEMENT


def _of_coded_dates(
    name: str, codes: Values, form: str, spacing: Spacing, step: Step | None
) -> Calendar:
    """Learn from the dates behind codes such as 20011231, a mistyped one as the date before it."""
    dates = pd.Series(numbers.decode_dates(codes, form)).ffill().bfill().to_numpy()
    clock = choose_date_clock(dates, spacing)
    if step is not None:
        clock = apply_step(step, name, clock, dates, spacing)
    read = partial(_read_coded_dates, form, clock)
    return Calendar(
        replace(clock, read=read), False, thins=bool(step) and _thins(clock, dates, spacing)
    )


def _read_coded_dates(form: str, clock: Clock, codes: Values) -> Ints:
    dates = numbers.decode_dates(codes, form)
    ticks = np.full(len(codes), OFF)
    ticks[~np.isnat(dates)] = clock.read(dates[~np.isnat(dates)])
    return ticks
