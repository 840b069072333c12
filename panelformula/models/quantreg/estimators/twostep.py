r"""Least-squares fixed effects first, then a smoothed pooled quantile (Chen and Huo 2021).

Within least squares gives slopes :math:`\hat\theta`, residuals :math:`e`, and fixed effects
:math:`\hat\alpha_i = \bar y_i - \bar x_i'\hat\theta`, which are centred. With :math:`W = (1, x)`,
the second step is

.. math:: \hat\beta = \arg\min_b \sum_{it} w_{it} \rho_q(y_{it} - \hat\alpha_i - W_{it}' b).

Below, :math:`d = (\sum w f W W')^{-1} W` is the second step's response to a score, and :math:`P`
projects on the fixed effects. :math:`f` is a kernel at the residual and :math:`f'` its derivative,
as in `sandwich.PlugIn`. The paper's :math:`\hat\lambda` is :math:`\hat\theta` led by an intercept,
which is zero there and the mean of the uncentred effects here.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import ClassVar, Self

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.influence import Statistic
from panelformula.models.quantreg.diagnostics.thin_tails import unforced_share
from panelformula.models.quantreg.estimators.base import (
    Accepts,
    Estimate,
    Estimator,
    Influence,
    Kind,
    Tuning,
)
from panelformula.models.quantreg.estimators.exact import Exact
from panelformula.models.quantreg.estimators.sandwich import Bread, PlugIn
from panelformula.models.quantreg.estimators.smoothed import Smoothed
from panelformula.smoothing.kernels import KERNELS

# The bandwidth of Chen and Huo's (2021) simulations.
_PAPER_BANDWIDTH = 0.8


class TwoStep(Estimator):
    """Treats every effect as a shift that is the same at all quantiles."""

    name = "twostep"
    title = "twostep (Chen and Huo 2021)"
    meaning = "the effect on the quantile of {outcome} net of its fixed effects"
    kind = Kind.SHIFTS
    accepts = Accepts(
        options=("bandwidth", "kernel", "lags", "maxiter", "tol"),
        corrections=("jackknife", "analytical", "simulation"),
        plug_in_lags=0,
    )
    second_step: ClassVar[type[Exact]] = Smoothed

    @cached_property
    def _location(self) -> Floats:
        """The least-squares coefficients, led by the mean of the uncentred effects."""
        slopes = self.basis.to_slopes @ self.least_squares[0]
        level = (
            self.weights
            @ (self.sample.outcome - slopes @ self.sample.regressors)
            / len(self.weights)
        )
        return np.append(level, slopes)

    @cached_property
    def _second(self) -> Exact:
        """The pooled regression of the outcome net of its centred effects."""
        return self.with_known_effects(self._location @ self.regressors + self.least_squares[1])

    def with_known_effects(self, net: Floats) -> Exact:
        """Return the second step alone."""
        columns = self.regressors * self.kept[:, None]
        return self.second_step(PanelData(net, columns, self.weights))

    def _bandwidth(self, tuning: Tuning) -> float:
        if tuning.paper:
            return _PAPER_BANDWIDTH
        return self.sample.bandwidth(self.least_squares[1], 1 / 7)

    def fit(self, quantiles: Sequence[float], tunings: Sequence[Tuning]) -> list[Estimate]:
        """Run the second step."""
        return self._second.fit(quantiles, self._with_bandwidth(tunings))

    @classmethod
    def fit_each(
        cls,
        estimators: Sequence[Self],
        quantiles: Sequence[float],
        tunings: Sequence[Sequence[Tuning]],
    ) -> list[list[Estimate]]:
        """Run the samples' second steps together."""
        tunings = list(map(cls._with_bandwidth, estimators, tunings))
        return cls.second_step.fit_each(
            [estimator._second for estimator in estimators], quantiles, tunings
        )

    def _with_bandwidth(self, tunings: Sequence[Tuning]) -> Sequence[Tuning]:
        if "bandwidth" in self.accepts.options and tunings[0].bandwidth is None:
            return [replace(tunings[0], bandwidth=self._bandwidth(tunings[0]))] * len(tunings)
        return tunings

    def _paper_kernel(self, estimate: Estimate) -> PlugIn:
        tuning = estimate.tuning
        bandwidth = tuning.bandwidth or self._bandwidth(tuning)
        return PlugIn.at(estimate.resid, KERNELS[tuning.kernel or 4], bandwidth)

    def _bread(self, density: Floats) -> Bread:
        return Bread(self._second.layout, self._second.basis.to_slopes, density)

    def _location_influence(self) -> Floats:
        """Return the influence on the least-squares coefficients, level first, (1 + p, n)."""
        weights = self.weights
        n = len(self.weights)
        slopes = self.basis.to_slopes @ self.basis.x * (weights * self.least_squares[1] / n)
        level = weights * (self.sample.outcome - self._location @ self.regressors) / n
        return np.vstack([level - (self.sample.regressors @ weights / n) @ slopes, slopes])

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        r"""Return the second step's influence, and the first step's through the fixed effects.

        .. math:: \psi = w \{d S - P(f d) e\} + \Big(\sum w P(f d) W'\Big) \psi_\theta,

        where S is the score, and :math:`\psi_\theta` the influence on :math:`\hat\lambda`. The
        result has the shape (1 + p, n). In the paper (Remark 4) this is
        :math:`\Sigma^{-1} Z_{it} / n`, where :math:`P(f W)` is :math:`\gamma_i` and the last term
        holds :math:`A B^{-1} \ddot x_{it} e_{it}`.

        A fixed effect's error is its mean residual less its mean regressors times the slopes'
        error, so the last term is added. Chen and Huo print it with a minus.
        """
        weights = self.weights
        score = estimate.score
        within = self.within
        assert within is not None
        if plug_in:
            kernel = self._paper_kernel(estimate)
            bread = self._bread(weights * kernel.density)
            order = estimate.tuning.kernel or 4
            score = KERNELS[order].smoothed_sign(estimate.resid, estimate.q, kernel.bandwidth)
        else:
            share = unforced_share(estimate.q, len(weights), int(self.kept.sum()))
            bread = self._bread(share * self._second.density(estimate))
        projected = bread.directions * (bread.density / weights)
        projected -= within.residuals(projected)
        rows = (bread.directions * score - projected * self.least_squares[1]) * weights
        response = (projected * weights) @ self.regressors.T
        rows += response @ self._location_influence()
        if not plug_in:
            return Influence(rows, bread.curvature())
        to_level = response[:, 0]
        return Influence(rows, offset=np.outer(to_level, to_level) * self._between(estimate))

    def _between(self, estimate: Estimate) -> float:
        """Return the variance of the mean fixed effect that a plug-in covariance leaves out.

        That covariance pairs only observations a few lags apart, but a fixed effect is shared by
        all of its unit's.
        """
        units = self.sample.units
        assert units is not None
        rows = self.weights * (self.sample.outcome - self._location @ self.regressors)
        rows = units.spread(units.sum(rows) / units.sum(self.weights)) * self.weights / len(rows)
        pairs = self.sample.neighbours(estimate.tuning.lags or 0)
        counted = rows @ rows + 2 * sum((rows[a] * taper) @ rows[b] for a, b, taper in pairs)
        return float(np.square(units.sum(rows)).sum() - counted)

    def bias(self, estimate: Estimate) -> Statistic:
        r"""Return the bias of order 1/T (Chen and Huo 2021), and with a lagged outcome Nickell's.

        With :math:`m` an observation's leverage on its fixed effects and :math:`v` their variance,

        .. math:: \Big(\sum w f m d W'\Big) (\hat\lambda - \hat\beta) + \sum w f' v d / 2.

        With unit effects alone in a balanced panel, :math:`m = 1 / T` and
        :math:`v = \sum_t e_{it}^2 / T^2`. The first bracket is then 1/T times the identity, and the
        whole is the paper's :math:`\hat b / T` (section 3.4).
        """
        weights = self.weights
        units = self.sample.units
        resid = self.least_squares[1]
        assert units is not None
        if estimate.tuning.paper:
            kernel = self._paper_kernel(estimate)
        else:
            # The rate that suits a density's slope, estimated from all the observations.
            bandwidth = 3 * self.sample.bandwidth(estimate.resid, 1 / 7)
            kernel = PlugIn.at(estimate.resid, KERNELS[2], bandwidth)
        bread = self._bread(weights * kernel.density)
        leverage, variance = np.zeros((2, len(weights)))
        for codes in compress((units.codes, *self.sample.effects), self.sample.distinct_effects):
            mass = np.bincount(codes, weights)
            leverage += weights / mass[codes]
            variance += (np.bincount(codes, np.square(weights * resid)) / mass**2)[codes]
        shrinkage = (bread.directions * (bread.density * leverage)) @ self.regressors.T
        gap = self._location - estimate.params
        gap_influence = self._location_influence() - np.asarray(self.influence(estimate).rows)
        terms = bread.directions * (weights * kernel.slope * variance / 2)
        from_variance = Statistic.from_terms(terms, weights)
        bias = Statistic(
            shrinkage @ gap + from_variance.value, shrinkage @ gap_influence + from_variance.rows
        )
        regression = self.mean_regression
        if estimate.tuning.paper or not regression.lags:
            return bias
        # Both steps together pass on the first's Nickell bias whole, and keep the fit's mean.
        unbiased = regression.adjusted.slopes
        means = self.sample.regressors @ weights / len(weights)
        with_intercept = np.vstack([-means, np.eye(len(means))])
        return Statistic(
            bias.value + with_intercept @ (regression.slopes - unbiased.value),
            bias.rows + with_intercept @ (regression.influence() - unbiased.rows),
        )
