"""Linear quantile models: `quantreg` and the model that it returns."""

import copy
from collections.abc import Sequence
from itertools import compress
from typing import Any

from panelformula._errors import DataError
from panelformula._options import (
    MAX_LAGS,
    check_choice,
    check_count,
    check_quantiles,
    is_several,
    reject_unknown,
)
from panelformula.base.model import Model
from panelformula.data.design import Design
from panelformula.formula.namespace import Namespace, capture
from panelformula.formula.source import Source
from panelformula.inference.resampling import Bootstrap
from panelformula.models.quantreg import fit_options
from panelformula.models.quantreg.binding import Binding, bind
from panelformula.models.quantreg.estimators import ESTIMATORS
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.factors.options import Factors, read_factors
from panelformula.models.quantreg.fit import Fit
from panelformula.models.quantreg.forecasting.backtest import Refit, run_backtest
from panelformula.models.quantreg.forecasting.backtest_results import Backtest
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.plan import Plan
from panelformula.models.quantreg.results import QuantileProcessResults, QuantileResults


def quantreg(
    formula: str,
    data: Any,
    *,
    unit: str | None = None,
    time: str | None = None,
    step: float | str | None = None,
    factors: int | str | Sequence[str] | Factors | None = None,
    estimator: str | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    **unknown: Any,
) -> "QuantileModel":
    """Set up a linear quantile regression, with fixed effects or factors.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2 | id + year"``. Fixed effects follow ``|``; without it the model is
        pooled. Instruments come last, as in ``"y ~ x | id | d ~ z"``. For a treatment that units
        adopt at different times, ``sunab(first_treat, year)`` gives each cohort its own path.
        A formula runs Python code, so never take one from an untrusted source.
    data : DataFrame, Table or dict
        A pandas or polars DataFrame, a pyarrow Table or a dict of columns. It is not changed.
    unit : str, optional
        The unit column, which lags follow and standard errors are clustered by. By default the
        first fixed effect that does not mark time. Naming it adds no fixed effect.
    time : str, optional
        The period column. By default the second index level, or the one column with a name such
        as year or date that identifies each unit's rows.
    step : number or str, optional
        The distance from one period to the next, which one lag spans: a number for numeric
        periods, or text such as "year", "2 years", "quarter" or "10 days". By default, what most
        gaps within units agree on.
    factors : int, "auto", "averages", list of str or Factors, optional
        Common factors on which each unit has its own loadings: how many to estimate, or the
        columns that hold them. See `Factors` for the methods, and for "averages".
    estimator : str, optional
        By default "smoothed", or "exact" for a pooled model, or "iv" with instruments. The others
        are "twostep", "canay", "moments", "penalized", "nonadditive", "unconditional", "mundlak",
        "minimum-distance" and "mean-group".
    weights : str or array_like, optional
        Multiply each observation's loss.
    subset : str or array_like, optional
        The rows to use: a mask, a query such as ``"year >= 1990"``, or index labels.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.

    Returns
    -------
    QuantileModel

    Notes
    -----
    The outcome's quantile is taken to be linear in the regressors, with fixed effects that may
    differ at each quantile. So a slope describes a unit's own distribution: the 0.1 quantile is a
    bad period for that unit, and not a unit at the bottom of the population. "unconditional" and
    "nonadditive" describe the population instead.

    Each fixed effect rests on its unit's T observations, which gives the slopes an
    incidental-parameter bias of order 1/T. Report ``fit(q).bias_corrected()``, and read its
    ``caveats``. The outcome should be continuous, and a unit needs about two observations beyond
    the quantile.

    References
    ----------
    Galvao, A. F. and Kato, K. (2016). Smoothed quantile regression for panel data. *Journal of
    Econometrics* 193, 92-112.

    Koenker, R. and Bassett, G. (1978). Regression quantiles. *Econometrica* 46, 33-50.

    The summary names the paper behind each other estimator.

    Examples
    --------
    The union premium at the lower quartile, with fixed effects for men and for years:

    >>> import panelformula as pfm
    >>> wages = pfm.datasets.load("wagepan")
    >>> model = pfm.quantreg("lwage ~ union + married + expersq | nr + year", wages)
    >>> result = model.fit(q=0.25)
    >>> print(f"{result.params['union']:.2f}")
    0.04
    >>> corrected = result.bias_corrected()
    >>> corrected.nobs, corrected.n_units
    (4360, 545)

    Correlated random effects keep a regressor that is constant within units:

    >>> pfm.quantreg("lwage ~ union + educ | nr", wages, estimator="mundlak").exog_names
    ['Intercept', 'union', 'educ', 'mean(union)']
    """
    reject_unknown(quantreg, unknown)
    sample = {"unit": unit, "time": time, "step": step, "weights": weights, "subset": subset}
    namespace = capture(formula, subset)
    return build_model(formula, data, namespace, factors, estimator, missing=missing, **sample)


def build_model(
    formula: str,
    data: Any,
    namespace: Namespace,
    factors: Any,
    estimator: str | None,
    **sample: Any,
) -> "QuantileModel":
    """Bind a formula to its data, given the caller's variables and the options of `Source`."""
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATORS)
    factors = read_factors(factors)
    named = ESTIMATORS[estimator] if estimator else None
    source = Source(
        formula,
        data,
        namespace,
        observed=factors.observed if factors else (),
        absorb_unit=named is not None and named.kind.pools_units,
        takes_sunab=True,
        **sample,
    )
    method = named or _default_estimator(source)
    fit_options.check_formula(method, source, factors)
    return QuantileModel(source, method, factors)


def _default_estimator(source: Source) -> type[Estimator]:
    if source.formula.instruments:
        return ESTIMATORS["iv"]
    return ESTIMATORS["smoothed" if source.formula.effects else "exact"]


class QuantileModel(Model):
    """A linear quantile model bound to its data, from `quantreg`."""

    def __init__(self, source: Source, method: type[Estimator], factors: Factors | None) -> None:
        super().__init__(source)
        self._method = method
        self._factors = factors
        self._names: list[str] | None = None
        # What "." stands for depends on the clusters, which only fit() knows.
        self._binding = None if "." in source.formula.regressors else bind(source, method, factors)

    @property
    def estimator(self) -> str:
        """The estimator's name."""
        return self._method.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the terms in the fit."""
        if self._names is not None:
            return list(self._names)
        bound = self._bind([])
        return list(compress(bound.names, bound.estimator.kept))

    def _bind(self, clusters: Sequence[str]) -> Binding:
        if self._binding and not clusters:
            return self._binding
        return bind(self._source, self._method, self._factors, clusters, self._binding)

    def _as_fitted(self, bound: Binding) -> "QuantileModel":
        """Return the model to hand back. It differs only if the clusters settled what . means."""
        if self._binding:
            return self
        model = copy.copy(self)
        model._names = list(compress(bound.names, bound.estimator.kept))
        return model

    def _require_periods(self, design: Design, purpose: str) -> None:
        """Raise unless every observation has a period, which it may share with others."""
        self._source.require_order(purpose)
        if design.time is None:
            raise DataError(f"{purpose} needs every observation's period. Drop those with none.")

    def fit(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        cov_type: str | None = None,
        cluster: str | Sequence[str] | None = None,
        bandwidth: float | str | None = None,
        kernel: int | None = None,
        lags: int | None = None,
        penalty: float | None = None,
        n_boot: int = 999,
        seed: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        **unknown: Any,
    ) -> Any:
        """Estimate one quantile or several.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        cov_type : {"cluster", "driscoll-kraay", "kernel", "bootstrap"}, optional
            By default "cluster", or "bootstrap" for the penalized estimator. "driscoll-kraay"
            allows for shocks common to all units. "kernel" is the source paper's plug-in formula.
        cluster : str or list of two str, optional
            By default the unit, or with none the observation.
        bandwidth : float or "paper", optional
            Of the smoothed loss, in the outcome's units. "paper" uses the source paper's constants.
        kernel : {2, 4, 8}, optional
            The order of the smoothed loss's kernel.
        lags : int, optional
            The autocovariances in the kernel covariance and the analytical correction, or else
            in Driscoll and Kraay's, which then has Bartlett weights.
        penalty : float, optional
            The penalized estimator's weight on ``sum |a_i|``; 1 by default.
        n_boot : int
            The number of bootstrap draws.
        seed : int or numpy.random.Generator, optional
            Makes the bootstrap repeatable, whatever `n_jobs` is.
        n_jobs : int
            The bootstrap's processes; -1 for one a core.
        progress : bool, optional
            Show the progress of a bootstrap, or of a grid of over eight quantiles. By default it
            shows after three seconds.
        maxiter, tol : optional
            The solver's limit on iterations, and its relative tolerance.

        Returns
        -------
        QuantileResults or QuantileProcessResults
            The second for a list of quantiles.

        Notes
        -----
        The estimate is not yet corrected for incidental-parameter bias: call ``bias_corrected()``
        on the results. A list of quantiles has one joint covariance, which tests across quantiles
        and uniform bands need.

        Clusters by unit allow any dependence within a unit, and none between units. If units share
        shocks that period effects do not remove, use factors, or with many periods
        "driscoll-kraay". Critical values are Student's t, except under "kernel".

        References
        ----------
        Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with multiway
        clustering. *Journal of Business & Economic Statistics* 29, 238-249.

        Driscoll, J. C. and Kraay, A. C. (1998). Consistent covariance matrix estimation with
        spatially dependent panel data. *The Review of Economics and Statistics* 80, 549-560.

        Examples
        --------
        The true slopes are 0.62 and 1.38 here, and these are not yet corrected.

        >>> import panelformula as pfm
        >>> data = pfm.simulate.galvao_kato(n_units=500, n_periods=40, seed=0)
        >>> result = pfm.quantreg("y ~ x | id", data).fit(q=[0.25, 0.75])
        >>> result.params.loc["x"].round(2).tolist()
        [0.64, 1.35]
        >>> result.test_equal_slopes().pvalue < 0.01
        True
        """
        reject_unknown(self.fit, unknown)
        quantiles = check_quantiles(q)
        method = self._method
        given = {"bandwidth": bandwidth, "kernel": kernel, "lags": lags, "penalty": penalty}
        kind, clusters = fit_options.read_cov_type(method, cov_type, cluster)
        if kind.takes_lags and lags is not None:
            # These lags are the covariance's, and not the estimator's.
            lags = check_count("lags", given.pop("lags"), maximum=MAX_LAGS)
        tuning = fit_options.read_tuning(method, given | {"maxiter": maxiter, "tol": tol})
        drawing = {"n_boot": n_boot != 999, "seed": seed is not None, "n_jobs": n_jobs != 1}
        bootstrap = Bootstrap.of(n_boot, seed, n_jobs, progress)
        drawing["progress"] = progress is not None and len(quantiles) == 1
        fit_options.warn_if_idle(kind, drawing)

        bound = self._bind(clusters)
        design = bound.design
        estimator = bound.estimator
        fit_options.check_size(len(quantiles), len(bound.names))
        if kind.needs_time:
            self._require_periods(design, f'cov_type="{kind.name}"')
        if kind.plug_in:
            if design.unit and design.time and lags != 0:
                self._source.require_time(design, f'cov_type="{kind.name}"')
            lags = method.accepts.plug_in_lags if tuning.lags is None else tuning.lags
        covariance = fit_options.bind_covariance(kind, design, estimator, lags, bootstrap)
        core = Fit.of(estimator, Plan(quantiles, tuning, covariance))
        fit = LabelledFit(self._as_fitted(bound), self._source, bound, core)
        results = QuantileProcessResults if is_several(q) else QuantileResults
        return results(fit, range(len(quantiles)))._announced()

    def backtest(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        start: Any = None,
        horizon: int | None = None,
        bandwidth: float | str | None = None,
        kernel: int | None = None,
        penalty: float | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        **unknown: Any,
    ) -> Backtest:
        """Forecast each period from what was known at the time, and score the forecasts.

        Parameters
        ----------
        q : float or list of float
            The quantiles. With four or more, each forecast also gets a whole distribution.
        start : optional
            The first period to forecast from, as a value of the time column. By default, the one
            halfway through the sample.
        horizon : int, optional
            How many periods after its row's date an outcome is known. It is read from ``lead()``
            in the formula, so give it only for an outcome that you shifted yourself.
        bandwidth, kernel, penalty, maxiter, tol : optional
            As in `fit`. A default bandwidth is chosen again in every refit.
        n_jobs : int
            The number of processes, which does not change the results. -1 uses every core.
        progress : bool, optional
            Show a progress bar. By default it shows after three seconds.

        Returns
        -------
        Backtest
            With ``summary()``, ``tidy()``, ``forecasts`` and ``plot()``.

        Notes
        -----
        To forecast the rows of period s at horizon h, the model is refitted on the rows up to
        ``s - max(h, 1)``, whose outcomes were known by then. Transforms such as ``center()`` are
        learnt again. A column that you computed from the whole sample is taken as it is. The
        benchmark is each unit's own quantile over the same rows. The refits are not bias-corrected.

        References
        ----------
        Brownlees, C. and Souza, A. B. M. (2021). Backtesting global growth-at-risk. *Journal of
        Monetary Economics* 118, 312-330.

        Examples
        --------
        >>> import panelformula as pfm
        >>> roads = pfm.datasets.load("driving")
        >>> model = pfm.quantreg("lead(unem) ~ unem | state", roads)
        >>> model.backtest(0.9, start=1996).nobs
        384
        """
        reject_unknown(self.backtest, unknown)
        given = {"bandwidth": bandwidth, "kernel": kernel, "penalty": penalty}
        tuning = fit_options.read_tuning(self._method, given | {"maxiter": maxiter, "tol": tol})
        refit = Refit(self._method, self._factors, check_quantiles(q), tuning)
        return run_backtest(self._source, self._bind([]), refit, start, horizon, n_jobs, progress)
