import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import panelformula as pfm
from tests.replication.estimator_designs import (
    CELLS,
    ONE,
    TWO,
    endogenous,
    endogenous_truth,
    nonadditive,
)
from tests.replication.estimators import confidence_sets, study
from tests.replication.monte_carlo import repeat
from tests.support import fit, quietly, same


@pytest.fixture
def data():
    table = endogenous(np.random.default_rng(0), 80, 12, shocks=False)
    return table.assign(w=np.random.default_rng(1).uniform(0.5, 2, len(table)))


def test_solves_its_equations_with_weights_and_gaps(data):
    data = data.sample(frac=0.85, random_state=0)
    result = fit(data, "y ~ x | id + time | d ~ z", weights="w")
    score = data["w"] * (0.3 - special.expit(-result.resid / result.bandwidth))
    assert max(abs(score @ data[name]) for name in ("x", "z")) < 1e-3 < abs(score @ data["d"])
    assert max(score.groupby(data[name]).sum().abs().max() for name in ("id", "time")) < 1e-3
    assert result.model.estimator == "iv" and list(result.params.index) == ["x", "d"]
    np.testing.assert_allclose(result.predict(data), result.fittedvalues, atol=1e-7)


def test_agrees_with_a_grid_of_exact_quantile_regressions():
    data = endogenous(np.random.default_rng(0), 500, 8, effects=False)
    result = fit(data, "y ~ x | d ~ z")
    grid = result.params["d"] + result.bse["d"] * np.linspace(-1, 1, 21)
    left = [fit(data.assign(r=data["y"] - a * data["d"]), "r ~ x + z").params["z"] for a in grid]
    assert abs(np.argmin(np.abs(left)) - 10) <= 3


def test_recovers_what_an_uninstrumented_fit_misses():
    data, truth = endogenous(np.random.default_rng(2), 400, 20), endogenous_truth(0.25)
    result = fit(data, ONE, 0.25).bias_corrected()
    assert abs(result.params["d"] - truth) < 2.5 * result.bse["d"]
    assert fit(data, "y ~ x + d | id", 0.25).params["d"] - truth > 8 * result.bse["d"]


def test_row_order_labels_units_and_spelling_do_not_matter(data):
    other = data.assign(id=(data["id"] * 37 % 83).astype(str), z=1e4 * data["z"] + 5)
    other = other.assign(y=1e3 * data["y"], x=1e3 * data["x"], d=1e3 * data["d"] + 9)
    same(fit(data, TWO), fit(other.sample(frac=1), "y ~ x + [d ~ z + z2] | time + id"), 1e-4)


@pytest.mark.parametrize("method", ["jackknife", "analytical", "simulation"])
@pytest.mark.parametrize("cov_type", ["cluster", "driscoll-kraay", "kernel", "bootstrap"])
def test_inherits_every_covariance_and_correction(data, method, cov_type):
    model, drawing = (
        pfm.quantreg(ONE, data),
        {"n_boot": 4, "seed": 0} if cov_type == "bootstrap" else {},
    )
    with quietly():
        usual = model.fit(0.4)
        result = model.fit(0.4, cov_type=cov_type, **drawing).bias_corrected(method)
    assert (result.bias.abs() < 2 * usual.bse).all() and (result.bias != 0).all()
    assert (result.bse > 0).all() if drawing else (result.bse / usual.bse).between(0.6, 2.2).all()


def test_the_first_stage_is_the_clustered_f(data):
    first = smf.ols("d ~ x + z + z2", data).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}
    )
    row = fit(data, "y ~ x | d ~ z + z2", unit="id").first_stage.loc["d"]
    assert row["f_statistic"] == pytest.approx(first.f_test("z = z2 = 0").fvalue * 79 / 80)
    assert row["partial_r2"] == pytest.approx(1 - first.ssr / smf.ols("d ~ x", data).fit().ssr)
    assert (row["df_num"], row["df_denom"]) == (2, 79) and fit(
        data, "y ~ x | id"
    ).first_stage is None


def test_two_regressors_that_share_one_real_instrument_are_weak(data):
    data["d2"] = data["d"] + np.random.default_rng(3).normal(size=len(data)) / 5
    with quietly():
        result = fit(data, "y ~ x | id | d + d2 ~ z + z2", 0.5)
    table = result.first_stage
    assert (table["f_statistic"] > 100).all() and (table["conditional_f"] < 10).all()
    assert "instruments are weak for d, d2" in " ".join(result.caveats)


def test_overidentification_has_size_and_power():
    def rejects(rng, fault):
        data = endogenous(rng, 60, 10)
        result = fit(data.assign(y=data["y"] + fault * data["z2"]), "y ~ x | id | d ~ z + z2", 0.5)
        return result.test_overidentification().pvalue < 0.05

    assert repeat(lambda rng: rejects(rng, 0.0), 100, seed=0).mean() < 0.11
    assert repeat(lambda rng: rejects(rng, 0.4), 10, seed=0).all()


def test_the_confidence_set_is_the_interval_if_instruments_are_strong(data):
    result = fit(data, ONE, [0.4, 0.6])
    for each in (result[0.4], result[0.4].bias_corrected("jackknife")):
        (found,) = each.conf_set("d")
        np.testing.assert_allclose(found, each.conf_int().loc["d"], atol=0.8 * each.bse["d"])
    assert list(result.conf_set("d", 0.1)) == [0.4, 0.6]


def test_the_confidence_set_of_one_of_two_regressors(data):
    data["d2"] = data["z2"] + np.random.default_rng(3).normal(size=len(data))
    result = fit(data, "y ~ x | id | d + d2 ~ z + z2", 0.5)
    ((low, high),) = result.conf_set("d2")
    assert low < result.params["d2"] < high and 1 < (high - low) / (3.92 * result.bse["d2"]) < 1.8


def test_the_confidence_set_covers_with_a_useless_instrument():
    covered, _, warned = repeat(lambda rng: confidence_sets(rng, 0.0, units=40), 25, seed=0).mean(
        axis=0
    )
    assert covered >= 0.84 and warned == 1
    with quietly():
        found = fit(endogenous(np.random.default_rng(0), 40, 10, 0.0), ONE).conf_set("d")
    assert np.isinf(found).any()


def test_intervals_cover():
    covered, warned, ratio, _ = study(CELLS[1], 100)
    assert covered >= 0.9 and 0.85 < ratio < 1.2 and warned < 0.05


def spreading(n, strength=0.6, fault=0.0):
    """The instrument widens d and moves it a little, which pulls the two tails opposite ways."""
    rng = np.random.default_rng(0)
    z, e, v = rng.integers(2, size=n), *rng.normal(size=(2, n))
    d = strength * z + (0.5 + z) * v
    return pd.DataFrame({"y": d + e + fault * z * np.sign(e) * e**2, "d": d, "z": z})


def test_a_second_root_is_a_caveat():
    with pytest.warns(pfm.InferenceWarning, match="second root"):
        result = fit(spreading(20_000), "y ~ 1 | d ~ z", 0.15)
    assert len(result.conf_set("d")) == 2


def test_no_solution_is_an_error():
    with pytest.raises(pfm.EstimationError, match="no solution"):
        fit(spreading(20_000, 0.1, 1.5), "y ~ 1 | d ~ z", 0.1)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ 1 | id | d + x ~ z", {}, "too few instruments: 1 instrument for 2"),
        ("y ~ x | id | d ~ I(2 * x)", {}, "too few instruments.*collinear"),
        ("y ~ x | id | d ~ I(id % 2)", {}, "too few instruments.*is absorbed by the fixed effects"),
        (ONE, {"estimator": "exact"}, 'cannot use instruments. These can: estimator="iv"'),
        ("y ~ x | id", {"estimator": "iv"}, "needs instruments"),
        (ONE, {"factors": 1}, "cannot estimate factors"),
    ],
)
def test_messages(data, formula, options, message):
    with pytest.raises(pfm.PanelFormulaError, match=message):
        fit(data, formula, **options)


def test_members_say_what_they_need(data):
    with pytest.raises(pfm.OptionError, match="exactly identified"):
        fit(data, ONE).test_overidentification()
    with pytest.raises(pfm.OptionError, match="x is not endogenous"):
        fit(data, ONE).conf_set("x")
    with pytest.raises(pfm.OptionError, match="needs instruments"):
        fit(data, "y ~ x | id").conf_set("x")


def test_nonadditive_is_iv_on_changes_within_units():
    data = nonadditive(np.random.default_rng(0), 3000, 2)
    result = fit(data, "y ~ x | id", 0.25, estimator="nonadditive")
    data["change"] = data["x"] - data.groupby("id")["x"].transform("mean")
    same(result, fit(data, "y ~ 1 | time | x ~ change", 0.25, unit="id"), 1e-4)
    assert result.params["x"] == pytest.approx(0.25, abs=2.5 * result.bse["x"])
    assert list(result.effects) == ["time"] and result.bias_corrected().correction is None
    np.testing.assert_allclose(result.predict(data), result.fittedvalues, atol=1e-8)


def test_nonadditive_keeps_singletons_and_leaves_out_what_is_fixed(data):
    data = data[(data["id"] > 4) | (data["time"] == 0)].assign(fixed=data["id"] / 7)
    with pytest.warns(pfm.DataWarning, match="fixed .absorbed"):
        result = fit(data, "y ~ x + fixed | id | d ~ z", estimator="nonadditive")
    assert result.nobs == len(data) and result.first_stage.loc["d", "f_statistic"] > 100
    ((low, high),) = result.conf_set("d")
    assert low < result.params["d"] < high
