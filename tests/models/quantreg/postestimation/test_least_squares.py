import pickle

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.models.quantreg.postestimation.make_fixest import CASES, STORED, sample
from tests.support import fit, make_panel, quietly


def stored(case):
    return pd.read_csv(STORED, index_col=["case", "term"]).loc[case]


@pytest.mark.parametrize("case", CASES)
def test_it_matches_pyfixest(case):
    (formula, clusters, weights), expected = CASES[case], stored(case)
    with quietly():
        result = pfm.quantreg(formula, sample(), weights=weights).fit(cluster=clusters or None)
        found = result.least_squares()
    for name, column in expected.items():
        np.testing.assert_allclose(
            getattr(found, name)[expected.index], column, rtol=1e-6, atol=1e-13
        )


@pytest.mark.parametrize(
    ("estimator", "case", "label"),
    [
        *((name, "one-way", "Within OLS") for name in ("smoothed", "exact", "twostep", "canay")),
        *((name, "one-way", "Within OLS") for name in ("moments", "penalized", "unconditional")),
        ("minimum-distance", "one-way", "Within OLS"),
        ("mundlak", "one-way", "OLS"),
        ("nonadditive", "two-way", "Within OLS"),
        ("iv", "instruments", "Within 2SLS"),
        ("nonadditive", "instruments", "Within 2SLS"),
    ],
)
def test_every_estimator_is_plotted_beside_the_right_mean(estimator, case, label):
    formula, _, weights = CASES[case]
    with quietly():
        model = pfm.quantreg(formula, sample(), weights=weights, estimator=estimator)
        result = model.fit([0.4, 0.6], cov_type="cluster")
    figure, expected = result.plot("x"), stored(case).loc["x"]
    assert figure.legends[0].get_texts()[-1].get_text() == label
    assert figure.axes[0].lines[1].get_ydata()[0] == pytest.approx(expected["params"])
    if estimator != "mundlak":
        assert result.least_squares().bse["x"] == pytest.approx(expected["bse"])


def test_a_bootstrap_gives_way_to_clusters_and_driscoll_kraay_is_kept():
    model = pfm.quantreg("y ~ x + z | id", sample())
    found = model.fit(cov_type="bootstrap", n_boot=3, seed=0).least_squares()
    np.testing.assert_allclose(found.bse, stored("one-way")["bse"])
    found = model.fit(cov_type="driscoll-kraay", lags=0).least_squares()
    # With no lags it is clustering by period, without the small-sample factors.
    n, periods = found.nobs, 13
    factor = (n - 1) / (n - 42) * periods / (periods - 1)
    np.testing.assert_allclose(found.bse * np.sqrt(factor), stored("clusters by period")["bse"])


def test_it_carries_the_caveats_that_concern_it():
    data = make_panel(units=100)
    with pytest.warns(pfm.InferenceWarning, match=r"Nickell bias in lag\(y\)"):
        dynamic = fit(data, "y ~ lag(y) + x | id").least_squares()
    assert "Nickell" in str(pickle.loads(pickle.dumps(dynamic)).summary())
    shock = np.random.default_rng(0).normal(size=(2, 13))[:, data["year"] - 1990]
    with quietly():
        shocked = fit(data.assign(x=data["x"] + 2 * shock[0], y=data["y"] + 2 * shock[1]))
        weak = fit(data, "y ~ z | id | x ~ w", 0.5)
        assert "Common shocks" in str(shocked.least_squares().summary())
        assert "instruments are weak" in str(pfm.etable(weak.least_squares()))
