"""One file for each value of ``cov_type=``. Start at `base.Covariance`."""

from collections.abc import Sequence

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances.base import Covariance, Uncertainty
from panelformula.inference.covariances.bootstrap import ClusterBootstrap
from panelformula.inference.covariances.cluster import Cluster
from panelformula.inference.covariances.driscoll_kraay import DriscollKraay
from panelformula.inference.covariances.kernel import Kernel
from panelformula.inference.influence import Combination, Measure

COVARIANCES: dict[str, type[Covariance]] = {
    kind.name: kind for kind in (Cluster, Kernel, ClusterBootstrap, DriscollKraay)
}


class Auxiliary:
    """The sampling error of statistics beside a fit, made in the way that the fit's own was.

    A bootstrap or a paper's formula serves only the coefficients, and gives way to clusters.
    """

    def __init__(self, covariance: Covariance) -> None:
        if covariance.resamples or covariance.plug_in:
            covariance = Cluster(covariance.data, covariance.request)
        self.covariance = covariance
        self._add = covariance.clusters.adder()

    def __call__(self, rows: Floats) -> Uncertainty:
        """Return the error, as one vector, of statistics with these influences, (m, n)."""
        sums = np.array([list(map(self._add, rows))])
        offsets = np.zeros((1, len(rows), len(rows)))
        measure = Measure(offsets[:, 0], sums, np.zeros_like(sums), offsets)
        return self.covariance.estimate(Combination.of(measure), _no_refit)

    def cov(self, rows: Floats) -> tuple[Floats, float]:
        """Return their covariance, (m, m), and its degrees of freedom."""
        uncertainty = self(rows)
        return uncertainty.blocks[0], uncertainty.joint_df


def _no_refit(samples: Sequence[PanelData]) -> Floats:
    raise AssertionError("Only a bootstrap refits.")
