"""Tests of linear hypotheses on `Estimates`, at one quantile or across several."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelformula._errors import OptionError
from panelformula.inference import hypotheses
from panelformula.inference.estimates import Estimates
from panelformula.inference.restrictions import Restrictions, read_restrictions
from panelformula.report.numbers import listed

# scipy's t and F distributions need a finite number, and at this one they are normal to 1e-10.
_MOST_DF = 1e10


@dataclass(frozen=True, repr=False)
class JointTest:
    """A Wald test of several restrictions.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    statistic, df : float, int
        The statistic in its chi-square form, and the number of restrictions.
    pvalue : float
        From Hotelling's distribution, which allows for the covariance being estimated.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float

    def __repr__(self) -> str:
        return (
            f"{self.hypothesis}: Wald = {self.statistic:.2f}, df = {self.df}, p = {self.pvalue:.4f}"
        )


def joint_test(estimates: Estimates, restrictions: Restrictions, hypothesis: str) -> JointTest:
    r"""Test :math:`R \theta = r` by Wald's statistic.

    .. math:: W = (R \hat\theta - r)' (R V R')^{-1} (R \hat\theta - r)
    """
    matrix = restrictions.matrix
    gap = matrix @ estimates.values.ravel() - restrictions.values
    cov = matrix @ estimates.cov @ matrix.T
    return JointTest(hypothesis, *hypotheses.wald(gap, cov, estimates.joint_df))


def all_zero(estimates: Estimates, terms: Sequence[str], hypothesis: str) -> JointTest:
    """Test that these terms are zero in every vector."""
    picked = np.eye(len(estimates.terms))[[estimates.terms.index(term) for term in terms]]
    in_one_vector = Restrictions(picked, np.zeros(len(terms)), list(terms))
    return joint_test(estimates, _in_each_vector(estimates, in_one_vector, True), hypothesis)


def equal_across_quantiles(estimates: Estimates, terms: Sequence[str]) -> JointTest:
    """Test that each of these terms is the same at all the quantiles."""
    if len(estimates.values) < 2:
        raise OptionError("Comparing slopes needs two quantiles or more. Fit a longer list.")
    picked = np.eye(len(estimates.terms))[[estimates.terms.index(term) for term in terms]]
    steps = np.diff(np.eye(len(estimates.values))[_distinct_vectors(estimates)], axis=0)
    matrix = np.kron(steps, picked)
    restrictions = Restrictions(matrix, np.zeros(len(matrix)), list(terms) * len(steps))
    return joint_test(estimates, restrictions, f"Equal slopes across quantiles for {listed(terms)}")


def t_test(estimates: Estimates, hypothesis: Any) -> Any:
    """Test each of a user's restrictions by itself."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, values, names = _read(estimates, hypothesis, joint=False)
    effect = matrix @ estimates.values.ravel()
    errors = estimates.errors_along(matrix)
    statistic = hypotheses.t_values(effect - values, errors)
    df = np.minimum(estimates.least_df(matrix), _MOST_DF)
    result = ContrastResults(t=statistic, sd=errors, effect=effect, df_denom=df)
    result.c_names = names
    return result


def wald_test(estimates: Estimates, hypothesis: Any, use_f: bool, scalar: bool) -> Any:
    """Test a user's restrictions together."""
    from statsmodels.stats.contrast import ContrastResults

    restrictions = _read(estimates, hypothesis, joint=True)
    test = joint_test(estimates, restrictions, "")
    statistic = test.statistic if scalar else np.full((1, 1), test.statistic)
    if use_f:
        df = min(float(estimates.least_df(restrictions.matrix).min()), _MOST_DF)
        return ContrastResults(F=statistic / test.df, df_num=test.df, df_denom=df)
    return ContrastResults(
        statistic=statistic, distribution="chi2", df_denom=test.df, dist_args=(test.df,)
    )


def _distinct_vectors(estimates: Estimates) -> list[int]:
    """Return the vectors that do not follow from the others."""
    n_vectors = len(estimates.values)
    return sorted({0, n_vectors - 1}) if estimates.on_a_line else list(range(n_vectors))


def _in_each_vector(estimates: Estimates, restrictions: Restrictions, joint: bool) -> Restrictions:
    """Repeat restrictions in every vector. A `joint` test leaves out those that follow."""
    n_vectors = len(estimates.values)
    vectors = _distinct_vectors(estimates) if joint else list(range(n_vectors))
    names = restrictions.names
    if estimates.several:
        labels = [estimates.labels[k] for k in vectors]
        names = [f"{estimates.axis} = {label}: {name}" for label in labels for name in names]
    matrix = np.kron(np.eye(n_vectors)[vectors], restrictions.matrix)
    return Restrictions(matrix, np.tile(restrictions.values, len(vectors)), names)


def _read(estimates: Estimates, hypothesis: Any, joint: bool) -> Restrictions:
    """Read a hypothesis about each vector, or else a matrix that spans them all."""
    try:
        return _in_each_vector(estimates, read_restrictions(hypothesis, estimates.terms), joint)
    except OptionError as error:
        if len(estimates.values) == 1:
            raise
        # No equation can hold these labels, so only weights span quantiles.
        with suppress(OptionError):
            if not isinstance(hypothesis, str):
                return read_restrictions(hypothesis, list(estimates.index()))
        kind = "quantile" if estimates.axis == "q" else estimates.axis
        raise OptionError(
            f"{error} It is tested at every {kind}. To compare {kind}s, give a matrix with "
            f"{estimates.values.size} columns in the order of cov_params(), or use delta_method()."
        ) from None
