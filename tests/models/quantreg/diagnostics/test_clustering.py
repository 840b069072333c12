import numpy as np
import pytest

import panelformula as pfm
from tests.support import make_panel, quietly

COVARIANCES = [
    {},
    {"cluster": ["id", "year"]},
    {"cov_type": "driscoll-kraay"},
    {"cov_type": "kernel"},
    {"cov_type": "bootstrap", "n_boot": 4},
]


def failures(data, formula="y ~ x | id", weights=None, **options):
    """Return the failed codes with their terms, which least squares must share."""
    with quietly():
        result = pfm.quantreg(formula, data, weights=weights, estimator="exact").fit(**options)
        tables = [
            each.diagnostics().query("not passed") for each in (result, result.least_squares())
        ]
    ours = ("dominant-cluster", "dominant-period", "too-many-lags", "other-clusters")
    quantile, mean = (
        {(row.code, row.term) for row in table.itertuples() if row.code in ours} for table in tables
    )
    assert mean == quantile
    return quantile


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
def test_one_heavy_cluster_draws_a_caveat_and_mild_weights_do_not(options):
    data = make_panel(40, 12)
    heavy = np.where(data["id"] == 1, 500.0, 1.0)
    assert failures(data, weights=heavy, **options) == {("dominant-cluster", "x")}
    assert not failures(data, weights="w", **options)


def test_clusters_count_by_their_share_and_not_by_their_number():
    data = make_panel(100, 6)
    data["state"] = data["id"].where(data["id"] > 88, 0)
    assert failures(data, cluster="state") == {("dominant-cluster", "x")}
    assert not failures(data.assign(state=data["id"] % 3), cluster="state")


@pytest.mark.parametrize("options", COVARIANCES[1:3], ids=str)
def test_a_term_of_one_period_draws_a_caveat_and_has_no_joint_test(options):
    data = make_panel(40, 12)
    data["shock"] = 1.0 * (data["year"] == 1995)
    formula = "y ~ x + shock | id"
    assert failures(data, formula, **options) == {("dominant-period", "shock")}
    with quietly():
        result = pfm.quantreg(formula, data).fit(**options)
    with pytest.warns(pfm.InferenceWarning, match="no test holds.*one or two periods"):
        assert np.isnan(result.f_test("x = shock = 0").pvalue)


def test_lags_must_be_few_beside_the_periods():
    data = make_panel(30, 12)
    assert not failures(data, cov_type="driscoll-kraay", lags=3)
    assert failures(data, cov_type="driscoll-kraay", lags=4) == {("too-many-lags", "")}


def test_another_fixed_effects_clusters_matter_only_if_errors_go_together_there():
    rng = np.random.default_rng(0)
    data = make_panel(60, 20)
    data["market"] = rng.integers(25, size=len(data))
    formula = "y ~ x | id + market"
    assert not failures(data, formula)
    data["y"] += rng.normal(size=25)[data["market"]] * data["x"]
    assert failures(data, formula) == {("other-clusters", "x")}
    assert not failures(data, formula, cluster="id")
