"""Redoing every step of a fit on resampled data."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances.base import Refit
from panelformula.models.quantreg.corrections import CORRECTIONS
from panelformula.models.quantreg.corrections.base import Expansion
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.plan import Plan


def refitter(
    estimator: Estimator,
    plan: Plan,
    correction: str | Expansion | None,
    reached: Bools,
) -> Refit:
    """Return a function that pickles, and redoes this fit and its correction on other data."""
    kept = estimator.basis.kept, estimator.kept
    return partial(_refit, type(estimator), plan, correction, *kept, reached)


def _refit(
    method: type[Estimator],
    plan: Plan,
    correction: str | Expansion | None,
    whole: Bools,
    kept: Bools,
    reached: Bools,
    samples: Sequence[PanelData],
) -> Floats:
    """Redo every step on each of the samples."""
    estimators = [method(data) for data in samples]
    estimates = plan.estimate(estimators)
    measures = list(map(plan.measure, estimators, estimates))
    params = np.array([each.params for each in measures])
    known = np.array([each.identified_as_in(whole) for each in estimators])
    converged = all(each.converged for own in estimates for each in own)
    if isinstance(correction, Expansion):
        params -= [correction.at(data) for data in samples]
    elif correction:
        kind = CORRECTIONS[correction]
        bound = list(map(partial(kind, plan), estimators, estimates, measures))
        found = kind.apply_each(bound, reached)
        params = np.array([each.combination.total("params") for each in found])
        known &= [each.reached | ~reached for each in found]
        converged = converged and all(each.converged.all() for each in found)
    if not converged:
        raise EstimationError("The solver did not converge.")
    return np.where(kept, np.where(known[:, None], params, np.nan), 0.0)
