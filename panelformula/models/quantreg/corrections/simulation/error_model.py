r"""The errors of the working model, and the statistics of residuals that they are tuned to match.

.. math:: u_{it} = (s_i + \tilde x_{it}' \gamma) \, \varepsilon_{it}

The :math:`\varepsilon` share one distribution, with a mean of zero and a mean absolute value of
one. A Gaussian AR(1) copula ties them over time.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import lagged_pairs
from panelformula.linalg.products import inner
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions

# Quantiles that describe the distribution, evenly spaced in normal scores: a third of one apart.
_N_NODES = 21
# The outermost node has this many observations beyond it, and lies within the 0.05% tails.
_BEYOND = 3
_WIDEST = 3.3
#: In mean absolute residuals. It clips one normal error in 15,000, and bounds an outlier's pull.
CLIP = 5.0
# The variance of the logarithm of one absolute normal error's mean, pi/2 - 1, rounded up.
_SCALE_NOISE = 0.6
# Of the typical unit's scale: keeps a unit with no spread off the logarithm of zero.
_SCALE_FLOOR = 0.05


@dataclass(frozen=True)
class ErrorModel:
    r"""The parameters of the errors.

    Attributes
    ----------
    nodes, quantiles
        The distribution: its quantiles at these normal scores, carried on linearly beyond them.
    level, variance
        The mean and the variance of :math:`\log s_i`, around what the regressors predict.
    slopes
        :math:`\gamma`, on the orthonormal regressors.
    correlation
        Of the copula.
    """

    nodes: Floats
    quantiles: Floats
    level: float
    variance: float
    slopes: Floats
    correlation: float

    def from_normal(self, normal: Floats) -> Floats:
        r"""Turn standard normal draws into draws of :math:`\varepsilon`."""
        place = (normal - self.nodes[0]) * (1 / (self.nodes[1] - self.nodes[0]))
        below = place.clip(0, _N_NODES - 2).astype(np.intp)
        place -= below
        place *= np.diff(self.quantiles).take(below)
        return np.add(place, self.quantiles.take(below), out=place)

    def quantile(self, q: float) -> float:
        r"""Return a quantile of :math:`\varepsilon`."""
        return float(self.from_normal(np.array([NormalDist().inv_cdf(q)]))[0])

    def normalized(self) -> "ErrorModel":
        """Return the model with quantiles that rise, a mean of zero, and a mean size of one."""
        normal = np.linspace(-7, 7, 1401)
        mass = np.exp(-(normal**2) / 2)
        rising = replace(self, quantiles=np.sort(self.quantiles))
        errors = rising.from_normal(normal)
        mean = np.average(errors, weights=mass)
        size = np.average(np.abs(errors - mean), weights=mass)
        return replace(self, quantiles=(rising.quantiles - mean) / size)


class Statistics(NamedTuple):
    """What the within residuals show of each parameter of `ErrorModel`, under the same names.

    `standardized` are the residuals over their units' `scales`, both (n,).
    """

    quantiles: Floats
    level: float
    variance: float
    slopes: Floats
    correlation: float
    standardized: Floats
    scales: Floats


class Summarizer:
    """Computes the `Statistics`, alike on a panel and on copies of it.

    Parameters
    ----------
    freedom : (N,) array
        Each unit's observations less its own parameters.
    predicted : (N,) array
        Each unit's log scale, as its regressors predict it.
    reliability : (N,) array
        The weight on the rest of a unit's own log scale when its residuals are standardised.
    """

    def __init__(
        self,
        data: PanelData,
        nodes: Floats,
        freedom: Floats,
        predicted: Floats,
        reliability: Floats,
    ) -> None:
        assert data.units is not None
        self._data = data
        self._units = data.units
        self._freedom = freedom
        self._predicted = predicted
        self._reliability = reliability
        self._nodes = nodes
        early, _ = lagged_pairs(data.units, calendar_positions(data), 1)
        self._has_next = np.bincount(early, minlength=len(data.weights))[:-1].astype(float)

    def scales(self, resid: Floats) -> tuple[Floats, float, float]:
        """Return each observation's unit's scale, and the statistics `level` and `variance`."""
        unexplained = log_scales(self._data, resid, self._freedom) - self._predicted
        level = float(np.average(unexplained, weights=self._freedom))
        unexplained -= level
        variance = float(np.average(unexplained**2, weights=self._freedom))
        unit_scales = np.exp(self._predicted + level + self._reliability * unexplained)
        return self._units.spread(unit_scales), level, variance

    def __call__(self, resid: Floats, columns: Floats) -> Statistics:
        """Summarise within residuals. `columns` are the regressors net of the fixed effects."""
        n = len(resid)
        scales, level, variance = self.scales(resid)
        standardized = resid / scales
        bounded = standardized.clip(-CLIP, CLIP)
        sizes = np.abs(bounded)

        quantiles = _quantiles_at(self._nodes, standardized)
        slopes = inner(columns, self._data.weights * sizes) / n
        products = np.einsum("n,n,n->", self._has_next, bounded[:-1], bounded[1:])
        correlation = products / max(self._has_next.sum(), 1) / (inner(sizes, sizes) / n)
        return Statistics(
            quantiles / sizes.mean(), level, variance, slopes, correlation, standardized, scales
        )


def _quantiles_at(nodes: Floats, values: Floats) -> Floats:
    """Return the quantiles at these normal scores. One sort is quicker than `numpy.quantile`."""
    ordered = np.sort(values)
    places = np.array([NormalDist().cdf(node) for node in nodes]) * len(values) - 0.5
    below, share = np.divmod(places.clip(0, len(values) - 1.001), 1)
    below = below.astype(np.intp)
    return (1 - share) * ordered[below] + share * ordered[below + 1]


def log_scales(data: PanelData, resid: Floats, freedom: Floats) -> Floats:
    """Return the logarithm of each unit's mean absolute error."""
    assert data.units is not None
    scales = data.units.mean(np.abs(resid)) * np.sqrt(data.units.sizes / freedom)
    return np.log(scales + _SCALE_FLOOR * max(np.median(scales), _SCALE_FLOOR * scales.mean()))


def true_variance(deviations: Floats, freedom: Floats) -> float:
    """Return the variance of the units' log scales, less that of their noise."""
    return max(float(np.average(deviations**2 - _SCALE_NOISE / freedom, weights=freedom)), 0.0)


def reliability(variance: float, freedom: Floats | Ints) -> Floats:
    """Return the share of the variance of a unit's estimated log scale that is not noise."""
    return variance / (variance + _SCALE_NOISE / freedom)


def normal_nodes(n: int) -> Floats:
    """Return the nodes of a distribution that is estimated from n residuals."""
    widest = min(NormalDist().inv_cdf(1 - min(_BEYOND / n, 0.1)), _WIDEST)
    return np.linspace(-widest, widest, _N_NODES)
