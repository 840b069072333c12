"""How strongly the excluded instruments move each endogenous regressor."""

from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.hypotheses import wald
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.estimators.base import Estimator

#: Stock and Yogo's (2005) first-stage F above which a 5% test, with one instrument, rejects under
#: 10% of the time.
WEAK = 16.38


class Strength(NamedTuple):
    """One regressor's first stage. `conditional_f` is net of the other endogenous regressors."""

    place: int
    f_statistic: float
    df_num: int
    df_denom: float
    p_value: float
    partial_r2: float
    conditional_f: float


def excluded(estimator: Estimator, n_exogenous: int) -> tuple[Floats, Floats]:
    """Return orthonormal excluded instruments and endogenous regressors, net of the exogenous."""
    regression = estimator.mean_regression
    return regression.instruments.x[n_exogenous:], regression.basis.x[n_exogenous:]


def first_stage(estimator: Estimator, n_endogenous: int, errors: Auxiliary) -> list[Strength]:
    """Return the strength of the last `n_endogenous` regressors that are in the fit.

    The conditional F is that of Sanderson and Windmeijer (2016).
    """
    from scipy.special import fdtrc

    kept, weights, n = estimator.basis.kept, estimator.weights, len(estimator.weights)
    places = np.flatnonzero(kept[-n_endogenous:]) + len(kept) - n_endogenous
    first = int(kept.sum()) - len(places)
    z, basis = excluded(estimator, first)
    columns = linear_combination(np.linalg.inv(estimator.basis.to_slopes[places, first:]).T, basis)
    slopes = inner(columns * weights, z) / n

    def test(column: Floats, own: Floats) -> tuple[float, float, float]:
        cov, df = errors.cov(z * (weights * (column - linear_combination(own, z)) / n))
        try:
            found = wald(own, cov, df)
        except EstimationError:
            # Either the instruments leave nothing of it, or they outnumber the clusters.
            exact = own @ own > (1 - 1e-9) * inner(column * weights, column) / n
            return (np.inf, df, 0.0) if exact else (np.nan, df, np.nan)
        return found.statistic, df, float(fdtrc(len(z), min(df, 1e10), found.statistic / len(z)))

    found = []
    for j, (column, own) in enumerate(zip(columns, slopes, strict=True)):
        statistic, df, p_value = test(column, own)
        mix = np.insert(
            -np.linalg.lstsq(np.delete(slopes, j, axis=0).T, own, rcond=None)[0], j, 1.0
        )
        alone = (
            test(linear_combination(mix, columns), mix @ slopes)[0] if len(mix) > 1 else statistic
        )
        share = own @ own * n / inner(column * weights, column)
        conditional = alone / (len(z) - len(places) + 1)
        found.append(
            Strength(int(places[j]), statistic / len(z), len(z), df, p_value, share, conditional)
        )
    return found


def strong_instruments(strength: Strength) -> Diagnostic:
    """Check one endogenous regressor's first stage."""
    return Diagnostic(
        "weak-instruments",
        "strong instruments (F)",
        passed=strength.conditional_f >= WEAK,
        message="The instruments are weak for {terms} (first-stage F = {statistic:.1f}), so the "
        "estimate is biased and its confidence interval is unreliable.",
        remedies=(Remedy("report conf_set(), which holds however weak they are"),),
        terms=(int(strength.place),),
        statistic=strength.conditional_f,
        p_value=strength.p_value,
        worst=min,
    )
