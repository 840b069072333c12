"""Marginal effects: how the regressors move, on average, with each column of the data."""

import itertools
import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import EstimationError, OptionError
from panelformula._options import check_choice, is_several, suggestion
from panelformula._typing import Floats
from panelformula.formula.counterfactual import Counterfactual, outcome_factors
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.report.numbers import listed
from panelformula.smoothing.scale import quantile

# Each point codes the sample four times a variable. A smooth curve needs about fifty.
MAX_POINTS = 200
# Each category codes the sample once. More are fixed effects, not a variable to report.
MAX_CATEGORIES = 100
# Of a column's standard deviation, and of its least value if that is positive, as under a
# logarithm. The central difference is then off by under 1e-6.
_STEP, _STEP_NEAR_ZERO = 1e-5, 1e-3
# Far above that error, and far below what a jump gives: the whole of the slope.
_SMOOTH = 1e-3
# Of a column's spread, what rounding leaves after the fixed effects have taken the rest.
_ABSORBED = 1e-7


class Margin(NamedTuple):
    """The mean change in each regressor, (p,), for one variable at one point."""

    name: str
    at: Mapping[str, Any]
    gradient: Floats


class _Unavailable(Exception):
    """A variable has no marginal effect, for the reason given."""


class Margins:
    """Works out the margins of a fit.

    `left_out` gives the reason for each variable that has none, `steps` lists the step functions
    that derivatives miss, and `discrete` the variables whose effect is a difference.
    """

    def __init__(self, fit: LabelledFit) -> None:
        self._fit, self._design = fit, fit.design
        self._data = Counterfactual(fit.source, fit.design)
        self._weights = fit.core.estimator.weights / len(fit.design.y)
        self._real = self._data.variables({})
        self.held = outcome_factors(fit.source, fit.design)
        self._factors: dict[str, list[str]] = {}
        self.left_out: dict[str, str] = {}
        for name, columns in self._data.reads.items():
            for column in columns if name not in self.held else ():
                self._factors.setdefault(column, []).append(name)
            if not columns:
                self.left_out[name] = "it is not a column of the data"
        self.discrete = {c: v for c in self._factors if (v := self._categories(c)) is not None}
        self.steps: dict[str, None] = {}

    def at(self, at: Any) -> list[Margin]:
        """Return each variable's margins at each point."""
        points, found = self._points(at), []
        for column in self._factors:
            try:
                self._check_identified(column)
                found += [each for point in points for each in self._margins(column, point)]
            except _Unavailable as reason:
                self.left_out[column] = str(reason)
        if not found:
            reasons = "".join(f" For {name}, {why}." for name, why in self.left_out.items())
            raise EstimationError(f"No variable has a marginal effect.{reasons} Read params.")
        return found

    def _sample(self, column: str, as_labels: bool = False) -> pd.Series:
        return self._data.column(column, as_labels).iloc[self._design.rows]

    def _coded_as(self, column: str) -> str | None:
        """Return the variable whose categories are a column's own values, if there is one."""
        levels = self._design.recipe.levels
        coded = (name for name in self._factors.get(column, ()) if name in levels)
        return next(
            (n for n in coded if self._sample(column, True).dropna().isin(levels[n]).all()), None
        )

    def _categories(self, column: str) -> list[Any] | None:
        """Return the values of a column that is not continuous, the reference first."""
        if name := self._coded_as(column):
            base = getattr(getattr(self._real[name].coding, "contrasts", None), "base", None)
            return sorted(self._design.recipe.levels[name], key=lambda level: level != base)
        values = self._sample(column).dropna()
        if values.dtype != np.float64:
            return sorted(values.unique(), key=str)
        return [0, 1] if values.isin([0, 1]).all() else None

    def _points(self, at: Any) -> list[dict[str, Any]]:
        if at is None or isinstance(at, str):
            check_choice("at, unless a dict,", at or "overall", ("overall", "mean", "median"))
            chosen = [
                c for c in self._factors if c not in self.discrete and at in ("mean", "median")
            ]
            return [{column: self._centre(column, str(at)) for column in chosen}]
        if not isinstance(at, Mapping):
            raise OptionError('at must be "mean", "median", or a dict such as {"x": [0, 1]}.')
        grid = {name: each if is_several(each) else [each] for name, each in at.items()}
        grid = {name: list(itertools.islice(each, MAX_POINTS + 1)) for name, each in grid.items()}
        if not 0 < math.prod(map(len, grid.values())) <= MAX_POINTS:
            raise OptionError(f"at must give from 1 point to the limit of {MAX_POINTS}.")
        for name, values in grid.items():
            self._check_values(name, values)
        return [dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())]

    def _centre(self, column: str, kind: str) -> float:
        values = self._sample(column).to_numpy()
        values, weights = values[known := np.isfinite(values)], self._weights[known]
        mean = np.average(values, weights=weights)
        return float(mean if kind == "mean" else quantile(values, 0.5, weights))

    def _check_values(self, name: str, values: list[Any]) -> None:
        if not any(name in columns for columns in self._data.reads.values()):
            hint = suggestion(name, self._factors) or f" They are: {listed(self._factors, 12)}."
            raise OptionError(f"at has {name!r}, which is no column of the regressors.{hint}")
        known = self.discrete.get(name, [0, 1])
        for value in values:
            if known != [0, 1] and value not in known:
                raise OptionError(f"{name} is never {value!r}. Give one of: {listed(known, 12)}.")
            if known == [0, 1] and not (isinstance(value, Real) and math.isfinite(value)):
                raise OptionError(f"at needs finite numbers for {name}; got {value!r}.")

    def _check_identified(self, column: str) -> None:
        estimator, values = self._fit.core.estimator, self._sample(column)
        if estimator.within is not None:
            codes = pd.factorize(values)[0]
            fixed = any(constant_within(each.codes, codes) for each in self._fit.binding.effects)
            if not fixed and values.dtype == np.float64 and values.notna().all():
                x = values.to_numpy() - values.mean()
                fixed = (x - estimator.within.fit(x).fitted).std() <= _ABSORBED * x.std()
            if fixed:
                raise _Unavailable("the fixed effects absorb its own effect")
        if len(self.discrete.get(column, ())) > MAX_CATEGORIES:
            raise _Unavailable(f"its categories are past the limit of {MAX_CATEGORIES}")
        for name in self._factors[column]:
            if self._data.looks_across_rows(name, self._real[name]):
                raise _Unavailable(f"{name} depends on other observations")

    def _filled(self, column: str, value: Any) -> pd.Series:
        return self._data.filled(column, value, bool(self._coded_as(column)))

    def _margins(self, column: str, point: Mapping[str, Any]) -> Iterator[Margin]:
        fixed = {name: self._filled(name, value) for name, value in point.items()}
        base = self._data.variables(fixed) if fixed else self._real
        if np.isnan(x := self._data.regressors(base)).any():
            raise OptionError(
                f"The regressors have no value at {dict(point)}: it is outside a spline's range, "
                "or a function's. Choose a point within the data."
            )
        if column in self.discrete:
            found = self._differences(column, fixed, base)
        else:
            found = {column: self._derivative(column, fixed, base, x)}
        absent = [term not in self._fit.terms for term in self._design.terms]
        for name, gradient in found.items():
            if lost := np.array(self._design.terms)[absent & (gradient != 0)].tolist():
                raise _Unavailable(f"{listed(lost)} could not be estimated")
            if not np.isfinite(gradient).all():
                raise _Unavailable("some term has no value when it changes")
            yield Margin(name, point, gradient)

    def _differences(self, column: str, fixed: dict[str, Any], base: Any) -> dict[str, Floats]:
        means, levels = [], self.discrete[column]
        for level in levels:
            changed = fixed | {column: self._filled(column, level)}
            moved = self._data.variables(changed, self._factors[column])
            means.append(self._data.regressors(base | moved) @ self._weights)
        names = [column] if levels == [0, 1] else [f"{column}[T.{each}]" for each in levels[1:]]
        return {name: mean - means[0] for name, mean in zip(names, means[1:], strict=True)}

    def _derivative(self, column: str, fixed: dict[str, Any], base: Any, x: Floats) -> Floats:
        values, sample = fixed.get(column, self._data.column(column)), self._sample(column)
        step = _STEP * (sample.std() or 1.0)
        if (least := values.iloc[self._design.rows].min()) > 0:
            step = min(step, _STEP_NEAR_ZERO * least)
        smooth = [name for name in self._factors[column] if not self._is_step(name, column, step)]
        if not smooth:
            raise _Unavailable("it enters only through steps, which have no slope")
        self.steps |= dict.fromkeys(name for name in self._factors[column] if name not in smooth)

        def slope(size: float) -> Floats:
            moved = self._data.variables(fixed | {column: values + size}, smooth)
            return (self._data.regressors(base | moved) - x) / size

        def central(size: float) -> Floats:
            # At the edge of a spline only one side has a value.
            up, down = slope(size), slope(-size)
            return np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))

        wide, narrow = central(step), central(step / 2)
        gap, size = (np.abs(each) @ self._weights for each in (wide - narrow, narrow))
        # A slope that is zero by symmetry is all rounding, so it is held against the term's spread.
        if (gap > _SMOOTH * (size + self._design.x.std(axis=1) * _STEP / sample.std())).any():
            raise _Unavailable("some term jumps or has no finite slope at an observed value")
        return narrow @ self._weights

    def _is_step(self, name: str, column: str, step: float) -> bool:
        """Say whether a variable is categories, or whole numbers however the column is nudged."""
        if name in self._design.recipe.levels:
            return True
        # A third of a step is a whole number of nothing.
        nudged = {column: self._data.column(column) + min(step, 1.0) / 3}
        values = self._data.variables(nudged, [name])[name].values.to_numpy()[self._design.rows]
        return bool(np.all(values == np.round(values)))
