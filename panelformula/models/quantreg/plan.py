"""What a fit was asked for, and the step from estimates to their summed influences."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelformula._typing import Ints
from panelformula.inference.covariances.base import Covariance
from panelformula.inference.influence import Measure
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.estimators.base import Estimate, Estimator, Tuning


@dataclass(frozen=True)
class Plan:
    """The quantiles, the estimator's options and the covariance."""

    quantiles: tuple[float, ...]
    tuning: Tuning
    covariance: Covariance

    def estimate(self, estimators: Sequence[Estimator]) -> list[list[Estimate]]:
        """Fit every quantile of each sample."""
        tunings = [[self.tuning] * len(self.quantiles)] * len(estimators)
        return estimators[0].fit_each(estimators, self.quantiles, tunings)

    def measure(
        self, estimator: Estimator, estimates: Sequence[Estimate], rows: Ints | slice = slice(None)
    ) -> Measure:
        """Collect the coefficients and, unless they are to be resampled, sum their influences.

        `rows` places the estimator's observations in the full sample.
        """
        components, covariance = estimator.components(), self.covariance
        params = np.array([each.params for each in estimates] + [value for value, _ in components])
        shape = (*params.shape, 0 if covariance.resamples else covariance.clusters.n_cells)
        offsets = np.zeros(shape[:2] + shape[1:2])
        measure = Measure(params, np.zeros(shape), np.zeros(shape), offsets)
        if covariance.resamples:
            return measure
        weights, add = estimator.weights, covariance.clusters.adder(rows)
        usual = add(weights) / len(weights)

        def record(k: int) -> None:
            if k < len(estimates):
                influence = estimator.influence(estimates[k], covariance.plug_in)
            else:
                influence = components[k - len(estimates)][1]
            measure.offsets[k] = influence.offset
            for j, values in enumerate(influence.rows):
                measure.sums[k, j] = add(values)
            for j, shares in enumerate(map(add, influence.curvature)):
                shares /= shares.sum() or 1.0
                np.subtract(shares, usual, out=measure.excess[k, j])

        map_threads(record, range(len(params)), len(weights))
        return measure._replace(shares=usual)
