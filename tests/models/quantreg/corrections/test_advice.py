"""Each caveat is provoked, its advice is followed, and the estimate or its interval gets better."""

import numpy as np
import pytest

import panelformula as pfm
from tests.models.advice import advice, assert_better, miss, table
from tests.replication import local_projections
from tests.replication.research_designs import Design, autoregression
from tests.support import make_panel, quietly


@pytest.fixture(autouse=True)
def _no_warnings():
    with quietly():
        yield


def draw(design, seed=0):
    return design.draw(np.random.default_rng(seed))


def fit(formula, data, q=0.5, **options):
    return pfm.quantreg(formula, data, **{"estimator": "exact"} | options).fit(q)


@pytest.mark.parametrize(
    "design, method, code",
    [
        (Design("", 8000, 4, 0.1), "jackknife", "too-few-periods"),
        (Design("", 300, 10, 0.5, lag=0.7), "analytical", "nickell-bias-remains"),
        (Design("", 200, 8, 0.5, lag=0.9, start="far start"), "jackknife", "halves-disagree"),
    ],
)
def test_a_named_correction_that_does_not_suit_points_to_the_default(design, method, code):
    plain = fit(design.formula, draw(design), design.q)
    named, default = plain.bias_corrected(method), plain.bias_corrected()
    assert "Use bias_corrected()" in advice(named, code)
    assert_better(named, default, design.term, design.truth)
    assert method not in " ".join(default.caveats)


def test_terms_left_uncorrected():
    design = Design("", 5000, 6, 0.1, regressor="common date")
    plain = fit(design.formula, draw(design), 0.1)
    jackknifed = plain.bias_corrected("jackknife")
    assert 'bias_corrected("simulation")' in advice(jackknifed, "terms-left-uncorrected")
    assert_better(jackknifed, plain.bias_corrected("simulation"), "x", design.truth)


def test_standard_error_explodes():
    data = make_panel(60, 12)
    data["x"] *= np.where(data["year"] < 1996, 0.02, 1)
    plain = fit("y ~ x | id", data)
    jackknifed, default = plain.bias_corrected("jackknife"), plain.bias_corrected()
    assert "standard error of x" in advice(jackknifed, "standard-error-explodes")
    assert default.bse["x"] < jackknifed.bse["x"] / 4 and default.bse["x"] < 1.2 * plain.bse["x"]


def test_uncorrected_fits_and_their_least_squares():
    design = Design("", 300, 8, 0.5, lag=0.5)
    plain = fit(design.formula, draw(design))
    assert "Use .bias_corrected()" in " ".join(str(plain.summary()).split())
    assert_better(plain, plain.bias_corrected(), "lag(y)", 0.5)
    mean = plain.least_squares()
    assert "least_squares().bias_corrected()" in advice(mean, "nickell-bias")
    assert_better(mean, mean.bias_corrected(), "lag(y)", 0.5)


def test_serial_correlation():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 500, 40))
    for t in range(2, 40):
        y[:, t] += x[:, t] + 0.3 * y[:, t - 1] + 0.4 * y[:, t - 2]
    data = table(y=y[:, -14:], x=x[:, -14:])
    short = fit("y ~ lag(y) + x | id", data).bias_corrected()
    assert "further lag" in advice(short, "serial-correlation")
    longer = fit("y ~ lag(y) + lag(y, 2) + x | id", data).bias_corrected()
    assert_better(short, longer, "lag(y)", 0.3)


def test_explosive_lags_from_a_common_trend():
    design = Design("", 100, 12, 0.5, lag=0.5)
    data = draw(design)
    data["y"] += 1.4 ** data["time"]
    one_way = fit(design.formula, data).bias_corrected()
    assert "Add period effects" in advice(one_way, "explosive-lags")
    two_way = fit(f"{design.formula} + time", data).bias_corrected()
    assert_better(one_way, two_way, "lag(y)", 0.5)


def test_persistence_not_reproduced():
    shocks = np.random.default_rng(0).normal(size=(1000, 8))
    shocks[:, -1] *= 3
    data = table(y=shocks.cumsum(axis=1))
    levels = fit("y ~ lag(y) | id", data).bias_corrected()
    assert "in changes" in advice(levels, "persistence-not-reproduced").lower()
    # A shock lasts in full: the lag's slope is one in levels, and zero in changes.
    changes = fit("diff(y) ~ lag(diff(y)) | id", data).bias_corrected()
    assert miss(changes, "lag(diff(y))", 0) < miss(levels, "lag(y)", 1) / 1.5


def test_persistent_errors():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, (1500, 6)).cumsum(axis=1)
    data = table(y=x + (0.2 + 0.3 * x) * rng.normal(size=x.shape).cumsum(axis=1), x=x)
    levels = fit("y ~ x | id", data, [0.25, 0.5]).bias_corrected()
    assert "in changes" in advice(levels, "persistent-errors")
    changes = fit("diff(y) ~ diff(x) | id", data, [0.25, 0.5]).bias_corrected()
    assert "persistent" not in " ".join(changes.diagnostics().query("~passed")["code"])
    low, high = changes[0.5].conf_int().loc["diff(x)"]
    assert low < 1 < high


def test_feedback():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 1000, 7))
    x[:, 1:] += errors[:, :-1]
    data = table(y=x + errors, x=x)
    default = fit("y ~ x | id", data, 0.25).bias_corrected()
    text = advice(default, "feedback")
    assert "local_projections(horizons=[0])" in text and "jackknife" not in text
    projection = pfm.local_projections("y ~ x | id", data, horizons=[0], estimator="exact")
    assert_better(default, projection.fit(0.25, cluster="id").bias_corrected()[0], "x", 1)


def test_nonlinear_lag():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(600, 40))
    for t in range(1, 40):
        y[:, t] += 0.4 * np.tanh(y[:, t - 1])
    plain = fit("y ~ np.tanh(lag(y)) | id", table(y=y[:, -17:]))
    simulated = plain.bias_corrected("simulation")
    assert 'bias_corrected("jackknife")' in advice(simulated, "nonlinear-lag")
    jackknifed = plain.bias_corrected("jackknife")
    assert_better(simulated, jackknifed, plain.params.index[0], 0.4)
    assert not jackknifed.caveats


@pytest.mark.parametrize(
    "wrong, code", [("own skew", "unit-skews-differ"), ("upper tail", "not-location-scale")]
)
def test_a_wrong_working_model_matters_less_nearer_the_median(wrong, code):
    results = {}
    for q in (0.1, 0.35):
        design = Design("", 8000, 8, q, wrong=wrong, slope=1.5 if wrong == "upper tail" else 0.5)
        results[q] = fit(design.formula, draw(design), q).bias_corrected(), design.truth
    text = advice(results[0.1][0], code)
    assert "nearer the median" in text and "jackknife" not in text
    outer, inner = (miss(result, "x", truth) for result, truth in results.values())
    assert inner < outer


def test_outlying_lags():
    design = Design("", 300, 12, 0.5, lag=0.6)
    data = draw(design, 6)
    data["y"] += (data["id"] == 0) * (data["time"] >= 10) * 400 * 0.6 ** (data["time"] - 10.0)
    swayed = fit(design.formula, data).bias_corrected()
    assert "without the units" in advice(swayed, "outlying-lags")
    assert_better(swayed, fit(design.formula, data.query("id > 0")).bias_corrected(), "lag(y)", 0.6)


def test_units_of_two_observations_point_to_mundlak():
    design = Design("", 4000, 3, 0.1)
    data = draw(design).query("time < 2 or id < 100")
    # The unit's effect then follows its mean regressors exactly, as Mundlak's estimator assumes.
    errors = np.random.default_rng(1).normal(size=len(data))
    data["y"] = data.groupby("id")["x"].transform("mean") + data["x"] + (1 + data["x"] / 2) * errors
    plain = fit("y ~ x | id", data, 0.1)
    assert 'estimator="mundlak"' in advice(plain.bias_corrected(), "units-too-short")
    with pytest.raises(pfm.EstimationError, match='estimator="mundlak"'):
        fit("y ~ x | id", data.query("time < 2"), 0.1).bias_corrected()
    assert_better(plain, fit("y ~ x | id", data, 0.1, estimator="mundlak"), "x", design.truth)


def test_row_order():
    data = make_panel(200, 12).drop(columns="year").sort_values("y")
    plain = fit("y ~ x + z | id", data)
    jackknifed = plain.bias_corrected("jackknife")
    assert "use bias_corrected()" in advice(jackknifed, "row-order")
    assert_better(jackknifed, plain.bias_corrected(), "x", 1)


@pytest.mark.parametrize(
    "method, code", [("analytical", "horizon-bias-remains"), ("jackknife", "long-horizon")]
)
def test_a_named_correction_of_a_projection_points_to_the_default(method, code):
    data = draw(local_projections.Design(400, 22, 0.8))
    model = pfm.local_projections("y ~ x | id", data, horizons=[6], estimator="exact")
    plain = model.fit(cluster="id")
    named = plain.bias_corrected(method)[6]
    assert "Use bias_corrected()" in advice(named, code)
    assert_better(named, plain.bias_corrected()[6], "x", 0.8**6)


def test_response_changes():
    rng = np.random.default_rng(0)
    early = np.arange(40) < 20
    x = rng.normal(size=(40, 40)) * np.where(early, 0.4, 1)
    data = table(y=np.where(early, 1, -1) * x + rng.normal(size=x.shape), x=x)

    def jackknifed(**options):
        model = pfm.local_projections("y ~ x | id", data, horizons=[0], **options)
        return model.fit(cluster="id").bias_corrected("jackknife")[0]

    assert "subset=" in advice(jackknifed(), "response-changes")
    assert_better(jackknifed(), jackknifed(subset="time >= 20"), "x", -1)


def test_regressor_dynamics():
    rng = np.random.default_rng(0)
    x = autoregression(rng, (1500, 60), 0.6)
    for t in range(1, 60):
        x[:, t] += 0.6 * x[:, t - 1]
    data = table(y=(x + rng.normal(size=x.shape))[:, -16:], x=x[:, -16:])

    def corrected(terms):
        model = pfm.local_projections(f"y ~ {terms} | id", data, horizons=[2], estimator="exact")
        return model.fit(cluster="id").bias_corrected()[2]

    # x is an AR(2) with coefficients 1.2 and -0.36.
    alone, with_lag = corrected("x"), corrected("x + lag(x)")
    assert "Add lags of the regressors" in advice(alone, "regressor-dynamics")
    assert miss(with_lag, "x", 1.2**2 - 0.36) < 2.5 * with_lag.bse["x"]
    assert not advice(with_lag, "regressor-dynamics")
    assert miss(alone, "x", 1.2**2 / 1.36 - 0.36) > 2.5 * alone.bse["x"]


def test_no_caveat_advises_what_the_model_already_has():
    rng = np.random.default_rng(0)
    data = table(y=rng.normal(size=(300, 9)).cumsum(axis=1).cumsum(axis=1).cumsum(axis=1))
    caveats = " ".join(fit("diff(y) ~ lag(diff(y)) | id + time", data).bias_corrected().caveats)
    assert "persistence" in caveats or "explosive" in caveats
    assert "period effects" not in caveats and "in changes" not in caveats
