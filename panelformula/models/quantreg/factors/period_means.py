"""Common factors from the regressors' period means (Chen 2024), and observed ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg import batched
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import bin_sums, constant_within
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import gram_diagonal, inner, linear_combination


@dataclass(frozen=True)
class FactorFit:
    """The factors of a sample: the unit intercept, the observed ones, then the estimated ones.

    Attributes
    ----------
    paths, projection
        The estimated factors by period, (r, T), and the matrix that takes the regressors to them,
        (r, p): the paper's ``Psi'``.
    eigenvalues, threshold
        What the count is chosen from.
    observed_kept, observed_means
        Which observed factors add anything, and what they were centred on.
    """

    sample: PanelData
    intercept: bool
    paths: Floats
    projection: Floats
    eigenvalues: Floats
    threshold: float
    observed_kept: Bools
    observed_means: Floats

    @property
    def count(self) -> int:
        """The number of estimated factors."""
        return len(self.paths)

    @cached_property
    def layout(self) -> Layout:
        """The effects with these factors. A constant alone is the fixed-effects layout."""
        sample = self.sample
        assert sample.observed is not None and sample.periods is not None
        if self.intercept and not self.count and not self.observed_kept.any():
            return sample.layout
        if self.count and not self.observed_kept.any():
            paths = np.vstack([np.ones((int(self.intercept), self.paths.shape[1])), self.paths])
            return replace(sample.layout, factors=sample.on_paths(paths))
        observed = sample.observed[self.observed_kept] - self.observed_means[:, None]
        ones = np.ones((int(self.intercept), len(sample.outcome)))
        estimated = self.paths.take(sample.periods, axis=1) if self.count else ones[:0]
        return sample.layout.with_factors(np.vstack([ones, observed, estimated]))

    @property
    def orthonormal(self) -> Floats | None:
        """The same span, with a mean square of one and no correlation inside each unit."""
        layout, units, weights = self.layout, self.sample.units, self.sample.weights
        if layout.factors is None or units is None:
            return None
        if layout.factors.shape[1] < layout.n_rows:
            products = (layout.factors @ layout.factors.T)[..., None] / units.length
            return batched.inverse_root(products)[0][..., 0] @ layout.factors
        products = layout.unit_gram(weights) / units.sum(weights)
        return batched.times(units.spread(batched.inverse_root(products)[0]), layout.factors)

    @cached_property
    def noise(self) -> Floats:
        """Each row's part in the error of its period's factors, (r, n): the paper's ``v / N``."""
        sample, blocks = self.sample, self.layout.without_effects
        assert sample.periods is not None
        own = BlockSolve(blocks, sample.weights).residuals(
            linear_combination(self.projection, sample.regressors)
        )
        return own * (sample.weights / np.bincount(sample.periods, sample.weights)[sample.periods])

    def exposure(self, values: Floats, solve: BlockSolve) -> Floats:
        """Return each row's loadings on the estimated factors, (r, n), in a fit of `values`.

        Period effects take up the period's mean loading, so with them it is removed.
        """
        sample, layout = self.sample, self.layout
        assert sample.units is not None and sample.periods is not None
        exposure = sample.units.spread(solve.regress(values)[1][-self.count :])
        for codes in layout.effects:
            if constant_within(codes, sample.periods):
                mass = np.bincount(codes, solve.weights)
                for row in exposure:
                    row -= (np.bincount(codes, solve.weights * row) / mass)[codes]
        return exposure

    def shiftable(self, codes: Ints) -> Floats:
        """Return the factors that an effect with these codes could stand in for."""
        factors = self.layout.row_factors
        return factors[[constant_within(codes, factor) for factor in factors]]

    def in_own_units(self, loadings: Floats) -> Floats:
        """Undo the centring of the observed factors."""
        if self.intercept:
            loadings[0] -= self.observed_means @ loadings[1 : 1 + len(self.observed_means)]
        return loadings


def fit_factors(sample: PanelData) -> FactorFit:
    """Estimate the factors that the sample's rule asks for."""
    rule, observed, units = sample.factor_rule, sample.observed, sample.units
    assert rule is not None and observed is not None and units is not None
    constant = np.ptp(observed, axis=1) == 0
    intercept = rule.unit_intercept or bool((constant & (observed[:, 0] != 0)).any())
    within = BlockSolve(Layout(sample.regressors[:0], units), sample.weights)
    kept = orthonormalize(observed, sample.weights, within if intercept else None).kept
    centres = observed[kept].mean(axis=1) * intercept
    none = np.empty((0, len(sample.regressors)))
    known = FactorFit(sample, intercept, none[:, :0], none, np.empty(0), 0.0, kept, centres)
    if rule.count != 0:
        known = _with_estimated(known, within)
    if known.layout.block_size == 0:
        raise EstimationError(
            "No factor was found, and with unit_intercept=False nothing else is left to a unit. "
            "Keep the unit intercept, or give the count of factors."
        )
    return known


def _with_estimated(known: FactorFit, within: BlockSolve) -> FactorFit:
    sample, weights = known.sample, known.sample.weights
    rule, periods, units = sample.factor_rule, sample.periods, sample.units
    assert rule is not None and periods is not None and units is not None
    usable = np.arange(len(sample.regressors))
    if known.intercept:
        usable = usable[orthonormalize(sample.regressors, weights, within).kept]
    mass = bin_sums(periods, weights)
    x = sample.regressors[usable]
    level = inner(x, weights) / len(weights)
    x -= level[:, None]

    # Period effects fitted beside unit effects, so that entry and exit do not look like a factor.
    two_way = BlockSolve(Layout(x[:0], units, None, (periods,), (len(mass),)), weights)
    means = np.array([two_way.regress(column)[0] for column in x]).reshape(len(x), len(mass))
    means -= (means @ mass / mass.sum())[:, None]
    scale = _noise_scale(x, means, known, two_way) if rule.standardize else np.ones(len(x))
    if not known.intercept:
        means += level[:, None]
    means /= scale[:, None]
    means = _net_of_observed(means, known, mass)

    vectors, singular, _ = np.linalg.svd(means * np.sqrt(mass / mass.sum()), full_matrices=False)
    threshold = rule.threshold or min(units.count, len(mass)) ** (-1 / 3)
    most = int((singular > 1e-9 * max(singular.max(initial=0.0), 1.0 * rule.standardize)).sum())
    count = int((singular**2 > threshold).sum()) if rule.count is None else rule.count
    if count > most:
        raise EstimationError(
            f"{count} factors were asked for, but the regressors' period means reveal at most "
            f"{most}: one for each regressor whose mean moves over time. Ask for fewer, add "
            "regressors, or name observed factors."
        )
    leading = vectors[:, :count]
    signs = np.sign(leading[np.abs(leading).argmax(axis=0), range(count)]) if count else 1.0
    leading = leading * signs / (singular[:count] if rule.standardize else 1.0)
    projection = np.zeros((count, len(sample.regressors)))
    projection[:, usable] = leading.T / scale
    return replace(
        known,
        paths=leading.T @ means,
        projection=projection,
        eigenvalues=singular**2,
        threshold=threshold,
    )


def _noise_scale(x: Floats, means: Floats, known: FactorFit, two_way: BlockSolve) -> Floats:
    """Return each regressor's deviation around unit-by-unit fits on all the period means.

    This overwrites `x`.
    """
    sample, weights = known.sample, known.sample.weights
    assert sample.units is not None and sample.periods is not None
    factors = sample.on_paths(np.vstack([np.ones(means.shape[1]), means]))
    solve = BlockSolve(Layout(x[:0], sample.units, factors), weights)
    free = int(np.maximum(sample.units.sizes - len(factors), 0).sum())
    if free < sample.units.count:
        solve, free = two_way, max(len(weights) - two_way.layout.n_parameters, 1)
    spread = np.sqrt(gram_diagonal(x, weights) / len(weights))
    noise = np.sqrt(gram_diagonal(solve.residuals(x, out=x), weights) / free)
    # A regressor that is common to all units has no noise, and is itself a factor.
    return np.where(spread > 0, np.maximum(noise, 1e-6 * spread), 1.0)


def _net_of_observed(means: Floats, known: FactorFit, mass: Floats) -> Floats:
    """Take the observed factors out of the period means, so that they are not found again."""
    periods = known.sample.periods
    assert periods is not None
    if not known.observed_kept.any():
        return means
    common = known.shiftable(periods)
    paths = np.zeros((len(common), len(mass)))
    paths[:, periods] = common
    paths /= np.linalg.norm(paths, axis=1, keepdims=True)
    root = np.sqrt(mass)
    return means - np.linalg.lstsq((paths * root).T, (means * root).T, rcond=None)[0].T @ paths
