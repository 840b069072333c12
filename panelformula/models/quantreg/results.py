"""The results of a linear model at one quantile."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import suggestion
from panelformula.inference.coefficients import Coefficients
from panelformula.models.quantreg import plots
from panelformula.models.quantreg.base_results import LinearResults
from panelformula.models.quantreg.postestimation.term_members import TermMembers
from panelformula.models.quantreg.summary import summarize
from panelformula.report.caveats import footnote
from panelformula.report.summary import Summary
from panelformula.solvers.check_loss import pseudo_r_squared

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantileResults(LinearResults, TermMembers):
    """One quantile's results, from ``quantreg(...).fit(q)``. Names follow statsmodels."""

    __slots__ = ()

    @property
    def _k(self) -> int:
        return self._ks[0]

    @property
    def _table(self) -> Coefficients:
        return self._fit.coefficients(self._k)

    @property
    def q(self) -> float:
        """The quantile."""
        return self._fit.core.plan.quantiles[self._k]

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of the t distribution behind each term's p-value and interval."""
        return self._table.series(np.asarray(self._table.df))

    @property
    def bias(self) -> pd.Series:
        """What a correction subtracted: zero in uncorrected results."""
        plain = (self._fit.plain or self._fit).coefficients(self._k)
        return plain.series(plain.params - self._table.params)

    @property
    def bandwidth(self) -> float | None:
        """The smoothed loss's bandwidth in the outcome's units, or None with no smoothing."""
        return self._fit.core.estimates[self._k].tuning.bandwidth

    @property
    def prsquared(self) -> float:
        """One less the check loss over that of a constant (Koenker and Machado 1999)."""
        sample = self._fit.core.estimator.sample
        return pseudo_r_squared(
            sample.outcome, self._fit.core.resid(self._k), self.q, sample.weights
        )

    @property
    def resid(self) -> pd.Series:
        """The residuals on the caller's index, NaN at dropped rows."""
        return self._fit.on_index(self._fit.core.resid(self._k))

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantiles, effects included, on the caller's index; NaN at dropped rows."""
        return self.predict()

    @property
    def effects(self) -> dict[str, pd.Series]:
        """Each absorbed effect's values. All but the unit's average zero."""
        groupings, factors = self._fit.binding.effects, self._fit.core.estimator.factors
        if not groupings:
            return {}
        loadings, values = self._fit.core.decompose(self._k)
        pairs = list(zip(groupings, [loadings[0], *values], strict=True))
        start = int(factors is not None and not factors.intercept)
        return {g.name: pd.Series(v, g.labels.copy(), name=g.name) for g, v in pairs[start:]}

    @property
    def loadings(self) -> pd.DataFrame | None:
        """Each unit's loadings on the columns of `factors`. None without factors."""
        factors = self._fit.core.estimator.factors
        if factors is None:
            return None
        values = self._fit.core.decompose(self._k)[0][int(factors.intercept) :]
        return pd.DataFrame(
            values.T, self._fit.design.effects[0].labels.copy(), self._fit.factor_names
        )

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients."""
        terms = self._fit.terms
        return pd.DataFrame(self._fit.cov(slice(self._k, self._k + 1))[0, :, 0], terms, terms)

    def conf_int(self, alpha: float = 0.05, *, method: str = "t") -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the level.
        method : {"t", "percentile"}
            From the standard errors, or from the quantiles of a bootstrap's draws.

        Returns
        -------
        pandas.DataFrame
            The limits in columns 0 and 1.
        """
        return self._fit.coefficients(self._k, method).conf_int(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row a term: its estimate, test, interval, and whether it was `corrected`."""
        return self._fit.tidy(self._k, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of coefficients, with how they were made and what to beware of."""
        return summarize(self._fit, self._ks, alpha, [("Pseudo R2", f"{self.prsquared:.4f}")])

    def predict(self, data: Any = None) -> pd.Series:
        """Return the fitted quantile of each row, effects included.

        Parameters
        ----------
        data : table, optional
            New rows of known units. Lags are built from these rows alone. By default, the rows
            that the model was given.

        Returns
        -------
        pandas.Series
            NaN, with a warning, at a missing value or an unknown unit, period or category.
        """
        return self._fit.predict(self._ks, data).iloc[:, 0].rename(None)

    def plot(
        self, terms: Any = None, *, alpha: float = 0.05, ols: bool = False, ax: Any = None
    ) -> "Figure":
        """Plot the coefficients with their intervals, and beside corrected ones the uncorrected.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept.
        alpha : float
            One less the intervals' level.
        ols : bool
            Mark the coefficients of `least_squares`.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tidy = self.tidy(alpha).set_index("term").loc[self._fit.choose_terms(terms)].reset_index()
        plain = self.params + self.bias if self.correction else None
        caption = f"Effect on the {self.q:g} quantile of {self._fit.design.outcome}"
        band = f"{100 - 100 * alpha:g}% confidence interval"
        return footnote(
            plots.coefficients(tidy, plain, self._means() if ols else None, caption, band, ax),
            self.caveats,
            ax is None,
        )

    def plot_effects(self, effect: str | None = None, *, ax: Any = None) -> "Figure":
        """Plot period effects over time, and a histogram of each other absorbed effect.

        Parameters
        ----------
        effect : str, optional
            The one to plot. By default all, or the first if `ax` is a single Axes.
        ax : Axes or array of Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        effects, time = self.effects, self._fit.design.time
        if not effects:
            raise OptionError("This model has no fixed effects to plot. Add them after |.")
        if effect is None and ax is not None and np.size(ax) == 1:
            effect = next(iter(effects))
        if effect is not None and effect not in effects:
            raise OptionError(f"The model has no effect {effect!r}.{suggestion(effect, effects)}")
        if time is not None and time.name in effects:
            effects[time.name] = effects[time.name].reindex(time.labels)
        chosen = effects if effect is None else {effect: effects[effect]}
        return plots.effects(chosen, time.name if time else None, ax)
