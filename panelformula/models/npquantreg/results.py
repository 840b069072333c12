"""The results of `npquantreg`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._options import check_choice, check_points, check_share
from panelformula._typing import Floats
from panelformula.data.accounting import copy_of, scatter
from panelformula.data.types import Dropped
from panelformula.inference.hypotheses import critical_values
from panelformula.inference.resampling import Bootstrap
from panelformula.models.npquantreg import checks, limits, plots
from panelformula.models.npquantreg.bands import curve_errors
from panelformula.models.npquantreg.fit import CurveFit
from panelformula.models.npquantreg.summary import summarize
from panelformula.report.caveats import caveats_among, footnote, give_warnings
from panelformula.report.findings import as_notes, as_table
from panelformula.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More only darken the plot, and swell a vector file.
_MOST_DOTS = 4000


class NonparametricResults:
    """Quantile curves for the average unit, from ``npquantreg(...).fit(q)``.

    Methods that take `data` need only the regressors' columns, and by default use the rows that
    the model was given. Outside the sample's range they give NaN, with a warning.
    """

    __slots__ = ("_checks", "_fit")

    def __init__(self, fit: CurveFit) -> None:
        self._fit, self._checks = fit, checks.run(fit)
        give_warnings(as_notes(self._checks))

    @property
    def caveats(self) -> tuple[str, ...]:
        """Every reason found to doubt these numbers. Each was also raised once as a warning."""
        return caveats_among(as_notes(self._checks))

    def diagnostics(self) -> pd.DataFrame:
        """Check that the errors are symmetric, independent enough, and of the fitted size.

        Returns
        -------
        pandas.DataFrame
            A row a check: ``check``, ``term``, ``statistic``, ``p_value``, ``passed`` and
            ``advice``. The advice of one that failed is among the `caveats`. A test fails only if
            the departure is large as well as significant.
        """
        return as_table(self._checks)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._fit.model

    @property
    def q(self) -> list[float]:
        """The quantiles, in rising order."""
        return list(self._fit.plan.quantiles)

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return len(self._fit.design.y)

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self._fit.design.effects[0].labels)

    @property
    def dropped(self) -> Dropped:
        """The observations left out, counted by reason, and the columns left out."""
        return copy_of(self._fit.dropped)

    @property
    def df(self) -> dict[str, int]:
        """The size of each regressor's basis."""
        return self._fit.df

    @property
    def cutoff(self) -> float:
        """The frequency up to which the data were used; over a grid, its median."""
        return float(
            np.median([distribution.cutoff for distribution in self._fit.curves.distributions])
        )

    @property
    def resid(self) -> pd.Series:
        """The residuals around the mean function and the effects, on the caller's index."""
        _, places, index = self._fit.rows(None)
        return pd.Series(scatter(self._fit.curves.mean.resid, places, index), index)

    @property
    def error_quantiles(self) -> Any:
        """The error's quantiles: a Series, or if heteroskedastic a DataFrame over a grid of x."""
        fit, locality = self._fit, self._fit.plan.locality
        if not locality.columns:
            return pd.Series(fit.curves.error_quantiles[:, 0], self.q, copy=True)
        names = [fit.design.terms[j] for j in locality.columns]
        table = pd.DataFrame(fit.curves.error_quantiles.T, columns=self.q, copy=True)
        nodes = zip(locality.nodes.T, names, strict=True)
        return table.set_index([pd.Index(values, name=name) for values, name in nodes])

    def error_density(self, at: Any) -> pd.Series:
        """Return the error's density at these values; if heteroskedastic, its mean over a grid."""
        limits.require_few(at, limits.MAX_POINTS, "points")
        at, distributions = check_points("at", at), self._fit.curves.distributions
        return pd.Series(sum(each.density(at) for each in distributions) / len(distributions), at)

    def mean_function(self, data: Any = None) -> pd.Series:
        """Return the mean function ``m(x)`` at each row. The unit effects average zero."""
        x, places, index = self._fit.rows(data)
        return pd.Series(scatter(self._fit.mean(x), places, index), index)

    def predict(self, data: Any = None) -> pd.DataFrame:
        """Return the average unit's quantiles at each row, a column a quantile."""
        x, places, index = self._fit.rows(data)
        return pd.DataFrame(scatter(self._fit.quantiles(x), places, index).T, index, self.q)

    def _bands(self, x: Floats, curves: Floats, draws: Floats, alpha: float) -> Floats:
        errors = curve_errors(self._fit.plan, self._fit.curves.parameters, draws, x)
        reach = critical_values(alpha, self.n_units - 1) * errors
        return curves + np.array([-reach, reach])

    def conf_int(
        self,
        data: Any = None,
        alpha: float = 0.05,
        n_boot: int = 499,
        seed: Any = None,
        *,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return pointwise intervals for `predict`, from resampling whole units.

        Parameters
        ----------
        data : table, optional
            The rows.
        alpha : float
            One less the level.
        n_boot, seed, n_jobs, progress
            As in the linear model's ``fit``.

        Returns
        -------
        pandas.DataFrame
            The limits in columns 0 and 1, indexed by quantile and then by the data's index.
        """
        alpha, bootstrap = check_share("alpha", alpha), Bootstrap.of(n_boot, seed, n_jobs, progress)
        x, places, index = self._fit.rows(data)
        curves = self._fit.quantiles(x)
        bands = scatter(self._bands(x, curves, self._fit.draws(bootstrap), alpha), places, index)
        tables = [pd.DataFrame(band.T, index) for band in bands.swapaxes(0, 1)]
        return pd.concat(tables, keys=self.q, names=["q"])

    def summary(self) -> Summary:
        """Return the sample, the basis, and the curves at a few values of each regressor."""
        return summarize(self._fit, as_notes(self._checks))

    def plot(
        self,
        terms: Any = None,
        *,
        n_boot: int = 0,
        alpha: float = 0.05,
        seed: Any = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot the curves over the data net of their effects, with other regressors at medians.

        Parameters
        ----------
        terms : str or list of str, optional
            The regressors. By default all but dummies, or on a single Axes the first.
        n_boot, alpha, seed
            With `n_boot` above zero, add the bands of `conf_int`.
        ax : Axes or array of Axes, optional
            Where to draw, one a regressor.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit, design, alpha = self._fit, self._fit.design, check_share("alpha", alpha)
        if terms is None:
            terms = [design.terms[j] for j in fit.shown]
            terms = terms[:1] if ax is not None and np.size(ax) == 1 else terms
        draws = fit.draws(Bootstrap.of(n_boot, seed)) if n_boot else None
        dots = np.random.default_rng(0).choice(self.nobs, min(self.nobs, _MOST_DOTS), replace=False)
        slices = {}
        for term in [terms] if isinstance(terms, str) else dict.fromkeys(terms):
            check_choice("A term to plot", term, fit.df)
            j = design.terms.index(term)
            values = design.x[j]
            x = fit.along(j, np.linspace(values.min(), values.max(), 200))
            net = fit.mean(fit.along(j, values[dots])) + fit.curves.mean.resid[dots]
            curves = fit.quantiles(x)
            bands = None if draws is None else self._bands(x, curves, draws, alpha)
            slices[term] = plots.Slice(values[dots], net, x[j], curves, bands)
        figure = plots.quantile_curves(slices, self.q, design.outcome, ax)
        return footnote(figure, self.caveats, ax is None)

    def __repr__(self) -> str:
        formula, quantiles = self._fit.source.formula.text, ", ".join(map(str, self.q))
        return f"<NonparametricResults: {formula}; q = {quantiles}; {self.nobs:,} observations>"
