"""Whether a correction suits the design, and whether its result makes sense.

A slope's position is counted from the end, which holds whether or not an intercept comes first.
The simulation checks its own working model, in ``corrections/simulation/checks.py``.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from panelformula.base.diagnostics import RARE, Diagnostic, Remedy
from panelformula.models.quantreg.corrections.choice import NOISY, TOO_THIN, thinness
from panelformula.models.quantreg.corrections.halves import DISAGREE, UNLIKE, Halves
from panelformula.models.quantreg.diagnostics import dynamics, remedies
from panelformula.models.quantreg.mean.feedback import LONGEST_HORIZON

if TYPE_CHECKING:
    from panelformula.models.quantreg.fit import Fit

# The jackknife takes the bias to be c/T in each half of the panel too, which needs the horizon to
# be short beside a half. This is half of one.
_LONGEST_JACKKNIFE_HORIZON = 0.25


def diagnose(plain: "Fit", corrected: "Fit") -> Iterator[Diagnostic]:
    """Yield the checks of a corrected fit. A bootstrap's draws have no need of them."""
    estimator = plain.estimator
    method = corrected.correction
    if method == "jackknife":
        yield from _standard_errors_hold(plain, corrected)
    if not (estimator.sample.absorbs_unit and estimator.within):
        return
    regression = estimator.mean_regression
    if plain.horizon:
        yield from _horizon_allowed_for(plain, corrected)
    else:
        for q, params in zip(plain.plan.quantiles, corrected.params, strict=False):
            yield from dynamics.stable_lags(regression, params, (q,))
    if not estimator.kind.common_slopes:
        return
    if method != "simulation" and estimator.kind.incidental:
        yield from _enough_periods(plain)
    if method == "jackknife" and regression.has_time_order and plain.halves:
        yield from _like_halves(plain, corrected, plain.halves)
    # Past horizon zero the errors overlap and hold later regressors, so these would always fail.
    if plain.horizon:
        return
    yield from dynamics.uncorrelated_errors(regression)
    if method == "analytical":
        quantiles = slice(len(plain.estimates))
        bias = (plain.params - corrected.params)[quantiles]
        errors = corrected.uncertainty.errors[quantiles]
        yield from dynamics.nickell_bias_removed(regression, bias, errors)
    simulates_feedback = method == "simulation" and regression.models_feedback(plain.horizon)
    if method != "jackknife" and not simulates_feedback:
        yield from dynamics.no_feedback(regression)


def _standard_errors_hold(plain: "Fit", corrected: "Fit") -> Iterator[Diagnostic]:
    """Check that no subpanel's poor fit has blown a standard error up."""
    ratios = corrected.uncertainty.errors / (plain.uncertainty.errors + 1e-300)
    for q, by_term in zip(plain.plan.quantiles, ratios, strict=False):
        exploded = np.flatnonzero((by_term > NOISY) & plain.estimator.kept)
        yield Diagnostic(
            "standard-error-explodes",
            "jackknife keeps the standard errors in bounds",
            passed=not len(exploded),
            message="At q = {quantiles} the jackknife makes the standard error of {terms} up to "
            "{statistic:,.0f} times as large, since one half of the panel says almost nothing "
            "about it.",
            remedies=remedies.OTHER_CORRECTION,
            terms=tuple(exploded.tolist()),
            quantiles=(q,),
            statistic=float(np.nan_to_num(by_term).max()),
        )


def _enough_periods(plain: "Fit") -> Iterator[Diagnostic]:
    """Check that a correction of the leading bias leaves little behind."""
    for q in plain.plan.quantiles:
        statistic = thinness(plain.estimator, q)
        yield Diagnostic(
            "too-few-periods",
            "enough periods for so many units",
            passed=statistic <= TOO_THIN,
            message="With so many units and so few periods beyond q = {quantiles}, this correction "
            "leaves a bias that can exceed the standard error.",
            remedies=remedies.OTHER_CORRECTION,
            quantiles=(q,),
            statistic=statistic,
        )


def _like_halves(plain: "Fit", corrected: "Fit", halves: Halves) -> Iterator[Diagnostic]:
    """Check that the jackknife's halves are alike."""
    kept = plain.estimator.basis.kept
    slopes = np.flatnonzero(kept & halves.identified).tolist()
    knows_unbiased = not plain.horizon or plain.estimator.effects.factors is None
    moves = np.abs(corrected.params - plain.params) / (plain.uncertainty.errors + 1e-300)
    for j in slopes:
        term = j - len(kept)
        yield Diagnostic(
            "unlike-halves",
            "regressor varies alike in both halves",
            passed=bool(halves.inflation[j] <= UNLIKE),
            message="One half of the panel has too little variation in {terms}, as happens with a "
            "trend. The jackknife then adds noise, and may remove too much or too little bias.",
            remedies=remedies.OTHER_CORRECTION,
            terms=(term,),
            statistic=halves.inflation[j],
            category=None,
        )
        if knows_unbiased:
            yield Diagnostic(
                "halves-disagree",
                "jackknife leaves least squares unbiased",
                passed=halves.p_values[j] * len(slopes) > DISAGREE,
                message="The halves of the panel are not alike: the jackknife misses even the "
                "least-squares slope of {terms}, so its correction is mostly error.",
                remedies=remedies.OTHER_CORRECTION,
                terms=(term,),
                statistic=halves.statistics[j],
                p_value=halves.p_values[j],
            )
        if plain.horizon is not None:
            largest_move = float(moves[:, term].max())
            yield Diagnostic(
                "response-changes",
                "response is the same in both halves",
                passed=halves.change_p_values[j] * len(slopes) > 2 * RARE or largest_move < 1,
                message="The response to {terms} differs between the halves of the panel, and the "
                "jackknife can mistake such a change for bias.",
                remedies=(Remedy("fit the earlier and later periods apart, with subset="),),
                terms=(term,),
                statistic=largest_move,
                p_value=halves.change_p_values[j],
            )


def _horizon_allowed_for(plain: "Fit", corrected: "Fit") -> Iterator[Diagnostic]:
    """Check that a projection's correction removes the bias that grows with the horizon."""
    assert plain.horizon is not None
    method = corrected.correction
    modelled = plain.estimator.mean_regression.models_feedback(plain.horizon)
    if method == "analytical" or (method == "simulation" and not modelled):
        yield Diagnostic(
            "horizon-bias-remains",
            "correction allows for the horizon",
            passed=False,
            message="This correction can miss the Nickell bias that grows with the horizon.",
            remedies=remedies.OTHER_CORRECTION,
        )
        return
    share = plain.horizon / plain.estimator.sample.mean_length
    longest = LONGEST_HORIZON
    advice: tuple[Remedy, ...] = (Remedy("use shorter horizons"),)
    if method == "jackknife":
        longest = _LONGEST_JACKKNIFE_HORIZON
        advice = (*remedies.OTHER_CORRECTION, *advice) if modelled else advice
    yield Diagnostic(
        "long-horizon",
        "horizon is short beside the panel",
        passed=share <= longest,
        message=f"The horizon is over {longest:.0%} of a unit's observations. With persistent "
        f"regressors the {method} then leaves part of the Nickell bias.",
        remedies=advice,
        statistic=share,
    )
