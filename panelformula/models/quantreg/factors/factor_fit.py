"""`FactorFit`: a sample's factors, however they were found."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg import batched
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import constant_within
from panelformula.linalg.layout import Layout


@dataclass(frozen=True)
class FactorFit:
    """What a unit has its own loadings on: a constant, observed factors, then estimated ones.

    Attributes
    ----------
    intercept
        Whether the constant is there.
    observed_kept, observed_means
        Which observed factors add anything, and what those were centred on.
    paths : (r, T) array
        The estimated factors by period.
    eigenvalues, threshold
        What their count is judged by.
    """

    sample: PanelData
    intercept: bool
    observed_kept: Bools
    observed_means: Floats
    paths: Floats = field(default_factory=lambda: np.empty((0, 0)))
    eigenvalues: Floats = field(default_factory=lambda: np.empty(0))
    threshold: float = 0.0

    @staticmethod
    def known(sample: PanelData) -> "FactorFit":
        """Return the constant and the observed factors, with none estimated."""
        rule = sample.factor_rule
        if rule is None or sample.observed is None:
            return FactorFit(sample, True, np.empty(0, dtype=bool), np.empty(0))
        observed = sample.observed
        is_constant = (np.ptp(observed, axis=1) == 0) & (observed[:, 0] != 0)
        intercept = rule.unit_intercept or bool(is_constant.any())
        within = unit_demeaning(sample) if intercept else None
        kept = orthonormalize(observed, sample.weights, within).kept
        return FactorFit(sample, intercept, kept, observed[kept].mean(axis=1) * intercept)

    @property
    def count(self) -> int:
        """The number of estimated factors."""
        return len(self.paths)

    @cached_property
    def layout(self) -> Layout:
        """The fixed effects with these factors. A constant alone is the fixed-effects layout."""
        sample = self.sample
        if not self.observed_kept.any():
            if self.count:
                constant = np.ones((int(self.intercept), self.paths.shape[1]))
                factors = sample.on_paths(np.vstack([constant, self.paths]))
                return replace(sample.layout, factors=factors)
            if self.intercept:
                return sample.layout
        assert sample.observed is not None and sample.periods is not None
        rows: list[Floats] = [
            np.ones((int(self.intercept), len(sample.outcome))),
            sample.observed[self.observed_kept] - self.observed_means[:, None],
        ]
        if self.count:
            rows.append(self.paths.take(sample.periods, axis=1))
        return sample.layout.with_factors(np.vstack(rows))

    @property
    def orthonormal(self) -> Layout:
        """The same span, with a mean square of one and no correlation inside each unit."""
        layout = self.layout
        units = layout.units
        factors = layout.factors
        if factors is None or units is None:
            return layout
        if factors.shape[1] < layout.n_rows:
            products = (factors @ factors.T)[..., None] / units.length
            return replace(layout, factors=batched.inverse_root(products)[0][..., 0] @ factors)
        products = layout.unit_gram(self.sample.weights) / units.sum(self.sample.weights)
        roots = units.spread(batched.inverse_root(products)[0])
        return replace(layout, factors=batched.times(roots, factors))

    @property
    def n_fitted(self) -> tuple[int, int]:
        """The coefficients that each period has to itself, and those that each unit has."""
        return self.count + bool(period_effects(self.sample)), self.layout.block_size

    def shiftable(self, codes: Ints) -> Floats:
        """Return the factors that a fixed effect with these codes could stand in for."""
        factors = self.layout.row_factors
        return factors[[constant_within(codes, factor) for factor in factors]]

    @cached_property
    def common_paths(self) -> Floats:
        """The factors that are the same for all units, by period, (k, T)."""
        sample = self.sample
        assert sample.periods is not None
        n_periods = int(sample.periods.max()) + 1
        rows: list[Floats] = [np.ones(n_periods)] if self.intercept else []
        if sample.observed is not None:
            for values in sample.observed[self.observed_kept] - self.observed_means[:, None]:
                if constant_within(sample.periods, values):
                    rows.append(np.empty(n_periods))
                    rows[-1][sample.periods] = values
        return np.reshape([*rows, *self.paths], (-1, n_periods))

    def net_of_known(self, paths: Floats, mass: Floats) -> Floats:
        """Take `common_paths` out of `paths`, (m, T), by least squares with the weights `mass`."""
        known = self.common_paths / np.linalg.norm(self.common_paths, axis=1, keepdims=True)
        if not len(known):
            return paths
        root = np.sqrt(mass)
        return paths - np.linalg.lstsq((known * root).T, (paths * root).T, rcond=None)[0].T @ known

    def in_own_units(self, loadings: Floats) -> Floats:
        """Undo the centring of the observed factors in the intercepts of `loadings`, (k, N)."""
        if self.intercept:
            loadings[0] -= self.observed_means @ loadings[1 : 1 + len(self.observed_means)]
        return loadings


def unit_demeaning(sample: PanelData) -> BlockSolve:
    """Return the least-squares fit of a constant to each unit."""
    return BlockSolve(Layout(sample.regressors[:0], sample.units), sample.weights)


def period_effects(sample: PanelData) -> list[Ints]:
    """Return the codes of the fixed effects whose every level lies within one period."""
    periods = sample.periods
    return [c for c in sample.effects if periods is not None and constant_within(c, periods)]
