r"""The leading bias that estimated fixed effects and factors leave in the slopes.

Each function returns one term an observation, (p, n), and the terms sum to the bias. Throughout,
:math:`d_{it} = \Gamma^{-1} Z_{it}` is the slopes' response to an observation's score
(`Bread.directions`), and :math:`w` is the weight. :math:`f = k(u / g) / g` is the kernel at the
residual (`PlugIn.density`), and :math:`f' = k'(u / g) / g^2` its derivative in the residual
(`PlugIn.slope`). The mean of :math:`f'` estimates *minus* the slope of the errors' density at zero.
"""

from itertools import compress

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import level_sums
from panelformula.linalg.products import linear_combination
from panelformula.models.quantreg.estimators.base import Estimate, Estimator
from panelformula.models.quantreg.estimators.sandwich import Bread, PlugIn
from panelformula.models.quantreg.factors.period_means import PeriodMeans

# In median variances of a fitted value. Those at the ends of a unit's trend are twice the median.
_WILD = 4.0


def default_lags(length: float) -> int:
    """Return the number of autocovariances in a correction: 1 up to T = 18, 2 up to 63, ..."""
    return max(1, int(0.75 * length ** (1 / 3) + 1e-9))


def unit_effects_bias(
    estimator: Estimator, estimate: Estimate, kernel: PlugIn, bread: Bread, lags: int
) -> Floats:
    r"""Return the bias b/T of Galvao and Kato (2016, section 3.4.1).

    With :math:`I = 1[u \le 0]` and :math:`\bar f_i` the unit's mean density, a term is

    .. math:: \frac{w d_{it}}{T_i \bar f_i} \Big\{f_{it} \sum_{0 < |j| \le L} (1 - |j| / T_i)
              I_{i,t+j} + \frac{f'_{it} \omega_i}{2 \bar f_i}\Big\},

    where :math:`\omega_i` is the long-run variance of :math:`I` in the unit, over L `lags`:

    .. math:: \omega_i = q (1 - q) + \sum_{0 < |j| \le L} (1 - |j| / T_i)
              \Big(\frac{1}{T_i} \sum_t I_{it} I_{i,t+j} - q^2\Big).

    In the paper's notation, :math:`\bar f_i` is :math:`1 / s_i` and :math:`\omega_i` is
    :math:`\omega^{(3)}`. Over a unit, the first part in braces gives
    :math:`\omega^{(1)} \gamma_i - \omega^{(2)}`, and :math:`f'` gives :math:`\nu_i`.
    """
    sample = estimator.sample
    weights = estimator.weights
    q = estimate.q
    units = sample.units
    assert units is not None
    neighbours_below = np.zeros(len(weights))
    variance = np.full(units.count, q * (1 - q))
    for lag, (early, late, taper) in enumerate(sample.neighbours(lags), 1):
        neighbours_below[early] += taper * kernel.below[late]
        neighbours_below[late] += taper * kernel.below[early]
        both_below = kernel.below[early] * kernel.below[late]
        n_both_below = np.bincount(units.codes[early], both_below, units.count)
        n_pairs = np.bincount(units.codes[early], minlength=units.count)
        # The paper's q^2 is for a unit without gaps, which has T - j pairs.
        n_possible = np.maximum(units.sizes - lag, 0)
        covariance = n_both_below / units.sizes - q * q * n_pairs / np.maximum(n_possible, 1)
        variance += 2 * n_possible / units.sizes * covariance
    unit_density = units.mean(kernel.density, weights)
    # Half an observation near zero is the least to go on. The paper's trimming is in `kernel`.
    n_near_zero = unit_density * kernel.bandwidth * units.sizes
    usable = n_near_zero > (1e-4 if estimate.tuning.paper else 0.5)
    # One over the unit's effective length, which without weights is 1 / T.
    inverse_length = usable * units.sum(weights**2) / units.sum(weights) ** 2
    terms = kernel.density * neighbours_below
    terms += kernel.slope * units.spread(variance / (2 * unit_density))
    return bread.directions * (weights * terms * units.spread(inverse_length / unit_density))


def further_effects_bias(
    estimator: Estimator, estimate: Estimate, kernel: PlugIn, bread: Bread
) -> Floats:
    r"""Return the same bias for other fixed effects, whose observations are taken as independent.

    A term is :math:`w d f' v / 2`, where :math:`v = q (1 - q) \sum w^2 / (\sum w f)^2`, summed
    within its level, is the variance of the observation's fixed effect.
    """
    weights = estimator.weights
    q = estimate.q
    variance = np.zeros(len(weights))
    for codes in compress(estimator.sample.effects, estimator.sample.distinct_effects[1:]):
        curvature = np.bincount(codes, bread.density)
        squares = np.bincount(codes, weights**2)
        usable = curvature * kernel.bandwidth > 0.5 * squares / np.bincount(codes, weights)
        variance += (usable * q * (1 - q) * squares / curvature**2)[codes]
    return bread.directions * (weights * kernel.slope * variance / 2)


def loadings_bias(
    estimator: Estimator, estimate: Estimate, kernel: PlugIn, bread: Bread, lags: int
) -> Floats:
    r"""Return the bias b/T of Chen (2024, section 3.4.1), from the estimated loadings.

    With :math:`F_t` the unit's factors, :math:`H_i = \sum_t w f F_t F_t'`, scores :math:`S`, and
    :math:`\Omega_i` the long-run covariance of :math:`\sum_t w S F_t` over L `lags`, a term is

    .. math:: w d \Big[f' F_t' H_i^{-1} \Omega_i H_i^{-1} F_t / 2 - f F_t' H_i^{-1}
              \Big\{(q - 1/2) w F_t + \sum_{0 < |j| \le L} w S_{t+j} F_{t+j}\Big\}\Big].
    """
    sample = estimator.sample
    weights = estimator.weights
    q = estimate.q
    layout = estimator.effects_at(estimate)
    units = sample.units
    assert units is not None and layout.factors is not None
    factors = layout.row_factors
    score = weights * (q - kernel.below)
    # Half an observation's curvature keeps a unit with few residuals near zero from dominating.
    ridge = 0.5 * units.mean(weights) / kernel.bandwidth
    gram = layout.unit_gram(bread.density)
    weak = batched.inverse_root(gram)[1] < ridge
    root = batched.inverse_root(batched.add_diagonal(gram, np.where(weak, ridge, 0.0)))[0]
    lever = batched.solve(units.spread(root), factors)

    nearby = np.zeros_like(factors)
    for early, late, _ in sample.neighbours(lags):
        nearby[:, early] += score[late] * factors[:, late]
        nearby[:, late] += score[early] * factors[:, early]
    variance = q * (1 - q) * layout.unit_gram(weights**2) + layout.unit_sums(score * nearby)
    fit_variance = (lever * batched.times(units.spread(variance), lever)).sum(axis=0)
    # The expansion holds only for small errors in the loadings. A unit with hardly any residual
    # near zero would otherwise outweigh hundreds of the rest.
    fit_variance = np.minimum(fit_variance, _WILD * np.median(fit_variance)).clip(0.0)
    leverage = (lever * ((q - 0.5) * weights * factors + nearby)).sum(axis=0)
    return bread.directions * (weights * kernel.slope * fit_variance / 2 - bread.density * leverage)


def factors_bias(estimator: Estimator, estimate: Estimate, kernel: PlugIn, bread: Bread) -> Floats:
    r"""Return the bias d/N of Chen (2024, section 3.4.1), from the factors of period means.

    With :math:`v_{it}` an observation's part in its period's error in the factors,
    :math:`V_t = \sum_i v_{it} v_{it}'`, and :math:`\lambda_i` and :math:`\Gamma_i` the loadings of
    the outcome and of the regressors, a term is

    .. math:: w d (f' \lambda_i' V_t \lambda_i / 2 - f \lambda_i' v_{it})
              + w f \Big(\sum w f z z'\Big)^{-1} \Gamma_i V_t \lambda_i.
    """
    sample = estimator.sample
    factors = estimator.factors
    weights = estimator.weights
    assert isinstance(factors, PeriodMeans) and sample.periods is not None
    loadings = fitted_exposure(estimator, estimate)
    variance = np.array([level_sums(sample.periods, factors.noise * row) for row in factors.noise])
    moved = batched.times(variance.take(sample.periods, axis=2), loadings)
    terms = weights * kernel.slope * (moved * loadings).sum(axis=0) / 2
    terms -= bread.density * (loadings * factors.noise).sum(axis=0)

    solve = BlockSolve(factors.layout, bread.density)
    columns = estimator.basis.to_slopes.T @ sample.regressors
    shared = [(moved * factors.exposure(column, solve)).sum(axis=0) for column in columns]
    return bread.directions * terms + bread.inverse @ (np.array(shared) * bread.density)


def joint_factors_bias(
    estimator: Estimator, q: float, loadings: Floats, kernel: PlugIn, bread: Bread
) -> Floats:
    r"""Return the bias from factors that are estimated jointly, given the `loadings`, (r, N).

    It is `loadings_bias` with units and periods exchanged, and units independent. With
    :math:`H_t = \sum_i w_{it} f_{it} \lambda_i \lambda_i'`, an observation's term is

    .. math:: d_{it} w_{it} \{f'_{it} v_{it} / 2
              - (q - 1/2) f_{it} w_{it} \lambda_i' H_t^{-1} \lambda_i\}, \quad
              v_{it} = q (1 - q) \lambda_i' H_t^{-1}
              \Big(\sum_j w_{jt}^2 \lambda_j \lambda_j'\Big) H_t^{-1} \lambda_i.
    """
    sample = estimator.sample
    weights = estimator.weights
    assert sample.units is not None and sample.periods is not None
    periods = sample.periods
    loadings = sample.units.spread(loadings)

    def period_gram(values: Floats) -> Floats:
        return np.array([level_sums(periods, loadings * (row * values)) for row in loadings])

    root = batched.inverse_root(period_gram(bread.density))[0]
    lever = batched.solve(root.take(periods, axis=2), loadings)
    score_variance = q * (1 - q) * period_gram(weights**2).take(periods, axis=2)
    variance = (lever * batched.times(score_variance, lever)).sum(axis=0)
    leverage = weights * (lever * loadings).sum(axis=0)
    terms = weights * kernel.slope * variance / 2 - (q - 0.5) * bread.density * leverage
    return bread.directions * terms


def fitted_exposure(estimator: Estimator, estimate: Estimate) -> Floats:
    """Return each observation's fitted loadings on the estimated factors, (r, n)."""
    sample = estimator.sample
    factors = estimator.factors
    assert isinstance(factors, PeriodMeans)
    common = (
        sample.outcome - estimate.resid - linear_combination(estimate.params, sample.regressors)
    )
    return factors.exposure(common, BlockSolve(factors.layout, estimator.weights))
