"""What a fit was asked for, and the steps from there to estimates and their sampling error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.inference.covariances.base import Covariance, Refit, Uncertainty
from panelformula.inference.influence import Combination, Measure
from panelformula.inference.resampling import progress_bar
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.estimators.base import (
    Estimate,
    Estimator,
    Influence,
    Kind,
    Tuning,
)

# Quantiles fitted between two moves of the progress bar. More share more of Python's overhead,
# which matters on a small sample; the fewest still give four threads two each.
_LARGEST_BATCH = 32
_SMALLEST_BATCH = 8
_BATCH_OBSERVATIONS = 800_000
# Summed influences that take 16 MB. Under this, holding every quantile's at once costs little.
_FEW_SUMS = 2_000_000


class Outcome(NamedTuple):
    """A plan's K coefficient vectors: the quantiles', and then the estimator's components.

    `measure` is None if the influences are as long as the data. A correction works them out again.
    """

    estimates: list[Estimate]
    params: Floats
    uncertainty: Uncertainty
    measure: Measure | None


@dataclass(frozen=True)
class Plan:
    """The quantiles, the estimator's options and the covariance."""

    quantiles: tuple[float, ...]
    tuning: Tuning
    covariance: Covariance

    def run(self, estimator: Estimator, refitter: Callable[[list[Estimate]], Refit]) -> Outcome:
        """Fit the quantiles and find their sampling error.

        `refitter` takes the estimates, and returns what a bootstrap calls on each draw.
        """
        estimates: list[Estimate] = []
        if not self._has_too_many_sums(estimator):
            for batch in self._fit_in_batches(estimator):
                estimates += batch
            measure = self.measure(estimator, estimates)
            uncertainty = self.covariance.estimate(Combination.of(measure), refitter(estimates))
            is_short = measure.sums.shape[-1] < len(estimator.weights)
            return Outcome(estimates, measure.params, uncertainty, measure if is_short else None)

        # Each quantile is measured alone, and the covariance between them waits until asked for.
        joint = _JointCovariance(self, estimator, estimates)
        parts: list[Uncertainty] = []
        for batch in self._fit_in_batches(estimator):
            positions = range(len(estimates), len(estimates) + len(batch))
            estimates += batch
            parts += map_threads(joint.alone, positions, len(estimator.weights))
        params = _all_params(estimates, estimator.components())
        parts += map(joint.alone, range(len(estimates), len(params)))
        return Outcome(estimates, params, Uncertainty.side_by_side(parts, joint), None)

    def estimate(self, estimators: Sequence[Estimator]) -> list[list[Estimate]]:
        """Fit every quantile of each sample."""
        tunings = [[self.tuning] * len(self.quantiles)] * len(estimators)
        return estimators[0].fit_each(estimators, self.quantiles, tunings)

    def measure(
        self,
        estimator: Estimator,
        estimates: Sequence[Estimate],
        rows: Ints | slice = slice(None),
        vectors: Ints | None = None,
        with_excess: bool = True,
    ) -> Measure:
        """Collect the coefficients and, unless they are to be resampled, sum their influences.

        Parameters
        ----------
        estimator, estimates
            A sample's estimator, and its fit at each quantile.
        rows : array, optional
            Where the estimator's observations lie in the full sample.
        vectors : array, optional
            Which of the estimates, and then the estimator's components, to measure. By default all.
        with_excess : bool
            Whether to find the cells' shares of the density, which only degrees of freedom need.
        """
        covariance = self.covariance
        needs_components = vectors is None or vectors.max() >= len(estimates)
        components = estimator.components() if needs_components else []
        params = _all_params(estimates, components)
        positions = np.arange(len(params)) if vectors is None else vectors
        n_terms = params.shape[1]
        n_cells = 0 if covariance.resamples else covariance.clusters.n_cells
        sums = np.empty((len(positions), n_terms, n_cells))
        excess = np.zeros(sums.shape)
        offsets = np.zeros((len(positions), n_terms, n_terms))
        if covariance.resamples:
            return Measure(params[positions], sums, excess, offsets)
        sum_by_cell = covariance.clusters.adder(rows)
        if covariance.clusters.cells is None and isinstance(rows, slice):
            # Each observation is a cell, and no copy of its value is needed.
            sum_by_cell = np.asarray
        sample_shares = sum_by_cell(estimator.weights) / len(estimator.weights)

        def record(k: int) -> None:
            if positions[k] < len(estimates):
                influence = estimator.influence(estimates[positions[k]], covariance.plug_in)
            else:
                _, influence = components[positions[k] - len(estimates)]
            offsets[k] = influence.offset
            for j, values in enumerate(influence.rows):
                sums[k, j] = sum_by_cell(values)
            curvature = influence.curvature if with_excess else ()
            for j, density in enumerate(map(sum_by_cell, curvature)):
                np.multiply(density, 1 / (density.sum() or 1.0), out=excess[k, j])
                excess[k, j] -= sample_shares

        map_threads(record, range(len(positions)), len(estimator.weights))
        return Measure(params[positions], sums, excess, offsets, sample_shares)

    def _has_too_many_sums(self, estimator: Estimator) -> bool:
        """Say whether the quantiles' summed influences outweigh their residuals and scores."""
        if self.covariance.resamples or len(self.quantiles) == 1:
            return False
        n_sums = len(estimator.kept) * self.covariance.clusters.n_cells
        return n_sums > 2 * len(estimator.weights) and n_sums * len(self.quantiles) > _FEW_SUMS

    def _fit_in_batches(self, estimator: Estimator) -> Iterator[list[Estimate]]:
        """Yield the estimates a few quantiles at a time, with a progress bar if that is slow."""
        # A penalty ties the quantiles together.
        if len(self.quantiles) <= _SMALLEST_BATCH or estimator.kind is Kind.SHRUNKEN:
            yield self.estimate([estimator])[0]
            return
        largest = np.clip(
            _BATCH_OBSERVATIONS // len(estimator.weights), _SMALLEST_BATCH, _LARGEST_BATCH
        )
        n_batches = ceil(len(self.quantiles) / largest)
        # Even batches, rounded up so that no thread is left idle.
        size = 4 * ceil(len(self.quantiles) / n_batches / 4)
        progress = self.covariance.request.bootstrap.progress
        with progress_bar("Quantiles", len(self.quantiles), progress) as bar:
            for first in range(0, len(self.quantiles), size):
                quantiles = self.quantiles[first : first + size]
                yield estimator.fit(quantiles, [self.tuning] * len(quantiles))
                bar.update(len(quantiles))


def _all_params(
    estimates: Sequence[Estimate], components: Sequence[tuple[Floats, Influence]]
) -> Floats:
    """Return the quantiles' coefficients and then the estimator's components, (K, p)."""
    return np.array(
        [estimate.params for estimate in estimates] + [value for value, _ in components]
    )


@dataclass
class _JointCovariance:
    """Works out the covariance of chosen vectors from their influences, and keeps the latest."""

    plan: Plan
    estimator: Estimator
    estimates: Sequence[Estimate]
    _latest: dict[tuple[int, ...], Floats] = field(default_factory=dict)

    def __call__(self, vectors: Ints) -> Floats:
        key = tuple(vectors)
        cov = self._latest.get(key)
        if cov is None:
            cov = self._uncertainty(vectors, with_excess=False).cov
            self._latest = {key: cov}
        return cov

    def alone(self, vector: int) -> Uncertainty:
        """Return one vector's own sampling error."""
        return self._uncertainty(np.array([vector]), with_excess=True)

    def _uncertainty(self, vectors: Ints, with_excess: bool) -> Uncertainty:
        measure = self.plan.measure(
            self.estimator, self.estimates, vectors=vectors, with_excess=with_excess
        )
        return self.plan.covariance.estimate(Combination.of(measure), _never_refitted)


def _never_refitted(samples: object) -> Floats:
    raise AssertionError("A covariance that is made of influences refits nothing.")
