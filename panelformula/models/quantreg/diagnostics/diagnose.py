"""Gathering every check of a fit, with its terms named and only the advice that applies."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from panelformula.base.diagnostics import Diagnostic
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.hypotheses import p_values
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.corrections.base import estimator_for_short_units
from panelformula.models.quantreg.diagnostics import (
    remaining_bias,
    sample,
    staggered_adoption,
    standard_errors,
)
from panelformula.models.quantreg.diagnostics.instrument_strength import strong_instruments
from panelformula.models.quantreg.diagnostics.remedies import USE_JACKKNIFE, Feature
from panelformula.models.quantreg.labelled_fit import LabelledFit

# Within this distance of the median, a nearer quantile has hardly more observations beyond it.
_CENTRAL = 0.15

# Lenient, since the check has already passed a test of its own at a far stricter level.
_CHANCE_LEVEL = 0.05


def diagnose(fit: LabelledFit, selected: range) -> list[Diagnostic]:
    """Return the checks and notes on the quantiles at the `selected` positions."""
    return for_fit(fit, staggered_adoption.added_to(fit, _all_checks(fit, selected)))


def _all_checks(fit: LabelledFit, selected: range) -> Iterator[Diagnostic]:
    core = fit.core
    yield from sample.diagnose(fit, selected)
    for k in selected:
        yield from core.estimator.diagnose(core.estimates[k])
    # A local projection's errors overlap, and the search would mistake that for a hidden factor.
    # So a projection's factors are checked only if the user asked for some.
    if core.horizon is None or fit.binding.factor_choice.method:
        yield from (_beyond_common_shocks(fit, check) for check in fit.binding.factor_checks)
    yield from remaining_bias.diagnose(fit)
    yield from standard_errors.diagnose(fit, selected)
    quantiles = fit.quantiles(selected)
    yield from (check for check in core.checks if check.concerns(quantiles))
    yield from map(strong_instruments, fit.first_stage)


def _beyond_common_shocks(fit: LabelledFit, check: Diagnostic) -> Diagnostic:
    r"""Pass the check for a hidden factor if the standard errors already allow for its effect.

    The check's statistic :math:`d` is the largest shift of a slope, in standard errors clustered by
    unit. A factor that is unrelated to the regressors can give a large :math:`d` by chance. So each
    shifted slope :math:`j` is tested again, in the fit's own covariance:

    .. math:: t_j = d \, se_j^{unit} / se_j^{fit}

    Both standard errors are those of least squares. The check passes if no test rejects at 5%.
    """
    covariance = fit.core.plan.covariance
    if check.code != "hidden-factor" or check.passed or not covariance.allows_common_shocks:
        return check
    estimator = fit.core.estimator
    assert estimator.sample.units is not None
    shifted_slopes = [int(term) for term in check.terms]
    influence = estimator.mean_counterpart.influence()[shifted_slopes]
    errors_by_unit = np.linalg.norm(estimator.sample.units.sum(influence), axis=1)
    uncertainty = Auxiliary(covariance)(influence)
    statistics = check.statistic * errors_by_unit / uncertainty.errors[0]
    by_chance = p_values(statistics, uncertainty.df[0]) > _CHANCE_LEVEL
    return replace(check, passed=bool(by_chance.all()), statistic=float(statistics.max()))


def for_fit(fit: LabelledFit, diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Name the terms of these diagnostics, and keep the remedies that this fit can use."""
    diagnostics = list(diagnostics)
    present = features(fit)
    # This one takes two regressions to settle, so it is asked only when it could be advised.
    offered = (remedy for check in diagnostics if not check.passed for remedy in check.remedies)
    if USE_JACKKNIFE in offered and fit.core.jackknife_suits:
        present.add(Feature.JACKKNIFE_SUITS)
    return [diagnostic.for_model(fit.names, present) for diagnostic in diagnostics]


def features(fit: LabelledFit) -> set[Feature]:
    """Return what the model has, and what it could have."""
    core = fit.core
    estimator = core.estimator
    time = fit.design.time
    effects = fit.binding.effects
    outcome_factors = fit.design.structure.get(fit.design.outcome, ())
    holds = {
        Feature.CALENDAR: time is not None,
        Feature.PERIOD_EFFECTS: time is not None
        and any(constant_within(effect.codes, time.codes) for effect in effects),
        Feature.UNIT_TRENDS: _has_unit_trends(fit),
        Feature.LAGGED_OUTCOME: bool(estimator.mean_regression.lags),
        Feature.DRISCOLL_KRAAY: core.plan.covariance.name == "driscoll-kraay",
        Feature.TAKES_FACTORS: "factors" in estimator.accepts.options,
        Feature.OFFERS_SIMULATION: "simulation" in estimator.accepts.corrections,
        Feature.DEFAULT_CORRECTION: core.choice is not None,
        Feature.PROJECTION: core.horizon is not None,
        Feature.DIFFERENCED: any(len(factor.lags) > 1 for factor in outcome_factors),
        Feature.OUTER_QUANTILE: any(abs(q - 0.5) > _CENTRAL for q in core.plan.quantiles),
        Feature.CAN_MODEL_FEEDBACK: time is not None
        and core.horizon is None
        and estimator.factors is None,
        Feature.MUNDLAK_SUITS: core.horizon is None
        and estimator_for_short_units(estimator) == "mundlak",
    }
    return {feature for feature, present in holds.items() if present}


def _has_unit_trends(fit: LabelledFit) -> bool:
    """Say whether an observed factor rises in step with the calendar."""
    time = fit.design.time
    if time is None or not len(fit.design.observed):
        return False
    positions = time.positions[time.codes]
    varying = (factor for factor in fit.design.observed if np.ptp(factor) > 0)
    return any(abs(np.corrcoef(factor, positions)[0, 1]) > 0.999 for factor in varying)
