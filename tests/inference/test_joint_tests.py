import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

import panelformula as pfm
from panelformula.inference.estimates import Estimates
from panelformula.inference.joint_tests import all_zero
from tests.replication.joint_tests import Design, synthetic
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly

FLIPS = "score test with sign flips"
EVENTS = Design(
    "",
    *synthetic(np.random.default_rng(0), 40, 10, "staggered", 8, spread=0.8),
    quantiles=(0.25, 0.75),
    estimator="exact",
)


def pvalues(result):
    return [result.test_pretrends().pvalue, result.test_equal_slopes().pvalue]


def fitted(data, formula="y ~ x + z | id + year", **options):
    with quietly():
        return pfm.quantreg(formula, data, weights="w", **options).fit([0.3, 0.7])


def test_a_weighted_event_study_holds_its_size_where_walds_test_does_not():
    def experiment(rng):
        result = EVENTS.fit(EVENTS.outcome(rng))
        tests = result.test_pretrends(), result.test_equal_slopes()
        return [[test.pvalue, stats.chi2.sf(test.statistic, test.df)] for test in tests]

    ours, wald = (repeat(experiment, 40, seed=0) < 0.05).mean(axis=(0, 1))
    assert ours <= 0.1 and wald > 0.3


def test_a_small_balanced_panel_rejects_one_true_hypothesis_in_twenty():
    def experiment(rng):
        model = pfm.quantreg("y ~ x + z | id", make_panel(30, 10, rng), estimator="exact")
        result = model.fit([0.3, 0.7])
        return result.test_equal_slopes().pvalue, result.f_test("x = 1, z = 0.5").pvalue

    pvalues = repeat(experiment, 150, seed=4)
    assert 0.02 < np.mean(pvalues < 0.05) < 0.09 and 0.42 < pvalues.mean() < 0.58


def test_it_finds_a_trend_and_a_wider_spread():
    def experiment(rng):
        trend, spread = (EVENTS.fit(EVENTS.outcome(rng, kind)) for kind in ("trend", "spread"))
        return trend.test_pretrends().pvalue, spread.test_equal_slopes().pvalue

    assert (np.median(repeat(experiment, 7, seed=1), axis=0) < 0.15).all()


def test_labels_row_order_and_units_change_no_p_value():
    rng = np.random.default_rng(2)
    y = EVENTS.outcome(rng)
    order = rng.permutation(len(y))
    shuffled = EVENTS.data.iloc[order].assign(id=lambda data: (17 * data["id"] % 41).astype(str))
    with quietly():
        expected = pvalues(EVENTS.fit(y))
        changed = pvalues(replace(EVENTS, data=shuffled).fit(1e4 * y[order] + 3))
    np.testing.assert_allclose(changed, expected, atol=1e-3)


def test_the_way_a_hypothesis_is_written_changes_no_p_value():
    data = make_panel(25, 10).assign(y=lambda data: data["y"] - data["x"])
    result = fitted(data)
    test = result.wald_test("x = 0, z = 0")
    assert test.method == FLIPS
    for rewritten in ("x + z = 0, x = 1000 * z", "x = z = 0, x = 0"):
        assert result.wald_test(rewritten).pvalue == pytest.approx(test.pvalue, rel=1e-5)
    combined = result._estimates.combine(["sum", "gap"], np.array([[1.0, 1], [1, -1]]))
    assert all_zero(combined, ["sum", "gap"], "").pvalue == pytest.approx(test.pvalue, rel=1e-5)
    alone = result[0.7].wald_test("x = 0, z = 0").pvalue
    assert result.wald_test(np.eye(4)[2:]).pvalue == pytest.approx(alone)
    assert all_zero(combined.vector(1), ["sum", "gap"], "").pvalue == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("estimator", ["exact", "twostep", "moments", "mundlak", "unconditional"])
def test_the_estimates_themselves_pass_and_distant_values_fail(estimator):
    plain = fitted(make_panel(30, 12), estimator=estimator)[0.3]
    with quietly():
        versions = [plain, plain.bias_corrected(), plain.least_squares()]
    for result in versions:
        matrix = np.eye(len(result.params))[result.params.index.isin(["x", "z"])]
        values, errors = matrix @ result.params, matrix @ result.bse
        near, far = (result.wald_test((matrix, values + k * errors)) for k in (0, 6))
        assert near.method == FLIPS and near.pvalue > 0.5 and far.pvalue < 0.01


def test_many_clusters_keep_hotellings_p_value():
    result = pfm.quantreg("y ~ x + z | id", make_panel(400, 6)).fit([0.3, 0.7])
    test = result.test_equal_slopes()
    assert test.method == "Wald test"
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * 398 / 2 / 399, 2, 398))


def test_one_restriction_is_the_t_test_and_the_results_are_those_of_statsmodels():
    result = fitted(make_panel(25, 10))[0.3]
    one, two = result.wald_test("z = 0"), result.f_test("z = 0, x = 1")
    assert one.method == "t test" and one.pvalue == pytest.approx(result.pvalues["z"])
    assert isinstance(two, ContrastResults) and two.df_num == 2 and two.fvalue == two.statistic
    assert FLIPS in str(two) and pickle.loads(pickle.dumps(two)).pvalue == two.pvalue


def one_treated_unit():
    data = make_panel(30, 8)
    data["k"] = np.where(data["id"] == 1, data["year"] - 1994, -1).clip(-3, 1)
    return fitted(data, "y ~ C(k, Treatment(-1)) | id + year")


def test_where_no_test_holds_there_is_no_p_value():
    result = one_treated_unit()
    with pytest.warns(pfm.InferenceWarning, match="no test holds.*one or two clusters"):
        test = result.test_pretrends()
        legend = result.plot_event_study().findobj(lambda part: hasattr(part, "get_text"))
    assert np.isnan(test.pvalue) and "p =" not in str(test)
    assert any("not testable" in part.get_text() for part in legend)
    with pytest.warns(pfm.InferenceWarning, match="under 6 clusters"):
        assert np.isnan(fitted(make_panel(5, 40)).f_test("x = z = 0").pvalue)
    with pytest.raises(pfm.OptionError, match="contradict"):
        fitted(make_panel(25, 10)).wald_test("x = 0, x = 1")


def test_influences_alone_and_draws_alone_give_tests_that_hold():
    def experiment(rng):
        clusters = rng.normal(size=(12, 20)) + 0.5 * rng.normal(size=20)
        means = clusters.mean(axis=1)
        terms = list("abcdefghijkl")
        draws = rng.dirichlet(np.ones(20), 200) @ clusters.T
        both = (
            Estimates.from_influence(terms, means, (clusters - means[:, None]) / 20),
            Estimates.from_draws(terms, means[None], draws[:, None], df=19),
        )
        return [all_zero(estimates, terms, "").pvalue for estimates in both]

    sizes = (repeat(experiment, 400, seed=3) < 0.05).mean(axis=0)
    assert ((sizes > 0.02) & (sizes < 0.11)).all(), sizes
