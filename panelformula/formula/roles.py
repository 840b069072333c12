"""Which column is the unit, and which of the fixed effects only mark time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Factor

from panelformula._errors import OptionError
from panelformula.data.calendar.finding import TIME_NAMES, find_panel, unit_level
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.calendar.step import Step
from panelformula.data.table import Table
from panelformula.data.types import Grouping
from panelformula.formula.evaluate import names_in
from panelformula.formula.parsing import parse_groups
from panelformula.formula.reader import Reader
from panelformula.linalg.groups import constant_within


class Declared(NamedTuple):
    """A grouping, and the columns or expressions that it is read from."""

    factors: tuple[Factor, ...]
    grouping: Grouping


class Roles(NamedTuple):
    """The unit, if any; the fixed effects, led by the unit's if it has one; and the panel index."""

    unit: Declared | None
    effects: list[Declared]
    panel: Panel


def declare(reader: Reader, name: str) -> Declared:
    """Read an option that names a column, or a pair of them as ``a^b``."""
    plain = name in reader.table or not set(name) & set("^:")
    factors = (Factor(name, eval_method="lookup"),) if plain else parse_groups(name)[0]
    return Declared(factors, reader.grouping(factors))


def assign_roles(
    reader: Reader,
    effects: Sequence[tuple[Factor, ...]],
    unit: str | None,
    time: str | None,
    step: Step | None,
    absorb_unit: bool,
) -> Roles:
    """Take the named unit, or else the first fixed effect that does not mark time.

    With `absorb_unit`, a named unit gets a fixed effect even if the formula gives it none.
    """
    table = reader.table
    declared = [Declared(each, reader.grouping(each)) for each in effects]
    if unit is not None:
        if unit == time:
            raise OptionError(f"unit= and time= both name {unit!r}. Name a column for each.")
        chosen = declare(reader, unit)
        twins = [each for each in declared if _same_groups(each.grouping, chosen.grouping)]
        chosen = twins[0] if twins else chosen
        absorb_unit = absorb_unit or bool(twins)
    elif declared:
        undated = (each for each in declared if not _marks_time(each, declared, reader, time))
        chosen, absorb_unit = next(undated, declared[0]) if declared[1:] else declared[0], True
    else:
        units, guessed = reader.index_unit(time)
        panel = find_panel(table, units, time, step)
        panel.guessed = guessed
        return Roles(None, [], panel)
    declared = [chosen] * absorb_unit + [each for each in declared if each is not chosen]
    return Roles(chosen, declared, find_panel(table, chosen.grouping, time, step))


def _same_groups(first: Grouping, second: Grouping) -> bool:
    a, b = first.codes + 1, second.codes + 1
    return first.name == second.name or (constant_within(a, b) and constant_within(b, a))


def _marks_time(
    effect: Declared, effects: Sequence[Declared], reader: Reader, time: str | None
) -> bool:
    """Say whether each level lies in one period (industry-years), or each period in one level."""
    table, columns = reader.table, set().union(*map(names_in, effect.factors))
    likely = [time] if time else _likely_periods(table, effects)
    if columns & set(likely):
        return True
    if not likely or not (time or len(likely) == 1):
        return False
    own, periods = effect.grouping.codes, declare(reader, likely[0]).grouping.codes
    known = np.flatnonzero((own >= 0) & (periods >= 0))
    own, periods = own[known], periods[known]
    if not len(known) or periods.min() == periods.max():
        return False
    return constant_within(own, periods) or constant_within(periods, own)


def _likely_periods(table: Table, effects: Sequence[Declared]) -> list[str]:
    """Return the columns that are named or typed like periods, or else an index level."""
    named = [name for name in table.names + table.levels if name.lower() in TIME_NAMES]
    dated = [
        each.grouping.name
        for each in effects
        if each.grouping.labels.inferred_type in ("datetime64", "period", "date")
        and each.grouping.name in table
    ]
    if named or dated or len(table.levels) != 2:
        return list(dict.fromkeys(named + dated))
    return [level for level in table.levels if level != unit_level(table, None)[0]]
