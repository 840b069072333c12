"""Panels and outside answers that many tests use."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, sparse

import panelformula as pfm
from panelformula.linalg import sparse_equations, sparse_pattern

ROOT = Path(__file__).parents[1]
ESTIMATORS = ["smoothed", "exact", "twostep", "canay", "moments", "penalized"]


def make_panel(units=40, periods=13, seed=0, keep=1.0):
    """Draw y = a + x + z/2 + noise from the year 1990 on, with weights and groups of units."""
    rng = np.random.default_rng(seed)
    unit, period = (each.ravel() for each in np.indices((units, periods)))
    effect = rng.normal(size=units)[unit]
    x, z = effect / 2 + rng.normal(size=len(unit)), rng.uniform(1, 3, len(unit))
    y = effect + x + z / 2 + rng.normal(size=len(unit))
    columns = {"id": unit + 1, "year": 1990 + period, "y": y, "x": x, "z": z}
    data = pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, len(unit)), "region": unit % 10})
    return data[rng.random(len(data)) < keep].reset_index(drop=True)


def reference(name):
    return pd.read_csv(ROOT / "tests" / "reference" / name)


def check_loss(resid, q, weights=1.0):
    return float(np.nansum(weights * np.asarray(resid) * (q - (np.asarray(resid) < 0))))


def dummies(*columns):
    return np.hstack([pd.get_dummies(column).to_numpy(dtype=float) for column in columns])


def linear_program(design, y, q, weights=1.0):
    """Return the least check loss, from the dual program solved by HiGHS."""
    y = np.asarray(y)
    bounds = np.column_stack([np.broadcast_to(weights * side, len(y)) for side in (q - 1, q)])
    equations = sparse.csr_array(design).T
    found = optimize.linprog(-y, A_eq=equations, b_eq=np.zeros(equations.shape[0]), bounds=bounds)
    assert found.status == 0
    return -found.fun


@contextmanager
def quietly():
    """Ignore the package's own warnings, and no others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
        yield


def fit(data, formula="y ~ x + z | id", q=0.3, **options):
    return pfm.quantreg(formula, data, **options).fit(q)


def same(first, second, rtol=1e-6):
    """Assert that two fits have the same estimates and errors, whatever their terms are called."""
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(first.bse, second.bse, rtol=max(rtol, 1e-4))
    assert first.nobs == second.nobs


def all_families(data, outcome="y", regressor="x", unit="id", **options):
    """Return numbers from each of the three model families."""
    formula = f"{outcome} ~ {regressor} | {unit}"
    linear = pfm.quantreg(formula, data, **options).fit(0.3).bias_corrected()
    dynamics = pfm.heterogeneity(formula, data, **options).fit()
    with warnings.catch_warnings():
        # The test panel is too short for the variance of an autocorrelation, and is told so.
        warnings.simplefilter("ignore", pfm.InferenceWarning)
        dynamics = dynamics.bias_corrected()
    curves = pfm.npquantreg(formula, data, **options).fit(0.3).predict()
    return np.hstack([linear.params, linear.bse, dynamics.params, curves.mean(), curves.std()])


def hold_equations(monkeypatch, held):
    """Send small shared equations down the "dense", "filled", "banded" or "sparse" path.

    The middle two factor a band, formed from dense tiles or by a sparse product. The last has
    nothing but conjugate gradients.
    """
    monkeypatch.setattr(sparse_equations, "_MANY_LEVELS", 1000 if held == "dense" else 0)
    monkeypatch.setattr(sparse_pattern, "_SPARSE_TERM", 1e9 if held == "filled" else 0)
    monkeypatch.setattr(sparse_equations, "_MAX_BAND", -1 if held == "sparse" else np.inf)
    monkeypatch.setattr(sparse_pattern, "_FEW_LEVELS", 8)
