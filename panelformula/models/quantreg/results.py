"""The results of `quantreg` at one quantile, and at a list of them."""

from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError, UnknownQuantileError
from panelformula._options import read_numbers, round_quantile, suggestion
from panelformula.base.results import Facts
from panelformula.inference.joint_tests import JointTest, equal_across_quantiles
from panelformula.models.quantreg import plots
from panelformula.models.quantreg.base_results import LinearResults
from panelformula.models.quantreg.postestimation.prediction import require_conditional
from panelformula.smoothing.scale import share_below
from panelformula.solvers.check_loss import pseudo_r_squared

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantileResults(LinearResults):
    """One quantile's results, from ``quantreg(...).fit(q)``. Names follow statsmodels."""

    _several = False

    @property
    def _k(self) -> int:
        return self._selected[0]

    def _facts(self) -> Facts:
        return [*super()._facts(), ("Pseudo R2", f"{self.prsquared:.4f}")]

    @property
    def q(self) -> float:
        """The quantile."""
        return self._fit.core.plan.quantiles[self._k]

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of the t distribution behind each term's p-value and interval."""
        estimates = self._estimates
        return estimates.labelled(estimates.df)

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
        return self._fit.predict(self._selected, None).iloc[:, 0].rename(None)

    @property
    def effects(self) -> dict[str, pd.Series]:
        """Each absorbed effect's values. All but the unit's average zero."""
        groupings = self._fit.binding.effects
        factors = self._fit.core.estimator.factors
        if not groupings:
            return {}
        loadings, values = self._fit.core.decompose(self._k)
        pairs = list(zip(groupings, [loadings[0], *values], strict=True))
        start = int(factors is not None and not factors.intercept)
        return {
            effect.name: pd.Series(levels, effect.labels.copy(), name=effect.name)
            for effect, levels in pairs[start:]
        }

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
        require_conditional(self._fit, "predict()")
        return self._fit.predict(self._selected, data).iloc[:, 0].rename(None)

    def plot(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        ols: bool = False,
        ax: Any = None,
        caveats: bool = True,
    ) -> "Figure":
        """Plot the coefficients with their intervals, and beside corrected ones the uncorrected.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept.
        alpha : float
            One minus the confidence level.
        ols : bool
            Mark the coefficients of `least_squares`.
        ax : Axes, optional
            Where to draw.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tidy = self.tidy(alpha).set_index("term").loc[self._fit.choose_terms(terms)].reset_index()
        plain = self.params + self.bias if self.correction else None
        caption = f"Effect on the {self.q:g} quantile of {self._fit.design.outcome}"
        band = f"{100 - 100 * alpha:g}% confidence interval"
        means = self._mean_slopes() if ols else None
        figure = plots.coefficients(tidy, plain, means, caption, band, ax)
        return self._with_caveats(figure, caveats, ax)

    def plot_effects(
        self, effect: str | None = None, *, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot period effects over time, and a histogram of each other absorbed effect.

        Parameters
        ----------
        effect : str, optional
            The one to plot. By default all, or the first if `ax` is a single Axes.
        ax : Axes or array of Axes, optional
            Where to draw.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        effects = self.effects
        time = self._fit.design.time
        if not effects:
            raise OptionError("This model has no fixed effects to plot. Add them after |.")
        if effect is None and ax is not None and np.size(ax) == 1:
            effect = next(iter(effects))
        if effect is not None and effect not in effects:
            raise OptionError(f"The model has no effect {effect!r}.{suggestion(effect, effects)}")
        if time is not None and time.name in effects:
            effects[time.name] = effects[time.name].reindex(time.labels)
        chosen = effects if effect is None else {effect: effects[effect]}
        figure = plots.effects(chosen, time.name if time else None, ax)
        return self._with_caveats(figure, caveats, ax)


class QuantileProcessResults(LinearResults):
    """Results at a list of quantiles, in rising order. ``res[0.25]`` is one quantile's."""

    _several = True

    @property
    def q(self) -> list[float]:
        """The quantiles."""
        return list(self._fit.core.plan.quantiles)

    def __getitem__(self, q: float) -> QuantileResults:
        for result in self:
            if isinstance(q, Real) and abs(result.q - q) < 1e-7:
                return result
        raise UnknownQuantileError(f"q = {q!r} was not fitted. The quantiles are {self.q}.")

    def __iter__(self) -> Iterator[QuantileResults]:
        return (QuantileResults(self._fit, range(k, k + 1)) for k in self._selected)

    def __contains__(self, q: object) -> bool:
        return isinstance(q, Real) and round_quantile(q) in self.q

    def __len__(self) -> int:
        return len(self._selected)

    def test_equal_slopes(self, terms: Any = None) -> JointTest:
        """Test that slopes are the same at all the quantiles.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept.

        Returns
        -------
        JointTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        return equal_across_quantiles(self._estimates, self._fit.choose_terms(terms))

    def predict(self, data: Any = None, rearrange: bool = False) -> pd.DataFrame:
        """Return each row's fitted quantiles, effects included.

        Parameters
        ----------
        data : table, optional
            New rows of known units. By default, the rows that the model was given.
        rearrange : bool
            Sort each row, so that its quantiles never cross.

        Returns
        -------
        pandas.DataFrame
            A column a quantile.
        """
        require_conditional(self._fit, "predict()")
        fitted = self._fit.predict(self._selected, data)
        if rearrange:
            return pd.DataFrame(np.sort(fitted.to_numpy(), axis=1), fitted.index, fitted.columns)
        return fitted

    def cdf(self, values: Any, data: Any = None) -> pd.Series:
        """Return the outcome's distribution function that the fitted quantiles imply.

        It is the share of fitted quantiles, over rows and quantiles, at or below each value, so
        fit a fine and even grid such as ``numpy.arange(1, 20) / 20``.

        Parameters
        ----------
        values : float or array_like
            Values of the outcome.
        data : table, optional
            Counterfactual rows of known units, equally weighted. By default, the sample with its
            weights.

        Returns
        -------
        pandas.Series
        """
        values = read_numbers("values", values)
        design = self._fit.design
        fitted = self.predict(data).to_numpy()
        fitted = fitted[design.rows] if data is None else fitted[np.isfinite(fitted).all(axis=1)]
        if not len(fitted):
            raise OptionError("No row of the data can be predicted. Give rows of known units.")
        weights = design.weights if data is None else None
        shares = share_below(fitted, weights, values)
        return pd.Series(shares, pd.Index(values, name=design.outcome), name="cdf")

    def plot(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        uniform: bool = False,
        ols: bool = True,
        uncorrected: bool = True,
        ax: Any = None,
        caveats: bool = True,
    ) -> "Figure":
        """Plot each term's coefficients across the quantiles.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept.
        alpha, uniform
            The band, as in `conf_int`.
        ols : bool
            Draw the coefficient of `least_squares`.
        uncorrected : bool
            Draw the uncorrected estimates beside corrected ones.
        ax : Axes or array of Axes, optional
            Where to draw, one a term. A single Axes takes all the terms together.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        chosen = self._fit.choose_terms(terms)
        tidy = self.tidy(alpha, uniform)
        tidy = pd.concat([tidy[tidy["term"] == term] for term in chosen])
        plain = self.params + self.bias if self.correction and uncorrected else None
        means = self._mean_slopes() if ols else None
        band = f"{100 - 100 * alpha:g}% {'uniform' if uniform else 'pointwise'} band"
        figure = plots.quantile_process(tidy, plain, means, band, ax)
        return self._with_caveats(figure, caveats, ax)

    def plot_effects(
        self, q: float | None = None, *, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot the fixed effects at `q`, by default the quantile nearest the median."""
        most_central = min(self.q, key=lambda quantile: abs(quantile - 0.5))
        return self[q or most_central].plot_effects(ax=ax, caveats=caveats)
