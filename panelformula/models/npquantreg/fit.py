"""Fitted quantile curves with their labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataWarning, InferenceWarning, warn
from panelformula._options import require_at_most
from panelformula._typing import Floats, Ints
from panelformula.data.accounting import describe_failures
from panelformula.data.panel_data import PanelData
from panelformula.data.types import Design, Dropped
from panelformula.formula.new_rows import new_rows
from panelformula.formula.source import Source
from panelformula.inference.resampling import Bootstrap
from panelformula.models.npquantreg import limits
from panelformula.models.npquantreg.bands import draw_curves
from panelformula.models.npquantreg.curves import CurvePlan, Curves
from panelformula.report.numbers import brief
from panelformula.smoothing.scale import quantile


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
        return [j for j, each in enumerate(self.plan.expansion.choices) if each]

    @property
    def shown(self) -> list[int]:
        """The regressors worth a panel: those that are not dummies, if there are any."""
        x = self.design.x
        varied = [j for j in self.used if np.any((x[j] > x[j].min()) & (x[j] < x[j].max()))]
        return varied or self.used

    @property
    def df(self) -> dict[str, int]:
        """The size of each regressor's basis."""
        choices, picks = self.plan.expansion.choices, self.curves.mean.picks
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
        cells, fix = len(self.plan.quantiles) * x.shape[1], "Pass the rows in batches."
        require_at_most(cells, limits.MAX_CELLS, "quantiles times rows", fix)
        return self.plan.evaluate(self.curves.parameters, x)

    def draws(self, bootstrap: Bootstrap) -> Floats:
        """Run a bootstrap, and warn of its failed draws."""
        require_at_most(bootstrap.count, limits.MAX_DRAWS, "draws", "Lower n_boot=.")
        cells, fix = bootstrap.count * len(self.curves.parameters), "Lower n_boot=, or fit fewer q."
        require_at_most(cells, limits.MAX_CELLS, "draws times parameters", fix)
        draws, failed = draw_curves(self.sample, self.plan, bootstrap)
        if failed:
            warn(describe_failures(failed, len(draws)), InferenceWarning)
        return draws
