"""Nonparametric quantile curves: a mean function plus the error's quantiles (Yan and Li 2018)."""

from dataclasses import dataclass

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.models.npquantreg import residual_checks
from panelformula.models.npquantreg.deconvolution import ErrorDistribution, deconvolve
from panelformula.models.npquantreg.local_errors import Pairs, local_distributions
from panelformula.models.npquantreg.locality import Locality
from panelformula.models.npquantreg.serial import autoregression
from panelformula.models.npquantreg.series import Expansion, MeanFunction, fit_mean


@dataclass(frozen=True)
class CurvePlan:
    """Everything about a fit that a bootstrap holds fixed."""

    expansion: Expansion
    locality: Locality
    quantiles: tuple[float, ...]
    cutoff: float | None

    def evaluate(self, parameters: Floats, x: Floats) -> Floats:
        """Turn `Curves.parameters`, (..., size), into quantiles at rows of `x`, (..., Q, n)."""
        width = self.expansion.width
        mean = self.expansion.evaluate(parameters[..., :width], x) + parameters[..., width, None]
        errors = parameters[..., width + 1 :].reshape(*mean.shape[:-1], len(self.quantiles), -1)
        return mean[..., None, :] + self.locality.interpolate(errors, x)


@dataclass(frozen=True)
class Curves:
    """The mean function, and at each node the error's distribution and its quantiles, (Q, nodes).

    `persistence` is the errors' autocorrelation if it is clear, and otherwise zero. `rho` is the
    AR(1) coefficient that it implies, and `leftover` the mean correlation of a differenced pair.
    """

    mean: MeanFunction
    distributions: list[ErrorDistribution]
    error_quantiles: Floats
    persistence: float
    rho: float
    leftover: float

    @property
    def parameters(self) -> Floats:
        """All that the curves are made of, as one vector."""
        return np.hstack([self.mean.coefficients, self.mean.level, self.error_quantiles.ravel()])


def paper_cutoff(n: int) -> float:
    """Return the paper's cut-off with the exponent 3/16, which is for errors of unit scale."""
    return float((n / np.log(n)) ** (3 / 16))


def fit_curves(sample: PanelData, plan: CurvePlan) -> Curves:
    """Fit the mean function, and deconvolve the differences of its residuals."""
    units = sample.units
    assert units is not None
    mean, locality = fit_mean(sample, plan.expansion), plan.locality
    # The method needs two independent errors. If neighbours are not, distant rows come nearest.
    serial = residual_checks.persistence(mean.resid, units)
    persistence = serial.size if serial.clear else 0.0
    apart = units.spread((units.sizes + 1) // 2 if persistence else np.ones_like(units.sizes))
    later = np.flatnonzero(units.ranks() >= apart)
    earlier = later - apart[later]
    rho = autoregression(persistence, units)
    correlations = (rho ** np.arange(units.sizes.max()))[later - earlier]
    if locality.columns:
        pairs = Pairs(earlier, later, correlations)
        distributions = local_distributions(sample, mean.resid, pairs, locality, rho, plan.cutoff)
    else:
        distributions = [deconvolve(mean.resid[later] - mean.resid[earlier], None, plan.cutoff)]
    quantiles = np.transpose(
        [distribution.quantiles(np.array(plan.quantiles)) for distribution in distributions]
    )
    return Curves(mean, distributions, quantiles, persistence, rho, float(correlations.mean()))
