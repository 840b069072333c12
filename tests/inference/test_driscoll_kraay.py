import numpy as np
import pytest

import panelformula as pfm
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.covariances.base import Request
from panelformula.inference.covariances.driscoll_kraay import DriscollKraay
from tests.replication.monte_carlo import repeat
from tests.replication.research_designs import Design
from tests.support import fit, make_panel, quietly, reference

SHOCKED = Design("", 60, 40, 0.5, shocks="ignored", slope=0.0)


@pytest.mark.parametrize("lags", [0, 3])
def test_bartlett_weights_are_those_of_plm(lags):
    table = pfm.datasets.load("grunfeld").sort_values(["firm", "year"])
    columns = table[["invest", "value", "capital"]]
    y, *x = (columns - columns.groupby(table["firm"]).transform("mean")).to_numpy().T
    x, periods = np.array(x), (table["year"] - table["year"].min()).to_numpy()
    rows = np.linalg.solve(x @ x.T, x) * (y - np.linalg.lstsq(x.T, y, rcond=None)[0] @ x)
    data = PanelData(y, x, np.ones(len(y)), periods=periods, positions=periods)
    cov, _ = Auxiliary(DriscollKraay(data, Request([], "", lags, None))).cov(rows)
    expected = reference("driscoll_kraay.csv").query("lags == @lags")["se"]
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), expected, rtol=1e-8)


def test_covers_under_common_shocks_where_unit_clusters_do_not_and_say_so():
    def experiment(rng):
        model = pfm.quantreg(SHOCKED.formula, SHOCKED.draw(rng), estimator="exact")
        fits = model.fit(), model.fit(cov_type="driscoll-kraay")
        covers = [np.prod(each.conf_int().loc["x"] - 1) < 0 for each in fits]
        return *covers, *("driscoll-kraay" in " ".join(each.caveats) for each in fits)

    clustered, robust, warned, warned_still = repeat(experiment, 100, seed=0).mean(axis=0)
    assert clustered < 0.8 and robust >= 0.88 and warned > 0.95 and warned_still == 0


def test_without_common_shocks_it_stays_near_the_unit_clusters_and_nothing_warns():
    def experiment(rng):
        model = pfm.quantreg("y ~ x | id", make_panel(80, 20, rng), estimator="exact")
        fits = model.fit(), model.fit(cov_type="driscoll-kraay")
        return fits[1].bse["x"] / fits[0].bse["x"], any(fit.caveats for fit in fits)

    ratios, warned = repeat(experiment, 60, seed=1).T
    # Three cosines give chi-square(3) / 3 times the variance, and only its excess is added.
    draws = np.random.default_rng(0).chisquare(3, 100_000) / 3
    assert ratios.mean() == pytest.approx(np.sqrt(np.maximum(draws, 1)).mean(), abs=0.07)
    assert np.mean(ratios > 1 + 1e-9) == pytest.approx(np.mean(draws > 1), abs=0.17)
    assert warned.mean() < 0.04


def test_the_jackknife_does_not_inflate_it():
    def experiment(rng):
        model = pfm.quantreg(SHOCKED.formula, SHOCKED.draw(rng), estimator="exact")
        plain = model.fit(cov_type="driscoll-kraay")
        return plain.bse["x"] ** 2, plain.bias_corrected("jackknife").bse["x"] ** 2

    # Here the true ratio is 1.2, and a step between the halves would make it 2.
    plain, jackknifed = repeat(experiment, 30, seed=2).mean(axis=0)
    assert 1 < jackknifed / plain < 1.6


def test_rounding_does_not_decide_which_observations_a_subpanel_holds():
    # In halves this short, some observations' influence is zero but for rounding.
    roads = pfm.datasets.load("driving")
    formula = "lead(y, 4) ~ diff(unem) + lag(diff(y)) + lag(diff(y), 2) | state + year"
    errors = []
    for scale in (1, 3, 7, 100):
        data = roads.assign(y=scale * np.log(roads["totfatrte"]))
        with quietly():
            plain = pfm.quantreg(formula, data).fit([0.25, 0.75], cov_type="driscoll-kraay")
            errors.append(plain.bias_corrected("jackknife").bse.loc["diff(unem)"] / scale)
    np.testing.assert_allclose(errors[1:], [errors[0]] * 3, rtol=1e-6)


def test_serves_every_correction_and_a_cross_section(panel):
    result = pfm.quantreg("y ~ x | id", panel).fit([0.3, 0.6], cov_type="driscoll-kraay", lags=2)
    for method in ("jackknife", "simulation", "analytical"):
        assert "Bartlett weights to 2 lags" in str(result.bias_corrected(method).summary())
    pooled = pfm.quantreg("y ~ x", panel, time="year")
    by_year = pooled.fit(cluster="year").bse * np.sqrt(12 / 13)
    np.testing.assert_allclose(pooled.fit(cov_type="driscoll-kraay", lags=0).bse, by_year)


def test_messages(panel):
    with pytest.raises(pfm.DataError, match="needs the period column"):
        pfm.quantreg("y ~ x | id", panel.drop(columns="year")).fit(cov_type="driscoll-kraay")
    with pytest.raises(pfm.DataError, match="needs 4 periods"):
        pfm.quantreg("y ~ x | id", panel[panel["year"] < 1993]).fit(cov_type="driscoll-kraay")
    with pytest.warns(pfm.PanelFormulaWarning, match="n_boot= has no effect"):
        fit(panel).model.fit(n_boot=200)
