"""How the errors' scale varies with the regressors, from every observation's own residual.

Pairs that are close in a trending regressor are also close in time, so persistent errors make
their differences too small. A within residual needs no close partner.
"""

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import compress, level_sums
from panelformula.models.npquantreg.locality import Locality
from panelformula.models.npquantreg.serial import within_variance
from panelformula.smoothing.scale import effective_size, quantile

# Observations are pooled in cells, this many between two nodes of one regressor, and fewer with
# more regressors, whose bandwidths are wider.
_CELLS_A_STEP = 8
# A cell's edge is at no simple fraction, where rounding could move a whole-numbered regressor.
_EDGE = 2**0.5 - 1
# The mean size of this many normal errors has a standard error of 0.76 / sqrt(240), or 5%.
_FEWEST_OBSERVATIONS = 240
# In mean sizes. It caps one normal error in 700, and keeps a wild one from setting the scale.
CAP = 4.0
# Passes end when no node's scale moves by this share: a tenth of an edge's standard error.
_SETTLED = 0.005
# Long series settle in three passes. Two observations a unit can take twenty.
_MOST_PASSES = 25
# Scoring steps of a local fit. From a constant, they settle even where the scale triples.
_STEPS = 6
# Of the mean scale. Where residuals vanish, this keeps their ratios to the scale finite.
_FLOOR = 1e-3


def node_scales(sample: PanelData, resid: Floats, locality: Locality, rho: float) -> Floats:
    """Return the errors' relative scale at each node, by a local log-linear fit.

    A residual also holds a part of its unit's other errors, so each pass takes out what the last
    one's scales imply of those.
    """
    units, x = sample.units, sample.regressors
    assert units is not None
    cells, counts, centres = _cells(x, locality)
    offsets, kernel = _windows(locality, centres, counts)
    size = np.abs(resid)
    scale: Floats = np.ones(len(resid))
    found: Floats = np.ones(len(kernel))
    for _ in range(_MOST_PASSES):
        ratio = size / np.sqrt(within_variance(units, scale, rho))
        own = np.minimum(ratio, CAP * ratio.mean()) * scale
        means = np.bincount(cells, own / own.mean()) / counts
        before, found = found, _log_linear(offsets, kernel * counts, means)
        if np.abs(found / before - 1).max() < _SETTLED:
            break
        scale = locality.interpolate(found, x)
    return found


def fewest_units(sample: PanelData, locality: Locality) -> tuple[float, int]:
    """Return the least effective number of units behind a node's scale, and that node."""
    assert sample.units is not None
    cells, counts, centres = _cells(sample.regressors, locality)
    sums = (sample.units.sum(kernel[cells]) for kernel in _windows(locality, centres, counts)[1])
    effective = [effective_size(len(each), each) for each in sums]
    return min(effective), int(np.argmin(effective))


def _cells(x: Floats, locality: Locality) -> tuple[Ints, Floats, Floats]:
    """Return each observation's cell, and each cell's count and centre, (regressors, cells)."""
    steps = _CELLS_A_STEP // len(locality.axes)
    cells: Ints = np.zeros(x.shape[1], dtype=np.intp)
    for place, axis in zip(locality.places(x), locality.axes, strict=True):
        cells = cells * len(axis) * steps + (place * steps + _EDGE).astype(np.intp)
    cells = compress(cells)
    counts = np.bincount(cells).astype(float)
    pairs = zip(locality.columns, locality.axes, strict=True)
    held = np.array([np.clip(x[j], axis[0], axis[-1]) for j, axis in pairs])
    return cells, counts, level_sums(cells, held) / counts


def _windows(locality: Locality, centres: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Widen each node's window until it holds enough. Return offsets in it, and the kernel."""
    offsets = (centres - locality.nodes[:, :, None]) / np.array(locality.bandwidths)[:, None]
    reach = np.abs(offsets).max(axis=1)
    share = _FEWEST_OBSERVATIONS / counts.sum()
    widths = np.array([max(quantile(each, share, counts) * 1.05, 1.0) for each in reach])
    offsets = np.clip(offsets / widths[:, None, None], -1.0, 1.0)
    return offsets, (1 - offsets**2).prod(axis=1)


def _log_linear(offsets: Floats, weights: Floats, means: Floats) -> Floats:
    """Fit ``exp(a + b'offset)`` to the cells' means around each node, and return ``exp(a)``."""
    terms = np.concatenate([np.ones_like(offsets[:, :1]), offsets], axis=1)
    weighted = terms * weights[:, None]
    # One observation's worth of belief in a level scale settles a window with a single value.
    ridge = np.diag([0.0] + [1.0] * offsets.shape[1])
    inverse = np.linalg.inv(weighted @ terms.swapaxes(1, 2) + ridge)
    fit = np.zeros(terms.shape[:2])
    fit[:, 0] = np.log(np.maximum(weights @ means / weights.sum(axis=1), _FLOOR))
    for _ in range(_STEPS):
        excess = means * np.exp(-np.einsum("gk,gkc->gc", fit, terms)) - 1
        score = np.einsum("gkc,gc->gk", weighted, excess) - fit @ ridge
        fit += np.clip(np.einsum("gjk,gk->gj", inverse, score), -1.0, 1.0)
    return np.maximum(np.exp(fit[:, 0]), _FLOOR)
