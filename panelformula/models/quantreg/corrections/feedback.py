"""Whether regressors answer to the last period's error, and the Nickell bias that this brings."""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.hypotheses import z_test
from panelformula.linalg.groups import lagged_pairs
from panelformula.linalg.products import inner
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions


class Feedback(NamedTuple):
    """For each regressor, (p,): the test, and the mean regression's bias and standard error.

    The test is NaN for lagged outcomes, endogenous regressors and those left out.
    """

    statistic: Floats
    p_values: Floats
    bias: Floats
    errors: Floats


def measure_feedback(estimator: Estimator) -> Feedback:
    """Relate each regressor's next value to the error (Wooldridge 2010, section 10.7.1)."""
    regression, data = estimator.mean_regression, estimator.sample
    units, adjusted, x = data.units, regression.adjusted, regression.within_regressors
    assert units is not None
    early, late = lagged_pairs(units, calendar_positions(data), 1)
    influence, length = units.sum(adjusted.slopes.rows), data.mean_length
    tests, moments, ahead = (
        np.full((2, len(x)), np.nan),
        np.zeros(len(x)),
        np.zeros(len(data.weights)),
    )
    tested = np.setdiff1d(
        np.flatnonzero(estimator.basis.kept[: len(data.exogenous)]), regression.lags.columns
    )
    for j in tested if len(early) else ():
        ahead[early] = x[j].take(late)
        ahead *= data.weights
        terms, response = units.sum(ahead, adjusted.resid), inner(x, ahead)
        tests[:, j] = z_test(terms.sum(), terms - response @ influence)
        # A shock stays in the regressor for 1 / (1 - autocorrelation) periods, and a T-th of each
        # enters the unit's mean.
        stays = 1 / max(1 - response[j] / inner(x[j], data.weights * x[j]), 2 / length)
        moments[j] = terms.sum() * stays / length
    mix = estimator.basis.to_slopes @ regression.coordinates
    bias = -mix @ (mix.T @ moments) / len(ahead)
    return Feedback(tests[0], tests[1], bias, np.linalg.norm(influence, axis=1))
