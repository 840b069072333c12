"""A heteroskedastic error's distribution at each node: a local scale, and close pairs' shape."""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.products import inner
from panelformula.models.npquantreg.deconvolution import ErrorDistribution, deconvolve
from panelformula.models.npquantreg.local_scale import CAP, node_scales
from panelformula.models.npquantreg.locality import Locality
from panelformula.smoothing.scale import quantile

# On the tuning designs of tests/models/npquantreg/local_bands.py a quarter as many are noisier, and
# three times as many cut the band's error by a tenth at most.
_FEWEST_PAIRS = 480
# Close pairs overrule the fitted scale only by what they differ beyond this many standard errors.
_CLEAR_ERRORS = 2.0


class Pairs(NamedTuple):
    """The observations that are differenced, and the correlation of each pair's errors."""

    earlier: Ints
    later: Ints
    correlations: Floats


def local_distributions(
    sample: PanelData,
    resid: Floats,
    pairs: Pairs,
    locality: Locality,
    rho: float,
    cutoff: float | None,
) -> list[ErrorDistribution]:
    """Deconvolve at each node the nearby differences, each rescaled to that node.

    With persistent errors, close pairs are not typical ones, so they give only the shape.
    """
    earlier, later, correlations = pairs
    scales = node_scales(sample, resid, locality, rho)
    own = locality.interpolate(scales, sample.regressors)
    first, second = own[earlier], own[later]
    variance = (first**2 + second**2) / 2 - correlations * first * second
    standard = (resid[later] - resid[earlier]) * np.sqrt((1 - correlations.mean()) / variance)
    sizes = np.minimum(np.abs(standard), CAP * np.abs(standard).mean())
    usual, spread = sizes.mean(), sizes.std()

    widths = np.array(locality.bandwidths)
    x = sample.regressors[list(locality.columns)] / widths[:, None]
    middle, half = (x[:, later] + x[:, earlier]) / 2, np.abs(x[:, later] - x[:, earlier]) / 2
    distributions = []
    for node, scale in zip(locality.nodes, scales, strict=True):
        rows, weights = _near(node / widths, middle, half)
        local = float(inner(weights, sizes[rows]))
        noise = _CLEAR_ERRORS * spread * np.sqrt(inner(weights, weights))
        size = usual if rho else np.clip(usual, local - noise, local + noise)
        values = standard[rows] * (scale * size / (local or 1.0))
        distributions.append(deconvolve(values, weights, cutoff))
    return distributions


def _near(node: Floats, middle: Floats, half: Floats) -> tuple[Ints, Floats]:
    """Return the pairs whose two observations both lie near a node, and their kernel weights.

    Where such pairs are few, the window widens.
    """
    reach = np.zeros(middle.shape[1])
    for centre, values, gap in zip(node, middle, half, strict=True):
        np.maximum(reach, np.abs(values - centre) + gap, out=reach)
    width = 1.0
    if np.count_nonzero(reach < 1) < _FEWEST_PAIRS:
        width = max(quantile(reach, _FEWEST_PAIRS / len(reach)) * 1.05, 1.0)
    rows = np.flatnonzero(reach < width)
    offset, gap = (middle[:, rows] - node[:, None]) / width, half[:, rows] / width
    weights = ((1 - (offset + gap) ** 2) * (1 - (offset - gap) ** 2)).prod(axis=0)
    return rows, weights / weights.sum()
