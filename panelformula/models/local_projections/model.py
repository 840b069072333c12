"""`local_projections` and the model that it returns."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from panelformula._errors import OptionError
from panelformula._options import (
    check_count,
    check_flag,
    check_quantiles,
    is_several,
    reject_unknown,
)
from panelformula.base.diagnostics import held_back
from panelformula.data.conversion import as_frame
from panelformula.formula.namespace import capture
from panelformula.formula.parsing import at_horizon, parse
from panelformula.models.local_projections.results import LocalProjectionResults, naming_horizon
from panelformula.models.quantreg.estimators import ESTIMATORS
from panelformula.models.quantreg.factors.options import Factors
from panelformula.models.quantreg.model import QuantileModel, build_model

#: Ten years of months. Each horizon is a fit of its own, and keeps its own sample.
MAX_HORIZON = 120


def local_projections(
    formula: str,
    data: Any,
    *,
    horizons: Sequence[int] = range(9),
    cumulative: bool = False,
    unit: str | None = None,
    time: str | None = None,
    step: float | str | None = None,
    factors: int | str | Sequence[str] | Factors | None = None,
    estimator: str | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    **unknown: Any,
) -> "LocalProjections":
    """Set up quantile impulse responses: a regression of the outcome h periods on, for each h.

    Parameters
    ----------
    formula : str
        As for `quantreg`, with the outcome undated: ``"y ~ shock + lag(y) | id"``.
    data : DataFrame, Table or dict
        A panel with a unit and a period.
    horizons : list of int
        The periods ahead, each from 0 to the limit of 120.
    cumulative : bool
        Fit ``lead(y, h) - lag(y)``, the change since before the shock, in place of ``lead(y, h)``.
        Give the outcome as a level, such as log GDP, and not as a growth rate.
    unit, time, step, factors, estimator, weights, subset, missing
        As for `quantreg`. `subset` chooses the periods of the shock; outcomes may lie beyond them.

    Returns
    -------
    LocalProjections

    Notes
    -----
    A coefficient is the effect on a quantile of the outcome h periods on, given today's regressors.
    It is not the path of a unit that stays at that quantile. Each horizon uses every observation
    that it can. Standard errors are Driscoll and Kraay's by default.

    With unit fixed effects there is a Nickell bias that grows with h, even with no lagged outcome.
    ``bias_corrected()`` removes it with a model of how the regressors respond to the error.

    References
    ----------
    Jordà, Ò. (2005). Estimation and inference of impulse responses by local projections. *American
    Economic Review* 95, 161-182.

    Mei, Z., Sheng, L. and Shi, Z. (2023). Nickell bias in panel local projection. arXiv:2302.13455.

    Examples
    --------
    >>> import panelformula as pfm
    >>> roads = pfm.datasets.load("driving")
    >>> formula = "log(totfatrte) ~ diff(unem) | state + year"
    >>> model = pfm.local_projections(formula, roads, horizons=range(3), cumulative=True)
    >>> result = model.fit(0.5).bias_corrected()
    >>> result.nobs.tolist(), result.correction
    ([1152, 1104, 1056], 'simulation')
    """
    reject_unknown(local_projections, unknown)
    parsed = parse(formula)
    cumulative = check_flag("cumulative", cumulative)
    namespace = capture(formula, subset)
    horizons = _read_horizons(horizons)
    # Converted once, so that all the horizons share one table.
    table = as_frame(data)
    sample = {"unit": unit, "time": time, "step": step, "weights": weights, "subset": subset}
    models = {}
    for horizon in horizons:
        with naming_horizon(horizon):
            shifted = at_horizon(formula, horizon, cumulative)
            models[horizon] = build_model(
                shifted, table, namespace, factors, estimator, missing=missing, **sample
            )
    if 0 in models and not cumulative and parsed.outcome.expr in models[0].exog_names:
        raise OptionError(
            "The outcome is itself a regressor, so at horizon 0 it would explain itself. To fit "
            "this model, start horizons= at 1."
        )
    return LocalProjections(parsed.text, parsed.outcome.expr, cumulative, models)


def _read_horizons(horizons: Any) -> list[int]:
    given = list(islice(horizons, MAX_HORIZON + 2)) if is_several(horizons) else []
    if not given:
        raise OptionError(
            f"horizons must list the periods ahead, as range(9) or [1, 4, 8] do; got {horizons!r}."
        )
    ordered = sorted(check_count("A horizon", horizon, 0, MAX_HORIZON) for horizon in given)
    if len(set(ordered)) < len(ordered):
        raise OptionError("horizons repeats a horizon. Give each one once.")
    return ordered


class LocalProjections:
    """Local projections bound to their data, from `local_projections`.

    Attributes
    ----------
    formula, endog_names, cumulative
        The formula and its outcome as given, and whether the responses are cumulative.
    """

    def __init__(
        self, formula: str, outcome: str, cumulative: bool, models: dict[int, QuantileModel]
    ) -> None:
        self.formula = formula
        self.endog_names = outcome
        self.cumulative = cumulative
        self._models = models

    def fit(self, q: float | Sequence[float] = 0.5, **options: Any) -> LocalProjectionResults:
        """Estimate one quantile or several at every horizon.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        **options
            Those of ``quantreg(...).fit``. ``cov_type`` is "driscoll-kraay" by default, or
            "cluster" if ``cluster=`` is given.

        Returns
        -------
        LocalProjectionResults
        """
        # A mean of the units' own slopes has no Driscoll-Kraay standard errors.
        estimator = ESTIMATORS[next(iter(self._models.values())).estimator]
        if options.get("cov_type") is None:
            by_period = options.get("cluster") is None and estimator.kind.common_slopes
            options["cov_type"] = "driscoll-kraay" if by_period else "cluster"
        if is_several(q):
            q = check_quantiles(q)
        fits = {}
        for horizon, model in self._models.items():
            with naming_horizon(horizon), held_back():
                fit = model.fit(q, **options)._fit
            fits[horizon] = replace(fit, core=fit.core.at_horizon(horizon))
        return LocalProjectionResults(self, fits, is_several(q))._announced()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}; {len(self._models)} horizons>"
