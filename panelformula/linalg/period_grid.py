"""Observations laid out period by period, for recursions that run through all units at once."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups


class PeriodGrid:
    """Each unit's periods from its first to its last, gaps included, with a cell for each.

    Cells are sorted by the time since the unit's start, and then with the longest units first. The
    units of one period are thus the first ones of the period before, and no cell is padding.
    A gap takes at most `longest_gap` cells.
    """

    def __init__(self, units: Groups, positions: Ints, longest_gap: int) -> None:
        steps = np.clip(np.diff(positions, prepend=positions[0]), 1, longest_gap + 1)
        clock = steps.cumsum(dtype=np.intp)
        ages = clock - units.spread(clock[units.starts])
        spans = ages[units.starts + units.sizes - 1] + 1
        ranks = np.argsort(np.argsort(-spans, kind="stable"))
        units_by_age = units.count - np.bincount(spans).cumsum()[:-1]
        self._bounds = np.append(0, units_by_age.cumsum())
        #: Each observation's cell.
        self.cells = self._bounds[ages] + units.spread(ranks)
        self.size = int(self._bounds[-1])

    def fill(self, values: Floats) -> Floats:
        """Put one value an observation on the grid, with zero in the gaps."""
        grid = np.zeros(self.size)
        grid[self.cells] = values
        return grid

    def periods(self, depth: int) -> Iterator[tuple[slice, list[slice]]]:
        """Yield each period's cells, and the same units' cells up to `depth` periods before."""
        bounds = self._bounds.tolist()
        for age, (first, last) in enumerate(pairwise(bounds)):
            starts = bounds[max(age - depth, 0) : age][::-1]
            yield slice(first, last), [slice(start, start + last - first) for start in starts]

    def autoregression(self, shocks: Floats, correlation: float) -> Floats:
        r"""Turn standard normal shocks on the grid into a stationary AR(1) at the observations.

        .. math:: z_t = \rho z_{t-1} + \sqrt{1 - \rho^2} \, e_t
        """
        series = shocks.copy()
        innovation_scale = np.sqrt(1 - correlation**2)
        for now, before in self.periods(1) if correlation else ():
            if before:
                series[now] *= innovation_scale
                series[now] += correlation * series[before[0]]
        return series.take(self.cells)
