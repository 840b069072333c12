"""The five papers' simulation designs, seeded.

Every function returns a long DataFrame with the columns ``id``, ``time`` and ``y``, and the
regressors. The functions that end in ``_truth`` give what an estimator should find.

Notes
-----
A seed gives the same panel each time. One panel shows an estimator's noise as well as its bias, so
average over many seeds to measure the bias.

References
----------
Chen, L. (2024). Two-step estimation of quantile panel data models with interactive fixed effects.
*Econometric Theory*.

Chen, L. and Huo, Y. (2021). A simple estimator for quantile panel data models using smoothed
quantile regressions. *The Econometrics Journal* 24, 247-263.

Galvao, A. F. and Kato, K. (2016). Smoothed quantile regression for panel data. *Journal of
Econometrics* 193, 92-112.

Okui, R. and Yanagi, T. (2020). Kernel estimation for panel data with heterogeneous dynamics. *The
Econometrics Journal* 23, 156-175.

Yan, K. X. and Li, Q. (2018). Nonparametric estimation of a conditional quantile function in a fixed
effects panel data model. *Journal of Risk and Financial Management* 11, 44.

Examples
--------
>>> import panelformula as pfm
>>> data = pfm.simulate.galvao_kato(n_units=100, n_periods=20, seed=0)
>>> list(data.columns), len(data)
(['id', 'time', 'y', 'x'], 2000)
>>> round(pfm.simulate.galvao_kato_truth(0.25), 2)
0.62
"""

from typing import Any

import numpy as np
import pandas as pd

from panelformula._options import (
    check_choice,
    check_count,
    check_seed,
    check_share,
    require_at_most,
)
from panelformula._typing import Floats

__all__ = [
    "chen",
    "chen_huo",
    "chen_huo_truth",
    "chen_truth",
    "deconvolution",
    "deconvolution_truth",
    "galvao_kato",
    "galvao_kato_truth",
    "okui_yanagi",
]

# Periods discarded first. At the papers' persistence the start is then forgotten: 0.4^50 < 1e-19.
_BURN_IN = 50
# Observations in one panel: a gigabyte for each column.
_MAX_OBSERVATIONS = 125_000_000
# Midpoints of the probability scale over which a convolution is averaged.
_N_NODES = 20_000
# In Chen (2024) a unit's noise depends on this many units on each side.
_NEIGHBOURS = 5
_ERRORS = ("normal", "chi2", "t3")


def _start(n_units: int, n_periods: int, seed: Any) -> tuple[np.random.Generator, tuple[int, int]]:
    """Return the random stream and the panel's shape."""
    shape = check_count("n_units", n_units, 1), check_count("n_periods", n_periods, 1)
    require_at_most(shape[0] * shape[1], _MAX_OBSERVATIONS, "observations", "Draw a smaller panel.")
    return np.random.default_rng(check_seed(seed)), shape


def _draw(rng: np.random.Generator, errors: str, shape: tuple[int, int]) -> Floats:
    check_choice("errors", errors, _ERRORS)
    if errors == "normal":
        return rng.standard_normal(shape)
    return rng.chisquare(3, shape) if errors == "chi2" else rng.standard_t(3, shape)


def _distribution(errors: str) -> Any:
    from scipy import stats

    check_choice("errors", errors, _ERRORS)
    return {"normal": stats.norm(), "chi2": stats.chi2(3), "t3": stats.t(3)}[errors]


def _long(y: Floats, **columns: Floats) -> pd.DataFrame:
    """Stack arrays of shape (n_units, n_periods), or that broadcast to it, into a table."""
    unit, period = np.indices(y.shape) + 1
    tables: dict[str, Any] = {"id": unit, "time": period, "y": y, **columns}
    return pd.DataFrame(
        {name: np.broadcast_to(values, y.shape).ravel() for name, values in tables.items()}
    )


def galvao_kato(
    n_units: int = 100,
    n_periods: int = 20,
    *,
    dynamic: bool = False,
    errors: str = "normal",
    theta: float = 0.5,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw a panel from the designs of Galvao and Kato (2016). Fit ``y ~ x | id``.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size.
    dynamic : bool
        False gives ``y = a + x + (1 + x/2) e`` with moving-average errors. True gives
        ``y = a + 0.4 x + e`` with independent errors, where ``x`` is the lag of ``y``.
    errors : {"normal", "chi2", "t3"}
        The distribution of the innovations.
    theta : float
        The moving-average coefficient of the static design.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    pandas.DataFrame
    """
    rng, (n_units, n_periods) = _start(n_units, n_periods, seed)
    effect = rng.uniform(size=(n_units, 1))
    if dynamic:
        y = effect + _draw(rng, errors, (n_units, n_periods + _BURN_IN))
        for period in range(1, y.shape[1]):
            y[:, period] += 0.4 * y[:, period - 1]
        return _long(y[:, -n_periods:], x=y[:, -n_periods - 1 : -1])
    x = 0.3 * effect + rng.chisquare(3, (n_units, n_periods))
    shocks = _draw(rng, errors, (n_units, n_periods + 1))
    return _long(effect + x + (1 + x / 2) * (shocks[:, 1:] + theta * shocks[:, :-1]), x=x)


def galvao_kato_truth(
    q: float, *, dynamic: bool = False, errors: str = "normal", theta: float = 0.5
) -> float:
    """Return the true slope of `galvao_kato`.

    Parameters
    ----------
    q : float
        The quantile.
    dynamic, errors, theta
        As in `galvao_kato`.

    Returns
    -------
    float
    """
    from scipy.optimize import brentq

    q = check_share("q", q)
    distribution = _distribution(errors)
    if dynamic:
        return 0.4
    if errors == "normal":
        return float(1 + np.hypot(1, theta) * distribution.ppf(q) / 2)
    # The error is one innovation plus theta times an earlier one, so its distribution is a mixture.
    earlier = theta * distribution.ppf((np.arange(_N_NODES) + 0.5) / _N_NODES)
    return float(1 + brentq(lambda z: distribution.cdf(z - earlier).mean() - q, -1e4, 1e4) / 2)


def chen_huo(
    n_units: int = 100, n_periods: int = 20, *, model: int = 1, seed: Any = None
) -> pd.DataFrame:
    """Draw ``y = a + (e - 1) + e x`` as in Chen and Huo (2021). Fit ``y ~ x | id``.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size.
    model : {1, 2, 3, 4}
        The distribution of ``e``: N(2, 1); 2 plus an exponential; a mixture of N(1, 1) and N(3, 1);
        t(5).
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    pandas.DataFrame
    """
    check_choice("model", model, (1, 2, 3, 4))
    rng, shape = _start(n_units, n_periods, seed)
    x = rng.uniform(size=shape)
    effect = 2 * ((x - 0.5).sum(axis=1, keepdims=True) + rng.standard_normal((shape[0], 1)))
    if model == 2:
        e = 2 + rng.exponential(size=shape)
    elif model == 4:
        e = rng.standard_t(5, shape)
    else:
        e = rng.normal(2 if model == 1 else np.where(rng.random(shape) < 0.3, 1, 3), 1, shape)
    return _long(effect + e - 1 + e * x, x=x)


def chen_huo_truth(q: float, *, model: int = 1) -> float:
    """Return the true slope of `chen_huo`.

    Parameters
    ----------
    q : float
        The quantile.
    model : {1, 2, 3, 4}
        As in `chen_huo`.

    Returns
    -------
    float
    """
    from scipy import optimize, stats

    check_choice("model", model, (1, 2, 3, 4))
    q = check_share("q", q)
    normal = stats.norm.cdf
    if model == 3:
        return optimize.brentq(lambda z: 0.3 * normal(z - 1) + 0.7 * normal(z - 3) - q, -50, 50)
    return float({1: stats.norm(2), 2: stats.expon(2), 4: stats.t(5)}[model].ppf(q))


def chen(
    n_units: int = 100,
    n_periods: int = 50,
    *,
    errors: str = "normal",
    serial: float = 0.0,
    spatial: float = 0.0,
    seed: Any = None,
    effects_seed: Any = None,
) -> pd.DataFrame:
    """Draw ``y = x1 + x2 + x3 + a + l f + x1 e`` as in Chen (2024).

    Fit ``y ~ x1 + x2 + x3 | id`` with ``factors=1``. The true factor is in the column ``f``.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size.
    errors : {"normal", "t3", "chi2"}
        The distribution of ``e``.
    serial, spatial : float
        How much the noise in ``x2`` and ``x3`` depends on its own past, and on the five units on
        each side. The paper uses 0 and 0.2 for each.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.
    effects_seed : int, optional
        Draws the effects, loadings and factor from their own stream, so that they can be held
        fixed across panels as in the paper.

    Returns
    -------
    pandas.DataFrame
    """
    rng, (n_units, n_periods) = _start(n_units, n_periods, seed)
    fixed = rng if effects_seed is None else np.random.default_rng(check_seed(effects_seed))
    factor = fixed.standard_normal(n_periods)
    levels, loadings = fixed.standard_normal((2, 3, n_units, 1))
    x1 = 1 + rng.chisquare(1, (n_units, n_periods))
    burn_in = _BURN_IN if serial else 0
    shocks = rng.standard_normal((2, n_units + 2 * _NEIGHBOURS, n_periods + burn_in))
    noise = shocks[:, _NEIGHBOURS:-_NEIGHBOURS].copy()
    if spatial:
        offsets = (offset for offset in range(2 * _NEIGHBOURS + 1) if offset != _NEIGHBOURS)
        noise += spatial * sum(shocks[:, offset : offset + n_units] for offset in offsets)
    if serial:
        for period in range(1, n_periods + burn_in):
            noise[..., period] += serial * noise[..., period - 1]
    x2, x3 = 1 + levels[1:] + (1 + loadings[1:]) * factor + noise[..., burn_in:]
    y = (
        x1
        + x2
        + x3
        + levels[0]
        + loadings[0] * factor
        + x1 * _draw(rng, errors, (n_units, n_periods))
    )
    return _long(y, x1=x1, x2=x2, x3=x3, f=factor)


def chen_truth(q: float, *, errors: str = "normal") -> float:
    """Return the true slope of ``x1`` in `chen`. The other two are 1.

    Parameters
    ----------
    q : float
        The quantile.
    errors : {"normal", "t3", "chi2"}
        As in `chen`.

    Returns
    -------
    float
    """
    return float(1 + _distribution(errors).ppf(check_share("q", q)))


def okui_yanagi(n_units: int = 500, n_periods: int = 24, *, seed: Any = None) -> pd.DataFrame:
    """Draw stationary AR(1) series as in Okui and Yanagi (2020). Fit ``y ~ 1 | id``.

    A unit's mean is N(-1, 1), its variance ``3 Beta(2, 4)`` and its autocorrelation
    ``2 Beta(3, 2) - 1``. The paper's text swaps the two Beta distributions; these match its tables.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    pandas.DataFrame
        With each unit's truth in ``true_mean``, ``true_var`` and ``true_acor1``.
    """
    rng, (n_units, n_periods) = _start(n_units, n_periods, seed)
    mean = rng.normal(-1, 1, (n_units, 1))
    variance = 3 * rng.beta(2, 4, (n_units, 1))
    persistence = 2 * rng.beta(3, 2, (n_units, 1)) - 1
    y = rng.standard_normal((n_units, n_periods))
    y[:, 1:] *= np.sqrt(1 - persistence**2)
    for period in range(1, n_periods):
        y[:, period] += persistence[:, 0] * y[:, period - 1]
    y = mean + np.sqrt(variance) * y
    return _long(y, true_mean=mean, true_var=variance, true_acor1=persistence)


def _error_scale(x: Floats, heteroskedastic: bool) -> Floats:
    return np.exp(x / 2) if heteroskedastic else np.ones_like(x)


def deconvolution(
    n_units: int = 400,
    n_periods: int = 10,
    *,
    errors: str = "normal",
    heteroskedastic: bool = False,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw ``y = a + 2 sin(x) + x + e`` as in Yan and Li (2018). Fit ``y ~ x | id``.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size.
    errors : {"normal", "t3", "chi2"}
        The distribution of ``e``. The skewed "chi2" breaks the method's assumption.
    heteroskedastic : bool
        Multiply ``e`` by ``exp(x / 2)``. The paper has no such design.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    pandas.DataFrame
    """
    rng, shape = _start(n_units, n_periods, seed)
    effect = rng.uniform(-1, 1, (shape[0], 1))
    x = 0.4 * effect + rng.uniform(-1, 1, shape)
    e = _error_scale(x, heteroskedastic) * _draw(rng, errors, shape)
    return _long(effect + 2 * np.sin(x) + x + e, x=x)


def deconvolution_truth(
    x: Any, q: float, *, errors: str = "normal", heteroskedastic: bool = False
) -> Floats:
    """Return the true conditional quantile of `deconvolution` for the average unit.

    Parameters
    ----------
    x : array_like
        Values of the regressor.
    q : float
        The quantile.
    errors, heteroskedastic
        As in `deconvolution`.

    Returns
    -------
    numpy.ndarray
    """
    x = np.asarray(x, dtype=float)
    quantile = _distribution(errors).ppf(check_share("q", q))
    return 2 * np.sin(x) + x + _error_scale(x, heteroskedastic) * quantile


def __dir__() -> list[str]:
    return __all__
