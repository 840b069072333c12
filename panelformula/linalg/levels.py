"""Sums over the levels of a fixed effect other than the unit's."""

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups, bin_sums


class Levels:
    """Levels in any order."""

    def __init__(self, codes: Ints, count: int, units: Groups) -> None:
        self.codes, self.count, self.units = codes, count, units

    @staticmethod
    def of(codes: Ints, count: int, units: Groups) -> "Levels":
        """Return the quickest kind that suits these codes."""
        in_turn = units.length == count and np.all(codes.reshape(-1, count) == np.arange(count))
        return (_InTurn if in_turn else Levels)(codes, count, units)

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum within levels."""
        return bin_sums(self.codes, values if weights is None else values * weights, self.count)

    def by_unit(self, values: Floats) -> Floats:
        """Sum within each level and unit, (levels, N)."""
        cells = self.codes * self.units.count + self.units.codes
        return bin_sums(cells, values, self.count * self.units.count).reshape(self.count, -1)

    def add(self, values: Floats, to: Floats) -> None:
        """Add its level's value to each observation."""
        to += values.take(self.codes)


class _InTurn(Levels):
    """Every unit has each level once and in order, as a balanced panel has its periods."""

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        if weights is None:
            return np.einsum("ln->l", self.by_unit(values))
        return np.einsum("ln,ln->l", self.by_unit(values), self.by_unit(weights))

    def by_unit(self, values: Floats) -> Floats:
        return values.reshape(-1, self.count).T

    def add(self, values: Floats, to: Floats) -> None:
        table = to.reshape(-1, self.count)
        table += values
