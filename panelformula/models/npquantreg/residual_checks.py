"""Whether within residuals clearly speak against the assumptions about the errors."""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.hypotheses import p_values
from panelformula.linalg.groups import Groups
from panelformula.smoothing.scale import effective_size, quantile, robust_scale

# In robust scales: about how far the skew moves the median from the mean.
_CLEAR_SKEW = 0.02
# Ignoring this autocorrelation narrows the spread by 1 - sqrt(0.85), or 8%.
_CLEAR_PERSISTENCE = 0.15
# Sound data pass this t statistic three times in a thousand.
_CLEAR_T = 3.0
# Slices of a regressor, finer at the edges, where a fitted scale is most often wrong.
_CUTS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
# In mean sizes. It caps one normal error in 60, so that a slice's mean is near normal.
_CAP = 3.0


class Finding(NamedTuple):
    """A departure's size, its test, and whether it is both large and significant."""

    size: float
    p_value: float
    clear: bool


def _finding(size: float, least: float, terms: Floats) -> Finding:
    """Test that independent terms, one a unit, have mean zero."""
    t = abs(terms.mean()) * np.sqrt(len(terms)) / max(terms.std(), np.finfo(float).eps)
    return Finding(size, float(p_values(t, np.inf)), bool(abs(size) > least and t > _CLEAR_T))


def skew(resid: Floats, units: Groups) -> Finding:
    """Return a bounded measure of skew, positive to the right."""
    sums = -units.sum(np.tanh(resid / (robust_scale(resid) or 1.0)))
    return _finding(float(sums.sum()) / len(resid), _CLEAR_SKEW, sums)


def persistence(resid: Floats, units: Groups) -> Finding:
    """Return the errors' first autocorrelation.

    It is read from how far the differences' variance falls short of twice the errors', which
    unlike the within residuals' own autocorrelation is centred on zero in a short panel.
    """
    steps = np.diff(resid, prepend=0.0)
    steps[units.starts] = 0.0
    levels = units.sum(resid * resid)
    excess = levels - units.sum(steps * steps) / 2
    size = float(excess.sum() / levels.sum())
    # Scaled so that one volatile unit can neither hide the pattern nor fake it.
    return _finding(size, _CLEAR_PERSISTENCE, excess / (levels + levels.mean()))


def worst_slice(
    sizes: Floats, x: Floats, units: Groups, tolerance: float
) -> tuple[float, float, float, float]:
    """Find the slice of `x` whose mean size most clearly differs from that of all.

    Slices whose ratio is past `tolerance` come first. Returns the ratio, a p-value clustered by
    unit and multiplied by the number of slices, and the slice's ends.
    """
    sizes = np.minimum(sizes, _CAP * sizes.mean())
    excess = sizes / sizes.mean() - 1
    slices = np.searchsorted(np.unique([quantile(x, level) for level in _CUTS]), x)
    found = []
    for k in np.flatnonzero(np.bincount(slices)):
        inside = slices == k
        counts, sums = units.sum(inside.astype(float)), units.sum(excess * inside)
        gap = sums.sum() / counts.sum()
        clustered = np.sqrt(np.square(sums - gap * counts).sum()) / counts.sum()
        # A few units' own spread can be small by chance, so independent errors set a floor.
        error = max(clustered, excess.std() / np.sqrt(counts.sum()), np.finfo(float).eps)
        p_value = p_values(gap / error, max(effective_size(len(counts), counts) - 1, 1))
        found.append((1 / tolerance <= 1 + gap <= tolerance, float(p_value), float(1 + gap), k))
    _, p, ratio, k = min(found)
    return ratio, min(p * len(found), 1.0), float(x[slices == k].min()), float(x[slices == k].max())
