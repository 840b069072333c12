import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

import panelformula as pfm
from panelformula.models.quantreg.forecasting.scores import score
from tests.support import make_panel, quietly

DATA = make_panel(5, 30)
QUANTILES = [0.1, 0.3, 0.7, 0.9]


def backtest(formula="lead(y) ~ x | id", data=DATA, q=0.3, start=2017, horizon=None, **options):
    with quietly():
        return pfm.quantreg(formula, data, **options).backtest(q, start=start, horizon=horizon)


def failed(result):
    return set(result.diagnostics().query("not passed")["code"])


def test_forecasts_and_scores_are_those_of_a_loop_over_periods():
    data = make_panel(5, 30, keep=0.9).sample(frac=1, random_state=0)
    result = backtest("lead(y, 2) ~ center(x) | id", data, QUANTILES, 2016, weights="w")
    later = data[["id", "year", "y"]].eval("year = year - 2").set_index(["id", "year"])["y"]
    led = data.join(later.rename("target"), ["id", "year"]).dropna()
    table = result.forecasts
    assert sorted(table.index) == sorted(led.index[led["year"] >= 2016]) and result.horizon == 2
    for year, rows in led[led["year"] >= 2016].groupby("year"):
        past = led[led["year"] <= year - 2]
        with quietly():
            fit = pfm.quantreg("target ~ center(x) | id", past, weights="w").fit(QUANTILES)
            pits = fit.predictive(rows).cdf(rows["target"])
        np.testing.assert_allclose(table.loc[rows.index, QUANTILES], fit.predict(rows), atol=1e-6)
        np.testing.assert_allclose(table.loc[rows.index, "pit"], pits, atol=1e-5)
        for row, unit in rows["id"].items():
            history = past[past["id"] == unit].sort_values("target")
            reached = history["w"].cumsum() >= 0.3 * history["w"].sum()
            assert result.benchmarks.loc[row, 0.3] == history["target"][reached].iloc[0]

    def mean(values):
        return np.average(values, weights=data["w"][table.index])

    errors = [table["outcome"] - forecasts[0.3] for forecasts in (table, result.benchmarks)]
    loss, benchmark = (mean(np.maximum(0.3 * error, -0.7 * error)) for error in errors)
    row = result.tidy().set_index("q").loc[0.3, ["loss", "benchmark", "skill", "coverage"]]
    np.testing.assert_allclose(row, [loss, benchmark, 1 - loss / benchmark, mean(errors[0] <= 0)])


@pytest.mark.parametrize(
    ("formula", "horizon"),
    [
        ("lead(y, 2) ~ scale(y) + I(x - x.mean()) + z.rank() | id", 2),
        ("I(lag(y, -3) - y) ~ poly(x, 2) + outside", 3),
        ("y ~ I(lag(y) / y.std()) + x | id", 0),
    ],
)
def test_changing_later_data_does_not_change_a_forecast(formula, horizon):
    today = 2018 - horizon
    unknown = DATA["year"] > today
    changed = DATA.copy()
    changed.loc[unknown, ["x", "z"]] *= -5
    changed.loc[unknown if horizon else DATA["year"] >= today, "y"] += 50
    tables = []
    for data in DATA, changed:
        outside = data["z"].to_numpy()  # noqa: F841
        with quietly():
            result = pfm.quantreg(formula, data, unit="id").backtest(0.3, start=today)
        tables.append(result.forecasts.assign(benchmark=result.benchmarks[0.3]))
    assert result.horizon == horizon
    is_same = (tables[0] == tables[1])[[0.3, "benchmark"]].all(axis=1)
    assert is_same.tolist() == (tables[0]["period"] == today).tolist()


def test_one_series_with_dates_can_start_in_any_spelling():
    quarters = pd.period_range("2000Q1", periods=30, freq="Q")
    series = DATA[DATA["id"] == 1]
    expected = backtest("lead(y) ~ x", series, time="year").forecasts[0.3]
    for periods, start in (quarters, "2006-11-15"), (quarters.to_timestamp(), "2006Q4"):
        result = backtest("lead(y) ~ x", series.assign(year=periods), start=start, time="year")
        assert result.forecasts[0.3].equals(expected) and len(expected) == 2


def test_workers_change_nothing_and_the_report_shows_the_scores(capsys):
    model = pfm.quantreg("lead(y) ~ x | id", DATA, estimator="moments")
    with parallel_config("threading"):
        result = pickle.loads(pickle.dumps(model)).backtest(QUANTILES, start=2011, n_jobs=2)
    assert result.forecasts.equals(model.backtest(QUANTILES, start=2011, progress=True).forecasts)
    assert "Backtest: 100%" in capsys.readouterr().err
    tidy = pickle.loads(pickle.dumps(result)).tidy()
    assert f"{tidy['skill_p_value'][0]:.3f}" in result.summary().as_text() and not result.caveats
    skill, coverage, pits = result.plot().axes
    assert skill.lines[0].get_ydata()[-1] == pytest.approx(tidy["skill"][0])
    assert coverage.lines[0].get_ydata()[-1] == pytest.approx(tidy["coverage"][0])
    assert len(pits.patches) == 10


def test_the_tests_hold_when_units_crash_together_and_horizons_overlap():
    """At q = 0.1, -0.88 and -1.76 lose the same. The first gains whenever nothing crashes."""
    rng = np.random.default_rng(0)
    positions = np.arange(60).repeat(10)
    ones = np.ones(600)
    forecasts = np.outer([stats.norm.ppf(0.1), -0.88, -0.3], ones)
    benchmarks = np.outer([0.5, -1.76, 0], ones)
    rejections = []
    for _ in range(300):
        shocks = (2 * rng.normal(size=(61, 1)) + rng.normal(size=(61, 10))) / np.sqrt(10)
        outcomes = (shocks[1:] + shocks[:-1]).ravel()
        scores = score(outcomes, forecasts, benchmarks, np.full(3, 0.1), ones, positions, 2)
        rejections.append([scores.coverage_p_value < 0.05, scores.skill_p_value < 0.05])
    coverage, skill = np.mean(rejections, axis=0)
    assert max(coverage[0], skill[1]) <= 0.08 and min(coverage[2], skill[0]) > 0.9


def test_a_tail_that_was_never_reached_counts_each_period_once():
    ones = np.ones(400)
    floor = np.zeros((1, 400))
    scores = score(ones, floor, floor - 1, np.array([0.05]), ones, np.arange(400) // 20, 1)
    assert scores.coverage_p_value == pytest.approx(2 * 0.95**20)
    assert scores.skill_p_value == pytest.approx(0.95**20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 2019}, "start=2019 is outside.*'year' from 1991 to 2018"),
        ({"start": 1990}, "start=1990 is outside"),
        ({"start": "soon"}, "start='soon' is outside"),
        ({"start": 1991}, "refit for year = 1991.*later start="),
        ({"formula": "lead(y) ~ x | id + year"}, "period effects of year"),
        ({"formula": "lead(y) ~ x + C(year) | id"}, r"period effects of C\(year\)"),
        ({"factors": 1}, "estimated factors"),
        ({"estimator": "unconditional"}, "needs conditional quantiles"),
        ({"formula": "lead(y) ~ diff(lead(x)) | id"}, "looks 1 period ahead"),
        ({"formula": "y ~ lag(y) | id", "horizon": 3}, r"lag\(y\) looks 2 periods ahead"),
        ({"formula": "scale(lead(y)) ~ x | id"}, "computed from the whole sample"),
        ({"horizon": 0}, "shorter than the outcome's own lead"),
        ({"formula": "y ~ x"}, "needs the period column"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(pfm.PanelFormulaError, match=message):
        backtest(**arguments)


@pytest.mark.parametrize("trimmed", [False, True])
def test_an_outcome_led_by_hand_is_mended_by_stating_the_horizon(trimmed):
    data = DATA.assign(ahead=DATA.groupby("id")["y"].shift(-3))
    data, regressor = (data.dropna(), "y") if trimmed else (data, "x")
    leaky, stated = (backtest(f"ahead ~ {regressor} | id", data, 0.3, 2016, h) for h in (None, 3))
    assert "outcome-led-by-hand" in failed(leaky) - failed(stated)
    assert "horizon=3" in leaky.caveats[0]
    honest = backtest(f"lead(y, 3) ~ {regressor} | id", start=2016)
    pd.testing.assert_frame_equal(stated.forecasts, honest.forecasts)


def test_forecasts_not_made_are_mended_by_a_later_start():
    data = DATA[(DATA["id"] > 1) | (DATA["year"] >= 2016)]
    early, late = (backtest(data=data, start=start) for start in (2016, 2018))
    assert "forecasts-not-made" in failed(early) - failed(late)
    assert (early.nobs, early.n_skipped, late.nobs, late.n_skipped) == (13, 2, 5, 0)


def test_a_short_backtest_gets_its_tests_from_an_earlier_start():
    model = pfm.quantreg("y ~ x + I(year > 2014) | id", DATA, estimator="moments")
    with pytest.warns(pfm.InferenceWarning, match="2 periods are too few"):
        short = model.backtest(start=2018)
    longer = model.backtest(start=2012)
    assert "backtest-too-short" in failed(short) - failed(longer)
    assert short.tidy()["skill_p_value"].isna().all() and longer.tidy().notna().all(axis=None)
    notes = " ".join(longer.summary().as_text().split())
    assert "4 refits could not yet estimate" in notes and "its own period's x as known" in notes


def test_refits_that_stop_short_are_mended_by_more_iterations():
    model = pfm.quantreg("lead(y) ~ x | id", DATA)
    with quietly():
        hasty, patient = (model.backtest(start=2018, maxiter=limit) for limit in (1, 200))
    assert "not-converged" in failed(hasty) - failed(patient)
    assert patient.forecasts.equals(backtest(q=0.5, start=2018).forecasts)
