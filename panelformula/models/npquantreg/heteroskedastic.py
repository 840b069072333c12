"""A heteroskedastic error's distribution at each node of a grid on the regressors.

Its scale comes from every observation's own residual, and its shape from pairs of observations that
are both near the node. Pairs alone would not do for the scale: those close in a trending regressor
are also close in time, so persistent errors make their differences too small.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import compress, level_sums
from panelformula.linalg.products import inner
from panelformula.models.npquantreg.deconvolution import ErrorDistribution, deconvolve
from panelformula.models.npquantreg.serial import within_variance
from panelformula.smoothing.scale import effective_size, quantile, robust_scale

#: The nodes along each regressor, by how many regressors the error's distribution depends on.
NODES = {1: 21, 2: 7, 3: 4}
# On the tuning designs of tests/models/npquantreg/local_bands.py a quarter as many are noisier, and
# three times as many cut the band's error by a tenth at most.
_FEWEST_PAIRS = 480
# Close pairs overrule the fitted scale only by what they differ beyond this many standard errors.
_CLEAR_ERRORS = 2.0
# Observations are pooled in cells, this many between two nodes of one regressor, and fewer with
# more regressors, whose bandwidths are wider.
_CELLS_A_STEP = 8
# A cell's edge is at no simple fraction, where rounding could move a whole-numbered regressor.
_EDGE = 2**0.5 - 1
# The mean size of this many normal errors has a standard error of 0.76 / sqrt(240), or 5%.
_FEWEST_OBSERVATIONS = 240
# In mean sizes. It caps one normal error in 700, and keeps a wild one from setting the scale.
_CAP = 4.0
# Passes end when no node's scale moves by this share: a tenth of an edge's standard error.
_SETTLED = 0.005
# Long series settle in three passes. Two observations for each unit can take twenty.
_MOST_PASSES = 25
# Scoring steps of a local fit. From a constant, they settle even where the scale triples.
_SCORING_STEPS = 6
# Of the mean scale. Where residuals vanish, this keeps their ratios to the scale finite.
_FLOOR = 1e-3


@dataclass(frozen=True)
class Grid:
    """The nodes at which the error's distribution is estimated.

    `columns` are the regressors that it depends on, each with its nodes in `axes`. With none, the
    distribution is the same everywhere, and there is one node.
    """

    columns: tuple[int, ...] = ()
    axes: tuple[Floats, ...] = ()
    bandwidths: tuple[float, ...] = ()

    @classmethod
    def plan(cls, x: Floats, columns: list[int], bandwidths: Floats | None) -> "Grid":
        """Put the nodes at quantiles of each regressor, from the 1st to the 99th percentile."""
        levels = np.linspace(0.01, 0.99, NODES[len(columns)])
        axes = tuple(np.unique([quantile(x[j], level) for level in levels]) for j in columns)
        if bandwidths is None:
            rate = x.shape[1] ** (-1 / (2 * len(columns) + 4))
            bandwidths = np.array([4.0 * robust_scale(x[j]) * rate for j in columns])
        return cls(tuple(columns), axes, tuple(map(float, bandwidths)))

    @property
    def nodes(self) -> Floats:
        """Every node, (n_nodes, n_columns)."""
        return np.array(list(product(*self.axes)))

    def places(self, x: Floats) -> list[Floats]:
        """Return where observations lie along each axis, counted in nodes and held to the grid."""
        pairs = zip(self.columns, self.axes, strict=True)
        return [np.interp(x[j], axis, np.arange(len(axis))) for j, axis in pairs]

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Carry values, (..., n_nodes), linearly to observations, and hold them past the grid."""
        corners = [(np.zeros(x.shape[1], dtype=np.intp), np.ones(x.shape[1]))]
        for place, axis in zip(self.places(x), self.axes, strict=True):
            below = place.astype(np.intp)
            above = np.minimum(below + 1, len(axis) - 1)
            sides = ((below, 1 + below - place), (above, place - below))
            corners = [
                (node * len(axis) + side, weight * share)
                for node, weight in corners
                for side, share in sides
            ]
        return reduce(np.add, (values.take(node, axis=-1) * weight for node, weight in corners))


class Pairs(NamedTuple):
    """The observations that are differenced, and the correlation of each pair's errors."""

    earlier: Ints
    later: Ints
    correlations: Floats


def local_distributions(
    sample: PanelData, resid: Floats, pairs: Pairs, grid: Grid, rho: float, cutoff: float | None
) -> list[ErrorDistribution]:
    r"""Deconvolve at each node the nearby differences, each rescaled to that node.

    A pair of correlation :math:`\lambda` is first standardised, as in

    .. math:: (r_2 - r_1) \sqrt{\frac{1 - \bar\lambda}
        {(\sigma_1^2 + \sigma_2^2) / 2 - \lambda \sigma_1 \sigma_2}}

    With persistent errors, close pairs are not typical ones, so they give only the shape.
    """
    earlier, later, correlations = pairs
    node_scales = _node_scales(sample, resid, grid, rho)
    scale = grid.interpolate(node_scales, sample.regressors)
    variance = (scale[earlier] ** 2 + scale[later] ** 2) / 2
    variance -= correlations * scale[earlier] * scale[later]
    standardised = (resid[later] - resid[earlier]) * np.sqrt((1 - correlations.mean()) / variance)
    sizes = np.minimum(np.abs(standardised), _CAP * np.abs(standardised).mean())
    mean_size = sizes.mean()
    size_deviation = sizes.std()

    bandwidths = np.array(grid.bandwidths)
    x = sample.regressors[list(grid.columns)] / bandwidths[:, None]
    midpoints = (x[:, later] + x[:, earlier]) / 2
    half_gaps = np.abs(x[:, later] - x[:, earlier]) / 2
    distributions = []
    for node, node_scale in zip(grid.nodes, node_scales, strict=True):
        near, weights = _pairs_near(node / bandwidths, midpoints, half_gaps)
        local_size = float(inner(weights, sizes[near]))
        noise = _CLEAR_ERRORS * size_deviation * np.sqrt(inner(weights, weights))
        size = mean_size if rho else np.clip(mean_size, local_size - noise, local_size + noise)
        differences = standardised[near] * (node_scale * size / (local_size or 1.0))
        distributions.append(deconvolve(differences, weights, cutoff))
    return distributions


def fewest_units(sample: PanelData, grid: Grid) -> tuple[float, int]:
    """Return the least effective number of units behind a node's scale, and that node."""
    assert sample.units is not None
    cells, counts, centres = _cells(sample.regressors, grid)
    _, kernels = _windows(grid, centres, counts)
    unit_weights = (sample.units.sum(kernel[cells]) for kernel in kernels)
    effective = [effective_size(len(weights), weights) for weights in unit_weights]
    return min(effective), int(np.argmin(effective))


def _pairs_near(node: Floats, midpoints: Floats, half_gaps: Floats) -> tuple[Ints, Floats]:
    """Return the pairs whose two observations both lie near a node, and their kernel weights.

    Distances are in bandwidths. Where such pairs are few, the window widens.
    """
    distance = np.zeros(midpoints.shape[1])
    for centre, midpoint, half_gap in zip(node, midpoints, half_gaps, strict=True):
        np.maximum(distance, np.abs(midpoint - centre) + half_gap, out=distance)
    width = 1.0
    if np.count_nonzero(distance < 1) < _FEWEST_PAIRS:
        width = max(quantile(distance, _FEWEST_PAIRS / len(distance)) * 1.05, 1.0)
    near = np.flatnonzero(distance < width)
    offset = (midpoints[:, near] - node[:, None]) / width
    gap = half_gaps[:, near] / width
    weights = ((1 - (offset + gap) ** 2) * (1 - (offset - gap) ** 2)).prod(axis=0)
    return near, weights / weights.sum()


def _node_scales(sample: PanelData, resid: Floats, grid: Grid, rho: float) -> Floats:
    r"""Return the errors' relative scale at each node, (n_nodes,).

    A within residual also holds a part of its unit's other errors. So each pass fits the local mean
    of :math:`|r_{it}| \sigma_{it} / \sqrt{v_{it}}`, with v the `within_variance` at the last pass's
    :math:`\sigma`.
    """
    assert sample.units is not None
    cells, counts, centres = _cells(sample.regressors, grid)
    offsets, kernels = _windows(grid, centres, counts)
    scale: Floats = np.ones(len(resid))
    node_scales: Floats = np.ones(len(kernels))
    for _ in range(_MOST_PASSES):
        ratio = np.abs(resid) / np.sqrt(within_variance(sample.units, scale, rho))
        sizes = np.minimum(ratio, _CAP * ratio.mean()) * scale
        cell_means = np.bincount(cells, sizes / sizes.mean()) / counts
        previous = node_scales
        node_scales = _log_linear(offsets, kernels * counts, cell_means)
        if np.abs(node_scales / previous - 1).max() < _SETTLED:
            break
        scale = grid.interpolate(node_scales, sample.regressors)
    return node_scales


def _cells(x: Floats, grid: Grid) -> tuple[Ints, Floats, Floats]:
    """Return each observation's cell, and each cell's count and centre, (n_columns, n_cells)."""
    steps = _CELLS_A_STEP // len(grid.axes)
    cells: Ints = np.zeros(x.shape[1], dtype=np.intp)
    for place, axis in zip(grid.places(x), grid.axes, strict=True):
        cells = cells * len(axis) * steps + (place * steps + _EDGE).astype(np.intp)
    cells = compress(cells)
    counts = np.bincount(cells).astype(float)
    pairs = zip(grid.columns, grid.axes, strict=True)
    on_grid = np.array([np.clip(x[j], axis[0], axis[-1]) for j, axis in pairs])
    return cells, counts, level_sums(cells, on_grid) / counts


def _windows(grid: Grid, centres: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Widen each node's window until it holds enough observations.

    Returns the cells' offsets in it, (n_nodes, n_columns, n_cells), and their Epanechnikov weights.
    """
    offsets = (centres - grid.nodes[:, :, None]) / np.array(grid.bandwidths)[:, None]
    share = _FEWEST_OBSERVATIONS / counts.sum()
    distances = np.abs(offsets).max(axis=1)
    widths = np.array([max(quantile(row, share, counts) * 1.05, 1.0) for row in distances])
    offsets = np.clip(offsets / widths[:, None, None], -1.0, 1.0)
    return offsets, (1 - offsets**2).prod(axis=1)


def _log_linear(offsets: Floats, weights: Floats, means: Floats) -> Floats:
    """Fit ``exp(a + b'offset)`` to the cells' means around each node, and return ``exp(a)``."""
    terms = np.concatenate([np.ones_like(offsets[:, :1]), offsets], axis=1)
    weighted = terms * weights[:, None]
    # One observation's worth of belief in a level scale settles a window with a single value.
    ridge = np.diag([0.0] + [1.0] * offsets.shape[1])
    inverse = np.linalg.inv(weighted @ terms.swapaxes(1, 2) + ridge)
    coefficients = np.zeros(terms.shape[:2])
    coefficients[:, 0] = np.log(np.maximum(weights @ means / weights.sum(axis=1), _FLOOR))
    for _ in range(_SCORING_STEPS):
        excess = means * np.exp(-np.einsum("gk,gkc->gc", coefficients, terms)) - 1
        score = np.einsum("gkc,gc->gk", weighted, excess) - coefficients @ ridge
        coefficients += np.clip(np.einsum("gjk,gk->gj", inverse, score), -1.0, 1.0)
    return np.maximum(np.exp(coefficients[:, 0]), _FLOOR)
