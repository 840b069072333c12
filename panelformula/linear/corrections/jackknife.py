"""The split-panel jackknife (Dhaene and Jochmans 2015; Fernández-Val and Weidner 2016)."""

from dataclasses import replace

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.inference.statistic import Combination, Measure
from panelformula.linear.corrections.base import Corrected, Correction
from panelformula.linear.corrections.subpanels import Subpanel, split
from panelformula.linear.estimator import Estimator
from panelformula.numerics.groups import Groups
from panelformula.numerics.threads import map_threads


class Jackknife(Correction):
    """Refits on subpanels, with the full sample's tuning and count of factors.

    A coefficient that some subpanel cannot identify keeps all its weight on the full sample.
    """

    name = "jackknife"
    title = "split-panel jackknife"

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Combine the subpanels' estimates, and their influences, with the full sample's."""
        estimator, subpanels = self.estimator, split(self.estimator)
        found = map_threads(self._refit, subpanels, len(subpanels[0].rows))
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

    def _refit(self, subpanel: Subpanel) -> tuple[Measure, Bools, list[bool]]:
        estimator, data, rows = self.estimator, self.estimator.sample, subpanel.rows
        if data.factor_rule and estimator.factors:
            data = replace(
                data, factor_rule=replace(data.factor_rule, count=estimator.factors.count)
            )
        assert data.units is not None
        try:
            half = type(estimator)(data.take(rows, Groups.from_codes(data.units.codes[rows])))
            fits = half.fit(self.plan.quantiles, self.tunings)
        except EstimationError as error:
            raise EstimationError(
                f"The jackknife cannot fit one half of this panel. In that subpanel: {error}"
            ) from error
        identified = half.identified_as_in(estimator.basis.kept)
        return self.plan.measure(half, fits, rows), identified, [fit.converged for fit in fits]


def holds_level(estimator: Estimator, reached: Bools) -> bool:
    """Say whether slopes are corrected but not the intercept, which then keeps the fit's mean."""
    return bool(estimator.shared_effects and not reached[0] and reached.any())


def _hold_level(subpanel: Measure, full: Measure, means: Floats) -> None:
    """Give a subpanel that cannot identify the intercept the one that keeps the full fit's mean."""
    for own, whole in ((subpanel.params, full.params), (subpanel.sums, full.sums)):
        own[:, 0] = whole[:, 0] - np.tensordot(own - whole, means, (1, 0))
    subpanel.excess[:, 0] = full.excess[:, 0]
