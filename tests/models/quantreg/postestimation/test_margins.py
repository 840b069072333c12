import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit, make_panel, quietly


@pytest.fixture
def data(panel):
    return panel.assign(d=(panel["w"] > 1.2).astype(int), g=np.array(list("abc"))[panel.index % 3])


def test_squares_logs_and_interactions_by_hand(data):
    result = fit(data, "y ~ x + I(x**2) + log(z) + d + x:d | id", weights="w")
    mean = lambda values: np.average(values, weights=data["w"])  # noqa: E731
    rows = [[1, 2 * mean(data["x"]), 0, 0, mean(data["d"])], [0, 0, mean(1 / data["z"]), 0, 0]]
    expected = result.t_test(np.array([*rows, [0, 0, 0, 1, mean(data["x"])]]))
    found = result.get_margeff()
    assert list(found.margeff.index) == ["x", "z", "d"]
    np.testing.assert_allclose(
        [found.margeff, found.margeff_se], [expected.effect, expected.sd], 1e-6
    )
    b, at = result.params, result.get_margeff({"x": [-1, 2], "d": 1}).tidy().query("term == 'x'")
    np.testing.assert_allclose(at["estimate"], b["x"] + b["x:d"] + 2 * b["I(x ** 2)"] * at["at_x"])
    assert result.get_margeff("mean").margeff["z"] == pytest.approx(b["log(z)"] / mean(data["z"]))


def test_splines_and_categories_follow_predictions(data):
    result = fit(data, "y ~ bs(z, df=4) + center(x) * C(g, Treatment('b')) | id", [0.3, 0.6])
    found = result.get_margeff({"z": 2}).margeff

    def mean(**columns):
        return result.predict(data.assign(**columns)).mean()

    slope = (mean(z=2.0001) - mean(z=1.9999)) / 0.0002
    np.testing.assert_allclose(found[:, "z at z = 2"], slope, rtol=1e-5)
    np.testing.assert_allclose(found[:, "g[T.a] at z = 2"], mean(g="a") - mean(g="b"))
    assert np.isfinite(result.get_margeff().margeff_se).all()
    assert "dy/dx" in str(pfm.etable(result.get_margeff()))


def test_lags_change_together_and_the_outcomes_are_held(data):
    result = fit(data, "y ~ lag(y) + x + lag(x) | id")
    found = result.get_margeff()
    assert found.margeff.to_dict() == pytest.approx({"x": result.params[["x", "lag(x)"]].sum()})
    assert "Held fixed: lag(y)" in str(found)


@pytest.mark.parametrize(
    ("terms", "column", "why"),
    [
        ("x:region", "region", "absorb"),
        ("I(age**2)", "age", "absorb"),
        ("I(z > 2)", "z", "steps"),
        ("I(k * (k > 2))", "k", "jumps"),
        ("I(z.rank())", "z", "other observations"),
    ],
)
def test_a_variable_with_no_marginal_effect_is_left_out(data, terms, column, why):
    data = data.assign(age=data["year"] - 1970 + data["region"], k=data.index % 5)
    found = fit(data, f"y ~ x + {terms} | id + year").get_margeff()
    assert list(found.margeff.index) == ["x"]
    assert why in str(found).partition(f"{column} is left out")[2]


def test_a_step_beside_a_slope_draws_a_caveat(data):
    result = fit(data, "y ~ x + I(x > 0) | id")
    with pytest.warns(pfm.InferenceWarning, match="jumps"):
        assert result.get_margeff().margeff["x"] == pytest.approx(result.params["x"])


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ("means", "Did you mean"),
        (3, "a dict"),
        ({"xx": 1}, "no column"),
        ({"x": "a"}, "finite numbers"),
        ({"g": "q"}, "never"),
        ({"z": -1}, "no value"),
        ({"x": range(10**12)}, "limit"),
    ],
)
def test_bad_points(data, at, message):
    with pytest.raises(pfm.OptionError, match=message):
        fit(data, "y ~ x + log(z) + g | id").get_margeff(at)


def test_a_pooled_prediction_is_a_linear_combination(panel):
    result = fit(panel, "y ~ x + z")
    found, expected = result.get_prediction({"x": [2.0], "z": [1.0]}), result.t_test([1, 2, 1])
    np.testing.assert_allclose(found.conf_int(0.1), expected.conf_int(0.1))


@pytest.mark.parametrize(
    "estimator", ["smoothed", "twostep", "moments", "mundlak", "nonadditive", "minimum-distance"]
)
def test_the_average_unit_has_the_mean_fit_and_the_spread_of_new_samples(estimator):
    point, values, errors = {"x": [3.0], "z": [2.0]}, [], []
    with quietly():
        for seed in range(40):
            result = fit(make_panel(25, 10, seed), q=0.4, estimator=estimator)
            found = result.get_prediction(point)
            values.append(found.predicted_mean[0])
            errors.append(found.se_mean[0])
        mean = result.get_prediction().predicted_mean.mean()
    assert mean == pytest.approx(result.fittedvalues.mean())
    # Forty draws know a standard deviation to 11%.
    assert np.mean(errors) == pytest.approx(np.std(values), rel=0.25)


def test_a_correction_reaches_the_mean_fixed_effect():
    data = make_panel(units=3000, periods=8)
    # With the units' effects known, the truth is the normal quantile.
    truth = (data["y"] - data["x"] - data["z"] / 2).mean() + 1 - 1.2816
    with quietly():
        result, point = fit(data, q=0.1), {"x": [0.0], "z": [2.0]}
        plain, corrected = (r.get_prediction(point) for r in (result, result.bias_corrected()))
    assert "fixed effects" in plain.caveats[-1]
    assert (
        abs(corrected.predicted_mean[0] - truth) < 0.05 < 0.1 < abs(plain.predicted_mean[0] - truth)
    )


def test_predictions_for_a_list_missing_rows_and_no_meaning(panel):
    result, new = fit(panel, q=[0.4, 0.6]), pd.DataFrame({"x": [0, np.nan], "z": 2}, ["a", "b"])
    with pytest.warns(pfm.DataWarning, match="1 of 2 rows"):
        table = result.get_prediction(new).summary_frame()
    assert table.loc[(0.6, "b")].isna().all()
    pd.testing.assert_frame_equal(
        table.loc[0.6][:1], result[0.6].get_prediction(new[:1]).summary_frame()
    )
    with pytest.raises(pfm.OptionError, match="no meaning"):
        fit(panel, estimator="unconditional").get_prediction(new)


@pytest.mark.parametrize("term", ["diff(z)", "diff(log(z))", "log(z / lag(z))", "I(z - lag(z))"])
def test_a_change_has_no_lasting_effect(data, term):
    effects = fit(data, f"y ~ x + {term} | id").get_margeff()
    assert list(effects.margeff.index) == ["x"] and "only through its changes" in str(effects)


def test_rounding_is_not_an_effect(data):
    result = fit(data, "y ~ z + I(center(x)**2) | id")
    row = result.get_margeff().summary_frame().loc["x"]
    assert row["dy/dx"] == 0 and np.isnan(row["t"])
    beside_a_level = fit(data.assign(k=data.index % 7), "y ~ diff(k) + lag(k) | id")
    expected = beside_a_level.params["lag(k)"]
    assert beside_a_level.get_margeff().margeff["k"] == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-6, 1e5, 1e12])
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("log1p(v)", lambda v: 1 / (1 + v)),
        ("np.arcsinh(v)", lambda v: 1 / np.hypot(1, v)),
        ("I(v**2)", lambda v: 2 * v),
    ],
)
def test_smooth_functions_have_an_effect_at_any_scale(data, term, slope, scale):
    v = scale * np.exp(2 * data["x"]) * (data.index % 5 > 0)
    with quietly():
        result = fit(data.assign(v=v), f"y ~ {term} | id", estimator="moments")
    expected = result.params.iloc[0] * slope(v).mean()
    assert result.get_margeff().margeff["v"] == pytest.approx(expected, rel=1e-4)


def test_names_and_spelling_change_no_marginal_effect(data):
    expected = fit(data, "y ~ lag(y) + log(z) + lag(log(z)) + x:d + g | id").get_margeff()
    renamed = data.rename(columns={"y": "y [t]", "z": "lag(z)", "x": "a:b"})
    terms = "lag(`y [t]`, 1) + np.log(`lag(z)`) + log(lead(`lag(z)`, -1)) + d:`a:b` + C(g)"
    actual = fit(renamed, f"`y [t]` ~ {terms} | id").get_margeff()
    np.testing.assert_allclose(np.sort(actual.margeff), np.sort(expected.margeff), rtol=1e-5)


def test_the_jump_that_a_derivative_misses_is_in_params(data):
    result = fit(data.assign(y=data["y"] + 3 * (data["x"] > 0)), "y ~ x + I(x > 0) | id", 0.5)
    with pytest.warns(pfm.InferenceWarning, match="jump in params"):
        slope = result.get_margeff().margeff["x"]
    assert (slope, result.params["I(x > 0)"]) == pytest.approx((1, 3), abs=0.4)
