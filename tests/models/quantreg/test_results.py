import pickle

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import panelformula as pfm
from panelformula.models.quantreg import estimators
from tests.replication.estimator_designs import endogenous
from tests.support import ESTIMATORS, fit, make_panel, quietly


def test_members_agree_with_each_other(panel):
    result = fit(panel, "y ~ x + z | id + year").bias_corrected()
    tidy = result.tidy()
    names = ["term", "q", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    assert list(tidy) == [*names, "corrected"] and list(result.conf_int()) == [0, 1]
    members = [result.params, result.bse, result.tvalues, result.pvalues, result.conf_int()]
    np.testing.assert_allclose(tidy.iloc[:, 2:-1], np.column_stack(members))
    np.testing.assert_allclose(np.diag(result.cov_params()), result.bse**2)
    np.testing.assert_allclose(result.fittedvalues + result.resid, panel["y"])
    effects = sum(values[panel[name]].to_numpy() for name, values in result.effects.items())
    np.testing.assert_allclose(panel[["x", "z"]] @ result.params + effects, result.fittedvalues)
    assert result.effects["year"].mean() == pytest.approx(0, abs=1e-9)


def test_pseudo_r_squared_is_statsmodels(panel):
    theirs = smf.quantreg("y ~ x + z", panel).fit(0.3).prsquared
    assert fit(panel, "y ~ x + z").prsquared == pytest.approx(theirs, abs=1e-4)


def test_results_cannot_be_changed(panel):
    result = fit(panel)
    for member in (result.params, result.bse, result.resid):
        member.iloc[0] = 99.0
        member.index.name = "changed"
    assert result.params.iloc[0] != 99 and result.params.index.name is None
    assert result.resid.index.name is None and panel.index.name is None
    with pytest.raises(AttributeError):
        result.params = None


def test_hypotheses_as_strings_and_matrices(panel):
    result = fit(panel, "y ~ x + z + I(x**2) + x:z | id")
    b, cov = result.params.to_numpy(), result.cov_params().to_numpy()
    row = np.array([1, -2, 0, 0.5])
    for given in ("x + x:z / 2 = 2*z - 1e-1", ([row], [-0.1])):
        assert result.t_test(given).tvalue == pytest.approx(
            (row @ b + 0.1) / np.sqrt(row @ cov @ row)
        )
    assert result.t_test("I(x**2)").pvalue == pytest.approx(result.pvalues["I(x ** 2)"])
    statistic = b[2:] @ np.linalg.solve(cov[2:, 2:], b[2:])
    for given in ("I(x**2) = x:z = 0", "(x:z = 0), (`I(x ** 2)` = 0)", np.eye(4)[2:]):
        assert result.wald_test(given).statistic == pytest.approx(statistic / 2)
    assert result.wald_test(np.eye(4)[2:], use_f=False).statistic == pytest.approx(statistic)
    for given, message in [
        ("xx = 0", "no term 'xx'"),
        ("x * z = 1", "linear"),
        ([1, 2], "4 columns"),
    ]:
        with pytest.raises(pfm.OptionError, match=message):
            result.t_test(given)


def test_a_list_holds_each_quantiles_own_fit(panel):
    curve = fit(panel, q=np.linspace(0.2, 0.8, 7))
    assert list(curve.params) == curve.q == [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    pd.testing.assert_frame_equal(curve[0.3].tidy(), fit(panel).tidy())
    np.testing.assert_allclose(curve.bias_corrected().bse[0.3], curve[0.3].bias_corrected().bse)
    widths = [np.diff(curve.conf_int(uniform=each)) for each in (False, True)]
    assert np.all((widths[1] > 1.1 * widths[0]) & (widths[1] < 1.5 * widths[0]))
    with pytest.raises(KeyError, match="not fitted"):
        curve[0.35]


def test_rearranged_predictions_and_the_implied_distribution():
    data = make_panel(60, 30)
    curve = fit(data, q=np.arange(1, 20) / 20, estimator="exact")
    plain, ordered = curve.predict(), curve.predict(rearrange=True)
    np.testing.assert_array_equal(ordered, np.sort(plain, axis=1))
    values = data["y"].quantile([0.7, 0.2, 0.5]).to_numpy()
    np.testing.assert_allclose(curve.cdf(values), [(plain <= v).mean(axis=None) for v in values])
    np.testing.assert_allclose(curve.cdf(values), [0.7, 0.2, 0.5], atol=0.02)
    shifted = curve.cdf(values + 1, data.assign(x=data["x"] + 1))
    np.testing.assert_allclose(shifted, [0.7, 0.2, 0.5], atol=0.03)


def test_works_in_summary_col_and_maketables(panel):
    with pytest.warns(pfm.DataWarning):
        result = fit(panel, "y ~ region + x + z | id")
    table = summary_col([result, smf.ols("y ~ x", panel).fit()]).tables[0]
    assert table.loc["z"].iloc[0] == f"{result.params['z']:.4f}"
    assert f"{result.params['z']:.3f}" in maketables.ETable([result]).make(type="tex")
    assert result.params.index.name is None


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_results_pickle(panel, estimator):
    model = pfm.quantreg(
        "y ~ np.exp(x) + center(z) + C(year > 1995) | id", panel, estimator=estimator
    )
    result = model.fit([0.3, 0.5], cov_type="cluster")
    restored = pickle.loads(pickle.dumps(result))
    assert str(restored.summary()) == str(result.summary()) and estimator in repr(restored)
    pd.testing.assert_frame_equal(restored.predict(panel), result.predict(panel))


def test_the_other_families_pickle(panel):
    for model in (pfm.heterogeneity("y ~ x | id", panel), pfm.npquantreg("y ~ x | id", panel)):
        result = model.fit()
        restored = pickle.loads(pickle.dumps(result))
        assert str(restored.summary()) == str(result.summary()) and "y ~ x | id" in repr(restored)


@pytest.mark.parametrize("name", estimators.ESTIMATORS)
def test_every_estimator_has_weights_covariances_tests_tables_and_plots(name):
    data = endogenous(np.random.default_rng(0), 40, 12).assign(w=lambda table: 1 + table["id"] % 3)
    formula = "y ~ x | id | d ~ z" if name == "iv" else "y ~ x + d | id"
    model = pfm.quantreg(formula, data, estimator=name, weights="w")
    with quietly():
        usual = model.fit([0.3, 0.6], cov_type="cluster")
        drawn = model.fit([0.3, 0.6], cov_type="bootstrap", n_boot=12, seed=0)
        assert 0.7 < (drawn.bse / usual.bse).loc[["x", "d"]].mean(axis=None) < 1.4
        if name != "mean-group":
            ratios = model.fit([0.3, 0.6], cov_type="driscoll-kraay").bse / usual.bse
            assert ((ratios > 1 - 1e-9) & (ratios < 3)).all(axis=None)
        result = usual.bias_corrected()
    assert 0 < result.test_equal_slopes().pvalue <= 1 and result.diagnostics()["passed"].any()
    assert "Meaning:" in str(result.summary()) and name in str(pfm.etable([result]))
    assert "x" in [each.get_title() for each in result.plot().axes]
