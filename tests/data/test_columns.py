import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import panelformula as pfm
from tests.support import all_families, fit, quietly, same


@pytest.mark.parametrize("dtype", [object, "string[python]", "string[pyarrow]"])
def test_numbers_held_as_text(panel, dtype):
    text = panel["x"].map(lambda value: f" {value!r} ").astype(dtype)
    text[[1, 20, 40]] = [".", "", "NA"]
    with pytest.warns(pfm.DataWarning, match="'x' holds numbers as text"):
        found = all_families(panel.assign(x=text))
    np.testing.assert_allclose(found, all_families(panel.drop([1, 20, 40])), rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "fix"),
    [("1,5", "decimal="), ("12%", "symbol"), ("\u22123", "minus sign"), ("(3)", "in front")],
)
@pytest.mark.parametrize("column", ["x", "y"])
def test_dressed_numbers_are_refused(panel, value, fix, column):
    panel[column] = panel[column].astype(str)
    panel.loc[9, column] = value
    with pytest.raises(pfm.DataError, match=fix) as caught:
        fit(panel)
    assert repr(value) in str(caught.value) and repr(column) in str(caught.value)


@pytest.mark.parametrize("dtype", ["string[python]", "string[pyarrow]", "category", "dictionary"])
def test_text_types_are_categories(panel, dtype):
    panel["kind"] = np.array(["b", "a", "c"], dtype=object)[panel.index % 3]
    encoded = pd.arrays.ArrowExtensionArray(pa.array(panel["kind"].tolist()).dictionary_encode())
    typed = encoded if dtype == "dictionary" else panel["kind"].astype(dtype)
    result = fit(panel.assign(kind=typed), "y ~ x + kind | id")
    assert result.params["x"] == pytest.approx(fit(panel, "y ~ x + kind | id").params["x"])
    assert len(result.params) == 3


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float64", "float32", "int8", "uint8", "int64[pyarrow]"]
)
def test_numeric_types_do_not_overflow(panel, dtype):
    panel["x"], panel["z"] = (panel["x"] * 12 + 60).round(), (panel["z"] * 40).round()
    formula, typed = "y ~ I(x**2) + x:z + I(x - z) | id", panel.astype({"x": dtype, "z": dtype})
    same(fit(typed, formula), fit(panel, formula))


def test_booleans_are_zero_and_one(panel):
    panel.loc[4, "z"] = np.nan
    expected = fit(panel.assign(z=(panel["z"] > 2).where(panel["z"].notna()).astype(float)))
    same(fit(panel.assign(z=panel["z"].astype("Float64") > 2)), expected)
    same(fit(panel, "y ~ x + I(z > 2) | id"), expected)


def test_ids_of_any_kind(panel):
    unused = pd.Categorical(panel["id"], range(-5, 99))
    tables = [
        panel.assign(id=each) for each in ("u" + panel["id"].astype(str), panel["id"] / 4, unused)
    ]
    tables += [
        panel.set_index(["id", "year"]),
        panel.rename(columns={"year": "k"}).set_index(["id", "k"]),
    ]
    for table in tables:
        np.testing.assert_allclose(all_families(table), all_families(panel), rtol=1e-6)


@pytest.mark.parametrize("twin", ["acme co", "Acme Co ", "Acme\xa0Co", "Acme Co\u200b"])
def test_ids_that_differ_in_case_or_spaces_are_kept_apart(panel, twin):
    panel["id"] = panel["id"].astype(str).replace({"1": "Acme Co", "2": twin})
    with pytest.warns(pfm.DataWarning) as caught:
        assert fit(panel).n_units == 40
    assert f"'Acme Co' and {twin!r}" in str(caught[0].message)


def test_the_reference_is_the_first_level_in_use(panel):
    panel["g"] = pd.Categorical.from_codes(panel.index % 2 + 1, ["unused", "low", "high"])
    assert list(fit(panel, "y ~ g | id").params.index) == ["g[T.high]"]
    result = fit(panel, "y ~ C(g, Treatment('high')) | id")
    assert result.params.index[0].endswith("[T.low]")


@pytest.mark.parametrize("name", ["C", "I", "lag", "log", "np", "año de vida", "a_b & 50% <b>|"])
def test_awkward_names(panel, name):
    spelt = name if name.isalpha() else f"`{name}`"
    formula = "y ~ {0} + log({0}) + lag({0}) + I({0}**2) | id"
    same(
        fit(panel.rename(columns={"z": name}), formula.format(spelt)),
        fit(panel, formula.format("z")),
    )


def test_a_huge_shift(panel):
    panel["x"] = panel["x"].round(4)
    np.testing.assert_allclose(
        all_families(panel.assign(x=panel["x"] + 1e9)), all_families(panel), 1e-4
    )


def test_other_kinds_of_table(panel):
    panel.loc[[3, 30], "x"] = np.nan
    columns = {name: column.to_numpy() for name, column in panel.items()}
    frame = pl.DataFrame(columns)
    frame[30, "x"] = None
    for table in (frame, pa.table(columns), columns):
        np.testing.assert_allclose(all_families(table), all_families(panel), rtol=1e-9)


def test_later_changes_to_the_data_reach_no_result(panel):
    model = pfm.quantreg("y ~ x + z | id", panel)
    expected = model.fit(cluster="region")
    panel.loc[:, "y"] = 0.0
    same(model.fit(cluster="region"), expected)


@pytest.mark.parametrize("kind", ["stata", "excel", "parquet", "csv"])
def test_files_read_back(panel, tmp_path, kind):
    panel["id"] = "unit " + panel["id"].astype(str)
    dated = panel.assign(year=pd.to_datetime(panel["year"].astype(str) + "-12-31"))
    path = tmp_path / ("panel.xlsx" if kind == "excel" else "panel")
    getattr(dated, f"to_{kind}")(path)
    np.testing.assert_allclose(
        all_families(getattr(pd, f"read_{kind}")(path)), all_families(panel), 1e-6
    )


def test_badly_read_files_name_the_cause(panel, tmp_path):
    path = tmp_path / "panel.csv"
    panel.to_csv(path, sep=";", index=False)
    with pytest.raises(pfm.FormulaError, match="wrong separator"):
        fit(pd.read_csv(path))
    panel.to_csv(path, sep=";", decimal=",", index=False)
    with pytest.raises(pfm.DataError, match="decimal="):
        fit(pd.read_csv(path, sep=";"))
    path.write_text("Survey,,,,,,\n" + panel.to_csv(index=False))
    with pytest.raises(pfm.FormulaError, match="lines above its header"):
        fit(pd.read_csv(path))
    path.write_text(panel.to_csv(index=False) + ",,,,,,\n" * 3)
    with quietly():
        np.testing.assert_allclose(all_families(pd.read_csv(path)), all_families(panel), 1e-6)
