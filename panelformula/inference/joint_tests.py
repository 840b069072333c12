"""Tests of linear hypotheses on `Estimates`, at one quantile or across several.

Every joint test goes through `joint_test`, which takes the p-value from a method that holds on the
sample at hand.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelformula._errors import InferenceWarning, OptionError, warn
from panelformula._typing import Floats
from panelformula.inference import hypotheses
from panelformula.inference.estimates import Estimates
from panelformula.inference.few_clusters import Support, squared_t_pvalue
from panelformula.inference.restrictions import Restrictions, read_restrictions
from panelformula.report.numbers import listed

# scipy's t and F distributions need a finite number, and at this one they are normal to 1e-10.
_MOST_DF = 1e10
# With five clusters the smallest p-value of any sign flips is 1 / 16, so nothing is ever rejected.
_FEWEST_CLUSTERS = 6
# Wald's test needs this many effective clusters, and this many more for each restriction. With
# fewer it is too timid on balanced designs (`python -m tests.replication.joint_tests tuning`).
_AMPLE_CLUSTERS = 50
_CLUSTERS_PER_RESTRICTION = 5
# Its covariance needs this many degrees of freedom for each restriction, or it has little power.
_DF_PER_RESTRICTION = 4
# Unequal clusters shift its statistic. A shift of this many standard deviations takes 5% to 7%.
_HARMLESS_SHIFT = 0.2


@dataclass(frozen=True, repr=False)
class JointTest:
    """A test of several restrictions together.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    statistic, df : float, int
        Wald's statistic in its chi-square form, and the number of restrictions.
    pvalue : float
        NaN where no test can hold.
    method : str
        What gave the p-value, or why there is none. Wald's statistic gives it only if there are
        many clusters for each restriction.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    method: str

    @property
    def brief(self) -> str:
        """The p-value as a legend shows it."""
        if np.isnan(self.pvalue):
            return "not testable"
        return "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"

    @property
    def outcome(self) -> str:
        """The p-value with its method, or else why there is none."""
        if np.isnan(self.pvalue):
            return self.method
        statistic = f"Wald = {self.statistic:.2f}, " if self.method in (_WALD, _T_TEST) else ""
        return f"{statistic}df = {self.df}, p = {self.pvalue:.4f} ({self.method})"

    def __repr__(self) -> str:
        return f"{self.hypothesis}: {self.outcome}"


_T_TEST = "t test"
_WALD = "Wald test"
_FLIPS = "score test with sign flips"
_SQUARES = "sum of squared t statistics"


def joint_test(estimates: Estimates, restrictions: Restrictions, hypothesis: str) -> JointTest:
    r"""Test :math:`R \theta = r`.

    The statistic is always Wald's. The p-value is that of

    - the t test, for one restriction;
    - Hotelling's distribution, if there are many effective clusters for each restriction;
    - otherwise a score test that flips the signs of whole clusters;
    - or the sum of squared t statistics, where there are no scores, and also where the covariance
      allows for dependence between the clusters. The larger p-value then counts.

    .. math:: W = (R \hat\theta - r)' (R V R')^{-1} (R \hat\theta - r)
    """
    matrix = restrictions.matrix
    gap = matrix @ estimates.values.ravel() - restrictions.values
    involved = matrix.any(axis=0)
    if np.isfinite(estimates.errors.ravel()[involved]).all():
        cov = matrix[:, involved] @ estimates.cov[np.ix_(involved, involved)] @ matrix.T[involved]
        statistic, rank, covered = hypotheses.wald_statistic(gap, cov)
        n_restrictions = rank if covered else _count_restrictions(estimates, matrix, gap)
        pvalue, method = _pvalue(estimates, matrix, gap, cov, n_restrictions, covered)
    else:
        statistic = np.nan
        n_restrictions = len(matrix)
        pvalue, method = _no_test("an estimate that it involves has no standard error")
    test = JointTest(hypothesis, statistic, n_restrictions, pvalue, method)
    if np.isnan(pvalue):
        warn(f"{test}. The p-value is NaN.", InferenceWarning)
    return test


def _pvalue(
    estimates: Estimates, matrix: Floats, gap: Floats, cov: Floats, rank: int, covered: bool
) -> tuple[float, str]:
    """Choose the method, and return its p-value and its name."""
    if not cov.diagonal().any():
        return _no_test("what is tested has no sampling error")
    df = estimates.joint_df
    if estimates.draws is not None:
        df = min(df, len(estimates.draws) - 1)
    support = None
    if estimates.support:
        support = estimates.support(matrix.reshape(len(matrix), *estimates.values.shape))
        if support.obstacle:
            return _no_test(support.obstacle)
    if rank == 1 and covered:
        return hypotheses.wald(gap, cov, estimates.least_df(matrix).min()).pvalue, _T_TEST
    if covered and _wald_holds(rank, df, support):
        return hypotheses.wald(gap, cov, df).pvalue, _WALD
    candidates = []
    if support and support.n_clusters >= _FEWEST_CLUSTERS:
        candidates.append((support.flip(gap), _FLIPS))
    if support is None or not support.flips_suffice:
        candidates.append((_squared_t(estimates, matrix, gap, cov, df, rank), _SQUARES))
    return max(candidates, default=_no_test(f"there are under {_FEWEST_CLUSTERS} clusters"))


def _no_test(reason: str) -> tuple[float, str]:
    return np.nan, f"no test holds, since {reason}"


def _wald_holds(n_restrictions: int, df: float, support: Support | None) -> bool:
    r"""Say whether there are clusters enough for Hotelling's distribution.

    It allows for G equal clusters. If they are worth only :math:`G^*`, the statistic's mean is too
    large by about :math:`r^2 (1 / G^* - 1 / G)`, beside a standard deviation of :math:`\sqrt{2 r}`.
    """
    if df < _DF_PER_RESTRICTION * n_restrictions:
        return False
    if support is None:
        return True
    n_effective = 1 / np.mean(1 / np.maximum(support.n_effective, 1.0))
    excess = n_restrictions**2 * (1 / n_effective - 1 / support.n_clusters)
    ample = n_effective >= _AMPLE_CLUSTERS + _CLUSTERS_PER_RESTRICTION * n_restrictions
    return ample and excess <= _HARMLESS_SHIFT * np.sqrt(2 * n_restrictions)


def _count_restrictions(estimates: Estimates, matrix: Floats, gap: Floats) -> int:
    """Count the restrictions that do not follow from others, and refuse any that contradict."""
    errors = np.nan_to_num(estimates.errors.ravel())
    scaled = matrix * np.where(errors > 0, errors, 1.0)
    _, rank, consistent = hypotheses.wald_statistic(gap, scaled @ scaled.T)
    if not consistent:
        raise OptionError("These restrictions contradict each other. Leave out the one that errs.")
    return rank


def _squared_t(
    estimates: Estimates, matrix: Floats, gap: Floats, cov: Floats, df: float, rank: int
) -> float:
    """Test each estimate's distance from the nearest values that satisfy the hypothesis.

    Those distances are the same however the restrictions are written.
    """
    scaled = matrix * np.nan_to_num(estimates.errors.ravel())
    to_distances = hypotheses.solve_scaled(scaled @ scaled.T, scaled[:, scaled.any(axis=0)]).T
    distance_cov = to_distances @ cov @ to_distances.T
    varies = distance_cov.diagonal() > 1e-12
    to_distances = to_distances[varies]
    least_df = estimates.least_df(np.abs(to_distances @ scaled) > 1e-9)
    return squared_t_pvalue(to_distances @ gap, distance_cov[varies][:, varies], least_df, df, rank)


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
    """Test a user's restrictions together, and return the outcome in statsmodels' form."""
    from panelformula.inference.contrast_results import JointContrastResults

    restrictions = _read(estimates, hypothesis, joint=True)
    test = joint_test(estimates, restrictions, "Joint test")
    statistic = test.statistic if scalar else np.full((1, 1), test.statistic)
    if use_f:
        df = min(float(estimates.least_df(restrictions.matrix).min()), _MOST_DF)
        return JointContrastResults(test, F=statistic / test.df, df_num=test.df, df_denom=df)
    return JointContrastResults(
        test, statistic=statistic, distribution="chi2", df_denom=test.df, dist_args=(test.df,)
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
