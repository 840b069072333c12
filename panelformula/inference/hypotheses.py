"""Critical values, p-values, joint tests and uniform bands."""

from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats

# Leaves the band's level a simulation error of sqrt(0.05 * 0.95 / 20,000) = 0.0015.
_BAND_DRAWS = 20_000
# Eigenvalues of a correlation matrix under this share of the largest are rounding error.
_SINGULAR = 1e-10


class Wald(NamedTuple):
    """A joint test: the chi-square form of its statistic, and the number of restrictions."""

    statistic: float
    df: int
    pvalue: float


def critical_values(alpha: Floats | float, df: Floats | float) -> Floats:
    """Return two-sided t critical values; infinite degrees of freedom give the normal ones."""
    from scipy.special import stdtrit

    return -stdtrit(np.minimum(df, 1e10), np.divide(alpha, 2))


def p_values(statistics: Floats, df: Floats | float) -> Floats:
    """Return two-sided t p-values."""
    from scipy.special import stdtr

    return 2 * stdtr(np.minimum(df, 1e10), -np.abs(statistics))


def t_values(params: Floats, errors: Floats) -> Floats:
    """Return estimates over their errors, NaN where there is no error."""
    return params / np.where(errors > 0, errors, np.nan)


def z_test(value: float, influence: Floats) -> tuple[float, float]:
    """Return the t statistic and p-value of an estimate, given each cluster's influence on it."""
    error = float(np.linalg.norm(influence - influence.mean()))
    statistic = value / error if error else 0.0
    return statistic, float(p_values(np.array(statistic), max(len(influence) - 1, 1)))


def solve_scaled(cov: Floats, right: Floats) -> Floats:
    """Solve with a covariance that may be singular, whatever the units of its variables."""
    scale = np.sqrt(cov.diagonal())
    scale[scale == 0] = 1.0
    inverse = np.linalg.pinv(cov / np.outer(scale, scale), _SINGULAR, hermitian=True)
    return inverse / np.outer(scale, scale) @ right


def wald_statistic(effect: Floats, cov: Floats) -> tuple[float, int, bool]:
    r"""Return :math:`d' V^+ d`, the rank of V, and whether d lies where V gives it a variance."""
    scale = np.sqrt(np.abs(cov.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    used = values > _SINGULAR * max(values[-1], 1e-300)
    along = vectors.T @ (effect / scale)
    covered = np.abs(along[~used]).max(initial=0.0) <= 1e-3 * (1 + np.abs(along).max())
    statistic = float(np.sum(along[used] ** 2 / values[used]))
    return statistic, int(used.sum()), bool(covered and used.any())


def wald(effect: Floats, cov: Floats, df: float) -> Wald:
    r"""Test that `effect` is zero by Hotelling's (1931) test, which needs many clusters.

    If V has :math:`\nu` = `df` degrees of freedom and r is its rank,

    .. math:: d' V^{-1} d \, (\nu - r + 1) / (r \nu) \sim F(r, \nu - r + 1)
    """
    from scipy.special import fdtrc

    statistic, rank, covered = wald_statistic(effect, cov)
    if not covered:
        raise EstimationError(
            f"The covariance has rank {rank}, which cannot carry a joint test of these "
            f"{len(effect)} restrictions. Test fewer terms or quantiles, or use more clusters."
        )
    df = max(min(df, 1e10), rank)
    denominator = df - rank + 1
    fvalue = statistic / rank * denominator / df
    return Wald(statistic, rank, float(fdtrc(rank, denominator, fvalue)))


def uniform_alphas(covariances: Floats, alpha: float) -> Floats:
    r"""Return the pointwise levels at which each band holds with the chance ``1 - alpha``.

    A band's critical value is the :math:`1 - \alpha` quantile of :math:`\max_k |z_k|`, for normal
    z with its estimates' correlations. That is the multiplier bootstrap of the influences with
    normal multipliers. The stream is fixed, so that the same fit always gives the same band.

    Parameters
    ----------
    covariances : (n_bands, K, K) array
        The covariance of each band's K estimates.
    """
    n_estimates = covariances.shape[-1]
    normals = np.random.default_rng(0).standard_normal((_BAND_DRAWS, n_estimates)).T
    critical = []
    for cov in np.nan_to_num(covariances):
        scale = np.sqrt(cov.diagonal())
        scale[scale == 0] = 1.0
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        critical.append(np.quantile(np.abs(root @ normals).max(axis=0), 1 - alpha))
    return np.clip(p_values(np.array(critical), np.inf), alpha / n_estimates, alpha)


def uniform_alpha(cov: Floats, alpha: float) -> float:
    """Return the pointwise level of one band, given its estimates' covariance."""
    return float(uniform_alphas(cov[None], alpha)[0])
