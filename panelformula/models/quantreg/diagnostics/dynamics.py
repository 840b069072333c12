"""What a correction of the Nickell bias assumes about a model's dynamics.

These checks read only the mean regression, so they serve the quantiles and least squares alike.
A slope's position is counted from the end, which holds whether or not an intercept comes first.
"""

from collections.abc import Iterator

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import MATERIAL, RARE, Diagnostic, Remedy
from panelformula.inference.hypotheses import z_test
from panelformula.linalg.groups import bin_sums
from panelformula.linalg.products import inner
from panelformula.models.quantreg.diagnostics import remedies
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions
from panelformula.models.quantreg.mean.nickell import Adjusted
from panelformula.models.quantreg.mean.regression import MeanRegression

# Equations that stay this many standard errors from zero reject the model at about the 2% level.
_UNSOLVED = 2.0
# With fewer units, a period's mean residual is largely their own errors.
_ENOUGH_UNITS = 10


def stable_lags(
    regression: MeanRegression, params: Floats, quantiles: tuple[float, ...] = ()
) -> Iterator[Diagnostic]:
    """Check that corrected coefficients, (p,), let a shock die out."""
    if not regression.lags:
        return
    root = regression.lags.largest_root(params[-len(regression.slopes) :])
    where = "At q = {quantiles} the" if quantiles else "The"
    yield Diagnostic(
        "explosive-lags",
        "lags are not explosive",
        passed=root <= 1,
        message=f"{where} corrected lags imply an explosive process. The outcome may have a unit "
        "root, or trends or common shocks that the model lacks.",
        remedies=(remedies.ADD_PERIOD_EFFECTS, remedies.MODEL_THE_CHANGE),
        quantiles=quantiles,
        statistic=root,
    )


def persistence_reproduced(adjusted: Adjusted) -> Diagnostic:
    """Check that some value of the lags' coefficients gives least squares its observed value."""
    return Diagnostic(
        "persistence-not-reproduced",
        "the lags reproduce the data",
        passed=adjusted.shortfall < _UNSOLVED,
        message="No value of the lagged outcome's coefficient reproduces this panel's "
        "persistence, so part of the Nickell bias remains.",
        remedies=(remedies.MODEL_THE_CHANGE, remedies.ADD_PERIOD_EFFECTS, remedies.ADD_FURTHER_LAG),
        statistic=adjusted.shortfall,
    )


def regressors_reproduced(adjusted: Adjusted) -> Diagnostic:
    """Check the same of the autoregression behind a projection's correction."""
    return Diagnostic(
        "regressor-dynamics",
        "an autoregression describes the regressors",
        passed=adjusted.shortfall < 2 * MATERIAL,
        message="The correction takes the regressors to follow a first-order autoregression, and "
        "they do not, so it may be off by more than a standard error.",
        remedies=(
            Remedy("add lags of the regressors"),
            Remedy("put diff() around a regressor that trends"),
        ),
        statistic=adjusted.shortfall,
    )


def uncorrelated_errors(regression: MeanRegression) -> Iterator[Diagnostic]:
    r"""Test that differenced errors two periods apart are unrelated (Arellano and Bond 1991).

    The statistic is :math:`\sum \Delta u_t \Delta u_{t-2}` over its clustered standard error.
    """
    data = regression.data
    if not regression.lags or data.n_endogenous:
        return
    units = regression.units
    positions = calendar_positions(data)
    rows = np.flatnonzero((units.ranks()[3:] >= 3) & (positions[3:] - positions[:-3] == 3)) + 3
    if not len(rows):
        return
    adjusted = regression.adjusted
    resid = adjusted.resid
    if data.periods is not None and units.count >= _ENOUGH_UNITS:
        # Units tell nothing independent about the dynamics of a shock that they share.
        resid = resid - (bin_sums(data.periods, resid) / np.bincount(data.periods))[data.periods]
    later = resid[rows] - resid[rows - 1]
    earlier = resid[rows - 2] - resid[rows - 3]
    # Each unit is scaled by its own variance, so that a few volatile ones do not hide the rest.
    variances = units.mean(adjusted.resid**2)
    weights = data.weights[rows] / (variances + variances.mean())[units.codes[rows]]
    products = bin_sums(units.codes[rows], weights * later * earlier, units.count)
    x = regression.within_regressors
    response = inner(x[:, rows] - x[:, rows - 1], weights * earlier)
    response += inner(x[:, rows - 2] - x[:, rows - 3], weights * later)
    influence = products - response @ units.sum(adjusted.slopes.rows)
    statistic, p_value = z_test(products.sum(), influence)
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


def no_feedback(regression: MeanRegression) -> Iterator[Diagnostic]:
    """Test that regressors do not respond to the last period's error, in a way that biases them."""
    if not regression.has_time_order:
        return
    feedback = regression.feedback
    for j in np.flatnonzero(np.isfinite(feedback.p_values)).tolist():
        yield Diagnostic(
            "feedback",
            "no feedback from past errors",
            passed=not feedback.matters[j],
            message="Later values of {terms} are related to earlier errors. If that is feedback, "
            "it brings a Nickell bias that this correction does not remove.",
            remedies=(remedies.USE_JACKKNIFE, remedies.MODEL_THE_FEEDBACK),
            terms=(j - len(regression.slopes),),
            statistic=feedback.statistics[j],
            p_value=feedback.p_values[j],
        )


def nickell_bias_removed(
    regression: MeanRegression, bias: Floats, standard_errors: Floats
) -> Iterator[Diagnostic]:
    """Check that a formula's `bias`, (K, p), is as large as that of least squares."""
    nickell_bias = regression.slopes - regression.adjusted.slopes.value
    for j in regression.lags.columns[regression.lags.columns < len(nickell_bias)].tolist():
        term = j - len(nickell_bias)
        missed = abs(nickell_bias[j]) - np.sign(nickell_bias[j]) * bias[:, term]
        statistic = float(np.mean(missed / standard_errors[:, term]))
        yield Diagnostic(
            "nickell-bias-remains",
            "Nickell bias removed",
            passed=statistic < MATERIAL,
            message="The analytical correction leaves much of the Nickell bias of {terms}.",
            remedies=remedies.OTHER_CORRECTION,
            terms=(term,),
            statistic=statistic,
        )
