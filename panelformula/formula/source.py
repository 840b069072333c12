"""A formula bound to its data: the one way from what the caller gave to a `Design`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from panelformula._errors import DataError, FormulaError, OptionError
from panelformula._options import check_choice
from panelformula._typing import Floats, Ints
from panelformula.data.calendar.doubts import off_calendar
from panelformula.data.calendar.step import read_step
from panelformula.data.columns import require_numbers
from panelformula.data.lock import one_at_a_time
from panelformula.data.selection import Selection, describe_counts, read_weights, restrict
from panelformula.data.table import Table
from panelformula.data.types import Design, Dropped, Grouping, Instruments, Recipe, Timeline
from panelformula.formula import matrix, redundancy
from panelformula.formula.evaluate import Variable, names_in
from panelformula.formula.instruments import check_sides
from panelformula.formula.namespace import unshadowed
from panelformula.formula.parsing import parse
from panelformula.formula.reader import Reader, factors_of
from panelformula.formula.roles import assign_roles, declare
from panelformula.formula.scope import Gaps
from panelformula.formula.subset import read_subset
from panelformula.formula.syntax import SHIFTS


class Source:
    """Reads the data once, and builds samples from them.

    With `pairs_periods`, an odd observation that shares its unit's period with another is dropped.
    With `absorb_unit`, a unit named by ``unit=`` gets a fixed effect whatever the formula says.
    With `separate`, an interaction of numeric variables is not multiplied out: each variable gets
    a column, and `Design.products` lists which of them interact.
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
    ) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        for name, given in (("unit", unit), ("time", time)):
            if not isinstance(given, str | None):
                raise OptionError(
                    f"{name} must be the name of one column; got {type(given).__name__}."
                )
        self.formula, table, stated = parse(formula), Table(data), read_step(step)
        self.reader = reader = Reader(table, unshadowed(namespace, formula, table))
        self._strict, self.observed, self._separate = missing == "raise", observed, separate
        # Such a model is one of dynamics, which pairs each observation with those before it.
        self._pairs_periods = pairs_periods
        if not table.n_rows:
            raise DataError("The data have no rows.")
        self.roles = roles = assign_roles(
            reader, self.formula.effects, unit, time, stated, absorb_unit
        )
        self.panel, self._unit = roles.panel, roles.unit.grouping if roles.unit else None
        self._effects = [each.grouping for each in roles.effects]
        self._weights = None if weights is None else read_weights(weights, table, reader.notify)
        self._subset = (
            None if subset is None else read_subset(subset, reader, self.panel, namespace)
        )
        self._spoken_for = {
            each for each in (unit, weights, subset, *observed) if isinstance(each, str)
        }

    def _terms(self, groups: Sequence[Sequence[Factor]]) -> list[Term]:
        others = []
        if "." in self.formula.regressors:
            factors = [
                self.formula.outcome,
                *(f for g in (*self.formula.effects, *groups) for f in g),
                *factors_of([*self.formula.endogenous, *self.formula.instruments]).values(),
            ]
            taken = self._spoken_for.union(*map(names_in, factors))
            taken |= {self.panel.time.name} if self.panel.time else set()
            others = [name for name in self.reader.table.names if name not in taken]
        return self.formula.terms(others, absorbed=bool(self._effects))

    @one_at_a_time
    def build(self, groups: Sequence[str] = (), min_rows: int = 2) -> Design:
        """Return the sample, with codes for `groups` and no unit shorter than `min_rows`."""
        table, panel, outcome = self.reader.table, self.panel, self.formula.outcome
        declared = [declare(self.reader, name) for name in groups]
        terms, observed = (
            self._terms([each.factors for each in declared]),
            self.reader.observed(self.observed),
        )
        groupings = [each.grouping for each in declared]
        states: dict[str, dict[str, Any]] = {}
        check_sides(self.formula, terms)
        first_stage = [*terms, *self.formula.instruments]
        terms += self.formula.endogenous
        everything = [Term([outcome]), *terms, *self.formula.instruments]
        variables = self.reader.variables(panel, everything, states)
        _outcome_values(outcome.expr, variables[outcome.expr])
        selection = self._select(variables, observed, groupings, min_rows)
        if any("summary" not in each for each in states.values()) and not selection.keep.all():
            states = {}
            variables = self.reader.variables(panel, everything, states, selection.keep)

        rows = panel.order if self._unit else np.arange(table.n_rows)
        rows = rows if selection.keep.all() else rows[selection.keep[rows]]
        whole = len(rows) == table.n_rows and (not self._unit or panel.in_order)
        take = slice(None) if whole else rows
        y = np.array(_outcome_values(outcome.expr, variables[outcome.expr])[take])
        variables = {name: variables[name] for name in factors_of(everything[1:])}
        levels = {
            name: matrix.levels_in_use(name, variable, take)
            for name, variable in variables.items()
            if matrix.is_categorical(variable)
        }
        products: list[tuple[str, ...]] = []
        if self._separate:
            terms, products = matrix.separate(terms, variables)

        evaluator = self.reader.evaluator(panel, states)
        described = {
            name: replace(evaluator.describe(factor), levels=levels.get(name))
            for name, factor in factors_of(everything).items()
        }
        regressors = matrix.lay_out(terms, variables, described, len(rows))
        # Coded after the exogenous regressors, so that categories lose their reference once.
        excluded = {}
        if self.formula.instruments:
            excluded = matrix.lay_out(first_stage, variables, described, len(rows))
        n_endogenous = len(regressors.keys() - excluded.keys())
        excluded = {name: factors for name, factors in excluded.items() if name not in regressors}
        if self._effects:
            del regressors["Intercept"]
        names = tuple(regressors)
        x = matrix.encode(list(regressors.values()), variables, take, len(rows))
        matrix.check_magnitudes((outcome.expr, *names), (y, *x))
        instruments = None
        if self.formula.instruments:
            z = matrix.encode(list(excluded.values()), variables, take, len(rows))
            instruments = Instruments(n_endogenous, tuple(excluded), z)
            matrix.check_magnitudes(instruments.names, list(instruments.values))
        effects = tuple(_restricted(effect, take) for effect in self._effects)
        unit = effects[0] if self.absorbs_unit else self._unit and _restricted(self._unit, take)
        if unit and len(unit.labels) < 2:
            raise DataError(
                f"Only one unit is left ({unit.name} = {unit.labels.tolist()[0]!r}), "
                "and a panel model needs several. For one series, leave out the unit."
            )
        constant = {name: "only one category" for name, each in levels.items() if len(each) < 2}
        design = Design(
            outcome=outcome.expr,
            terms=names,
            structure={outcome.expr: (described[outcome.expr],)} | regressors | excluded,
            products=tuple(products),
            y=y,
            x=x,
            instruments=instruments,
            weights=None if self._weights is None else self._weights[rows],
            unit=unit,
            effects=effects,
            time=self._timeline(take),
            observed=observed[:, take],
            groups=tuple(_restricted(grouping, take) for grouping in groupings),
            rows=rows,
            index=table.index,
            dropped=Dropped(selection.counts, constant),
            recipe=Recipe(terms, levels, states),
        )
        design = redundancy.without_references(design, self.reader.notify)
        return redundancy.without_rounding(design, self.reader, panel, take)

    def _select(
        self,
        variables: Mapping[str, Variable],
        observed: Floats,
        groupings: Sequence[Grouping],
        min_rows: int,
    ) -> Selection:
        selection = Selection(self.reader.table, self._strict, self.reader.notify)
        if self._subset is not None:
            selection.drop(~self._subset, "outside the subset")
        for grouping in (self._unit, *self._effects, self.panel.time if self._unit else None):
            if grouping is not None:
                selection.require(grouping.name, grouping.codes >= 0)
        if self._pairs_periods and self.panel.time is not None:
            self._drop_crowded(selection)
        for name, variable in variables.items():
            gaps = variable.gaps
            if matrix.is_categorical(variable):
                gaps = Gaps(True, gaps.unreached)
            selection.require(name, matrix.present(name, variable), gaps)
        numbers = list(zip(self.observed, observed, strict=True))
        for name, values in [*numbers, ("weights", self._weights)]:
            if values is not None:
                selection.require(name, np.isfinite(values), Gaps(np.isnan(values)))
        if self._weights is not None:
            selection.drop(self._weights == 0, "zero weight")
        for grouping in groupings:
            selection.require(grouping.name, grouping.codes >= 0)
        if self._effects:
            selection.drop_short(self._effects, self._unit, min_rows)
        if not selection.keep.any():
            short = "unit too short" in selection.counts
            raise DataError(
                f"No observations are left to fit. Dropped: {describe_counts(selection.counts)}."
                + f" Every unit is too short: this model needs {min_rows} observations a unit."
                * short
            )
        return selection

    def _drop_crowded(self, selection: Selection) -> None:
        """Leave out the observations off the calendar that have no period to themselves."""
        panel = self.panel
        assert panel.time is not None
        panel.require_step("A model of dynamics")
        if (odd := panel.odd & selection.keep).any():
            crowded = panel.strays | panel.outranked(panel.time.positions, panel.odd)
            count = selection.drop(crowded, "off the calendar")
            self.reader.notify(
                f"{off_calendar(panel, odd)} Each counts as the nearest period, or is dropped if "
                f"its unit has that period already ({count:,} were). Correct the periods, or state "
                "another step with step=."
            )

    def _timeline(self, rows: Ints | slice) -> Timeline | None:
        time = self.panel.time
        if time is None or time.codes[rows].min() < 0:
            return None
        codes, used = restrict(time, rows)
        return Timeline(time.name, codes, time.labels[used], time.positions[used], time.step)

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
        codes = self._effects[0].codes[slice(None) if self._subset is None else self._subset]
        return int(np.count_nonzero(np.bincount(codes + 1)[1:]))

    def lagged_outcomes(self, design: Design) -> list[str]:
        """Return the regressors that shift a column of the outcome in time."""
        outcome = {name for name in names_in(self.formula.outcome) if name in self.reader.table}
        return [
            name
            for name, factor in factors_of(design.recipe.terms).items()
            if outcome & names_in(factor) and any(f"{shift}(" in name for shift in SHIFTS)
        ]

    def require_time(self, design: Design, purpose: str) -> None:
        """Raise unless the periods put each of the sample's units' rows in order."""
        self.panel.require_time(purpose, design.rows)

    @property
    def why_no_time(self) -> str:
        """Sentences on why no column was taken as the period."""
        return self.panel.why_not


def _outcome_values(name: str, variable: Variable) -> Floats:
    if isinstance(variable.values, pd.DataFrame) or variable.coding:
        raise DataError(f"The outcome must be one numeric column, and {name} is not.")
    return require_numbers(variable.values, "The outcome")


def _restricted(grouping: Grouping, rows: Ints | slice) -> Grouping:
    codes, used = restrict(grouping, rows)
    return Grouping(grouping.name, codes, grouping.labels[used])
