r"""Quantile curves: a mean function plus the error's quantiles (Yan and Li 2018, section 2).

.. math:: y_{it} = \alpha_i + m(x_{it}) + e_{it}, \qquad Q_q(x) = m(x) + F_e^{-1}(q \mid x)
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.resampling import Bootstrap, resample
from panelformula.models.npquantreg import serial
from panelformula.models.npquantreg.deconvolution import ErrorDistribution, deconvolve
from panelformula.models.npquantreg.heteroskedastic import Grid, Pairs, local_distributions
from panelformula.models.npquantreg.mean_function import Expansion, MeanFunction, fit_mean

# Numbers held at once: 16 MB.
_CELLS = 2_000_000
# Of a regressor's range. A cubic's central difference is then off by about 1e-10.
_STEP = 1e-5


@dataclass(frozen=True)
class CurvePlan:
    """Everything about a fit that a bootstrap holds fixed."""

    expansion: Expansion
    grid: Grid
    quantiles: tuple[float, ...]
    cutoff: float | None

    def evaluate(self, parameters: Floats, x: Floats) -> Floats:
        """Turn `Curves.parameters`, (..., size), into quantiles at `x`, (..., n_quantiles, n)."""
        coefficients, level, error_quantiles = self.split(parameters)
        mean = self.expansion.evaluate(coefficients, x) + level
        return mean[..., None, :] + self.grid.interpolate(error_quantiles, x)

    def split(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the basis's coefficients, the level, and the error's quantiles at each node."""
        width = self.expansion.width
        shape = (*parameters.shape[:-1], len(self.quantiles), -1)
        error_quantiles = parameters[..., width + 1 :].reshape(shape)
        return parameters[..., :width], parameters[..., width, None], error_quantiles


@dataclass(frozen=True)
class Curves:
    """The mean function, and the error's distribution at each node.

    Attributes
    ----------
    error_quantiles : (n_quantiles, n_nodes) array
    persistence, rho
        The errors' measured autocorrelation, and the AR(1) coefficient that it implies.
    pair_correlation
        The mean correlation of the two errors in a differenced pair.
    """

    mean: MeanFunction
    distributions: list[ErrorDistribution]
    error_quantiles: Floats
    persistence: serial.Persistence
    rho: float
    pair_correlation: float

    @property
    def parameters(self) -> Floats:
        """All that the curves are made of, as one vector."""
        return np.hstack([self.mean.coefficients, self.mean.level, self.error_quantiles.ravel()])


def paper_cutoff(n_observations: int) -> float:
    r"""Return the paper's cut-off, :math:`(n / \log n)^{3/16}`, for errors of unit scale."""
    return float((n_observations / np.log(n_observations)) ** (3 / 16))


def fit_curves(sample: PanelData, plan: CurvePlan) -> Curves:
    """Fit the mean function, and deconvolve the differences of its residuals."""
    units = sample.units
    assert units is not None
    mean = fit_mean(sample, plan.expansion)
    persistence = serial.persistence(mean.resid, units)
    rho = serial.autoregression(persistence.correlation, units)
    # The method needs two independent errors. If neighbours are not, distant ones come nearest.
    distance = (units.sizes + 1) // 2 if persistence.correlation else np.ones_like(units.sizes)
    apart = units.spread(distance)
    later = np.flatnonzero(units.ranks() >= apart)
    earlier = later - apart[later]
    correlations = (rho ** np.arange(units.sizes.max()))[later - earlier]
    if plan.grid.columns:
        pairs = Pairs(earlier, later, correlations)
        distributions = local_distributions(sample, mean.resid, pairs, plan.grid, rho, plan.cutoff)
    else:
        distributions = [deconvolve(mean.resid[later] - mean.resid[earlier], None, plan.cutoff)]
    levels = np.array(plan.quantiles)
    quantiles = np.transpose([distribution.quantiles(levels) for distribution in distributions])
    return Curves(mean, distributions, quantiles, persistence, rho, float(correlations.mean()))


def slope_weights(plan: CurvePlan, x: Floats, regressors: list[int]) -> tuple[Floats, Floats]:
    r"""Return the weights that turn the curves' parameters into average slopes.

    .. math:: \frac1n \sum_{it} \frac{\partial Q_q(x_{it})}{\partial x_j}

    The curves are linear in a dummy, so its slope is the shift from 0 to 1.

    Returns
    -------
    on_coefficients : (n_regressors, width) array
    on_error_quantiles : (n_regressors, n_nodes) array
    """
    expansion = plan.expansion
    nodes = np.eye(len(plan.grid.nodes))
    on_coefficients = np.zeros((len(regressors), expansion.width))
    on_error_quantiles = np.zeros((len(regressors), len(nodes)))
    lowest = x.min(axis=1)
    highest = x.max(axis=1)
    at_once = _CELLS // max(expansion.width, len(nodes))
    for start in range(0, x.shape[1], at_once):
        moved = x[:, start : start + at_once].copy()
        for row, j in enumerate(regressors):
            observed = moved[j].copy()
            step = _STEP * (highest[j] - lowest[j])
            above = np.minimum(observed + step, highest[j])
            below = np.maximum(observed - step, lowest[j])
            for values, weights in ((above, 1 / (above - below)), (below, -1 / (above - below))):
                moved[j] = values
                for term, places in expansion.terms_with(j):
                    on_coefficients[row, places] += expansion.term_columns(term, moved) @ weights
                if j in plan.grid.columns:
                    on_error_quantiles[row] += plan.grid.interpolate(nodes, moved) @ weights
            moved[j] = observed
    return on_coefficients / x.shape[1], on_error_quantiles / x.shape[1]


def draw_curves(
    sample: PanelData, plan: CurvePlan, bootstrap: Bootstrap
) -> tuple[Floats, dict[str, int]]:
    """Refit on resampled units, choosing the basis's size and the cut-off afresh."""
    return bootstrap.run(partial(_draw, sample, plan))


def _draw(sample: PanelData, plan: CurvePlan, *rngs: np.random.Generator) -> Floats:
    return np.array([fit_curves(resample(sample, None, rng), plan).parameters for rng in rngs])


def curve_errors(plan: CurvePlan, estimate: Floats, draws: Floats, x: Floats) -> Floats:
    r"""Return the curves' bootstrap standard errors at `x`, (n_quantiles, n).

    .. math:: se(x)^2 = \frac1B \sum_b [\hat Q^{(b)}_q(x) - \hat Q_q(x)]^2

    Measured from the estimate, it also counts how far other sizes of the basis would move it.
    """
    errors = np.empty((len(plan.quantiles), x.shape[1]))
    at_once = _CELLS // (len(draws) * len(errors)) + 1
    for start in range(0, x.shape[1], at_once):
        changes = plan.evaluate(draws - estimate, x[:, start : start + at_once])
        errors[:, start : start + at_once] = np.sqrt(np.square(changes).mean(axis=0))
    return errors
