"""The stacked copies of a panel on which the simulation draws, and their random numbers."""

from dataclasses import replace
from functools import cache

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import FactorRule, PanelData
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.linalg.period_grid import PeriodGrid
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.corrections.ordering import (
    KEY_STEP,
    Keys,
    observation_order,
    scramble,
    unit_keys,
)
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions
from panelformula.models.quantreg.mean.nickell import LONGEST_GAP

# A small panel is copied up to this size, so that a pass over a draw outweighs Python's overhead.
_OBSERVATIONS = 25_000
_MOST_COPIES = 16
# From this size half the units stand for them all, provided that every slope rests on this many.
_LARGE = 160_000
_MANY_UNITS = 500
# The most levels of further fixed effects in the copies: their equations factor in milliseconds.
_MOST_LEVELS = 300
# A fixed effect biases the slopes by about levels / sqrt(n) standard errors times their change
# across quantiles. Under this ratio that is negligible, and the copies share its levels.
_NEGLIGIBLE_LEVELS = 0.25
# The random bits in a normal draw. They reach 4.3 standard deviations.
_BITS = 16


class Copies:
    """Copies of the panel's units, with their regressors, gaps and weights.

    Attributes
    ----------
    rows
        The observation of the sample that each one here is a copy of.
    n_copies
        The size over the sample's. It is about a half for a large panel.
    data, within
        The stacked data, in which estimated factors count as observed, and their fixed effects.
    costly_effects
        The codes of the further fixed effects that have enough levels to bias the slopes.
    """

    def __init__(self, estimator: Estimator) -> None:
        sample = estimator.sample
        units = estimator.mean_regression.units
        order = observation_order(estimator)
        keys = unit_keys(estimator, order)
        own_levels = _own_levels(sample)
        members = _units_to_copy(estimator, keys, sum(own_levels))
        copy_numbers = np.arange(len(members)) // units.count
        self.units = Groups(units.sizes[members])
        self.rows = order[units.rows(members)]
        self.n_copies = len(self.rows) / len(order)

        data = sample.take(self.rows, self.units)
        effects = tuple(
            codes + self.units.spread(copy_numbers * n_levels)
            for codes, n_levels in zip(data.effects, own_levels, strict=True)
        )
        self.costly_effects = [codes for codes, n in zip(effects, own_levels, strict=True) if n]
        data = replace(data, effects=effects, observed=None, factor_rule=None)
        layout = data.layout
        if estimator.factors and estimator.effects.factors is not None:
            observed = estimator.factors.layout.factors_at(self.rows)
            rule = FactorRule(0, estimator.factors.intercept)
            data = replace(data, observed=observed, factor_rule=rule)
            layout = layout.with_factors(estimator.effects.factors_at(self.rows))
        self.data = data
        self.within = BlockSolve(layout, data.weights)
        self.grid = PeriodGrid(self.units, calendar_positions(data), LONGEST_GAP)
        self._keys = self._cell_keys(scramble(keys[members] + copy_numbers.astype(np.uint64)))
        self._places: dict[float, Floats] = {}

    def _cell_keys(self, keys: Keys) -> Keys:
        """Give each period of each unit a key, so that a gap leaves the others' draws alone."""
        cell_keys = np.zeros(self.grid.size, dtype=np.uint64)
        cell_keys[self.grid.cells[self.units.starts]] = keys
        for now, before in self.grid.periods(1):
            if before:
                cell_keys[now] = cell_keys[before[0]] + KEY_STEP
        return cell_keys

    def normals(self, number: int, correlation: float = 0.0) -> Floats:
        """Return the draw with this number: a standard normal AR(1) series for each unit."""
        bits = scramble(self._keys + np.uint64(number))
        bits >>= np.uint64(64 - _BITS)
        shocks = _normal_quantiles().take(bits.view(np.int64))
        return self.grid.autoregression(shocks, correlation)

    def demeaned(self, values: Floats) -> Floats:
        """Take out each unit's plain mean."""
        return values - self.units.spread(self.units.mean(values))

    def net_of_place(self, values: Floats, correlation: float) -> Floats:
        """Take out what an observation's place in its unit predicts of values that average zero.

        Persistent errors are most often extreme at a unit's two ends.
        """
        if correlation not in self._places:
            self._places = {correlation: self._place_regressors(correlation)}
        places = self._places[correlation]
        return values - linear_combination(inner(places, values), places)

    def _place_regressors(self, correlation: float) -> Floats:
        """Return orthonormal measures of how near each observation is to an end of its unit."""
        earlier = self.units.ranks()
        later = self.units.spread(self.units.sizes - 1) - earlier
        powers = np.power.outer([0.0, correlation], np.arange(self.units.sizes.max()))
        nearness = self.demeaned(powers.take(earlier, axis=1) + powers.take(later, axis=1))
        values, vectors = np.linalg.eigh(inner(nearness, nearness))
        used = values > 1e-8 * len(earlier)
        return linear_combination((vectors[:, used] / np.sqrt(values[used])).T, nearness)


@cache
def _normal_quantiles() -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS))


def _own_levels(data: PanelData) -> list[int]:
    """Count, for each further fixed effect, the levels that a copy needs for itself."""
    negligible = _NEGLIGIBLE_LEVELS * np.sqrt(len(data.outcome))
    effects = zip(data.layout.levels, data.distinct_effects[1:], strict=True)
    return [n_levels if distinct and n_levels > negligible else 0 for n_levels, distinct in effects]


def _units_to_copy(estimator: Estimator, keys: Keys, n_levels: int) -> Ints:
    """Return the units to simulate, copy after copy."""
    n = len(estimator.weights)
    if n >= _LARGE and not n_levels and len(keys) >= _MANY_UNITS:
        fewest = estimator.mean_regression.effective_sizes.min()
        if fewest >= _MANY_UNITS * estimator.sample.mean_length:
            return np.flatnonzero(keys % np.uint64(2))
    n_copies = min(_OBSERVATIONS // n, _MOST_LEVELS // max(n_levels, 1), _MOST_COPIES)
    return np.tile(np.arange(len(keys)), max(n_copies, 1))
