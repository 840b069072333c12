"""What a user is told when the calendar costs observations."""

from collections.abc import Iterator

import numpy as np

from panelformula._typing import Bools, Ints
from panelformula.data.calendar.disguises import conversion, is_excel_serial
from panelformula.data.calendar.panel_index import Panel
from panelformula.report.numbers import counted

# Gaps cost far more than a lag should if they take three more observations a unit, and more than
# the one in twenty that a long series loses to stray holidays; or in short panels, a third.
_MANY_A_UNIT, _SOME, _MUCH = 3, 1 / 20, 1 / 3


def off_calendar(panel: Panel, rows: Bools) -> str:
    """Count and name observations that do not keep to the step."""
    assert panel.time is not None
    found = panel.order[rows[panel.order]]
    named = "; ".join(map(panel.name_row, found[:3])) + "; ..." * (len(found) > 3)
    return (
        f"The step of {panel.time.name!r} is {panel.time.step}, and "
        f"{counted(len(found), 'observation')} {'is' if len(found) == 1 else 'are'} off that "
        f"calendar: {named}."
    )


def _within_span(panel: Panel, steps: int) -> tuple[int, int]:
    """Count the observations that a shift would keep if no unit had a gap, and the units."""
    assert panel.time is not None
    rows = panel.order
    if not len(rows):
        return 0, 0
    positions = panel.time.positions[panel.time.codes[rows]]
    units = panel.unit.codes[rows] if panel.unit else np.zeros_like(rows)
    starts = np.flatnonzero(np.diff(units, prepend=-1))
    sizes = np.diff(starts, append=len(rows))
    ends = positions[starts] if steps > 0 else positions[starts + sizes - 1]
    inside = np.abs(positions - np.repeat(ends, sizes)) >= min(abs(steps), 2**62)
    return int(np.count_nonzero(inside)), len(starts)


def doubts_about_shift(panel: Panel, source: Ints, steps: int, purpose: str) -> Iterator[str]:
    """Yield the warnings for a shift by `steps` periods that reached the rows in `source`."""
    time, calendar = panel.time, panel.calendar
    assert time is not None
    if panel.guessed:
        yield panel.guessed
    if (odd := panel.strays if calendar.thins else panel.odd).any():
        yield (
            f"{off_calendar(panel, odd)} Lags join only observations that are whole steps apart. "
            "Correct the periods, or state another step with step=."
        )
    possible, units = _within_span(panel, steps)
    lost = possible - np.count_nonzero(source >= 0)
    many = lost >= _MANY_A_UNIT * units * abs(steps) and lost > _SOME * possible
    if many or (lost > units and lost > _MUCH * possible):
        first = time.labels[0]
        serial = not calendar.clock.unit and isinstance(first, int | np.integer)
        yield (
            f"{purpose} loses {len(panel.order) - possible + lost:,} of {len(panel.order):,} "
            f"observations, {lost:,} of them to gaps in {time.name!r}, whose step is {time.step}. "
            "If that step is wrong, state it with step=. To step from wave to wave however far "
            "apart they are, make the column an ordered categorical."
            + (f" {conversion(time.name)}" if serial and is_excel_serial(first) else "")
        )
