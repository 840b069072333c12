r"""Quantiles via moments: the location-scale model of Machado and Santos Silva (2019).

.. math:: y_{it} = \alpha_i + x_{it}'\theta + (\delta_i + x_{it}'\gamma) U_{it}, \qquad
          \beta(q) = \theta + c_q \gamma,

where :math:`c_q` is the quantile of :math:`U`. Within least squares of y gives :math:`\theta` and
residuals :math:`e`. That of :math:`s e`, with :math:`s = 2 (1[e \ge 0] - P(e \ge 0))`, gives
:math:`\gamma` and the fitted scales :math:`\sigma`. And :math:`c_q` is the quantile of
:math:`e / \sigma`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic
from panelformula.linalg.layout import Layout
from panelformula.models.quantreg.estimators.base import (
    Accepts,
    Estimate,
    Estimator,
    Influence,
    Tuning,
)
from panelformula.models.quantreg.estimators.sandwich import Bread
from panelformula.smoothing.residual_density import density_bandwidth, density_weights


@dataclass(frozen=True, kw_only=True)
class _LineEstimate(Estimate):
    """An estimate with the quantile of the standardised errors."""

    error_quantile: float


class Moments(Estimator):
    """Fits ``y = location + scale * U``, both linear in the regressors and the effects."""

    name = "moments"
    title = "moments (Machado and Santos Silva 2019)"
    component_names = ("location", "scale")
    accepts = Accepts(corrections=("jackknife", "simulation"), unit="optional")

    @cached_property
    def _signs(self) -> Floats:
        """``2 (1[e >= 0] - its mean)``, which turns a residual into its size."""
        resid = self.least_squares[1]
        positive = resid >= -1e-12 * np.abs(resid).mean()
        return 2 * (positive - self.weights @ positive / len(resid))

    def _project(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the basis coefficients and the fitted values of a least-squares fit."""
        coefficients = self.basis.x @ (self.weights * values) / len(values)
        fitted = coefficients @ self.basis.x
        return coefficients, fitted + self.within.fit(values).fitted if self.within else fitted

    @cached_property
    def _scale(self) -> tuple[Floats, Floats]:
        """The scale's coefficients on the basis, and the fitted scales."""
        return self._project(self._signs * self.least_squares[1])

    @cached_property
    def _standardized(self) -> tuple[Floats, Floats]:
        """The residuals over their scales in rising order, and their cumulative weight."""
        resid = self.least_squares[1]
        scales = self._scale[1]
        usable = np.abs(scales) > 1e-12 * np.abs(scales).mean()
        ratios = resid[usable] / scales[usable]
        order = np.argsort(ratios)
        mass = np.cumsum(self.weights[usable][order])
        return ratios[order], mass / mass[-1]

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Add the scale coefficients, times the standardised residuals' quantile."""
        location, resid = self.least_squares
        scale, scales = self._scale
        ratios, mass = self._standardized
        low, high = np.searchsorted(mass, [q * (1 - 1e-11), q * (1 + 1e-11)])
        quantile = (ratios[low] + ratios[min(high, len(mass) - 1)]) / 2
        params = self.basis.to_slopes @ (location + quantile * scale)
        resid = resid - quantile * scales
        score = q - (resid * scales < -1e-12 * scales**2)
        return _LineEstimate(q, params, resid, score, tuning, error_quantile=quantile)

    def scale_multiple(self, estimate: Estimate) -> float:
        """Return the quantile of the standardised errors."""
        assert isinstance(estimate, _LineEstimate)
        return estimate.error_quantile

    def _step_influences(self) -> tuple[Floats, Floats]:
        r"""Return the influences on the location and scale coefficients, each (r, n), on the basis.

        .. math:: \psi_\theta = w x e / n, \qquad
                  \psi_\gamma = w x (s e - \sigma) / n - \Big(\sum w s x x' / n\Big) \psi_\theta.
        """
        x = self.basis.x
        weights = self.weights
        n = len(self.weights)
        resid = self.least_squares[1]
        on_location = x * (weights * resid / n)
        scale_resid = self._signs * resid - self._scale[1]
        on_scale = x * (weights * scale_resid / n)
        return on_location, on_scale - (x * (weights * self._signs / n)) @ x.T @ on_location

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        r"""Return :math:`\psi_\theta + c \psi_\gamma + \gamma \psi_c`.

        The quantile c solves :math:`\sum w (q - 1[e < c \sigma]) = 0`. So :math:`\psi_c` is an
        observation's score, less its effect on that sum through the slopes and through the fixed
        effects, over :math:`\sum w f |\sigma|`, where f is the density at a zero residual.
        """
        quantile = self.scale_multiple(estimate)
        resid = self.least_squares[1]
        scale, scales = self._scale
        weights = self.weights
        n = len(self.weights)
        on_location, on_scale = self._step_influences()
        at_fixed_quantile = on_location + quantile * on_scale

        bandwidth = density_bandwidth(estimate.resid, estimate.q, self.sample.uneven_weights)
        pooled = Layout(self.basis.x[:0])
        density = density_weights(pooled, estimate.resid, estimate.q, weights, bandwidth)
        through_slopes, response = self._project(density / weights * np.sign(scales))
        through_effects = response - through_slopes @ self.basis.x
        combined_resid = resid + quantile * (self._signs * resid - scales)
        on_equation = weights * (estimate.score - through_effects * combined_resid)
        on_equation -= n * through_slopes @ at_fixed_quantile
        on_quantile = on_equation / (density @ np.abs(scales))
        return self._in_own_units(at_fixed_quantile + np.outer(scale, on_quantile))

    def _in_own_units(self, rows: Floats) -> Influence:
        """Take an influence off the basis. Least-squares leverage stands in for the curvature."""
        bread = Bread(Layout(self.basis.x), self.basis.to_slopes, self.weights)
        return Influence(self.basis.to_slopes @ rows, bread.curvature())

    def components(self) -> list[tuple[Floats, Influence]]:
        """Return the location and scale coefficients."""
        steps = zip((self.least_squares[0], self._scale[0]), self._step_influences(), strict=True)
        return [(self.basis.to_slopes @ value, self._in_own_units(rows)) for value, rows in steps]

    def diagnose(self, estimate: Estimate) -> Iterator[Diagnostic]:
        """Count the fitted scales that are not positive."""
        scales = self._scale[1]
        if count := np.count_nonzero(scales <= 1e-12 * np.abs(scales).mean()):
            yield Diagnostic.note(
                "negative-scales",
                f"{count:,} of {len(scales):,} fitted scales are not positive, and the fitted "
                "quantiles of those observations cross. If they are many, a location-scale model "
                "does not suit these data.",
            )
