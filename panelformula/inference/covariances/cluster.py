"""Clustered standard errors, one-way or two-way, with their degrees of freedom."""

import numpy as np

from panelformula._typing import Bools, Floats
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
# A cell dominates a coefficient if its share of the density exceeds its share of the sample by this
# much. A subpanel's density is noisier, so its limit is higher.
_DOMINANT_IN_SAMPLE = 0.5
_DOMINANT_IN_SUBPANEL = 0.85


class Cluster(Covariance):
    r"""Sums the influence by cluster.

    With :math:`\psi_g` that sum for each of G clusters, the covariance is `base.cluster_cov`:

    .. math:: V = \frac{G}{G - 1} \sum_g \psi_g \psi_g'

    Critical values have G - 1 degrees of freedom, or :math:`(1 / \nu - 1 / 30)^{-1}` if that is
    positive and less, with :math:`\nu` from `satterthwaite`.

    Two sets of clusters give the sum of their covariances, less that of their crossing (Cameron,
    Gelbach and Miller 2011), and the smaller G sets the degrees of freedom:

    .. math:: V = V_1 + V_2 - V_{12}
    """

    name = "cluster"
    most_clusters = 2

    def estimate(self, combination: Combination, refit: Refit) -> Uncertainty:
        """Return the cross-product of the clusters' influences."""
        sums = combination.total("sums")
        cluster_df = min(self.clusters.counts) - 1.0
        narrow = _dominated(combination)
        if not self.clusters.ways:
            harmful_noise = 1 / satterthwaite(sums, combination) - 1 / _HARMLESS_DF
            df = np.clip(1 / np.maximum(harmful_noise, 1e-300), 1.0, cluster_df)
            return Uncertainty.of(cluster_cov(sums), df, cluster_df, narrow=narrow)
        first, second = (
            cluster_cov(np.array([level_sums(way, vector) for vector in sums]))
            for way in self.clusters.ways
        )
        cov = first + second - cluster_cov(sums)
        repaired = repair(cov, np.minimum(first, second))
        return Uncertainty.of(cov, cluster_df, cluster_df, narrow=narrow, repaired=repaired)

    def describe(self) -> str:
        """Name and count the clusters."""
        counts = " and ".join(f"{count:,}" for count in self.clusters.counts)
        return f"clustered by {self.request.by} ({counts} clusters)"

    def label(self) -> str:
        """Name the clusters."""
        return f"by {self.request.by}" if self.request.groups else "robust"


def _dominated(combination: Combination) -> Bools:
    """Say which coefficients, (K, p), have a density that one cell makes up."""
    full, *subpanels = combination.measures
    dominated = full.excess.max(axis=-1) > _DOMINANT_IN_SAMPLE
    for weight, subpanel in zip(combination.weights[1:], subpanels, strict=True):
        dominated |= (subpanel.excess.max(axis=-1) > _DOMINANT_IN_SUBPANEL) & (weight != 0)
    return dominated


def satterthwaite(sums: Floats, combination: Combination) -> Floats:
    r"""Return the degrees of freedom, (K, p), at which Student's t has a standard error's noise.

    A standard error is the root of :math:`V = \sum_g \psi_g^2`, over a sum of densities. Under a t
    distribution its logarithm has the variance :math:`1 / (2 \nu)` (Satterthwaite 1946). With
    :math:`e_g` a cluster's excess share of the density, and for an uncorrected fit,

    .. math:: \frac{1}{2 \nu} = \sum_g \Big(\frac{\psi_g^2 - V / G}{2 V} - e_g\Big)^2

    After the jackknife, each sample's :math:`e_g` counts by that sample's share of V.

    Parameters
    ----------
    sums : (K, p, n_clusters) array
        The combined estimate's influences, :math:`\psi_g`.
    """
    df = np.empty(sums.shape[:2])
    effect, scratch = np.empty((2, sums.shape[2]))
    for k, j in np.ndindex(df.shape):
        influence = sums[k, j]
        variance = inner(influence, influence) or 1.0
        np.square(influence, out=effect)
        effect -= variance / len(influence)
        for weight, measure in zip(combination.weights[:, j], combination.measures, strict=True):
            covariance = weight * inner(influence, measure.sums[k, j])
            effect -= np.multiply(measure.excess[k, j], 2 * covariance, out=scratch)
        effect /= 2 * variance
        df[k, j] = 0.5 / max(inner(effect, effect), 1e-300)
    return df
