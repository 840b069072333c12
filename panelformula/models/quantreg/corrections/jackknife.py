"""The split-panel jackknife (Dhaene and Jochmans 2015; Fernández-Val and Weidner 2016)."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.inference.influence import Combination, Measure
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.base import Corrected, Correction
from panelformula.models.quantreg.corrections.subpanels import Subpanel, split
from panelformula.models.quantreg.estimators.base import Estimate, Estimator


class _Refitted(NamedTuple):
    """A subpanel's coefficients, which of them it identifies, and which quantiles converged."""

    measure: Measure
    identified: Bools
    converged: list[bool]


class Jackknife(Correction):
    r"""Refits on subpanels, with the full sample's tuning and count of factors.

    .. math:: \tilde\beta = \hat\beta + (\hat\beta - \bar\beta_T) + (\hat\beta - \bar\beta_N)

    :math:`\bar\beta_T` is the mean estimate on the halves in time, whose bias is twice as large.
    The last term, from halves of the units, is there only with period effects or factors. A
    coefficient that some subpanel cannot identify keeps all its weight on the full sample.
    """

    name = "jackknife"
    title = "split-panel jackknife"

    def subpanels(self) -> list[Subpanel]:
        """Return the observations to refit on."""
        return split(self.estimator)

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Combine the subpanels' estimates, and their influences, with the full sample's."""
        subpanels = self.subpanels()
        refitted = map_threads(self._refit, subpanels, len(subpanels[0].rows))
        return self._combine(subpanels, refitted, wanted)

    @classmethod
    def apply_each(cls, corrections: Sequence[Self], wanted: Bools) -> list[Corrected]:
        """Fit all the samples' subpanels together. A lone sample may be too large for that."""
        first = corrections[0]
        if len(corrections) == 1:
            return [first.apply(wanted)]
        splits = [(owner, owner.subpanels()) for owner in corrections]
        pairs = [(owner, subpanel) for owner, subpanels in splits for subpanel in subpanels]
        halves = [subpanel.of(owner.estimator) for owner, subpanel in pairs]
        tunings = [owner.tunings for owner, _ in pairs]
        estimates = first.estimator.fit_each(halves, first.plan.quantiles, tunings)
        refitted = map(cls._measure, *zip(*pairs, strict=True), halves, estimates)
        return [
            owner._combine(subpanels, list(islice(refitted, len(subpanels))), wanted)
            for owner, subpanels in splits
        ]

    def _combine(
        self, subpanels: Sequence[Subpanel], refitted: Sequence[_Refitted], wanted: Bools | bool
    ) -> Corrected:
        estimator = self.estimator
        measures, identified, converged = zip(*refitted, strict=True)
        reached = np.all(identified, axis=0) & wanted
        weights = np.outer([subpanel.weight for subpanel in subpanels], reached)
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
            estimates = half.fit(self.plan.quantiles, self.tunings)
        except EstimationError as error:
            raise EstimationError(
                f"The jackknife cannot fit one half of this panel. In that subpanel: {error}"
            ) from error
        return self._measure(subpanel, half, estimates)

    def _measure(
        self, subpanel: Subpanel, half: Estimator, estimates: Sequence[Estimate]
    ) -> _Refitted:
        return _Refitted(
            self.plan.measure(half, estimates, subpanel.rows),
            half.identified_as_in(self.estimator.basis.kept),
            [estimate.converged for estimate in estimates],
        )


class ShuffledJackknife(Jackknife):
    """The default's jackknife where the data have no time order."""

    def subpanels(self) -> list[Subpanel]:
        """Halve each unit at random, in a way that no order of the rows changes."""
        return split(self.estimator, shuffled=True)


def holds_level(estimator: Estimator, reached: Bools) -> bool:
    """Say whether slopes are corrected but not the intercept, which then keeps the fit's mean."""
    return bool(estimator.kind.shared_effects and not reached[0] and reached.any())


def _hold_level(subpanel: Measure, full: Measure, means: Floats) -> None:
    """Give a subpanel that cannot identify the intercept the one that keeps the full fit's mean."""
    for part, whole in ((subpanel.params, full.params), (subpanel.sums, full.sums)):
        part[:, 0] = whole[:, 0] - np.tensordot(part - whole, means, (1, 0))
    subpanel.excess[:, 0] = full.excess[:, 0]
