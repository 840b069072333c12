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
    r"""Return the strength of the last `n_endogenous` regressors that are in the fit.

    With :math:`\pi` a regressor's first-stage coefficients on the L excluded instruments, and V
    their covariance under the fit's own clusters, :math:`F = \pi' V^{-1} \pi / L`. With m
    endogenous regressors, the conditional F of Sanderson and Windmeijer (2016) first takes out the
    others by 2SLS, and divides by :math:`L - m + 1`.
    """
    from scipy.special import fdtrc

    kept = estimator.basis.kept
    weights, n = estimator.weights, len(estimator.weights)
    places = np.flatnonzero(kept[-n_endogenous:]) + len(kept) - n_endogenous
    n_exogenous = int(kept.sum()) - len(places)
    z, basis = excluded(estimator, n_exogenous)
    from_basis = np.linalg.inv(estimator.basis.to_slopes[places, n_exogenous:]).T
    regressors = linear_combination(from_basis, basis)
    coefficients = inner(regressors * weights, z) / n

    def r_squared(column: Floats, pi: Floats) -> float:
        return float(pi @ pi * n / inner(column * weights, column))

    def test(column: Floats, pi: Floats) -> tuple[float, float]:
        """Return the Wald statistic, and the degrees of freedom of its covariance."""
        cov, df = errors.cov(z * (weights * (column - linear_combination(pi, z)) / n))
        try:
            return wald(pi, cov, df).statistic, df
        except EstimationError:
            # Either the instruments leave nothing of it, or they outnumber the clusters.
            return (np.inf if r_squared(column, pi) > 1 - 1e-9 else np.nan), df

    strengths = []
    for j, (column, pi) in enumerate(zip(regressors, coefficients, strict=True)):
        statistic, df = test(column, pi)
        conditional = statistic
        if len(places) > 1:
            others = np.linalg.lstsq(np.delete(coefficients, j, axis=0).T, pi, rcond=None)[0]
            mix = np.insert(-others, j, 1.0)
            conditional = test(linear_combination(mix, regressors), mix @ coefficients)[0]
        f_statistic = statistic / len(z)
        p_value = 0.0 if np.isinf(statistic) else float(fdtrc(len(z), min(df, 1e10), f_statistic))
        strengths.append(
            Strength(
                place=int(places[j]),
                f_statistic=f_statistic,
                df_num=len(z),
                df_denom=df,
                p_value=p_value,
                partial_r2=r_squared(column, pi),
                conditional_f=conditional / (len(z) - len(places) + 1),
            )
        )
    return strengths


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
