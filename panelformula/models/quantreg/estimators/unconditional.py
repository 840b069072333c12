r"""Unconditional quantiles (Firpo, Fortin and Lemieux 2009).

With :math:`c` the outcome's quantile in the whole sample and :math:`f` its density there, the
recentred influence function is

.. math:: RIF_{it} = c + (q - 1[y_{it} \le c]) / f.

The estimate is its least-squares regression on the regressors and fixed effects. The density has a
Gaussian kernel, with Silverman's bandwidth :math:`0.9 s n^{-1/5}`.
"""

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
_HEAP_SHARE = 0.01
_HEAP_COUNT = 10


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
        y = self.sample.outcome
        weights = self.weights
        centre = quantile(y, q, weights)
        if centre == y.max():
            raise EstimationError(f"No outcome lies above its {q:g} quantile. Use a lower q.")
        # Silverman's rule, without the weights, as R's density() and rifreg have it.
        bandwidth = tuning.bandwidth or 0.9 * robust_scale(y) * len(y) ** -0.2
        density = float(weights @ self._kernel(centre, bandwidth)[0]) / len(y)
        score = q - (y <= centre)
        rif = centre + score / density
        slopes, resid = self.mean_regression.regress(rif)
        fitted = rif - resid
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
        r"""Return least squares' influence, plus what comes through the quantile and the density.

        Write :math:`B(v)` for the coefficients of a regression of v, :math:`k` for the kernel terms
        and :math:`b = \hat\beta - c B(1)`. Then

        .. math:: \psi = \psi_{LS} + \{B(1) - (B(k) + b f') / f\} \psi_c - b \psi_f / f,

        where :math:`\psi_c = w (q - 1[y \le c]) / (n f)` and :math:`\psi_f = w (k - f) / n`.
        """
        assert isinstance(estimate, _RifEstimate) and estimate.tuning.bandwidth is not None
        regression = self.mean_regression
        weights = self.weights
        n = len(self.weights)
        bandwidth = estimate.tuning.bandwidth
        density = estimate.density
        kernel, z = self._kernel(estimate.centre, bandwidth)
        of_constant = regression.regress(np.ones(n))[0]
        slopes = estimate.params - estimate.centre * of_constant
        density_slope = weights @ (kernel * z) / (n * bandwidth)
        response = of_constant - (regression.regress(kernel)[0] + slopes * density_slope) / density
        on_quantile = weights * (estimate.score - weights @ estimate.score / n) / (density * n)
        on_log_density = weights * (kernel / density - 1) / n
        rows = regression.influence(estimate.rif_resid)
        rows += np.outer(response, on_quantile)
        rows -= np.outer(slopes, on_log_density)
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
            remedies=(
                Remedy("use quantiles away from the heap"),
                Remedy("if it comes from rounding, add uniform noise as wide as the rounding"),
            ),
            quantiles=(estimate.q,),
            statistic=share,
        )
