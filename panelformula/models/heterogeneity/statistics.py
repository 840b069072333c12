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
    """The outcome net of the regressors and further fixed effects, with that step's error.

    Attributes
    ----------
    y : (n_observations,) array
        The net outcome, which keeps the unit effects and the overall mean.
    slopes, basis
        The regressors' coefficients, and an orthonormal basis of r columns for the regressors.
    influence : (r, n_units) array
        Each unit's influence on the basis's coefficients.
    leverage : (r, n_units) array
        How much each of those coefficients moves each unit's mean.
    """

    y: Floats
    slopes: Floats
    basis: Basis
    influence: Floats
    leverage: Floats


def net_outcome(sample: PanelData) -> FirstStep:
    r"""Take out the regressors and further fixed effects by within least squares.

    .. math:: y_{it} - x_{it}' \hat\beta - \hat\delta_t, \text{ shifted to keep the mean of } y
    """
    layout = sample.layout
    units = sample.units
    assert units is not None
    n_observations = len(sample.outcome)
    within = BlockSolve(layout, sample.weights)

    def net_of_further_effects(values: Floats) -> Floats:
        values = values - values.mean()
        if layout.effects:
            values -= layout.shared_fit(within.fit(values).shared)
        return values - values.mean()

    basis = orthonormalize(sample.regressors, sample.weights, within)
    y = sample.outcome
    slopes = basis.to_slopes @ inner(basis.x, y - y.mean()) / n_observations
    influence, leverage = np.empty((2, len(basis.x), units.count))
    if basis.kept.any() or layout.effects:
        y = net_of_further_effects(y - linear_combination(slopes, sample.regressors)) + y.mean()
        resid = y - units.spread(units.mean(y))
        for j, (column, in_regressors) in enumerate(zip(basis.x, basis.to_slopes.T, strict=True)):
            influence[j] = units.sum(column * resid) / n_observations
            with_unit_means = linear_combination(in_regressors, sample.regressors)
            leverage[j] = -units.mean(net_of_further_effects(with_unit_means))
    return FirstStep(y, slopes, basis, influence, leverage)


def unit_statistics(y: Floats, units: Groups, positions: Ints, lags: int) -> Floats:
    r"""Return each unit's mean, variance, autocovariances and autocorrelations.

    .. math::

        \hat\gamma_{k,i} = \frac{1}{n_{k,i}} \sum_t (y_{it} - \hat\mu_i)(y_{i,t-k} - \hat\mu_i),
        \qquad \hat\rho_{k,i} = \hat\gamma_{k,i} / \hat\gamma_{0,i}

    The sum runs over the :math:`n_{k,i}` pairs of observations that are k periods apart (Okui and
    Yanagi 2020, section 2). With no such pair the autocovariance is NaN. A constant unit has a
    variance of exactly zero, and NaN autocorrelations.

    Parameters
    ----------
    y, positions : (n_observations,) arrays
        The outcome and each observation's place on the calendar, sorted by unit and period.

    Returns
    -------
    (2 + 2 lags, n_units) array
        In the order of `statistic_names`.
    """
    mean = units.mean(y)
    centred = y - units.spread(mean)
    variance = units.mean(centred * centred)
    variance[variance <= _ROUNDING**2 * (mean**2 + np.mean(mean**2))] = 0.0
    statistics = [mean, variance]
    # One clock for all units, on which no lag spans two of them.
    ticks = np.minimum(np.diff(positions, prepend=0), lags + 1)
    ticks[units.starts] = lags + 1
    clock = np.cumsum(ticks, dtype=np.int64)
    partner = np.arange(len(y))
    for lag in range(1, lags + 1):
        # The first observation at least `lag` periods on is at most one past the last lag's.
        partner += (clock[partner] - clock < lag) & (partner < len(y) - 1)
        early = np.flatnonzero(clock[partner] - clock == lag)
        late = partner[early]
        n_pairs = np.bincount(units.codes[early], minlength=units.count)
        products = np.bincount(units.codes[early], centred[early] * centred[late], units.count)
        autocovariance = products / np.where(n_pairs > 0, n_pairs, np.nan)
        statistics += [autocovariance, autocovariance / np.where(variance > 0, variance, np.nan)]
    return np.array(statistics)


def constant_units(sample: PanelData, statistics: Floats) -> Bools:
    """Say which units have no variance, before or after the first step."""
    assert sample.units is not None
    constant_before = sample.units.max(sample.outcome) == sample.units.min(sample.outcome)
    return constant_before | (statistics[1] == 0)
