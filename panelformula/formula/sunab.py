"""``sunab(cohort, period)``: a dummy for each cohort and event time (Sun and Abraham 2021).

A *cell* is one cohort in one period. The controls have no dummies, and neither has a cohort's
*base*, its last period before treatment.
"""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from panelformula._errors import DataError, EstimationError, FormulaError
from panelformula._typing import Bools, Ints
from panelformula.data.accounting import Selection
from panelformula.data.calendar.finding import TIME_NAMES
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.cohorts import Cohorts, read_cohorts
from panelformula.data.columns import Notify, distinct
from panelformula.data.conversion import plain
from panelformula.data.design import Design, Timeline
from panelformula.data.labels import places
from panelformula.data.table import Table
from panelformula.data.terms import TermFactor
from panelformula.formula.expressions.evaluate import Variable
from panelformula.formula.expressions.syntax import parse_expression
from panelformula.formula.expressions.transforms import Categories
from panelformula.formula.parsing import Formula, is_column, names_in
from panelformula.linalg.groups import constant_within
from panelformula.report.numbers import counted, listed

_CALL = re.compile(r"(?<![\w.`])sunab\s*\(")
EXAMPLE = "y ~ sunab(first_treat, year) + x | id + year"


class Call(NamedTuple):
    """The term as the formula writes it, and the two columns that it names."""

    name: str
    cohort: str
    period: str


class _Lookup(NamedTuple):
    """The values that a column has in the sample, and the code of each."""

    values: pd.Index
    codes: Ints

    @classmethod
    def of(cls, column: pd.Series, codes: Ints, rows: Bools) -> "_Lookup":
        value_codes, values = distinct(plain(column)[rows])
        by_value = np.zeros(len(values) + 1, dtype=np.int64)
        by_value[value_codes] = codes[rows]
        return cls(values, by_value[:-1])

    def read(self, column: pd.Series, if_missing: int) -> Ints:
        """Return each row's code, and -1 for a value that the sample does not have."""
        value_codes, values = distinct(plain(column))
        by_value = np.append(self.codes, -1)[places(self.values, values)]
        return np.append(by_value, if_missing)[value_codes]


@dataclass(frozen=True)
class Cells:
    """The cells that have a dummy, and how to find a row's own.

    Attributes
    ----------
    cohorts, event_times : (n_cells,)
        Each cell's cohort, as it is printed, and its calendar steps since adoption.
    base_time
        The event time of the cohorts' base, or the latest one if they differ.
    controls
        Which units the cohorts are compared with, in a few words.
    """

    call: Call
    cohorts: list[str]
    event_times: Ints
    base_time: int
    controls: str
    _groups: _Lookup
    _periods: _Lookup
    #: By group (the controls, then each cohort) and period: the cell counted from one, zero with no
    #: dummy, and -1 if the sample lacks it. The last row and column are for what is unknown.
    _numbers: Ints

    def variable(self, table: Table) -> Variable:
        """Return each row's cell as a category. The first stands for all that have no dummy."""
        groups = self._groups.read(table.column(self.call.cohort), if_missing=0)
        periods = self._periods.read(table.column(self.call.period), if_missing=-1)
        cells = zip(self.cohorts, self.event_times, strict=True)
        labels = ["reference", *(f"{cohort}:{event_time}" for cohort, event_time in cells)]
        values = pd.Categorical.from_codes(self._numbers[groups, periods], labels)
        return Variable(pd.Series(values), Categories(None))

    def place_of(self, factors: Sequence[TermFactor]) -> int | None:
        """Return the cell whose dummy a column of the design is, or None for another column."""
        if len(factors) == 1 and factors[0].name == self.call.name and factors[0].position:
            return factors[0].position - 1
        return None


def cells_of(design: Design) -> Cells | None:
    """Return the cells of a design that has ``sunab()``."""
    states = design.recipe.states.values()
    return next((state["cells"] for state in states if "cells" in state), None)


def has_period_effects(design: Design) -> bool:
    """Say whether each period has a fixed effect, absorbed or as a dummy."""
    time = design.time
    if time is None:
        return False
    if any(constant_within(effect.codes, time.codes) for effect in design.effects):
        return True
    alone = (factors[0] for factors in design.columns if len(factors) == 1)
    return any(f.levels is not None and set(f.reads) == {time.name} for f in alone)


def require_identified(design: Design, estimated: Collection[str]) -> None:
    """Raise unless each cell's coefficient is its difference in differences."""
    cells = cells_of(design)
    if cells is None:
        return
    if not has_period_effects(design):
        raise FormulaError(
            "sunab() compares cohorts with controls in the same period, so it needs period fixed "
            f"effects. Add {cells.call.period} after |, as in {EXAMPLE}."
        )
    [outcome] = design.structure[design.outcome]
    if min(outcome.lags) < 0:
        raise FormulaError(
            "With a lead as its outcome, sunab() would take treated periods for untreated ones. "
            "Fit the outcome itself: the event times already trace the response."
        )
    columns = zip(design.terms, design.columns, strict=True)
    dummies = [term for term, factors in columns if cells.place_of(factors) is not None]
    if lost := [term for term in dummies if term not in estimated]:
        raise EstimationError(
            f"The other terms and fixed effects explain {listed(lost, 3)} exactly, so the cohorts' "
            "effects are not identified. Remove any other term for the treatment and any trends "
            "by unit, and see that each fixed effect of a period has controls."
        )


def find_call(formula: Formula, time: str | None) -> Call | None:
    """Return the formula's ``sunab()``, if it has one, or raise if that is wrongly written."""
    if not _CALL.search(formula.text):
        return None
    # Whatever a dot in the formula stands for, it is no call.
    exogenous = formula.terms(["_"], absorbed=True)
    calls = [
        (term, factor.expr)
        for term in [*exogenous, *formula.endogenous, *formula.instruments]
        for factor in term.factors
        if not is_column(factor) and _CALL.search(factor.expr)
    ]
    if not calls:
        return None
    term, text = calls[0]
    if len(calls) > 1 or term.degree > 1 or term not in exogenous:
        raise FormulaError(
            "sunab() must stand once and by itself among the regressors, in no interaction. To "
            "compare groups of units, fit each with subset=."
        )
    call = _read_call(text)
    if _is_swapped(call, formula):
        raise FormulaError(
            f"In {text}, {call.cohort!r} seems to be the period. The first treated period comes "
            f"first, as in {EXAMPLE}."
        )
    if time not in (None, call.period):
        raise FormulaError(
            f"{text} counts the periods in {call.period!r}, but time= names {time!r}. Name the "
            "same column in both."
        )
    return call


def _is_swapped(call: Call, formula: Formula) -> bool:
    """Say whether the cohort column is named like a period, or stands where its effects would."""
    if call.cohort.lower() in TIME_NAMES and call.period.lower() not in TIME_NAMES:
        return True
    absorbed = {name for factors in formula.effects for name in names_in(*factors)}
    return len(formula.effects) > 1 and call.cohort in absorbed and call.period not in absorbed


def is_call(term: Term, call: Call | None) -> bool:
    """Say whether a term of the formula is its ``sunab()``."""
    return call is not None and term.factors[0].expr == call.name


def _read_call(text: str) -> Call:
    tree, aliased = parse_expression(text)
    match tree.body:
        case ast.Call(func=ast.Name(id="sunab"), args=arguments, keywords=keywords):
            given = dict(zip(("cohort", "period"), arguments, strict=False))
            given |= {str(keyword.arg): keyword.value for keyword in keywords}
            columns = {key: node.id for key, node in given.items() if isinstance(node, ast.Name)}
            if set(columns) == {"cohort", "period"} and len(arguments) + len(keywords) == 2:
                names = {key: aliased.names.get(name, name) for key, name in columns.items()}
                return Call(text, **names)
    raise FormulaError(
        f"Cannot read {text[:200]}. sunab() stands by itself and takes the names of two columns, "
        f"each unit's first treated period and the period, as in {EXAMPLE}."
    )


def select_cells(
    call: Call,
    table: Table,
    panel: Panel,
    selection: Selection,
    drop_singletons: Callable[[], None],
    notify: Notify,
) -> Cells:
    """Drop the observations that cannot be compared with controls, and number the cells."""
    cohorts = read_cohorts(table.column(call.cohort), panel, notify, selection.keep)
    time = panel.time
    assert time is not None
    if count := selection.drop(cohorts.always_treated, "treated from the first period"):
        notify(
            f"{counted(count, 'observation')} were dropped, since their units are treated from "
            "their first period and so have no untreated period to compare with."
        )
    is_control, controls = _choose_controls(call, cohorts, time, selection, notify)
    groups = np.where(is_control, 0, cohorts.codes + 1)
    event_times = np.where(is_control, -1, cohorts.event_times(time))
    _drop_incomparable(is_control, event_times < 0, panel, selection, drop_singletons, notify)

    keep = selection.keep
    is_seen = np.zeros((len(cohorts.labels) + 1, len(time.labels)), dtype=bool)
    is_seen[groups[keep], time.codes[keep]] = True
    times = time.positions - cohorts.positions[:, None]
    if not (is_seen[1:] & (times >= 0)).any():
        raise DataError(
            f"No treated observation has a control in the same period, so {call.name} has nothing "
            "to estimate. Add units that are treated later or never."
        )
    bases = np.where(is_seen[1:] & (times < 0), times, -np.inf).max(axis=1)
    names = cohorts.labels.astype(str)
    if (has_gap := np.isfinite(bases) & (bases < -1)).any():
        notify(
            f"Cohort {listed(names[has_gap])} is not observed in the period before its treatment, "
            "so its effects are measured from its last untreated period."
        )
    cohort_codes, periods = np.nonzero(is_seen[1:] & (times != bases[:, None]))
    numbers = np.pad(is_seen - 1, (0, 1), constant_values=-1)
    numbers[0, :-1] = 0
    numbers[cohort_codes + 1, periods] = np.arange(len(periods)) + 1
    return Cells(
        call,
        names[cohort_codes].tolist(),
        times[cohort_codes, periods],
        int(bases.max()),
        controls,
        _Lookup.of(table.column(call.cohort), groups, keep),
        _Lookup.of(table.column(call.period), time.codes, keep),
        numbers,
    )


def _choose_controls(
    call: Call, cohorts: Cohorts, time: Timeline, selection: Selection, notify: Notify
) -> tuple[Bools, str]:
    """Mark the never treated or, with none, the last cohort, and drop its treated periods."""
    if not len(cohorts.labels):
        raise DataError(
            f"According to {call.cohort!r}, no unit starts its treatment within the sample. Give "
            f"each unit's first treated period, written like the periods of {call.period!r}."
        )
    never_treated = cohorts.codes < 0
    if (never_treated & selection.keep).any():
        return never_treated, "the never treated"
    last = cohorts.labels.astype(str)[-1]
    if len(cohorts.labels) == 1:
        raise DataError(
            f"Every unit starts its treatment in {last}, so there are no controls and the effects "
            "cannot be told from the periods' own. Add units that are treated later or never."
        )
    too_late = time.positions[time.codes] >= cohorts.positions[-1]
    count = selection.drop(too_late, "in periods with no control")
    notify(
        f"Every unit is treated in the end, so the last cohort, {last}, serves as the control. The "
        f"{counted(count, 'observation')} from its start on were dropped."
    )
    return cohorts.codes == len(cohorts.labels) - 1, f"the last cohort, {last}, before its start"


def _drop_incomparable(
    is_control: Bools,
    is_untreated: Bools,
    panel: Panel,
    selection: Selection,
    drop_singletons: Callable[[], None],
    notify: Notify,
) -> None:
    """Drop periods with no control, and the units that this leaves with no untreated period."""
    assert panel.unit is not None and panel.time is not None
    periods = panel.time.codes
    units = panel.unit.codes
    n_dropped = 0
    while True:
        drop_singletons()
        has_control = np.isin(periods, periods[selection.keep & is_control])
        count = selection.drop(~has_control, "in periods with no control")
        has_base = np.isin(units, units[selection.keep & is_untreated])
        count += selection.drop(~has_base, "treated from the first period")
        if not count:
            break
        n_dropped += count
    if n_dropped:
        notify(
            f"{counted(n_dropped, 'observation')} were dropped, since no control is observed in "
            "their period, or in any of their unit's untreated periods."
        )
