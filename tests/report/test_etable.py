import pickle
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import panelformula as pfm
from tests.support import fit, make_panel, quietly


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


@pytest.fixture
def models(panel):
    return [smf.ols("y ~ x + z", panel).fit(), fit(panel, "y ~ x + z | id + year", [0.25, 0.5])]


def test_etable_puts_ols_beside_the_quantiles(models):
    lines = str(pfm.etable(models, stars=True, digits=2)).splitlines()
    row = next(line for line in lines if line.startswith("x ")).split()
    expected = [models[0].params["x"], *models[1].params.loc["x"]]
    assert row[1:] == [f"{each:.2f}***" for each in expected]
    assert any(line.split() == ["Fixed", "effects:", "year", "yes", "yes"] for line in lines)
    assert any(line.split() == ["Observations", "520", "520", "520"] for line in lines)


def test_etable_options(models, tmp_path):
    options = {"keep": ["z", "x"], "rename": {"z": "Zeta"}, "titles": ["Mean", "Quantiles"]}
    path = tmp_path / "table.tex"
    table = pfm.etable(models, errors="ci", facts=["Rows"], label="t:a", file=path, **options)
    text, (low, high) = str(table), models[0].conf_int().loc["z"]
    assert f"[{low:.3f}, {high:.3f}]" in text and text.index("Zeta") < text.index("\nx ")
    assert "Intercept" not in text and "Estimator" not in text and text.count("Quantiles") == 2
    assert path.read_text() == table.as_latex() and r"\label{t:a}" in table.as_latex()
    assert "Intercept" not in str(pfm.etable(models, drop="Inter"))
    for bad, message in [({"keep": "xx"}, "No term matches"), ({"titles": ["a"]}, "3 columns")]:
        with pytest.raises(pfm.OptionError, match=message):
            pfm.etable(models, **bad)
    with pytest.raises(pfm.OptionError, match=r"Call \.fit\(\) first"):
        pfm.etable([models[1].model])


@pytest.fixture(scope="module")
def short_and_long():
    panel = make_panel()
    return {"Short": fit(panel, "y ~ x | id"), "Long": fit(panel, "y ~ x + z | id")}


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_labelled_rows_and_titles_are_matched_by_label(short_and_long, container):
    controls = container({"Long": "all", "Short": "none"})
    rows = {"Controls": controls, "Only": container({"Long": 3})}
    cells = rows_of(pfm.etable(container(short_and_long), rows=rows))
    assert cells["Controls"] == ["none", "all"] and cells["Only"] == ["", "3"]

    titles = container({"Long": "B", "Short": "A"})
    rows = {"By key": controls, "By title": container({"B": 2, "A": 1})}
    table = pfm.etable(short_and_long, titles=titles, rows=rows)
    assert table.tables[0][0] == ["", "A", "B"]
    assert rows_of(table)["By key"] == ["none", "all"] and rows_of(table)["By title"] == ["1", "2"]

    with pytest.raises(pfm.OptionError, match=r"labelled 'Long', 'Short'.*titles are '\(1\)'"):
        pfm.etable(list(short_and_long.values()), rows={"Controls": controls})


def test_a_series_is_matched_by_quantile_outcome_or_numeric_title(panel):
    several = fit(panel, q=[0.3, 0.6])
    by_quantile = pd.Series({0.6: "upper", 0.3: "lower"})
    assert rows_of(pfm.etable(several, rows={"Half": by_quantile}))["Half"] == ["lower", "upper"]
    outcomes = [several[0.3], fit(panel, "w ~ x | id")]
    means = rows_of(pfm.etable(outcomes, rows={"Mean": panel[["w", "y"]].mean()}))["Mean"]
    assert means == [f"{panel[name].mean():.3f}" for name in ("y", "w")]
    numbered = dict(zip([1, 0], outcomes, strict=True))
    assert rows_of(pfm.etable(numbered, rows={"N": pd.Series(["a", "b"])}))["N"] == ["b", "a"]
    for labels, message in [([1, 0], "is labelled 1, 0"), (["y", "y"], "more than once")]:
        with pytest.raises(pfm.OptionError, match=message):
            pfm.etable(outcomes, rows={"N": pd.Series(["a", "b"], labels)})


@pytest.mark.parametrize("container", [tuple, iter, np.array, pd.Index, pd.Series, pl.Series])
def test_any_container_does_for_a_list(short_and_long, container):
    lists = {"titles": ["A", "B"], "keep": ["z", "x"], "stars": [0.2, 1e-9], "notes": ["a", "b"]}
    lists["facts"] = ["Units", "Estimator"]
    expected = pfm.etable(short_and_long, rows={"Share": [0.25, 0.5]}, **lists)
    options = {name: container(values) for name, values in lists.items()}
    models = short_and_long.values()
    table = pfm.etable(models, rows={"Share": container([0.25, 0.5])}, **options)
    assert table.as_text() == expected.as_text()


def test_numpys_flags_do_for_pythons(short_and_long):
    flags = {"stars": True, "facts": False, "escape": False, "long_run": False}
    from_numpy = {name: np.bool_(value) for name, value in flags.items()}
    assert pfm.etable(short_and_long, **from_numpy) == pfm.etable(short_and_long, **flags)


@pytest.mark.parametrize("digits", [None, 0, 2])
def test_a_number_in_a_row_keeps_its_meaning(short_and_long, digits):
    values = [4e-5, -2.1e-4, 3e-12, 0.3, 2.5e13, np.float32(0.1), Decimal("0.0004"), -np.inf]
    rows = {str(value): value for value in values}
    cells = rows_of(pfm.etable(short_and_long, rows=rows, digits=digits))
    for value in values:
        assert float(cells[str(value)][0]) == pytest.approx(float(value), rel=0.06, abs=0)


@pytest.fixture(scope="module")
def dynamic():
    """Return quantiles of a model with a lagged outcome, and a static model."""
    data = pfm.datasets.load("driving")
    with quietly():
        quantiles = fit(data, "totfatrte ~ lag(totfatrte) + unem + bac08 | state", [0.25, 0.5])
        return quantiles, fit(data, "totfatrte ~ unem | state")


def test_long_run_effects_stand_under_their_own_quantile(dynamic):
    quantiles, static = dynamic
    ols = smf.ols("totfatrte ~ unem", pfm.datasets.load("driving")).fit()
    with quietly():
        mean = quantiles.least_squares()
        models = [static, quantiles, mean, ols]
        table = pfm.etable(models, long_run=True, drop="bac08", rename={"unem": "Jobless"})
    ratios = [
        params["unem"] / (1 - params["lag(totfatrte)"])
        for params in (quantiles.params[0.25], quantiles.params[0.5], mean.params)
    ]
    assert rows_of(table)["Long run: Jobless"] == ["", *(f"{ratio:.3f}" for ratio in ratios), ""]
    assert "Long run: bac08" not in rows_of(table)
    assert pfm.etable(static, long_run=True) == pfm.etable(static)


def test_a_dynamic_model_without_long_run_effects_says_why(panel):
    with quietly():
        table = pfm.etable(fit(panel, "y ~ x + lag(y) + lag(y):z | id"), long_run=True)
    assert "Column 1: No long-run effect is shown. The outcome's past" in table.as_text()


def test_the_caveats_of_long_run_effects_are_footnoted(dynamic):
    quantiles, static = dynamic
    with quietly():
        new_caveats = set(quantiles.long_run().attrs["caveats"]) - set(quantiles.caveats)
        text = " ".join(str(pfm.etable([static, quantiles], long_run=True)).split())
    assert new_caveats
    for caveat in new_caveats:
        assert f"Columns 2 and 3: {caveat}" in text


def test_tables_of_derived_estimates_are_columns(dynamic):
    quantiles, _ = dynamic
    with quietly():
        effects = quantiles.long_run(alpha=0.5)
        doubled = quantiles[0.5].delta_method({"unem": "2 * unem"})
    table = pfm.etable([effects, doubled], errors="ci", keep="unem")
    expected = [*effects.query("term == 'unem'")["estimate"], 2 * quantiles.params[0.5]["unem"]]
    assert rows_of(table)["unem"] == [f"{value:.3f}" for value in expected]
    assert table.tables[0][1] == ["", "q = 0.25", "q = 0.5", "q = 0.5"]
    assert "95%" not in table.as_text()
    for bad, message in [
        (pd.concat([doubled, doubled]), "several rows for 'unem'"),
        (quantiles.params, "no column 'term'"),
    ]:
        with pytest.raises(pfm.OptionError, match=message):
            pfm.etable(bad)
