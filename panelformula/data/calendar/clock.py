"""A clock places periods on the data's own calendar, so that one step means one period."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelformula._typing import Ints

# Distinct periods in rising order: whole numbers, floats or numpy dates.
Values = NDArray[Any]
# The tick of a period that has no place on a clock, such as a Saturday among trading days.
OFF = np.iinfo(np.int64).min

# Units that convert exactly, as a number of the smallest.
MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
NANOSECONDS = {unit: size * 10**9 for unit, size in _SECONDS.items()}
NANOSECONDS |= {"millisecond": 10**6, "microsecond": 10**3, "nanosecond": 1}


@dataclass(frozen=True)
class Clock:
    """A rule that gives each period a whole number of ticks, kept for `predict`.

    Attributes
    ----------
    unit
        What a tick is called; nothing for plain numbers.
    read
        Returns the ticks of some periods, or `OFF`.
    step
        The ticks from one period to the next.
    spacing
        For plain numbers, the distance that a tick stands for.
    """

    unit: str
    read: Callable[[Values], Ints]
    step: int = 1
    spacing: float = 1

    def describe(self) -> str:
        """Name the step, such as "2 years"."""
        count, unit = self.step, self.unit
        for sizes in (MONTHS, NANOSECONDS):
            if self.unit in sizes:
                total = self.step * sizes[self.unit]
                unit = next(u for u in sizes if total % sizes[u] == 0 and u != "half-year")
                count = total // sizes[unit]
        return f"{count} {unit}{'s' * (count != 1)}" if unit else str(count)

    def ticks_in(self, count: int, unit: str) -> int | None:
        """Return the ticks that make `count` of `unit`, or None if no whole number does."""
        for sizes in (MONTHS, NANOSECONDS):
            if unit in sizes and self.unit in sizes:
                ticks, left = divmod(count * sizes[unit], sizes[self.unit])
                return None if left else ticks
        return count if unit == self.unit else None
