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
        self._periods, self._count = data.periods, int(data.periods.max()) + 1
        if self._count < _FEWEST_PERIODS:
            raise DataError(
                f'cov_type="{self.name}" needs {_FEWEST_PERIODS} periods or more, and there are '
                f'{self._count}. Use period effects and cov_type="cluster".'
            )
        self._positions = np.zeros(self._count)
        self._positions[data.periods] = data.positions - data.positions.min()
        # The rule of Lazarus et al., which balances a test's size against its power.
        self._n_cosines = max(round(0.4 * self._count ** (2 / 3)), 2)

    @cached_property
    def groupings(self) -> Sequence[Ints]:
        """The periods, and the units if there are any."""
        return [self._periods, *self.request.groups]

    def estimate(self, found: Combination, refit: Refit) -> Uncertainty:
        """Return the covariance, with t critical values on the degrees of freedom that it has."""
        sums = self._around_one_estimate(found).total("sums")
        shape, rows = sums.shape[:2], sums.reshape(-1, sums.shape[-1])
        series = level_sums(self._periods, rows, self._count)
        if self.request.lags is None:
            cov, df = self._cosines(rows, series)
        else:
            cov, df = (
                self._bartlett(series, self.request.lags),
                np.full(len(rows), self._count - 1.0),
            )
        return Uncertainty.of(cov.reshape(shape * 2), df.reshape(shape), float(df.min()))

    def _around_one_estimate(self, found: Combination) -> Combination:
        """Take each subpanel's influence at the full sample's estimate, and not at its own.

        Otherwise it sums to zero in each half of time. That leaves a step in the series, which the
        slowest cosine would count four times over.
        """
        full, *subpanels = found.measures
        for j, each in enumerate(subpanels):
            gap = (each.params - full.params)[..., None]
            subpanels[j] = each._replace(sums=each.sums + gap * (each.excess + each.shares))
        return found._replace(measures=[full, *subpanels])

    def _bartlett(self, series: Floats, lags: int) -> Floats:
        cov, positions = inner(series, series), self._positions
        for shift in range(1, min(lags + 1, self._count)):
            taper = np.maximum(1 - (positions[shift:] - positions[:-shift]) / (lags + 1), 0.0)
            lagged = inner(series[:, shift:] * taper, series[:, :-shift])
            cov = cov + lagged + lagged.T
        return cov

    def _cosines(self, rows: Floats, series: Floats) -> tuple[Floats, Floats]:
        count, units = self._n_cosines, self.data.units
        # A coefficient may rest on a few periods, such as those around a reform. Cosines that are
        # orthonormal over the observed periods, and to a constant, give each period its full share.
        angles = np.pi * (self._positions + 0.5) / (self._positions[-1] + 1)
        waves = np.linalg.qr(np.cos(np.outer(angles, np.arange(count + 1))))[0].T[1:]
        waves *= np.sqrt(self._count / count)
        projections = series @ waves.T
        common = projections @ projections.T
        if units is None:
            return common, np.full(len(rows), float(count))
        clustered, twice = cluster_cov(units.sum(rows)), np.zeros_like(common)
        for wave in waves:
            own = units.sum(rows, wave[self._periods])
            twice += inner(own, own)
        # Only what the units share is added to their clusters, and never less than nothing.
        scale = np.sqrt(clustered.diagonal()) + 1e-300
        shared = np.maximum((common - twice).diagonal(), 0.0)
        kept = np.sqrt(shared / (common.diagonal() + 1e-300))
        cov = clustered + common * np.outer(kept, kept)
        # Satterthwaite's rule for the sum of the two. The cosines' noise counts in full unless they
        # show less than independent units would, and not at all once they show only half of that.
        total = cov.diagonal() + 1e-300
        share = np.clip(2 * common.diagonal() / (twice.diagonal() + 1e-12 * total) - 1, 0.0, 1.0)
        noise = (share * common.diagonal() / total) ** 2 / count
        noise += (scale**2 / total) ** 2 / (units.count - 1)
        return cov, np.clip(1 / np.maximum(noise, 1e-300), count, max(units.count - 1.0, count))

    def describe(self) -> str:
        """Say how the periods are weighed."""
        if self.request.lags is not None:
            return f"Driscoll-Kraay, Bartlett weights to {counted(self.request.lags, 'lag')}"
        by_unit = f", and clustered by {self.request.by}" * bool(self.data.units)
        return f"Driscoll-Kraay, {counted(self._n_cosines, 'cosine')}{by_unit}"

    def label(self) -> str:
        """Name the method."""
        return "Driscoll-Kraay"
