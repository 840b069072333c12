"""Distributional difference in differences: `did` and the model that it returns."""

from functools import partial
from typing import Any

from panelformula._errors import OptionError
from panelformula._options import (
    check_choice,
    check_quantiles,
    is_several,
    read_names,
    reject_unknown,
)
from panelformula.base.model import Model
from panelformula.data.conversion import as_frame
from panelformula.data.table import Table
from panelformula.formula.namespace import capture
from panelformula.formula.source import Source
from panelformula.inference.resampling import Bootstrap
from panelformula.models.did import study
from panelformula.models.did.effects import Method
from panelformula.models.did.fit import fit_effects
from panelformula.models.did.results import DidResults

_DRAWS = 999
# With covariates a draw refits hundreds of quantile regressions. This many draws leave a standard
# error a simulation error of 1 / sqrt(2 * 199), or 5%.
_DRAWS_WITH_COVARIATES = 199


def did(
    formula: str,
    data: Any,
    *,
    cohort: str | None = None,
    treatment: str | None = None,
    method: str = "cic",
    control: str = "not-yet",
    ties: str = "spread",
    unit: str | None = None,
    time: str | None = None,
    step: float | str | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    **unknown: Any,
) -> "DidModel":
    """Set up a difference in differences for quantiles, where units adopt a treatment in turn.

    Each cohort is compared only with units that are untreated at the time, so the effects may
    differ between cohorts and over time.

    Parameters
    ----------
    formula : str
        ``"y ~ 1 | id + year"`` for a panel, or ``"y ~ 1 | year"`` for repeated cross-sections.
        Data with many rows to an id and period, such as people in states, are cross-sections too.
        Changes in changes takes covariates, as in ``"y ~ x | id + year"``.
    data, unit, time, step, weights, subset, missing
        As in `quantreg`.
    cohort : str
        The column of each unit's first treated period. The never treated have a missing value,
        infinity, 0 or anything past the last period.
    treatment : str
        In place of `cohort`, a 0/1 column that turns 1 when a unit is treated, and stays 1.
    method : {"cic", "qdid", "copula"}
        Changes in changes, quantile difference in differences, or the copula method. The last
        needs a panel with two periods before the treatment.
    control : {"not-yet", "never"}
        Compare a cohort with all units that are not yet treated, or only with the never treated.
    ties : {"spread", "top", "bottom"}
        For changes in changes, the rank of an outcome that some controls share. It is spread over
        their ranks, or is the top one, which gives the effect's lower bound, or the bottom one.

    Returns
    -------
    DidModel

    Notes
    -----
    The estimate is the quantile treatment effect on the treated (QTT): the gap between a quantile
    of the treated observations' outcomes, and the same quantile of what those would have been. It
    is not the effect on the unit at that rank.

    Changes in changes takes the untreated outcome to be an increasing function, which may change
    each period, of a trait whose distribution is stable within each cohort. It alone gives the same
    counterfactual in levels as in logs. "qdid" takes each quantile to follow parallel trends. The
    copula method takes the distribution of changes to be the same for the treated as for the
    controls, and the dependence between a unit's level and its next change to be stable.

    References
    ----------
    Athey, S. and Imbens, G. W. (2006). Identification and inference in nonlinear
    difference-in-differences models. *Econometrica* 74, 431-497.

    Callaway, B. and Li, T. (2019). Quantile treatment effects in difference in differences models
    with panel data. *Quantitative Economics* 10, 1579-1618.

    Melly, B. and Santangelo, G. (2015). The changes-in-changes model with covariates. Working
    paper.

    Examples
    --------
    The treatment adds 1 to every outcome here.

    >>> import numpy as np, pandas as pd, panelformula as pfm
    >>> unit, year = np.indices((3000, 4)).reshape(2, -1)
    >>> data = pd.DataFrame({"id": unit, "year": 2001 + year})
    >>> data["first"] = np.array([2003, 2004, 0])[unit % 3]
    >>> treated = (data["first"] > 0) & (data["year"] >= data["first"])
    >>> data["y"] = year + treated + np.random.default_rng(0).normal(0, 0.3, len(data))
    >>> result = pfm.did("y ~ 1 | id + year", data, cohort="first").fit([0.25, 0.75], n_boot=99)
    >>> result.params.round(1)
         0.25  0.75
    QTT   1.0   1.0
    >>> result.aggregate("event").att.abs().round(1).to_dict()
    {'event[-3]': 0.0, 'event[-2]': 0.0, 'event[-1]': 0.0, 'event[0]': 1.0, 'event[1]': 1.0}
    """
    reject_unknown(did, unknown)
    check_choice("method", method, ("cic", "qdid", "copula"))
    check_choice("control", control, ("not-yet", "never"))
    check_choice("ties", ties, ("spread", "top", "bottom"))
    if (cohort is None) == (treatment is None):
        raise OptionError(
            "Give either cohort=, the column of each unit's first treated period, or treatment=, "
            "a 0/1 column that turns 1 when a unit is treated."
        )
    for name, column in (("cohort", cohort), ("treatment", treatment), ("unit", unit)):
        if not isinstance(column, str | None):
            raise OptionError(
                f"{name} must be the name of one column; got {type(column).__name__}."
            )
    namespace = capture(formula, subset)
    frame = as_frame(data)
    source = Source(
        formula,
        frame,
        namespace,
        unit=unit,
        time=study.find_time(formula, Table(frame), unit) if time is None else time,
        step=step,
        weights=weights,
        subset=subset,
        missing=missing,
    )
    source.refuse_instruments("did()", "the models of quantreg()")
    panel = study.read_panel(source, step)
    cohorts, unusable = study.read_adoption(source, panel, cohort, treatment, missing)
    build = partial(study.build_study, source, panel, cohorts, unusable, method, control)
    return DidModel(source, build, Method(method, ties))


class DidModel(Model):
    """A distributional difference in differences bound to its data, from `did`."""

    def __init__(self, source: Source, build: "partial[study.Study]", method: Method) -> None:
        super().__init__(source)
        self._build = build
        self._method = method
        self._study = build(None)
        if method.ties != "spread" and (method.name != "cic" or self._study.covariates):
            raise OptionError(
                'ties= applies only to method="cic" without covariates. Leave it out.'
            )

    def fit(
        self,
        q: Any = 0.5,
        *,
        cluster: str | None = None,
        n_boot: int | None = None,
        seed: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **unknown: Any,
    ) -> DidResults:
        """Estimate the effects at some quantiles and on the mean, with bootstrap standard errors.

        Parameters
        ----------
        q : float or list of float
            The quantiles.
        cluster : str, optional
            The level at which the treatment was assigned, such as ``"state"``. By default the
            clusters are the units, or the rows if there are none.
        n_boot : int, optional
            The number of bootstrap draws: by default 999, or 199 with covariates.
        seed : int or numpy.random.Generator, optional
            Sets the draws. Without one they are the same in every run.
        n_jobs : int
            The number of processes, which does not change the results. -1 uses every core.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after a few seconds.

        Returns
        -------
        DidResults
        """
        reject_unknown(self.fit, unknown)
        quantiles = check_quantiles(q)
        if n_boot is None:
            n_boot = _DRAWS_WITH_COVARIATES if self._study.covariates else _DRAWS
        bootstrap = Bootstrap.of(n_boot, 0 if seed is None else seed, n_jobs, progress)
        chosen = self._study
        if cluster is not None:
            names = read_names("cluster", cluster)
            if len(names) != 1:
                raise OptionError(
                    f"did() clusters by one column; got {len(names)}. Name the level at which the "
                    "treatment was assigned."
                )
            chosen = self._build(names[0])
        fit = fit_effects(chosen, self._method, quantiles, bootstrap)
        return DidResults(fit, "overall", is_several(q))._announced()
