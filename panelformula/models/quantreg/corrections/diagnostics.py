"""Checks of a corrected fit: what its correction assumes, and whether its result makes sense."""

from collections.abc import Iterator, Sequence

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import MATERIAL, RARE, Diagnostic, Remedy
from panelformula.inference.hypotheses import z_test
from panelformula.linalg.groups import bin_sums
from panelformula.linalg.products import inner
from panelformula.models.quantreg.corrections.choice import TOO_THIN, thinness
from panelformula.models.quantreg.corrections.feedback import measure_feedback
from panelformula.models.quantreg.corrections.halves import DISAGREE, UNLIKE, Halves
from panelformula.models.quantreg.diagnostics import remedies
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions


def _places(estimator: Estimator) -> list[tuple[int, int]]:
    """Return each slope's place among the regressors, and among the coefficients."""
    first = len(estimator.kept) - len(estimator.basis.kept)
    return [(j, first + j) for j in np.flatnonzero(estimator.basis.kept).tolist()]


def like_halves(estimator: Estimator, halves: Halves) -> Iterator[Diagnostic]:
    """Check that the jackknife's halves are alike."""
    places = [each for each in _places(estimator) if halves.identified[each[0]]]
    for j, term in places:
        yield Diagnostic(
            "unlike-halves",
            "regressor varies alike in both halves",
            passed=bool(halves.inflation[j] <= UNLIKE),
            remedies=remedies.OTHER_CORRECTION,
            terms=(term,),
            statistic=halves.inflation[j],
            category=None,
        )
        yield Diagnostic(
            "halves-disagree",
            "jackknife leaves least squares unbiased",
            passed=halves.p_values[j] * len(places) > DISAGREE,
            message="The halves of the panel are not alike: the jackknife misses even the "
            "least-squares slope of {terms}, so its correction is mostly error.",
            remedies=remedies.OTHER_CORRECTION,
            terms=(term,),
            statistic=halves.shift[j],
            p_value=halves.p_values[j],
        )


def enough_periods(estimator: Estimator, quantiles: Sequence[float]) -> Iterator[Diagnostic]:
    """Check that a correction of the leading bias leaves little behind."""
    for q in quantiles:
        statistic = thinness(estimator, q)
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


def nickell_removed(estimator: Estimator, bias: Floats, errors: Floats) -> Iterator[Diagnostic]:
    """Check that an analytical correction, (K, p), is as large as the mean regression needs."""
    regression = estimator.mean_regression
    for j, term in _places(estimator):
        if j in regression.lags.columns:
            needed = regression.slopes[j] - regression.adjusted.slopes.value[j]
            left = float(np.mean((abs(needed) - np.sign(needed) * bias[:, term]) / errors[:, term]))
            yield Diagnostic(
                "nickell-bias-remains",
                "Nickell bias removed",
                passed=left < MATERIAL,
                message="The analytical correction leaves much of the Nickell bias of {terms}.",
                remedies=remedies.OTHER_CORRECTION,
                terms=(term,),
                statistic=left,
            )


def stable(
    estimator: Estimator, quantiles: Sequence[float], params: Floats
) -> Iterator[Diagnostic]:
    """Check that the lags of each quantile, (K, p), let shocks die out."""
    lags = estimator.mean_regression.lags
    if not lags:
        return
    n_slopes = len(estimator.basis.kept)
    for q, slopes in zip(quantiles, params, strict=True):
        root = lags.largest_root(slopes[-n_slopes:])
        yield Diagnostic(
            "explosive-lags",
            "lags are not explosive",
            passed=root <= 1,
            message="At q = {quantiles} the corrected lags imply an explosive process. The outcome "
            "may have a unit root, or trends or common shocks that the model lacks.",
            remedies=(remedies.ADD_PERIOD_EFFECTS, remedies.MODEL_THE_CHANGE),
            quantiles=(q,),
            statistic=root,
        )


def uncorrelated_errors(estimator: Estimator) -> Iterator[Diagnostic]:
    """Test that differenced errors two periods apart are unrelated (Arellano and Bond 1991)."""
    regression, data = estimator.mean_regression, estimator.sample
    units, positions = data.units, calendar_positions(data)
    assert units is not None
    rows = np.flatnonzero((units.ranks()[3:] >= 3) & (positions[3:] - positions[:-3] == 3)) + 3
    if not regression.lags or not len(rows) or data.n_endogenous:
        return
    adjusted = regression.adjusted
    late, early = (adjusted.resid[at] - adjusted.resid[at - 1] for at in (rows, rows - 2))
    # Each unit is scaled by its own variance, so that a few volatile ones do not hide the rest.
    squares = units.mean(adjusted.resid**2)
    weights = data.weights[rows] / (squares + squares.mean())[units.codes[rows]]
    terms = bin_sums(units.codes[rows], weights * late * early, units.count)
    x = regression.within_regressors
    response = inner(x[:, rows] - x[:, rows - 1], weights * early)
    response += inner(x[:, rows - 2] - x[:, rows - 3], weights * late)
    statistic, p_value = z_test(terms.sum(), terms - response @ units.sum(adjusted.slopes.rows))
    yield Diagnostic(
        "serial-correlation",
        "errors are serially uncorrelated",
        passed=p_value > 2 * RARE,
        message="The errors are serially correlated, which biases the coefficient of a lagged "
        "outcome whatever the correction.",
        remedies=(remedies.ADD_FURTHER_LAG,),
        statistic=statistic,
        p_value=p_value,
    )


def no_feedback(estimator: Estimator) -> Iterator[Diagnostic]:
    """Test that regressors do not answer to the last period's error, in a way that biases them."""
    found = measure_feedback(estimator)
    places = [each for each in _places(estimator) if np.isfinite(found.p_values[each[0]])]
    for j, term in places:
        clear = found.p_values[j] * len(places) <= RARE
        yield Diagnostic(
            "feedback",
            "no feedback from past errors",
            passed=not clear or abs(found.bias[j]) < MATERIAL * found.errors[j],
            message="Later values of {terms} are related to earlier errors. If that is feedback, "
            "it brings a Nickell bias that this correction does not remove.",
            remedies=(
                Remedy("add lags of the outcome or of that term"),
                remedies.COMPARE_WITH_JACKKNIFE,
            ),
            terms=(term,),
            statistic=found.statistic[j],
            p_value=found.p_values[j],
        )
