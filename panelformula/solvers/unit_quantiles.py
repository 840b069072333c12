"""Every unit's own weighted quantile, from one vectorised sort."""

from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg.groups import Groups
from panelformula.linalg.tables import DUST, Tables

# Stands for infinity where it is multiplied by zero.
_FAR = 1e300


class UnitFit(NamedTuple):
    """The units' own fits: residuals, scores that balance within every unit, and the loss.

    `loose` lists the units whose fit is not the one optimum, and `vertex` is for a later start.
    """

    resid: Floats
    score: Floats
    loss: float
    loose: Ints = np.empty(0, dtype=np.intp)
    vertex: Any = None


class UnitQuantiles:
    """Solves the check loss over unit effects alone."""

    def __init__(self, units: Groups, weights: Floats) -> None:
        self.units, self.weights = units, weights
        self._even = bool(weights.min() == weights.max())
        self._totals, self._tables = units.sum(weights), Tables(units)

    def centres(self, values: Floats, q: float) -> Floats:
        """Return each unit's quantile: the midpoint, where a whole interval is optimal."""
        units = self.units
        if self._even:
            ranks = np.ceil(np.outer([q * (1 - DUST), q * (1 + DUST)], units.sizes)).astype(np.intp)
            low, high = self._tables.ranked(values, np.minimum(ranks, units.sizes) - 1)
        else:
            targets = np.outer([q, q * (1 + 2 * DUST)], self._totals)
            low, high = values[units.starts + self._tables.crossing(values, self.weights, targets)]
        return (low + high) / 2

    def fit(self, resid: Floats, score: Floats, q: float, near: UnitFit | None) -> UnitFit:
        """Take the units' fits out of `resid`, and fill `score`. A sort needs no start `near`."""
        resid -= self.units.spread(self.centres(resid, q))
        np.subtract(q, resid < 0, out=score)
        tied = np.flatnonzero(resid == 0)
        if len(tied):
            owners = self.units.codes[tied]
            room = np.bincount(owners, self.weights[tied])[owners]
            score[tied] -= self.units.sum(score, self.weights)[owners] / room
        return UnitFit(resid, score, np.einsum("n,n,n->", self.weights, score, resid))

    def in_doubt(self, fit: UnitFit, q: float, margin: Floats) -> Bools:
        """Say which rows could swap sides if every row moved by its `margin`."""
        units = self.units
        # How high each row that can rise might go, and how low each that can fall, negated.
        high = fit.resid + margin - _FAR * (fit.score > q - 1e-9)
        low = margin - fit.resid - _FAR * (fit.score < q - 1 + 1e-9)
        return (low >= units.spread(-units.max(high))) | (high >= units.spread(-units.max(low)))


class NoUnits:
    """Stands in for the units' solver in a pooled model, where only the signs are to be found."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def fit(self, resid: Floats, score: Floats, q: float, near: UnitFit | None) -> UnitFit:
        """Fill `score`."""
        np.subtract(q, resid < 0, out=score)
        return UnitFit(resid, score, np.einsum("n,n,n->", self.weights, score, resid))

    def in_doubt(self, fit: UnitFit, q: float, margin: Floats) -> Bools:
        """Say which rows could meet the fit if it moved by their `margin`."""
        return np.abs(fit.resid) <= margin
