import pickle

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit


def test_unknown_rows_are_nan(panel):
    panel["kind"] = np.array(["a", "b"])[panel.index % 2]
    result = fit(panel, "y ~ x + kind | id")
    new = pd.DataFrame({"id": [1, 99, 1, 1], "x": [0, 0, 0, None], "kind": list("aaza")}, [7] * 4)
    with pytest.warns(pfm.DataWarning, match="3 of 4 rows"):
        predicted = result.predict(new)
    np.testing.assert_allclose(predicted, [result.effects["id"][1], np.nan, np.nan, np.nan])


def test_known_labels_match_in_any_type(panel):
    panel["dose"] = np.array(["none", "low", "high", "1"])[panel.index % 4]
    panel["year"] = pd.to_datetime(panel["year"].astype(str))
    result = fit(panel, "y ~ x + dose + C(z > 2) | id + year")
    for dose, year in [("none", panel["year"].astype(str)), ("1", panel["year"].dt.to_period("Y"))]:
        new = panel.assign(id=panel["id"].astype(str), year=year)[panel["dose"] == dose]
        np.testing.assert_allclose(result.predict(new), result.fittedvalues[new.index], atol=1e-8)


def test_effects_that_no_rows_connect_are_not_added(panel):
    apart = (panel["id"] <= 20) == (panel["year"] <= 1996)
    result = fit(panel[apart], "y ~ x | id + year", 0.5)
    with pytest.warns(pfm.DataWarning, match="no chain of rows"):
        assert result.predict(panel).notna().equals(apart)


def test_a_callers_array_is_not_reused_for_other_rows(panel):
    outside = panel["z"].to_numpy()
    result = pfm.quantreg("y ~ x + outside | id", panel).fit()
    np.testing.assert_allclose(
        result.predict(panel.assign(outside=outside)[::-1]), result.predict(panel)[::-1]
    )
    with pytest.raises(pfm.FormulaError, match="no column 'outside'"):
        result.predict(panel[::-1])


def test_time_matters_only_to_terms_that_use_it(panel):
    assert fit(panel).predict(panel.assign(year="soon")).notna().all()
    with pytest.warns(pfm.DataWarning, match="1 of 1 rows"):
        assert fit(panel, "y ~ lag(x) | id").predict(panel[:1]).isna().all()


def test_a_function_left_behind_by_pickling_is_not_swapped_for_another(panel):
    def scale(values):
        return values / 10

    restored = pickle.loads(pickle.dumps(pfm.quantreg("y ~ scale(x) | id", panel).fit()))
    with pytest.raises(pfm.FormulaError, match="could not be pickled"):
        restored.predict(panel)
