"""Standard errors under shocks that all units share (Driscoll and Kraay 1998)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from panelformula._errors import DataError
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances.base import (
    Covariance,
    Refit,
    Request,
    Uncertainty,
    cluster_cov,
)
from panelformula.inference.influence import Combination
from panelformula.linalg.groups import level_sums
from panelformula.linalg.products import inner
from panelformula.report.numbers import counted

# Fixed effects take the mean out of the period sums, so fewer periods leave no variance to speak
# of.
_FEWEST_PERIODS = 4


class DriscollKraay(Covariance):
    """Takes a long-run variance of the influence summed by period.

    With ``lags=`` it has Bartlett weights, as in Stata's xtscc and plm's vcovSCC. Those undercover
    in short series, so by default it averages cosine projections (Lazarus, Lewis, Stock and Watson
    2018), and adds what clusters by unit hold beyond them (Chiang, Hansen and Sasaki 2024).
    """

    name = "driscoll-kraay"
    takes_lags = needs_time = True

    def __init__(self, data: PanelData, request: Request) -> None:
        super().__init__(data, request)
        assert data.periods is not None and data.positions is not None
        self._periods = data.periods
        self._n_periods = int(data.periods.max()) + 1
        if self._n_periods < _FEWEST_PERIODS:
            raise DataError(
                f'cov_type="{self.name}" needs {_FEWEST_PERIODS} periods or more, and there are '
                f'{self._n_periods}. Use period effects and cov_type="cluster".'
            )
        self._positions = np.zeros(self._n_periods)
        self._positions[data.periods] = data.positions - data.positions.min()
        self._n_cosines = count_cosines(self._n_periods)

    @cached_property
    def groupings(self) -> Sequence[Ints]:
        """The periods, and the units if there are any."""
        return [self._periods, *self.request.groups]

    def estimate(self, combination: Combination, refit: Refit) -> Uncertainty:
        """Return the covariance, with t critical values on the degrees of freedom that it has."""
        sums = _around_one_estimate(combination).total("sums")
        influence = sums.reshape(-1, sums.shape[-1])
        series = level_sums(self._periods, influence, self._n_periods)
        if self.request.lags is None:
            cov, df = self._cosines(influence, series)
        else:
            cov = self._bartlett(series, self.request.lags)
            df = np.full(len(influence), self._n_periods - 1.0)
        shape = sums.shape[:2]
        return Uncertainty.of(cov.reshape(shape * 2), df.reshape(shape), float(df.min()))

    def _bartlett(self, series: Floats, lags: int) -> Floats:
        r"""Return the covariance of the period sums :math:`\psi_t`, (m, T), to M = `lags` lags.

        .. math:: V = \sum_{|j| \le M} \big(1 - \frac{|j|}{M + 1}\big) \sum_t \psi_t \psi_{t-j}'
        """
        cov = inner(series, series)
        for shift in range(1, min(lags + 1, self._n_periods)):
            distances = self._positions[shift:] - self._positions[:-shift]
            taper = np.maximum(1 - distances / (lags + 1), 0.0)
            lagged = inner(series[:, shift:] * taper, series[:, :-shift])
            cov = cov + lagged + lagged.T
        return cov

    def _cosines(self, influence: Floats, series: Floats) -> tuple[Floats, Floats]:
        r"""Return the covariance, (m, m), and each variance's degrees of freedom, (m,).

        The period sums :math:`\psi_t` are projected on B waves. Without gaps in the calendar,

        .. math:: \Lambda_j = \sqrt{2 / B} \sum_{t=1}^T \cos\{\pi j (t - 1/2) / T\} \psi_t.

        With no units the covariance is :math:`\sum_j \Lambda_j \Lambda_j'`. Otherwise let
        :math:`\Lambda_{ij}` be unit i's part of :math:`\Lambda_j`, and :math:`V_{units}` the
        covariance clustered by unit. Each variance is then

        .. math:: V_{units} + \max\Big(\sum_j \Lambda_j^2 - \sum_{i,j} \Lambda_{ij}^2, 0\Big).

        The second part keeps the correlations of :math:`\sum_j \Lambda_j \Lambda_j'`.

        Parameters
        ----------
        influence, series : (m, n) and (m, T) arrays
            The observations' influences, and their sums by period.
        """
        n_cosines = self._n_cosines
        units = self.data.units
        waves = cosine_waves(self._positions, n_cosines)
        projections = series @ waves.T
        by_wave = projections @ projections.T
        if units is None:
            return by_wave, np.full(len(influence), float(n_cosines))
        by_unit = cluster_cov(units.sum(influence))
        counted_twice = np.zeros(len(influence))
        for wave in waves:
            counted_twice += np.square(units.sum(influence, wave[self._periods])).sum(axis=1)
        wave_variance = by_wave.diagonal()
        shared = np.maximum(wave_variance - counted_twice, 0.0)
        shrinkage = np.sqrt(shared / (wave_variance + 1e-300))
        cov = by_unit + by_wave * np.outer(shrinkage, shrinkage)
        # Satterthwaite's rule for the sum of the two. The cosines' noise counts in full unless they
        # show less than independent units would, and not at all once they show only half of that.
        total = cov.diagonal() + 1e-300
        wave_weight = np.clip(2 * wave_variance / (counted_twice + 1e-12 * total) - 1, 0.0, 1.0)
        noise = (wave_weight * wave_variance / total) ** 2 / n_cosines
        noise += (by_unit.diagonal() / total) ** 2 / (units.count - 1)
        df = 1 / np.maximum(noise, 1e-300)
        return cov, np.clip(df, n_cosines, max(units.count - 1.0, n_cosines))

    def describe(self) -> str:
        """Say how the periods are weighed."""
        if self.request.lags is not None:
            return f"Driscoll-Kraay, Bartlett weights to {counted(self.request.lags, 'lag')}"
        by_unit = f", and clustered by {self.request.by}" if self.data.units else ""
        return f"Driscoll-Kraay, {counted(self._n_cosines, 'cosine')}{by_unit}"

    def label(self) -> str:
        """Name the method."""
        return "Driscoll-Kraay"


def count_cosines(n_periods: int) -> int:
    """Return the number that Lazarus et al. (2018) find to balance a test's size and power."""
    return max(round(0.4 * n_periods ** (2 / 3)), 2)


def cosine_waves(positions: Floats | Ints, count: int) -> Floats:
    """Return the B slowest cosines at T `positions` from 0, (B, T), with mean squares of 1 / B.

    A coefficient may rest on a few periods, such as those around a reform. Cosines that are
    orthogonal over the observed periods, and to a constant, give each period its full share.
    """
    angles = np.pi * (positions + 0.5) / (positions[-1] + 1)
    cosines = np.cos(np.outer(angles, np.arange(count + 1)))
    return np.linalg.qr(cosines)[0].T[1:] * np.sqrt(len(positions) / count)


def _around_one_estimate(combination: Combination) -> Combination:
    """Take each subpanel's influence at the full sample's estimate, and not at its own.

    Otherwise it sums to zero in each half of time. That leaves a step in the series, which the
    slowest cosine would count four times over.
    """
    full, *subpanels = combination.measures
    measures = [full]
    for subpanel in subpanels:
        gap = (subpanel.params - full.params)[..., None]
        moved = subpanel.sums + gap * (subpanel.excess + subpanel.shares)
        measures.append(subpanel._replace(sums=moved))
    return combination._replace(measures=measures)
