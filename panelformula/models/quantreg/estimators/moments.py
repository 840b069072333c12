"""Quantiles via moments: the location-scale model of Machado and Santos Silva (2019)."""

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
        resid, scales = self.least_squares[1], self._scale[1]
        usable = np.abs(scales) > 1e-12 * np.abs(scales).mean()
        ratios = resid[usable] / scales[usable]
        order = np.argsort(ratios)
        mass = np.cumsum(self.weights[usable][order])
        return ratios[order], mass / mass[-1]

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Add the scale coefficients, times the standardised residuals' quantile."""
        (location, resid), (scale, scales) = self.least_squares, self._scale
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
        """Return the influences on the location and scale coefficients, on the basis."""
        x, resid, n = self.basis.x, self.least_squares[1], len(self.weights)
        location = x * (self.weights * resid / n)
        surprise = self._signs * resid - self._scale[1]
        scale = x * (self.weights * surprise / n)
        return location, scale - (x * (self.weights * self._signs / n)) @ x.T @ location

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        """Chain the influences on the location, the scale and the quantile."""
        quantile, resid = self.scale_multiple(estimate), self.least_squares[1]
        weights, (scale, scales), n = self.weights, self._scale, len(resid)
        location, spread = self._step_influences()
        held = location + quantile * spread

        bandwidth = density_bandwidth(estimate.resid, estimate.q, self.sample.uneven_weights)
        density = density_weights(Layout(held[:0]), estimate.resid, estimate.q, weights, bandwidth)
        through_slopes, response = self._project(density / weights * np.sign(scales))
        through_effects = response - through_slopes @ self.basis.x
        surprise = resid + quantile * (self._signs * resid - scales)
        pull = weights * (estimate.score - through_effects * surprise) - n * through_slopes @ held
        rows = held + np.outer(scale, pull / (density @ np.abs(scales)))
        return self._in_own_units(rows)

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
                "quantiles of those observations cross. Many would speak against a location-scale "
                "model.",
            )
