import numpy as np
import pytest

import panelformula as pfm
from tests.models.quantreg.postestimation.test_delta_method import numbers, ratio_by_hand
from tests.support import fit, make_panel, quietly


@pytest.fixture(scope="module")
def dynamic():
    data = make_panel(units=60, periods=25)
    y = data["y"].to_numpy().reshape(60, 25).copy()
    for t in range(1, 25):
        y[:, t] += 0.5 * y[:, t - 1]
    return data.assign(y=y.ravel())


def test_the_long_run_sums_lags_however_they_are_written(dynamic):
    result = fit(dynamic, "y ~ lag(y) + lag(y, 2) + x + lag(x) + z | id").bias_corrected()
    table = result.long_run()
    assert table["term"].tolist() == ["x", "z"]
    expected = ratio_by_hand(result, ["x", "lag(x)"], ["lag(y)", "lag(y, 2)"], 1, -1)
    assert numbers(table) == pytest.approx(expected, rel=1e-6)
    assert abs(expected[0] - 2) < 2 * expected[1]

    by_unit = dynamic.groupby("id")
    data = dynamic.assign(y1=by_unit["y"].shift(), x1=by_unit["x"].shift())
    formulas = [
        "y ~ lag(y) + x + lag(x)",
        "y ~ y1 + x1 + x",
        "y ~ lag(y) + diff(x) + lag(x)",
        "diff(y) ~ lag(y) + diff(x) + lag(x)",
    ]
    with quietly():
        first, *others = (fit(data, f"{f} | id").least_squares().long_run() for f in formulas)
    for other in others:
        assert other["term"].tolist() == ["x"] and numbers(other) == pytest.approx(numbers(first))


def test_the_long_run_warns_of_nickell_bias_and_of_explosive_lags(dynamic):
    with pytest.warns(pfm.InferenceWarning, match="Nickell"):
        assert len(fit(dynamic, "y ~ lag(y) + x | id", [0.3, 0.7]).long_run()) == 2
    data = dynamic.assign(y=dynamic["y"] + 1.3 ** (dynamic["year"] - 1990))
    with quietly():
        table = fit(data, "y ~ lag(y) + x | id").long_run()
    assert table["estimate"].isna().all() and "never dies out" in table.attrs["caveats"][-1]


@pytest.mark.parametrize(
    ("formula", "estimator", "message"),
    [
        ("y ~ x", None, "static"),
        ("y ~ lag(y)", None, "only the outcome"),
        ("y ~ lag(y) * x", None, "no one long-run"),
        ("y ~ lag(y) + I(lag(y)**2) + x", None, "no one long-run"),
        ("y ~ y1 * x", None, "no one long-run"),
        ("lead(y, 3) ~ lag(y) + x", None, "projection"),
        ("y ~ lag(y) + x", "unconditional", "no meaning"),
    ],
)
def test_models_with_no_long_run(panel, formula, estimator, message):
    panel = panel.assign(y1=panel.groupby("id")["y"].shift())
    with quietly(), pytest.raises(pfm.OptionError, match=message):
        fit(panel, f"{formula} | id", estimator=estimator).long_run()


def mean_long_run(data, formula):
    with quietly():
        return fit(data, formula, 0.5, estimator="moments").least_squares().long_run()


@pytest.mark.parametrize(
    "formula",
    [
        "lead(log(y), 1) ~ log(y) + lead(x) + x",
        "I(log(lead(y, k=1)) - log(y)) ~ log(y) + lag(x, -1) + x",
        "np.log(y) ~ log(lag(y)) + x + I(x - lag(x))",
        "log(y / lag(y)) ~ lag(log(y)) + I(100 * diff(x)) + lag(x)",
        "diff(log(y)) ~ np.log(lag(y, 1)) + I((x + lag(x)) / 2) + diff(x)",
        "log(y) ~ lag(log(y)) + x + I(lag(x) / 100)",
        "log(y) ~ lag(log(y)) + `price [usd]` + lag(`price [usd]`)",
        "log(y) ~ lag(log(y)) + `lag(x)` + lag(`lag(x)`)",
        "log(y) ~ lag(log(y)) + x + single",
        "log(y) ~ lag(log(y)) + change + x",
        "log(y) ~ lag(log(y)) + change + lag(x)",
    ],
)
def test_respelling_a_model_changes_no_long_run(dynamic, formula):
    x = dynamic["x"]
    before = x.groupby(dynamic["id"]).shift()
    columns = {"price [usd]": x, "lag(x)": x, "single": before.astype("f4"), "change": x - before}
    data = dynamic.assign(y=np.exp(dynamic["y"]), **columns).sample(frac=1, random_state=1)
    expected = mean_long_run(data, "log(y) ~ lag(log(y)) + x + lag(x) | id")
    table = mean_long_run(data, f"{formula} | id")
    assert len(table) == 1 and numbers(table) == pytest.approx(numbers(expected), rel=1e-5)


@pytest.mark.parametrize("formula", ["diff(y) ~ lag(y) + x", "y ~ y1 + x", "change ~ y1 + x"])
def test_a_pooled_model_takes_its_units_from_the_index(dynamic, formula):
    y1 = dynamic.groupby("id")["y"].shift()
    data = dynamic.assign(y1=y1, change=dynamic["y"] - y1).sample(frac=1, random_state=0)
    data = data.set_index(["id", "year"])
    expected = fit(data, "y ~ lag(y) + x").long_run()
    assert numbers(fit(data, formula).long_run()) == pytest.approx(numbers(expected), rel=1e-4)


def test_a_model_in_differences_has_the_long_run_of_the_difference(dynamic):
    with quietly():
        result = fit(dynamic, "diff(y) ~ lag(diff(y)) + diff(x) + diff(lag(x)) | id")
        table = result.long_run()
    expected = ratio_by_hand(result, ["diff(x)", "diff(lag(x))"], ["lag(diff(y))"], 1, -1)
    assert table["term"].tolist() == ["diff(x)"] and numbers(table) == pytest.approx(expected)


def test_categories_and_interactions_are_summed_with_their_lags(dynamic):
    data = dynamic.assign(g=np.where(dynamic["w"] > 1.2, "high]", "low]:"))
    result = fit(data, "y ~ g + lag(g) + x:z + lag(z):lag(x) | id")
    b = result.params
    table = result.long_run()
    assert table["term"].tolist() == ["g[T.low]:]", "x:z"]
    np.testing.assert_allclose(table["estimate"], [b.iloc[:2].sum(), b.iloc[2:].sum()])


def test_percentile_intervals_are_those_of_the_draws(dynamic):
    model = pfm.quantreg("y ~ lag(y) + x | id", dynamic, estimator="moments")
    with quietly():
        result = model.fit([0.3, 0.7], cov_type="bootstrap", n_boot=60, seed=0)
        table = result.long_run(0.1, method="percentile")
        with pytest.raises(pfm.OptionError, match="bootstrap"):
            model.fit().long_run(method="percentile")
    for q, row in table.set_index("q").iterrows():
        draws = result[q].bootstrap_draws
        expected = (draws["x"] / (1 - draws["lag(y)"])).quantile([0.05, 0.95])
        np.testing.assert_allclose([row["conf_low"], row["conf_high"]], expected)


def test_the_advised_correction_brings_the_long_run_nearer(dynamic):
    result = fit(dynamic[dynamic["year"] < 2000], "y ~ lag(y) + x + z | id", 0.5)
    with pytest.warns(pfm.InferenceWarning, match=r"bias_corrected\(\).long_run"):
        plain = result.long_run()["estimate"][0]
    corrected = result.bias_corrected().long_run()["estimate"][0]
    assert abs(corrected - 2) < abs(plain - 2) / 2


def test_the_change_of_an_explosive_outcome_has_a_long_run():
    data = make_panel(units=60, periods=25)
    data["y"] = (data["y"] + 0.3 * (data["year"] - 1990)).groupby(data["id"]).cumsum()
    assert mean_long_run(data, "y ~ lag(y) + x | id")["estimate"].isna().all()
    advised = mean_long_run(data, "diff(y) ~ lag(diff(y)) + x | id + year")
    assert advised["estimate"][0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("past", ["lag(log(y))", "log(lag(y))", "np.log(lag(y, 1))", "before"])
def test_the_simulation_names_a_nonlinear_lag_however_it_is_spelt(dynamic, past):
    data = dynamic.assign(y=np.exp(dynamic["y"]), before=dynamic.groupby("id")["y"].shift())
    with quietly():
        result = fit(data[data["id"] <= 20], f"log(y) ~ {past} * z | id", 0.5, estimator="canay")
        checks = result.bias_corrected("simulation").diagnostics().set_index("code")
    assert checks.loc["nonlinear-lag", "term"] == f"{past}:z"
