"""A linear fit with its labels: what the single and the many-quantile results share."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataWarning, OptionError, warn
from panelformula._options import check_choice, check_uncorrected, suggestion
from panelformula._typing import Floats, Ints
from panelformula.data.accounting import scatter
from panelformula.data.types import Design, Dropped, NewData
from panelformula.formula.new_rows import new_rows
from panelformula.formula.source import Source
from panelformula.inference.auxiliary import Auxiliary
from panelformula.inference.coefficients import Coefficients, Levels
from panelformula.linalg.groups import connected_sets
from panelformula.models.quantreg.binding import Binding
from panelformula.models.quantreg.corrections import CORRECTIONS
from panelformula.models.quantreg.diagnostics.instrument_strength import Strength, first_stage
from panelformula.models.quantreg.fit import Fit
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

    def tidy(self, k: int, alpha: Levels | float) -> pd.DataFrame:
        """Return one quantile's tidy table, which says which terms a correction reached."""
        table = self.coefficients(k).tidy(alpha, q=self.core.plan.quantiles[k])
        return table.assign(corrected=self.core.corrected[self.kept])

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
        names = list(compress(self.source.observed, factors.observed_kept))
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

    def coefficients(self, k: int, method: str = "t") -> Coefficients:
        """Return a quantile's coefficients, or past the quantiles a component's."""
        check_choice("method", method, ("t", "percentile"))
        error, kept, draws = self.core.uncertainty, self.kept, None
        if method == "percentile":
            if error.draws is None:
                raise OptionError('Percentile intervals need a fit with cov_type="bootstrap".')
            draws = error.draws[:, k, kept]
        params = self.core.params[k, kept]
        return Coefficients(self.terms, params, error.errors[k, kept], error.df[k, kept], draws)

    def cov(self, ks: slice) -> Floats:
        """Return the covariance of these quantiles' terms, (K, p, K, p)."""
        return self.core.uncertainty.cov[ks, :, ks][:, self.kept][..., self.kept]

    def corrected(self, method: str) -> "LabelledFit":
        """Return the fit with its bias removed."""
        core = self.core
        check_choice("method", method, ["auto", *CORRECTIONS])
        check_uncorrected(core.correction)
        if method == "auto" and not core.estimator.incidental:
            return replace(self, core=core.correct(method))
        if not self.correctable and core.estimator.incidental:
            raise OptionError(
                "A pooled model has no fixed effects, and so no incidental-parameter bias to "
                "correct. Add the unit to the formula, as in y ~ x | id."
            )
        offered = core.estimator.corrections * self.correctable
        if method not in ("auto", *offered):
            raise OptionError(
                f'estimator="{core.estimator.name}" has no {method} correction. It has: '
                f"{', '.join(offered) or 'none, and needs none'}."
            )
        if method == "simulation" and not self.design.absorbs_unit:
            raise OptionError('The simulation needs unit fixed effects. Use "jackknife".')
        if self.design.time is not None:
            self.source.require_time(self.design, "A bias correction")
        return replace(self, core=core.correct(method))

    def on_index(self, values: Floats) -> pd.Series:
        """Put one value a row back on the caller's index, with NaN at dropped rows."""
        index = self.design.index
        return pd.Series(scatter(values, self.design.rows, index), index.copy())

    def predict(self, ks: range, data: Any) -> pd.DataFrame:
        """Return a column of fitted quantiles for each of `ks`."""
        quantiles = [self.core.plan.quantiles[k] for k in ks]
        if data is None:
            columns = [self.on_index(self.design.y - self.core.resid(k)) for k in ks]
            return pd.DataFrame(np.transpose(columns), columns[0].index, quantiles)
        new = new_rows(self.source, self.design, data)
        fitted, effects = (
            self.core.params[ks][:, self.kept] @ self.regressors_at(new)[self.kept],
            self.binding.effects,
        )
        if effects:
            factors, codes = (
                self._factors_at(new),
                [self._codes_at(new, each.name) for each in effects],
            )
            for row, k in zip(fitted, ks, strict=True):
                loadings, values = self.core.decompose(k)
                row += (_look_up(loadings, codes[0]) * factors).sum(axis=0)
                for value, own in zip(values, codes[1:], strict=True):
                    row += _look_up(value, own)
            # Fixed effects are comparable only within a set of units that some level joins.
            for effect, own in zip(effects[1:], codes[1:], strict=True):
                of_units, of_levels = connected_sets(effects[0].codes, effect.codes)
                fitted[:, of_units[codes[0]] != of_levels[own]] = np.nan
        if count := np.count_nonzero(np.isnan(fitted).any(axis=0)):
            warn(
                f"{count:,} of {len(new.index):,} rows are predicted as NaN: they have a missing "
                "value or lag, a unit, period or category that the fit has not seen, or effects "
                "that no chain of rows connects.",
                DataWarning,
            )
        return pd.DataFrame(fitted.T, new.index.copy(), quantiles)

    def regressors_at(self, new: NewData) -> Floats:
        """Return what the coefficients multiply at new rows, with a row for each of `names`."""
        added, columns = self.binding.added, []
        for name, effect in added.items():
            codes = next(each.codes for each in self.design.effects if each.name == effect)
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

    def _factors_at(self, new: NewData) -> Floats:
        """Return what each new row's loadings multiply."""
        factors, ones = self.core.estimator.factors, np.ones((1, len(new.index)))
        if factors is None:
            return ones
        rows = [ones[: int(factors.intercept)], new.observed[factors.observed_kept]]
        if factors.count:
            if new.periods is None:
                assert self.design.time is not None
                raise OptionError(
                    f"Predicting with factors needs the column {self.design.time.name!r}. Add it."
                )
            rows.append(_look_up(factors.paths, new.periods))
        return np.vstack(rows)


def _look_up(values: Floats, codes: Ints) -> Floats:
    """Index the last axis, with NaN for the code -1."""
    return np.where(codes < 0, np.nan, values.take(codes, axis=-1))
