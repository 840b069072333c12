"""The part of a many-level panel where a descent is still under way.

Each level's loss has dips of its own, so a few levels are still sliding long after the others have
come to rest. Steps on their units alone cost a fraction of a step on the whole panel.
"""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.layout import Layout
from panelformula.smoothing.scale import quantile

# Under this, a step's cost is mostly Python's overhead.
_MIN_ROWS = 20_000
# The part's share of the observations, and how much steeper than the others its steepest level
# must be. Chosen on the benchmark's worker and industry-year panels.
_SHARE, _CONTRAST = 0.1, 10


class Part(NamedTuple):
    """Units with all their `rows`, and one fixed effect whose levels are these shared `columns`.

    One more level, the last, stands for all that have rows elsewhere too and so must be held.
    None of those has a mean score above `calm`.
    """

    layout: Layout
    rows: Ints
    columns: Ints
    calm: float


def restless_part(layout: Layout, slope: Floats) -> Part | None:
    """Return the units at the steepest levels of the largest further effect, if they stand out."""
    if layout.units is None or layout.n_rows < _MIN_ROWS:
        return None
    widest = int(np.argmax(layout.levels))
    codes, span = layout.effects[widest], layout.spans[1 + widest]
    steepest = layout.units.spread(layout.units.max(slope[span].take(codes)))
    calm = quantile(steepest, 1 - _SHARE)
    if slope[span].max() <= _CONTRAST * calm:
        return None
    rows, free = np.flatnonzero(steepest > calm), np.flatnonzero(slope[span] > calm)
    numbers = np.full(layout.levels[widest], len(free))
    numbers[free] = np.arange(len(free))
    blocks = layout.without_slopes.without_effects.take(rows)
    part = Layout(blocks.x, blocks.units, blocks.factors, (numbers[codes[rows]],), (len(free) + 1,))
    return Part(part, rows, span.start + free, calm)
