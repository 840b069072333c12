"""The members that one quantile's results and a list's results have in common."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import check_share
from panelformula.base.diagnostics import (
    Diagnostic,
)
from panelformula.base.results import Description, Facts
from panelformula.data.accounting import copy_of
from panelformula.data.design import Dropped
from panelformula.inference.estimates import Estimates
from panelformula.inference.joint_tests import JointTest
from panelformula.inference.resampling import Bootstrap
from panelformula.linalg.groups import connected_sets, level_sums
from panelformula.models.quantreg import plots, summary
from panelformula.models.quantreg.corrections.subpanels import split
from panelformula.models.quantreg.coverage.experiment import Experiment
from panelformula.models.quantreg.coverage.results import CoverageCheck
from panelformula.models.quantreg.diagnostics.common_shocks import cross_sectional_dependence
from panelformula.models.quantreg.diagnostics.diagnose import diagnose
from panelformula.models.quantreg.forecasting.predictive import Predictive
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.mean.fit import MeanFit
from panelformula.models.quantreg.mean.results import LeastSquaresResults
from panelformula.models.quantreg.postestimation import instruments
from panelformula.models.quantreg.postestimation.compare_factors import refits
from panelformula.models.quantreg.postestimation.confidence_set import confidence_set
from panelformula.models.quantreg.postestimation.long_run import nickell_diagnostics
from panelformula.models.quantreg.postestimation.marginal_effects import MarginalEffects
from panelformula.models.quantreg.postestimation.prediction import Prediction, require_conditional
from panelformula.models.quantreg.regression_results import RegressionResults
from panelformula.report.numbers import counted, listed
from panelformula.report.record import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LinearResults(RegressionResults):
    """Results at the quantiles of a fit whose positions are `selected`."""

    #: Whether the user asked for a list of quantiles.
    _several: ClassVar[bool]

    def __init__(self, fit: LabelledFit, selected: range) -> None:
        self._fit = fit
        self._selected = selected

    @property
    def _estimates(self) -> Estimates:
        return self._fit.estimates(self._selected, self._several)

    @property
    def _description(self) -> Description:
        return self._fit.describe()

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        return diagnose(self._fit, self._selected)

    def _checks_on_request(self) -> list[Diagnostic]:
        estimator = self._fit.core.estimator
        if estimator.sample.units is None or estimator.sample.periods is None:
            return []
        return [cross_sectional_dependence(estimator)]

    def _facts(self) -> Facts:
        return summary.facts(self._fit, self._selected)

    def _tables(self, alpha: float) -> list[Table]:
        tables = super()._tables(alpha)
        for name in self._fit.core.estimator.component_names:
            title = f"{name.capitalize()} coefficients"
            tables.append(self._coefficient_table(self._component(name), alpha, title))
        return tables

    def _long_run_diagnostics(self) -> list[Diagnostic]:
        require_conditional(self._fit, "long_run()")
        return nickell_diagnostics(self._fit, self._estimates)

    def bias_corrected(self, method: str = "auto") -> Self:
        """Remove the incidental-parameter bias, Nickell's included, of fixed effects and factors.

        Parameters
        ----------
        method : {"auto", "jackknife", "simulation", "analytical"}
            Refit on halves of the panel; subtract the estimator's error on a simulated panel like
            this one; or subtract a formula for the leading bias. "auto" takes the jackknife where
            it is sound, and the summary says why it chose as it did.

        Returns
        -------
        New results of the same type, with the corrected estimate's own standard errors.
        """
        return type(self)(self._fit.corrected(method), self._selected)._announced(self)

    @property
    def bias(self) -> Any:
        """What a correction subtracted, laid out as `params`. It is zero before a correction."""
        estimates = self._estimates
        uncorrected = (self._fit.plain or self._fit).estimates(self._selected)
        return estimates.labelled(uncorrected.values - estimates.values)

    @property
    def subpanels(self) -> pd.DataFrame | None:
        """After the jackknife, the estimates on each subpanel, a column each; otherwise None.

        With a list of quantiles the index is the quantile and the term. A term that was left
        uncorrected is NaN.
        """
        core = self._fit.core
        if core.correction != "jackknife" or core.subpanels is None:
            return None
        names = [subpanel.name for subpanel in split(core.estimator)]
        values = np.where(core.corrected, core.subpanels, np.nan)
        chosen = values[:, self._selected][..., self._fit.kept]
        return pd.DataFrame(chosen.reshape(len(names), -1).T, self._estimates.index(), names)

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """How strongly the instruments move each endogenous regressor. None without instruments.

        A row a regressor: the ``f_statistic`` of the excluded instruments under the fit's own
        clusters, ``df_num``, ``df_denom``, ``p_value``, ``partial_r2``, and Sanderson and
        Windmeijer's (2016) ``conditional_f``, which is net of the other endogenous regressors.
        """
        return instruments.first_stage_table(self._fit) if self._fit.design.instruments else None

    def test_overidentification(self) -> JointTest:
        """Test that the instruments agree with each other, at all the quantiles together.

        Returns
        -------
        JointTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        return instruments.overidentification(self._fit, self._selected)

    def conf_set(self, term: str, alpha: float = 0.05) -> Any:
        """Return a confidence set for an endogenous slope that holds with weak instruments.

        Parameters
        ----------
        term : str
            The endogenous regressor. With several, the set is conservative.
        alpha : float
            One less the level.

        Returns
        -------
        list of (float, float)
            Its intervals, whose ends may be infinite. It is empty if the instruments disagree at
            every slope. A list of quantiles gives a dict of such lists.
        """
        alpha = check_share("alpha", alpha)
        [name] = self._fit.choose_terms([term])
        sets = [confidence_set(self._fit, k, name, alpha) for k in self._selected]
        if self._several:
            return dict(zip(self._fit.quantiles(self._selected), sets, strict=True))
        return sets[0]

    def test_means(self) -> JointTest:
        """Test that the means of ``estimator="mundlak"`` are not needed, at all the quantiles.

        A rejection says that the units' effects are related to the regressors.

        Returns
        -------
        JointTest
        """
        return summary.zero_means(self._fit, self._selected)

    def get_margeff(self, at: Any = None) -> MarginalEffects:
        """Estimate each variable's effect through all the terms that hold it.

        Parameters
        ----------
        at : dict, "mean" or "median", optional
            Values of columns, such as ``{"exper": [2, 6, 10]}``, in every combination and up to 200
            points; or the centre of each continuous column. The rest keep their observed values.

        Returns
        -------
        MarginalEffects
            With ``summary()``, ``summary_frame()``, ``tidy()``, ``margeff`` and ``margeff_se``.

        Notes
        -----
        The effect is a derivative averaged over the sample, or for a dummy or a category the mean
        change from 0 or from the reference. It follows a column through the formula, so write
        ``I(x**2)``: a square that is a column of its own counts as another variable. A variable
        that the fixed effects absorb is left out, and lagged outcomes are held fixed. The standard
        errors take the regressors as given.

        References
        ----------
        Wooldridge, J. M. (2010). *Econometric Analysis of Cross Section and Panel Data*. MIT Press.

        Examples
        --------
        >>> import panelformula as pfm
        >>> wages = pfm.datasets.load("wagepan")
        >>> result = pfm.quantreg("lwage ~ exper + I(exper**2) | nr", wages).fit()
        >>> result.get_margeff({"exper": [2, 10]}).margeff.round(2).to_dict()
        {'exper at exper = 2': 0.1, 'exper at exper = 10': 0.02}
        """
        return MarginalEffects(self, at)._announced(self)

    def get_prediction(self, data: Any = None) -> Prediction:
        """Estimate the average unit's quantile at given regressors, with a confidence interval.

        Parameters
        ----------
        data : table, optional
            The regressors' columns; the unit and the period only if there are lags. By default, the
            rows that the model was given.

        Returns
        -------
        Prediction
            With ``summary_frame()``, ``predicted_mean``, ``se_mean`` and ``conf_int()``.

        Notes
        -----
        Every fixed effect is at its mean, unlike in ``predict()``, and the standard error allows
        for that mean being estimated from a sample of units. The interval is for the quantile, not
        for an outcome. Corrected results also correct the mean fixed effect.

        References
        ----------
        Wooldridge, J. M. (2010). *Econometric Analysis of Cross Section and Panel Data*. MIT Press.

        Examples
        --------
        >>> import panelformula as pfm
        >>> result = pfm.quantreg("lwage ~ union | nr", pfm.datasets.load("wagepan")).fit()
        >>> prediction = result.bias_corrected().get_prediction({"union": [0, 1]})
        >>> prediction.predicted_mean.round(1).tolist()
        [1.7, 1.7]
        """
        require_conditional(self._fit, "get_prediction()")
        if not self._fit.core.estimator.kind.common_slopes:
            raise OptionError(
                'get_prediction() needs slopes that all units share. With estimator="mean-group", '
                "use predict() for each unit's own quantile."
            )
        return Prediction(self._fit, self._selected, self._estimates, data, self.caveats)

    def predictive(self, data: Any = None) -> Predictive:
        """Turn each row's predicted quantiles into a whole distribution, a skew t.

        Parameters
        ----------
        data : table, optional
            New rows of known units, as for ``predict()``. By default, the rows that were fitted.

        Returns
        -------
        Predictive
            With ``quantile(p)``, ``cdf(y)``, ``pdf(y)``, ``shortfall(p)``, ``plot()``,
            ``plot_density()`` and ``summary()``.

        Notes
        -----
        The fit needs four quantiles or more, such as 0.05, 0.25, 0.75 and 0.95. Predictions that
        cross are sorted, and counted in ``n_crossed``. Every method describes the skew t, which
        passes within ``largest_miss`` of the predictions. It takes the coefficients as known.

        References
        ----------
        Adrian, T., Boyarchenko, N. and Giannone, D. (2019). Vulnerable growth. *American Economic
        Review* 109, 1263-1289.

        Examples
        --------
        >>> import panelformula as pfm
        >>> roads = pfm.datasets.load("driving")
        >>> result = pfm.quantreg("lead(unem) ~ unem | state", roads).fit([0.1, 0.25, 0.75, 0.9])
        >>> forecast = result.predictive({"state": [1], "unem": [5.0]})
        >>> forecast.quantile(0.5).round().tolist()
        [5.0]
        """
        forecast = Predictive(self._fit, self._selected, data, self._diagnostics)
        return forecast._announced(self)

    def least_squares(self) -> LeastSquaresResults:
        """Fit the mean regression on the same sample, fixed effects, weights and clusters.

        Returns
        -------
        LeastSquaresResults
            Of least squares, or 2SLS with instruments. It goes into `etable`, and has the same
            tests, `delta_method`, `long_run` and event studies.

        Notes
        -----
        Clustered standard errors have fixest's small-sample factors. A bootstrap or a paper's
        formula gives way to clusters. The estimates are uncorrected, even if these
        are: call their own ``bias_corrected()``.

        References
        ----------
        Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with multiway
        clustering. *Journal of Business & Economic Statistics* 29, 238-249.

        Examples
        --------
        >>> import panelformula as pfm
        >>> result = pfm.quantreg("lwage ~ union | nr", pfm.datasets.load("wagepan")).fit()
        >>> result.least_squares().params.round(3).to_dict()
        {'union': 0.075}
        """
        return LeastSquaresResults(MeanFit(self._fit))._announced()

    def _mean_slopes(self) -> pd.Series:
        """Return the mean regression's slopes, named for a legend."""
        mean = MeanFit(self._fit)
        return pd.Series(mean.params, mean.terms, name=mean.title)

    @property
    def bootstrap_draws(self) -> pd.DataFrame | None:
        """The bootstrap's estimates, a row a draw, corrected as these are. None with no bootstrap.

        With a list of quantiles the columns are the quantile and the term. A term is NaN in a draw
        that cannot identify it.
        """
        estimates = self._estimates
        if estimates.draws is None:
            return None
        flat = estimates.draws.reshape(len(estimates.draws), -1)
        return pd.DataFrame(flat, columns=estimates.index(), copy=True)

    @property
    def _n_parameters(self) -> int:
        """The rank of one quantile's regressors, were fixed effects and loadings among them."""
        estimator = self._fit.core.estimator
        layout = estimator.effects
        count = len(self._fit.terms) - estimator.kind.shared_effects
        if layout.units is None:
            return count
        count += layout.block_size * layout.units.count
        if not estimator.kind.common_slopes:
            count += len(self._fit.terms) * (layout.units.count - 1)
        if self.factor_method == "joint" and estimator.factors:
            n_periods = estimator.factors.paths.shape[1]
            count += self.n_factors * (n_periods - layout.block_size)
        for codes, distinct in zip(
            layout.effects, estimator.sample.distinct_effects[1:], strict=True
        ):
            shared = max(
                len(np.unique(connected_sets(layout.units.codes, codes)[0])), layout.block_size
            )
            count += distinct * (int(codes.max()) + 1 - shared)
        return int(count)

    @property
    def df_model(self) -> int:
        """One quantile's coefficients, fixed effects and loadings, less one for a constant."""
        constant = "Intercept" in self._fit.terms or bool(self._fit.binding.effects)
        return self._n_parameters - constant

    @property
    def df_resid(self) -> int:
        """The observations less the parameters. Tests use ``df_inference``, and not this."""
        return len(self._fit.design.y) - self._n_parameters

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._fit.model

    @property
    def n_units(self) -> int | None:
        """The number of units, or None if the model has none."""
        return self._description.n_units

    @property
    def dropped(self) -> Dropped:
        """The observations left out, counted by reason, and the columns left out."""
        return copy_of(self._fit.dropped)

    @property
    def converged(self) -> bool:
        """Whether every solver reached its tolerance, those of a correction included."""
        return bool(self._fit.core.converged[self._selected].all())

    @property
    def cov_type(self) -> str:
        """How the standard errors were made, as ``cov_type=`` names it."""
        return self._fit.core.plan.covariance.name

    @property
    def correction(self) -> str | None:
        """The bias correction in these results, if any."""
        return self._fit.core.correction

    @property
    def n_boot_failed(self) -> int:
        """The number of bootstrap draws that gave no estimate."""
        return sum(self._fit.core.uncertainty.failed.values())

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        factors = self._fit.core.estimator.factors
        return factors.count if factors else 0

    @property
    def factor_method(self) -> str | None:
        """How factors were estimated: "means" or "joint". None if none were asked for."""
        return self._fit.binding.factor_choice.method

    @property
    def factors(self) -> pd.DataFrame | None:
        """The observed and then the estimated factors, a row a period. None without factors.

        Factors that are estimated jointly differ across quantiles, so for a list of quantiles their
        columns are the quantile and the factor.
        """
        if self._fit.core.estimator.factors is None:
            return None
        if self.factor_method == "joint" and self._several:
            return self._by_quantile([self._factors_at(k) for k in self._selected], "factor")
        return self._factors_at(self._selected[0])

    def _factors_at(self, k: int) -> pd.DataFrame:
        core = self._fit.core
        time = self._fit.design.time
        factors = core.estimator.factors_at(core.estimates[k])
        assert factors is not None and time is not None
        observed = self._fit.design.observed[factors.observed_kept]
        paths = [*(level_sums(time.codes, observed) / np.bincount(time.codes)), *factors.paths]
        values = np.reshape(paths, (len(paths), len(time.labels))).T
        return pd.DataFrame(values, time.labels.copy(), self._fit.factor_names)

    def _by_quantile(self, tables: list[pd.DataFrame], name: str) -> pd.DataFrame:
        quantiles = self._fit.quantiles(self._selected)
        return pd.concat(tables, axis=1, keys=quantiles, names=["q", name])

    def check_coverage(
        self,
        n_sim: int = 200,
        alpha: float = 0.05,
        seed: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> CoverageCheck:
        """Find out by simulation whether the confidence intervals cover on this very panel.

        Outcomes with a known truth are drawn on your own regressors, gaps, weights and clusters.
        Each is fitted as these results were, with the same correction and covariance.

        Parameters
        ----------
        n_sim : int
            The number of simulated outcomes. With 200, a coverage of 95% is measured to within
            about 3 percentage points.
        alpha : float
            One minus the confidence level.
        seed, n_jobs, progress
            As for the bootstrap in ``fit``. A seed gives the same answer for any `n_jobs`.

        Returns
        -------
        CoverageCheck
            With ``summary()``, ``tidy()`` and ``joint_tests``.

        Notes
        -----
        The outcomes come from the working model of the bias correction, with common shocks if the
        residuals show them. So the check finds failures that come from the design, such as short
        series, few clusters or ignored shocks. It cannot show that the model is wrong. It costs
        `n_sim` fits, and with ``cov_type="bootstrap"`` as many whole bootstraps.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.galvao_kato(n_units=500, n_periods=8, seed=0)
        >>> result = pfm.quantreg("y ~ x | id", data).fit(0.1)
        >>> check = result.check_coverage(20, seed=0, progress=False)
        >>> bool(check.tidy()["coverage"].item() < 0.8)
        True
        """
        draws = Bootstrap.of(n_sim, seed, n_jobs, progress, option="n_sim", title="Coverage")
        experiment = Experiment.of(self._fit, self._selected, check_share("alpha", alpha))
        return CoverageCheck(experiment, draws)

    def compare_factors(self, counts: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Fit the model again with other counts of factors, and correct each fit as this one is.

        Parameters
        ----------
        counts : list of int, optional
            By default, from none to two more than this fit has.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The rows of ``tidy()`` for each count, with the columns ``n_factors`` and
            ``factor_method``. Its ``attrs["caveats"]`` has each count's caveats.

        Notes
        -----
        Too few factors bias the slopes, and too many only cost precision (Moon and Weidner 2015).
        So look for the count from which the slopes stop moving. Factors are estimated jointly,
        unless this fit took them from the period means and those can give the count.

        References
        ----------
        Moon, H. R. and Weidner, M. (2015). Linear regression for panel with unknown number of
        factors as interactive fixed effects. *Econometrica* 83, 1543-1579.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.chen(n_units=60, n_periods=40, seed=0)
        >>> result = pfm.quantreg("y ~ x1 + x2 + x3 | id", data, factors=1).fit(0.5)
        >>> result.compare_factors([0, 1, 2])["n_factors"].unique().tolist()
        [0, 1, 2]
        """
        tables = []
        caveats = []
        for count, fit in refits(self._fit, counts):
            result = type(self)(fit, self._selected)
            table = result.tidy(alpha)
            table.attrs = {}
            table.insert(0, "n_factors", count)
            tables.append(table.assign(factor_method=result.factor_method))
            caveats += [f"With {counted(count, 'factor')}: {text}" for text in result.caveats]
        table = pd.concat(tables, ignore_index=True)
        table.attrs["caveats"] = tuple(caveats)
        return table

    @property
    def unit_params(self) -> pd.DataFrame | None:
        """Each unit's own slopes under ``estimator="mean-group"``, in a row each; otherwise None.

        With a list of quantiles the columns are the quantile and the term. They are never
        bias-corrected.
        """
        fit = self._fit
        tables = []
        for k in self._selected:
            slopes = fit.core.estimator.unit_slopes(fit.core.estimates[k])
            if slopes is None or fit.design.unit is None:
                return None
            tables.append(
                pd.DataFrame(slopes[fit.kept].T, fit.design.unit.labels.copy(), fit.terms)
            )
        return self._by_quantile(tables, "term") if self._several else tables[0]

    def plot_unit_params(
        self, terms: Any = None, *, alpha: float = 0.05, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot the units' own slopes under ``estimator="mean-group"``, with their mean.

        One quantile's slopes are drawn in rising order. A list of quantiles gives a box for each.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all, or the first if `ax` is a single Axes.
        alpha : float
            One minus the confidence level of the mean's interval.
        ax : Axes or array of Axes, optional
            Where to draw, one a term.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        slopes = self.unit_params
        if slopes is None:
            raise OptionError('This model has no slopes by unit. Use estimator="mean-group".')
        chosen = self._fit.choose_terms(terms)
        if terms is None and ax is not None and np.size(ax) == 1:
            chosen = chosen[:1]
        if not self._several:
            slopes = self._by_quantile([slopes], "term")
        band = f"{100 - 100 * alpha:g}% confidence interval"
        figure = plots.unit_slopes(slopes, self.tidy(alpha), chosen, band, ax)
        return self._with_caveats(figure, caveats, ax)

    def _component(self, name: str) -> Estimates:
        core = self._fit.core
        names = core.estimator.component_names
        if name not in names:
            raise AttributeError(f'Only estimator="moments" has {name} coefficients.')
        position = len(core.estimates) + names.index(name)
        return self._fit.estimates(range(position, position + 1))

    @property
    def location(self) -> pd.Series:
        """The location coefficients of ``estimator="moments"``."""
        location = self._component("location")
        return location.labelled(location.values)

    @property
    def scale(self) -> pd.Series:
        """The scale coefficients of ``estimator="moments"``."""
        scale = self._component("scale")
        return scale.labelled(scale.values)

    def plot_factors(self, *, ax: Any = None, caveats: bool = True) -> "Figure":
        """Plot the factors over time, and the eigenvalues against the threshold.

        Factors that were estimated jointly are those of the quantile nearest the median.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            Where to draw. A single one gets the factors alone.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        no_factors = OptionError("This model has no factors to plot. Fit one with factors=.")
        if self._fit.core.estimator.factors is None:
            raise no_factors
        quantiles = self._fit.core.plan.quantiles
        paths = self._factors_at(min(self._selected, key=lambda k: abs(quantiles[k] - 0.5)))
        eigenvalues, threshold = self._fit.binding.factor_choice.eigenvalues
        if paths.empty and not len(eigenvalues):
            raise no_factors
        figure = plots.factors(paths, eigenvalues, threshold, ax)
        return self._with_caveats(figure, caveats, ax)

    def _summed_up(self) -> str:
        return f"q = {listed(self._fit.quantiles(self._selected), 20)}; {super()._summed_up()}"
