"""P-values for many restrictions when the covariance rests on few clusters.

Wald's statistic inverts the restrictions' covariance, and so is ruled by the directions in which
that covariance is too small by chance. Neither test here does so. Both take their null
distribution from its first three cumulants, so nothing is drawn at random.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from panelformula._typing import Floats
from panelformula.inference.hypotheses import p_values

# In multiples of the scores' mean variance. With much less, the statistic is nearly a constant once
# the restrictions outnumber the clusters. With much more, the largest clusters rule it. Chosen on
# the designs of `python -m tests.replication.joint_tests tuning`.
_RIDGE = 2.0


class Support(NamedTuple):
    """What the sample behind some restrictions allows a joint test to do.

    Attributes
    ----------
    n_effective
        The number of equally informative clusters behind each of the things tested.
    n_clusters
        The number of clusters.
    flip
        Takes the gap between the estimates and the hypothesis, and returns the sign flips' p-value.
    flips_suffice
        False if the covariance also allows for dependence between these clusters.
    obstacle
        Why no test can hold, as a clause. It is empty if one can.
    """

    n_effective: Floats
    n_clusters: int
    flip: Callable[[Floats], float]
    flips_suffice: bool = True
    obstacle: str = ""


def sign_flip_pvalue(total: Floats, scores: Floats, metric: Floats) -> float:
    r"""Compare a sum of clusters' scores with what flipping their signs at random would give.

    This is the score bootstrap of Kline and Santos (2012), with a ridge:

    .. math:: T = s' \Big(\sum_g S_g S_g' + \lambda M\Big)^{-1} s

    M is scaled so that :math:`M^{-1} \sum_g S_g S_g'` has a mean eigenvalue of one. With
    :math:`A_{gh}` the same form in :math:`S_g` and :math:`S_h`, and :math:`A_0` that matrix less
    its diagonal, the flips of T have the cumulants :math:`tr A`, :math:`2 \, tr A_0^2` and
    :math:`8 \, tr A_0^3`.

    Parameters
    ----------
    total : (r,) array
        The observed sum, s.
    scores : (r, n_clusters) array
        Each cluster's part in it when the hypothesis is imposed, :math:`S_g`.
    metric : (r, r) array
        M, a guess at the shape of their covariance that does not depend on the outcome.
    """
    stacked = _inverse_root(metric) @ np.column_stack([total, scores])
    gram = stacked[:, 1:] @ stacked[:, 1:].T
    ridge = _RIDGE * gram.diagonal().mean()
    if not ridge > 0:
        return 1.0
    stacked = solve_triangular(
        np.linalg.cholesky(gram + ridge * np.eye(len(gram))), stacked, lower=True
    )
    total, scores = stacked[:, 0], stacked[:, 1:]

    # A is scores' scores. Its traces come from r by r matrices, since clusters can be many.
    diagonal = np.square(scores).sum(axis=0)
    gram = scores @ scores.T
    weighted_gram = (scores * diagonal) @ scores.T
    second = np.square(gram).sum() - diagonal @ diagonal
    third = ((gram @ gram - 3 * weighted_gram) * gram).sum() + 2 * np.sum(diagonal**3)
    if second <= 1e-12 * (diagonal @ diagonal):
        return 1.0
    pvalue = _upper_tail(total @ total - diagonal.sum(), 2 * second, 8 * third)
    # The observed signs and their opposites are two of the flips.
    return max(pvalue, 2.0 ** (1 - len(diagonal)))


def squared_t_pvalue(effect: Floats, cov: Floats, df: Floats, joint_df: float, rank: int) -> float:
    r"""Test that `effect` is zero by the sum of its squared t statistics.

    Each is first turned into the normal score :math:`z_j` with the same p-value. With C their
    correlations, :math:`\sum_j z_j^2` has the cumulants :math:`tr C`, :math:`2 \, tr C^2` and
    :math:`8 \, tr C^3` (Box 1954). Noise adds about :math:`(1 - \rho^2)^2 / \nu` to each squared
    correlation, which is taken off.

    Parameters
    ----------
    effect, df : (m,) arrays
        The estimates, and the degrees of freedom of their t statistics.
    cov : (m, m) array
        Their covariance, which has :math:`\nu` = `joint_df` degrees of freedom.
    rank
        The number of distinct restrictions among the m.
    """
    from scipy.special import ndtri

    errors = np.sqrt(cov.diagonal())
    normal_scores = ndtri(np.maximum(p_values(effect / errors, df), 1e-300) / 2)
    correlation = cov / np.outer(errors, errors)
    second = np.square(correlation).sum()
    third = ((correlation @ correlation) * correlation).sum()
    noise = np.square(1 - correlation**2).sum() / joint_df
    kept = max(second - noise, len(effect) ** 2 / rank) / second
    excess = normal_scores @ normal_scores - len(effect)
    return _upper_tail(excess, 2 * kept * second, 8 * kept**2 * third)


def _upper_tail(excess: float, variance: float, third_cumulant: float) -> float:
    """Return the chance of this `excess` over the mean, by Pearson's (1959) shifted chi-square."""
    from scipy.special import chdtrc

    # Without skewness it is the normal distribution, which this many degrees of freedom give.
    df = 8 / max(max(third_cumulant, 0.0) ** 2 / variance**3, 1e-6)
    return float(chdtrc(df, max(df + excess * np.sqrt(2 * df / variance), 0.0)))


def _inverse_root(metric: Floats) -> Floats:
    """Return W with ``W M W' = I``. It has a row for each direction in which M is not zero."""
    scale = np.sqrt(metric.diagonal())
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(metric / np.outer(scale, scale))
    used = values > 1e-12 * values[-1]
    return (vectors[:, used] / np.sqrt(values[used])).T / scale


def effective_count(information: Floats) -> Floats:
    r"""Return Kish's (1965) number of equal clusters that these are worth, along the last axis.

    .. math:: (\sum_g a_g)^2 / \sum_g a_g^2
    """
    return information.sum(axis=-1) ** 2 / (np.square(information).sum(axis=-1) + 1e-300)
