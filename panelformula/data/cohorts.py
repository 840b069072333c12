"""Reading when each unit was first treated, and placing that on the data's own calendar."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.calendar.clock import OFF, Values
from panelformula.data.calendar.numbers import in_years
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.calendar.periods import Periods, read_beside
from panelformula.data.columns import Notify, as_number, distinct
from panelformula.data.conversion import plain
from panelformula.data.design import Grouping, Timeline

_NEVER_IN_WORDS = re.compile(
    r"never([-_ ]?treated)?|(un|not[-_ ]?)treated|control|none|null|n/?a|nan|nat|<na>|9999-.*",
    re.IGNORECASE,
)
_NINES = re.compile(r"9{4,}")
_HOW_TO_CODE = "Give each unit's first treated period, and a missing value if it is never treated."
_NOT_A_DUMMY = "A 0/1 column is no cohort, but did() takes one as treatment=."
# Far above the rounding error of interpolating between periods, and far below a second in a year.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Cohorts(Grouping):
    """The period in which each row's unit was first treated.

    Attributes
    ----------
    codes : (n_rows,) array
        Each row's cohort, in order of adoption. It is -1 if the unit is never treated in the data
        or always is, and in rows that were not read.
    labels, positions : (n_cohorts,)
        Each cohort's first treated period, and its place on the calendar of `Timeline.positions`.
    always_treated : (n_rows,) array
        Marks the units that are treated from their first period. They are no controls, and no
        effect can be estimated for them, so the caller drops and counts them.
    """

    positions: Ints
    always_treated: Bools

    def event_times(self, time: Timeline) -> Floats:
        """Return each row's calendar steps since adoption, or NaN if it is in no cohort."""
        return time.positions[time.codes] - np.append(self.positions, np.nan)[self.codes]


def read_cohorts(
    column: pd.Series, panel: Panel, notify: Notify, rows: Bools | None = None
) -> Cohorts:
    """Read a column of first treated periods, written as numbers, dates, periods or text.

    A unit is never treated if its value is missing, infinite, 0, 9999, "never" or past the last
    period. Only the marked `rows` are read. They may hold many observations a unit and period.
    """
    time, rows = _require_calendar(panel, rows)
    name = str(column.name)
    column = plain(column)
    if column.dtype.kind == "f" and (column.to_numpy(float, na_value=0)[rows] == -np.inf).any():
        raise DataError(f"The cohort column {name!r} holds minus infinity. {_HOW_TO_CODE}")
    codes, values = distinct(column[rows])
    adopts = np.array([not _means_never(name, value, time) for value in values], dtype=bool)
    starts = np.full(len(values) + 1, np.inf)
    if adopts.any():
        starts[np.flatnonzero(adopts)] = _place(name, values[adopts], panel, notify)
    starts[starts > time.positions[time.codes[rows]].max()] = np.inf
    row_starts = starts[codes]
    _require_constant(name, row_starts, panel, rows)
    spellings = dict(zip(starts[:-1].tolist(), values, strict=True))
    return _group(name, row_starts, spellings, panel, rows)


def cohorts_from_treatment(column: pd.Series, panel: Panel, rows: Bools | None = None) -> Cohorts:
    """Read a 0/1 column, whose first 1 in a unit sets its cohort.

    Only the marked `rows` are read. Those where the treatment is missing are passed over, and the
    caller drops and counts them.
    """
    time, rows = _require_calendar(panel, rows)
    name = str(column.name)
    if panel.unit is None:
        raise DataError(
            f"To find the cohorts from {name!r}, the units that adopt the treatment must be known. "
            "Name them after |, as in y ~ 1 | state + year, or give each row's first treated "
            "period as cohort=."
        )
    status = treatment_status(column)
    rows = rows & ~np.isnan(status)
    is_treated = status[rows] == 1
    units = panel.unit.codes[rows]
    positions = time.positions[time.codes[rows]]
    starts = _least_by_unit(np.where(is_treated, positions, np.inf), units)
    switched_off = ~is_treated & (positions >= starts)
    if switched_off.any():
        raise DataError(
            f"The treatment {name!r} switches off: it is 0 at "
            f"{panel.name_row(np.flatnonzero(rows)[switched_off][0])}, though that unit has been "
            f"treated by then. This happens in {len(np.unique(units[switched_off])):,} unit(s), "
            "and these methods need a treatment that stays on. Leave out those units with "
            "subset=, or give the first treated period as cohort= to estimate the effect of "
            "having ever been treated."
        )
    if is_treated.any() and np.isinf(starts[~is_treated]).all():
        raise DataError(
            f"The treatment {name!r} never changes within a unit, so it seems to mark the units "
            "that are ever treated. Make it 0 before a unit's treatment starts and 1 from then "
            "on, or give the first treated period as cohort=."
        )
    return _group(name, starts, {}, panel, rows)


def treatment_status(column: pd.Series) -> Floats:
    """Return a treatment column as 0, 1 or NaN, or raise if it holds anything else."""
    codes, values = distinct(plain(column))
    numbers = [as_number(value) for value in values]
    for value, number in zip(values.tolist(), numbers, strict=True):
        if number not in (0, 1):
            raise DataError(
                f"The treatment {column.name!r} must be 0 or 1, but it holds {value!r}. Recode "
                "it, or give it as cohort= if it is the first treated period."
            )
    return np.array([*numbers, np.nan])[codes]


def _require_calendar(panel: Panel, rows: Bools | None) -> tuple[Timeline, Bools]:
    """Return the periods, and those of `rows` that have a period and a unit."""
    time = panel.require_order("Finding the cohorts")
    panel.require_step("Counting the periods since treatment")
    usable = time.codes >= 0
    if panel.unit is not None:
        usable &= panel.unit.codes >= 0
    if rows is not None:
        usable &= rows
    if not usable.any():
        raise DataError("No observation is left that has both a unit and a period.")
    return time, usable


def _means_never(name: str, value: Any, time: Timeline) -> bool:
    """Say whether a value is a code for never, or raise if it can be neither that nor a period."""
    number = as_number(value)
    if number is None:
        in_words = _NEVER_IN_WORDS.fullmatch(str(value).strip())
        return bool(in_words) and value not in time.labels.tolist()
    first, last = (as_number(label) for label in time.labels[[0, -1]])
    among_periods = first is not None and last is not None and first <= number <= last
    if number == 0 and among_periods:
        raise DataError(
            f"The cohort column {name!r} holds 0, which often means never treated, but the periods "
            f"of {time.name!r} include 0. Give the never treated a missing value. If 0 does mean "
            "treated from period 0, add the same number to both columns."
        )
    if number == 0 or number == np.inf or _NINES.fullmatch(f"{number:.0f}"):
        return not among_periods
    # Beside years or codes such as 200112, a much smaller number is a flag, a rank or a short year.
    if first is not None and number < first / 2 and (first > 9999 or in_years(np.array(first))):
        raise _not_a_period(name, value, time)
    return False


def _not_a_period(name: str, value: Any, time: Timeline) -> DataError:
    first, last = time.labels[[0, -1]].astype(str)
    return DataError(
        f"The cohort column {name!r} holds {str(value)!r}, which is not written like the periods "
        f"of {time.name!r} ({first} to {last}). {_HOW_TO_CODE} {_NOT_A_DUMMY}"
    )


def _place(name: str, values: pd.Index, panel: Panel, notify: Notify) -> Floats:
    """Return the position on the calendar of the first period that each value leaves treated."""
    time = panel.time
    assert time is not None
    periods = _beside_periods(name, values, time, panel.calendar.categories)
    observed, adopted = np.split(periods.grouping.codes, [len(time.labels)])
    moments = periods.values
    is_dated = moments.dtype.kind == "M"
    if is_dated:
        moments = _to_starts_of_periods(moments, observed)
    elapsed = (moments - moments[0]).astype(float)
    places = np.interp(elapsed[adopted], elapsed[observed], time.positions, right=np.inf)
    if is_dated == panel.calendar.dated and periods.categories is panel.calendar.categories:
        # The clock knows that 200101 follows 200012, and that 15 March is in the period March.
        ticks = panel.calendar.clock.read(moments)
        on_clock = ticks[observed] != OFF
        by_clock = np.interp(
            ticks[adopted], ticks[observed][on_clock], time.positions[on_clock], right=np.inf
        )
        places = np.where(ticks[adopted] == OFF, places, by_clock)
    starts = np.ceil(places - _ROUNDING)
    between = np.flatnonzero(starts > places + _ROUNDING)
    if len(between):
        following = time.labels.astype(str)[np.searchsorted(time.positions, starts[between[0]])]
        notify(
            f"The cohort column {name!r} has {len(between):,} value(s) that fall between two "
            f"periods of {time.name!r}, and each counts from the later one: "
            f"{values.astype(str)[between[0]]} is first seen treated in {following}. If treatment "
            "already affects the earlier period, give that as the cohort."
        )
    return starts


def _beside_periods(
    name: str, values: pd.Index, time: Timeline, categories: pd.Index | None
) -> Periods:
    """Code the data's periods and then the cohorts' values, in one order."""

    def attempt(adoptions: pd.Index) -> Periods | None:
        # A value that is not among ordered categories may still be placed by what it spells.
        for order in [None] if categories is None else [categories, None]:
            try:
                periods = read_beside(time.labels, order, pd.Series(adoptions, name=name))
            except DataError:
                continue
            codes = periods.grouping.codes
            if codes.min() >= 0 and np.all(np.diff(codes[: len(time.labels)]) > 0):
                return periods
        return None

    periods = attempt(values)
    if periods is None:
        unreadable = (value for j, value in enumerate(values) if attempt(values[[j]]) is None)
        raise _not_a_period(name, next(unreadable, values[0]), time)
    return periods


def _to_starts_of_periods(dates: Values, observed: Ints) -> Values:
    """Where months, quarters or years are dated by their first or last day, merge their days."""
    months = dates.astype("datetime64[M]")
    counts = months.astype(np.int64)
    next_months = (dates + np.timedelta64(1, "D")).astype("datetime64[M]")
    if np.all(months[observed] == dates[observed]):
        borders = counts[observed]
    elif np.all(next_months[observed] > months[observed]):
        borders = counts[observed] + 1
    else:
        return dates
    length = next(size for size in (12, 6, 3, 1) if np.all(borders % size == 0))
    return (counts - counts % length).astype("datetime64[M]").astype(dates.dtype)


def _least_by_unit(values: Floats, units: Ints) -> Floats:
    """Return for each row the least value in its unit."""
    least = np.full(units.max(initial=0) + 1, np.inf)
    np.minimum.at(least, units, values)
    return least[units]


def _require_constant(name: str, starts: Floats, panel: Panel, rows: Bools) -> None:
    if panel.unit is None:
        return
    units = panel.unit.codes[rows]
    varying = np.unique(units[starts != _least_by_unit(starts, units)])
    if len(varying):
        raise DataError(
            f"The cohort column {name!r} must be the same in all of a unit's rows, but it varies "
            f"in {len(varying):,} unit(s), such as {panel.unit.name} = "
            f"{panel.unit.labels[varying[:1]].tolist()[0]!r}. Write the first treated period in "
            f"every row, also those before it. {_NOT_A_DUMMY}"
        )


def _group(
    name: str, starts: Floats, spellings: dict[float, Any], panel: Panel, rows: Bools
) -> Cohorts:
    """Group `rows` by their start. One in a gap of the calendar keeps the user's spelling."""
    time = panel.time
    assert time is not None
    positions = time.positions[time.codes[rows]].astype(float)
    units = np.zeros(len(starts), np.int64) if panel.unit is None else panel.unit.codes[rows]
    always_treated = np.zeros(len(rows), dtype=bool)
    always_treated[rows] = starts <= _least_by_unit(positions, units)
    adopts = np.isfinite(starts) & ~always_treated[rows]
    cohort_codes, cohort_starts = pd.factorize(starts[adopts], sort=True)
    codes = np.full(len(rows), -1)
    codes[np.flatnonzero(rows)[adopts]] = cohort_codes
    spellings = spellings | dict(zip(time.positions.tolist(), time.labels, strict=True))
    labels = pd.Index([spellings[start] for start in cohort_starts], name=name)
    return Cohorts(name, codes, labels, cohort_starts.astype(np.int64), always_treated)
