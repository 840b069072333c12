"""Unconditional quantiles: regression of the recentred influence function (Firpo et al. 2009)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.models.quantreg.estimators.base import (
    Accepts,
    Estimate,
    Estimator,
    Influence,
    Kind,
    Tuning,
)
from panelformula.smoothing.scale import quantile, robust_scale

# A heap this large is as wide as the quantile's own confidence interval from 40,000 observations
# on, and in smaller samples `_HEAP_COUNT` keeps chance ties out.
_HEAP_SHARE, _HEAP_COUNT = 0.01, 10


@dataclass(frozen=True, kw_only=True)
class _RifEstimate(Estimate):
    """An estimate with the outcome's quantile, its density there, and the RIF's residuals."""

    centre: float
    density: float
    rif_resid: Floats


class Unconditional(Estimator):
    """Least squares of ``c + (q - 1[y <= c]) / f``, for the quantile c and the density f there."""

    name = "unconditional"
    title = "unconditional (Firpo, Fortin and Lemieux 2009)"
    meaning = "how the whole population's quantile of {outcome} moves if a regressor rises for all"
    kind = Kind.LINEAR
    accepts = Accepts(options=("bandwidth",), unit="optional")

    def _kernel(self, centre: float, bandwidth: float) -> tuple[Floats, Floats]:
        """Return each observation's Gaussian kernel term, and its distance in bandwidths."""
        z = (self.sample.outcome - centre) / bandwidth
        return np.exp(-0.5 * z * z) / (bandwidth * np.sqrt(2 * np.pi)), z

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Regress the recentred influence function on the regressors and fixed effects."""
        y, weights = self.sample.outcome, self.weights
        centre = quantile(y, q, weights)
        if centre == y.max():
            raise EstimationError(f"No outcome lies above its {q:g} quantile. Use a lower q.")
        # Silverman's rule, without the weights, as R's density() and rifreg have it.
        bandwidth = tuning.bandwidth or 0.9 * robust_scale(y) * len(y) ** -0.2
        density = float(weights @ self._kernel(centre, bandwidth)[0]) / len(y)
        score = q - (y <= centre)
        slopes, resid = self.mean_regression.regress(centre + score / density)
        fitted = centre + score / density - resid
        return _RifEstimate(
            q,
            slopes,
            y - fitted,
            score,
            replace(tuning, bandwidth=bandwidth),
            centre=centre,
            density=density,
            rif_resid=resid,
        )

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        """Return that of least squares, plus what comes through the quantile and the density."""
        regression, weights, n = self.mean_regression, self.weights, len(self.weights)
        assert isinstance(estimate, _RifEstimate)
        centre, density = estimate.centre, estimate.density
        assert estimate.tuning.bandwidth is not None
        kernel, z = self._kernel(centre, estimate.tuning.bandwidth)
        level = regression.regress(np.ones(n))[0]
        slopes = estimate.params - centre * level
        rise = weights @ (kernel * z) / (n * estimate.tuning.bandwidth)
        response = level - (regression.regress(kernel)[0] + slopes * rise) / density
        rows = regression.influence(estimate.rif_resid)
        rows += np.outer(
            response, weights * (estimate.score - weights @ estimate.score / n) / (density * n)
        )
        rows -= np.outer(slopes, weights * (kernel / density - 1) / n)
        return Influence(rows, regression.leverage())

    def diagnose(self, estimate: Estimate) -> Iterator[Diagnostic]:
        """Check that the outcome is not heaped at the quantile."""
        assert isinstance(estimate, _RifEstimate)
        heap = self.sample.outcome == estimate.centre
        share = self.weights @ heap / len(heap)
        yield Diagnostic(
            "heaped-outcome",
            "outcome is not heaped at the quantile",
            passed=share < _HEAP_SHARE or heap.sum() < _HEAP_COUNT,
            message="The outcome is heaped at its {quantiles} quantile: up to {statistic:.1%} of "
            "the observations have that one value. It has no density there, so the coefficients "
            "depend on the bandwidth and on which side the heap is counted.",
            remedies=(Remedy("compare nearby quantiles"),),
            quantiles=(estimate.q,),
            statistic=share,
        )
