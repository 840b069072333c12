import numpy as np
import pytest

import panelformula as pfm
from tests.support import all_families, check_loss, dummies, fit, linear_program, make_panel, same


@pytest.mark.parametrize("options", [{}, {"time": "year"}, {"unit": "id"}])
@pytest.mark.parametrize("period", ["year", "region^year"])
def test_the_order_of_the_fixed_effects_does_not_matter(period, options):
    data = make_panel(80)
    first, second = (
        fit(data, f"y ~ lag(x) + z | {effects}", **options).bias_corrected("jackknife")
        for effects in (f"id + {period}", f"{period} + id")
    )
    same(first, second)
    assert second.n_units == 80 and "clustered by id" in str(second.summary())


def test_an_effect_made_of_periods_is_not_the_unit(panel):
    result = fit(panel.assign(era=panel["year"] // 4), "y ~ x | era + id")
    assert result.n_units == 40


def test_all_families_take_a_unit(panel):
    expected = all_families(panel, unit="id + year")
    np.testing.assert_allclose(all_families(panel, unit="year + id"), expected)
    named = pfm.heterogeneity("y ~ x | year", panel, unit="id").fit()
    same(named, pfm.heterogeneity("y ~ x | id + year", panel).fit())
    curves = pfm.npquantreg("y ~ x", panel, unit="id").fit().predict()
    np.testing.assert_allclose(curves, pfm.npquantreg("y ~ x | id", panel).fit().predict())


def test_a_pooled_panel_has_lags_and_clusters(panel):
    result = fit(panel.sample(frac=1, random_state=0), "y ~ lag(y) + x", unit="id")
    by_hand = panel.assign(before=panel.groupby("id")["y"].shift())
    same(result, pfm.quantreg("y ~ before + x", by_hand).fit(0.3, cluster="id"))
    assert result.n_units == 40 and result.effects == {}
    with pytest.warns(pfm.DataWarning, match="40 of 520"):
        np.testing.assert_allclose(result.predict(panel), result.fittedvalues.sort_index())


@pytest.mark.parametrize("effects", [["year"], ["region", "year"]])
def test_a_unit_need_not_have_a_fixed_effect(effects):
    data = make_panel(keep=0.8)
    result = fit(data, "y ~ x + z | " + " + ".join(effects), unit="id", estimator="exact")
    design = np.hstack([data[["x", "z"]], dummies(*(data[name] for name in effects))])
    assert check_loss(result.resid, 0.3) == pytest.approx(linear_program(design, data["y"], 0.3))
    np.testing.assert_allclose(result.predict(data), result.fittedvalues, atol=1e-8)
    assert list(result.effects) == effects and "clustered by id" in str(result.summary())
    for method in ("jackknife", "analytical"):
        assert (result.bias_corrected(method).bias.abs() < result.bse).all()


def test_messages(panel):
    with pytest.raises(pfm.FormulaError, match="needs unit fixed effects"):
        fit(panel, "y ~ x", unit="id", estimator="twostep")
    with pytest.raises(pfm.OptionError, match="unit= and time= both name"):
        fit(panel, unit="year", time="year")
    with pytest.raises(pfm.FormulaError, match="no column 'ids'"):
        fit(panel, unit="ids")


def test_singletons_are_called_that(panel):
    result = fit(panel[(panel["id"] > 2) | (panel["year"] == 1990)])
    assert "2 singletons" in str(result.summary()) and result.dropped.rows == {"one-row unit": 2}
