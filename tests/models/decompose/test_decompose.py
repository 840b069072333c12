import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import optimize, stats

import panelformula as pfm
from panelformula.models.decompose import conditional
from panelformula.models.decompose.groups import Group, log_odds
from tests.support import quietly

QUANTILES = [0.25, 0.5, 0.8]


def two_groups(n=300, seed=0, shift=0.4):
    """Draw y = 0.3 g + x + 0.5 [k = b] + noise, where group 1's x is higher by `shift`."""
    rng = np.random.default_rng(seed)
    g = np.arange(2 * n) % 2
    x = rng.normal(size=2 * n) + shift * g
    k = rng.choice(list("abc"), 2 * n)
    y = 0.3 * g + x + 0.5 * (k == "b") + rng.normal(size=2 * n)
    extra = {"w": rng.integers(1, 4, 2 * n), "id": np.arange(2 * n) // 6}
    return pd.DataFrame({"y": y, "x": x, "k": k, "g": g} | extra)


DATA = two_groups()


def fit(data=DATA, formula="y ~ x + k", q=QUANTILES, n_boot=3, cluster=None, **options):
    with quietly():
        model = pfm.decompose(formula, data, by="g", **{"method": "rif"} | options)
        return model.fit(q, n_boot=n_boot, cluster=cluster)


def failed(result):
    return set(result.diagnostics().query("not passed")["code"])


def smallest_reaching(values, weights, q):
    order = np.argsort(values)
    return values[order][np.cumsum(weights[order]) >= (q - 1e-12) * weights.sum()][0]


def test_the_conditional_method_agrees_with_linear_programs(monkeypatch):
    monkeypatch.setattr(conditional, "GRID", (np.arange(10) + 0.5) / 10)
    monkeypatch.setattr(conditional, "_REFITTED", np.arange(10))
    data = DATA[:122].assign(w=np.random.default_rng(0).uniform(1, 3, 122))
    groups = [data[data["g"] == g] for g in (0, 1)]

    def slopes(group, u):
        x = sm.add_constant(group["x"].to_numpy())
        bounds = np.outer(group["w"], [u - 1, u])
        return -optimize.linprog(-group["y"], A_eq=x.T, b_eq=[0, 0], bounds=bounds).eqlin.marginals

    fits = [np.array([slopes(group, u) for u in conditional.GRID]) for group in groups]

    def quantiles(j, k):
        predictions = (sm.add_constant(groups[j]["x"].to_numpy()) @ fits[k].T).ravel()
        weights = groups[j]["w"].to_numpy().repeat(10)
        return np.array([smallest_reaching(predictions, weights, q) for q in QUANTILES])

    q00, q01, q10, q11 = (quantiles(j, k) for j in (0, 1) for k in (0, 1))
    expected = {0: [q11 - q00, q10 - q00, q11 - q10], 1: [q11 - q00, q11 - q01, q01 - q00]}
    for reference, rows in expected.items():
        result = fit(data, "y ~ x", method="conditional", weights="w", reference=reference)
        np.testing.assert_allclose(result.params, rows, atol=1e-6)
        assert result.reference == reference


@pytest.mark.parametrize("kind", ["smooth", "tied", "nearly tied", "outlier"])
def test_the_quantile_of_all_predictions_is_exact_however_they_crowd(kind):
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(700), rng.normal(size=700)])
    coefficients = rng.normal(size=(100, 2))
    if kind == "outlier":
        x[1, 0] = 1e12
    elif kind != "smooth":
        coefficients[:60] *= 0 if kind == "tied" else 1e-13
    weights = rng.integers(1, 4, 700).astype(float)
    levels = np.array([0.01, 0.1, 0.4, 0.5, 0.6, 0.99])
    actual = conditional.predicted_quantiles(Group(x[1], x, weights, x[0]), coefficients, levels)
    expected = np.quantile(
        (coefficients @ x).repeat(weights.astype(int), 1), levels, method="inverted_cdf"
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


def rif_regression(group, q, weights):
    y = group["y"].to_numpy()
    centre = smallest_reaching(y, weights, q)
    bandwidth = 0.9 * min(y.std(), stats.iqr(y) / 1.349) * len(y) ** -0.2
    density = np.average(stats.norm.pdf(y, centre, bandwidth), weights=weights)
    x = np.column_stack([np.ones(len(y)), group["k"] == "b", group["k"] == "c", group["x"]])
    slopes = sm.WLS(centre + (q - (y <= centre)) / density, x, weights).fit().params
    return np.average(x, 0, weights), slopes


def test_influence_functions_agree_with_statsmodels():
    first, second = (DATA[DATA["g"] == g] for g in (0, 1))
    logit = sm.formula.glm("g ~ x + k", DATA, family=sm.families.Binomial(), freq_weights=DATA["w"])
    odds = np.exp(logit.fit().predict(first, which="linear"))
    m0, b0 = rif_regression(first, 0.8, first["w"].to_numpy())
    m1, b1 = rif_regression(second, 0.8, second["w"].to_numpy())
    mc, bc = rif_regression(first, 0.8, (first["w"] * odds).to_numpy())

    plain = fit(q=0.8, weights="w")
    np.testing.assert_allclose(plain.params, [m1 @ b1 - m0 @ b0, (m1 - m0) @ b0, m1 @ (b1 - b0)])
    detail = plain.detail.params
    assert detail["composition: k"] == pytest.approx((m1 - m0)[1:3] @ b0[1:3])
    assert detail["structure: x"] == pytest.approx(m1[3] * (b1 - b0)[3])
    assert plain.raw_gap == smallest_reaching(*second[["y", "w"]].to_numpy().T, 0.8) - (
        smallest_reaching(*first[["y", "w"]].to_numpy().T, 0.8)
    )
    reweighted = fit(q=0.8, weights="w", reweight=True)
    parts = [(mc - m0) @ b0, m1 @ (b1 - bc), mc @ (bc - b0), (m1 - mc) @ bc]
    np.testing.assert_allclose(reweighted.params, [sum(parts), *parts], atol=1e-7)
    assert reweighted.detail.params.sum() == pytest.approx(reweighted.params["gap"])


def test_the_logit_survives_a_regressor_that_marks_part_of_a_group():
    x = np.vstack([np.ones(50), np.arange(50) > 44])
    ones = np.ones(50)
    reference, other = Group(ones, x * [[1], [0]], ones, ones), Group(ones, x, ones, ones)
    reference_odds, other_odds = log_odds(reference, other)
    np.testing.assert_allclose(reference_odds, np.log(45 / 50), atol=1e-6)
    assert other_odds[-1] > 15


@pytest.mark.parametrize("options", [{"method": "conditional"}, {"reweight": True}], ids=str)
def test_row_order_labels_and_units_change_nothing(options):
    plain = fit(DATA[:200], "y ~ x", n_boot=2, cluster="id", **options)
    changed = DATA[:200].sample(frac=1, random_state=0)
    changed = changed.assign(y=1e3 * changed["y"] + 5, x=changed["x"] / 7, id=-changed["id"])
    changed["g"] = changed["g"].map({0: "women", 1: "men"})
    mirrored = fit(changed, "y ~ x", n_boot=2, cluster="id", reference="women", **options)
    np.testing.assert_allclose(mirrored.params, -1e3 * plain.params, rtol=1e-5)
    np.testing.assert_allclose(mirrored.bse, 1e3 * plain.bse, rtol=1e-4)


def test_clusters_widen_the_errors_of_copied_observations():
    copied = DATA.loc[DATA.index.repeat(4)].reset_index(names="person")
    errors = [fit(copied, "y ~ x", 0.5, 60, cluster).bse for cluster in (None, "person")]
    np.testing.assert_allclose(errors[1] / errors[0], 2, rtol=0.3)
    assert fit(copied, "y ~ x", 0.5, 60, unit="person").bse.equals(errors[1])
    # The median of a normal sample has the standard error sqrt(pi / 2) sd / sqrt(n).
    assert errors[1]["gap"] == pytest.approx(DATA["y"].std() * np.sqrt(np.pi / 300), rel=0.3)


def test_seeds_set_the_draws_and_workers_do_not():
    from joblib import parallel_config

    model = pfm.decompose("y ~ x", DATA, by="g", method="rif")
    with parallel_config("threading"):
        shared = model.fit(n_boot=20, seed=1, n_jobs=2)
    assert shared.bse.equals(model.fit(n_boot=20, seed=1).bse)
    assert not shared.bse.equals(model.fit(n_boot=20, seed=2).bse)


def test_the_summary_table_and_plots_say_what_was_compared():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 0))
    result = fit(data, n_boot=20, reference=1, subset="id > 0 or g == 0")
    assert result.dropped.rows == {"outside the subset": 3, "missing y": 1} and not result.caveats
    summary = " ".join(result.summary().as_text().split())
    assert "g = 1 (297 observations) less g = 0" in summary and "raw gap" in summary
    assert "omitted level" in " ".join(result.detail.summary().as_text().split())
    assert "g = 1" in pfm.etable([result]).as_text()
    assert (result.conf_int(uniform=True)[0] < result.conf_int()[0]).all()
    panel = pyplot.subplots()[1]
    result.plot(ax=panel)
    for line, values in zip(panel.lines, [*result.params.to_numpy(), result.raw_gap], strict=False):
        np.testing.assert_allclose(line.get_ydata(), values)
    labels = fit(q=0.5).detail.plot("structure").axes[0].get_yticklabels()
    assert {label.get_text() for label in labels} >= {"structure: x", "structure: k"}


def without(category, group):
    return DATA[(DATA["k"] != category) | (DATA["g"] != group)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "k"}, "exactly two groups, but 'k' has 3 levels.*subset="),
        ({"subset": "g == 1"}, "has 1 level"),
        ({"by": None}, "by must name the column"),
        ({"data": without("c", 0)}, "g = 0, the category 'c' of k never occurs.*Merge"),
        ({"data": without("a", 0)}, "g = 0, the category 'a' of k never occurs"),
        ({"data": without("b", 1)}, "g = 1, the category 'b' of k never occurs"),
        ({"formula": "y ~ z", "data": DATA.eval("z = x * g")}, "g = 0, z is constant"),
        ({"formula": "y ~ x | id"}, "no fixed effects.*unit="),
        ({"formula": "y ~ x * g"}, "cannot also be a regressor"),
        ({"formula": "y ~ 0 + x"}, "needs an intercept"),
        ({"formula": "y ~ 1"}, "needs a regressor"),
        ({"data": DATA.eval("y = y * g")}, "outcome is constant in the group g = 0"),
        ({"data": DATA[:4], "formula": "y ~ x"}, "only 2 observations"),
        ({"reference": 2}, "one of the two values of 'g', 0 or 1"),
        ({"reweight": True}, 'only to method="rif"'),
        ({"q": 0.001}, "cannot reach beyond"),
        ({"cluster": "g"}, "single cluster"),
        ({"cluster": ["id", "k"]}, "one column"),
        ({"data": DATA.eval("x = x + 50 * g"), "method": "rif", "reweight": True}, "perfectly"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    given = {"formula": "y ~ x + k", "data": DATA, "by": "g"} | arguments
    options = {name: given.pop(name) for name in ("q", "cluster") if name in given}
    with pytest.raises(pfm.PanelFormulaError, match=message):
        pfm.decompose(**given).fit(n_boot=2, **options)


def test_the_conditional_method_points_to_rif_for_detail():
    with pytest.raises(pfm.OptionError, match='method="rif"'):
        _ = fit(DATA[:60], "y ~ x", n_boot=2, method="conditional").detail


def test_no_overlap_is_mended_by_the_other_reference():
    """Both groups have one curved relation, so the true structure is zero."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1 + 3 * DATA["g"])
    data = DATA.assign(x=x, y=np.sqrt(x) + rng.normal(0, 0.1, len(x)))
    wrong, right = (fit(data, "y ~ x", 0.5, 2, method="conditional", reference=g) for g in (0, 1))
    assert "decompose-no-overlap" in failed(wrong) - failed(right)
    assert abs(right.params["structure"]) < abs(wrong.params["structure"]) / 3


def test_extreme_propensities_are_mended_by_the_shared_range():
    data = two_groups(shift=2.5)
    model = pfm.decompose("y ~ x", data, by="g", method="rif", reweight=True)
    with pytest.warns(pfm.InferenceWarning) as raised:
        wide = model.fit(n_boot=30)
    assert any("passes 0.99" in str(warning.message) for warning in raised)
    shared = fit(data, "y ~ x", 0.5, 30, reweight=True, subset="0.3 < x < 2.2")
    assert "decompose-propensity" in failed(wide) - failed(shared)
    assert abs(shared.params["reweighting error"]) < abs(wide.params["reweighting error"]) / 3


def test_a_heap_is_mended_by_noise_as_wide_as_the_rounding():
    data = two_groups(1500)
    rounded = data.assign(y=2 * (data["y"] / 2).round())
    spread = rounded.assign(y=rounded["y"] + np.random.default_rng(0).uniform(-1, 1, len(data)))
    true, heaped, mended = (fit(table, "y ~ x") for table in (data, rounded, spread))
    assert "heaped-outcome" in failed(heaped) - failed(mended) - failed(true)
    errors = [(result.params - true.params).abs().max(axis=None) for result in (heaped, mended)]
    assert errors[1] < errors[0] / 2


def test_a_misfit_is_mended_by_a_square():
    data = DATA.assign(x=np.linspace(0, 1, len(DATA))).eval("y = 0.01 * y + g * x**2")
    options = {"q": 0.05, "n_boot": 4, "method": "conditional"}
    line, curve = (fit(data, formula, **options) for formula in ("y ~ x", "y ~ x + I(x**2)"))
    assert "decompose-misfit" in failed(line) - failed(curve)
    assert abs(curve.params["gap"] - curve.raw_gap) < abs(line.params["gap"] - line.raw_gap) / 3


def test_a_reweighting_error_is_mended_by_a_square():
    data = two_groups(3000, shift=0.0)
    data["x"] = data["x"] * (1 - 0.7 * data["g"]) + data["g"]
    data["y"] = data["x"] + np.random.default_rng(1).normal(size=len(data))
    line, curve = (fit(data, f, 0.5, 10, reweight=True) for f in ("y ~ x", "y ~ x + I(x**2)"))
    assert "decompose-reweighting-error" in failed(line) - failed(curve)
    assert abs(curve.params["reweighting error"]) < abs(line.params["reweighting error"]) / 3


def test_a_thin_tail_is_mended_by_a_more_central_quantile():
    result = fit(DATA[:200], "y ~ x", [0.01, 0.25], 40)
    checks = result.diagnostics().query("code == 'thin-tail'")
    assert checks["passed"].tolist() == [False, True]
    assert result.bse.loc["gap", 0.25] < result.bse.loc["gap", 0.01]


def test_few_clusters_are_mended_by_even_weights():
    weights = np.where(DATA["id"] < 2, 1000, 1)
    uneven, even = (fit(n_boot=30, cluster="id", weights=w) for w in (weights, None))
    assert "few-clusters" in failed(uneven) - failed(even)
    assert (even.bse.loc["gap"] < uneven.bse.loc["gap"]).all()
