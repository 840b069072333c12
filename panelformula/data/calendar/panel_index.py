"""The panel index: each row's unit and period, the rows' order, and the rows that lags reach."""

from functools import cached_property

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula._typing import Bools, Ints
from panelformula.data.calendar.clock import OFF
from panelformula.data.calendar.learning import learn_calendar
from panelformula.data.calendar.periods import Periods, read_beside, read_periods
from panelformula.data.calendar.spacing import Spacing
from panelformula.data.calendar.step import Step
from panelformula.data.types import Grouping, Timeline


class Panel:
    """Every row's unit and period, before any row is dropped.

    Parameters
    ----------
    unit
        The units, or None for rows with no panel structure.
    column
        The time column, or None. `why_not` then says what was tried.
    fitted
        The panel of a fitted model, whose calendar this one is to follow.
    step
        The step that the user stated.
    """

    def __init__(
        self,
        unit: Grouping | None,
        column: pd.Series | None,
        why_not: str = "",
        fitted: "Panel | None" = None,
        step: Step | None = None,
    ) -> None:
        self.unit, self.why_not, self.is_new = unit, why_not, fitted is not None
        self.time: Timeline | None = None
        # A sentence on a unit that was taken on no evidence, for whatever follows the unit.
        self.guessed = ""
        if column is None:
            return
        if fitted is None:
            self._learn(read_periods(column, by_label=bool(step and step.unit)), step)
        else:
            self._follow(fitted, column)

    def _spacing(self, periods: Grouping) -> Spacing:
        """Take the periods, not yet placed on a calendar, and return their spacing."""
        count = len(periods.labels)
        self.time = Timeline(periods.name, periods.codes, periods.labels, np.arange(count), "")
        whole = len(self.order) == len(periods.codes) and self.in_order
        rows = slice(None) if whole else self.order
        units = self._units[rows]
        return Spacing(periods.codes[rows], units[1:] == units[:-1], count)

    def _learn(self, periods: Periods, step: Step | None) -> None:
        found = periods.grouping
        spacing = self._spacing(found)
        self.calendar = learn_calendar(periods, spacing, step)
        self.ticks, self._counts = self.calendar.clock.read(periods.values), spacing.counts
        ticks, first, merged = np.unique(self.ticks, return_index=True, return_inverse=True)
        if len(ticks) < len(merged) and ticks[0] != OFF and not self.strays.any():
            # Units that date one period differently, as by its last trading day, share it.
            found = Grouping(found.name, np.append(merged, -1)[found.codes], found.labels[first])
            self.ticks, self._counts = ticks, np.bincount(merged, self._counts).astype(np.int64)
            del self._keys
        self._place(found)

    def _follow(self, fitted: "Panel", column: pd.Series) -> None:
        assert fitted.time is not None
        known, self.calendar = fitted.time.labels, fitted.calendar
        periods = read_beside(known, self.calendar.categories, column)
        old, new = np.split(periods.grouping.codes, [len(known)])
        found = Grouping(periods.grouping.name, new, periods.grouping.labels)
        self._counts = self._spacing(found).counts
        if (periods.values.dtype.kind == "M") != self.calendar.dated:
            series = Spacing(old, np.ones(len(old) - 1, dtype=bool), len(found.labels))
            self.calendar = learn_calendar(periods, series, None)
        self.ticks = self.calendar.clock.read(periods.values)
        by_tick = {tick: j for j, tick in enumerate(self.ticks[old].tolist()) if tick != OFF}
        self.known_periods = np.array([*(by_tick.get(t, -1) for t in self.ticks.tolist()), -1])
        self.known_periods[old] = np.arange(len(known))
        self._place(found)

    def _place(self, periods: Grouping) -> None:
        positions = self.calendar.positions(self.ticks, self._counts)
        step = self.calendar.clock.describe()
        self.time = Timeline(periods.name, periods.codes, periods.labels, positions, step)

    @property
    def _units(self) -> Ints:
        assert self.time is not None
        return np.zeros(len(self.time.codes), np.int64) if self.unit is None else self.unit.codes

    @cached_property
    def _keys(self) -> Ints:
        """A number that rises with unit and then period, and is negative if either is missing."""
        if self.time is None:
            assert self.unit is not None
            return self.unit.codes
        if self.unit is None:
            return self.time.codes
        keys = self.unit.codes * len(self.time.labels) + self.time.codes
        if self.time.codes.min(initial=0) < 0:
            keys[self.time.codes < 0] = -1
        return keys

    @cached_property
    def order(self) -> Ints:
        """The rows that have a unit and a period, sorted by both."""
        keys = self._keys
        if np.all(keys[1:] >= keys[:-1]):
            return np.arange(np.searchsorted(keys, 0), len(keys))
        order = np.argsort(keys)
        ordered = keys[order]
        if np.any(ordered[1:] == ordered[:-1]):
            order = np.argsort(keys, kind="stable")
        return order[np.searchsorted(ordered, 0) :]

    def repeated(self, rows: Ints) -> str:
        """Describe the first unit and period that two of these sorted rows share, if any."""
        if self.time is None:
            return ""
        keys = self._keys if len(rows) == len(self._keys) and self.in_order else self._keys[rows]
        twice = np.flatnonzero(keys[1:] == keys[:-1])
        if not len(twice):
            return ""
        pair = self.name_row(rows[twice[0]])
        return f"there is more than one row for {pair} ({len(twice):,} repeated in all)"

    def name_row(self, row: int) -> str:
        """Give a row's unit and period."""
        where = [each for each in (self.unit, self.time) if each is not None]
        labels = [each.labels[[each.codes[row]]].tolist()[0] for each in where]
        shown = [
            repr(v) if isinstance(v, str) else str(v).removesuffix(" 00:00:00") for v in labels
        ]
        return " and ".join(f"{g.name} = {v}" for g, v in zip(where, shown, strict=True))

    @cached_property
    def in_order(self) -> bool:
        """Whether the caller's rows are already sorted."""
        return bool(np.all(self.order[1:] > self.order[:-1]))

    def outranked(self, places: Ints, worse: Bools | None = None) -> Bools:
        """Mark the rows whose unit has a likelier row at the same place, one place a period.

        The likelier is the one that is not `worse`, and then the one whose period is commoner.
        """
        assert self.time is not None
        marked = np.zeros(len(self.time.codes), dtype=bool)
        if len(np.unique(places)) == len(places):
            return marked
        rows = self.order
        units, codes = self._units[rows], self.time.codes[rows]
        flawed = np.zeros(len(rows), dtype=bool) if worse is None else worse[rows]
        ranked = np.lexsort((codes, -self._counts[codes], flawed, places[codes], units))
        rows, units, codes = rows[ranked], units[ranked], codes[ranked]
        starts = np.append(True, (np.diff(units) != 0) | (places[codes[1:]] != places[codes[:-1]]))
        marked[rows] = codes != codes[starts[: len(rows)]][np.cumsum(starts[: len(rows)]) - 1]
        return marked

    @cached_property
    def strays(self) -> Bools:
        """The rows with no tick of their own, which neither have a lag nor are one."""
        assert self.time is not None
        strays = self.outranked(self.ticks)
        if np.any(off := self.ticks == OFF):
            strays |= np.append(off, False)[self.time.codes]
        return strays

    @cached_property
    def odd(self) -> Bools:
        """The strays, and the rows that are no whole number of steps from most of their unit's."""
        assert self.time is not None
        phases = self.ticks % self.calendar.clock.step
        if np.ptp(phases) == 0:
            return self.strays
        rows = self.order[~self.strays[self.order]]
        ranks = np.unique(phases, return_inverse=True)[1][self.time.codes[rows]]
        keys = self._units[rows] * len(phases) + ranks
        kinds, first, which, counts = np.unique(keys, True, True, True)
        ranked = np.lexsort((first, -counts, kinds // len(phases)))
        usual = ranked[np.unique(kinds[ranked] // len(phases), return_index=True)[1]]
        odd = self.strays.copy()
        odd[rows] = ~np.isin(which, usual)
        return odd

    def require_time(self, purpose: str, rows: Ints | None = None) -> Timeline:
        """Return the periods, or raise if they are absent or do not identify the rows."""
        if self.time is None:
            raise DataError(f"{purpose} needs the period column. Name it with time=.{self.why_not}")
        if self.calendar.unordered:
            raise DataError(f"{purpose} needs the periods in order, but {self.calendar.unordered}")
        if repeated := self.repeated(self.order if rows is None else rows):
            fix = "Remove or average the repeats, or name a finer period with time=."
            if self.unit is None:
                fix = "Name the unit after | or with unit=, or set a (unit, period) index."
            raise DataError(f"{purpose} needs one row a unit and period, but {repeated}. {fix}")
        return self.time

    def require_step(self, purpose: str) -> None:
        """Raise if the periods are in order, but no step leads from one to the next."""
        if self.time is not None and self.calendar.unstepped:
            raise DataError(f"{purpose} needs evenly spaced periods. {self.calendar.unstepped}")

    def earlier(self, steps: int, purpose: str) -> Ints:
        """Return each row's own unit's row `steps` periods before, or -1."""
        time = self.require_time(purpose)
        self.require_step(purpose)
        source, order = np.full(len(time.codes), -1), self.order[~self.strays[self.order]]
        if not len(order) or abs(steps) > np.ptp(time.positions):
            return source
        places, ranks = np.unique(self.ticks, return_inverse=True)
        reached = pd.Index(places).get_indexer(self.ticks - steps * self.calendar.clock.step)
        start, target = self._units[order] * len(places), reached[time.codes[order]]
        keys, wanted = start + ranks[time.codes[order]], start + target
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        source[order] = np.where((target >= 0) & (keys[found] == wanted), order[found], -1)
        if source.max() < 0 and not self.is_new:
            raise DataError(
                f"{purpose} reaches no row: no unit has two rows {abs(steps)} step(s) apart, where "
                f"a step of {time.name!r} is {time.step}. State the step with step=. If it holds "
                "dates as numbers, convert it to dates; if the waves are uneven, make it an "
                "ordered categorical."
            )
        return source
