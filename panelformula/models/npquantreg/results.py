"""The results of `npquantreg`."""

from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._options import check_choice, check_share, read_names, read_numbers
from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic
from panelformula.base.results import Description, Facts, Results
from panelformula.data.accounting import copy_of, sample_facts, scatter
from panelformula.data.design import Dropped
from panelformula.inference.estimates import Estimates
from panelformula.inference.hypotheses import critical_values
from panelformula.inference.resampling import Bootstrap
from panelformula.models.npquantreg import diagnostics, plots
from panelformula.models.npquantreg.curves import curve_errors
from panelformula.models.npquantreg.fit import CurveFit
from panelformula.report.numbers import brief, listed, number, span
from panelformula.report.record import Table
from panelformula.smoothing.scale import quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More only darken the plot, and swell a vector file.
_MOST_DOTS = 4000
# The quartiles and the usual tails, at which the summary reads each curve.
_PERCENTILES = (5, 25, 50, 75, 95)


class NonparametricResults(Results):
    """Quantile curves for the average unit, from ``npquantreg(...).fit(q)``.

    `params` and `tidy` have each regressor's average slope by quantile, which for a dummy is its
    shift. `predict` and `conf_int` describe the curves themselves.

    Methods that take `data` need only the regressors' columns, and by default use the rows that
    the model was given. Outside the sample's range they give NaN, with a warning.
    """

    def __init__(self, fit: CurveFit) -> None:
        self._fit = fit

    @property
    def _estimates(self) -> Estimates:
        return self._fit.estimates

    @property
    def _description(self) -> Description:
        design = self._fit.design
        unit = design.effects[0]
        return Description(
            title="Nonparametric quantile curves (Yan and Li 2018)",
            formula=self._fit.source.formula.text,
            outcome=design.outcome,
            estimator="nonparametric",
            standard_errors="bootstrap" if self._fit.plan.grid.columns else f"by {unit.name}",
            n_observations=len(design.y),
            n_units=len(unit.labels),
            fixed_effects=[effect.name for effect in design.effects],
        )

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        return list(diagnostics.diagnose(self._fit))

    @property
    def _several_quantiles(self) -> bool:
        return len(self.q) > 1

    @property
    def params(self) -> pd.DataFrame:
        """Each regressor's slope averaged over the sample, with a column for each quantile."""
        slopes = self._fit.average_slopes(self._fit.curves.parameters)
        return pd.DataFrame(slopes.T, list(self.df), self.q)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._fit.model

    @property
    def q(self) -> list[float]:
        """The quantiles, in rising order."""
        return list(self._fit.plan.quantiles)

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
        fit = self._fit
        grid = fit.plan.grid
        if not grid.columns:
            return pd.Series(fit.curves.error_quantiles[:, 0], self.q, copy=True)
        names = [fit.design.terms[j] for j in grid.columns]
        table = pd.DataFrame(fit.curves.error_quantiles.T, columns=self.q, copy=True)
        nodes = zip(grid.nodes.T, names, strict=True)
        return table.set_index([pd.Index(values, name=name) for values, name in nodes])

    def error_density(self, at: Any) -> pd.Series:
        """Return the error's density at these values; if heteroskedastic, its mean over a grid."""
        at = read_numbers("at", at)
        distributions = self._fit.curves.distributions
        return pd.Series(
            sum(errors.density(at) for errors in distributions) / len(distributions), at
        )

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

    def conf_int(  # type: ignore[override]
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

        Those of the average slopes are in `tidy`.

        Parameters
        ----------
        data : table, optional
            The rows. A number in its place is read as `alpha`.
        alpha : float
            One minus the confidence level.
        n_boot, seed, n_jobs, progress
            As in the linear model's ``fit``.

        Returns
        -------
        pandas.DataFrame
            The limits in columns 0 and 1, indexed by quantile and then by the data's index.
        """
        if isinstance(data, Real):
            alpha = float(data)
            data = None
        alpha = check_share("alpha", alpha)
        bootstrap = Bootstrap.of(n_boot, seed, n_jobs, progress)
        x, places, index = self._fit.rows(data)
        curves = self._fit.quantiles(x)
        bands = scatter(self._bands(x, curves, self._fit.draws(bootstrap), alpha), places, index)
        tables = [pd.DataFrame(band.T, index) for band in bands.swapaxes(0, 1)]
        return pd.concat(tables, keys=self.q, names=["q"])

    def _facts(self) -> Facts:
        fit = self._fit
        grid = fit.plan.grid
        errors = "symmetric, with the same distribution everywhere"
        covariance = f"clustered by {fit.design.effects[0].name}"
        if grid.columns:
            pairs = zip(grid.columns, grid.bandwidths, strict=True)
            widths = listed(f"{fit.design.terms[j]} (bandwidth {brief(h)})" for j, h in pairs)
            errors = f"symmetric, with a distribution that varies with {widths}"
            covariance = f"bootstrap by {fit.design.effects[0].name}"
        cutoff = span(distribution.cutoff for distribution in fit.curves.distributions)
        cutoff += ", as given" if fit.plan.cutoff else ", chosen from the data"
        sizes = listed((f"{name} df {df}" for name, df in fit.df.items()), 12)
        return [
            ("Formula", fit.source.formula.text),
            *sample_facts(fit.design, fit.dropped),
            ("Basis", f"{fit.basis}: {sizes}"),
            ("Errors", errors),
            ("Cut-off", cutoff),
            ("Covariance", covariance),
        ]

    def _tables(self, alpha: float) -> list[Table]:
        slopes = self._estimates
        title = "Average slopes"
        if not self._fit.plan.grid.columns:
            slopes = slopes.vector(0)
            title += ", which are the same at every quantile"
        return [self._coefficient_table(slopes, alpha, title), self._table_of_curves()]

    def _table_of_curves(self) -> Table:
        """Read the curves at a few percentiles of each regressor."""
        fit = self._fit
        resolution = float(np.abs(fit.curves.mean.resid).mean()) / 10
        rows: list[list[str]] = []
        rules = []
        for j in fit.shown:
            values = np.array([quantile(fit.design.x[j], level / 100) for level in _PERCENTILES])
            x = fit.along(j, values)
            rules.append(len(rows))
            for k, cells in enumerate(np.vstack([fit.mean(x), fit.quantiles(x)]).T):
                name = "" if k else fit.design.terms[j]
                outcomes = [number(cell, 4, resolution) for cell in cells]
                rows.append([name, f"{_PERCENTILES[k]}%", number(values[k]), *outcomes])
        header = ["", "percentile", "value", "mean", *(f"q = {q:g}" for q in self.q)]
        return Table([header], rows, "The curves", labels=2, rules=rules)

    def plot(
        self,
        terms: Any = None,
        *,
        n_boot: int = 0,
        alpha: float = 0.05,
        seed: Any = None,
        ax: Any = None,
        caveats: bool = True,
    ) -> "Figure":
        """Plot the curves over the data net of their effects, with other regressors at medians.

        Parameters
        ----------
        terms : str or list of str, optional
            The regressors. By default all but dummies, or on a single Axes the first.
        n_boot, alpha, seed
            With `n_boot` above zero, add the bands of `conf_int`.
        ax : Axes or array of Axes, optional
            Where to draw, one for each regressor.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit = self._fit
        design = fit.design
        alpha = check_share("alpha", alpha)
        if terms is None:
            terms = [design.terms[j] for j in fit.shown]
            terms = terms[:1] if ax is not None and np.size(ax) == 1 else terms
        draws = fit.draws(Bootstrap.of(n_boot, seed)) if n_boot else None
        dots = np.random.default_rng(0).choice(self.nobs, min(self.nobs, _MOST_DOTS), replace=False)
        slices = {}
        for term in dict.fromkeys(read_names("terms", terms)):
            check_choice("A term to plot", term, fit.df)
            j = design.terms.index(term)
            values = design.x[j]
            x = fit.along(j, np.linspace(values.min(), values.max(), 200))
            net = fit.mean(fit.along(j, values[dots])) + fit.curves.mean.resid[dots]
            curves = fit.quantiles(x)
            bands = None if draws is None else self._bands(x, curves, draws, alpha)
            slices[term] = plots.Slice(values[dots], net, x[j], curves, bands)
        figure = plots.quantile_curves(slices, self.q, design.outcome, ax)
        return self._with_caveats(figure, caveats, ax)

    def _summed_up(self) -> str:
        return f"q = {listed(self.q, 20)}; {self.nobs:,} observations"
