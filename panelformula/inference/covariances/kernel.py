"""The source papers' plug-in covariance."""

import numpy as np

from panelformula.inference.covariances.base import Covariance, Refit, Uncertainty, repair
from panelformula.inference.influence import Combination
from panelformula.report.numbers import counted


class Kernel(Covariance):
    r"""The observations' variance plus their autocovariances within units (Galvao and Kato 2016).

    .. math:: V = \sum_{i,t} \sum_{|j| \le M} (1 - |j| / T_i) \, \psi_{it} \psi_{i,t-j}'

    This is their Remark 3.2, with M given by ``lags=``. The estimator supplies the influences
    :math:`\psi` under ``plug_in=True``, and an offset that turns the term at j = 0 into its
    paper's. Chen (2024, section 3.5) has the same sum without the weights.
    """

    name = "kernel"
    plug_in = True

    def estimate(self, combination: Combination, refit: Refit) -> Uncertainty:
        """Return the covariance, with normal critical values as in the papers."""
        sums = combination.total("sums")
        flat = sums.reshape(-1, sums.shape[-1])
        same_period = flat @ flat.T
        lagged = np.zeros_like(same_period)
        for early, late, taper in self.data.neighbours(self.request.lags or 0):
            lagged += (flat[:, early] * taper) @ flat[:, late].T
        cov = (same_period + lagged + lagged.T).reshape(sums.shape[:2] * 2)
        for k, offset in enumerate(combination.measures[0].offsets):
            cov[k, :, k] += offset
        repaired = repair(cov, same_period.reshape(cov.shape))
        return Uncertainty.of(cov, np.inf, np.inf, repaired=repaired)

    def describe(self) -> str:
        """Count the autocovariances."""
        lags = self.request.lags if self.data.units else 0
        return f"kernel plug-in, {counted(lags or 0, 'lag')}"
