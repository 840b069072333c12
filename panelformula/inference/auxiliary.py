"""The sampling error of a statistic beside a fit, made in the way that the fit's own was."""

from collections.abc import Sequence

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances.base import Covariance, Uncertainty
from panelformula.inference.covariances.cluster import Cluster
from panelformula.inference.statistic import Combination, Measure


class Auxiliary:
    """Turns influences into covariances. A bootstrap or a paper's formula gives way to clusters."""

    def __init__(self, covariance: Covariance) -> None:
        own = covariance.resamples or covariance.plug_in
        self.covariance = Cluster(covariance.data, covariance.request) if own else covariance
        self._add = self.covariance.clusters.adder()

    def __call__(self, rows: Floats) -> Uncertainty:
        """Return the error, as one vector, of statistics with these influences, (m, n)."""
        sums = np.array([list(map(self._add, rows))])
        none = np.zeros((1, len(rows), len(rows)))
        measure = Measure(none[:, 0], sums, np.zeros_like(sums), none)
        return self.covariance.estimate(Combination.of(measure), _no_refit)

    def cov(self, rows: Floats) -> tuple[Floats, float]:
        """Return their covariance, (m, m), and its degrees of freedom."""
        error = self(rows)
        return error.cov[0, :, 0], error.joint_df


def _no_refit(samples: Sequence[PanelData]) -> Floats:
    raise AssertionError("Only a bootstrap refits.")
