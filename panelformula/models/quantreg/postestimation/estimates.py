"""Coefficients with their joint covariance: all that tests and derived quantities need of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula._typing import Bools, Floats
from panelformula.inference.coefficients import Coefficients
from panelformula.models.quantreg.labelled_fit import LabelledFit


@dataclass(frozen=True)
class Estimates:
    """K vectors of p coefficients: one a quantile, or the one of a mean regression.

    Attributes
    ----------
    quantiles, several
        NaN for a mean regression; and whether the caller asked for a list.
    params, df, cov
        Shapes (K, p), (K, p) and (K p, K p).
    corrected
        Which terms a bias correction reached.
    on_a_line
        Whether the first and last vectors say all there is.
    """

    terms: Sequence[str]
    quantiles: Sequence[float]
    several: bool
    params: Floats
    cov: Floats
    df: Floats
    joint_df: float
    corrected: Bools
    on_a_line: bool = False

    @classmethod
    def of(cls, fit: LabelledFit, ks: range, several: bool) -> "Estimates":
        """Take these quantiles of a fit."""
        core, own = fit.core, slice(ks.start, ks.stop)
        params = core.params[own, fit.kept]
        return cls(
            fit.terms,
            core.plan.quantiles[own],
            several,
            params,
            fit.cov(own).reshape(params.size, -1),
            core.uncertainty.df[own, fit.kept],
            core.uncertainty.joint_df,
            core.corrected[fit.kept],
            core.estimator.on_a_line,
        )

    def one(self, k: int) -> "Estimates":
        """Return one of the vectors."""
        own, rows = slice(k, k + 1), slice(k * len(self.terms), (k + 1) * len(self.terms))
        vector = self.params[own], self.cov[rows, rows], self.df[own]
        return Estimates(
            self.terms, self.quantiles[own], False, *vector, self.joint_df, self.corrected
        )

    def each(self) -> list["Estimates"]:
        """Return the vectors one by one."""
        return [self.one(k) for k in range(len(self.quantiles))]

    def labelled(self, flat: Floats) -> Any:
        """Shape values as the results' ``params``."""
        table = flat.reshape(self.params.shape).T
        if self.several:
            return pd.DataFrame(table, list(self.terms), list(self.quantiles), copy=True)
        return pd.Series(table[:, 0], list(self.terms), copy=True)

    def least_df(self, gradient: Floats) -> Floats:
        """Return the fewest degrees of freedom among the coefficients that each row involves."""
        return np.where(gradient != 0, self.df.ravel(), np.inf).min(axis=1)

    def derive(self, names: Sequence[str], values: Floats, gradient: Floats) -> Coefficients:
        """Return quantities with these derivatives, (r, K p), and their delta-method errors."""
        variance = np.einsum("rj,rj->r", gradient @ self.cov, gradient)
        return Coefficients(
            names, values, np.sqrt(np.maximum(variance, 0)), self.least_df(gradient)
        )

    def tidy(self, names: Sequence[str], values: Floats, gradient: Floats, alpha: float) -> Any:
        """Return the same with the columns of ``tidy()``. Across quantiles, ``q`` is NaN."""
        used = (gradient != 0).reshape(len(gradient), *self.params.shape)
        at = used.any(axis=2) | (len(self.quantiles) == 1)
        table = self.derive(names, values, gradient).tidy(alpha)
        if not np.isnan(self.quantiles[0]):
            own = np.array(self.quantiles)[at.argmax(axis=1)]
            table.insert(1, "q", np.where(at.sum(axis=1) == 1, own, np.nan))
        reached = ~(used & ~self.corrected).any(axis=(1, 2)) & self.corrected.any()
        return table.assign(corrected=reached)
