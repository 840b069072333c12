import pickle

import numpy as np
import pytest

import panelformula as pfm
from tests.replication.research_designs import Design
from tests.support import fit, quietly, same

DYNAMIC = Design("", 150, 9, 0.5, lag=0.5)


def mean_of(data, formula=DYNAMIC.formula, estimator="moments"):
    with quietly():
        return fit(data, formula, estimator=estimator).least_squares()


def test_the_corrected_lag_is_unbiased_and_its_standard_error_is_its_spread():
    with quietly():
        means = [mean_of(DYNAMIC.draw(np.random.default_rng(seed))) for seed in range(40)]
        corrected = [mean.bias_corrected() for mean in means]
    assert np.mean([mean.params["lag(y)"] for mean in means]) < 0.4
    statistics = [(each.params["lag(y)"] - 0.5) / each.bse["lag(y)"] for each in corrected]
    assert abs(np.mean(statistics)) < 0.45 and 0.7 < np.std(statistics) < 1.3


def test_corrected_results_say_so_everywhere():
    mean = mean_of(DYNAMIC.draw(np.random.default_rng(0)))
    corrected = mean.bias_corrected()
    assert corrected.correction == "analytical" and corrected.tidy()["corrected"].all()
    np.testing.assert_allclose(corrected.bias, mean.params - corrected.params)
    assert "analytical" in str(corrected.summary()) and "analytical" in str(pfm.etable([corrected]))
    same(pickle.loads(pickle.dumps(corrected)), corrected)
    with pytest.raises(pfm.OptionError, match="already"):
        corrected.bias_corrected()
    with pytest.raises(pfm.OptionError, match="'analytical', 'jackknife'"):
        mean.bias_corrected("simulation")


def test_a_static_model_needs_none(panel):
    mean = mean_of(panel, "y ~ x + z | id")
    same(mean.bias_corrected(), mean, 1e-15)
    assert mean.bias_corrected().correction is None
    assert "none needed" in str(mean.bias_corrected().summary())


@pytest.mark.parametrize("estimator", ["moments", "mean-group"])
def test_the_jackknife_combines_the_halves(estimator):
    data = Design("", 40, 25, 0.5, lag=0.5).draw(np.random.default_rng(0))
    data = data.assign(before=data.groupby("id")["y"].shift()).dropna()
    whole, first, second = (
        mean_of(data.query(rows), "y ~ before + x | id", estimator)
        for rows in ("time > 0", "time <= 12", "time > 12")
    )
    with quietly():
        corrected = whole.bias_corrected("auto" if estimator == "mean-group" else "jackknife")
    expected = 2 * whole.params - (first.params + second.params) / 2
    np.testing.assert_allclose(corrected.params, expected)
