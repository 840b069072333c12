"""Standard errors from resampling whole units, or clusters of them."""

from functools import partial

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances.base import Covariance, Refit, Uncertainty
from panelformula.inference.influence import Combination
from panelformula.inference.resampling import resample
from panelformula.linalg.layout import stack_capacity
from panelformula.report.numbers import counted


class ClusterBootstrap(Covariance):
    """Refits on each draw, and corrects it as the fit was corrected."""

    name = "bootstrap"
    most_clusters = 1
    resamples = True

    def estimate(self, combination: Combination, refit: Refit) -> Uncertainty:
        """Return the covariance of the draws, each coefficient's over those that identify it."""
        draw = partial(_draw, refit, self.data, self.clusters.cells)
        draws, failed = self.request.bootstrap.run(draw, stack_capacity(len(self.data.outcome)))
        flat = draws.reshape(len(draws), -1)
        counts = np.isfinite(flat).sum(axis=0)
        if counts.min() < 2:
            raise EstimationError(
                "Some coefficient could be estimated in hardly any bootstrap draw. Raise n_boot, "
                'leave out dummies that few units have, or use cov_type="cluster".'
            )
        centred = np.nan_to_num(flat - np.nansum(flat, axis=0) / counts) / np.sqrt(counts - 1)
        cov = (centred.T @ centred).reshape(draws.shape[1:] * 2)
        df = self.clusters.counts[0] - 1.0
        return Uncertainty.of(cov, df, df, draws=draws, failed=failed)

    def describe(self) -> str:
        """Count the clusters and the draws."""
        draws = counted(self.request.bootstrap.count, "draw")
        return f"bootstrap by {self.request.by} ({self.clusters.counts[0]:,} clusters; {draws})"


def _draw(refit: Refit, data: PanelData, cells: Ints | None, *rngs: np.random.Generator) -> Floats:
    return refit([resample(data, cells, rng) for rng in rngs])
