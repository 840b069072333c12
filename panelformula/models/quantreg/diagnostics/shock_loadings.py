"""A test for common shocks that period effects leave, since each unit has its own loading.

Such shocks tie a regressor in any period to the errors of every other, across units. So all pairs
of periods tell of them, where the period sums give a short panel only a few degrees of freedom.
"""

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import Levels
from panelformula.linalg.products import inner

# With fewer periods no pair is left to test. With more, the period sums have power enough.
_PERIODS = range(5, 31)
# Of a pattern that goes by the distance between periods, up to this share is left by removing it,
# since the units' means spread it about. Of a shock's pattern, about three quarters are left.
_LEAKED = 1 / 3


class PeriodPairs:
    """The errors by period and unit. `ahead` pairs a regressor only with errors from then on."""

    def __init__(self, data: PanelData, errors: Floats, ahead: bool) -> None:
        assert data.units is not None and data.periods is not None
        self._periods = Levels.of(data.periods, int(data.periods.max()) + 1, data.units)
        self._errors, self._ahead = self._periods.by_unit(errors), ahead
        self._squares, self._rank = np.square(self._errors), _effective_rank(self._errors)

    @staticmethod
    def suits(data: PanelData) -> bool:
        """Say whether the test applies. Estimated factors would leave a pattern of their own."""
        short = data.periods is not None and int(data.periods.max()) + 1 in _PERIODS
        return short and data.units is not None and data.factor_rule is None

    def test(self, column: Floats) -> tuple[float, float]:
        """Return the products' variance over what independent units would give, and its p-value."""
        from scipy.special import chdtrc

        table, count = self._periods.by_unit(column), self._periods.count
        variances = inner(np.square(table), self._squares)
        first, second = np.nonzero(np.triu(variances) if self._ahead else variances)
        products, variances = inner(table, self._errors)[first, second], variances[first, second]
        # Feedback and omitted lags go by the distance between the periods, so that part is removed.
        distances = second - first + count
        shares = variances / np.bincount(distances, variances)[distances]
        rest = products - shares * np.bincount(distances, products)[distances]
        expected, left = variances @ (1 - shares), len(rest) - len(np.unique(distances))
        if expected <= 1e-9 * variances.sum() or rest @ rest < _LEAKED * (products @ products):
            return 1.0, 1.0
        ratio = rest @ rest / expected
        freedom = _effective_rank(table) * self._rank * left / count**2
        return float(ratio), float(chdtrc(freedom, ratio * freedom))


def _effective_rank(table: Floats) -> float:
    """Return how many independent periods these are worth, by Satterthwaite's rule."""
    products = inner(table, table)
    return float(np.square(np.trace(products)) / (np.square(products).sum() or 1.0))
