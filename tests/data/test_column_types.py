import contextlib
import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import panelformula as pfm
from tests.support import fit, make_panel, quietly, same


def columns_of(panel):
    return {name: column.to_numpy() for name, column in panel.items()}


def test_long_ids_with_a_gap_stay_apart_in_every_kind_of_table(panel):
    ids = [None, *(10**17 + panel["id"][1:]).tolist()]
    columns, masked = columns_of(panel), np.ma.masked_equal([0, *ids[1:]], 0)
    tables = [columns | {"id": each} for each in (ids, masked, pa.array(ids), pl.Series(ids))]
    tables += [pl.DataFrame(tables[0]), pa.table(tables[0])]
    tables += [panel.assign(id=pd.array(ids, kind)) for kind in ("Int64", "int64[pyarrow]", object)]
    if hasattr(pl, "Int128"):
        tables.append(pl.DataFrame(tables[0]).with_columns(pl.col("id").cast(pl.Int128) * 10**9))
    expected = fit(panel[1:])
    for table in tables:
        result = fit(table)
        same(result, expected)
        with pytest.warns(pfm.DataWarning, match="1 of 520"):
            np.testing.assert_allclose(result.predict(table)[1:], expected.fittedvalues, atol=1e-6)


def test_long_ids_in_expressions(panel):
    data = panel.assign(id=10**17 + panel["id"])
    assert fit(data, subset=f"id != {10**17 + 1}").n_units == 39
    assert fit(data, "y ~ x | I(id // 2)").n_units == 21


def test_ids_that_floats_have_rounded_draw_a_warning(panel):
    with pytest.warns(pfm.DataWarning, match="may have become one"):
        fit(panel.assign(id=(2**24 + panel["id"]).astype("float32")))


def test_row_order_never_picks_the_reference(panel):
    words = np.array(["west", "east", "north"])[panel.index % 3].tolist()
    columns, coded = columns_of(panel), pa.array(words).dictionary_encode()
    tables = [
        pl.DataFrame(columns | {"g": pl.Series(words, dtype=pl.Categorical)}),
        pa.table(columns | {"g": coded}),
        panel.assign(g=pd.arrays.ArrowExtensionArray(coded)),
    ]
    for table in tables:
        assert list(fit(table, "y ~ g | id").params.index) == ["g[T.north]", "g[T.west]"]
    listed = pl.Series(words, dtype=pl.Enum(["north", "west", "east"]))
    assert fit(pl.DataFrame(columns | {"g": listed}), "y ~ g | id").params.index[0] == "g[T.west]"


def test_masked_values_are_missing(panel):
    early = panel["year"] < 1993
    ones, x = (np.ma.masked_where(early, each) for each in (np.ones(len(panel)), panel["x"].values))
    results = [fit(panel, weights=ones), fit(panel, subset=ones > 0)]
    results += [fit(columns_of(panel) | {"x": x})]
    results += [pfm.quantreg("y ~ x + z | id", panel.drop(columns="x")).fit(0.3)]
    for result in results:
        same(result, fit(panel[~early]))


@pytest.mark.parametrize("flag", ["{} p", "{} bp", "{} (e)", "{}*", "<{}", "{}kg"])
def test_flagged_numbers_never_become_dummies(panel, flag):
    text = panel["z"].round(1).map(flag.format).where(panel.index % 50 > 0, ":")
    with pytest.raises(pfm.DataError, match=r"looks numeric.*Strip the flags"):
        fit(panel.assign(z=text))


def test_few_numbers_on_most_rows_never_become_dummies(panel):
    text = (panel.index % 2).astype(str).to_numpy(dtype=object)
    text[:3] = "refused", "don't know", "not asked"
    with pytest.raises(pfm.DataError, match="'refused' is not a plain number"):
        fit(panel.assign(z=text))


def test_eurostats_colon_is_missing(panel):
    text = panel["z"].astype(str).mask(panel.index == 3, ": ").mask(panel.index == 9, ": c")
    with pytest.warns(pfm.DataWarning, match="numbers as text"):
        same(fit(panel.assign(z=text)), fit(panel.drop([3, 9])))


def test_a_labelled_stata_code_draws_a_warning(panel, tmp_path):
    data = panel.assign(hours=(3 * panel["z"]).astype(int).where(panel.index % 20 > 0, 99))
    data.to_stata(tmp_path / "a.dta", value_labels={"hours": {99: "refused"}})
    data = pd.read_stata(tmp_path / "a.dta")
    with pytest.warns(pfm.DataWarning, match="'refused'.*convert_categoricals=False"):
        found = fit(data, "y ~ hours | id")
    same(found, fit(data, "y ~ C(hours) | id"))


@pytest.mark.parametrize(
    ("formula", "lost"),
    [
        ("y ~ x + age | id + year", "age"),
        ("y ~ x + center(age) | id + year", "center(age)"),
        ("y ~ x + age + year | id", "year"),
        ("y ~ x + diff(age) | id", "diff(age)"),
        ("y ~ age + x + total", "total"),
        ("y ~ x + stored | id + year", "stored"),
    ],
)
def test_collinearity_up_to_single_precision(panel, formula, lost):
    age = 1980 + panel["id"] / 7 + (panel["year"] - 1990) / 10
    data = panel.assign(age=age, total=age + panel["x"]).astype({"age": "f4", "total": "f4"})
    with pytest.warns(pfm.DataWarning, match="Left out"):
        result = fit(data.assign(stored=data["age"].astype(float)), formula)
    assert list(result.dropped.columns) == [lost]


def test_small_but_real_variation_in_single_precision_is_kept(panel):
    data = panel.assign(x=(2000 + panel["x"] / 100).astype("float32"))
    assert fit(data).params["x"] == pytest.approx(100 * fit(panel).params["x"], rel=0.01)


def odd_columns(count):
    numbers, day = count.tolist(), datetime.datetime(2001, 1, 1)
    yield from (count.astype(kind) for kind in ("f2", "g", ">i4", ">f8", "c16", "S", "u8", "m8[s]"))
    yield count.astype("u8") + np.uint64(2**63)
    makers = [Decimal, lambda j: 10**400 + j, lambda j: (j, "a"), lambda j: [j], lambda j: {j: j}]
    makers += [datetime.time, lambda j: str(j).encode(), lambda j: j if j % 2 else day]
    yield from (pd.Series(list(map(make, numbers)), dtype=object) for make in makers)
    yield from (pd.cut(count, 4), pd.cut(count, 4).astype(object), pd.arrays.SparseArray(count))
    yield pd.arrays.IntervalArray.from_arrays(count, count + 5)
    yield pd.period_range("9000", periods=9, freq="D")[count]
    for values in ([[j] for j in numbers], [{"a": j} for j in numbers], [None] * len(numbers)):
        yield pd.arrays.ArrowExtensionArray(pa.array(values))


def test_no_column_type_in_any_role_ends_in_a_raw_exception():
    data = make_panel(6, 8)
    count = (data["year"] - 1990).to_numpy()
    tables = [data.assign(v=column) for column in odd_columns(count)]
    frame = pl.DataFrame(columns_of(data))
    kinds = [pl.Decimal(10, 2), pl.Binary, pl.Time, pl.Date, pl.Duration]
    tables += [frame.with_columns(v=pl.Series(count).cast(kind)) for kind in kinds]
    tables += [frame.with_columns(v=each) for each in (pl.struct("x"), pl.concat_list("x"), None)]
    roles = [(formula, {}) for formula in ("v ~ x", "y ~ v", "y ~ C(v)", "y ~ x | v")]
    roles += [("y ~ lag(x) | id", {name: "v"}) for name in ("time", "weights", "subset")]
    for table in tables:
        pfm.quantreg("y ~ x | id", table)
        for formula, options in roles:
            with quietly(), contextlib.suppress(pfm.PanelFormulaError):
                pfm.quantreg(formula, table, **options)
