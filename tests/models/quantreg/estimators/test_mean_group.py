import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import panelformula as pfm
from tests.replication.factor_designs import Design
from tests.support import quietly


def fit(data, formula="y ~ x + w | id", q=0.3, **options):
    with quietly():
        return pfm.quantreg(formula, data, time="t", estimator="mean-group", **options).fit(q)


def failed(result):
    checks = result.diagnostics()
    return set(checks.loc[~checks["passed"], "code"])


def by_linear_program(unit, columns, q):
    """Return one unit's coefficients, as the dual prices of HiGHS's solution."""
    x = np.column_stack([np.ones(len(unit)), unit[columns]])
    bounds = np.outer(unit["weight"], [q - 1, q])
    solution = optimize.linprog(-unit["y"], A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds)
    return -solution.eqlin.marginals[1:3]


@pytest.fixture(scope="module")
def data():
    panel = Design(12, 41, mean_loading=1.0, missing=0.1).draw(0)
    panel["y"] += panel["x"] * np.linspace(-0.5, 0.5, 12)[panel["id"]]
    return panel.assign(weight=np.random.default_rng(0).uniform(1, 2, len(panel)))


@pytest.mark.parametrize("factors", [None, "averages"])
def test_is_the_mean_of_each_units_own_regression(data, factors):
    result = fit(data, q=[0.3, 0.6], factors=factors, weights="weight")
    weighted = data[["y", "x", "w"]].mul(data["weight"], axis=0).groupby(data["t"]).transform("sum")
    means = weighted.div(data.groupby("t")["weight"].transform("sum"), axis=0).add_prefix("mean_")
    columns = ["x", "w", *(means if factors else ())]
    units = [unit for _, unit in data.join(means).groupby("id")]
    slopes = np.hstack([[by_linear_program(u, columns, q) for u in units] for q in (0.3, 0.6)])
    np.testing.assert_allclose(result.unit_params, slopes, atol=1e-6)
    np.testing.assert_allclose(result.params.T.to_numpy().ravel(), slopes.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(result.cov_params(), np.cov(slopes.T) / 12, atol=1e-7)
    assert (result[0.3].df_inference == 11).all()
    np.testing.assert_allclose(result.predict(data), result.predict(), atol=1e-8)

    def least_squares(unit):
        root = np.sqrt(unit[["weight"]].to_numpy())
        x = np.column_stack([np.ones(len(unit)), unit[columns]])
        return np.linalg.lstsq(x * root, unit["y"] * root[:, 0], rcond=None)[0][1:3]

    slopes = pd.DataFrame(map(least_squares, units))
    np.testing.assert_allclose(result.least_squares().params, slopes.mean())
    np.testing.assert_allclose(result.least_squares().bse, slopes.sem())


def test_short_and_collinear_units_are_dropped_and_counted(data):
    data = data.drop(data.index[data["id"] == 0][3:])
    data.loc[data["id"] == 1, "w"] = 2.0
    result = fit(data)
    n_collinear = (data["id"] == 1).sum()
    assert result.dropped.rows == {
        "unit too short": 3,
        "collinear regressors in the unit": n_collinear,
    }
    pd.testing.assert_frame_equal(result.unit_params, fit(data[data["id"] > 1]).unit_params)


def test_a_lagged_outcome_brings_lags_of_the_averages_and_the_jackknife():
    design = Design(100, 65, mean_loading=1.0, lag=0.5, persistence=0.7)
    plain = fit(design.draw(0), "y ~ x + lag(y) | id", 0.5, factors="averages")
    # Four lags of the means of y and x, and one more of y's, through that of lag(y).
    assert plain.factors.shape == (60, 11)
    assert plain.dropped.rows["no lag of the averages"] == 400
    with quietly():
        mean = plain.least_squares()
    for result in (plain, mean):
        with quietly():
            corrected = result.bias_corrected()
        assert corrected.correction == "jackknife"
        assert abs(corrected.params["lag(y)"] - 0.5) < abs(result.params["lag(y)"] - 0.5)
    assert fit(design.draw(0)).bias_corrected().correction is None


def test_hidden_factor():
    data = Design(30, 50, mean_loading=1.0).draw(0)
    plain, advised = fit(data), fit(data, factors="averages")
    assert "hidden-factor" in failed(plain) and 'factors="averages"' in " ".join(plain.caveats)
    assert not advised.caveats
    assert abs(advised.params["x"] - 1) < 0.1 and plain.params["x"] > 1.4


def test_short_unit_regressions():
    data = Design(300, 14, n_factors=0, spread=0.9).draw(0)
    tail, centre = fit(data, q=0.05), fit(data, q=0.5)
    assert "short-unit-regressions" in failed(tail) - failed(centre)
    assert abs(tail.params["w"] - Design(spread=0.9, q=0.05).truth["w"]) > 3 * tail.bse["w"]
    assert abs(centre.params["w"] - 1) < 2 * centre.bse["w"]


def test_a_fit_at_the_median_is_not_told_to_move_nearer_the_median():
    data = Design(40, 5, n_factors=0).draw(0)
    for q in (0.1, 0.5):
        advice = fit(data, q=q).diagnostics().set_index("code").loc["short-unit-regressions"]
        assert not advice["passed"]
        assert ("nearer the median" in advice["advice"]) == (q == 0.1)


def test_short_dynamic_units():
    design = Design(150, 12, n_factors=0, lag=0.5)
    data = design.draw(0)
    result = fit(data, design.formula, 0.5)
    assert "short-dynamic-units" in failed(result)
    with quietly():
        pooled = pfm.quantreg(design.formula, data, time="t").fit(0.5).bias_corrected()
        assert pooled.bse["lag(y)"] < result.bias_corrected().bse["lag(y)"] / 2


def test_dominant_unit():
    data = Design(20, 30, n_factors=0).draw(0)
    data.loc[data["id"] == 7, "w"] /= 100
    result = fit(data)
    assert "dominant-unit" in failed(result)
    assert result.unit_params["w"].abs().idxmax() == 7
    without = fit(data[data["id"] != 7])
    assert not without.caveats and abs(without.params["w"] - 1) < 0.25 < result.params["w"] - 1


def test_weights_that_are_constant_within_units_get_a_note(data):
    result = fit(data.assign(size=data["id"] + 1), weights="size")
    assert "every unit counts equally" in " ".join(str(result.summary()).split())
    np.testing.assert_allclose(result.params, fit(data).params, atol=1e-6)


def test_plot_shows_each_units_slope(data):
    results = fit(data, q=[0.3, 0.6])
    panel = Figure().subplots()
    results[0.3].plot_unit_params(ax=panel, caveats=False)
    np.testing.assert_allclose(panel.lines[0].get_ydata(), np.sort(results.unit_params[0.3, "x"]))
    assert [panel.get_title() for panel in results.plot_unit_params().axes] == ["x", "w"]


def test_messages(data):
    with pytest.raises(pfm.FormulaError, match='use factors="averages"'):
        fit(data, "y ~ x | id + t")
    with pytest.raises(pfm.OptionError, match='factors="averages"'):
        fit(data, factors=1)
    with pytest.raises(pfm.DataError, match="too short"):
        fit(data[data["t"] < 3])
    with pytest.raises(pfm.OptionError, match="needs slopes that all units share"):
        fit(data).get_prediction()
    with pytest.raises(pfm.DataError, match="averages the slopes of whole units"):
        fit(data).model.fit(cluster="t")
    with quietly():
        pooled = pfm.quantreg("y ~ x | id", data).fit()
    assert pooled.unit_params is None
    with pytest.raises(pfm.OptionError, match="no slopes by unit"):
        pooled.plot_unit_params()
