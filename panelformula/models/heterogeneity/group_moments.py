"""Moments across groups of units, with errors that allow for the slopes removed first."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.splits import Subpanels
from panelformula.linalg.groups import Groups


class GroupMoments(NamedTuple):
    """M moments in G groups, (M, G), with the groups' degrees of freedom.

    The groups share only the r slopes removed first. So a moment's covariance between groups is
    ``diag(own) + loadings' core loadings``, with `loadings` (M, 2r, G), and is never built.
    """

    values: Floats
    own: Floats
    loadings: Floats
    core: Floats
    df: Floats

    @property
    def errors(self) -> Floats:
        """The standard errors, (M, G)."""
        shared = np.einsum("mrg,mrg->mg", self.loadings, self.core @ self.loadings)
        return np.sqrt(np.maximum(self.own + shared, 0.0))


def _correlated(count: int) -> list[tuple[int, int]]:
    """Pair the mean, the variance and the autocorrelations with each other."""
    return list(combinations([0, *range(1, count, 2)], 2))


def moment_names(names: list[str]) -> list[str]:
    """Name the moments of these statistics."""
    pairs = [f"corr({names[a]}, {names[b]})" for a, b in _correlated(len(names))]
    return [f"{kind}({name})" for kind in ("mean", "var") for name in names] + pairs


def _moments(statistics: Floats, groups: Groups) -> Iterator[tuple[Floats, Floats, Floats | float]]:
    """Yield the means, variances and correlations of statistics, (statistics, subpanels, N).

    With each come the units' influences on it, and its derivative in each unit's mean in the whole
    series, both times the size of the unit's group.
    """
    means = groups.mean(statistics)
    centred = statistics - groups.spread(means)
    variances = groups.mean(np.square(centred))
    for j, mean in enumerate(means):
        yield mean, centred[j], float(j == 0)
    for j, variance in enumerate(variances):
        yield variance, centred[j] ** 2 - groups.spread(variance), 0.0 if j else 2 * centred[0, 0]
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    scaled = centred / groups.spread(deviations)
    for a, b in _correlated(len(statistics)):
        product = scaled[a] * scaled[b]
        value = groups.mean(product)
        each = groups.spread(value)
        slope = (scaled[b, 0] - each[0] * scaled[a, 0]) / groups.spread(deviations[a, 0])
        yield value, product - each * (scaled[a] ** 2 + scaled[b] ** 2) / 2, 0.0 if a else slope


def group_moments(
    subpanels: Subpanels, groups: Groups, leverage: Floats, influence: Floats, slopes_cov: Floats
) -> GroupMoments:
    """Combine each group's moments over the subpanels, one moment at a time.

    The units are sorted by group. `leverage` and `influence`, (r, N), are those of `FirstStep`.
    """
    values, own, loadings, sizes = [], [], [], groups.sizes
    for value, rows, slope in _moments(subpanels.values.swapaxes(0, 1), groups):
        terms = subpanels.weights @ rows
        values.append(subpanels.weights @ value)
        own.append(groups.mean(terms * terms) / (sizes - 1))
        loadings.append(groups.mean(np.vstack([leverage * slope, influence * terms])))
    unit = np.eye(len(slopes_cov))
    core = np.block([[slopes_cov, unit], [unit, 0 * unit]])
    return GroupMoments(np.array(values), np.array(own), np.array(loadings), core, sizes - 1.0)
