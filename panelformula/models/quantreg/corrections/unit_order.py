"""An order of the units that depends on their data, and not on their labels."""

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.models.quantreg.estimators.base import Estimator

# Closer values are ties. It is above the error of solving for the fixed effects, so that rounding
# never decides the order.
_TIED = 1e-7


def unit_order(estimator: Estimator) -> Ints:
    """Sort the units by their leverage, then by their residuals' size, then by their trend.

    None of these changes with labels, row order, or the units of measure of any column.
    """
    units, weights, x = estimator.sample.units, estimator.weights, estimator.basis.x
    assert units is not None
    resid = estimator.mean_regression.resid
    keys = np.einsum("pn,pn->n", x, x), resid**2, resid * (units.ranks() + 1)
    return np.lexsort([_ranks(units.sum(key, weights)) for key in reversed(keys)])


def _ranks(values: Floats) -> Ints:
    order = np.argsort(values)
    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.append(0, np.diff(values[order]) > _TIED * np.abs(values).mean()).cumsum()
    return ranks
