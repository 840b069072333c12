import numpy as np
import pytest

import panelformula as pfm
from tests.replication.estimator_designs import correlated
from tests.support import fit, make_panel, same


@pytest.fixture
def data():
    return correlated(np.random.default_rng(0), 200, 4, gaps=True)


def test_is_a_pooled_fit_with_the_means_over_the_sample(data):
    data.loc[data.index[::9], "y"] = np.nan
    result = fit(data, "y ~ x + g | id", estimator="mundlak")
    used = data.dropna()
    by_hand = fit(
        used.assign(m=used.groupby("id")["x"].transform("mean")), "y ~ x + g + m", unit="id"
    )
    same(result, by_hand)
    assert list(result.params.index) == ["Intercept", "x", "g", "mean(x)"]
    assert result.test_means().statistic == pytest.approx(by_hand.tvalues["m"] ** 2)
    assert "Means are zero" in str(result.summary()) and result.bias_corrected().correction is None
    moved = result.predict(used.assign(x=used["x"] + 1)) - result.predict(used)
    np.testing.assert_allclose(moved, result.params["x"])


def test_period_effects_stay_dummies():
    data = make_panel()
    result = fit(data, "y ~ x | id + year", 0.31, estimator="mundlak")
    data["m"] = data.groupby("id")["x"].transform("mean")
    by_hand = fit(data, "y ~ x + m + C(year)", 0.31, unit="id")
    np.testing.assert_allclose(result.params, by_hand.params[["x", "m"]], rtol=1e-5)
    assert list(result.effects) == ["year"]


def test_each_further_effect_has_its_own_means():
    data = make_panel(60)
    data["firm"] = np.random.default_rng(0).integers(25, size=len(data))
    result = fit(data, "y ~ x | id + firm", [0.3, 0.6], estimator="mundlak")
    assert list(result.params.index)[2:] == ["mean(x)", "mean(x by firm)"]
    assert result.test_means().df == 4
    np.testing.assert_allclose(result.predict(data), result.predict(), atol=1e-8)


def test_a_lagged_outcome_is_a_caveat_and_other_models_have_no_means(panel):
    with pytest.warns(pfm.InferenceWarning, match="own past"):
        fit(panel, "y ~ lag(y) + x | id", estimator="mundlak")
    with pytest.raises(pfm.OptionError, match="no means"):
        fit(panel).test_means()
