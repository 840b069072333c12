import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import all_families, fit, quietly, same


def test_shuffled_rows_on_a_duplicated_index(panel):
    panel.loc[5, "x"] = np.nan
    messy = panel.sample(frac=1, random_state=0)
    order = messy.index
    messy.index = np.arange(len(messy)) // 2
    np.testing.assert_allclose(all_families(messy), all_families(panel.dropna()), rtol=1e-6)
    resid = fit(messy).resid
    assert resid.index.equals(messy.index)
    np.testing.assert_allclose(resid, fit(panel).resid[order], atol=1e-8)


def test_missing_values_leave_one_sample_counted_by_reason(panel):
    messy = panel.astype(float)
    for row, name in enumerate(["y", "x", "id", "w", "region"]):
        messy.loc[20 * row, name] = np.nan
    messy.loc[200, "w"] = 0
    result, clean = (
        pfm.quantreg("y ~ x | id", data, weights="w").fit(cluster="region")
        for data in (messy, messy.dropna().drop(200))
    )
    same(result, clean)
    reasons = [f"missing {name}" for name in ("y", "x", "id", "weights", "region")]
    assert result.dropped.rows == dict.fromkeys([*reasons, "zero weight"], 1)
    with pytest.raises(pfm.DataError, match="missing"):
        fit(messy, missing="raise")


def test_values_that_are_not_finite_are_dropped_with_a_warning(panel):
    panel.loc[[3, 4, 5], "z"] = 0, -1, np.inf
    with pytest.warns(
        pfm.DataWarning, match=r"log\(z\) is infinite or undefined in 3 observations"
    ) as caught:
        result = fit(panel, "y ~ log(z) | id")
    assert caught[0].filename.endswith("support.py")
    same(result, fit(panel.drop([3, 4, 5]), "y ~ log(z) | id"))


@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "bs(x, df=4)", "poly(x, 2)"])
def test_one_nan_under_a_learning_transform_costs_one_row(panel, term):
    panel.loc[7, "x"] = np.nan
    with quietly():
        result = fit(panel, f"y ~ {term} | id")
        same(result, fit(panel.dropna(), f"y ~ {term} | id"))
    np.testing.assert_allclose(result.predict(panel.iloc[:5]), result.fittedvalues[:5], atol=1e-8)


def test_one_row_units_change_nothing(panel):
    extra = panel.iloc[:100].assign(id=1000 + np.arange(100) // 2, year=[1990, 1991] * 50)
    extra.iloc[::2, extra.columns.get_loc("y")] = np.nan
    messy = pd.concat([panel, extra])
    assert fit(messy).dropped.rows == {"missing y": 50, "one-row unit": 50}
    np.testing.assert_allclose(all_families(messy), all_families(panel), rtol=1e-6)


def test_a_repeated_period_is_refused_where_order_matters(panel):
    panel["before"] = panel.groupby("id")["y"].shift()
    twice = pd.concat([panel, panel.iloc[[15]]])
    calls = [
        lambda: fit(twice, time="year").bias_corrected("analytical"),
        lambda: fit(twice, "y ~ before | id", time="year").bias_corrected(),
        lambda: fit(twice, "y ~ lag(x) | id"),
        lambda: fit(twice, factors=1),
        lambda: pfm.heterogeneity("y ~ 1 | id", twice),
        lambda: pfm.npquantreg("y ~ x | id", twice, time="year"),
    ]
    for call in calls:
        with quietly(), pytest.raises(pfm.DataError, match="id = 2 and year = 1992"):
            call()


def test_samples_too_small_say_which_way(panel):
    with pytest.raises(pfm.DataError, match=r"No observations are left.*520 missing y"):
        fit(panel.assign(y=np.nan))
    with pytest.raises(pfm.DataError, match="Only one unit"):
        fit(panel[panel["id"] == 1])
    with pytest.raises(pfm.EstimationError, match="too short for the jackknife"):
        fit(panel[panel["year"] < 1992], q=0.5).bias_corrected()


def test_every_form_of_subset(panel):
    mask, first = panel["year"] >= 1993, 1993
    for subset in (mask, mask.to_numpy(), "year >= @first", panel.index[mask], mask[::-1]):
        same(
            pfm.quantreg("y ~ x + z | id", panel, subset=subset).fit(0.3),
            fit(panel[panel["year"] >= first]),
        )
