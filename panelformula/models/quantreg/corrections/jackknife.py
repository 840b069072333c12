"""The split-panel jackknife (Dhaene and Jochmans 2015; Fernández-Val and Weidner 2016)."""

from collections.abc import Sequence
from itertools import islice
from typing import Self

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.inference.influence import Combination, Measure
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.base import Corrected, Correction
from panelformula.models.quantreg.corrections.subpanels import Subpanel, split
from panelformula.models.quantreg.estimators.base import Estimate, Estimator

# A subpanel's coefficients, which of them it identifies, and which of its quantiles converged.
_Refitted = tuple[Measure, Bools, list[bool]]


class Jackknife(Correction):
    """Refits on subpanels, with the full sample's tuning and count of factors.

    A coefficient that some subpanel cannot identify keeps all its weight on the full sample.
    """

    name = "jackknife"
    title = "split-panel jackknife"

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Combine the subpanels' estimates, and their influences, with the full sample's."""
        subpanels = split(self.estimator)
        found = map_threads(self._refit, subpanels, len(subpanels[0].rows))
        return self._combine(subpanels, found, wanted)

    @classmethod
    def apply_each(cls, corrections: Sequence[Self], wanted: Bools) -> list[Corrected]:
        """Fit all the samples' subpanels together. A lone sample may be too large for that."""
        first = corrections[0]
        if len(corrections) == 1:
            return [first.apply(wanted)]
        splits = [(each, split(each.estimator)) for each in corrections]
        owners, subpanels = zip(*((each, s) for each, own in splits for s in own), strict=True)
        halves = [s.of(each.estimator) for each, s in zip(owners, subpanels, strict=True)]
        tunings = [each.tunings for each in owners]
        fits = first.estimator.fit_each(halves, first.plan.quantiles, tunings)
        found = map(cls._measure, owners, subpanels, halves, fits)
        return [each._combine(own, list(islice(found, len(own))), wanted) for each, own in splits]

    def _combine(
        self, subpanels: Sequence[Subpanel], found: Sequence[_Refitted], wanted: Bools | bool
    ) -> Corrected:
        estimator = self.estimator
        measures, identified, converged = zip(*found, strict=True)
        reached = np.all(identified, axis=0) & wanted
        weights = np.outer([each.weight for each in subpanels], reached)
        weights = np.vstack([1 - weights.sum(axis=0), weights])
        if holds_level(estimator, reached):
            means = reached * (estimator.regressors @ estimator.weights) / len(estimator.weights)
            for measure in measures:
                _hold_level(measure, self.full, means)
            weights[:, 0] = weights[:, reached.argmax()]
        combination = Combination([self.full, *measures], weights)
        return Corrected(combination, reached, np.all(converged, axis=0))

    def _refit(self, subpanel: Subpanel) -> _Refitted:
        try:
            half = subpanel.of(self.estimator)
            fits = half.fit(self.plan.quantiles, self.tunings)
        except EstimationError as error:
            raise EstimationError(
                f"The jackknife cannot fit one half of this panel. In that subpanel: {error}"
            ) from error
        return self._measure(subpanel, half, fits)

    def _measure(self, subpanel: Subpanel, half: Estimator, fits: Sequence[Estimate]) -> _Refitted:
        identified = half.identified_as_in(self.estimator.basis.kept)
        measure = self.plan.measure(half, fits, subpanel.rows)
        return measure, identified, [fit.converged for fit in fits]


def holds_level(estimator: Estimator, reached: Bools) -> bool:
    """Say whether slopes are corrected but not the intercept, which then keeps the fit's mean."""
    return bool(estimator.kind.shared_effects and not reached[0] and reached.any())


def _hold_level(subpanel: Measure, full: Measure, means: Floats) -> None:
    """Give a subpanel that cannot identify the intercept the one that keeps the full fit's mean."""
    for own, whole in ((subpanel.params, full.params), (subpanel.sums, full.sums)):
        own[:, 0] = whole[:, 0] - np.tensordot(own - whole, means, (1, 0))
    subpanel.excess[:, 0] = full.excess[:, 0]
