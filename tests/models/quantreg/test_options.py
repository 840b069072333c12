import subprocess
import sys

import numpy as np
import pytest

import panelformula as pfm
from tests.support import ESTIMATORS, fit, make_panel, quietly


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 0}, "strictly between"),
        ({"q": 1}, "strictly between"),
        ({"q": 50}, "write 0.5"),
        ({"q": [0.5, np.nan]}, "strictly between"),
        ({"q": [0.5, 0.5]}, "repeats"),
        ({"tau": 0.9}, "called q="),
        ({"quantile": 0.9}, "called q="),
        ({"vcov": "iid"}, "called cov_type="),
        ({"cov_type": "clustered"}, "Did you mean 'cluster'"),
        ({"kernel": 3}, "2, 4, 8"),
        ({"bandwidth": -1}, "positive"),
        ({"penalty": 1}, "options are: factors, lags.*applies to: penalized"),
        ({"cluster": "regoin"}, "Did you mean 'region'"),
        ({"cluster": "year", "cov_type": "bootstrap"}, "whole units"),
        ({"cluster": "id", "cov_type": "kernel"}, "does not apply"),
        ({"n_boot": 1}, "at least 2"),
    ],
)
def test_bad_fit_options(panel, options, message):
    with pytest.raises(pfm.PanelFormulaError, match=message):
        pfm.quantreg("y ~ x | id", panel).fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "smooth"}, "Did you mean 'smoothed'"),
        ({"estimator": "twostep", "factors": 1}, "applies to: smoothed, exact"),
        ({"factors": -1}, "at least 0"),
        ({"factors": "two"}, "must be a count"),
        ({"weights": "x"}, "cannot be negative"),
        ({"weights": [1, 2]}, "one value for each"),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"method": "fn"}, "called estimator="),
    ],
)
def test_bad_model_options(panel, options, message):
    with pytest.raises(pfm.PanelFormulaError, match=message):
        fit(panel, **options)


def test_corrections_that_do_not_apply(panel):
    with pytest.raises(pfm.OptionError, match="pooled"):
        fit(panel, "y ~ x").bias_corrected("jackknife")
    with pytest.raises(pfm.OptionError, match="already"):
        fit(panel).bias_corrected().bias_corrected()
    with pytest.raises(pfm.OptionError, match="It has: jackknife"):
        fit(panel, estimator="moments").bias_corrected("analytical")


def test_defaults_follow_the_formula(panel):
    assert fit(panel).model.estimator == "smoothed"
    pooled = fit(panel, "y ~ x")
    assert pooled.model.estimator == "exact" and list(pooled.params.index) == ["Intercept", "x"]


@pytest.mark.parametrize("estimator", ["smoothed", "exact", "twostep", "canay", "penalized"])
def test_one_iteration_does_not_converge(panel, estimator):
    with pytest.warns(pfm.ConvergenceWarning, match="did not converge"):
        result = pfm.quantreg("y ~ x | id", panel, estimator=estimator).fit(
            maxiter=1, cov_type="cluster"
        )
    assert not result.converged and "did not converge" in str(result.summary())


def test_a_tail_beyond_each_units_rows_warns():
    with pytest.warns(pfm.InferenceWarning, match="each unit has too few observations"):
        fit(make_panel(200, 5), q=0.02)
    assert "too few observations" in str(fit(make_panel(200, 5), q=0.3).summary())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_mass_of_zeros_warns_and_keeps_its_errors(panel, estimator):
    panel["y"] = panel["y"].abs() * (np.random.default_rng(0).random(len(panel)) < 0.2)
    model = pfm.quantreg("y ~ x | id", panel, estimator=estimator)
    with pytest.warns(pfm.InferenceWarning, match="no density"):
        model.fit(cov_type="cluster")
    with quietly():
        assert (model.fit(cov_type="cluster").bse > 0).all()


def test_importing_leaves_the_heavy_packages_alone():
    code = "import sys, panelformula; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"statsmodels", "matplotlib", "scipy.stats", "joblib"} & set(loaded.stdout.split())


def test_public_names_are_documented():
    for name in pfm.__all__:
        assert getattr(pfm, name).__doc__


@pytest.mark.parametrize(
    ("name", "rows"), [("wagepan", 4360), ("driving", 1200), ("grunfeld", 220)]
)
def test_bundled_data_come_with_their_credit(name, rows):
    data, text = pfm.datasets.load(name), pfm.datasets.describe(name)
    assert len(data) == rows and all(column in text for column in data)
    assert "Source" in text and "licence" in text.lower()
