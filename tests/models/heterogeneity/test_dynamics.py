from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import panelformula as pfm
from panelformula.models.heterogeneity import remaining_bias
from tests.replication import okui_yanagi
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly, reference

SHORT_SERIES = pytest.mark.filterwarnings("ignore:The series are too short for so many units")


def by_hand(series, lag=1):
    centred = series - series.mean()
    products = (centred * centred.reindex(series.index - lag).to_numpy()).dropna()
    return (
        series.mean(),
        np.mean(centred**2),
        products.mean(),
        products.mean() / np.mean(centred**2),
    )


def dynamics(data, formula="y ~ 1 | id", lags=1, **options):
    return pfm.heterogeneity(formula, data, **options).fit(lags)


def test_unit_statistics_follow_gaps():
    data = make_panel(keep=0.85)
    units = dynamics(data, lags=2).units
    for label, rows in data.groupby("id"):
        series = rows.set_index("year")["y"]
        np.testing.assert_allclose(units.loc[label], [*by_hand(series), *by_hand(series, 2)[2:]])


@SHORT_SERIES
def test_jackknives_average_every_way_of_cutting(panel):
    def mean_acor(*sizes):
        edges = np.cumsum([0, *sizes])
        tables = (panel[(panel["year"] - 1990).between(a, b - 1)] for a, b in pairwise(edges))
        with quietly():
            return np.mean([dynamics(table).units["acor1"].mean() for table in tables])

    whole, halves = mean_acor(13), (mean_acor(6, 7) + mean_acor(7, 6)) / 2
    thirds = (mean_acor(5, 4, 4) + mean_acor(4, 5, 4) + mean_acor(4, 4, 5)) / 3
    result = dynamics(panel)
    assert result.bias_corrected().params["mean(acor1)"] == pytest.approx(2 * whole - halves)
    expected = 3.536 * whole - 4.072 * halves + 1.536 * thirds
    assert result.bias_corrected("third-order").params["mean(acor1)"] == pytest.approx(
        expected, abs=1e-3
    )


def test_density_and_its_interval_are_the_papers_terms(panel):
    result = dynamics(panel)
    z = (0.2 - result.units["mean"].to_numpy()) / 0.7
    kernel = 0.75 * (1 - z * z) * (abs(z) < 1) / 0.7
    terms = kernel - 0.1 * 105 / 16 * (6 * z**2 - 5 * z**4 - 1) * (abs(z) < 1) / 0.7
    row = result.density("mean", 0.2, 0.7).iloc[0]
    assert row["estimate"] == pytest.approx(kernel.mean())
    assert (row["conf_low"] + row["conf_high"]) / 2 == pytest.approx(terms.mean())
    assert row["conf_high"] - terms.mean() == pytest.approx(
        2.0227 * terms.std(ddof=1) / 40**0.5, 1e-4
    )


@pytest.mark.parametrize("row", list(reference("dpik.csv").itertuples()), ids=lambda row: row.Index)
def test_plugin_bandwidth_agrees_with_kernsmooth(row, wages):
    kernel = {"epanech": "epanechnikov", "normal": "gaussian"}[row.kernel]
    with quietly():
        found = dynamics(wages, "lwage ~ 1 | nr").density(row.statistic, 0.5, "plugin", kernel)
    assert found.attrs["bandwidth"][0] == pytest.approx(row.fine, rel=0.002)
    assert found.attrs["bandwidth"][0] == pytest.approx(row.default, rel=0.02)


@pytest.mark.parametrize("rule", ["plugin", "ce", "rot"])
@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_densities_have_unit_mass_and_follow_the_outcomes_units(rule, kernel):
    data = pfm.simulate.okui_yanagi(300, 25, seed=0)
    first, second = (
        dynamics(each).bias_corrected().density("mean", None, rule, kernel)
        for each in (data, data.assign(y=1000 * data["y"] + 5e6))
    )
    assert integrate.trapezoid(first["estimate"], first["x"]) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(second.iloc[:, 1:] * 1000, first.iloc[:, 1:], atol=1e-6)


@pytest.mark.parametrize("smooth", [False, True])
def test_distribution_functions_rise_within_bounds(panel, smooth):
    result = dynamics(panel)
    curve = result.bias_corrected("third-order").cdf("acor1", smooth=smooth).iloc[:, 1:]
    assert (curve.diff().dropna() >= 0).all(axis=None) and curve.min(axis=None) >= 0
    assert curve.max(axis=None) <= 1
    share = (result.units["acor1"] <= 0).mean()
    assert result.cdf("acor1", 0, smooth)["estimate"][0] == pytest.approx(share, abs=0.05 * smooth)


def test_regressors_and_period_effects_are_removed(panel):
    shocked = panel.assign(y=panel["y"] + 5 * panel["x"] + np.sin(panel["year"]))
    first, second = (dynamics(each, "y ~ x | id + year").units for each in (panel, shocked))
    np.testing.assert_allclose(first.iloc[:, 1:], second.iloc[:, 1:], atol=1e-9)
    assert (first["mean"] - second["mean"]).std() < 1e-9


@SHORT_SERIES
def test_groups_are_separate_fits_and_can_be_compared(panel):
    panel["kind"] = np.where(panel["id"] > 20, "high", "low")
    panel["y"] += 10 * (panel["kind"] == "high")
    result = dynamics(panel, by="kind").bias_corrected()
    alone = dynamics(panel[panel["kind"] == "low"]).bias_corrected()
    pd.testing.assert_series_equal(result.params["low"], alone.params, check_names=False)
    assert result.test_equal_groups().loc["mean(mean)", "p_value"] < 1e-6
    assert set(result.density("mean")["group"]) == {"high", "low"}
    with pytest.raises(pfm.DataError, match="changes within"):
        dynamics(panel, by="year")


@SHORT_SERIES
def test_short_and_constant_units_are_dropped_and_counted(panel):
    panel.loc[panel["id"] == 1, "y"] = 0.1
    panel.loc[(panel["id"] == 3) & (panel["year"] < 1997), "y"] = 2.0
    result = dynamics(panel[(panel["id"] != 2) | (panel["year"] < 1992)])
    assert result.dropped_units == {"too short (under 3 rows)": 1, "constant": 1}
    assert (result.n_units, result.dropped.n_rows) == (38, 15)
    with pytest.warns(pfm.DataWarning, match="1 of 38 units"):
        assert result.bias_corrected().n_units == 37


def test_reproduces_the_papers_densities(monkeypatch):
    # The check of the remaining bias plays no part here, and would take most of the time.
    monkeypatch.setattr(remaining_bias, "_COPIES", 1)
    ours, theirs = okui_yanagi.simulate(60, [("ce", False), ("paper", True)])
    assert not okui_yanagi.compare(ours, okui_yanagi.ROOM).misses
    assert not okui_yanagi.compare(theirs).misses


def test_errors_allow_for_the_slopes_that_were_removed():
    def experiment(rng):
        data = make_panel(100, 6, rng).assign(group=lambda table: table["id"] % 2)
        data["z"] += 10 * data["group"]
        data["y"] += 5 * data["group"]
        result = dynamics(data, "y ~ x + z | id", by="group")
        test = result.test_equal_groups().loc["mean(mean)", "p_value"]
        return result.params.iloc[0, 0], result.bse.iloc[0, 0], test < 0.05

    estimate, error, rejected = repeat(experiment, 150, seed=0).T
    assert error.mean() == pytest.approx(estimate.std(), rel=0.15) and rejected.mean() < 0.1
