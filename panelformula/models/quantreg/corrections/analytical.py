"""The analytical correction: subtract each estimator's own formula for its leading bias."""

import numpy as np

from panelformula._typing import Bools
from panelformula.inference.influence import Combination
from panelformula.models.quantreg.corrections.base import Corrected, Correction


class Analytical(Correction):
    """Subtracts `Estimator.bias` from the estimate, and its influence from the estimate's."""

    name = title = "analytical"

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Correct every coefficient."""
        params = self.full.params.copy()
        sums = self.full.sums.copy()
        covariance = self.plan.covariance
        for k, estimate in enumerate(self.estimates):
            bias = self.estimator.bias(estimate)
            params[k] -= bias.value
            if not covariance.resamples:
                sums[k] -= list(map(covariance.clusters.adder(), bias.rows))
        return Corrected(
            Combination.of(self.full._replace(params=params, sums=sums)),
            reached=np.ones(params.shape[1], dtype=bool),
            converged=np.ones(len(self.estimates), dtype=bool),
        )
