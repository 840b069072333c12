import numpy as np
import pytest

import panelformula as pfm
from panelformula.linalg import sparse_equations
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups, compress
from panelformula.linalg.layout import Layout
from tests.linalg.panels import with_firms
from tests.support import fit, hold_equations, make_panel, same


def test_running_out_of_steps_is_an_error_that_names_the_cause(monkeypatch):
    data = make_panel(60, 10)
    data["firm"] = np.random.default_rng(0).integers(40, size=len(data))
    dense = fit(data, "y ~ x | id + firm", estimator="exact")
    hold_equations(monkeypatch, "sparse")
    same(fit(data, "y ~ x | id + firm", estimator="exact"), dense, 1e-5)
    monkeypatch.setattr(sparse_equations, "_MAX_STEPS", 1)
    with pytest.raises(pfm.EstimationError, match="Conjugate gradients did not converge"):
        fit(data, "y ~ x | id + firm", estimator="exact")


def test_a_stall_moves_on_to_factoring_outright(monkeypatch):
    data, formula = with_firms(make_panel(60, 10), 40), "y ~ x | id + firm"
    dense = fit(data, formula, estimator="exact")
    hold_equations(monkeypatch, "banded")
    monkeypatch.setattr(sparse_equations, "_STEP_COST", (0, 1))
    monkeypatch.setattr(sparse_equations, "_MAX_STEPS", 1)
    ways, choose = [], sparse_equations._methods
    monkeypatch.setattr(
        sparse_equations, "_methods", lambda *a: ways.append(choose(*a)) or ways[-1]
    )
    same(fit(data, formula, estimator="exact"), dense, 1e-5)
    assert {len(each) for each in ways} == {3}


def test_the_forest_needs_few_steps_under_very_uneven_weights(monkeypatch):
    hold_equations(monkeypatch, "sparse")
    monkeypatch.setattr(sparse_equations, "_MAX_STEPS", 50)
    data, rng = with_firms(make_panel(600, 6), 200), np.random.default_rng(1)
    firms, y = compress(data["firm"].to_numpy()), data["y"].to_numpy()
    x, weights = data[["x", "z"]].to_numpy().T, np.exp(4 * rng.normal(size=len(y)))
    layout = Layout(x, Groups(np.full(600, 6)), None, (firms,), (firms.max() + 1,))
    found = BlockSolve(layout, weights).fit(y).fitted
    hold_equations(monkeypatch, "dense")
    np.testing.assert_allclose(found, BlockSolve(layout, weights).fit(y).fitted, atol=1e-4)
