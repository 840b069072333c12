"""The comparisons that the data allow: each cohort in each period, against untreated controls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints


class Cell(NamedTuple):
    """A cohort in a period. Periods are numbered through those in the sample.

    Attributes
    ----------
    base
        The untreated period that `period` is compared with.
    first_control
        Its controls are the other cohorts from this one on, the last being the never treated.
    event_time
        The calendar steps since adoption. A cell where it is negative is a placebo.
    earlier
        For the copula method, the period before the base from which a past change is measured.
    """

    cohort: int
    period: int
    base: int
    first_control: int
    event_time: int
    earlier: int | None = None


class CellRows(NamedTuple):
    """The rows of the cohort (t) and its controls (c), in the base (0) and the period (1).

    Each is in rising order of the outcome. `earlier` has the cohort's rows in `Cell.earlier`.
    """

    t0: Ints
    t1: Ints
    c0: Ints
    c1: Ints
    earlier: Ints


@dataclass(frozen=True)
class Sample:
    """Observations sorted by period and then by outcome, so that no cell has to sort them again.

    Attributes
    ----------
    outcome, weights, periods, clusters : (n,) arrays
    cohorts : (n,) array
        Codes in order of adoption. The never treated have the last, ``len(starts)``.
    units : (n,) array, optional
        None for repeated cross-sections.
    regressors : (p, n) array, optional
        A constant and the covariates, if there are any.
    calendar, starts : (n_periods,) and (n_cohorts,) arrays
        The positions on the calendar of each period, and of each cohort's first treated one.
    """

    outcome: Floats
    weights: Floats
    periods: Ints
    cohorts: Ints
    clusters: Ints
    units: Ints | None
    regressors: Floats | None
    calendar: Ints
    starts: Ints

    @cached_property
    def _spans(self) -> list[slice]:
        borders = self.periods.searchsorted(np.arange(len(self.calendar) + 1)).tolist()
        return list(map(slice, borders, borders[1:]))

    @cached_property
    def _n_units(self) -> int:
        return 0 if self.units is None else int(self.units.max()) + 1

    def rows(self, cell: Cell) -> CellRows:
        """Return a cell's samples. In a panel they keep the units seen in all of its periods."""
        periods = [cell.base, cell.period]
        seen = self._seen_in(periods)
        c0, c1 = (self._select(period, seen, cell, is_control=True) for period in periods)
        earlier = c0[:0]
        if cell.earlier is not None:
            seen = self._seen_in([*periods, cell.earlier])
            earlier = self._select(cell.earlier, seen, cell, is_control=False)
        t0, t1 = (self._select(period, seen, cell, is_control=False) for period in periods)
        return CellRows(t0, t1, c0, c1, earlier)

    def _seen_in(self, periods: Sequence[int]) -> Bools | None:
        """Mark the units that are observed in all these periods, or return None if all count."""
        if self.units is None or len(self.units) == self._n_units * len(self.calendar):
            return None
        units = np.concatenate([self.units[self._spans[period]] for period in periods])
        return np.bincount(units, minlength=self._n_units) == len(periods)

    def _select(self, period: int, seen: Bools | None, cell: Cell, is_control: bool) -> Ints:
        span = self._spans[period]
        cohorts = self.cohorts[span]
        chosen = cohorts == cell.cohort
        if is_control:
            chosen = (cohorts >= cell.first_control) & ~chosen
        if seen is not None and self.units is not None:
            chosen &= seen[self.units[span]]
        return span.start + chosen.nonzero()[0]

    def base_period(self, cohort: int) -> int:
        """Return the last period before a cohort's treatment, or -1."""
        return int(self.calendar.searchsorted(self.starts[cohort])) - 1

    def event_time(self, cohort: int, period: int) -> int:
        """Return the calendar steps from a cohort's adoption to a period."""
        return int(self.calendar[period] - self.starts[cohort])


def candidate_cells(sample: Sample, control: str, needs_past_change: bool) -> Iterator[Cell]:
    """Yield each cohort in each period but its base, which is the last before its treatment.

    With "not-yet" controls, cohorts that start after both periods join the never treated. The
    copula method `needs_past_change` over as many periods as the change that it predicts, so its
    placebos start from the two periods before their own.
    """
    n_cohorts = len(sample.starts)
    for cohort in range(n_cohorts):
        last_untreated = sample.base_period(cohort)
        for period in range(len(sample.calendar)):
            if period == last_untreated:
                continue
            base = min(last_untreated, period - 1) if needs_past_change else last_untreated
            earlier = base - (period - base) if needs_past_change else None
            first_control = n_cohorts
            if control == "not-yet":
                latest = sample.calendar[max(base, period)]
                first_control = int(sample.starts.searchsorted(latest, side="right"))
            event_time = sample.event_time(cohort, period)
            yield Cell(cohort, period, base, first_control, event_time, earlier)


def find_cells(
    sample: Sample, control: str, needs_past_change: bool
) -> tuple[list[Cell], dict[Cell, str], Bools]:
    """Return the cells that can be estimated, why each other one cannot, and the rows in use."""
    cells = []
    left_out = {}
    used = np.zeros(len(sample.outcome), dtype=bool)
    n_regressors = 0 if sample.regressors is None else len(sample.regressors)
    for cell in candidate_cells(sample, control, needs_past_change):
        if cell.base < 0 or (cell.earlier is not None and cell.earlier < 0):
            left_out[cell] = "too few earlier periods"
            continue
        rows = sample.rows(cell)
        n_controls = min(len(rows.c0), len(rows.c1))
        if not len(rows.t0) or not len(rows.t1):
            left_out[cell] = "the cohort is not observed in all the periods compared"
        elif not n_controls:
            left_out[cell] = "no controls"
        elif n_controls <= n_regressors:
            left_out[cell] = "too few controls for the covariates"
        else:
            cells.append(cell)
            used[np.concatenate(rows)] = True
    return cells, left_out, used
