import io
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit, quietly


def rows_of(summary):
    return {row[0]: row[1:] for row in summary.tables[0].data}


def test_rows_of_ones_own(panel):
    results = [fit(panel).least_squares(), fit(panel, q=[0.3, 0.6])]
    own = {"Controls": ["No", True], "p": [0.12345, np.nan, 7], "Sample": "all", "Units": "many"}
    rows = rows_of(pfm.etable(results, rows=own))
    assert rows["Controls"] == ["No", "yes", "yes"] and rows["p"] == ["0.123", "", "7"]
    assert rows["Sample"] == ["all"] * 3 and rows["Units"] == ["many"] * 3
    assert rows["Estimator"] == ["OLS", "smoothed", "smoothed"]
    for bad, message in [({"a": [1]}, "1 entries for 3"), ([1], "a dict"), ({"a": {1}}, "a list")]:
        with pytest.raises(pfm.OptionError, match=message):
            pfm.etable(results, rows=bad)


def test_only_the_callers_labels_go_into_latex_unescaped(panel):
    result, math = fit(panel.rename(columns={"z": "z_1"}), "y ~ x + z_1 | id"), r"$\beta_<$"
    options = {"rename": {"x": math, "id": math}, "titles": [math], "rows": {math + "r": [math]}}
    options |= {"notes": math, "caption": math}
    table = pickle.loads(pickle.dumps(pfm.etable(result, escape=False, **options)))
    assert table.as_latex().count(math) == 7 and r"z\_1" in table.as_latex()
    escaped = pfm.etable(result, **options)
    assert math not in escaped.as_latex()
    assert (table.as_html(), table.as_markdown()) == (escaped.as_html(), escaped.as_markdown())


def test_a_shared_caveat_is_printed_once(panel):
    with quietly():
        weak = fit(panel, "y ~ z | id | x ~ w", 0.5)
    for results, named in [([weak] * 3, "1 to 3"), ([weak, fit(panel), weak], "1 and 3")]:
        text = str(pfm.etable(results))
        assert text.count("instruments are weak") == 1
        assert f"Columns {named}: The instruments are weak" in text


def test_results_shaped_like_linearmodels_and_pyfixests():
    def one(value):
        return pd.Series({"x": value})

    def interval(level):
        return pd.DataFrame([[-level, level]], ["x"])

    dependent = SimpleNamespace(vars=["y"], index=SimpleNamespace(names=["id", "year"]))
    panel = SimpleNamespace(
        **{"params": one(1.0), "std_errors": one(0.5), "pvalues": one(0.04), "nobs": 90},
        model=SimpleNamespace(dependent=dependent, entity_effects=True, time_effects=False),
        conf_int=interval,
        entity_info={"total": 9},
    )
    fixest = SimpleNamespace(
        **{"coef": lambda: one(2.0), "se": lambda: one(0.5), "pvalue": lambda: one(0.001)},
        **{"_depvar": "y", "_N": 80, "_fixef": "id+year", "_is_clustered": True},
        confint=lambda alpha: interval(1 - alpha),
        _clustervar=["id"],
    )
    table = pfm.etable([panel, fixest], errors="ci", alpha=0.1, stars=True)
    rows = rows_of(table)
    assert rows["x"] == ["1.000**", "2.000***"] and rows[""] == ["[-0.900, 0.900]"] * 2
    assert rows["Fixed effects: id"] == ["yes", "yes"] and rows["Fixed effects: year"] == [
        "",
        "yes",
    ]


def test_the_tables_of_a_summary(panel):
    result = fit(panel.rename(columns={"x": "<b>"}), "y ~ `<b>` + z | id")
    facts, coefficients = result.summary().tables
    assert facts[0][0] == "Formula:" and "Covariance:" in facts.as_text()
    table = pd.read_csv(io.StringIO(coefficients.as_csv()), index_col=0)
    np.testing.assert_allclose(table["coef"], result.params, atol=1e-4)
    assert "<b>" not in facts.as_html() + coefficients.as_html()
    assert "textless" in facts.as_latex_tabular()
