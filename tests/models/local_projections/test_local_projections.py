import pickle

import numpy as np
import pytest

import panelformula as pfm
from panelformula.models.local_projections import bands
from panelformula.models.quantreg.estimators import ESTIMATORS
from tests.replication.local_projections import Design
from tests.support import make_panel, quietly, same


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_horizon_is_the_regression_of_the_shifted_outcome(cumulative):
    data = make_panel(periods=20, keep=0.9).rename(columns={"y": "a~b"})
    cut = 0.5  # noqa: F841 (the formulas read it)
    model = pfm.local_projections(
        "`a~b` ~ x + I(x > cut) | id",
        data.sample(frac=1, random_state=0),
        horizons=[2, 0],
        cumulative=cumulative,
    )
    result, y = model.fit(0.4), data.set_index(["id", "year"])["a~b"]

    def shifted(h):
        return y.reindex(list(zip(data["id"], data["year"] + h, strict=True))).to_numpy()

    for h in result.horizons:
        by_hand = data.assign(y=shifted(h) - (shifted(-1) if cumulative else 0))
        model = pfm.quantreg("y ~ x + I(x > cut) | id", by_hand)
        same(result[h], model.fit(0.4, cov_type="driscoll-kraay"))
    assert result.tidy()["horizon"].tolist() == [0, 0, 2, 2]
    same(pickle.loads(pickle.dumps(result))[2], result[2])


def test_the_default_removes_the_bias_that_grows_with_the_horizon():
    design = Design(500, 40, 0.8)
    model = pfm.local_projections("y ~ x | id", design.draw(np.random.default_rng(0)), horizons=[4])
    plain, truth = model.fit(), 0.8**4
    corrected = plain.bias_corrected()
    assert abs(corrected[4].params["x"] - truth) < 0.05 < 0.1 < truth - plain[4].params["x"]
    assert "grows with the horizon" in str(corrected.summary()) and not corrected.caveats
    same(plain[4].bias_corrected(), corrected[4])
    with pytest.warns(pfm.InferenceWarning) as caught:
        plain.bias_corrected("analytical")
    assert any("can miss the Nickell bias" in str(each.message) for each in caught)


def test_the_default_holds_in_a_short_persistent_panel_with_honest_standard_errors():
    design, truth, statistics = Design(150, 20, 0.85), 0.85**5, []
    for seed in range(20):
        data = design.draw(np.random.default_rng(seed))
        model = pfm.local_projections("y ~ x | id", data, horizons=[5], estimator="moments")
        with quietly():
            mean = model.fit(cluster="id")[5].least_squares()
            corrected = mean.bias_corrected()
        assert truth - mean.params["x"] > 5 * mean.bse["x"]
        statistics.append((corrected.params["x"] - truth) / corrected.bse["x"])
    assert abs(np.mean(statistics)) < 0.6 and 0.6 < np.std(statistics) < 1.4


def test_horizon_zero_of_a_dynamic_model_is_corrected_as_quantreg_would(panel):
    formula = "y ~ x + lag(y) | id"
    with quietly():
        projection = pfm.local_projections(formula, panel, horizons=[0]).fit(cluster="id")
        same(projection.bias_corrected()[0], pfm.quantreg(formula, panel).fit().bias_corrected())


def test_the_tails_have_a_larger_bias_than_the_median_and_lose_it_too():
    data = Design(900, 20, 0.7, 0.6).draw(np.random.default_rng(0))
    model = pfm.local_projections("y ~ x + lag(y) | id", data, horizons=[3], estimator="exact")
    with quietly():
        corrected = model.fit([0.1, 0.5]).bias_corrected()[3]
    truth = sum(0.6 ** (3 - j) * 0.7**j for j in range(4))
    assert corrected.bias.loc["x", 0.1] < corrected.bias.loc["x", 0.5] - 0.1
    np.testing.assert_allclose(corrected.params.loc["x"], truth, atol=0.09)


def test_a_change_of_regime_is_not_taken_for_bias():
    data = make_panel(20, 60)
    early = data["year"] < 2020
    data["x"] *= np.where(early, 0.4, 1)
    data["y"] = np.where(early, 1, -1) * data["x"] + np.random.default_rng(1).normal(size=len(data))
    with quietly():
        plain = pfm.local_projections("y ~ x | id", data, horizons=[0]).fit(cluster="id")
        moves = [plain.bias_corrected(method)[0].bias["x"] for method in ("auto", "jackknife")]
    assert abs(moves[0]) < 0.5 * plain[0].bse["x"] < 2 * plain[0].bse["x"] < abs(moves[1])


def test_an_omitted_lag_of_the_outcome_is_allowed_for():
    data = Design(500, 30, 0.0, 0.7).draw(np.random.default_rng(0))
    plain = pfm.local_projections("y ~ x | id", data, horizons=[2], estimator="exact").fit()[2]
    with quietly():
        assert abs(plain.bias_corrected().params["x"] - 0.49) < 0.05 < 0.49 - plain.params["x"]


def test_the_correction_of_instrumented_least_squares_is_unbiased():
    data = Design(600, 24, 0.8).draw(np.random.default_rng(0))
    confounder = np.random.default_rng(1).normal(size=len(data))
    data = data.assign(d=data["x"] + confounder, y=data["y"] + 2 * confounder)
    with quietly():
        mean = pfm.local_projections("y ~ 1 | id | d ~ x", data, horizons=[4]).fit(cluster="id")[4]
        mean = mean.least_squares()
        corrected = mean.bias_corrected()
    assert abs(corrected.params["d"] - 0.8**4) < 2.5 * corrected.bse["d"] < -corrected.bias["d"]


def test_a_long_horizon_in_a_short_panel_draws_a_caveat(panel):
    result = pfm.local_projections("y ~ x | id", panel, horizons=range(5)).fit()
    with pytest.warns(pfm.InferenceWarning, match="^Horizons 3, 4: The horizon is over 25%"):
        result.bias_corrected("jackknife")


@pytest.mark.parametrize("options", [{}, {"cluster": "region"}, {"cluster": ["id", "year"]}])
def test_the_covariance_across_horizons_has_each_one_on_its_diagonal(options):
    data = make_panel(periods=20, keep=0.9).sample(frac=1, random_state=0)
    with quietly():
        result = pfm.local_projections("y ~ x | id", data, horizons=[0, 1]).fit(**options)
    cov = bands.covariances(list(result._fits.values()), 0)["x"]
    assert cov[0, 0] == pytest.approx(result.bse.loc["x", 0] ** 2)
    if options.get("cluster") == "region":
        assert cov[1, 1] == pytest.approx(result.bse.loc["x", 1] ** 2)


def test_a_band_widens_less_as_the_horizons_move_together():
    data = make_panel(units=100, periods=20)

    def widening(data):
        with quietly():
            model = pfm.local_projections("y ~ x", data, unit="id", horizons=range(4))
            result = model.fit(cov_type="cluster")
        band, each = (result.conf_int(uniform=u).diff(axis=1)[1][:, "x"] for u in (True, False))
        return (band / each).mean()

    noise = np.random.default_rng(1).normal(size=len(data))
    # Four independent tests need 2.49 in place of 1.96.
    assert widening(data.assign(y=noise)) == pytest.approx(2.49 / 1.96, abs=0.03)
    assert widening(data.assign(y=noise[data["id"]] + noise / 100)) < 1.08


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_gives_every_output(estimator):
    data = make_panel(periods=18).eval("push = x + w")
    formula = "y ~ z | id | x ~ push" if estimator == "iv" else "y ~ x + z | id"
    with quietly():
        model = pfm.local_projections(formula, data, horizons=[0, 1], estimator=estimator)
        result = model.fit([0.4, 0.6]).bias_corrected()
        table, margins = result.tidy(uniform=True), result[0].get_margeff().margeff
    assert np.isfinite(table["conf_low"]).all() and len(result.diagnostics())
    np.testing.assert_allclose(margins[:, "x"], result.params.loc["x", 0])
    assert "h = 1, q = 0.6" in str(pfm.etable(result)) and "horizon" in str(result.summary())


def test_the_plot_shows_the_numbers_and_caveats_are_raised_once(panel):
    with pytest.warns(pfm.InferenceWarning) as caught:
        result = pfm.local_projections("y ~ x | id", panel, horizons=range(3)).fit([0.01, 0.5])
    assert tuple(str(each.message) for each in caught) == result.caveats
    assert sum("whole sample" in each for each in result.caveats) == 1
    figure = result.plot("x", ols=True)
    _, median, mean = (line.get_ydata() for line in figure.axes[0].lines[:3])
    np.testing.assert_allclose(median, result.params.loc["x"][:, 0.5])
    with pytest.warns(pfm.InferenceWarning, match="has a Nickell bias"):
        np.testing.assert_allclose(mean, [each.least_squares().params["x"] for each in result])
    assert "whole sample" in figure.texts[0].get_text()
    with pytest.raises(KeyError, match=r"res\[h\]\[q\]"):
        result[0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizons": 8}, "must list"),
        ({"horizons": [-1]}, "at least 0"),
        ({"horizons": [1, 1]}, "repeats"),
        ({"horizons": range(10**12)}, "limit of 120"),
        ({"horizons": [30]}, "At horizon 30"),
        ({"horizon": [1]}, "horizons"),
        ({"cumulative": "yes"}, "True or False"),
        ({"formula": "y ~ y + x | id"}, "start horizons= at 1"),
    ],
)
def test_bad_input(panel, options, message):
    with pytest.raises(pfm.PanelFormulaError, match=message):
        pfm.local_projections(**{"formula": "y ~ x | id", "data": panel} | options).fit()
