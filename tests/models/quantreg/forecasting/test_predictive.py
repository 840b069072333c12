import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import panelformula as pfm
from panelformula.models.quantreg.forecasting.skew_t import SkewT, fit_skew_t
from tests.support import make_panel, quietly

QUANTILES = (0.05, 0.25, 0.75, 0.95)
DATA = make_panel(4, 150)
LAST = DATA[DATA["year"] == DATA["year"].max()]


@cache
def fitted(q=QUANTILES):
    with quietly():
        return pfm.quantreg("y ~ x | id", DATA, estimator="exact").fit(list(q))


def failed(result):
    return set(result.diagnostics().query("not passed")["code"])


def test_the_skew_t_of_2008_is_the_published_one():
    """The parameters are from Puig Codina's replication, and the rest from R's package sn."""
    skew_t = fit_skew_t(np.array([[-5.8785, -1.2218, 2.2660, 5.0222]]), QUANTILES)
    np.testing.assert_allclose(np.ravel(skew_t), [2.117, 2.614, -0.860, 3], atol=5e-4)
    values = [skew_t.quantile(0.05), skew_t.cdf(0.0), skew_t.pdf(0.0), skew_t.shortfall(0.05)]
    np.testing.assert_allclose(np.ravel(values), [-5.870, 0.3980, 0.1414, -10.62], rtol=2e-4)


@pytest.mark.parametrize(("shape", "df"), [(-30, 2), (0, 5), (1.5, 30), (30, 3)])
def test_the_closed_forms_agree_with_integrals_of_the_density(shape, df):
    def density(z):
        tilt = shape * z * np.sqrt((df + 1) / (df + z * z))
        return 2 * student.pdf(z) * stats.t.cdf(tilt, df + 1)

    student = stats.t(df)
    skew_t = SkewT(*np.array([1, 2, shape, df], dtype=float))
    for p in 0.05, 0.9:
        z = (skew_t.quantile(p) - 1) / 2
        points = z - np.append(0, np.geomspace(1e-5, 1e9, 8001))
        heights = density(points)
        assert -integrate.simpson(heights, x=points) == pytest.approx(p, rel=1e-6)
        mean = -integrate.simpson(points * heights, x=points) / p
        assert skew_t.shortfall(p) == pytest.approx(1 + 2 * mean, rel=1e-6)
        assert skew_t.pdf(1 + 2 * z) == pytest.approx(density(z) / 2)
    assert skew_t.pdf(np.inf) == skew_t.cdf(-np.inf) == 0


def test_the_fit_recovers_any_skew_t_and_beats_a_grid_on_other_quantiles():
    rng = np.random.default_rng(0)
    shapes, degrees = np.sinh(rng.uniform(-3, 3, (50, 1))), rng.integers(2, 31, (50, 1))
    truth = SkewT(rng.normal(size=(50, 1)), rng.uniform(0.1, 9, (50, 1)), shapes, degrees)
    levels = np.array(QUANTILES)
    np.testing.assert_allclose(fit_skew_t(truth.quantile(levels), QUANTILES), truth, atol=1e-4)

    rows = np.sort(rng.normal(size=(50, 4)), axis=1)
    misses = np.sum((fit_skew_t(rows, QUANTILES).quantile(levels) - rows) ** 2, axis=1)
    for standard in truth.quantile(levels):
        assert np.all(misses <= np.polyfit(standard, rows.T, 1, full=True)[1] + 1e-9)


def test_the_methods_describe_one_distribution_through_the_predictions():
    forecast = fitted().predictive(LAST)
    misses = (forecast.quantile(QUANTILES) - fitted().predict(LAST)).abs()
    assert forecast.largest_miss == pytest.approx(misses.max(axis=None)) and misses.size == 16
    at_risk = forecast.quantile(0.05)
    assert at_risk.index.equals(LAST.index) and (forecast.shortfall(0.05) < at_risk).all()
    np.testing.assert_allclose(forecast.cdf(at_risk), 0.05)
    slopes = forecast.cdf([0.999, 1.001]).diff(axis=1).iloc[:, 1] / 0.002
    np.testing.assert_allclose(forecast.pdf(1), slopes, rtol=1e-4)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(forecast)).params, forecast.params)
    pits = fitted().predictive().cdf(DATA["y"])
    assert stats.kstest(pits, "uniform").statistic < 0.04


def test_crossings_are_sorted_and_counted_and_unknown_rows_are_nan():
    rows = pd.DataFrame({"id": [1, 1, 1, 99], "x": [0, 1e3, -1e3, 0]})
    with quietly():
        forecast = fitted().predictive(rows)
        n_crossed = (fitted().predict(rows).diff(axis=1) < 0).any(axis=1).sum()
    assert forecast.n_crossed == n_crossed == 1
    assert "1 row had quantiles out of order" in forecast.summary().as_text()
    assert forecast.quantile(0.5).isna().tolist() == [False, False, False, True]
    assert (forecast.params["scale"][:3] > 0).all()


def test_plots_show_the_fitted_distributions():
    forecast = fitted().predictive(DATA[DATA["year"] > 2130][::-1])
    axes = forecast.plot().axes
    assert [panel.get_title() for panel in axes] == ["1", "2", "3", "4"]
    medians = forecast.quantile(0.5).sort_index()[:9]
    np.testing.assert_allclose(axes[0].lines[0].get_xydata(), np.c_[2131:2140, medians])
    assert len(fitted().predictive(LAST).plot().axes[0].patches) == 3 * len(LAST)
    (curve,) = forecast.plot_density(LAST.index[0]).axes[0].lines
    assert integrate.trapezoid(*curve.get_data()[::-1]) == pytest.approx(0.99, abs=1e-3)
    with pytest.raises(pfm.OptionError, match="rows has 0"):
        forecast.plot(0)


def test_a_projection_gives_a_distribution_for_each_horizon():
    with quietly():
        result = pfm.local_projections("y ~ x | id", DATA, horizons=[1, 3]).fit(QUANTILES)
    forecast = result.predictive(LAST)
    assert forecast.shortfall(0.1)[3].equals(result[3].predictive(LAST).shortfall(0.1))
    assert forecast.cdf([0, 1])[1].equals(forecast[1].cdf([0, 1]))
    line = forecast.plot(LAST.index[1]).axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata(), np.c_[[1, 3], forecast.quantile(0.5).iloc[1]])
    assert [len(panel.lines) for panel in forecast.plot_density().axes] == [2] * 4
    with pytest.raises(KeyError, match="Horizon 2 was not fitted"):
        forecast[2]


def test_errors_name_the_cause():
    for result in fitted((0.1, 0.5, 0.9)), fitted()[0.05]:
        with pytest.raises(pfm.OptionError, match=r"at least four quantiles.*Fit more"):
            result.predictive(LAST)
    for formula, estimator in ("y ~ x", "unconditional"), ("y ~ 1 | id | x ~ shifter", "iv"):
        with quietly(), pytest.raises(pfm.OptionError, match="needs conditional quantiles"):
            pfm.quantreg(
                formula, DATA.eval("shifter = x + z"), estimator=estimator
            ).fit().predictive()
    with pytest.raises(pfm.OptionError, match=r"For 5%, write 0\.05"):
        fitted().predictive(LAST).shortfall(5)


def test_extrapolated_tails_are_mended_by_fitting_them():
    with quietly(), pytest.warns(pfm.InferenceWarning, match=r"only from 0\.4 to 0\.6"):
        central = fitted((0.4, 0.45, 0.55, 0.6)).predictive()
    wide = fitted().predictive()
    assert "tails-extrapolated" in failed(central) - failed(wide)
    errors = [
        abs((DATA["y"] < f.quantile(0.05)).groupby(DATA["id"]).mean() - 0.05)
        for f in (central, wide)
    ]
    assert errors[1].max() < errors[0].max() / 2


def test_two_peaks_are_mended_by_the_regressor_that_separates_them():
    data = DATA.assign(regime=DATA.index % 2).eval("y = y + 30 * regime")
    with quietly():
        pooled, split = (
            pfm.quantreg(formula, data).fit(QUANTILES).predictive(data[:20])
            for formula in ("y ~ x", "y ~ x + regime")
        )
    assert "skew-t-misses" in failed(pooled) - failed(split)
    assert split.largest_miss < pooled.largest_miss / 10
