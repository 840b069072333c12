"""Common factors as principal components of the regressors' period means (Chen 2024)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.data.panel_data import PanelData
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import bin_sums, constant_within
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import gram_diagonal, inner, linear_combination
from panelformula.models.quantreg.factors.factor_fit import (
    FactorFit,
    period_effects,
    unit_demeaning,
)

# Noise under this share of a regressor's spread is rounding.
_NO_NOISE = 1e-6


class TooFewMeansError(EstimationError):
    """The period means cannot give as many factors as were asked for."""


@dataclass(frozen=True, kw_only=True)
class PeriodMeans(FactorFit):
    r"""Factors from the means. `projection`, (r, p), is the paper's :math:`\Psi'`."""

    projection: Floats

    @cached_property
    def noise(self) -> Floats:
        """Each observation's part in the error of its period's factors, (r, n): the paper's v/N."""
        sample = self.sample
        assert sample.periods is not None
        by_unit = BlockSolve(self.layout.without_effects, sample.weights)
        errors = by_unit.residuals(linear_combination(self.projection, sample.regressors))
        mass = np.bincount(sample.periods, sample.weights)
        return errors * (sample.weights / mass[sample.periods])

    def exposure(self, values: Floats, solve: BlockSolve) -> Floats:
        """Return each observation's loadings on the estimated factors, (r, n), in fitting `values`.

        Period effects take up the period's mean loading, so with them it is removed.
        """
        assert self.sample.units is not None
        exposure = self.sample.units.spread(solve.regress(values)[1][-self.count :])
        for codes in period_effects(self.sample):
            mass = np.bincount(codes, solve.weights)
            for row in exposure:
                row -= (np.bincount(codes, solve.weights * row) / mass)[codes]
        return exposure


def fit_factors(sample: PanelData) -> FactorFit:
    """Return the known factors, with those from the period means that the sample's rule asks."""
    assert sample.factor_rule is not None
    factors = FactorFit.known(sample)
    if sample.factor_rule.count != 0:
        factors = _principal_components(factors, _informative(factors))
    if factors.layout.block_size == 0:
        raise EstimationError(
            "No factor was found, and with unit_intercept=False nothing else is left to a unit. "
            "Keep the unit intercept, or give the count of factors."
        )
    return factors


def is_common_or_policy(sample: PanelData, staggered: bool = True) -> Bools:
    """Mark the regressors whose period means say nothing of hidden factors, (p,).

    These are regressors that all units share, and dummies that mark a set of units in a set of
    periods or, with `staggered`, that switch at most once in each unit.
    """
    units = sample.units
    periods = sample.periods
    assert units is not None and periods is not None
    marked = np.zeros(len(sample.regressors), dtype=bool)
    for j, column in enumerate(sample.regressors):
        is_on = column == column.max()
        if not np.all(is_on | (column == column.min())):
            marked[j] = constant_within(periods, column)
            continue
        switches = (is_on[1:] != is_on[:-1]) & (units.codes[1:] == units.codes[:-1])
        marked[j] = staggered and np.bincount(units.codes[1:], switches).max() <= 1
        for state in (is_on, ~is_on):
            in_block = np.bincount(units.codes, state)[units.codes] > 0
            in_block &= np.bincount(periods, state)[periods] > 0
            marked[j] |= np.array_equal(in_block, state)
    return marked


def _informative(known: FactorFit) -> Bools:
    """Mark the regressors to take factors from. As the paper prints it, that is all of them."""
    sample = known.sample
    if not known.intercept:
        return np.ones(len(sample.regressors), dtype=bool)
    varies = orthonormalize(sample.regressors, sample.weights, unit_demeaning(sample)).kept
    return varies & ~is_common_or_policy(sample)


def _principal_components(known: FactorFit, usable: Bools) -> PeriodMeans:
    r"""Estimate factors from the `usable` regressors (Chen 2024, section 2.2, step 1).

    With :math:`\bar x_t` the period means, each over its regressor's noise, and :math:`\Psi` the
    leading eigenvectors of :math:`T^{-1} \sum_t \bar x_t \bar x_t'`,

    .. math:: \hat f_t = \Psi' \bar x_t.

    The count, unless given, is the number of eigenvalues above :math:`\min(N, T)^{-1/3}`. The rule
    is that of the paper's section 3.1, and the threshold that of its section 4.1.

    The paper takes the means as they are. Here they are net of unit effects and observed factors.
    With a unit intercept they are also centred, so the constant is not counted as a factor. With
    ``standardize`` they are divided by `_noise_scales`, and each factor gets a variance of one.
    The result's ``paths`` are the factors, (r, T).
    """
    sample = known.sample
    weights = known.sample.weights
    rule = sample.factor_rule
    periods = sample.periods
    units = sample.units
    assert rule is not None and periods is not None and units is not None
    # A period counts by its weight, which in a balanced panel is the paper's 1/T.
    mass = bin_sums(periods, weights)
    shares = mass / mass.sum()
    x = sample.regressors[usable]
    levels = inner(x, weights) / len(weights)
    x -= levels[:, None]

    # Period effects fitted beside unit effects, so that entry and exit do not look like a factor.
    two_way = BlockSolve(Layout(x[:0], units, None, (periods,), (len(mass),)), weights)
    means = np.array([two_way.regress(column)[0] for column in x]).reshape(len(x), len(mass))
    means -= (means @ shares)[:, None]
    scales = np.ones(len(x))
    if rule.standardize:
        spreads = np.sqrt(gram_diagonal(x, weights) / len(weights))
        noise = _noise_scales(x, means, sample, two_way)
        is_exact = noise <= _NO_NOISE * spreads
        if known.intercept and is_exact.any():
            # A common series times each unit's exposure would become a factor, and be absorbed.
            usable = usable.copy()
            usable[usable] = ~is_exact
            return _principal_components(known, usable)
        scales = np.where(spreads > 0, np.maximum(noise, _NO_NOISE * spreads), 1.0)
    if not known.intercept:
        means += levels[:, None]
    means /= scales[:, None]
    if known.observed_kept.any():
        means = known.net_of_known(means, mass)

    # The squared singular values are the eigenvalues of the means' second moments.
    vectors, singular, _ = np.linalg.svd(means * np.sqrt(shares), full_matrices=False)
    threshold = rule.threshold or min(units.count, len(mass)) ** (-1 / 3)
    rank = int((singular > 1e-9 * singular.max(initial=float(rule.standardize))).sum())
    count = int((singular**2 > threshold).sum()) if rule.count is None else rule.count
    if count > rank:
        raise TooFewMeansError(
            f"{count} factors were asked for, but the regressors' period means reveal at most "
            f"{rank}: one for each regressor whose mean moves over time, leaving aside policy "
            'dummies and regressors that all units share. Ask for fewer, or use method="joint".'
        )
    leading = vectors[:, :count]
    if count:
        leading = leading * np.sign(leading[np.abs(leading).argmax(axis=0), range(count)])
    if rule.standardize:
        leading = leading / singular[:count]
    projection = np.zeros((count, len(sample.regressors)))
    projection[:, usable] = leading.T / scales
    return PeriodMeans(
        sample,
        known.intercept,
        known.observed_kept,
        known.observed_means,
        paths=leading.T @ means,
        eigenvalues=singular**2,
        threshold=threshold,
        projection=projection,
    )


def _noise_scales(x: Floats, means: Floats, sample: PanelData, two_way: BlockSolve) -> Floats:
    """Return each regressor's deviation around unit-by-unit fits on all the period means.

    Units too short for those fits leave unit and period effects in their place. `x` is overwritten.
    """
    assert sample.units is not None
    factors = sample.on_paths(np.vstack([np.ones(means.shape[1]), means]))
    solve = BlockSolve(Layout(x[:0], sample.units, factors), sample.weights)
    df = int(np.maximum(sample.units.sizes - len(factors), 0).sum())
    if df < sample.units.count:
        solve = two_way
        df = max(len(sample.weights) - two_way.layout.n_parameters, 1)
    return np.sqrt(gram_diagonal(solve.residuals(x, out=x), sample.weights) / df)
