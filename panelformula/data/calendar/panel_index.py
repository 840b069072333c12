"""The panel index: each row's unit and period, the rows' order, and the rows that lags reach."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from panelformula._errors import DataError
from panelformula._typing import Bools, Ints
from panelformula.data.calendar.clock import OFF, Spacing
from panelformula.data.calendar.periods import Periods, read_beside, read_periods
from panelformula.data.calendar.serial_dates import how_to_convert, is_serial_date
from panelformula.data.calendar.step import Step, learn_calendar
from panelformula.data.design import Grouping, Timeline
from panelformula.report.numbers import counted

# Gaps cost far more than a lag should if they take three more observations a unit, and more than
# the one in twenty that a long series loses to stray holidays; or in short panels, a third.
_MANY_LOST_A_UNIT = 3
_SHARE_LOST_TO_HOLIDAYS = 1 / 20
_LARGE_SHARE_LOST = 1 / 3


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

    Attributes
    ----------
    time
        The periods, or None.
    calendar, ticks
        The calendar, and each period's reading on its clock.
    known_periods
        Beside a `fitted` panel, each period's code there, or -1. A last -1 serves missing periods.
    guessed
        A sentence that says so if the unit was taken on no evidence.
    """

    def __init__(
        self,
        unit: Grouping | None,
        column: pd.Series | None,
        why_not: str = "",
        fitted: "Panel | None" = None,
        step: Step | None = None,
    ) -> None:
        self.unit = unit
        self.why_not = why_not
        self.time: Timeline | None = None
        self.guessed = ""
        self._is_new = fitted is not None
        if column is None:
            return
        if fitted is None:
            self._learn(read_periods(column, by_label=bool(step and step.unit)), step)
        else:
            self._follow(fitted, column)

    def _spacing(self, periods: Grouping) -> Spacing:
        """Take the periods, not yet placed on a calendar, and return their spacing."""
        n_periods = len(periods.labels)
        self.time = Timeline(periods.name, periods.codes, periods.labels, np.arange(n_periods), "")
        all_in_order = len(self.order) == len(periods.codes) and self.in_order
        rows = slice(None) if all_in_order else self.order
        units = self._units[rows]
        return Spacing(periods.codes[rows], units[1:] == units[:-1], n_periods)

    def _learn(self, periods: Periods, step: Step | None) -> None:
        grouping = periods.grouping
        spacing = self._spacing(grouping)
        self.calendar = learn_calendar(periods, spacing, step)
        self.ticks = self.calendar.clock.read(periods.values)
        self._counts = spacing.counts
        ticks, first, merged = np.unique(self.ticks, return_index=True, return_inverse=True)
        if len(ticks) < len(merged) and ticks[0] != OFF and not self.strays.any():
            # Units that date one period differently, as by its last trading day, share it.
            codes = np.append(merged, -1)[grouping.codes]
            grouping = Grouping(grouping.name, codes, grouping.labels[first])
            self.ticks = ticks
            self._counts = np.bincount(merged, self._counts).astype(np.int64)
            del self._keys
        self._place(grouping)

    def _follow(self, fitted: "Panel", column: pd.Series) -> None:
        assert fitted.time is not None
        known = fitted.time.labels
        self.calendar = fitted.calendar
        periods = read_beside(known, self.calendar.categories, column)
        old, new = np.split(periods.grouping.codes, [len(known)])
        grouping = Grouping(periods.grouping.name, new, periods.grouping.labels)
        self._counts = self._spacing(grouping).counts
        if (periods.values.dtype.kind == "M") != self.calendar.dated:
            series = Spacing(old, np.ones(len(old) - 1, dtype=bool), len(grouping.labels))
            self.calendar = learn_calendar(periods, series, None)
        self.ticks = self.calendar.clock.read(periods.values)
        by_tick = {tick: code for code, tick in enumerate(self.ticks[old].tolist()) if tick != OFF}
        self.known_periods = np.array(
            [*(by_tick.get(tick, -1) for tick in self.ticks.tolist()), -1]
        )
        self.known_periods[old] = np.arange(len(known))
        self._place(grouping)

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
            return np.arange(np.searchsorted(keys, 0), len(keys), dtype=np.int64)
        order = np.argsort(keys)
        ordered = keys[order]
        if np.any(ordered[1:] == ordered[:-1]):
            order = np.argsort(keys, kind="stable")
        return order[np.searchsorted(ordered, 0) :]

    @cached_property
    def in_order(self) -> bool:
        """Whether the caller's rows are already sorted."""
        return bool(np.all(self.order[1:] > self.order[:-1]))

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
        parts = []
        for grouping in filter(None, (self.unit, self.time)):
            label = grouping.labels[[grouping.codes[row]]].tolist()[0]
            shown = repr(label) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")
            parts.append(f"{grouping.name} = {shown}")
        return " and ".join(parts)

    def outranked(self, places: Ints, worse: Bools | None = None) -> Bools:
        """Mark the rows whose unit has a likelier row at the same place, one place a period.

        The likelier is the one that is not `worse`, and then the one whose period is commoner.
        """
        assert self.time is not None
        marked = np.zeros(len(self.time.codes), dtype=bool)
        if len(np.unique(places)) == len(places):
            return marked
        codes = self.time.codes[self.order]
        flawed = np.zeros(len(codes), dtype=bool) if worse is None else worse[self.order]
        criteria = (codes, -self._counts[codes], flawed, places[codes], self._units[self.order])
        rows = self.order[np.lexsort(criteria)]
        codes = self.time.codes[rows]
        starts = np.ones(len(rows), dtype=bool)
        starts[1:] = (np.diff(self._units[rows]) != 0) | (places[codes[1:]] != places[codes[:-1]])
        likeliest = codes[starts][np.cumsum(starts) - 1]
        marked[rows] = codes != likeliest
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
    def off_calendar(self) -> Bools:
        """The strays, and the rows that are no whole number of steps from most of their unit's."""
        assert self.time is not None
        phases = self.ticks % self.calendar.clock.step
        if np.ptp(phases) == 0:
            return self.strays
        rows = self.order[~self.strays[self.order]]
        phase_codes = np.unique(phases, return_inverse=True)[1][self.time.codes[rows]]
        # A cell is a unit's rows in one phase. Its usual cell is its largest, or the earliest such.
        cells, first_rows, cell_codes, sizes = np.unique(
            self._units[rows] * len(phases) + phase_codes,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        units = cells // len(phases)
        ranked = np.lexsort((first_rows, -sizes, units))
        usual = ranked[np.unique(units[ranked], return_index=True)[1]]
        marked = self.strays.copy()
        marked[rows] = ~np.isin(cell_codes, usual)
        return marked

    def describe_off_calendar(self, marked: Bools) -> str:
        """Count and name observations that do not keep to the step."""
        assert self.time is not None
        rows = self.order[marked[self.order]]
        named = [self.name_row(row) for row in rows[:3]]
        if len(rows) > len(named):
            named.append("...")
        return (
            f"The step of {self.time.name!r} is {self.time.step}, and "
            f"{counted(len(rows), 'observation')} {'is' if len(rows) == 1 else 'are'} off that "
            f"calendar: {'; '.join(named)}."
        )

    def require_order(self, purpose: str) -> Timeline:
        """Return the periods, or raise if they are absent or their order is unclear."""
        if self.time is None:
            raise DataError(f"{purpose} needs the period column. Name it with time=.{self.why_not}")
        if why := self.calendar.why_unordered:
            raise DataError(f"{purpose} needs the periods in order, but {why}")
        return self.time

    def require_time(self, purpose: str, rows: Ints | None = None) -> Timeline:
        """Return the periods, or raise unless they are in order and tell a unit's `rows` apart."""
        time = self.require_order(purpose)
        if repeated := self.repeated(self.order if rows is None else rows):
            fix = "Remove or average the repeats, or name a finer period with time=."
            if self.unit is None:
                fix = "Name the unit after | or with unit=, or set a (unit, period) index."
            raise DataError(f"{purpose} needs one row a unit and period, but {repeated}. {fix}")
        return time

    def require_step(self, purpose: str) -> None:
        """Raise if the periods are in order, but no step leads from one to the next."""
        if self.time is not None and (why := self.calendar.why_no_step):
            raise DataError(f"{purpose} needs evenly spaced periods. {why}")

    def earlier(self, steps: int, purpose: str) -> Ints:
        """Return for each row the same unit's row `steps` periods before, or -1."""
        time = self.require_time(purpose)
        self.require_step(purpose)
        source = np.full(len(time.codes), -1)
        rows = self.order[~self.strays[self.order]]
        if not len(rows) or abs(steps) > np.ptp(time.positions):
            return source
        ticks, ranks = np.unique(self.ticks, return_inverse=True)
        earlier_ranks = pd.Index(ticks).get_indexer(self.ticks - steps * self.calendar.clock.step)
        # Keys rise along the sorted rows, so the wanted ones are found by bisection.
        periods = time.codes[rows]
        unit_starts = self._units[rows] * len(ticks)
        keys = unit_starts + ranks[periods]
        wanted = unit_starts + earlier_ranks[periods]
        nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        exists = (earlier_ranks[periods] >= 0) & (keys[nearest] == wanted)
        source[rows] = np.where(exists, rows[nearest], -1)
        if source.max() < 0 and not self._is_new:
            raise DataError(
                f"{purpose} reaches no row: no unit has two rows {abs(steps)} step(s) apart, where "
                f"a step of {time.name!r} is {time.step}. State the step with step=. If it holds "
                "dates as numbers, convert it to dates; if the waves are uneven, make it an "
                "ordered categorical."
            )
        return source

    def warnings_about_shift(self, source: Ints, steps: int, purpose: str) -> Iterator[str]:
        """Yield the warnings for a shift by `steps` periods that reached the rows in `source`."""
        time = self.require_order(purpose)
        if self.guessed:
            yield self.guessed
        misplaced = self.strays if self.calendar.skips_periods else self.off_calendar
        if misplaced.any():
            yield (
                f"{self.describe_off_calendar(misplaced)} Lags join only observations that are "
                "whole steps apart. Correct the periods, or state another step with step=."
            )
        n_possible, n_units = self._reach_without_gaps(steps)
        n_reached = np.count_nonzero(source >= 0)
        lost = n_possible - n_reached
        many_a_unit = lost >= _MANY_LOST_A_UNIT * n_units * abs(steps)
        if (many_a_unit and lost > _SHARE_LOST_TO_HOLIDAYS * n_possible) or (
            lost > n_units and lost > _LARGE_SHARE_LOST * n_possible
        ):
            message = (
                f"{purpose} loses {len(self.order) - n_reached:,} of {len(self.order):,} "
                f"observations, {lost:,} of them to gaps in {time.name!r}, whose step is "
                f"{time.step}. If that step is wrong, state it with step=. To step from wave to "
                "wave however far apart they are, make the column an ordered categorical."
            )
            first = time.labels[0]
            is_count = not self.calendar.clock.unit and isinstance(first, int | np.integer)
            if is_count and is_serial_date(first):
                message += f" {how_to_convert(time.name, first)}"
            yield message

    def _reach_without_gaps(self, steps: int) -> tuple[int, int]:
        """Count the observations that a shift would keep if no unit had a gap, and the units."""
        assert self.time is not None
        rows = self.order
        if not len(rows):
            return 0, 0
        positions = self.time.positions[self.time.codes[rows]]
        starts = np.flatnonzero(np.diff(self._units[rows], prepend=-1))
        sizes = np.diff(starts, append=len(rows))
        ends = positions[starts] if steps > 0 else positions[starts + sizes - 1]
        inside = np.abs(positions - np.repeat(ends, sizes)) >= min(abs(steps), 2**62)
        return int(np.count_nonzero(inside)), len(starts)
