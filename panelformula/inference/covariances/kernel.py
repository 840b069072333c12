"""The source papers' plug-in covariance."""

import numpy as np

from panelformula.inference.covariances.base import Covariance, Refit, Uncertainty, repair
from panelformula.inference.influence import Combination
from panelformula.report.numbers import counted


class Kernel(Covariance):
    """The observations' variance plus their autocovariances within units."""

    name = "kernel"
    plug_in = True

    def estimate(self, found: Combination, refit: Refit) -> Uncertainty:
        """Return the covariance, with normal critical values as in the papers."""
        sums = found.total("sums")
        flat, shape = sums.reshape(-1, sums.shape[-1]), sums.shape[:2]
        own, lagged = flat @ flat.T, np.zeros((len(flat), len(flat)))
        for early, late, taper in self.data.neighbours(self.request.lags or 0):
            lagged += (flat[:, early] * taper) @ flat[:, late].T
        cov = (own + lagged + lagged.T).reshape(shape * 2)
        for k, offset in enumerate(found.measures[0].offsets):
            cov[k, :, k] += offset
        repaired = repair(cov, own.reshape(cov.shape))
        return Uncertainty.of(cov, np.inf, np.inf, repaired=repaired)

    def describe(self) -> str:
        """Count the autocovariances."""
        return f"kernel plug-in, {counted((self.request.lags or 0) * bool(self.data.units), 'lag')}"
