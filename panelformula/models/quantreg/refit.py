"""Redoing every step of a fit on resampled data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances.base import Refit
from panelformula.linalg.groups import Groups
from panelformula.models.quantreg.corrections.base import Correction, Expansion
from panelformula.models.quantreg.estimators.base import Estimate, Estimator, Tuning
from panelformula.models.quantreg.plan import Plan

# Smaller draws are quick as they are, and the smallest are solved side by side.
_MANY_OBSERVATIONS = 10_000


def refitter(
    estimator: Estimator,
    plan: Plan,
    correction: type[Correction] | Expansion | None,
    reached: Bools,
    estimates: Sequence[Estimate] = (),
) -> Refit:
    """Return a function that pickles, and redoes this fit and its correction on other data.

    Parameters
    ----------
    estimator, plan, correction
        What was fitted, and how it was corrected.
    reached : (p,) array
        The coefficients that the correction reached.
    estimates : optional
        The full sample's. They make an uncorrected draw of a large sample several times quicker.
    """
    tunings = []
    if correction is None and len(estimator.weights) >= _MANY_OBSERVATIONS:
        tunings = [tuning for tuning in map(estimator.draw_tuning, estimates) if tuning]
    return _Refit(
        type(estimator), plan, correction, estimator.basis.kept, estimator.kept, reached, tunings
    )


@dataclass(frozen=True)
class _Refit:
    """A `Refit`. `in_basis` and `kept` mark the full sample's regressors and coefficients."""

    method: type[Estimator]
    plan: Plan
    correction: type[Correction] | Expansion | None
    in_basis: Bools
    kept: Bools
    reached: Bools
    #: Each quantile's `Estimator.draw_tuning`, if the draws are to be fitted under them.
    tunings: Sequence[Tuning]

    def __call__(self, samples: Sequence[PanelData]) -> Floats:
        plan = self.plan
        if self.tunings:
            estimators = [self.method(merge_repeats(sample)) for sample in samples]
            estimates = [estimator.fit(plan.quantiles, self.tunings) for estimator in estimators]
        else:
            estimators = [self.method(sample) for sample in samples]
            estimates = plan.estimate(estimators)
        measures = list(map(plan.measure, estimators, estimates))
        params = np.array([measure.params for measure in measures])
        identified = np.array(
            [estimator.identified_as_in(self.in_basis) for estimator in estimators]
        )
        converged = all(estimate.converged for by_quantile in estimates for estimate in by_quantile)
        if isinstance(self.correction, Expansion):
            params -= [self.correction.at(sample) for sample in samples]
        elif self.correction:
            kind = self.correction
            corrections = list(map(partial(kind, plan), estimators, estimates, measures))
            corrected = kind.apply_each(corrections, self.reached)
            params = np.array([fit.combination.total("params") for fit in corrected])
            identified &= [fit.reached | ~self.reached for fit in corrected]
            converged = converged and all(fit.converged.all() for fit in corrected)
        if not converged:
            raise EstimationError("The solver did not converge.")
        return np.where(self.kept, np.where(identified[:, None], params, np.nan), 0.0)


def merge_repeats(draw: PanelData) -> PanelData:
    """Keep one copy of each unit in a draw, weighted by how often it was drawn.

    A weighted loss has the same minimum, on about 63% of the observations.
    """
    units = draw.units
    if units is None or draw.origin is None:
        return draw
    _, firsts, counts = np.unique(draw.origin[units.starts], return_index=True, return_counts=True)
    distinct = Groups(units.sizes[firsts])
    merged = draw.take(units.rows(firsts), distinct)
    weights = merged.weights * distinct.spread(counts)
    return replace(merged, weights=weights / weights.mean())
