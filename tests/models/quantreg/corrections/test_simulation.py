import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.models.quantreg.corrections.simulation import profile_scores
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from tests.replication.monte_carlo import repeat
from tests.replication.research import study
from tests.replication.research_designs import Design
from tests.replication.simulation import with_other_seeds
from tests.support import ESTIMATORS, fit, make_panel, quietly, same

DYNAMIC = Design("", 1500, 8, 0.25, lag=0.6, slope=0.25)


def corrected(data, formula, q=0.25, **options):
    with quietly():
        return pfm.quantreg(formula, data, **options).fit(q).bias_corrected("simulation")


def assert_removes(result, term, truth, at_least=3):
    """The plain estimate is several standard errors off, and the corrected one is not."""
    miss = (result.params[term] - truth) / result.bse[term]
    assert abs(miss) < 2.5 and abs(miss + result.bias[term] / result.bse[term]) > at_least


@pytest.mark.parametrize("estimator", ESTIMATORS[:5])
def test_removes_nickell_bias(estimator):
    data = DYNAMIC.draw(np.random.default_rng(0))
    assert_removes(corrected(data, DYNAMIC.formula, estimator=estimator), "lag(y)", 0.6, 8)


@pytest.mark.parametrize("estimator", ["exact", "canay", "moments"])
def test_removes_the_bias_of_a_short_static_panel(estimator):
    design = Design("", 12_000, 5, 0.1)
    data = design.draw(np.random.default_rng(1))
    assert_removes(corrected(data, design.formula, 0.1, estimator=estimator), "x", design.truth)


@pytest.mark.parametrize("lag", [None, 0.5])
def test_a_large_panel_is_corrected_from_half_its_units(lag):
    design = Design("", 24_000, 8, 0.1, errors="t(3)", slope=0.25, lag=lag)
    result = corrected(design.draw(np.random.default_rng(8)), design.formula, 0.1)
    assert_removes(result, design.term, design.truth, 5)
    assert not result.caveats


def test_heavy_tails_are_not_taken_for_units_of_different_shapes():
    design = Design("", 9000, 8, 0.1, errors="t(3)", regressor="binary", serial=0.6, scales=0.5)
    for seed in range(2):
        data = design.draw(np.random.default_rng(seed))
        result = corrected(data, design.formula, 0.1, estimator="exact")
        assert_removes(result, "x", design.truth, 6)
        assert not result.caveats


@pytest.mark.parametrize("lag", [None, 0.5])
def test_the_simulations_own_noise_is_small_beside_the_standard_error(lag):
    design = Design("", 1600, 8, 0.25, "exact", lag=lag)
    plain = fit(design.draw(np.random.default_rng(9)), design.formula, 0.25, estimator="exact")
    redrawn = [with_other_seeds(plain, shift) for shift in range(6)]
    noise = np.std(redrawn, axis=0, ddof=1) / plain.bias_corrected("simulation").bse
    assert 0 < np.sqrt(np.mean(noise**2)) < 0.15


def test_handles_period_effects_gaps_and_weights():
    design = Design("", 800, 10, 0.5, lag=0.8, shocks="absorbed", gaps=True)
    data = design.draw(np.random.default_rng(2))
    assert_removes(corrected(data, design.formula, 0.5, weights="w"), "lag(y)", 0.8, 6)


@pytest.mark.parametrize("estimator", ["canay", "twostep"])
def test_handles_a_regressor_that_period_effects_mostly_absorb(estimator):
    design = Design("", 9000, 8, 0.1, regressor="trend", shocks="absorbed")
    data = design.draw(np.random.default_rng(10))
    assert_removes(corrected(data, design.formula, 0.1, estimator=estimator), "x", design.truth)


def with_rising_variance(regressor):
    design = Design("", 6000, 7, 0.5, regressor=regressor, lag=0.6)
    data = design.draw(np.random.default_rng(11))
    return corrected(data, design.formula, 0.5, estimator="exact")


def test_a_variance_that_rises_with_a_treatment_does_not_make_it_overshoot():
    assert_removes(with_rising_variance("staggered"), "lag(y)", 0.6, 8)


def test_a_variance_that_rises_with_a_trend_leaves_the_bias_that_the_limits_state():
    result = with_rising_variance("trend")
    assert 0 < 0.6 - result.params["lag(y)"] < -0.15 * result.bias["lag(y)"]


def test_handles_unit_trends():
    data = Design("", 500, 14, 0.5, lag=0.4).draw(np.random.default_rng(3))
    result = corrected(data, DYNAMIC.formula, 0.5, factors=["time"], estimator="exact")
    assert_removes(result, "lag(y)", 0.4, 6)


def test_knows_a_lag_however_it_was_built():
    data = Design("", 150, 10, 0.3, lag=0.6).draw(np.random.default_rng(4))
    expected = corrected(data, "y ~ lag(y) + x | id", 0.3, estimator="exact")
    data["before"] = (100 * data.groupby("id")["y"].shift()).astype("float32")
    built = corrected(data, "y ~ before + x | id", 0.3, estimator="exact")
    np.testing.assert_allclose(built.params * [100, 1], expected.params, rtol=1e-3)
    growth = corrected(data, "diff(y) ~ lag(y) + x | id", 0.3, estimator="exact")
    np.testing.assert_allclose(growth.params + np.array([1, 0]), expected.params, rtol=1e-3)
    np.testing.assert_allclose(growth.bse, expected.bse, rtol=1e-2)


def test_two_lags():
    rng, y = np.random.default_rng(5), np.zeros((1000, 30))
    effect = rng.normal(size=1000)
    for t in range(2, 30):
        y[:, t] = effect + 0.5 * y[:, t - 1] + 0.2 * y[:, t - 2] + rng.normal(size=1000)
    unit, time = np.indices((1000, 12))
    data = pd.DataFrame({"id": unit.ravel(), "time": time.ravel(), "y": y[:, -12:].ravel()})
    result = corrected(data, "y ~ lag(y) + lag(y, 2) | id", 0.5, estimator="exact")
    assert_removes(result, "lag(y)", 0.5)
    assert_removes(result, "lag(y, 2)", 0.2)


@pytest.mark.parametrize("formula", ["y ~ x + z | id + year", "y ~ lag(y) + x | id"])
def test_row_order_labels_and_units_do_not_matter(formula):
    data = make_panel(keep=0.9)
    other = data.assign(id=(data["id"] * 17 % 41).map("u{}".format), y=50 * data["y"] + 7)
    other = other.assign(x=50 * data["x"] - 3, z=50 * data["z"]).sample(frac=1, random_state=0)
    same(*(corrected(each, formula, 0.37, estimator="exact") for each in (data, other)), 1e-4)


def test_outliers_do_not_sway_it():
    data = make_panel(300, 8)
    clean = corrected(data, "y ~ x | id")
    data.loc[::200, "y"] += 1e4
    assert abs(corrected(data, "y ~ x | id").params["x"] - clean.params["x"]) < clean.bse["x"]


def test_the_bootstrap_carries_it():
    data = Design("", 300, 6, 0.3, lag=0.7).draw(np.random.default_rng(0))
    model = pfm.quantreg(DYNAMIC.formula, data, estimator="moments")
    drawn = model.fit(0.3, cov_type="bootstrap", n_boot=300, seed=0, progress=False)
    drawn, usual = (each.bias_corrected("simulation") for each in (drawn, model.fit(0.3)))
    np.testing.assert_allclose(drawn.params, usual.params)
    np.testing.assert_allclose(drawn.bse, usual.bse, rtol=0.15)
    np.testing.assert_allclose(drawn.bootstrap_draws.mean(), usual.params, atol=0.02)
    assert usual.bse["lag(y)"] > 1.2 * model.fit(0.3).bse["lag(y)"]


def test_intervals_cover_and_beat_the_jackknife():
    outcome = study(Design("", 60, 8, 0.5, "exact", lag=0.5), panels=50, seed=7, jackknife=True)
    assert outcome.coverage >= 0.89 and 0.8 < outcome.error_ratio < 1.25
    assert abs(outcome.bias) < 0.35 and outcome.mse_over_jackknife < 0.8 and outcome.caveats < 0.1


def test_the_scales_influence_gives_its_spread_under_skewed_errors():
    design = Design("", 300, 10, 0.5, errors="skewed", slope=0.0)

    def experiment(rng):
        model = pfm.quantreg(design.formula, design.draw(rng), estimator="exact")
        estimator = model.fit()._fit.core.estimator
        working = WorkingModel(estimator)
        sums = estimator.sample.units.sum(working.scale_influence())
        return working.scale_slopes / np.linalg.norm(sums, axis=1)

    assert 0.85 < np.sqrt(np.mean(repeat(experiment, 50, seed=0) ** 2)) < 1.15


def test_says_what_it_cannot_do(panel):
    with pytest.raises(pfm.OptionError, match="has no simulation correction"):
        pfm.quantreg("y ~ x | id", panel, estimator="penalized").fit(
            cov_type="cluster"
        ).bias_corrected("simulation")
    with pytest.raises(pfm.OptionError, match="needs unit fixed effects"):
        fit(panel, "y ~ x | year", unit="id").bias_corrected("simulation")


def test_one_huge_shock_does_not_sway_a_dynamic_panel_or_is_flagged_once_it_is_a_lag():
    data = Design("", 300, 12, 0.5, lag=0.6).draw(np.random.default_rng(6))
    clean = corrected(data, DYNAMIC.formula, 0.5)
    shock = (data["id"] == 0) * 400 * 0.6 ** (data["time"] - 10.0)
    last, before = (
        corrected(data.assign(y=data["y"] + shock * (data["time"] >= start)), DYNAMIC.formula, 0.5)
        for start in (11, 10)
    )
    assert abs(last.params["lag(y)"] - clean.params["lag(y)"]) < clean.bse["lag(y)"]
    assert not clean.caveats and "extreme values of lag(y)" in " ".join(before.caveats)


@pytest.mark.parametrize("lag", [None, 0.5])
def test_dropping_one_observation_moves_it_little(lag):
    design = Design("", 1500, 8, 0.25, lag=lag, shocks="absorbed")
    data = design.draw(np.random.default_rng(12))
    whole = corrected(data, design.formula, estimator="exact")
    for row in (5, 7000):
        move = corrected(data.drop(row), design.formula, estimator="exact").bias - whole.bias
        assert (move.abs() < 0.1 * whole.bse).all()


@pytest.mark.parametrize("effects, lag", [("id", None), ("id + time", None), ("id", 0.5)])
def test_profile_scores_find_the_bias_that_refitting_finds(effects, lag, monkeypatch):
    design = Design(
        "",
        40 if "time" in effects else 600,
        30 if "time" in effects else 12,
        0.15,
        lag=lag,
        slope=1.0,
    )
    formula = design.formula.replace("| id", f"| {effects}")
    data = design.draw(np.random.default_rng(13))
    by_scores = corrected(data, formula, 0.15, estimator="exact")
    monkeypatch.setattr(profile_scores, "has_profile_scores", lambda *_: False)
    by_refits = corrected(data, formula, 0.15, estimator="exact")
    assert abs(by_refits.bias[design.term]) > 0.3 * by_refits.bse[design.term]
    assert ((by_scores.params - by_refits.params).abs() < 0.4 * by_refits.bse).all()
    np.testing.assert_allclose(by_scores.bse, by_refits.bse, rtol=0.1)


@pytest.mark.parametrize("estimator", ["exact", "moments", "penalized"])
def test_without_periods_the_default_does_not_depend_on_the_order_of_rows(estimator):
    data = make_panel(keep=0.9).drop(columns="year").round({"x": 0})
    results = [
        pfm.quantreg("y ~ x + z | id", rows, estimator=estimator)
        .fit(0.31, cov_type="cluster")
        .bias_corrected()
        for rows in (data, data.sort_values("y"))
    ]
    same(*results, 1e-4)
    assert not results[0].caveats and results[0].bias["x"] != 0
