"""Fitted quantile curves with their labels."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataWarning, warn
from panelformula._options import require_at_most
from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import Diagnostic, raise_caveats
from panelformula.data.accounting import describe_failures
from panelformula.data.design import Design, Dropped
from panelformula.data.panel_data import PanelData
from panelformula.formula.new_rows import new_rows
from panelformula.formula.source import Source
from panelformula.inference.estimates import Estimates
from panelformula.inference.resampling import Bootstrap
from panelformula.linalg.groups import Groups
from panelformula.models.npquantreg.curves import CurvePlan, Curves, draw_curves, slope_weights
from panelformula.models.npquantreg.mean_function import unit_influences
from panelformula.report.numbers import brief
from panelformula.smoothing.scale import quantile

# Quantiles times rows, or draws times parameters. A few copies of 800 MB fit on a laptop.
_MAX_CELLS = 100_000_000
# A standard error from this many draws is off by a tenth, which its degrees of freedom allow for.
_SLOPE_DRAWS = 39
# Each draw has about this many observations at most, so that a summary takes a few seconds.
_SLOPE_OBSERVATIONS = 20_000
# Fewer units would add more noise to a standard error than the draws do.
_FEWEST_UNITS_USED = 200


@dataclass(frozen=True)
class CurveFit:
    """The outcome of `npquantreg`. `basis` names the kind of sieve, and how its size came about."""

    model: Any
    source: Source
    design: Design
    dropped: Dropped
    sample: PanelData
    plan: CurvePlan
    curves: Curves
    basis: str

    @property
    def used(self) -> list[int]:
        """The places of the regressors in the fit."""
        return [j for j, sieves in enumerate(self.plan.expansion.choices) if sieves]

    @property
    def shown(self) -> list[int]:
        """The regressors worth a panel: those that are not dummies, if there are any."""
        x = self.design.x
        varied = [j for j in self.used if np.any((x[j] > x[j].min()) & (x[j] < x[j].max()))]
        return varied or self.used

    @property
    def df(self) -> dict[str, int]:
        """The size of each regressor's basis."""
        choices = self.plan.expansion.choices
        picks = self.curves.mean.picks
        return {self.design.terms[j]: choices[j][picks[j]].df for j in self.used}

    def rows(self, data: Any) -> tuple[Floats, Ints, pd.Index]:
        """Return the regressors of the rows that can be predicted, their places, and the index."""
        design = self.design
        if data is None:
            return design.x, design.rows, design.index.copy()
        new = new_rows(self.source, design, data, effects=False)
        known = np.isfinite(new.x[self.used].sum(axis=0))
        if count := np.count_nonzero(~known):
            warn(
                f"{count:,} of {len(known):,} rows are predicted as NaN: they have a missing value "
                "or lag, or a category that the fit has not seen.",
                DataWarning,
            )
        for j in self.used:
            sieve = self.plan.expansion.choices[j][-1]
            slack = 1e-9 * (sieve.high - sieve.low)
            outside = known & ((new.x[j] < sieve.low - slack) | (new.x[j] > sieve.high + slack))
            if outside.any():
                warn(
                    f"{outside.sum():,} of {len(known):,} rows are predicted as NaN: their "
                    f"{design.terms[j]} is outside the data's range, {brief(sieve.low)} to "
                    f"{brief(sieve.high)}.",
                    DataWarning,
                )
                known &= ~outside
        return new.x[:, known], np.flatnonzero(known), new.index.copy()

    def along(self, j: int, values: Floats) -> Floats:
        """Return rows in which one regressor takes these values and the others their medians."""
        medians = [
            column[np.abs(column - quantile(column, 0.5)).argmin()] for column in self.design.x
        ]
        x = np.repeat(np.array(medians)[:, None], len(values), axis=1)
        x[j] = values
        return x

    def mean(self, x: Floats) -> Floats:
        """Return the mean function at rows of `x`."""
        mean = self.curves.mean
        return self.plan.expansion.evaluate(mean.coefficients, x) + mean.level

    def quantiles(self, x: Floats) -> Floats:
        """Return the curves at rows of `x`, (Q, n)."""
        n_cells = len(self.plan.quantiles) * x.shape[1]
        require_at_most(n_cells, _MAX_CELLS, "quantiles times rows", "Pass the rows in batches.")
        return self.plan.evaluate(self.curves.parameters, x)

    def draws(self, bootstrap: Bootstrap) -> Floats:
        """Run a bootstrap, and warn of its failed draws."""
        n_cells = bootstrap.count * len(self.curves.parameters)
        fix = "Lower n_boot=, or fit fewer q."
        require_at_most(n_cells, _MAX_CELLS, "draws times parameters", fix)
        draws, failed = draw_curves(self.sample, self.plan, bootstrap)
        if failed:
            message = describe_failures(failed, len(draws))
            check = "bootstrap draws succeeded"
            raise_caveats([Diagnostic("failed-draws", check, passed=False, message=message)])
        return draws

    @cached_property
    def _slope_weights(self) -> tuple[Floats, Floats]:
        return slope_weights(self.plan, self.design.x, self.used)

    def average_slopes(self, parameters: Floats) -> Floats:
        """Return each quantile's average slopes, (..., n_quantiles, n_regressors)."""
        on_coefficients, on_error_quantiles = self._slope_weights
        coefficients, _, error_quantiles = self.plan.split(parameters)
        of_mean = coefficients @ on_coefficients.T
        return of_mean[..., None, :] + error_quantiles @ on_error_quantiles.T

    @cached_property
    def estimates(self) -> Estimates:
        """The average slopes, with standard errors clustered by unit.

        Parallel curves share the mean function's slopes, whose influence is known. Otherwise the
        error's quantiles play a part, and units are resampled from a fixed seed.
        """
        values = self.average_slopes(self.curves.parameters)
        terms = list(self.df)
        labels: dict[str, Any] = {"axis": "q", "labels": self.plan.quantiles, "several": True}
        if self.plan.grid.columns:
            draws = self._draws_of_slopes(values)
            df = min(len(draws), len(self.design.effects[0].labels)) - 1.0
            return Estimates.from_draws(terms, values, draws, df, **labels)
        weights = self._slope_weights[0]
        influence = unit_influences(self.sample, self.plan.expansion, self.curves.mean, weights)
        of_mean = Estimates.from_influence(terms, values[0], influence)
        return replace(
            of_mean,
            values=values,
            errors=of_mean.errors.repeat(len(values), axis=0),
            df=of_mean.df.repeat(len(values), axis=0),
            covariance=partial(_repeated, of_mean.cov),
            on_a_line=True,
            **labels,
        )

    def _draws_of_slopes(self, values: Floats) -> Floats:
        r"""Return bootstrap draws of the average slopes, (n_draws, n_quantiles, n_regressors).

        A large panel resamples only m of its N units, and their spread is scaled by
        :math:`\sqrt{m / N}`.
        """
        units = self.sample.units
        assert units is not None
        bootstrap = Bootstrap.of(_SLOPE_DRAWS, seed=0)
        n_used = max(units.count * _SLOPE_OBSERVATIONS // len(self.design.y), _FEWEST_UNITS_USED)
        if n_used >= units.count:
            return self.average_slopes(self.draws(bootstrap))
        used = np.sort(np.random.default_rng(0).choice(units.count, n_used, replace=False))
        subsample = self.sample.take(units.rows(used), Groups(units.sizes[used]))
        draws = self.average_slopes(replace(self, sample=subsample).draws(bootstrap))
        return values + (draws - draws.mean(axis=0)) * np.sqrt(n_used / units.count)


def _repeated(cov: Floats, vectors: Ints) -> Floats:
    """Return the joint covariance of several copies of one vector."""
    return np.tile(cov, (len(vectors), len(vectors)))
