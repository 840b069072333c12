import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit, make_panel, quietly


def ratio_by_hand(result, top, bottom, constant=0.0, sign=1.0):
    """Return sum(top) / (constant + sign * sum(bottom)) and its standard error."""
    b = result.params
    numerator, denominator = b[top].sum(), constant + sign * b[bottom].sum()
    gradient = (
        b.index.isin(top) / denominator - sign * b.index.isin(bottom) * numerator / denominator**2
    )
    return numerator / denominator, np.sqrt(gradient @ result.cov_params().to_numpy() @ gradient)


def numbers(table, row=0):
    return tuple(table.loc[row, ["estimate", "std_error"]])


@pytest.mark.parametrize(
    "given", ["z / x", "`z` * x^-1", {"r": "exp(log(z) - np.log(x))"}, lambda b: b["z"] / b["x"]]
)
def test_a_ratio_has_the_error_worked_by_hand(given):
    result = fit(make_panel(units=120)).bias_corrected()
    table = result.delta_method(given)
    assert numbers(table) == pytest.approx(ratio_by_hand(result, ["z"], ["x"]), rel=1e-6)
    assert list(table.columns) == list(result.tidy().columns) and table["corrected"].all()


def test_a_term_alone_is_its_row_of_tidy(panel):
    result = fit(panel, "y ~ log(z) + I(x**2) + x:z | id", [0.3, 0.6])
    table = result.delta_method(result.params.index, alpha=0.1)
    expected = result.tidy(0.1).set_index(["term", "q"]).sort_index()
    pd.testing.assert_frame_equal(table.set_index(["term", "q"]).sort_index(), expected)


def test_a_function_spans_quantiles(panel):
    result = fit(panel, q=[0.25, 0.75])
    gap = result.delta_method(lambda b: b.loc["x", 0.75] - b.loc["x", 0.25])
    assert gap["statistic"][0] ** 2 == pytest.approx(result.test_equal_slopes("x").statistic)
    assert gap["q"].isna().all()
    each = result.delta_method({"twice": lambda b: 2 * b.loc["x"]})
    assert each["q"].tolist() == [0.25, 0.75] and set(each["term"]) == {"twice"}
    np.testing.assert_allclose(each["std_error"], 2 * result.bse.loc["x"])


def test_it_agrees_with_the_bootstrap(panel):
    model = pfm.quantreg("y ~ x + z | id", panel, estimator="moments")
    drawn = model.fit([0.3, 0.7], cov_type="bootstrap", n_boot=300, seed=0)
    draws = drawn.bootstrap_draws
    np.testing.assert_allclose(draws.cov(), drawn.cov_params())
    pd.testing.assert_frame_equal(draws[0.7], drawn[0.7].bootstrap_draws, check_names=False)
    plain = model.fit(0.7)
    assert plain.bootstrap_draws is None
    spread = (draws[0.7, "z"] / draws[0.7, "x"]).std()
    assert plain.delta_method("z / x")["std_error"][0] == pytest.approx(spread, rel=0.12)


@pytest.mark.parametrize("given", ["x / w", lambda b: b["x"] / b["w"], "x * w**-1"])
def test_a_denominator_near_zero_draws_a_caveat(panel, given):
    with pytest.warns(pfm.InferenceWarning, match="denominator"):
        table = fit(panel, "y ~ x + z + w | id").delta_method(given)
    assert "denominator" in table.attrs["caveats"][0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("x / zz", "no term 'zz'"),
        ("_7_", "no term"),
        ("print(x)", "Cannot read"),
        ("x.real", "Cannot read"),
        ("x = z", "Cannot read"),
        ("", "Cannot read"),
        ("9**9**9**9", "no finite value"),
        ("log(-x)", "no finite value"),
        ("x+" * 6000, "limit"),
        ("x+" * 3000 + "x", "Cannot read"),
        (3, "takes an expression"),
        ({}, "takes an expression"),
        (lambda b: b["nope"], "failed on params"),
        (lambda b: "text", "must return numbers"),
    ],
    ids=lambda value: str(value)[:12] if isinstance(value, str) else "",
)
def test_bad_expressions(panel, given, message):
    with pytest.raises(pfm.OptionError, match=message):
        fit(panel).delta_method(given)


def test_linear_tests_on_a_list_of_quantiles(panel):
    result = fit(panel, q=[0.25, 0.75])
    each = result.t_test("x = 1")
    np.testing.assert_allclose(each.tvalue, (result.params.loc["x"] - 1) / result.bse.loc["x"])
    assert "q = 0.75: x = 1" in str(each)
    gap, cov = result.params.loc["x"] - 1, result.cov_params().to_numpy()[::2, ::2]
    assert result.f_test("x = 1").fvalue == pytest.approx(gap @ np.linalg.solve(cov, gap) / 2)
    across = result.wald_test([1, 0, -1, 0], use_f=False)
    assert across.statistic == pytest.approx(result.test_equal_slopes("x").statistic)
    for bad in ("nope = 0", ["nope = 0"], [1, 0, 0], None):
        with pytest.raises(pfm.OptionError, match="compare quantiles"):
            result.t_test(bad)
    assert fit(panel, q=[0.2, 0.5, 0.8], estimator="moments").f_test("x = 1").df_num == 2


@pytest.mark.parametrize(
    ("formula", "estimator", "rank"),
    [
        ("y ~ x + z", None, 3),
        ("y ~ x + z | id + year", None, 2 + 40 + 12),
        ("y ~ x + z | id + year + region", "twostep", 2 + 40 + 12),
        ("y ~ x + z | id", "penalized", 2 + 40),
        ("y ~ x + z | id", "mundlak", 5),
        ("y ~ x + z | id", "nonadditive", 2 + 13),
    ],
)
def test_degrees_of_freedom_are_those_of_dummies(panel, formula, estimator, rank):
    result = pfm.quantreg(formula, panel, estimator=estimator).fit(cov_type="cluster")
    assert (result.df_model, result.df_resid) == (rank - 1, len(panel) - rank)


@pytest.mark.parametrize("given", ["1 / (z - 0.2)**2", lambda b: (b["z"] - 0.2) ** -2])
def test_a_ratio_with_a_weak_denominator_gets_the_advised_percentiles(panel, given):
    model = pfm.quantreg("y ~ x + z | id", panel[panel["year"] < 1994], estimator="moments")
    with quietly():
        result = model.fit(cov_type="bootstrap", n_boot=99, seed=0)
    with pytest.warns(pfm.InferenceWarning, match='method="percentile"'):
        symmetric = result.delta_method(given)
    advised = result.delta_method(given, method="percentile")
    expected = (1 / (result.bootstrap_draws["z"] - 0.2) ** 2).quantile([0.025, 0.975])
    np.testing.assert_allclose(advised.loc[0, ["conf_low", "conf_high"]].astype(float), expected)
    assert (
        symmetric["conf_low"][0] < 0 < advised["conf_low"][0] < 1 / 0.3**2 < advised["conf_high"][0]
    )
