"""A `Clock` counts periods, and their `Spacing` within units shows which clock fits the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panelformula._typing import Bools, Floats, Ints

# Distinct periods in rising order: whole numbers, floats or numpy dates.
Values = NDArray[Any]
# The tick of a period that has no place on a clock, such as a Saturday among trading days.
OFF = np.iinfo(np.int64).min

# Units that convert exactly, as a number of the smallest.
MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
NANOSECONDS = {unit: size * 10**9 for unit, size in _SECONDS.items()}
NANOSECONDS |= {"millisecond": 10**6, "microsecond": 10**3, "nanosecond": 1}

# A step must divide this share of the gaps. A survey that runs now yearly and now every second
# year, like the NLS, has about half of its gaps even, and keeps its step of one year.
AGREEMENT = 0.75
# A gap that is rarer than this comes from odd observations, and is no candidate for the step.
RARE = 0.05
# This many gaps give each share to within half a percentage point.
_MAX_GAPS = 100_000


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
        count = self.step
        unit = self.unit
        for sizes in (MONTHS, NANOSECONDS):
            if self.unit in sizes:
                total = self.step * sizes[self.unit]
                unit = next(
                    name for name in sizes if total % sizes[name] == 0 and name != "half-year"
                )
                count = total // sizes[unit]
        if not unit:
            return str(count)
        return f"{count} {unit}" if count == 1 else f"{count} {unit}s"

    def ticks_in(self, count: int, unit: str) -> int | None:
        """Return the ticks that make `count` of `unit`, or None if no whole number does."""
        for sizes in (MONTHS, NANOSECONDS):
            if unit in sizes and self.unit in sizes:
                ticks, remainder = divmod(count * sizes[unit], sizes[self.unit])
                return None if remainder else ticks
        return count if unit == self.unit else None


@dataclass(frozen=True)
class Spacing:
    """The periods, coded in time order, of observations sorted by unit and then by period.

    `follows` says which observations, from the second on, belong to the unit of the one before.
    """

    codes: Ints
    follows: Bools
    n_periods: int

    @cached_property
    def counts(self) -> Ints:
        """The observations in each period."""
        return np.bincount(self.codes, minlength=self.n_periods)

    @cached_property
    def coverage(self) -> Floats:
        """Of the units that have begun and not ended, the share observed in each period."""
        starts = np.append(True, ~self.follows)
        ends = np.append(~self.follows, True)
        begun = np.bincount(self.codes[starts], minlength=self.n_periods + 1)
        ended = np.bincount(self.codes[ends] + 1, minlength=self.n_periods + 1)
        return self.counts / np.maximum(np.cumsum(begun - ended)[:-1], 1)

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Floats]:
        """The pairs of periods that follow each other within units, and each pair's share."""
        size = len(self.follows)
        places = np.arange(size)
        if size > _MAX_GAPS:
            places = np.random.default_rng(0).integers(size, size=_MAX_GAPS)
        places = places[self.follows[places] & (self.codes[places] != self.codes[places + 1])]
        keys = self.codes[places].astype(np.int64) * self.n_periods + self.codes[places + 1]
        pairs, counts = np.unique(keys, return_counts=True)
        return pairs // self.n_periods, pairs % self.n_periods, counts / max(len(keys), 1)

    def gaps(self, readings: Ints | Floats) -> Ints | Floats:
        """Return how far apart each pair is on these readings; zero if either is `OFF`."""
        early = readings[self._pairs[0]]
        late = readings[self._pairs[1]]
        return np.where((early == OFF) | (late == OFF), 0, late - early)

    def share(self, pairs: Bools) -> float:
        """Return the share of all gaps that these pairs make, free of rounding error."""
        return round(float(self._pairs[2] @ pairs), 12)

    def share_of_rows(self, periods: Bools) -> float:
        """Return the share of the observations that lie in these periods."""
        return float(self.counts @ periods) / max(len(self.codes), 1)

    def usual_step(self, ticks: Ints) -> int:
        """Return the largest step that most gaps agree on."""
        gaps = self.gaps(ticks)
        sizes, which = np.unique(gaps[gaps > 0], return_inverse=True)
        if not len(sizes):
            return 1
        shares = np.bincount(which, self._pairs[2][gaps > 0])
        shares = np.round(shares / shares.sum(), 12)
        for step in sizes[shares >= RARE][::-1]:
            if shares @ (sizes % step == 0) >= AGREEMENT:
                return int(step)
        if shares.max() > 1 / 2:
            return int(sizes[shares.argmax()])
        return int(np.gcd.reduce(sizes[shares >= RARE] if shares.max() >= RARE else sizes))
