"""Finding the columns that are lags of the outcome, however built, and running them on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import bin_sums
from panelformula.linalg.period_grid import PeriodGrid

# A year of monthly lags, and the seasonal difference that goes one further.
_LONGEST_LAG = 13
# Differences and moving averages of up to a year of quarters, and one more.
_LONGEST_WINDOW = 5
# An exact relation shows in any few hundred observations.
_EXAMINED = 600
# What a lag may leave unexplained: room for values stored to three or four figures.
_INEXACT = 5e-3
# The observations that must agree, so that a lag may be winsorised or patched at the edges.
_AGREEING = 0.9
#: The least share of its scale that an observation keeps, so that errors never change sign.
LEAST_SCALE = 0.15


@dataclass(frozen=True)
class Lags:
    """Columns that follow ``x[t] = carried * x[t-1] + sum of weights[l] * y[t-1-l]``.

    `columns`, (d,), are places among the regressors and then the instruments. `weights` are
    (d, longest lag). `carried` is one for the lagged level of an outcome that is a difference.
    """

    columns: Ints
    weights: Floats
    carried: Floats

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    def pick(self, slopes: Floats) -> Floats:
        """Return these columns' coefficients, with zero for an instrument."""
        return np.append(slopes, 0.0)[np.minimum(self.columns, len(slopes))]

    def largest_root(self, slopes: Floats) -> float:
        """Return the rate at which a shock lives on. Past one, the process explodes."""
        terms = self.pick(slopes)[:, None] * self.weights
        polynomial = np.append(1.0, -(1 - self.carried) @ terms)
        if self.carried.any():
            polynomial = np.convolve(polynomial, [1, -1]) - np.hstack([0, self.carried @ terms, 0])
        return float(np.abs(np.roots(polynomial)).max(initial=0.0))

    def propagate(
        self,
        grid: PeriodGrid,
        slopes: Floats,
        shocks: Floats,
        scaling: tuple[Floats, Floats, Floats] | None = None,
    ) -> Floats:
        """Return how far these columns move, (d, n), when `shocks` are added to the outcome.

        `scaling` has the scale's slopes, the errors and their scales. With it, the columns' moves
        also change each error's scale.
        """
        outcome = grid.fill(shocks)
        moves = np.zeros((len(self.columns), grid.size))
        lag_slopes = self.pick(slopes)
        if scaling:
            scale_slopes = self.pick(scaling[0])
            errors = grid.fill(scaling[1])
            largest_fall = grid.fill((LEAST_SCALE - 1) * scaling[2])
        links = list(zip(*np.nonzero(self.weights), strict=True))
        for now, before in grid.periods(self.weights.shape[1]):
            if not before:
                continue
            if self.carried.any():
                moves[:, now] = self.carried[:, None] * moves[:, before[0]]
            for j, lag in links:
                if lag < len(before):
                    moves[j, now] += self.weights[j, lag] * outcome[before[lag]]
            outcome[now] += lag_slopes.dot(moves[:, now])
            if scaling:
                widening = np.maximum(scale_slopes.dot(moves[:, now]), largest_fall[now])
                outcome[now] += errors[now] * widening
        return moves.take(grid.cells, axis=1)


NO_LAGS = Lags(np.empty(0, dtype=np.intp), np.empty((0, 1)), np.empty(0))


def calendar_positions(data: PanelData) -> Ints:
    """Return each observation's place in time: on the calendar, or else within its unit."""
    assert data.units is not None
    return data.units.ranks() if data.positions is None else data.positions


def find_lags(data: PanelData) -> Lags:
    """Find the regressors and instruments that are exact linear functions of earlier outcomes."""
    blocks = [data.regressors]
    if data.instruments is not None:
        blocks.append(data.instruments)
    weights: dict[int, Floats] = {}
    carried: dict[int, bool] = {}
    for is_carried, lags, rows, earlier in _candidates(data):
        values = np.vstack([block[:, rows] for block in blocks])
        if is_carried:
            values -= np.vstack([block[:, earlier[0]] for block in blocks])
        for j, coefficients in _exact_fits(values, data.outcome[earlier[lags]]):
            weights.setdefault(j, bin_sums(lags, coefficients, _LONGEST_LAG))
            carried.setdefault(j, is_carried)
    columns = sorted(weights)
    table = np.array([weights[j] for j in columns]).reshape(-1, _LONGEST_LAG)
    depth = max(np.flatnonzero(table.any(axis=0)), default=0) + 1
    carries = np.array([carried[j] for j in columns], dtype=float)
    return Lags(np.array(columns, dtype=np.intp), table[:, :depth], carries)


def _candidates(data: PanelData) -> Iterator[tuple[bool, Ints, Ints, Ints]]:
    """Yield sets of lags, simplest first, with observations that have them and those lags' rows."""
    units = data.units
    assert units is not None
    positions = calendar_positions(data)
    later = np.flatnonzero(units.codes[1:] == units.codes[:-1]) + 1
    rows = later[np.linspace(0, len(later) - 1, min(len(later), _EXAMINED)).astype(np.intp)]
    earlier = np.full((_LONGEST_LAG + 1, len(rows)), -1)
    for shift in range(1, _LONGEST_LAG + 1):
        source = np.maximum(rows - shift, 0)
        gap = positions[rows] - positions[source]
        near = (rows >= shift) & (units.codes[source] == units.codes[rows]) & (gap > 0)
        earlier[np.where(near, np.minimum(gap - 1, _LONGEST_LAG), -1), range(len(rows))] = source
    sets = [(False, [lag]) for lag in range(_LONGEST_LAG)]
    sets += [(True, [lag]) for lag in range(_LONGEST_WINDOW)]
    sets += [(False, list(range(count))) for count in range(2, _LONGEST_WINDOW + 1)]
    for carried, lags in sets:
        needed = [*lags, 0] if carried else lags
        usable = (earlier[needed] >= 0).all(axis=0)
        if usable.sum() > 2 * len(lags) + 6:
            yield carried, np.array(lags), rows[usable], earlier[:, usable]


def _exact_fits(values: Floats, past: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield each row of `values` that `past` and a constant explain, with its coefficients."""
    values = values - values.mean(axis=1, keepdims=True)
    past = past - past.mean(axis=1, keepdims=True)
    residuals = values - values @ past.T @ np.linalg.pinv(past @ past.T, hermitian=True) @ past
    for j in np.flatnonzero(residuals.std(axis=1) < values.std(axis=1) / 2):
        resid = residuals[j]
        # Least trimmed squares: refit on the observations that agree best.
        for _ in range(3):
            agreeing = np.argsort(np.abs(resid - np.median(resid)))[: int(_AGREEING * len(resid))]
            column = values[j, agreeing] - values[j, agreeing].mean()
            outcomes = past[:, agreeing] - past[:, agreeing].mean(axis=1, keepdims=True)
            weights = column @ np.linalg.pinv(outcomes)
            resid = values[j] - weights @ past
        # Steps between neighbours leave out the differences between units, which any level shares.
        steps = np.abs(np.diff(weights @ past))
        if steps.any() and resid[agreeing].std() < _INEXACT * np.median(steps[steps > 0]):
            yield int(j), weights * (np.abs(weights) > _INEXACT * np.abs(weights).max())
