"""The errors of the working model, tuned until their draws look like the data's residuals.

An error is a scale times a draw from one distribution. The scale is a unit's own, plus a line in
the regressors. Draws are tied over time by a Gaussian AR(1) copula.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import lagged_pairs
from panelformula.linalg.products import inner
from panelformula.models.quantreg.mean.lagged_outcomes import LEAST_SCALE, calendar_positions

# Quantiles that describe the distribution, evenly spaced in normal scores: a third of one apart.
_NODES = 21
# The outermost node has this many observations beyond it, and lies within the 0.05% tails.
_BEYOND, _WIDEST = 3, 3.3
# A quantile of this many values is within a hundredth of a scale, so more are not sorted.
_SORTED = 60_000
# In mean absolute residuals. It clips one normal error in 15,000, and bounds an outlier's pull.
CLIP = 5.0
# The variance of the logarithm of one absolute normal error's mean, pi/2 - 1, rounded up.
_SCALE_NOISE = 0.6
# Of the typical unit's scale: keeps a unit with no spread off the logarithm of zero.
_SCALE_FLOOR = 0.05


class Summary(NamedTuple):
    """The statistics that draws and data are to share, and the standardised residuals."""

    level: float
    spread: float
    quantiles: Floats
    autocorrelation: float
    slopes: Floats
    standardized: Floats
    scales: Floats


class Summarizer:
    """Computes the statistics, alike on a panel and on stacked copies of it.

    `guess` is each unit's log scale as its regressors predict it, and `trust` the weight on the
    rest of its own when its residuals are standardised.
    """

    def __init__(
        self, data: PanelData, loadings: int, guess: Floats, trust: Floats, scores: Floats
    ) -> None:
        assert data.units is not None
        self.units, self.weights, self.guess, self.trust = data.units, data.weights, guess, trust
        self.freedom = np.maximum(data.units.sizes - loadings, 0.5)
        self._levels = np.array([NormalDist().cdf(score) for score in scores])
        self._pairs = lagged_pairs(data.units, calendar_positions(data), 1)

    def log_scales(self, resid: Floats) -> Floats:
        """Return the logarithm of each unit's mean absolute error."""
        own = self.units.mean(np.abs(resid)) * np.sqrt(self.units.sizes / self.freedom)
        return np.log(own + _SCALE_FLOOR * max(np.median(own), _SCALE_FLOOR * own.mean()))

    def __call__(self, resid: Floats, columns: Floats) -> Summary:
        """Summarise within residuals. `columns` are the regressors net of the fixed effects."""
        rest = self.log_scales(resid) - self.guess
        level = float(np.average(rest, weights=self.freedom))
        spread = float(np.average((rest - level) ** 2, weights=self.freedom))
        scales = self.units.spread(np.exp(self.guess + level + self.trust * (rest - level)))
        z = resid / scales
        bounded = z.clip(-CLIP, CLIP)
        size, (early, late) = np.abs(bounded), self._pairs
        products = inner(bounded.take(early), bounded.take(late)) / max(len(early), 1)
        # A prime stride cannot fall in step with the panel's length, unless it divides it.
        ordered = np.sort(z if len(z) <= _SORTED else z[np.arange(_SORTED) * 1_000_003 % len(z)])
        quantiles = np.interp(self._levels * len(ordered) - 0.5, np.arange(len(ordered)), ordered)
        slopes = inner(columns, self.weights * size) / len(z)
        autocorrelation = products * len(z) / inner(size, size)
        return Summary(level, spread, quantiles / size.mean(), autocorrelation, slopes, z, scales)


def normal_scores(n: int) -> Floats:
    """Return the nodes of a distribution that is estimated from n residuals."""
    widest = min(NormalDist().inv_cdf(1 - min(_BEYOND / n, 0.1)), _WIDEST)
    return np.linspace(-widest, widest, _NODES)


def reliability(variance: float, freedom: Floats | Ints) -> Floats:
    """Return the share of a unit's estimated log scale that is not noise."""
    return variance / (variance + _SCALE_NOISE / freedom)


@dataclass(frozen=True)
class ErrorModel:
    """The parameters that are tuned.

    Attributes
    ----------
    scores, quantiles
        The distribution: its quantiles at these normal scores, carried on linearly beyond them.
    level, variance
        The mean and the variance of the units' log scales, around what the regressors predict.
    slopes
        The scale's slopes, on the orthonormal regressors.
    correlation
        Of the copula.
    """

    scores: Floats
    quantiles: Floats
    level: float
    variance: float
    slopes: Floats
    correlation: float

    def errors(self, normal: Floats) -> Floats:
        """Turn normal scores into errors."""
        place = (normal - self.scores[0]) * (1 / (self.scores[1] - self.scores[0]))
        below = place.clip(0, _NODES - 2).astype(np.intp)
        place -= below
        place *= np.diff(self.quantiles).take(below)
        return np.add(place, self.quantiles.take(below), out=place)

    def quantile(self, q: float) -> float:
        """Return a quantile of the errors."""
        return float(self.errors(np.array([NormalDist().inv_cdf(q)]))[0])

    def normalized(self) -> "ErrorModel":
        """Return the model with errors that rise, average zero, and have a mean size of one."""
        normal = np.linspace(-7, 7, 1401)
        mass, rising = np.exp(-(normal**2) / 2), replace(self, quantiles=np.sort(self.quantiles))
        errors = rising.errors(normal)
        mean = np.average(errors, weights=mass)
        size = np.average(np.abs(errors - mean), weights=mass)
        return replace(self, quantiles=(rising.quantiles - mean) / size)

    def scales(self, summarizer: Summarizer, own: Floats, columns: Floats) -> Floats:
        """Return each observation's scale, given the data's `own` unexplained log scales.

        A unit whose line would reach zero is raised whole, so that its quantiles stay linear.
        """
        units, line = summarizer.units, np.einsum("p,pn->n", self.slopes, columns)
        shrunk = own * np.sqrt(reliability(self.variance, summarizer.freedom))
        mean = np.exp(summarizer.guess + self.level + shrunk)
        return line + units.spread(np.maximum(mean, units.max(-line) / (1 - LEAST_SCALE)))
