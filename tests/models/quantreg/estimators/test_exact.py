import numpy as np
import pytest

import panelformula as pfm
from panelformula.linalg import layout, sparse_equations
from panelformula.solvers import exact
from tests.linalg.panels import with_firms
from tests.support import (
    check_loss,
    dummies,
    fit,
    hold_equations,
    linear_program,
    make_panel,
    quietly,
    reference,
)


def assert_optimal(data, effects, q, weighted=False, extra=None, **options):
    formula = "y ~ x + z" + " | " * bool(effects) + " + ".join(effects)
    with quietly():
        result = fit(
            data, formula, q, estimator="exact", weights="w" if weighted else None, **options
        )
    used = data[result.resid.notna()]
    constants = dummies(*(used[name] for name in effects)) if effects else np.ones((len(used), 1))
    design = np.hstack([used[["x", "z"]], constants, *([extra(used, result)] if extra else [])])
    weights = used["w"].to_numpy() if weighted else 1.0
    best = linear_program(design, used["y"], q, weights)
    assert result.converged
    with quietly():
        resid = used["y"] - result.predict(used)
    assert check_loss(resid, q, weights) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("effects", [[], ["id"], ["id", "year"], ["id", "year", "firm"]])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("outcome", ["normal", "ties", "cauchy", "zeros"])
def test_reaches_the_linear_programs_optimum(effects, weighted, outcome):
    data, rng = make_panel(30, 12, keep=0.75), np.random.default_rng(1)
    data["firm"] = rng.integers(7, size=len(data))
    data["y"] = {
        "normal": data["y"],
        "ties": data["y"].round(),
        "cauchy": data["y"] + rng.standard_cauchy(len(data)),
        "zeros": data["y"] * (rng.random(len(data)) < 0.2),
    }[outcome]
    for q in (0.1, 0.5):
        assert_optimal(data, effects, q, weighted)


@pytest.mark.parametrize("effects", [["id"], ["id", "year"]])
@pytest.mark.parametrize("kind", ["balanced", "ragged", "ties"])
def test_screening_a_large_panel_in_chunks_keeps_the_optimum(effects, kind, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_ROWS", 1000)
    data = make_panel(500, 10, keep=0.7 if kind == "ragged" else 1.0)
    if kind == "ties":
        data[["y", "x"]] = data[["y", "x"]].round()
    assert_optimal(data, effects, 0.5, weighted=kind == "ragged")
    assert_optimal(data, effects, 0.13)


@pytest.fixture
def screened(monkeypatch):
    """Treat small panels as large ones, and record whether screening found each optimum."""
    monkeypatch.setattr(layout, "_CHUNK_ROWS", 1000)
    monkeypatch.setattr(exact, "_MANY_ROWS", 0)
    outcomes, screen = [], exact.ExactSolver._screen
    screen_pooled = exact.ExactSolver._screen_pooled

    def record(*args):
        found = yield from screen(*args)
        outcomes.append(found is not None)
        return found

    def record_pooled(*args):
        solutions = screen_pooled(*args)
        outcomes.extend(solution is not None for solution in solutions)
        return solutions

    monkeypatch.setattr(exact.ExactSolver, "_screen", record)
    monkeypatch.setattr(exact.ExactSolver, "_screen_pooled", record_pooled)
    return outcomes


@pytest.mark.parametrize("q", [0.02, 0.3, 0.9])
def test_a_location_scale_start_keeps_the_optimum(q, screened):
    data = make_panel(250, 14)
    data["y"] += np.exp(data["x"]) * np.random.default_rng(1).standard_t(2, len(data))
    assert_optimal(data, ["id"], q)
    assert screened == [True]


@pytest.mark.parametrize("effects", [["id"], ["id", "year"]])
@pytest.mark.parametrize("kind", ["balanced", "ragged", "weighted", "ties", "trend", "dummy"])
def test_screening_with_factors_keeps_the_optimum(effects, kind, screened):
    data = make_panel(270, 15, keep=0.85 if kind == "ragged" else 1.0)
    data["trend"], data["dummy"] = data["year"] - 1997, 1.0 * (data["year"] > 1996)
    if kind == "ties":
        data["y"] = data["y"].round()
    observed = kind in data

    def loadings(used, result):
        paths = used[[kind]] if observed else result.factors.loc[used["year"]]
        return np.hstack([dummies(used["id"]) * paths[[name]].to_numpy() for name in paths])

    factors = [kind] if observed else 2
    assert_optimal(data, effects, 0.37, kind == "weighted", loadings, factors=factors)
    assert screened == [True]


@pytest.mark.parametrize("effects", [["id", "firm"], ["firm", "id"]])
@pytest.mark.parametrize("held", ["filled", "banded", "sparse"])
def test_many_levels_keep_the_optimum(effects, held, monkeypatch):
    hold_equations(monkeypatch, held)
    data = make_panel(150, 6)
    data["firm"] = np.random.default_rng(0).integers(40, size=len(data) // 2).repeat(2)
    assert_optimal(data, effects, 0.4)
    assert fit(data, "y ~ x + z | " + " + ".join(effects), 0.4).converged


@pytest.mark.parametrize(
    "effects", [["id", "firm", "year"], ["year", "job", "firm", "id"]], ids=str
)
@pytest.mark.parametrize("kind", ["plain", "weighted", "ties"])
def test_the_forest_alone_keeps_the_optimum(effects, kind, monkeypatch):
    hold_equations(monkeypatch, "sparse")
    monkeypatch.setattr(sparse_equations, "_FOREST_STEPS", 0)
    data = with_firms(make_panel(150, 8), 40)
    data["job"] = np.random.default_rng(1).integers(15, size=len(data))
    data["y"] = data["y"].round() if kind == "ties" else data["y"]
    assert_optimal(data, effects, 0.5, weighted=kind == "weighted")


@pytest.mark.parametrize("held", ["filled", "banded", "sparse"])
def test_nested_levels_keep_the_optimum(held, monkeypatch):
    hold_equations(monkeypatch, held)
    data = make_panel(120, 9, keep=0.8)
    data["region_year"] = (data["region"] * 9 + data["year"]) * 7 % 90
    assert_optimal(data, ["id", "region_year"], 0.25)


@pytest.mark.parametrize("held", ["filled", "sparse"])
def test_many_levels_beside_loadings_keep_the_optimum(held, monkeypatch):
    def trends(used, result):
        return dummies(used["id"]) * used[["trend"]].to_numpy()

    hold_equations(monkeypatch, held)
    data = with_firms(make_panel(80, 10), 30)
    data["trend"] = data["year"] - 1995
    assert_optimal(data, ["id", "firm"], 0.4, extra=trends, factors=["trend"])


@pytest.mark.parametrize("kind", ["plain", "weighted", "cauchy", "ties"])
@pytest.mark.parametrize("q", [0.05, 0.5])
def test_screening_a_pooled_sample_keeps_the_optimum(kind, q, screened):
    data = make_panel(350, 10)
    if kind == "cauchy":
        data["y"] += np.exp(data["x"]) * np.random.default_rng(1).standard_cauchy(len(data))
    if kind == "ties":
        data[["y", "x", "z"]] = data[["y", "x", "z"]].round()
    assert_optimal(data, [], q, weighted=kind == "weighted")
    assert screened == [True] or kind == "ties"


@pytest.mark.parametrize("ties", [False, True])
def test_far_more_periods_than_units_keep_the_optimum(ties):
    data = make_panel(6, 300, keep=0.8)
    data["y"] = data["y"].round() if ties else data["y"]
    assert_optimal(data, ["id", "year"], 0.3, weighted=not ties)


@pytest.mark.parametrize("keep", [1.0, 0.8])
def test_loadings_reach_the_optimum(keep):
    def loadings(used, result):
        return dummies(used["id"]) * result.factors.loc[used["year"]].to_numpy()

    assert_optimal(make_panel(20, 15, keep=keep), ["id"], 0.3, extra=loadings, factors=1)


@pytest.mark.parametrize(
    "row", list(reference("effects.csv").itertuples()), ids=lambda row: row.Index
)
def test_agrees_with_quantreg(row):
    data = pfm.datasets.load("driving")
    weights = data["statepop"] / 1e6 if row.weighted else np.ones(len(data))
    formula = f"totfatrte ~ unem + perc14_24 + log(vehicmilespc) | {row.effects}"
    with quietly():
        result = fit(data, formula, row.q, estimator="exact", weights=weights)
    assert check_loss(result.resid, row.q, weights) == pytest.approx(row.loss, rel=1e-9)
    np.testing.assert_allclose(result.params, [row.b1, row.b2, row.b3], rtol=1e-5)


def test_whole_weights_repeat_rows(panel):
    panel["w"] = np.arange(len(panel)) % 3 + 1
    repeated = panel.loc[panel.index.repeat(panel["w"])]
    weighted = fit(panel, q=0.31, estimator="exact", weights="w")
    with quietly():
        expected = fit(repeated, q=0.31, estimator="exact")
    np.testing.assert_allclose(weighted.params, expected.params, rtol=1e-6)
