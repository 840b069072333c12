"""A linear fit with its labels: what the single and the many-quantile results share."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataWarning, OptionError, warn
from panelformula._options import check_choice, check_uncorrected, suggestion
from panelformula._typing import Floats, Ints
from panelformula.base.results import Description
from panelformula.data.accounting import scatter
from panelformula.data.design import Design, Dropped, NewData
from panelformula.formula.new_rows import new_rows
from panelformula.formula.source import Source
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.estimates import Estimates
from panelformula.linalg.groups import connected_sets
from panelformula.models.quantreg.binding import Binding
from panelformula.models.quantreg.corrections import CORRECTIONS
from panelformula.models.quantreg.corrections.choice import Choice
from panelformula.models.quantreg.diagnostics.instrument_strength import Strength, first_stage
from panelformula.models.quantreg.fit import Fit
from panelformula.models.quantreg.postestimation.score_test import quantile_support
from panelformula.report.terms import find_term


@dataclass(frozen=True)
class LabelledFit:
    """A `Fit`, its `core`, and the sample that it came from. `k` numbers the quantiles throughout.

    `names` label every regressor, and `terms` those in the fit.
    """

    model: Any
    source: Source
    binding: Binding
    core: Fit

    @property
    def design(self) -> Design:
        """The sample, with its labels."""
        return self.binding.design

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all the regressors."""
        return self.binding.names

    @property
    def dropped(self) -> Dropped:
        """What was left out."""
        return self.binding.dropped

    @property
    def correctable(self) -> bool:
        """Whether anything is estimated from few observations, and so could bring a bias."""
        return bool(self.binding.effects) or self.core.estimator.has_unit_parameters

    @cached_property
    def kept(self) -> Ints:
        """The places of the terms among the regressors."""
        return np.flatnonzero(self.core.estimator.kept)

    @cached_property
    def terms(self) -> list[str]:
        """The names of the coefficients."""
        return [self.names[j] for j in self.kept]

    @property
    def plain(self) -> "LabelledFit | None":
        """The uncorrected fit behind a corrected one."""
        plain = self.core.plain
        return None if plain is None else replace(self, core=plain)

    @property
    def uncorrected_terms(self) -> list[str]:
        """The terms that a correction did not reach."""
        reached = self.core.corrected | (self.core.correction is None)
        return [self.names[j] for j in self.kept if not reached[j]]

    @property
    def observations_per_unit(self) -> float:
        """The mean number of observations of a unit, or all of them if there are no units."""
        units = self.core.estimator.sample.units
        return len(self.design.y) / (units.count if units else 1)

    def quantiles(self, selected: range) -> list[float]:
        """Return the quantiles at these positions."""
        return [self.core.plan.quantiles[k] for k in selected]

    def describe(self) -> Description:
        """Say what was fitted."""
        estimator = self.core.estimator
        panel = bool(self.design.effects) or self.correctable
        return Description(
            title="Panel quantile regression" if panel else "Pooled quantile regression",
            formula=self.source.formula.text,
            outcome=self.design.outcome,
            estimator=estimator.name,
            standard_errors=self.core.plan.covariance.label(),
            n_observations=len(self.design.y),
            n_units=len(self.design.unit.labels) if self.design.unit else None,
            fixed_effects=[effect.name for effect in self.binding.effects],
            n_factors=len(self.factor_names) if estimator.factors else None,
            correctable=self.correctable,
        )

    @cached_property
    def first_stage(self) -> list[Strength]:
        """The strength of the formula's instruments for each endogenous regressor."""
        if not self.design.instruments:
            return []
        errors = Auxiliary(self.core.plan.covariance)
        return first_stage(self.core.estimator, self.design.instruments.n_endogenous, errors)

    @property
    def factor_names(self) -> list[str]:
        """The observed factors in use, and then the estimated ones."""
        factors = self.core.estimator.factors
        if factors is None:
            return []
        names = list(
            compress([*self.source.observed, *self.binding.averages], factors.observed_kept)
        )
        return names + [f"factor{j + 1}" for j in range(factors.count)]

    def choose_terms(self, terms: Any) -> list[str]:
        """Return the terms that a caller named, or else all but the intercept."""
        if terms is None:
            return [term for term in self.terms if term != "Intercept"] or self.terms
        chosen = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
        for term in chosen or [None]:
            if find_term(term, self.terms) is None:
                why = self.dropped.columns.get(find_term(term, self.dropped.columns) or "")
                hint = f" It was left out: {why}." if why else suggestion(term, self.terms)
                raise OptionError(f"The fit has no term {term!r}.{hint}")
        return list(dict.fromkeys(str(find_term(term, self.terms)) for term in chosen))

    def estimates(self, selected: range, several: bool = False) -> Estimates:
        """Return the coefficients of some quantiles, or past the quantiles of a component."""
        core = self.core
        uncertainty = core.uncertainty
        cells = np.ix_(np.array(selected), self.kept)
        draws = uncertainty.draws
        are_quantiles = selected.start < len(core.plan.quantiles)
        return Estimates(
            self.terms,
            values=core.params[cells],
            errors=uncertainty.errors[cells],
            df=uncertainty.df[cells],
            covariance=partial(self._covariance, selected.start),
            joint_df=uncertainty.joint_df,
            axis="q" if are_quantiles else None,
            labels=self.quantiles(selected) if are_quantiles else [None],
            several=several,
            corrected=core.corrected[self.kept],
            draws=None if draws is None else draws[:, cells[0], cells[1]],
            on_a_line=core.estimator.on_a_line,
            support=partial(quantile_support, core, selected) if are_quantiles else None,
        )

    def _covariance(self, first: int, vectors: Ints) -> Floats:
        """Return the joint covariance of some vectors, which are counted from the `first`."""
        positions = first + vectors
        cov = self.core.uncertainty.among(positions)[:, self.kept][..., self.kept]
        return cov.reshape(len(positions) * len(self.kept), -1)

    def corrected(self, method: str) -> "LabelledFit":
        """Return the fit with its bias removed."""
        core = self.core
        check_choice("method", method, ["auto", *CORRECTIONS])
        check_uncorrected(core.correction)
        if method == "auto" and not core.estimator.kind.incidental:
            return replace(self, core=core.correct(method))
        if not self.correctable and core.estimator.kind.incidental:
            if method == "auto":
                choice = Choice(None, "a pooled model has no fixed effects")
                return replace(self, core=replace(core, choice=choice))
            raise OptionError(
                "A pooled model has no fixed effects, and so no incidental-parameter bias to "
                "correct. Add the unit to the formula, as in y ~ x | id."
            )
        offered = core.estimator.accepts.corrections * self.correctable
        if method not in ("auto", *offered):
            raise OptionError(
                f'estimator="{core.estimator.name}" has no {method} correction. It has: '
                f"{', '.join(offered) or 'none, and needs none'}."
            )
        if method == "simulation" and not self.design.absorbs_unit:
            raise OptionError('The simulation needs unit fixed effects. Use "jackknife".')
        if self.design.time is not None:
            self.source.require_order("A bias correction")
            if method == "analytical":
                # It pairs each observation with its neighbours in time.
                self.source.require_time(self.design, "The analytical correction")
            elif core.estimator.mean_regression.lags:
                self.source.require_time(self.design, "Correcting a model with a lagged outcome")
        return replace(self, core=core.correct(method))

    def on_index(self, values: Floats) -> pd.Series:
        """Put the observations' values back on the caller's index, with NaN at dropped rows."""
        index = self.design.index
        return pd.Series(scatter(values, self.design.rows, index), index.copy())

    def predict(self, selected: range, data: Any) -> pd.DataFrame:
        """Return a column of fitted quantiles for each of `selected`."""
        quantiles = [self.core.plan.quantiles[k] for k in selected]
        if data is None:
            columns = [self.on_index(self.design.y - self.core.resid(k)) for k in selected]
            return pd.DataFrame(np.transpose(columns), columns[0].index, quantiles)
        new = new_rows(self.source, self.design, data)
        fitted = self.core.params[selected][:, self.kept] @ self.regressors_at(new)[self.kept]
        if effects := self.binding.effects:
            codes = [self._codes_at(new, effect.name) for effect in effects]
            for row, k in zip(fitted, selected, strict=True):
                row += self._fixed_effects_at(new, codes, k)
            # Fixed effects are comparable only within a set of units that some level joins.
            for effect, levels in zip(effects[1:], codes[1:], strict=True):
                unit_sets, level_sets = connected_sets(effects[0].codes, effect.codes)
                fitted[:, unit_sets[codes[0]] != level_sets[levels]] = np.nan
        if count := np.count_nonzero(np.isnan(fitted).any(axis=0)):
            warn(
                f"{count:,} of {len(new.index):,} rows are predicted as NaN: they have a missing "
                "value or lag, a unit, period or category that the fit has not seen, or effects "
                "that no chain of rows connects.",
                DataWarning,
            )
        return pd.DataFrame(fitted.T, new.index.copy(), quantiles)

    def _fixed_effects_at(self, new: NewData, codes: list[Ints], k: int) -> Floats:
        """Return all that new rows' units and levels add to one quantile, given their `codes`."""
        units, *further_levels = codes
        loadings, further_effects = self.core.decompose(k)
        total = (_look_up(loadings, units) * self._factors_at(new, k)).sum(axis=0)
        estimate = self.core.estimates[k]
        unit_slopes = self.core.estimator.unit_slopes(estimate)
        if unit_slopes is not None:
            deviations = _look_up(unit_slopes - estimate.params[:, None], units)
            total += (deviations * new.x)[self.kept].sum(axis=0)
        for values, levels in zip(further_effects, further_levels, strict=True):
            total += _look_up(values, levels)
        return total

    def regressors_at(self, new: NewData) -> Floats:
        """Return what the coefficients multiply at new rows, with a row for each of `names`."""
        added = self.binding.added
        columns = []
        for name, effect in added.items():
            codes = next(known.codes for known in self.design.effects if known.name == effect)
            table = np.empty(codes.max() + 1)
            table[codes] = self.core.estimator.regressors[self.names.index(name)]
            columns.append(_look_up(table, self._codes_at(new, effect)))
        ones = np.ones((len(self.names) - len(new.x) - len(added), len(new.index)))
        return np.vstack([ones, new.x, *columns])

    def _codes_at(self, new: NewData, effect: str) -> Ints:
        """Return new rows' levels of one of the formula's effects, or else their periods."""
        for known, codes in zip(self.design.effects, new.effects, strict=True):
            if known.name == effect:
                return codes
        if new.periods is None:
            raise OptionError(f"Predicting needs the column {effect!r}. Add it.")
        return new.periods

    def _factors_at(self, new: NewData, k: int) -> Floats:
        """Return what each new row's loadings multiply."""
        factors = self.core.estimator.factors_at(self.core.estimates[k])
        ones = np.ones((1, len(new.index)))
        if factors is None:
            return ones
        time = self.design.time
        assert time is not None
        observed = new.observed
        estimated: Floats = ones[:0]
        if factors.count or self.binding.averages:
            if new.periods is None:
                raise OptionError(
                    f"Predicting with factors needs the column {time.name!r}. Add it."
                )
            averages = np.empty((len(self.binding.averages), len(time.labels)))
            averages[:, time.codes] = self.design.observed[len(observed) :]
            observed = np.vstack([observed, _look_up(averages, new.periods)])
            if factors.count:
                estimated = _look_up(factors.paths, new.periods)
        return np.vstack(
            [ones[: int(factors.intercept)], observed[factors.observed_kept], estimated]
        )


def _look_up(values: Floats, codes: Ints) -> Floats:
    """Index the last axis, with NaN for the code -1."""
    return np.where(codes < 0, np.nan, values.take(codes, axis=-1))
