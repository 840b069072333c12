"""Finding the period column, and the unit's level of an index, when they are not named."""

import re

import numpy as np

from panelformula._errors import DataError, OptionError
from panelformula.data.calendar.numbers import in_years
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.calendar.periods import read_periods
from panelformula.data.calendar.step import Step
from panelformula.data.design import Grouping
from panelformula.data.table import Table

# What the period is called in plm's, Stata's and Wooldridge's example panels.
TIME_NAMES = ("time", "t", "year", "period", "wave", "date", "quarter", "month")
# Of two index levels one is the period, so there a weaker likeness is enough.
_LIKE_TIME = re.compile(
    rf"(^|[\W_])({'|'.join(TIME_NAMES)}|yr|qtr|day|week|hour|round)s?($|[\W_\d])|(year|date)$"
)
_LIKE_UNIT = re.compile(r"(id|code|key)$|^(i|unit|entity|firm|country|state|person|household)$")


def likeness_to_time(table: Table, level: str) -> int:
    """Return 2 for a level that is a period, 1 for one that may be, and under 0 for a unit."""
    try:
        values = read_periods(table.column(level)).values
    except DataError:
        return -2
    if values.dtype.kind == "M" or _LIKE_TIME.search(level.lower()):
        return 2
    return -1 if _LIKE_UNIT.search(level.lower()) else int(in_years(values).all())


def unit_level(table: Table, time: str | None) -> tuple[str | None, str]:
    """Return the level of a two-level index that is the unit, and a sentence if it is a guess."""
    if len(table.levels) != 2:
        return None, ""
    first, second = table.levels
    if time in table.levels:
        return (second if time == first else first), ""
    first_likeness = likeness_to_time(table, first)
    second_likeness = likeness_to_time(table, second)
    if first_likeness != second_likeness:
        return (first if first_likeness < second_likeness else second), ""
    if first_likeness == 2:
        return None, ""
    return first, (
        f"The index's first level, {first!r}, was taken as the unit, though nothing shows that it "
        "is. Name the unit with unit=, and the period with time=."
    )


def find_panel(table: Table, unit: Grouping | None, time: str | None, step: Step | None) -> Panel:
    """Build the panel index, looking for the period column when it is not named."""
    if time is not None:
        return Panel(unit, table.column(time), step=step)
    panel = Panel(None, None) if unit is None else _search(table, unit)
    if step is None:
        return panel
    if panel.time is None:
        raise OptionError(f"step= needs the period column. Name it with time=.{panel.why_not}")
    return Panel(unit, table.column(panel.time.name), step=step)


def _search(table: Table, unit: Grouping) -> Panel:
    """Take the index's other level, or else the one column named like a period that will do."""
    if len(table.levels) == 2:
        level = table.levels[0] if table.levels[1] == unit.name else table.levels[1]
        candidates = [[level]]
    else:
        candidates = []
    names = dict.fromkeys(table.names + table.levels)
    candidates.append([name for name in names if name.lower() in TIME_NAMES and name != unit.name])
    faults = []
    for group in candidates:
        usable = []
        for name in group:
            try:
                panel = Panel(unit, table.column(name))
            except DataError as error:
                faults.append(f" {error}")
                continue
            if fault := panel.repeated(panel.order):
                faults.append(f" Column {name!r} will not do: {fault}.")
            elif len(panel.order) < np.count_nonzero(unit.codes >= 0):
                faults.append(f" Column {name!r} was passed over, as it has missing values.")
            else:
                usable.append((name, panel))
        if len(usable) == 1:
            return usable[0][1]
        if usable:
            faults = [f" Each of {', '.join(repr(name) for name, _ in usable)} could be it."]
    return Panel(unit, None, "".join(dict.fromkeys(faults)))
