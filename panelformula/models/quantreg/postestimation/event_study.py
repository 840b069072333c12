"""Finding an event study among a fit's terms, and testing its periods before the event."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import as_python
from panelformula._typing import Bools, Floats, Ints
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.data.columns import as_number
from panelformula.data.terms import TermFactor, columns_read
from panelformula.formula.sunab import cells_of
from panelformula.inference.estimates import Estimates
from panelformula.inference.joint_tests import JointTest, all_zero
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation.cohort_averages import (
    CohortAverages,
    average,
    event_name,
)
from panelformula.report.numbers import listed
from panelformula.report.terms import find_term, terms_holding

_BY_HAND = '{"lead2": -2, "lag0": 0}'
# The least share of a variable's changes that must be steps forward, for it to count as a clock.
# Event time that goes back to its reference outside a window of seven periods has three quarters.
# A variable that wanders has at most a half.
_MOSTLY_FORWARD = 2 / 3


@dataclass(frozen=True)
class EventStudy:
    """Effects by event time, each a linear combination of a fit's p coefficients.

    Attributes
    ----------
    times, names
        The m event times in order, and what the table calls each effect.
    columns
        The dummy of each event time in the design, or None if it has no single one.
    weights : (m, p) array
        The combinations. A reference period has a row of zeros.
    onset
        The place of the first treated period among `times`, if it is known.
    """

    times: list[Any]
    names: list[str]
    columns: Sequence[str | None]
    weights: Floats
    onset: int | None

    @property
    def is_reference(self) -> Bools:
        """Mark the periods that are held at zero."""
        return np.count_nonzero(self.weights, axis=1) == 0

    @property
    def leads(self) -> list[str]:
        """The names of the estimated effects before the event."""
        return [self.names[j] for j in range(self.onset or 0) if not self.is_reference[j]]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Check that the path is measured from one period, and from an untreated one."""
        places = np.flatnonzero(self.is_reference)
        references = listed(self.times[j] for j in places)
        is_treated = len(places) == 1 and self.onset is not None and places[0] >= self.onset
        return [
            Diagnostic(
                "several-reference-periods",
                "one reference period",
                passed=len(places) <= 1,
                message=f"Periods {references} are all held at zero, since the fixed effects "
                "leave too little to estimate them. The path depends on that choice.",
                remedies=(
                    Remedy("add units that are never treated"),
                    Remedy("pool the distant periods"),
                ),
            ),
            Diagnostic(
                "treated-reference-period",
                "the reference period is untreated",
                passed=not is_treated,
                message=f"The path is measured from period {references}, which is taken to be "
                "treated, so the effect itself shows up as a trend before the event.",
                remedies=(
                    Remedy("name the last untreated period in Treatment()"),
                    Remedy("name the first treated period with onset="),
                ),
            ),
        ]

    def table(self, estimates: Estimates, alpha: float) -> pd.DataFrame:
        """Return a row for each quantile and event time. A reference is zero, with no error."""
        table = average(estimates, self.names, self.weights).table(alpha)
        n_vectors = len(estimates.values)
        table.insert(1, "event_time", self.times * n_vectors)
        is_reference = np.tile(self.is_reference, n_vectors)
        table.loc[is_reference, "term"] = "reference"
        table.loc[is_reference, "std_error":"conf_high"] = np.nan
        return table

    def test_pretrends(self, estimates: Estimates) -> JointTest:
        """Test that the effects before the event are zero, at all the quantiles together."""
        if not self.leads:
            raise OptionError(
                "No period is known to come before the event and has a coefficient, so there is "
                "nothing to test. Name the first treated period with onset=, or the last untreated "
                "one with Treatment()."
            )
        rows = [self.names.index(name) for name in self.leads]
        leads = average(estimates, self.leads, self.weights[rows])
        return all_zero(leads, self.leads, "No effect before the event")


class Dummies:
    """The columns that differ only in the category of one `factor`, which may be event time.

    `partners` are the other factors that they all share, and `terms` has the column of each
    category by its position. A reference has no column.
    """

    def __init__(self, fit: LabelledFit, factors: Sequence[TermFactor], factor: TermFactor) -> None:
        assert factor.levels is not None
        self._fit = fit
        self.factor = factor
        self.partners = [other for other in factors if other is not factor]
        self.title = ":".join(f.name if f is factor else f.name + f.suffix for f in factors)
        self.terms: dict[int, str] = {}
        self._labels = factor.levels.tolist()
        numbers = [as_number(label) if isinstance(label, str) else label for label in self._labels]
        self._is_numeric = all(isinstance(number, Real) for number in numbers)
        if self._is_numeric and len(set(numbers)) == len(numbers):
            self._labels = numbers

    @cached_property
    def codes(self) -> Ints:
        """Each observation's category. Controls count as the reference, or as -1 with none."""
        design = self._fit.design
        omitted = set(range(len(self._labels))) - set(self.terms)
        codes = np.full(len(design.y), min(omitted, default=-1))
        for position, term in self.terms.items():
            codes[design.x[design.terms.index(term)] != 0] = position
        return codes

    @cached_property
    def _changes(self) -> tuple[Ints, Ints, Ints] | None:
        """Wherever a unit's category changes: the old one, the new one and the periods between.

        None unless the data follow units over time, with one observation a period.
        """
        design = self._fit.design
        if design.unit is None or design.time is None:
            return None
        same_unit = np.diff(design.unit.codes) == 0
        elapsed = np.diff(design.time.positions[design.time.codes])
        if not same_unit.any() or (elapsed[same_unit] == 0).any():
            return None
        changed = np.flatnonzero(same_unit & (np.diff(self.codes) != 0))
        return self.codes[changed], self.codes[changed + 1], elapsed[changed]

    @cached_property
    def _periods(self) -> list[int]:
        """The categories that are periods. A code for the never treated, such as -99, is not."""
        fit = self._fit
        absorbed = {fit.names[j] for j in np.flatnonzero(fit.core.estimator.absorbed)}
        positions = [
            position
            for position, label in enumerate(self._labels)
            if self.terms.get(position) not in absorbed and label not in (math.inf, -math.inf)
        ]
        if fit.design.unit is None:
            return positions
        units = fit.design.unit.codes
        changes = (np.diff(units) == 0) & (np.diff(self.codes) != 0)
        if not changes.any():
            return positions
        of_moving_units = set(np.unique(self.codes[np.isin(units, units[1:][changes])]).tolist())
        return [position for position in positions if position in of_moving_units]

    @cached_property
    def order(self) -> list[int] | None:
        """The periods in time order, or None if they are text whose order is not known."""
        labels = self._labels
        if not any(isinstance(label, str) for label in labels):
            try:
                return sorted(self._periods, key=labels.__getitem__)
            except TypeError:
                pass
        if observed := self._observed_order():
            return observed
        return self._periods if self._order_is_declared() else None

    def _observed_order(self) -> list[int] | None:
        """Return the one order in which units pass through the periods, if there is one."""
        if self._changes is None:
            return None
        old, new, _ = self._changes
        steps = set(zip(old.tolist(), new.tolist(), strict=True))
        earlier = {late: {a for a, b in steps if b == late} for late in self._periods}
        try:
            order = [p for p in TopologicalSorter(earlier).static_order() if p in earlier]
        except CycleError:
            return None
        return order if steps.issuperset(pairwise(order)) else None

    def _order_is_declared(self) -> bool:
        """Say whether the user put the categories in order, where the alphabet would otherwise."""
        table = self._fit.source.reader.table
        columns = [table.column(name) for name in self.factor.reads if name in table]
        is_ordered = any(getattr(column.dtype, "ordered", False) for column in columns)
        return is_ordered or self._labels != sorted(self._labels, key=str)

    @property
    def is_signed(self) -> bool:
        """Whether the periods are numbers on both sides of an event at zero."""
        return _spans_zero([self._labels[position] for position in self._periods])

    @property
    def is_calendar(self) -> bool:
        """Whether the dummies are the same for all units in each period."""
        time = self._fit.design.time
        return time is not None and not self.partners and constant_within(time.codes, self.codes)

    def looks_like_event_time(self) -> bool:
        """Say whether these can be taken for an event study without being named as one."""
        if not (self.factor.reference_is_named or (_spans_zero(self._labels) and self.is_signed)):
            return False
        if self.order is None or not self._runs_forward():
            return False
        if self.partners:
            return True
        if self.is_calendar:
            # Dummies for the calendar are controls, unless they count from an event.
            return self.is_signed and self.factor.reference_is_named
        return self.is_signed or self._has_controls()

    def _runs_forward(self) -> bool:
        """Say whether the category moves on with the calendar, as a clock does."""
        assert self.order is not None
        if self._changes is None:
            # With no units to follow, only the way that the formula is written can tell.
            if self.is_signed:
                return bool(self.partners) or self.factor.reference_is_named
            return bool(self.partners) and not isinstance(self._labels[0], str)
        old, new, elapsed = self._changes
        if not len(old):
            return self.is_signed and self.factor.reference_is_named
        ranks = np.full(len(self._labels) + 1, -1)
        ranks[self.order] = np.arange(len(self.order))
        steps = ranks[new] - ranks[old]
        return bool(np.mean((steps > 0) & (steps <= elapsed)) >= _MOSTLY_FORWARD)

    def _has_controls(self) -> bool:
        """Say whether some units stay in the reference throughout, or in a code of their own."""
        unit = self._fit.design.unit
        if len(self._periods) < len(self._labels):
            return True
        has_dummy = np.isin(self.codes, list(self.terms))
        return unit is not None and not np.bincount(unit.codes, has_dummy).all()

    def event_study(self, terms: Sequence[str], onset: Any) -> EventStudy:
        """Return the path through the coefficients of `terms`."""
        if self.order is None:
            raise OptionError(
                f"The event times of {self.title} are text, and the data do not show their order. "
                "Make them numbers or an ordered categorical, or give each term's time in a dict, "
                f"such as {_BY_HAND}."
            )
        times = [self._labels[position] for position in self.order]
        columns = [self.terms.get(position) for position in self.order]
        named = None
        if self.factor.reference_is_named:
            assert self.factor.levels is not None
            reference = self.factor.levels.tolist().index(self.factor.reference)
            named = self.order.index(reference) if reference in self.order else None
        study = _through(times, columns, terms, _onset(times, named, onset))
        references = np.flatnonzero(study.is_reference)
        differences_out = self.factor.omits_reference or self._fit.design.absorbs_unit
        is_arbitrary = named is None and len(references) == 1 and differences_out
        if is_arbitrary and study.onset and references[0] >= study.onset:
            # The dummy that was left out is a treated period's. Any other serves as well.
            weights = study.weights - study.weights[study.onset - 1]
            names = [f"{self.factor.label} = {time}" for time in times]
            return replace(study, names=names, weights=weights)
        return study


def sets_of_dummies(fit: LabelledFit) -> list[Dummies]:
    """Return every set of dummies that has a coefficient in the fit."""
    sets: dict[Hashable, Dummies] = {}
    for term, factors in zip(fit.design.terms, fit.design.columns, strict=True):
        for factor in factors:
            if factor.position is None:
                continue
            partners = tuple((f.name, f.position, f.key) for f in factors if f is not factor)
            if (factor.name, partners) not in sets:
                sets[factor.name, partners] = Dummies(fit, factors, factor)
            sets[factor.name, partners].terms[factor.position] = term
    estimated = set(fit.terms)
    if cells := cells_of(fit.design):
        sets.pop((cells.call.name, ()), None)
    return [dummies for dummies in sets.values() if estimated & set(dummies.terms.values())]


def find_event_study(fit: LabelledFit, terms: Sequence[str], given: Any, onset: Any) -> EventStudy:
    """Return the event study that the caller named, or else the only one that the model has."""
    if isinstance(given, Mapping | pd.Series):
        return _by_hand(fit, terms, given, onset)
    cells = cells_of(fit.design)
    if cells and (given is None or find_term(given, ["sunab", *cells.call])):
        return _of_cohorts(CohortAverages(fit.design, terms), onset)
    candidates = sets_of_dummies(fit)
    if cells and not candidates:
        raise OptionError(f"{given!r} is not the event study. Leave term= out to use sunab().")
    if not candidates:
        raise OptionError(
            "The model has no dummies for event time. Add them, as in y ~ C(k, Treatment(-1)):"
            "treated | id + year or y ~ sunab(cohort, year) | id + year, or give your own as a "
            f"dict, such as {_BY_HAND}."
        )
    chosen = candidates if given is None else _named(candidates, str(given))
    if given is None or len(chosen) > 1:
        likely = [dummies for dummies in chosen if dummies.looks_like_event_time()]
        # Beside an interaction, as in treated * C(k), the plain dummies are the period effects.
        likely = [dummies for dummies in likely if not dummies.is_calendar] or likely
        if len(likely) != 1:
            raise OptionError(
                "Cannot tell which terms are the event study. Give term= one of: "
                f"{'; '.join(dummies.title for dummies in likely or chosen)}. For dummies of your "
                f"own, give a dict such as {_BY_HAND}."
            )
        chosen = likely
    if not chosen:
        titles = "; ".join(dummies.title for dummies in candidates)
        raise OptionError(f"{given!r} is not the event study. Give term= one of: {titles}.")
    return chosen[0].event_study(terms, onset)


def _named(candidates: Sequence[Dummies], name: str) -> list[Dummies]:
    """Return the sets that a whole term names, or else a part of one, or else a column."""
    titles = [dummies.title for dummies in candidates]
    exact = find_term(name, titles)
    matches = [exact] if exact else terms_holding(name, titles)
    if matches:
        return [dummies for dummies in candidates if dummies.title in matches]
    column = name.strip("`")
    by_variable = [dummies for dummies in candidates if column in dummies.factor.reads]
    by_partner = [dummies for dummies in candidates if column in columns_read(dummies.partners)]
    return by_variable or by_partner


def _of_cohorts(averages: CohortAverages, onset: Any) -> EventStudy:
    """Return the path through the cohorts' averages, with their base as the reference."""
    by_time = averages.by_event_time()
    by_time.setdefault(averages.cells.base_time, 0 * next(iter(by_time.values())))
    times = sorted(by_time)
    weights = np.array([by_time[time] for time in times])
    names = list(map(event_name, times))
    return EventStudy(times, names, [None] * len(times), weights, _onset(times, None, onset))


def _by_hand(fit: LabelledFit, terms: Sequence[str], given: Any, onset: Any) -> EventStudy:
    """Return the path through the user's own dummies, with -1 as the reference."""
    times = [as_python(time) for _, time in given.items()]
    are_numbers = all(isinstance(time, Real) and math.isfinite(time) for time in times)
    if not are_numbers or len(set(times)) < len(times):
        raise OptionError(f"Give each term its own event time, as in {_BY_HAND}.")
    columns = fit.choose_terms(list(given.keys()))
    if len(columns) < len(times):
        raise OptionError("A term is named twice. Give each one event time.")
    by_time: dict[Any, str | None] = {-1: None} | dict(zip(times, columns, strict=True))
    times = sorted(by_time)
    first_treated = _onset(times, times.index(-1), onset)
    return _through(times, [by_time[time] for time in times], terms, first_treated)


def _through(
    times: list[Any], columns: Sequence[str | None], terms: Sequence[str], onset: int | None
) -> EventStudy:
    """Return the path whose effect at each time is one column's coefficient, or else zero."""
    weights = np.array([[column == term for term in terms] for column in columns], dtype=float)
    if not weights.any():
        raise OptionError("No period of the event study could be estimated. See dropped.columns.")
    return EventStudy(times, [column or "reference" for column in columns], columns, weights, onset)


def _spans_zero(times: Sequence[Any]) -> bool:
    are_numbers = bool(times) and all(isinstance(time, Real) for time in times)
    return are_numbers and min(times) < 0 <= max(times)


def _onset(times: list[Any], named_reference: int | None, given: Any) -> int | None:
    """Return the place of the first treated period: as given, zero, or after the reference."""
    if given is not None:
        return _place_of_onset(times, given)
    if _spans_zero(times):
        return sum(time < 0 for time in times)
    return None if named_reference is None else named_reference + 1


def _place_of_onset(times: list[Any], onset: Any) -> int:
    """Return the place among `times` of the user's ``onset=``, given by value or as printed."""
    if not np.ndim(onset):
        for place, time in enumerate(times):
            spellings = (str(time), str(time).removesuffix(" 00:00:00"))
            if time == onset or (isinstance(onset, str) and onset in spellings):
                return place
            if isinstance(onset, str) and time == as_number(onset):
                return place
    raise OptionError(f"onset must be one of {listed(times, 12)}; got {onset!r}.")
