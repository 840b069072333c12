r"""Means, variances and correlations of the units' statistics, in groups of units.

To first order each moment's error is a mean of one term :math:`\psi_i` for each unit, plus what the
slopes that were removed first do to the units' means (Okui and Yanagi 2020, section 5).
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from panelformula._typing import Floats
from panelformula.linalg.groups import Groups
from panelformula.models.heterogeneity.jackknife import Subpanels


class FirstStepError(NamedTuple):
    """The `leverage` and `influence` of `FirstStep`, (r, n_units), and the slopes' covariance."""

    leverage: Floats
    influence: Floats
    cov: Floats


class GroupMoments(NamedTuple):
    r"""M moments in G groups.

    The groups share only the r slopes that were removed first. So a moment's covariance between
    groups is :math:`\operatorname{diag}(v) + L' C L`, and need not be built.

    Attributes
    ----------
    values, variances : (M, G) arrays
        The moments, and :math:`v_g = \sum_i \psi_i^2 / (N_g (N_g - 1))`.
    loadings, core : (M, 2r, G) and (2r, 2r) arrays
        L stacks each moment's derivative in the slopes on its covariance with them, and C is
        ``[[cov(slopes), I], [I, 0]]``.
    groups
        The units of each group.
    terms : (M, n_units) array
        The :math:`\psi_i`, if they were kept.
    """

    values: Floats
    variances: Floats
    loadings: Floats
    core: Floats
    groups: Groups
    terms: Floats

    @property
    def df(self) -> Floats:
        """Each group's degrees of freedom, (G,)."""
        return self.groups.sizes - 1.0

    @property
    def errors(self) -> Floats:
        """The standard errors, (M, G)."""
        from_slopes = np.einsum("mrg,mrg->mg", self.loadings, self.core @ self.loadings)
        return np.sqrt(np.maximum(self.variances + from_slopes, 0.0))

    def covariance(self) -> Floats:
        """Return the covariance of all the moments, group after group, (G M, G M)."""
        blocks = self.groups.split(self.terms)
        within = (terms @ terms.T / (terms.shape[1] * (terms.shape[1] - 1)) for terms in blocks)
        loadings = self.loadings.transpose(2, 0, 1).reshape(self.values.size, len(self.core))
        return block_diag(*within) + loadings @ self.core @ loadings.T


def correlated_pairs(n_statistics: int) -> list[tuple[int, int]]:
    """Pair the mean, the variance and the autocorrelations with each other."""
    return list(combinations([0, *range(1, n_statistics, 2)], 2))


def moment_names(names: list[str]) -> list[str]:
    """Name the moments of these statistics: the means, the variances, then the correlations."""
    correlations = [f"corr({names[a]}, {names[b]})" for a, b in correlated_pairs(len(names))]
    return [f"{kind}({name})" for kind in ("mean", "var") for name in names] + correlations


def group_moments(
    subpanels: Subpanels,
    groups: Groups,
    first_step: FirstStepError | None = None,
    keep_terms: bool = False,
) -> GroupMoments:
    """Combine each group's moments, and their terms, with the jackknife's weights.

    Parameters
    ----------
    subpanels
        The statistics, (n_subpanels, n_statistics, n_units), with the units sorted by group.
    """
    none = np.empty((0, subpanels.values.shape[-1]))
    leverage, influence, slopes_cov = first_step or (none, none, np.empty((0, 0)))
    values = []
    variances = []
    loadings = []
    kept_terms = []
    for moment, subpanel_terms, derivative in _moments(subpanels.values.swapaxes(0, 1), groups):
        terms = subpanels.weights @ subpanel_terms
        values.append(subpanels.weights @ moment)
        variances.append(groups.mean(terms * terms) / (groups.sizes - 1))
        loadings.append(groups.mean(np.vstack([leverage * derivative, influence * terms])))
        if keep_terms:
            kept_terms.append(terms)
    identity = np.eye(len(slopes_cov))
    core = np.block([[slopes_cov, identity], [identity, np.zeros_like(identity)]])
    return GroupMoments(
        np.array(values),
        np.array(variances),
        np.array(loadings),
        core,
        groups,
        np.array(kept_terms),
    )


def _moments(statistics: Floats, groups: Groups) -> Iterator[tuple[Floats, Floats, Floats | float]]:
    r"""Yield each moment of statistics, (n_statistics, n_subpanels, n_units).

    With it come the units' terms :math:`\psi_i`, and its derivative in each unit's mean, times the
    size of the unit's group. With a and b centred, and for a correlation also scaled, the terms are

    .. math::

        \text{mean: } a_i, \qquad \text{variance: } a_i^2 - \hat\sigma^2, \qquad
        \text{correlation: } a_i b_i - \hat r (a_i^2 + b_i^2) / 2
    """
    means = groups.mean(statistics)
    centred = statistics - groups.spread(means)
    variances = groups.mean(np.square(centred))
    # Statistic 0 is the unit's mean, which alone responds to the slopes.
    for j, mean in enumerate(means):
        yield mean, centred[j], float(j == 0)
    for j, variance in enumerate(variances):
        yield variance, centred[j] ** 2 - groups.spread(variance), 0.0 if j else 2 * centred[0, 0]
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    scaled = centred / groups.spread(deviations)
    for a, b in correlated_pairs(len(statistics)):
        product = scaled[a] * scaled[b]
        correlation = groups.mean(product)
        by_unit = groups.spread(correlation)
        terms = product - by_unit * (scaled[a] ** 2 + scaled[b] ** 2) / 2
        derivative = (scaled[b, 0] - by_unit[0] * scaled[a, 0]) / groups.spread(deviations[a, 0])
        yield correlation, terms, 0.0 if a else derivative


def equal_across_groups(moments: GroupMoments) -> tuple[Floats, Floats]:
    r"""Test that each moment is the same in all G groups, by Welch's (1951) test.

    With W the Wald statistic, and :math:`s_g` each group's share of the precision,

    .. math::

        \frac{W / (G - 1)}{1 + 2 (G - 2) \Lambda} \sim F_{G - 1, 1 / (3 \Lambda)}, \qquad
        \Lambda = \frac{1}{G^2 - 1} \sum_g \frac{(1 - s_g)^2}{N_g - 1}

    Returns
    -------
    statistics, pvalues : (M,) arrays
    """
    from scipy.special import fdtrc

    n_groups = moments.values.shape[1]
    statistic = _wald_across_groups(moments)
    variances = moments.errors**2
    precision = 1 / np.where(variances > 0, variances, np.nan)
    shares = precision / precision.sum(axis=1, keepdims=True)
    noise = ((1 - shares) ** 2 / moments.df).sum(axis=1) / (n_groups**2 - 1)
    f_value = statistic / (n_groups - 1) / (1 + 2 * (n_groups - 2) * noise)
    return statistic, fdtrc(n_groups - 1, 1 / (3 * noise), f_value)


def _wald_across_groups(moments: GroupMoments) -> Floats:
    """Return each moment's Wald statistic, in time that is linear in the number of groups.

    Scaled by the groups' own variances, the covariance is the identity except in the few directions
    that the loadings span.
    """
    # A group whose units all agree has no variance, and stands in as a very precise one.
    largest = moments.variances.max(axis=1, keepdims=True)
    floor = 1e-12 * np.where(largest > 0, largest, 1.0)
    weights = 1 / np.maximum(moments.variances, floor)[:, None]
    table = np.concatenate([moments.values[:, None], moments.loadings], axis=1)
    table -= (table * weights).sum(axis=2, keepdims=True) / weights.sum(axis=2, keepdims=True)
    table *= np.sqrt(weights)
    gaps = table[:, 0]
    if not len(moments.core):
        return np.square(gaps).sum(axis=1)
    basis, triangle = np.linalg.qr(table[:, 1:].swapaxes(1, 2))
    along = np.einsum("mgk,mg->mk", basis, gaps)
    across = gaps - np.einsum("mgk,mk->mg", basis, along)
    cov = np.eye(triangle.shape[1]) + triangle @ moments.core @ triangle.swapaxes(1, 2)
    inverse = np.linalg.pinv(cov, hermitian=True)
    return np.square(across).sum(axis=1) + np.einsum("mj,mjk,mk->m", along, inverse, along)
