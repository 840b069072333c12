"""The principal components of a table of units by periods, and which of them are factors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.models.quantreg.factors.factor_fit import FactorFit, period_effects
from panelformula.smoothing.scale import robust_scale

#: The most factors that are looked for, as in Bai and Ng (2002) and Ahn and Horenstein (2013).
MAX_FACTORS = 8
# A factor's eigenvalue exceeds the largest that noise gives by this multiple, and the next one by
# that. Both are from ``python -m tests.replication.factors constants``.
ABOVE_NOISE = 1.4
_GAP = 1.25
#: A fitted factor under this multiple is weak. The same study shows that strong ones pass it.
STRONG = 2.5
# In robust standard deviations. Without clipping, one outlier passes for a factor.
_CLIP = 3.0
# The most autocorrelation that is put down to the errors. A smooth factor raises the estimate
# towards one, and differencing would then erase that very factor.
_MAX_CORRELATION = 0.8
# Rounds of scaling units and periods to equal variance. A third changes the eigenvalues by 1%.
_SWEEPS = 2


class PanelTable:
    """Moves values between the observations, (n,), and a table of units by periods, (N, T)."""

    def __init__(self, sample: PanelData) -> None:
        assert sample.units is not None and sample.periods is not None
        self.shape = sample.units.count, int(sample.periods.max()) + 1
        self._cells = None
        if len(sample.periods) < self.shape[0] * self.shape[1]:
            self._cells = sample.units.codes * self.shape[1] + sample.periods

    def fill(self, values: Floats) -> Floats:
        """Return the table, with zeros in the gaps. It may be a view of `values`."""
        if self._cells is None:
            return values.reshape(self.shape)
        table = np.zeros(self.shape)
        table.ravel()[self._cells] = values
        return table

    def product(self, loadings: Floats, paths: Floats) -> Floats:
        r"""Return each observation's :math:`\lambda_i' f_t`, given (r, N) and (r, T)."""
        table = np.dot(loadings.T, paths).ravel()
        return table if self._cells is None else table.take(self._cells)

    @cached_property
    def is_observed(self) -> Floats | None:
        """One where the table has an observation and zero elsewhere, or None if it is full."""
        return None if self._cells is None else self.fill(np.ones(len(self._cells)))


def clipped(values: Floats) -> Floats:
    """Pull residuals in to a few robust standard deviations."""
    limit = _CLIP * robust_scale(values)
    return values.clip(-limit, limit)


def _smaller_gram(table: Floats) -> Floats:
    return table.T @ table if table.shape[1] <= table.shape[0] else table @ table.T


def principal_paths(table: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the largest squared singular values, and their paths of length one, (count, T)."""
    gram = _smaller_gram(table)
    ranks = len(gram) - count, len(gram) - 1
    values, vectors = linalg.eigh(gram, subset_by_index=ranks, check_finite=False)
    paths = vectors.T[::-1]
    if len(gram) < table.shape[1]:
        paths = paths @ table
        paths /= np.linalg.norm(paths, axis=1, keepdims=True) + 1e-300
    return values[::-1].clip(0.0), paths


class Spectrum(NamedTuple):
    """A table's leading `eigenvalues`, and each over the largest that its noise would give."""

    strengths: Floats
    n_factors: int
    eigenvalues: Floats

    @property
    def largest(self) -> float:
        """The first eigenvalue's strength, or zero in a table too small to have one."""
        return float(self.strengths[:1].sum())


def spectrum(
    table: PanelTable,
    values: Floats,
    factors: FactorFit,
    loadings: Floats | None = None,
    signal: Floats | None = None,
) -> Spectrum:
    r"""Count the factors in residuals.

    After `_whitened`, the eigenvalues :math:`\mu_1 \ge \mu_2 \ge \dots` of noise follow the
    Marchenko-Pastur law, whose upper edge is :math:`\sigma^2 (\sqrt{N} + \sqrt{T})^2`. The
    strength of the k-th is :math:`\mu_k` over that edge, with

    .. math:: \sigma_k^2 = \sum_{j > k} \mu_j / \{(N - k)(T - k)\}.

    The count is the last k that is well above the edge and is followed by a gap
    :math:`\mu_k / \mu_{k+1}` (Ahn and Horenstein 2013). Errors that are correlated among
    neighbouring units raise many eigenvalues above the edge, but leave no gap.

    Parameters
    ----------
    table : PanelTable
    values : (n,) array
        Residuals.
    factors : FactorFit
        What they are net of. The coefficients fitted to each period and unit reduce N and T.
    loadings : (r, N) array, optional
        The loadings that they are net of in each period, if factors were estimated jointly.
    signal : (n,) array, optional
        A factor to add to the residuals. It is not clipped, and has no say in how they are
        whitened, so it keeps its whole strength.
    """
    n_units, n_periods = np.subtract(table.shape, factors.n_fitted)
    max_count = min(MAX_FACTORS, min(n_units, n_periods) // 3)
    if max_count < 1 or not values.any():
        return Spectrum(np.empty(0), 0, np.empty(0))
    by_unit = np.ones((int(bool(period_effects(factors.sample))), table.shape[0]))
    if loadings is not None:
        by_unit = np.vstack([by_unit, loadings])
    gram = _smaller_gram(_whitened(table, values, factors.common_paths, by_unit, signal))
    eigenvalues = np.linalg.eigvalsh(gram)[: -max_count - 2 : -1].clip(1e-12 * gram.trace())
    ranks = np.arange(1, max_count + 1)
    rest = (gram.trace() - eigenvalues[:-1].cumsum()).clip(1e-12 * gram.trace())
    variances = rest / ((n_units - ranks) * (n_periods - ranks))
    strengths = eigenvalues[:-1] / (variances * (np.sqrt(n_units) + np.sqrt(n_periods)) ** 2)
    is_last = (strengths > ABOVE_NOISE) & (eigenvalues[:-1] > _GAP * eigenvalues[1:])
    return Spectrum(strengths, int(ranks[is_last].max(initial=0)), eigenvalues[:-1])


def _whitened(
    table: PanelTable, values: Floats, paths: Floats, loadings: Floats, signal: Floats | None
) -> Floats:
    """Remove what would make noise look like factors, (N, T).

    That is outliers, first-order autocorrelation (by Prais and Winsten's transformation), and
    variances that differ among units and periods (Landa, Zhang and Kluger 2022). Either change
    would turn the errors in what was fitted on `paths`, (k, T), and `loadings`, (m, N), into
    factors, so those directions are taken out again.
    """
    resid = table.fill(clipped(values))
    correlation = np.clip(autocorrelation(table, resid), -_MAX_CORRELATION, _MAX_CORRELATION)
    white = _quasi_differences(table, resid, correlation)
    first = paths[:, :1] * np.sqrt(1 - correlation**2)
    _project_out(white, np.hstack([first, paths[:, 1:] - correlation * paths[:, :-1]]))
    if table.is_observed is not None:
        white *= table.is_observed
    variances = np.square(white)
    by_period: Floats = np.ones(table.shape[1])
    for _ in range(_SWEEPS):
        by_unit = _reciprocal(variances @ by_period)
        by_period = _reciprocal(by_unit @ variances)
    white *= np.sqrt(by_unit)[:, None]
    _project_out(white.T, loadings * np.sqrt(by_unit))
    if table.is_observed is not None:
        white *= table.is_observed
    if signal is not None:
        factor = _quasi_differences(table, table.fill(signal), correlation)
        white += factor * np.sqrt(by_unit)[:, None]
    white *= np.sqrt(by_period)
    return white


def autocorrelation(table: PanelTable, resid: Floats) -> float:
    """Return the correlation of neighbouring periods' residuals, (N, T), pooled over units."""
    earlier, later = _pairs(table, resid)
    squares = np.einsum("it,it->", earlier, earlier) + np.einsum("it,it->", later, later)
    return float(2 * np.einsum("it,it->", earlier, later) / (squares or 1.0))


def _project_out(rows: Floats, directions: Floats) -> None:
    if len(directions):
        basis = np.linalg.qr(directions.T)[0]
        rows -= np.dot(rows @ basis, basis.T)


def _pairs(table: PanelTable, values: Floats) -> tuple[Floats, Floats]:
    """Return the earlier and later values of neighbouring periods, zero unless both are there."""
    if table.is_observed is None:
        return values[:, :-1], values[:, 1:]
    return values[:, :-1] * table.is_observed[:, 1:], values[:, 1:] * table.is_observed[:, :-1]


def _quasi_differences(table: PanelTable, values: Floats, correlation: float) -> Floats:
    earlier, later = _pairs(table, values)
    unpaired_scale = np.sqrt(1 - correlation**2)
    differences = values * unpaired_scale
    differences[:, 1:] += (1 - unpaired_scale) * later - correlation * earlier
    return differences


def _reciprocal(variances: Floats) -> Floats:
    """Invert variances, without blowing up the rounding errors of those that are fitted exactly."""
    return 1 / np.maximum(variances, 0.01 * variances.mean() + 1e-300)
