"""A formula bound to its data: the one way from what the caller gave to a `Design`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from panelformula._errors import DataError, FormulaError, OptionError
from panelformula._options import as_python, check_choice
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.accounting import Selection, describe_counts
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.calendar.step import read_step
from panelformula.data.columns import (
    STATA_CODES,
    is_single_precision,
    require_numbers,
    value_labels,
)
from panelformula.data.design import Design, Dropped, Grouping, Instruments, Recipe, Timeline
from panelformula.data.labels import warn_of_lookalikes, warn_of_rounded_labels
from panelformula.data.table import Table, one_at_a_time
from panelformula.data.terms import Structure, TermFactor
from panelformula.formula import matrix, redundancy, sunab
from panelformula.formula.expressions.evaluate import Variable
from panelformula.formula.expressions.scope import has_one_a_row
from panelformula.formula.instruments import check_sides
from panelformula.formula.namespace import Namespace, unshadowed
from panelformula.formula.parsing import factors_of, names_in, parse
from panelformula.formula.reader import Declared, Reader, Roles, assign_roles
from panelformula.formula.subset import read_subset
from panelformula.linalg.groups import constant_within
from panelformula.report.numbers import counted


class Source:
    """Reads the data once, and builds samples from them.

    With `pairs_periods`, an odd observation that shares its unit's period with another is dropped.
    With `absorb_unit`, a unit named by ``unit=`` gets a fixed effect whatever the formula says.
    With `separate`, an interaction of numeric variables is not multiplied out: each variable gets
    a column, and `Design.products` lists which of them interact.
    With `takes_sunab`, the formula may hold ``sunab()``.
    """

    @one_at_a_time
    def __init__(
        self,
        formula: Any,
        data: Any,
        namespace: Mapping[str, Any],
        *,
        unit: Any = None,
        time: Any = None,
        step: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        observed: Sequence[str] = (),
        separate: bool = False,
        absorb_unit: bool = False,
        pairs_periods: bool = False,
        takes_sunab: bool = False,
    ) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        for name, given in (("unit", unit), ("time", time)):
            if not isinstance(given, str | None):
                raise OptionError(
                    f"{name} must be the name of one column; got {type(given).__name__}."
                )
        table = Table(data)
        self.formula = parse(formula, {*table.names, *table.levels})
        if not table.n_rows:
            raise DataError("The data have no rows.")
        self.reader = reader = Reader(table, unshadowed(namespace, formula, table))
        self.observed = observed
        self._strict = missing == "raise"
        self._separate = separate
        self._pairs_periods = pairs_periods
        self.sunab = sunab.find_call(self.formula, time)
        if self.sunab:
            if not takes_sunab:
                raise FormulaError("Only quantreg() can use sunab(). Remove it from this formula.")
            time = self.sunab.period
        self.roles = assign_roles(
            reader,
            self.formula.effects,
            as_python(unit),
            as_python(time),
            read_step(step),
            absorb_unit,
        )
        self.panel = self.roles.panel
        self._unit = self.roles.unit.grouping if self.roles.unit else None
        self._effects = [effect.grouping for effect in self.roles.effects]
        self._weights = None if weights is None else reader.weights(weights)
        self.subset = None if subset is None else read_subset(subset, reader, self.panel, namespace)
        options = (unit, weights, subset, *observed)
        self._named_in_options = {name for name in options if isinstance(name, str)}
        self._warn_about_periods()

    def _warn_about_periods(self) -> None:
        """Warn of periods that single precision has rounded, or that have a few value labels."""
        time = self.panel.time
        if time is None:
            return
        column = self.reader.table.column(time.name)
        if is_single_precision(column):
            warn_of_rounded_labels(time.name, column, time.labels, self.reader.notify)
        elif self.panel.calendar.categories is not None and (labels := value_labels(column)):
            self.reader.notify(
                f"The time column {time.name!r} is a categorical of numbers and labels, such as "
                f"{labels[0]!r}, so one step is one category and no gap is seen. {STATA_CODES}"
            )

    @one_at_a_time
    def as_of(self, known: Bools, sample: Bools) -> "Source":
        """Return the source as it would be if the data had only the `known` rows.

        The `sample` narrows the subset. The unit, the time column and its calendar stay.
        """
        assert self.panel.time is not None
        rows = np.flatnonzero(known)
        whole = self.reader.table
        namespace = Namespace(self.reader.namespace)
        for name, value in self.reader.namespace.items():
            if has_one_a_row(value, whole.n_rows):
                is_pandas = isinstance(value, pd.Series | pd.DataFrame)
                if is_pandas and not value.index.equals(whole.index):
                    value = value.reindex(whole.index)
                namespace[name] = value.iloc[rows] if is_pandas else np.asarray(value)[rows]
        past = copy.copy(self)
        past.reader = reader = Reader(Table(whole.take(rows)), namespace)
        effects = [Declared(factors, reader.grouping(factors)) for factors, _ in self.roles.effects]
        unit = effects[0] if self.absorbs_unit else None
        if unit is None and self.panel.unit is not None:
            unit = reader.declare(self.panel.unit.name)
        units = unit.grouping if unit else None
        # A unit that only the data's index gives serves lags, and has no other role.
        unit = unit if self.roles.unit else None
        past.panel = Panel(units, reader.table.column(self.panel.time.name), fitted=self.panel)
        past.roles = Roles(unit, effects, past.panel)
        past._unit = unit.grouping if unit else None
        past._effects = [effect.grouping for effect in effects]
        past._weights = None if self._weights is None else self._weights[rows]
        past.subset = (sample if self.subset is None else sample & self.subset)[rows]
        return past

    @one_at_a_time
    def build(self, groups: Sequence[str] = (), min_rows: int = 2) -> Design:
        """Return the sample, with codes for `groups` and no unit shorter than `min_rows`."""
        reader = self.reader
        formula = self.formula
        outcome = formula.outcome.expr
        declared = [reader.declare(name) for name in groups]
        groupings = [group.grouping for group in declared]
        observed = reader.observed(self.observed)
        exogenous = self._exogenous_terms(declared)
        terms = [*exogenous, *formula.endogenous]
        right_side = [*terms, *formula.instruments]
        all_terms = [Term([formula.outcome]), *right_side]

        states: dict[str, dict[str, Any]] = {}
        # The dummies of sunab() depend on the sample, so they are made once that is known.
        known_terms = [term for term in all_terms if not sunab.is_call(term, self.sunab)]
        variables = reader.variables(self.panel, known_terms, states)
        _outcome_values(outcome, variables[outcome])
        selection = self._select(variables, observed, groupings, min_rows)
        cells = self._select_cells(selection, min_rows)
        if any("summary" not in state for state in states.values()) and not selection.keep.all():
            # Transforms such as center() learn again, now from the sample alone.
            states = {}
            variables = reader.variables(self.panel, known_terms, states, selection.keep)
        if cells:
            states[cells.call.name] = {"cells": cells}
            variables[cells.call.name] = cells.variable(reader.table)
        rows, take = self._sorted_rows(selection.keep)

        levels = {
            name: matrix.levels_in_use(name, variables[name], take)
            for name in factors_of(right_side)
            if matrix.is_categorical(variables[name])
        }
        for name, categories in levels.items():
            warn_of_lookalikes(name, categories.tolist(), reader.notify)
        evaluator = reader.evaluator(self.panel, states)
        described = {
            name: replace(evaluator.describe(factor, variables[name]), levels=levels.get(name))
            for name, factor in factors_of(all_terms).items()
        }
        check_sides(formula, exogenous, described, reader.notify)
        products: list[tuple[str, ...]] = []
        if self._separate:
            terms, products = matrix.separate(terms, variables)
        regressors = matrix.lay_out(terms, variables, described, len(rows))
        excluded, n_endogenous = self._excluded(exogenous, regressors, variables, described, rows)
        if self._effects:
            del regressors["Intercept"]

        y = np.array(_outcome_values(outcome, variables[outcome])[take])
        x = matrix.encode(list(regressors.values()), variables, take, len(rows))
        z = matrix.encode(list(excluded.values()), variables, take, len(rows))
        matrix.check_magnitudes((outcome, *regressors, *excluded), (y, *x, *z))
        effects = tuple(effect.on_rows(take) for effect in self._effects)
        constant = {name: "only one category" for name in levels if len(levels[name]) < 2}
        design = Design(
            outcome=outcome,
            terms=tuple(regressors),
            structure={outcome: (described[outcome],), **regressors, **excluded},
            products=tuple(products),
            y=y,
            x=x,
            instruments=Instruments(n_endogenous, tuple(excluded), z)
            if formula.instruments
            else None,
            weights=None if self._weights is None else self._weights[rows],
            unit=self._sample_units(effects, take),
            effects=effects,
            time=self._timeline(take),
            observed=observed[:, take],
            groups=tuple(grouping.on_rows(take) for grouping in groupings),
            rows=rows,
            index=reader.table.index,
            dropped=Dropped(selection.counts, constant),
            recipe=Recipe(terms, levels, states),
        )
        design = redundancy.without_references(design, reader.notify)
        return redundancy.without_rounding(design, reader, self.panel, take)

    def _exogenous_terms(self, groups: Sequence[Declared]) -> list[Term]:
        """Expand the regressors. A dot stands for the columns that have no other role."""
        formula = self.formula
        others = []
        if "." in formula.regressors:
            instrumented = factors_of([*formula.endogenous, *formula.instruments])
            taken = self._named_in_options | names_in(formula.outcome, *instrumented.values())
            for factors in (*formula.effects, *(group.factors for group in groups)):
                taken |= names_in(*factors)
            if self.panel.time:
                taken.add(self.panel.time.name)
            others = [name for name in self.reader.table.names if name not in taken]
        return formula.terms(others, absorbed=bool(self._effects))

    def _excluded(
        self,
        exogenous: Sequence[Term],
        regressors: Structure,
        variables: Mapping[str, Variable],
        described: Mapping[str, TermFactor],
        rows: Ints,
    ) -> tuple[Structure, int]:
        """Return the excluded instruments' columns, and how many regressors are endogenous."""
        if not self.formula.instruments:
            return {}, 0
        # Laid out after the exogenous regressors, so that categories lose their reference once.
        terms = [*exogenous, *self.formula.instruments]
        first_stage = matrix.lay_out(terms, variables, described, len(rows))
        excluded = {name: first_stage[name] for name in first_stage if name not in regressors}
        return excluded, len(regressors.keys() - first_stage.keys())

    def _select(
        self,
        variables: Mapping[str, Variable],
        observed: Floats,
        groupings: Sequence[Grouping],
        min_rows: int,
    ) -> Selection:
        """Choose the observations that have everything that the model needs."""
        selection = Selection(self.reader.table.index, self._strict, self.reader.notify)
        if self.subset is not None:
            selection.drop(~self.subset, "outside the subset")
        for grouping in (self._unit, *self._effects, self.panel.time if self._unit else None):
            if grouping is not None:
                selection.require(grouping.name, grouping.codes >= 0)
        if self._pairs_periods and self.panel.time is not None:
            self._drop_crowded(selection)
        for name, variable in variables.items():
            present = matrix.present(name, variable)
            missing = True if matrix.is_categorical(variable) else variable.gaps.missing
            self._warn_of_lost_controls(name, variable, present, selection.keep)
            selection.require(name, present, missing, variable.gaps.unreached)
        for name, values in zip(self.observed, observed, strict=True):
            selection.require(name, np.isfinite(values), np.isnan(values))
        if self._weights is not None:
            selection.require("weights", np.isfinite(self._weights), np.isnan(self._weights))
            selection.drop(self._weights == 0, "zero weight")
        for grouping in groupings:
            selection.require(grouping.name, grouping.codes >= 0)
        if self._effects:
            selection.drop_short(self._effects, self._unit, min_rows)
        if not selection.keep.any():
            message = (
                f"No observations are left to fit. Dropped: {describe_counts(selection.counts)}."
            )
            if "unit too short" in selection.counts:
                message += (
                    f" Every unit is too short: this model needs {min_rows} observations a unit."
                )
            raise DataError(message)
        return selection

    def _select_cells(self, selection: Selection, min_rows: int) -> sunab.Cells | None:
        if self.sunab is None:
            return None
        self.require_unit("sunab()", absorbed=False)
        drop_singletons = partial(selection.drop_short, self._effects, self._unit, min_rows)
        table = self.reader.table
        return sunab.select_cells(
            self.sunab, table, self.panel, selection, drop_singletons, self.reader.notify
        )

    def _warn_of_lost_controls(
        self, name: str, variable: Variable, present: Bools, keep: Bools
    ) -> None:
        """Warn if event time is missing for whole units, as it is for the never treated."""
        if self._unit is None or not variable.coding or present[keep].all():
            return
        units = self._unit.codes[keep]
        is_signed = variable.values.dtype.kind in "if" and (variable.values < 0).any()
        if is_signed and constant_within(units, present[keep].astype(np.int64)):
            lost = counted(len(np.unique(units[~present[keep]])), "unit")
            self.reader.notify(
                f"{name} is missing throughout {lost}, so those observations were dropped. If "
                "they are the never treated of an event study, keep them as controls: give them "
                "the reference period, for example with .fillna(-1)."
            )

    def _drop_crowded(self, selection: Selection) -> None:
        """Leave out the observations off the calendar that have no period to themselves."""
        panel = self.panel
        assert panel.time is not None
        panel.require_step("A model of dynamics")
        if (misplaced := panel.off_calendar & selection.keep).any():
            crowded = panel.strays | panel.outranked(panel.time.positions, panel.off_calendar)
            count = selection.drop(crowded, "off the calendar")
            self.reader.notify(
                f"{panel.describe_off_calendar(misplaced)} Each counts as the nearest period, or "
                f"is dropped if its unit has that period already ({count:,} were). Correct the "
                "periods, or state another step with step=."
            )

    def _sorted_rows(self, keep: Bools) -> tuple[Ints, Ints | slice]:
        """Return the sample's rows by unit and period, and as a slice if that saves a copy."""
        rows = self.panel.order if self._unit else np.arange(len(keep), dtype=np.int64)
        rows = rows if keep.all() else rows[keep[rows]]
        is_whole_table = len(rows) == len(keep) and (not self._unit or self.panel.in_order)
        return rows, slice(None) if is_whole_table else rows

    def _sample_units(self, effects: Sequence[Grouping], rows: Ints | slice) -> Grouping | None:
        if self._unit is None:
            return None
        unit = effects[0] if self.absorbs_unit else self._unit.on_rows(rows)
        if len(unit.labels) < 2:
            raise DataError(
                f"Only one unit is left ({unit.name} = {unit.labels.tolist()[0]!r}), "
                "and a panel model needs several. For one series, leave out the unit."
            )
        return unit

    def _timeline(self, rows: Ints | slice) -> Timeline | None:
        time = self.panel.time
        return None if time is None or time.codes[rows].min() < 0 else time.on_rows(rows)

    def refuse_instruments(self, purpose: str, able: str) -> None:
        """Raise if the formula has instruments, and say what is `able` to use them."""
        if self.formula.instruments:
            raise FormulaError(f"{purpose} cannot use instruments. These can: {able}.")

    @property
    def absorbs_unit(self) -> bool:
        """Whether each unit has a fixed effect."""
        return bool(self._effects) and self._effects[0] is self._unit

    def require_unit(self, purpose: str, absorbed: bool = True) -> None:
        """Raise unless there is a unit and, if it is to be `absorbed`, it has a fixed effect."""
        if self._unit is None:
            raise FormulaError(f"{purpose} needs the unit. Name it after |, as in y ~ x | id.")
        if absorbed and not self.absorbs_unit:
            raise FormulaError(
                f"{purpose} needs unit fixed effects. Add {self._unit.name} after | in the formula."
            )

    @property
    def n_units(self) -> int:
        """The number of units in the subset, before any row is dropped."""
        codes = self._effects[0].codes[slice(None) if self.subset is None else self.subset]
        return int(np.count_nonzero(np.bincount(codes + 1)[1:]))

    def lagged_outcomes(self, design: Design) -> list[str]:
        """Return the regressors' variables that read the outcome in another period than its own."""
        (outcome,) = design.structure[design.outcome]
        shifted = [
            factor.name
            for factors in design.columns
            for factor in factors
            for column, lags in outcome.reads.items()
            if factor.reads.get(column, frozenset()) - {min(lags)}
        ]
        return list(dict.fromkeys(shifted))

    def require_order(self, purpose: str) -> None:
        """Raise unless there are periods in a clear order. A unit may repeat a period."""
        self.panel.require_order(purpose)

    def require_time(self, design: Design, purpose: str) -> None:
        """Raise unless the periods are in order, and the sample has one row a unit and period."""
        self.panel.require_time(purpose, design.rows)

    @property
    def why_no_time(self) -> str:
        """Sentences on why no column was taken as the period."""
        return self.panel.why_not


def _outcome_values(name: str, variable: Variable) -> Floats:
    if isinstance(variable.values, pd.DataFrame) or variable.coding:
        raise DataError(f"The outcome must be one numeric column, and {name} is not.")
    return require_numbers(variable.values, "The outcome")
