"""Clustered standard errors, one-way or two-way, with their degrees of freedom."""

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.covariances.base import (
    Covariance,
    Refit,
    Uncertainty,
    cluster_cov,
    repair,
)
from panelformula.inference.influence import Combination
from panelformula.linalg.groups import level_sums
from panelformula.linalg.products import inner

# Noise in a standard error up to that of this many degrees of freedom is offset by its slight
# upward bias. Only what exceeds it lowers the degrees of freedom below the clusters' less one.
_HARMLESS_DF = 30
# One cell's excess share of the information, in the sample and in a noisier part of it.
_DOMINANT = (0.5, 0.85)


class Cluster(Covariance):
    """Sums the influence by cluster. Two ways are added, less their crossing."""

    name = "cluster"
    most_clusters = 2

    def estimate(self, found: Combination, refit: Refit) -> Uncertainty:
        """Return the cross-product of the clusters' influences."""
        clusters, (full, *subpanels), sums = self.clusters, found.measures, found.total("sums")
        most, narrow = float(min(clusters.counts) - 1), full.excess.max(axis=-1) > _DOMINANT[0]
        for weight, subpanel in zip(found.weights[1:], subpanels, strict=True):
            narrow |= (subpanel.excess.max(axis=-1) > _DOMINANT[1]) & (weight != 0)
        if not clusters.ways:
            excess = 1 / satterthwaite(sums, found) - 1 / _HARMLESS_DF
            df = np.clip(1 / np.maximum(excess, 1e-300), 1.0, most)
            return Uncertainty.of(cluster_cov(sums), df, most, narrow=narrow)
        first, second = (
            cluster_cov(np.array([level_sums(way, each) for each in sums])) for way in clusters.ways
        )
        cov = first + second - cluster_cov(sums)
        repaired = repair(cov, np.minimum(first, second))
        return Uncertainty.of(cov, most, most, narrow=narrow, repaired=repaired)

    def describe(self) -> str:
        """Name and count the clusters."""
        counts = " and ".join(f"{count:,}" for count in self.clusters.counts)
        return f"clustered by {self.request.by} ({counts} clusters)"

    def label(self) -> str:
        """Name the clusters."""
        return f"by {self.request.by}" if self.request.groups else "robust"


def satterthwaite(sums: Floats, found: Combination) -> Floats:
    """Return the degrees of freedom whose t distribution has the standard error's own noise.

    A standard error is the root of a sum of squares over a sum of densities. Each cluster's effect
    on its logarithm gives that logarithm's variance, which under a t distribution is ``1 / (2
    df)``.
    """
    df = np.empty(sums.shape[:2])
    effect, part = np.empty((2, sums.shape[2]))
    for k, j in np.ndindex(df.shape):
        total = sums[k, j]
        variance = inner(total, total) or 1.0
        np.square(total, out=effect)
        effect -= variance / len(total)
        for weight, measure in zip(found.weights[:, j], found.measures, strict=True):
            covariance = weight * inner(total, measure.sums[k, j])
            effect -= np.multiply(measure.excess[k, j], 2 * covariance, out=part)
        effect /= 2 * variance
        df[k, j] = 0.5 / max(inner(effect, effect), 1e-300)
    return df
