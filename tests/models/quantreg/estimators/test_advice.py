"""Each caveat that an estimator gives, and what following its advice brings."""

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.support import quietly


def fit(formula, data, q=0.5, fit_options=(), **options):
    with quietly():
        return pfm.quantreg(formula, data, **options).fit(q, **dict(fit_options))


def failed(result):
    checks = result.diagnostics()
    return set(checks.loc[~checks["passed"], "code"])


def test_weak_instruments():
    rng = np.random.default_rng(4)
    z, errors, noise = rng.normal(size=(3, 400))
    d = 0.02 * z + errors + 0.1 * noise
    result = fit("y ~ 1 | d ~ z", {"y": d + errors, "d": d, "z": z})
    assert "weak-instruments" in failed(result)
    assert result.conf_int().loc["d", 0] > 1
    assert any(low < 1 < high for low, high in result.conf_set("d"))


def test_heaped_outcome():
    """On the heap the slope hangs on the bandwidth, and at a nearby quantile it does not."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    y = x + rng.normal(size=3000)
    data = {"x": x, "y": np.where(np.abs(y) < 0.2, 0.0, y)}
    narrow = {"bandwidth": 0.08}
    heaped, nearby = (fit("y ~ x", data, q, narrow, estimator="unconditional") for q in (0.5, 0.7))
    assert "heaped-outcome" in failed(heaped) - failed(nearby)
    assert abs(nearby.params["x"] - 1) < 0.2 < 1 - heaped.params["x"]


def test_varies_within_units():
    rng = np.random.default_rng(0)
    state, year, _ = (index.ravel() for index in np.indices((20, 4, 15)))
    shock = np.array([0.0, 3.0, 1.0, 5.0])[year]
    x = shock + rng.normal(size=len(year))
    data = pd.DataFrame({"state": state, "year": year, "x": x})
    data["y"] = x + 2 * shock + rng.normal(size=len(year))
    options = {"estimator": "minimum-distance"}
    coarse = fit("y ~ x | state + year", data, unit="state", **options)
    advised = fit("y ~ x | state + year", data, unit="state^year", **options)
    assert "varies-within-units" in failed(coarse) - failed(advised)
    assert abs(advised.params["x"] - 1) < 0.1 < 0.5 < coarse.params["x"] - 1
