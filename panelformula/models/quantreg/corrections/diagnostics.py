"""Checks of a corrected fit: what its correction assumes, and whether its result makes sense."""

from collections.abc import Iterator, Sequence

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.checks import MATERIAL, RARE, Check, z_test
from panelformula.linalg.groups import bin_sums
from panelformula.linalg.products import inner
from panelformula.models.quantreg.corrections.choice import TOO_THIN, thinness
from panelformula.models.quantreg.corrections.feedback import measure_feedback
from panelformula.models.quantreg.corrections.halves import DISAGREE, UNLIKE, Halves
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions

_DEFAULT = "Use bias_corrected(), which chooses by the design."


def _advice(estimator: Estimator) -> str:
    return _DEFAULT if "simulation" in estimator.corrections else "Compare with another estimator."


def _places(estimator: Estimator) -> list[tuple[int, int]]:
    """Return each slope's place among the regressors, and among the coefficients."""
    first = len(estimator.kept) - len(estimator.basis.kept)
    return [(j, first + j) for j in np.flatnonzero(estimator.basis.kept).tolist()]


def like_halves(estimator: Estimator, halves: Halves) -> Iterator[Check]:
    """Check that the jackknife's halves are alike."""
    places = [each for each in _places(estimator) if halves.identified[each[0]]]
    for j, term in places:
        alike = bool(halves.inflation[j] <= UNLIKE)
        name = "regressor varies alike in both halves"
        yield Check(name, halves.inflation[j], np.nan, alike, _advice(estimator), "", term)
        yield Check(
            "jackknife leaves least squares unbiased",
            halves.shift[j],
            halves.p_values[j],
            halves.p_values[j] * len(places) > DISAGREE,
            _advice(estimator),
            "The halves of the panel are not alike: the jackknife misses even the least-squares "
            "slope of {terms}, so its correction is mostly error.",
            term,
        )


def enough_periods(estimator: Estimator, quantiles: Sequence[float]) -> Iterator[Check]:
    """Check that a correction of the leading bias leaves little behind."""
    for k, q in enumerate(quantiles):
        yield Check(
            "enough periods for so many units",
            statistic := thinness(estimator, q),
            np.nan,
            statistic <= TOO_THIN,
            _advice(estimator),
            "With so many units and so few periods beyond q = {quantiles}, this correction leaves "
            "a bias that can exceed the standard error.",
            k=k,
        )


def nickell_removed(estimator: Estimator, bias: Floats, errors: Floats) -> Iterator[Check]:
    """Check that an analytical correction, (K, p), is as large as the mean regression needs."""
    regression = estimator.mean_regression
    for j, term in _places(estimator):
        if j in regression.lags.columns:
            needed = regression.slopes[j] - regression.adjusted.slopes.value[j]
            left = float(np.mean((abs(needed) - np.sign(needed) * bias[:, term]) / errors[:, term]))
            yield Check(
                "Nickell bias removed",
                left,
                np.nan,
                left < MATERIAL,
                _DEFAULT,
                "The analytical correction leaves much of the Nickell bias of {terms}.",
                term,
            )


def stable(estimator: Estimator, params: Floats) -> Iterator[Check]:
    """Check that the lags of each quantile, (K, p), let shocks die out."""
    lags, p = estimator.mean_regression.lags, len(estimator.basis.kept)
    for k, slopes in enumerate(params if lags else ()):
        yield Check(
            "lags are not explosive",
            root := lags.largest_root(slopes[-p:]),
            np.nan,
            root <= 1,
            "The outcome may have a unit root, or trends or common shocks that the model lacks. "
            "Add period effects, or model the outcome's change.",
            "At q = {quantiles} the corrected lags imply an explosive process.",
            k=k,
        )


def uncorrelated_errors(estimator: Estimator) -> Iterator[Check]:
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
    yield Check(
        "errors are serially uncorrelated",
        statistic,
        p_value,
        p_value > 2 * RARE,
        "Add a further lag of the outcome.",
        "The errors are serially correlated, which biases the coefficient of a lagged outcome "
        "whatever the correction.",
    )


def no_feedback(estimator: Estimator) -> Iterator[Check]:
    """Test that regressors do not answer to the last period's error, in a way that biases them."""
    found = measure_feedback(estimator)
    places = [each for each in _places(estimator) if np.isfinite(found.p_values[each[0]])]
    for j, term in places:
        yield Check(
            "no feedback from past errors",
            found.statistic[j],
            found.p_values[j],
            found.p_values[j] * len(places) > RARE
            or abs(found.bias[j]) < MATERIAL * found.errors[j],
            'Add lags of the outcome or of that term, or compare with bias_corrected("jackknife").',
            "Later values of {terms} are related to earlier errors. If that is feedback, it brings "
            "a Nickell bias that this correction does not remove.",
            term,
        )
