"""The influence and the bias of minimising the check loss, smoothed or not."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.influence import Statistic
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.products import gram
from panelformula.models.quantreg.diagnostics.thin_tails import floored
from panelformula.models.quantreg.estimators import incidental_bias
from panelformula.models.quantreg.estimators.base import Accepts, Estimate, Estimator, Influence
from panelformula.models.quantreg.estimators.sandwich import Bread, PlugIn
from panelformula.models.quantreg.factors.period_means import PeriodMeans
from panelformula.models.quantreg.mean.regression import MeanRegression
from panelformula.smoothing.residual_density import density_bandwidth, density_weights

# With more observations than this, a dummy has several residuals within the kernel's reach.
_RARE_DUMMY = 25
# On the designs of tests/replication/sunab_coverage.py with 50 units, none leaves some standard
# errors a hundred times too large, and 20 lowers the coverage by two points.
_PRIOR_SIZE = 3.0


class QuantileLoss(Estimator):
    """Inference for a fit in which every fixed effect is free at each quantile."""

    accepts = Accepts(
        corrections=("jackknife", "analytical", "simulation"), plug_in_lags=1, unit="optional"
    )

    @cached_property
    def dynamic_regression(self) -> MeanRegression:
        """One in which a few huge errors count for as little as they do in a quantile."""
        regression = self.mean_regression
        return regression.without_wild_units() if regression.lags else regression

    def density(self, estimate: Estimate) -> Floats:
        """Return each observation's weight times its density at a zero residual, (n,)."""
        effects = self.effects_at(estimate)
        n_effects = 0
        if effects.units:
            counts = [effects.block_size * effects.units.count, *effects.levels]
            n_effects = sum(compress(counts, self.sample.distinct_effects)) - len(effects.levels)
        if self._has_rare_dummy:
            return self._pooled_density(estimate, n_effects)
        bandwidth = density_bandwidth(
            estimate.resid, estimate.q, self.sample.uneven_weights, n_effects, effects.block_size
        )
        return density_weights(effects, estimate.resid, estimate.q, self.weights, bandwidth)

    @cached_property
    def _has_rare_dummy(self) -> bool:
        """Whether a plain model of fixed effects has a regressor that is nearly always zero."""
        if not self.sample.absorbs_unit or self.factors or self.sample.n_endogenous:
            return False
        regressors = compress(self.sample.regressors, self.basis.kept)
        return any(np.count_nonzero(column) < _RARE_DUMMY for column in regressors)

    def _pooled_density(self, estimate: Estimate, n_effects: int) -> Floats:
        r"""Return density weights, (n,), that hold for dummies with few observations.

        Each such dummy forces a residual to zero as a fixed effect does, so the slopes are refitted
        with the effects. It may also have no other residual near zero, and then its standard error
        has no bound. So the density is drawn towards the one level :math:`\bar f` that gives the
        slopes the same mean curvature:

        .. math:: f_i + \frac{\kappa h_i}{1 + \kappa h_i} (\bar f - f_i)

        The leverage :math:`h_i` is about 1 / m in a dummy with m observations, so this acts as
        :math:`\kappa` more of them.
        """
        x = self.basis.x
        resid = estimate.resid
        n_fitted = n_effects + len(x)
        bandwidth = density_bandwidth(resid, estimate.q, self.sample.uneven_weights, n_fitted)
        density = density_weights(self.layout, resid, estimate.q, self.weights, bandwidth)
        within = BlockSolve(self.effects, density).residuals(x)
        level = np.einsum("pn,pn->n", within, within) @ density / x.size
        leverage = np.einsum("pn,pn->n", x, x) * self.weights / len(resid)
        share = _PRIOR_SIZE * leverage / (1 + _PRIOR_SIZE * leverage)
        return density + share * (level * self.weights - density)

    def effect_equations(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """Use the density weights, unless the fixed effects are those of units."""
        if self.sample.absorbs_unit:
            return super().effect_equations(estimate)
        density = self.density(estimate)
        # A floor far under any real density, so that it can be divided by.
        return np.maximum(density, 1e-9 * density.mean()), estimate.score

    def bread(self, estimate: Estimate, density: Floats) -> Bread:
        """Return how the coefficients answer to each observation's score."""
        return Bread(self.layout, self.basis.to_slopes, density)

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        r"""Return each observation's influence on the coefficients, (p, n).

        .. math:: \psi_{it} = \Big(\sum w f Z Z'\Big)^{-1} (w_{it} a_{it} Z_{it} - A_t v_{it})

        Here :math:`a` is the score, :math:`f` the density at a zero residual, and :math:`Z` the
        regressors net of the fixed effects under the weights :math:`w f` (Galvao and Kato 2016).
        The last term arises only with factors that are estimated from period means
        (Chen 2024): :math:`v` is the observation's part in their error, and
        :math:`A_t = \sum_i w f Z \lambda_i'`.

        With `plug_in`, the density is that of Galvao and Kato (2016, Remark 3.2), the score is
        ``q - 1[u <= 0]``, and the offset puts ``q (1 - q)`` in the place of its square.
        """
        q = estimate.q
        if not plug_in:
            bread = self.bread(estimate, self.density(estimate))
            rows = self._influence_rows(estimate, bread, estimate.score)
            return Influence(floored(self, q, rows, bread.directions), bread.curvature())
        kernel, bread = self._plug_in(estimate)
        score = q - kernel.below
        offset = gram(bread.directions, self.weights**2 * (q * (1 - q) - score**2))
        return Influence(self._influence_rows(estimate, bread, score), offset=offset)

    def _influence_rows(self, estimate: Estimate, bread: Bread, score: Floats) -> Iterator[Floats]:
        """Yield the influences on one coefficient after another, in the same array."""
        weighted_score = self.weights * score
        periods = self.sample.periods
        factor_errors = []
        if isinstance(self.factors, PeriodMeans) and self.factors.count:
            weighted_loadings = incidental_bias.fitted_exposure(self, estimate) * bread.density
            factor_errors = list(zip(weighted_loadings, self.factors.noise, strict=True))
        influence = np.empty_like(weighted_score)
        for direction in bread.directions:
            np.multiply(direction, weighted_score, out=influence)
            for loading, noise in factor_errors:
                assert periods is not None
                influence -= np.bincount(periods, direction * loading).take(periods) * noise
            yield influence

    def bias(self, estimate: Estimate) -> Statistic:
        """Add up the biases from unit effects or loadings, further fixed effects and factors.

        `incidental_bias` has the formula of each.
        """
        lags = estimate.tuning.lags
        if lags is None and estimate.tuning.paper:
            lags = 1
        elif lags is None:
            lags = incidental_bias.default_lags(self.sample.mean_length)
        kernel, bread = self._plug_in(estimate)
        if self.effects.factors is not None:
            terms = incidental_bias.loadings_bias(self, estimate, kernel, bread, lags)
        elif self.sample.distinct_effects[0]:
            terms = incidental_bias.unit_effects_bias(self, estimate, kernel, bread, lags)
        else:
            # A finer fixed effect holds the units', and its own term counts them.
            terms = np.zeros_like(bread.directions)
        if self.sample.effects:
            terms += incidental_bias.further_effects_bias(self, estimate, kernel, bread)
        if self.factors and self.factors.count:
            terms += self._factor_bias_terms(estimate, kernel, bread)
        return Statistic.from_terms(terms, self.weights)

    def factor_bias(self, estimate: Estimate) -> Statistic | None:
        """Return the bias of order 1/N."""
        if not (self.factors and self.factors.count):
            return None
        terms = self._factor_bias_terms(estimate, *self._plug_in(estimate))
        return Statistic.from_terms(terms, self.weights)

    def _factor_bias_terms(self, estimate: Estimate, kernel: PlugIn, bread: Bread) -> Floats:
        return incidental_bias.factors_bias(self, estimate, kernel, bread)

    def _plug_in(self, estimate: Estimate) -> tuple[PlugIn, Bread]:
        """Return the papers' kernel estimates, and the bread under that density."""
        # Only the order-2 kernel keeps each unit's density positive. Galvao and Kato's order 4 is
        # noisier, and with factors Chen's order 8 makes the correction explode.
        layout = self.effects
        as_paper = estimate.tuning.paper and layout.factors is None and not layout.effects
        kernel = PlugIn.wide(estimate, self.sample, 4 if as_paper else 2)
        if as_paper and layout.units:
            kernel = kernel.trimmed(layout.units, self.weights)
        return kernel, self.bread(estimate, self.weights * kernel.density)
