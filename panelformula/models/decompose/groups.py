"""The two groups as arrays, and the odds of belonging to one and not the other."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.groups import bin_sums
from panelformula.linalg.products import gram, inner, linear_combination
from panelformula.smoothing.scale import quantile

# Newton's method takes under ten steps. Where a regressor's value marks one group, its coefficient
# grows by about one a step, and so many bring the others' probabilities within rounding of zero.
_MAX_NEWTON_STEPS = 30
# The fall in the mean deviance at which the logit has converged.
_TOLERANCE = 1e-12
# Keeps the Hessian, whose diagonal is at most 1/4, invertible when the groups are separated.
_RIDGE = 1e-12


@dataclass(frozen=True)
class Group:
    """One group's observations.

    Attributes
    ----------
    y, x, weights
        Shapes (n,), (p, n) and (n,). The first regressor is the constant.
    clusters
        Each observation's cluster, in a numbering that both groups share.
    """

    y: Floats
    x: Floats
    weights: Floats
    clusters: Ints

    def times(self, factors: Floats) -> Self:
        """Return the group with its weights multiplied by `factors`."""
        return replace(self, weights=self.weights * factors)

    @property
    def means(self) -> Floats:
        """The regressors' weighted means, (p,)."""
        return inner(self.x, self.weights) / self.weights.sum()

    @property
    def cluster_weights(self) -> Floats:
        """The total weight of each cluster that has an observation in the group."""
        totals = bin_sums(self.clusters, self.weights)
        return totals[totals > 0]

    def quantiles(self, levels: Floats) -> Floats:
        """Return the smallest outcomes whose weighted shares reach the `levels`."""
        return np.array([quantile(self.y, level, self.weights) for level in levels])


def log_odds(reference: Group, other: Group) -> tuple[Floats, Floats]:
    r"""Fit a weighted logit of being in the `other` group, by Newton's method.

    .. math:: \log \frac{p(x)}{1 - p(x)} = x'\gamma

    Returns :math:`x'\hat\gamma` at the observations of each of the two groups.
    """
    from scipy.special import expit

    weights = np.append(reference.weights, other.weights)
    weights /= weights.mean()
    x = orthonormalize(np.hstack([reference.x, other.x]), weights, None).x
    weights /= len(weights)
    is_other = np.arange(len(weights)) >= len(reference.y)

    def deviance(index: Floats) -> float:
        return float(weights @ np.logaddexp(0, np.where(is_other, -index, index)))

    index = np.zeros(len(weights))
    current = deviance(index)
    for _ in range(_MAX_NEWTON_STEPS):
        probability = expit(index)
        hessian = gram(x, weights * probability * (1 - probability)) + _RIDGE * np.eye(len(x))
        gradient = inner(x, weights * (is_other - probability))
        step = linear_combination(np.linalg.solve(hessian, gradient), x)
        while (trial := deviance(index + step)) > current + _TOLERANCE:
            step /= 2
        index += step
        if current - trial < _TOLERANCE:
            break
        current = trial
    return index[~is_other], index[is_other]


def reweighted(reference: Group, other: Group) -> Group:
    r"""Give the `reference` group the `other` one's regressors (DiNardo, Fortin and Lemieux 1996).

    .. math:: w_i^c \propto w_i \, p(x_i) / (1 - p(x_i))
    """
    reference_odds, other_odds = log_odds(reference, other)
    if reference_odds.max() < other_odds.min():
        raise EstimationError(
            "The regressors tell the two groups apart perfectly, so no weights can make one "
            "resemble the other. Remove the regressors that mark a group."
        )
    return reference.times(np.exp(reference_odds - reference_odds.max()))
