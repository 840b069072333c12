"""Caveats on the sample and on standard errors: following the advice gives a better result."""

import numpy as np
import pytest
from scipy import stats

import panelformula as pfm
from tests.models.advice import advice, assert_better, miss, table
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly


@pytest.fixture(autouse=True)
def _no_warnings():
    with quietly():
        yield


def model(formula, data, **options):
    return pfm.quantreg(formula, data, **{"estimator": "exact"} | options)


def assert_standard_errors_mend(draw, fit, refit, code, words, truth=1.0):
    """Over twenty panels, the standard error of x comes nearer to its estimate's actual error.

    `draw` takes a random stream and returns a panel. `fit` draws the caveat on it, and `refit`
    follows the advice. Twenty panels know the actual error to 16%.
    """
    assert words in advice(fit(draw(np.random.default_rng(0))), code)

    def experiment(rng):
        data = draw(rng)
        return [(r.params["x"] - truth, r.bse["x"]) for r in (fit(data), refit(data))]

    errors, standard_errors = np.sqrt(np.square(repeat(experiment, 20, seed=0)).mean(axis=0)).T
    before, after = np.abs(np.log(standard_errors / errors))
    assert after < np.log(1.5) < before and after < before / 2


def shocked(rng, n_units=30, n_periods=24):
    """Draw a panel whose regressor and errors each have a part that is common to a period."""
    x, errors = rng.normal(size=(2, n_units, n_periods)) + rng.normal(size=(2, 1, n_periods))
    return table(y=x + errors, x=x)


@pytest.mark.parametrize(
    "words, formula, cov_type",
    [
        ("Add period effects", "y ~ x | id + time", "cluster"),
        ('cov_type="driscoll-kraay"', "y ~ x | id", "driscoll-kraay"),
    ],
)
def test_common_shocks(words, formula, cov_type):
    assert_standard_errors_mend(
        shocked,
        lambda data: model("y ~ x | id", data).fit(),
        lambda data: model(formula, data).fit(cov_type=cov_type),
        "common-shocks",
        words,
    )


def test_too_many_lags():
    assert_standard_errors_mend(
        shocked,
        lambda data: model("y ~ x | id", data).fit(cov_type="driscoll-kraay", lags=22),
        lambda data: model("y ~ x | id", data).fit(cov_type="driscoll-kraay"),
        "too-many-lags",
        "Leave out lags=",
    )


def test_dominant_period():
    """The slope has a shock in each period, which one period cannot tell from the effect."""

    def draw(rng):
        x, errors = rng.normal(size=(2, 30, 24))
        return table(y=rng.normal(1, 1, 24) * x + errors, x=x)

    def one_period(data):
        split = data.eval("others = x * (time != 3)").eval("x = x * (time == 3)")
        return model("y ~ x + others | id", split).fit(cov_type="driscoll-kraay")

    assert_standard_errors_mend(
        draw,
        one_period,
        lambda data: model("y ~ x | id", data).fit(cov_type="driscoll-kraay"),
        "dominant-period",
        "Estimate one effect for many periods",
    )


def test_other_clusters():
    def draw(rng):
        x, errors = rng.normal(size=(2, 60, 20))
        market = rng.integers(25, size=x.shape)
        return table(y=rng.normal(1, 1, 25)[market] * x + errors, x=x, market=market)

    assert_standard_errors_mend(
        draw,
        lambda data: model("y ~ x | id + market", data).fit(),
        lambda data: model("y ~ x | id + market", data).fit(cluster="market"),
        "other-clusters",
        "cluster=",
    )


def test_clusters_split_units():
    def draw(rng):
        x, effects = rng.normal(size=(2, 40, 1)) + np.zeros(12)
        return table(y=x + effects + rng.normal(size=x.shape), x=x)

    def fit(data, cluster):
        return model("y ~ x", data, unit="id", estimator="minimum-distance").fit(cluster=cluster)

    assert_standard_errors_mend(
        draw,
        lambda data: fit(data, "time"),
        lambda data: fit(data, "id"),
        "clusters-split-units",
        "Cluster by the unit",
    )


def test_not_converged():
    bound = pfm.quantreg("y ~ x + z | id", make_panel())
    stopped, raised = bound.fit(0.25, maxiter=1), bound.fit(0.25, maxiter=100)
    assert "Raise maxiter" in advice(stopped, "not-converged")
    optimum = bound.fit(0.25, tol=1e-12).params["x"]
    assert miss(raised, "x", optimum) < miss(stopped, "x", optimum) / 100


def test_a_tied_count_is_mended_by_noise():
    """The regressor raises a count's mean from 2.9 to 3.4, and leaves its median at 3."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(200, 20))
    data = table(y=rng.poisson(2.9 + x / 2), x=x)
    tied = model("y ~ x", data).fit()
    assert "add uniform noise" in advice(tied, "tied-outcome")
    spread = model("y ~ x", data.assign(y=data["y"] + rng.uniform(size=len(data)))).fit()
    medians = [3 + (0.5 - stats.poisson.cdf(2, m)) / stats.poisson.pmf(3, m) for m in (2.9, 3.4)]
    assert_better(tied, spread, "x", medians[1] - medians[0])


def test_a_heap_from_rounding_is_mended_by_noise():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 200, 20))
    data = table(y=(x + 2 * errors + 0.9) // 2 * 2, x=x)
    heaped = model("y ~ x", data, estimator="unconditional").fit()
    assert "add uniform noise" in advice(heaped, "heaped-outcome")
    data["y"] += rng.uniform(-1, 1, len(data))
    assert_better(heaped, model("y ~ x", data, estimator="unconditional").fit(), "x", 1)


def root_mean_squared_errors(draw, *fits):
    """Return each fit's error in the slope of x, which is 1, over ten panels."""

    def experiment(rng):
        data = draw(rng)
        return [fit(data).params["x"] - 1 for fit in fits]

    return np.sqrt(np.square(repeat(experiment, 10, seed=0)).mean(axis=0))


@pytest.mark.parametrize(
    "code, q, share", [("thin-tail", 0.005, 0.5), ("slope-rests-on-few", 0.05, 0.04)]
)
def test_few_observations_beyond_the_quantile_are_mended_by_a_central_one(code, q, share):
    def draw(rng):
        x = 1.0 * (np.arange(500) < 500 * share).reshape(-1, 1)
        return table(y=x + rng.standard_t(5, x.shape), x=x)[["x", "y"]]

    def fit(data, q=q):
        return model("y ~ x", data).fit(q)

    assert "nearer the median" in advice(fit(draw(np.random.default_rng(0))), code)
    outer, central = root_mean_squared_errors(draw, fit, lambda data: fit(data, 0.4))
    assert central < outer / 2


def test_thin_unit_tails():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, (3000, 4))
    data = table(y=x.mean(axis=1, keepdims=True) + x + (1 + x) * rng.normal(size=x.shape), x=x)
    bound = model("y ~ x | id", data)
    outer = bound.fit(0.05)
    text = advice(outer, "thin-unit-tails")
    assert "nearer the median" in text and 'estimator="mundlak"' in text
    truth = 1 + stats.norm.ppf(0.05)
    assert_better(outer, model("y ~ x | id", data, estimator="mundlak").fit(0.05), "x", truth)
    assert miss(bound.fit(0.4), "x", 1 + stats.norm.ppf(0.4)) < miss(outer, "x", truth) / 2


def test_a_lagged_outcome_points_from_mundlak_to_the_default():
    y = np.random.default_rng(0).normal(size=(300, 30))
    for t in range(1, 30):
        y[:, t] += 0.5 * y[:, t - 1]
    data = table(y=y[:, -10:])
    mundlak = model("y ~ lag(y) | id", data, estimator="mundlak").fit()
    assert "default estimator" in advice(mundlak, "lagged-outcome")
    default = pfm.quantreg("y ~ lag(y) | id", data).fit().bias_corrected()
    assert_better(mundlak, default, "lag(y)", 0.5)


def test_a_fixed_effect_that_varies_within_units_is_mended_by_finer_units():
    rng = np.random.default_rng(0)
    late = np.arange(40) // 20 + np.zeros((30, 1))
    x = late + rng.normal(size=late.shape)
    data = table(y=x + 3 * late + rng.normal(size=x.shape), x=x, late=late)
    coarse, fine = (
        model("y ~ x | late", data.drop(columns="time"), unit=unit, estimator="minimum-distance")
        for unit in ("id", "id^late")
    )
    assert 'unit="state^year"' in advice(coarse.fit(), "varies-within-units")
    assert_better(coarse.fit(), fine.fit(), "x", 1)


def test_weak_instruments():
    def experiment(rng):
        z, v, noise = rng.normal(size=(3, 200, 1))
        d = 0.02 * z + v
        data = table(y=d + v + noise / 10, d=d, z=z)[["y", "d", "z"]]
        result = model("y ~ 1 | d ~ z", data, estimator="iv").fit()
        assert "conf_set()" in advice(result, "weak-instruments")
        low, high = result.conf_int().loc["d"]
        return low < 1 < high, any(low < 1 < high for low, high in result.conf_set("d"))

    usual, advised = repeat(experiment, 12, seed=0).mean(axis=0)
    assert usual < 0.7 and advised > 0.9


def test_no_long_run_is_mended_by_period_effects():
    x, y = np.random.default_rng(0).normal(size=(2, 100, 20))
    for t in range(1, 20):
        y[:, t] += x[:, t] + 0.5 * y[:, t - 1]
    data = table(y=y + 1.4 ** np.arange(20), x=x)
    one_way = model("y ~ lag(y) + x | id", data).fit().long_run()
    assert "add period effects" in one_way.attrs["caveats"][-1] and one_way["estimate"].isna().all()
    two_way = model("y ~ lag(y) + x | id + time", data).fit().bias_corrected().long_run(0.01)
    assert two_way["conf_low"][0] < 2 < two_way["conf_high"][0]


def test_unlike_halves_point_to_the_default_correction():
    data = make_panel(100, 12)
    data["x"] = data["year"] + data["x"] / 4
    plain = model("y ~ x | id", data).fit(0.25)
    jackknifed = plain.bias_corrected("jackknife")
    assert "Use bias_corrected()" in advice(jackknifed, "unlike-halves")
    assert plain.bias_corrected().bse["x"] < jackknifed.bse["x"] / 1.25
