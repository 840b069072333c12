"""`Design`: a clean sample with its labels, which a formula and a table turn into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula._typing import Bools, Floats, Ints
from panelformula.data.panel_data import FactorRule, PanelData
from panelformula.data.terms import Structure, TermFactor
from panelformula.linalg.groups import Groups


@dataclass(frozen=True)
class Grouping:
    """A column that groups rows: an absorbed effect, a cluster or ``by=``.

    `codes` run from 0 through the sorted `labels`, and every label is in use.
    """

    name: str
    codes: Ints
    labels: pd.Index

    def __post_init__(self) -> None:
        # Codes get multiplied together, and numpy 1 on Windows counts in 32 bits by default.
        object.__setattr__(self, "codes", self.codes.astype(np.int64, copy=False))

    def on_rows(self, rows: Ints | slice) -> "Grouping":
        """Return the grouping of some rows, without the labels that they do not use."""
        codes, used = self._renumbered(rows)
        return Grouping(self.name, codes, self.labels[used])

    def _renumbered(self, rows: Ints | slice) -> tuple[Ints, Bools]:
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.labels)) > 0
        return (codes if used.all() else (np.cumsum(used) - 1)[codes]), used


@dataclass(frozen=True)
class Timeline(Grouping):
    """The period of each row, with `labels` in time order.

    `positions` places each label on the calendar: a period and the next differ by exactly one,
    so a gap differs by more. `step` describes one step for the summary, such as "2 years".
    """

    positions: Ints
    step: str

    def on_rows(self, rows: Ints | slice) -> "Timeline":
        """Return the periods of some rows, which keep their places on the calendar."""
        codes, used = self._renumbered(rows)
        return Timeline(self.name, codes, self.labels[used], self.positions[used], self.step)


@dataclass(frozen=True)
class Dropped:
    """What was left out of a fit.

    Attributes
    ----------
    rows : dict of str to int
        The number of observations left out for each reason. Each counts under one reason only.
    columns : dict of str to str
        The reason for which each regressor was left out.
    """

    rows: Mapping[str, int]
    columns: Mapping[str, str]

    @property
    def n_rows(self) -> int:
        """The number of observations left out for any reason."""
        return sum(self.rows.values())


@dataclass(frozen=True)
class Recipe:
    """What coding new rows takes: the terms, the categories, and what transforms learned."""

    terms: Sequence[Any]
    levels: Mapping[str, pd.Index]
    states: dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Instruments:
    """How many of the last regressors are endogenous, and the excluded instruments, (m, n)."""

    n_endogenous: int
    names: tuple[str, ...]
    values: Floats


@dataclass(frozen=True)
class Design:
    """A clean sample of n observations with its labels, sorted by unit and then by period.

    Attributes
    ----------
    outcome, terms
        The names of `y` and of the rows of `x`. "Intercept" is a term only in a pooled model.
    structure
        The factors whose product is each column, by name: the outcome, every regressor and every
        instrument.
    y, x, weights
        Finite floats of shape (n,), (p, n) and (n,). Weights are positive, or None.
    instruments
        The excluded instruments, or None.
    unit
        The units, whose codes never fall; None in a cross-section.
    effects
        The absorbed fixed effects, led by the unit's if it is among them.
    time
        The periods, or None when the data have none.
    observed
        The observed factors, of shape (k, n).
    groups
        The further groupings that were asked for, such as clusters.
    rows, index
        Each row's position in the caller's data, and the caller's whole index.
    dropped
        What was left out, and why.
    products
        For a source that keeps variables separate, the names in each numeric term.
    recipe
        What it takes to code other rows in the same way.
    """

    outcome: str
    terms: tuple[str, ...]
    structure: Structure
    y: Floats
    x: Floats
    instruments: Instruments | None
    weights: Floats | None
    unit: Grouping | None
    effects: tuple[Grouping, ...]
    time: Timeline | None
    observed: Floats
    groups: tuple[Grouping, ...]
    rows: Ints
    index: pd.Index
    dropped: Dropped
    products: tuple[tuple[str, ...], ...]
    recipe: Recipe

    @property
    def absorbs_unit(self) -> bool:
        """Whether each unit has a fixed effect."""
        return bool(self.effects) and self.effects[0] is self.unit

    @property
    def columns(self) -> list[tuple[TermFactor, ...]]:
        """The factors of each regressor."""
        return [self.structure[term] for term in self.terms]

    def panel_data(self, rule: FactorRule | None = None) -> PanelData:
        """Return the arrays without their labels, and with weights that average one."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        mean_weight = float(weights.mean())
        time = self.time
        return PanelData(
            outcome=self.y,
            regressors=self.x,
            weights=weights / mean_weight,
            units=Groups.from_codes(self.unit.codes) if self.unit else None,
            absorbs_unit=self.absorbs_unit,
            effects=tuple(effect.codes for effect in self.effects[self.absorbs_unit :]),
            periods=None if time is None else time.codes,
            positions=None if time is None else time.positions[time.codes],
            observed=None if rule is None else self.observed,
            factor_rule=rule,
            mean_weight=mean_weight,
            n_endogenous=self.instruments.n_endogenous if self.instruments else 0,
            instruments=self.instruments.values if self.instruments else None,
        )


@dataclass(frozen=True)
class NewData:
    """Rows to predict for, in the caller's order and none dropped.

    `x` (p, n) and `observed` (k, n) hold NaN where a value is missing or a category is new.
    `effects` and `periods` are codes into the fitted design's labels, and -1 where unknown.
    """

    x: Floats
    effects: tuple[Ints, ...]
    periods: Ints | None
    observed: Floats
    index: pd.Index
