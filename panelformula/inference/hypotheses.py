"""Critical values, p-values, joint tests and uniform bands."""

from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats

# Leaves the band's level a simulation error of sqrt(0.05 * 0.95 / 20,000) = 0.0015.
_BAND_DRAWS = 20_000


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


def wald(effect: Floats, cov: Floats, df: float) -> Wald:
    """Test that `effect` is zero, by Hotelling's test, given the covariance's `df`.

    Restrictions that repeat others are not counted.
    """
    from scipy.special import fdtrc

    scale = np.sqrt(np.abs(cov.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    used = values > 1e-10 * max(values[-1], 1e-300)
    rank, along = int(used.sum()), vectors.T @ (effect / scale)
    if not rank or np.abs(along[~used]).max(initial=0.0) > 1e-3 * (1 + np.abs(along).max()):
        raise EstimationError(
            f"The covariance has rank {rank}, which cannot carry a joint test of these "
            f"{len(effect)} restrictions. Test fewer terms or quantiles, or use more clusters."
        )
    statistic = float(np.sum(along[used] ** 2 / values[used]))
    df = max(min(df, 1e10), rank)
    denominator = df - rank + 1
    fvalue = statistic / rank * denominator / df
    return Wald(statistic, rank, float(fdtrc(rank, denominator, fvalue)))


def uniform_alpha(cov: Floats, alpha: float) -> float:
    """Return the pointwise level at which intervals hold together with chance ``1 - alpha``.

    This is the multiplier bootstrap of the influences with normal multipliers. Given the data,
    those sums are exactly normal with the joint covariance, so they are drawn from it directly.
    The stream is fixed, so that the same fit always gives the same band.
    """
    scale = np.sqrt(cov.diagonal())
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(cov))) @ root
    widest = np.quantile(np.abs(draws).max(axis=1), 1 - alpha)
    return float(np.clip(p_values(widest, np.inf), alpha / len(cov), alpha))
