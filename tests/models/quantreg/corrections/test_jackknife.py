import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.linalg import threads
from tests.support import dummies, fit, make_panel, quietly, same


def exact(data, effects):
    return fit(data, f"y ~ x + z | {effects}", 0.31, estimator="exact", weights="w")


def test_halves_each_units_own_rows_both_ways():
    data = make_panel(keep=0.85)
    rank, size = data.groupby("id").cumcount(), data.groupby("id")["y"].transform("size")
    sides = [rank < size // 2, rank < (size + 1) // 2]
    halves = [exact(data[rows], "id").params for side in sides for rows in (side, ~side)]
    full = exact(data, "id")
    corrected = full.bias_corrected("jackknife")
    np.testing.assert_allclose(corrected.params, 2 * full.params - sum(halves) / 4, rtol=1e-6)
    np.testing.assert_allclose(corrected.bias, full.params - corrected.params)
    assert full.correction is None and (corrected.bse != full.bse).all()


def test_period_effects_add_unit_halves_that_alternate_by_leverage():
    data = make_panel(periods=12)
    root, x = np.sqrt(data[["w"]].to_numpy()), data[["x", "z"]].to_numpy()
    effects = dummies(data["id"], data["year"]) * root
    within = x * root - effects @ np.linalg.lstsq(effects, x * root, rcond=None)[0]
    leverage = pd.Series(np.square(np.linalg.qr(within)[0]).sum(axis=1)).groupby(data["id"]).sum()
    sides = [data["year"] < 1996, data["id"].map(leverage.rank()) % 2 == 1]
    halves = [exact(data[rows], "id + year").params for side in sides for rows in (side, ~side)]
    full = exact(data, "id + year")
    corrected = full.bias_corrected("jackknife")
    np.testing.assert_allclose(corrected.params, 3 * full.params - sum(halves) / 2, 1e-6)
    np.testing.assert_allclose(corrected.subpanels.T, halves, 1e-6)
    assert list(corrected.subpanels) == ["first half", "second half", "odd units", "even units"]
    assert full.subpanels is None


def test_the_labels_of_the_units_do_not_matter():
    data, formula = pfm.datasets.load("driving"), "log(totfatrte) ~ bac08 | state + year"
    renamed = data.assign(state=(data["state"] * 37 % 101).map("s{}".format))
    with quietly():
        same(
            *(fit(each, formula, 0.5).bias_corrected("jackknife") for each in (data, renamed)), 1e-5
        )


def test_a_term_absent_from_one_half_stays_uncorrected(panel):
    panel["policy"] = (panel["year"] > 1999) & (panel["id"] > 15)
    result = fit(panel, "y ~ x + policy | id")
    with pytest.warns(pfm.InferenceWarning, match="uncorrected.*policy"):
        corrected = result.bias_corrected("jackknife")
    assert corrected.bias["policy"] == 0 and corrected.bias["x"] != 0
    assert corrected.bse["policy"] == pytest.approx(result.bse["policy"])
    assert corrected.tidy().set_index("term")["corrected"].to_dict() == {"x": True, "policy": False}
    labels = [each.get_text() for each in corrected.plot().axes[0].get_yticklabels()]
    assert labels == ["x", "policy (uncorrected)"]
    assert "policy (uncorrected)" in str(corrected.summary())
    assert "Uncorrected in column 1: policy" in str(pfm.etable([corrected]))


def test_without_periods_row_order_is_used_and_said(panel):
    with pytest.warns(pfm.InferenceWarning, match="row order"):
        corrected = fit(panel.drop(columns="year")).bias_corrected("jackknife")
    same(corrected, fit(panel).bias_corrected("jackknife"))


def test_threads_change_nothing(panel, monkeypatch):
    alone = fit(panel, q=[0.3, 0.6]).bias_corrected("jackknife")
    monkeypatch.setattr(threads, "_MIN_ROWS", 1)
    same(fit(panel, q=[0.3, 0.6]).bias_corrected("jackknife"), alone, rtol=1e-12)


@pytest.mark.parametrize("estimator", ["twostep", "penalized"])
def test_an_uncorrected_intercept_keeps_the_fits_level(panel, estimator):
    data = panel.assign(post=panel["year"] >= 1996, z=panel["z"] + 100)
    result = pfm.quantreg("y ~ x + z + post | id", data, estimator=estimator).fit(
        cov_type="cluster"
    )
    with pytest.warns(pfm.InferenceWarning, match="uncorrected.*Intercept, post.*shift of the"):
        corrected = result.bias_corrected("jackknife")
    assert corrected.bias["z"] != 0
    assert corrected.fittedvalues.mean() == pytest.approx(result.fittedvalues.mean())


def test_a_half_that_rests_on_one_unit_is_flagged():
    data = make_panel(60, 12)
    data["law"] = data["year"] >= np.select([data["id"] == 1, data["id"] <= 30], [1993, 1998], 3000)
    result = fit(data, "y ~ x + law | id")
    with pytest.warns(pfm.InferenceWarning, match="One or two clusters.*law"):
        result.bias_corrected("jackknife")
