"""`PanelData`: the arrays that every estimator works on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups, compress, constant_within, lagged_pairs
from panelformula.linalg.layout import Layout
from panelformula.smoothing.scale import effective_size, robust_scale, standard_deviation
from panelformula.solvers.unit_fits import UnitQuantiles


@dataclass(frozen=True)
class FactorRule:
    """How to get the factors. A `count` of None asks for it to be chosen."""

    count: int | None
    unit_intercept: bool = True
    standardize: bool = True
    threshold: float | None = None


@dataclass(frozen=True)
class PanelData:
    """Observations sorted by unit and then by period, on the last axis of every array.

    Attributes
    ----------
    outcome, regressors, weights
        Shapes (n,), (p, n) and (n,). The weights average one.
    n_endogenous, instruments
        How many of the last regressors are `endogenous`, and the excluded instruments, (m, n).
    units, absorbs_unit
        The units (None in a cross-section), and whether each has a fixed effect.
    effects
        The codes of the other absorbed fixed effects, every level in use.
    periods, positions
        Each row's period, as a code with every level in use and as a place on the calendar.
    observed, factor_rule
        The observed factors, (k, n), and the rule for the rest. Both None without factors.
    origin
        In a subpanel or a resample, each observation's place in the data that it was taken from.
    mean_weight
        What the caller's weights were divided by.
    """

    outcome: Floats
    regressors: Floats
    weights: Floats
    units: Groups | None = None
    absorbs_unit: bool = False
    effects: tuple[Ints, ...] = ()
    periods: Ints | None = None
    positions: Ints | None = None
    observed: Floats | None = None
    factor_rule: FactorRule | None = None
    mean_weight: float = 1.0
    n_endogenous: int = 0
    instruments: Floats | None = None
    origin: Ints | None = None

    @property
    def exogenous(self) -> Floats:
        """The regressors that are their own instruments."""
        return self.regressors[: len(self.regressors) - self.n_endogenous]

    @property
    def endogenous(self) -> Floats:
        """The instrumented regressors."""
        return self.regressors[len(self.regressors) - self.n_endogenous :]

    @cached_property
    def layout(self) -> Layout:
        """The fixed effects, with no slopes. If the unit's is not one, a constant leads them."""
        levels = tuple(int(codes.max()) + 1 for codes in self.effects)
        whole = Groups(np.array([len(self.outcome)])) if self.effects else None
        blocks = self.units if self.absorbs_unit else whole
        return Layout(self.regressors[:0], blocks, None, self.effects, levels)

    @property
    def mean_length(self) -> float:
        """The mean number of observations behind a unit's fixed effect, T; with none, n."""
        return len(self.outcome) / (self.layout.units.count if self.layout.units else 1)

    @cached_property
    def uneven_weights(self) -> Floats | None:
        """The weights, or None if they are all alike."""
        return None if self.weights.min() == self.weights.max() else self.weights

    @cached_property
    def _capped_weights(self) -> Floats | None:
        """The uneven weights, none above its unit's median.

        The effects pass through a unit's heaviest rows, whose zeros would shrink a weighted scale.
        """
        if self.uneven_weights is None or self.units is None or not self.absorbs_unit:
            return self.uneven_weights
        medians = UnitQuantiles(self.units, np.ones(len(self.outcome))).quantiles(self.weights, 0.5)
        return np.minimum(self.weights, self.units.spread(medians))

    def bandwidth(self, resid: Floats, rate: float, paper: bool = False) -> float:
        """Return ``s n^-rate``, both under the weights. The papers' s is the plain deviation."""
        scale = (standard_deviation if paper else robust_scale)(resid, self._capped_weights)
        return scale * effective_size(len(resid), self.uneven_weights) ** -rate

    @cached_property
    def distinct_effects(self) -> list[bool]:
        """Whether the units, and each further fixed effect, add to the finer ones among them."""
        effects = [self.layout.units.codes, *self.effects] if self.layout.units else []
        distinct = [True] * len(effects)
        for j in reversed(range(len(effects))):
            others = (codes for k, codes in enumerate(effects) if k != j and distinct[k])
            distinct[j] = not any(constant_within(codes, effects[j]) for codes in others)
        return distinct

    @cached_property
    def repeats_periods(self) -> bool:
        """Whether some unit has several observations in one period."""
        if self.units is None or self.periods is None:
            return False
        return bool(np.any((np.diff(self.units.codes) == 0) & (np.diff(self.periods) == 0)))

    @cached_property
    def _rectangular(self) -> bool:
        """Whether every unit has the same periods."""
        if self.units is None or self.periods is None or not self.units.length:
            return False
        return bool(
            np.all(self.periods.reshape(self.units.count, -1) == self.periods[: self.units.length])
        )

    def on_paths(self, paths: Floats) -> Floats:
        """Turn factors by period, (k, periods), into those of a layout."""
        assert self.units is not None and self.periods is not None
        return paths.take(self.periods[: self.units.length if self._rectangular else None], axis=1)

    def take(self, rows: Ints, units: Groups | None) -> "PanelData":
        """Return the given rows, grouped into `units`."""
        weights = self.weights[rows]
        mean = float(weights.mean())
        return replace(
            self,
            outcome=self.outcome[rows],
            regressors=self.regressors.take(rows, axis=1),
            instruments=None if self.instruments is None else self.instruments.take(rows, axis=1),
            weights=weights / mean,
            units=units,
            effects=tuple(compress(codes[rows]) for codes in self.effects),
            periods=None if self.periods is None else compress(self.periods[rows]),
            positions=None if self.positions is None else self.positions[rows],
            observed=None if self.observed is None else self.observed.take(rows, axis=1),
            mean_weight=self.mean_weight * mean,
            origin=rows,
        )

    def neighbours(self, lags: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the pairs of rows 1 to `lags` periods apart, and each pair's ``1 - j/T``."""
        if self.units is None:
            return
        positions = self.units.ranks() if self.positions is None else self.positions
        lengths = self.units.spread(self.units.sizes)
        for lag in range(1, min(lags, int(np.ptp(positions))) + 1):
            early, late = lagged_pairs(self.units, positions, lag)
            yield early, late, np.maximum(1 - lag / lengths[early], 0.0)
