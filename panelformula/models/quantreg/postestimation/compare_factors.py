"""The same fit with other counts of factors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from panelformula._errors import EstimationError, OptionError
from panelformula._options import check_count, read_list
from panelformula.data.panel_data import FactorRule
from panelformula.models.quantreg.estimators import ESTIMATORS, JOINT_ESTIMATORS
from panelformula.models.quantreg.factors.choice import choose_factors
from panelformula.models.quantreg.fit import Fit
from panelformula.models.quantreg.labelled_fit import LabelledFit

# By default the counts run from none to this many past the fit's own.
_FURTHER = 2


def refits(fit: LabelledFit, counts: Any) -> Iterator[tuple[int, LabelledFit]]:
    """Yield each count with its fit, on the same sample and with the same options.

    The default counts stop at the first that the panel is too small for.
    """
    estimator = fit.core.estimator
    if ESTIMATORS[estimator.name] not in JOINT_ESTIMATORS or not fit.design.absorbs_unit:
        raise OptionError(
            'compare_factors() needs unit fixed effects, and the "smoothed" or "exact" estimator.'
        )
    fit.source.require_time(fit.design, "compare_factors()")
    own_count = estimator.factors.count if estimator.factors else 0
    if counts is None:
        first = 0 if estimator.factors is None or estimator.factors.intercept else 1
        chosen = list(range(first, own_count + _FURTHER + 1))
    else:
        chosen = sorted({check_count("Each count", count) for count in read_list("counts", counts)})
        if not chosen:
            raise OptionError("counts is empty. Give the counts of factors, as in [1, 2, 3].")
    for count in chosen:
        try:
            yield count, fit if count == own_count else _refit(fit, count)
        except EstimationError:
            if counts is not None or count < own_count:
                raise
            return


def _refit(fit: LabelledFit, count: int) -> LabelledFit:
    core = fit.core
    sample = core.estimator.sample
    rule = replace(sample.factor_rule or FactorRule(0), count=count)
    sample = replace(sample, factor_rule=rule, observed=fit.design.observed)
    method = "auto" if fit.binding.factor_choice.method == "means" else "joint"
    choice = choose_factors(ESTIMATORS[core.estimator.name], sample, method)
    binding = replace(fit.binding, estimator=choice.estimator, factor_choice=choice)
    refitted = replace(Fit.of(choice.estimator, core.plan), horizon=core.horizon)
    refit = replace(fit, binding=binding, core=refitted)
    if core.correction is None:
        return refit
    return refit.corrected("auto" if core.choice else core.correction)
