"""Each caveat is provoked, its advice is followed, and the moments or intervals get better."""

import numpy as np
import pytest

import panelformula as pfm
from tests.models.advice import advice, assert_better, miss, table
from tests.replication.research_designs import autoregression
from tests.support import quietly

PERSISTENCE = "mean(acor1)"


@pytest.fixture(autouse=True)
def _no_warnings():
    with quietly():
        yield


def series(n_units, n_periods, correlation=0.3, seed=0):
    """Draw AR(1) series with a variance of 1."""
    return autoregression(np.random.default_rng(seed), (n_units, n_periods), correlation)


def corrected(formula, data, **options):
    return pfm.heterogeneity(formula, data, **options).fit().bias_corrected()


def test_short_series():
    data = table(y=series(200, 60, 0.7))
    short, longer = corrected("y ~ 1 | id", data, subset="time < 6"), corrected("y ~ 1 | id", data)
    assert "Use a longer panel, or rely only on mean(mean)" in advice(short, "short-series")
    assert_better(short, longer, "mean(var)", 1)
    assert miss(short, "mean(mean)", 0) < 2 * short.bse["mean(mean)"]


def test_lagged_outcome():
    data = table(y=series(200, 30, 0.5))
    with_lag = corrected("y ~ lag(y) | id", data)
    assert "Leave it out" in advice(with_lag, "lagged-outcome")
    assert_better(with_lag, corrected("y ~ 1 | id", data), PERSISTENCE, 0.5)


def test_a_unit_root_is_mended_by_changes():
    data = table(y=series(200, 30).cumsum(axis=1))
    levels = corrected("y ~ 1 | id", data)
    assert "diff()" in advice(levels, "unit-root")
    assert_better(levels, corrected("diff(y) ~ 1 | id", data), "mean(var)", 1)


@pytest.mark.parametrize(
    "path, code",
    [(np.arange(30) / 2, "unit-root"), (np.arange(30) // 15, "series-change-over-time")],
)
def test_a_common_path_is_mended_by_period_effects(path, code):
    data = table(y=series(200, 30) + path)
    one_way = corrected("y ~ 1 | id", data)
    assert "add period effects" in advice(one_way, code).lower()
    assert_better(one_way, corrected("y ~ 1 | id + time", data), PERSISTENCE, 0.3)


def test_a_change_in_persistence_is_mended_by_fitting_the_periods_apart():
    data = table(y=np.hstack([series(200, 30, 0.0), series(200, 30, 0.5, seed=1)]))
    whole = corrected("y ~ 1 | id", data)
    assert "subset=" in advice(whole, "series-change-over-time")
    assert_better(whole, corrected("y ~ 1 | id", data, subset="time >= 30"), PERSISTENCE, 0.5)


def test_a_growing_variance_is_mended_by_logarithms():
    data = table(y=np.exp(series(200, 30) + np.arange(30) / 15))
    levels = corrected("y ~ 1 | id + time", data)
    assert "take logs" in advice(levels, "series-change-over-time")
    assert_better(levels, corrected("log(y) ~ 1 | id + time", data), PERSISTENCE, 0.3)


def test_slopes_differ():
    means, deviations = np.random.default_rng(2).normal(size=(2, 200, 1))
    x = series(200, 30, 0.8, seed=1)
    data = table(y=means + (1 + deviations) * x + series(200, 30), x=x)
    common = corrected("y ~ x | id", data)
    assert "unit_params" in advice(common, "slopes-differ")
    slopes = pfm.quantreg("y ~ x | id", data, estimator="mean-group").fit().unit_params["x"]
    net = corrected("y ~ 1 | id", data.assign(y=data["y"] - data["id"].map(slopes) * data["x"]))
    # Each unit's slope absorbs a little of its errors, so a bias of order 1 / T is left.
    for moment, truth in [(PERSISTENCE, 0.3), ("mean(var)", 1)]:
        assert miss(net, moment, truth) < miss(common, moment, truth) / 2
    # Residuals in place of the net outcome would lose the units' means.
    assert miss(net, "var(mean)", means.var()) < net.bse["var(mean)"]


def test_few_units():
    data = table(y=np.random.default_rng(1).normal(size=(2000, 1)) + series(2000, 12) / 10)
    data = data.assign(few=data["id"] // 4, merged=data["id"] // 40)
    few, merged = (pfm.heterogeneity("y ~ 1 | id", data, by=by).fit() for by in ("few", "merged"))
    assert "Merge groups" in advice(few, "few-units")
    coverage = [
        result.tidy().query("term == 'var(mean)'").eval("conf_low < 1 < conf_high").mean()
        for result in (few, merged)
    ]
    assert coverage[0] < 0.75 and coverage[1] > 0.85


def test_units_lost_to_the_correction_can_be_found():
    data = table(y=series(50, 20)).query("id > 3 or time < 3")
    plain = pfm.heterogeneity("y ~ 1 | id", data).fit()
    result = plain.bias_corrected()
    assert "Compare .units" in advice(result, "units-lost-to-correction")
    assert plain.units.index.difference(result.units.index).tolist() == [0, 1, 2, 3]
