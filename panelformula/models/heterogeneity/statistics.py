"""Each unit's own moments (Okui and Yanagi 2020)."""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.basis import Basis, orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.linalg.products import inner, linear_combination

# A standard deviation this small beside the mean is a few hundred rounding errors.
_ROUNDING = 1e-13


def statistic_names(lags: int) -> list[str]:
    """Name the rows of `unit_statistics`."""
    return ["mean", "var", *(f"{kind}{k}" for k in range(1, lags + 1) for kind in ("acov", "acor"))]


class FirstStep(NamedTuple):
    """The outcome net of the regressors and further effects, and what its error is made of.

    `influence`, (r, N), is each unit's on the coefficients of the regressors' `basis`, and
    `leverage`, (r, N), is how much each of those moves each unit's mean.
    """

    y: Floats
    slopes: Floats
    basis: Basis
    influence: Floats
    leverage: Floats


def net_outcome(sample: PanelData) -> FirstStep:
    """Take out the regressors and further effects by within least squares, keeping the mean."""
    layout, units, n = sample.layout, sample.units, len(sample.outcome)
    assert units is not None
    within = BlockSolve(layout, sample.weights)

    def net(values: Floats) -> Floats:
        values = values - values.mean()
        if layout.effects:
            values -= layout.shared_fit(within.fit(values).shared)
        return values - values.mean()

    basis = orthonormalize(sample.regressors, sample.weights, within)
    slopes = basis.to_slopes @ inner(basis.x, sample.outcome - sample.outcome.mean()) / n
    y, influence, leverage = sample.outcome, *np.empty((2, len(basis.x), units.count))
    if basis.kept.any() or layout.effects:
        y = net(y - linear_combination(slopes, sample.regressors)) + y.mean()
        resid = y - units.spread(units.mean(y))
        for j, (column, mix) in enumerate(zip(basis.x, basis.to_slopes.T, strict=True)):
            influence[j] = units.sum(column * resid) / n
            leverage[j] = -units.mean(net(linear_combination(mix, sample.regressors)))
    return FirstStep(y, slopes, basis, influence, leverage)


def unit_statistics(y: Floats, units: Groups, positions: Ints, lags: int) -> Floats:
    """Return each unit's mean, variance, autocovariances and autocorrelations.

    An autocovariance averages over the pairs that there are, and is NaN with none. A constant
    unit has a variance of exactly zero, and NaN autocorrelations.
    """
    mean = units.mean(y)
    centred = y - units.spread(mean)
    variance = units.mean(centred * centred)
    variance[variance <= _ROUNDING**2 * (mean**2 + np.mean(mean**2))] = 0.0
    rows = [mean, variance]
    # One clock for all units, on which no lag spans two of them.
    ticks = np.minimum(np.diff(positions, prepend=0), lags + 1)
    ticks[units.starts] = lags + 1
    clock = np.cumsum(ticks)
    partner = np.arange(len(y))
    for lag in range(1, lags + 1):
        # The first observation at least `lag` periods on is at most one past the last lag's.
        partner += (clock[partner] - clock < lag) & (partner < len(y) - 1)
        early = np.flatnonzero(clock[partner] - clock == lag)
        late = partner[early]
        owners = units.codes[early]
        pairs = np.bincount(owners, minlength=units.count)
        total = np.bincount(owners, centred[early] * centred[late], units.count)
        rows.append(total / np.where(pairs > 0, pairs, np.nan))
        rows.append(rows[-1] / np.where(variance > 0, variance, np.nan))
    return np.array(rows)


def constant_units(sample: PanelData, statistics: Floats) -> Bools:
    """Say which units have no variance, before or after the first step."""
    assert sample.units is not None
    return (sample.units.max(sample.outcome) == -sample.units.max(-sample.outcome)) | (
        statistics[1] == 0
    )
