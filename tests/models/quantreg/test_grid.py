"""Grids of quantiles and bootstrap draws take shortcuts, which must not show in the answer."""

import pickle
import tracemalloc

import numpy as np
import pytest

import panelformula as pfm
from panelformula.inference import resampling
from panelformula.models.quantreg import plan, refit
from panelformula.solvers import exact
from tests.support import make_panel, quietly, same

GRID = np.arange(1, 10) / 10


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", ["continuous", "dummies", "ties"])
def test_a_pooled_quantile_does_not_depend_on_its_companions(kind, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(exact, "_MIN_ROWS", 0)
        monkeypatch.setattr(exact, "_MANY_ROWS", 0)
    data = make_panel(100, 10)
    # With 100 observations in each region, every decile has a whole interval of optima.
    formula = "y ~ C(region)" if kind == "dummies" else "y ~ x + z"
    if kind == "ties":
        data[["y", "x", "z"]] = data[["y", "x", "z"]].round()
    with quietly():
        model = pfm.quantreg(formula, data[["y", "x", "z", "region"]])
        together = model.fit(GRID)
        for q in GRID[::3]:
            same(together[q], model.fit(q), 1e-5)


@pytest.mark.parametrize("estimator", ["exact", "smoothed"])
def test_a_small_panels_quantile_does_not_depend_on_its_companions(estimator):
    model = pfm.quantreg("y ~ x + z | id + year", make_panel(keep=0.8), estimator=estimator)
    with quietly():
        together = model.fit(GRID)
        for q in GRID[::4]:
            same(together[q], model.fit(q))


@pytest.mark.parametrize("estimator", ["exact", "moments"])
def test_the_joint_covariance_is_the_same_when_it_waits_to_be_asked_for(estimator, monkeypatch):
    data = make_panel().assign(row=lambda data: data.index)
    model = pfm.quantreg("y ~ x + z + w | id", data, estimator=estimator)
    with quietly():
        at_once = model.fit(GRID, cluster="row")
        monkeypatch.setattr(plan, "_FEW_SUMS", 0)
        later = pickle.loads(pickle.dumps(model.fit(GRID, cluster="row")))
    np.testing.assert_allclose(later.conf_int(), at_once.conf_int())
    np.testing.assert_allclose(later.cov_params(), at_once.cov_params(), atol=1e-12)


def test_memory_does_not_grow_as_observations_times_terms_times_quantiles(monkeypatch):
    monkeypatch.setattr(plan, "_FEW_SUMS", 0)
    n_obs, n_terms, grid = 2000, 24, np.arange(1, 40) / 40
    columns = np.random.default_rng(0).normal(size=(n_terms, n_obs))
    data = {f"x{j}": column for j, column in enumerate(columns)}
    model = pfm.quantreg("x0 ~ " + " + ".join(list(data)[1:]), data)
    with quietly():
        model.fit(GRID)
        tracemalloc.start()
        model.fit(grid).conf_int()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * n_obs * n_terms * len(grid)


def test_only_a_slow_grid_shows_its_progress(monkeypatch, capsys):
    model = pfm.quantreg("y ~ x", make_panel())
    monkeypatch.setattr(resampling, "_QUIET_SECONDS", 1000)
    model.fit(GRID)
    assert not capsys.readouterr().err
    monkeypatch.setattr(resampling, "_QUIET_SECONDS", 0)
    model.fit(GRID, progress=False)
    assert not capsys.readouterr().err
    model.fit(GRID)
    assert "9/9" in capsys.readouterr().err


@pytest.mark.parametrize(("estimator", "within"), [("exact", 1e-4), ("smoothed", 0.3)])
def test_draws_with_repeated_units_merged_are_the_same_draws(estimator, within, monkeypatch):
    data = make_panel(400, 12, keep=0.8)
    model = pfm.quantreg("y ~ x + z | id + year", data, estimator=estimator, weights="w")
    options = {"cov_type": "bootstrap", "n_boot": 5, "seed": 0}
    with quietly():
        copies = model.fit(0.3, **options)
        monkeypatch.setattr(refit, "_MANY_OBSERVATIONS", 0)
        merged = model.fit(0.3, **options)
    draws = [result._fit.core.uncertainty.draws for result in (copies, merged)]
    assert 0 < np.abs((draws[0] - draws[1]) / model.fit(0.3).bse.to_numpy()).max() < within
