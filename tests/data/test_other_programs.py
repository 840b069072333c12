"""Data as Stata, SPSS, R and MATLAB store them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import panelformula as pfm
from panelformula.data.design import Grouping
from panelformula.formula.source import Source
from tests.support import fit, quietly, same


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, value_labels=labels, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def design_of(formula, data, **options):
    return Source(formula, data, {"np": np, "pd": pd, "cutoff": np.float64(0.1)}, **options).build()


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize(
    "test",
    [
        "rate > 0.1",
        "0.3 == rate",
        "rate <= cutoff",
        "abs(rate) > 1 / 10",
        "rate * 100 > 10",
        "lag(rate) >= 0.7",
        "rate.isin([0.1, 0.7])",
        "rate.between(0.1, 0.3)",
        "rate.gt(0.1)",
        "np.greater(rate, 0.1)",
        "rate.map({0.1: 1}).notna()",
        "pd.cut(rate, [-1, 0.1, 1], labels=False) == 1",
    ],
)
def test_single_precision_compares_as_the_numbers_that_were_typed(panel, dtype, test):
    typed = panel.assign(rate=panel.index % 8 / 10)
    stored = typed.astype({"rate": dtype})
    formula = f"y ~ I({test}) | id"
    np.testing.assert_array_equal(design_of(formula, stored).x, design_of(formula, typed).x)


def test_single_precision_in_a_subset_and_in_names(panel):
    data = panel.assign(rate=(panel.index % 4 / 10).astype("float32"))
    design = design_of("y ~ C(rate)", data, subset="rate > 0.1")
    assert design.terms == ("Intercept", "C(rate)[T.0.3]")
    assert len(design.y) == len(panel) / 2


@pytest.fixture
def survey(panel):
    hours = (10 * panel["z"]).astype(int).where(panel.index % 20 > 0, 99)
    labels = {"hours": {99: "refused"}, "sex": {1: "male", 2: "female"}}
    return through_stata(panel.assign(hours=hours, sex=1 + panel["id"] % 2), labels)


@pytest.mark.parametrize(
    "test",
    ["hours != 99", "hours < 99", "sex == 2", "sex.isin([1])", "lag(sex) == 1", "sex.eq(1)"],
)
def test_a_code_behind_a_label_is_never_compared_in_silence(survey, test):
    with quietly(), pytest.raises(pfm.DataError, match="convert_categoricals=False"):
        design_of(f"y ~ I(x * ({test})) | id", survey)
    with quietly(), pytest.raises(pfm.PanelFormulaError, match="convert_categoricals=False"):
        design_of("y ~ x | id", survey, subset=test)


def test_a_label_can_be_compared(survey):
    design = design_of("y ~ x | id", survey, subset="hours != 'refused' and sex == 'male'")
    assert len(design.y) == ((survey.index % 20 > 0) & (survey["id"] % 2 == 0)).sum()


def test_labelled_periods_never_hide_their_gaps(panel):
    uneven = panel.assign(year=panel["year"] + (panel["year"] > 1995))
    labels = {"year": {1990: "baseline"}}
    with pytest.warns(pfm.DataWarning, match="'baseline'"):
        assert len(design_of("y ~ lag(x) | id", through_stata(panel, labels)).y) == 480
    with quietly(), pytest.raises(pfm.DataError, match="gaps cannot be measured"):
        design_of("y ~ lag(x) | id", through_stata(uneven, labels))
    with quietly():
        assert len(design_of("y ~ lag(x) | id", through_stata(uneven, labels), step=1).y) == 480


@pytest.mark.parametrize("column", ["y", "x", "id", "year", "w", "region"])
def test_statas_missing_values_are_missing_in_every_role(panel, column):
    data = panel.assign(**{column: panel[column].mask(panel.index % 9 == 0)})
    options = {"weights": "w", "time": "year"}
    design = design_of(
        "y ~ x + C(region) | id", through_stata(data, convert_missing=True), **options
    )
    expected = design_of("y ~ x + C(region) | id", data, **options)
    assert design.terms == expected.terms
    assert design.dropped == expected.dropped
    np.testing.assert_array_equal(design.x, expected.x)


def test_the_missing_whole_number_of_r_draws_a_warning(panel):
    counts = panel["region"].astype("int32").mask(panel.index == 3, -(2**31))
    with pytest.warns(pfm.DataWarning, match="how R stores"):
        design_of("y ~ region", panel.assign(region=counts))


@pytest.mark.parametrize(
    ("origin", "per_day", "source"),
    [("1582-10-14", 86_400, "SPSS"), ("-0001-12-31", 1, "MATLAB"), ("1899-12-30", 1, "Excel")],
)
def test_the_advice_on_serial_dates_gives_the_right_dates(panel, origin, per_day, source):
    months = (np.datetime64("2001-01") + (panel["year"] - 1990).to_numpy()).astype("M8[D]")
    data = panel.assign(year=per_day * (months - np.datetime64(origin)).astype(np.int64))
    with pytest.raises(pfm.DataError, match=source) as caught:
        design_of("y ~ lag(x) | id", data)
    advice = str(caught.value).partition(" with pd.")[2].partition(").")[0]
    np.testing.assert_array_equal(eval(f"pd.{advice})", {"pd": pd, "data": data}), months)


@pytest.mark.parametrize("never", [np.inf, -np.inf])
def test_infinity_is_a_category(panel, never):
    event_time = (panel["year"] - 1995.0 - panel["id"] % 2).where(panel["id"] > 10, never)
    design = design_of("y ~ C(k, Treatment(-1)) | id + year", panel.assign(k=event_time))
    assert len(design.y) == len(panel)
    assert {f"C(k, Treatment(-1))[T.{level}]" for level in (0, never)} <= set(design.terms)


def test_controls_with_no_event_time_are_not_lost_in_silence(panel):
    event_time = (panel["year"] - 1995.0).where(panel["id"] > 10)
    with pytest.warns(pfm.DataWarning, match="missing throughout 10 units"):
        design_of("y ~ C(k, Treatment(-1)) | id", panel.assign(k=event_time))


def test_codes_are_wide_enough_to_be_multiplied():
    codes = np.array([0, 49_999], dtype=np.int32)
    assert (Grouping("id", codes, pd.RangeIndex(50_000)).codes * 100_000).max() == 4_999_900_000


def test_dates_that_single_precision_has_rounded_draw_a_warning(panel):
    codes = (10_000 * panel["year"] + 1231).astype("float32")
    with pytest.warns(pfm.DataWarning, match="'year' holds labels as floats"):
        design_of("y ~ x | id", panel.assign(year=codes))


def test_periods_that_a_unit_repeats_stay_whole_in_the_jackknife(panel):
    data = panel.assign(id=panel["region"]).query("year > 1990")

    def slope(rows):
        return fit(rows, "y ~ x | id", 0.5, time="year", estimator="exact").params["x"]

    halves = slope(data.query("year <= 1996")) + slope(data.query("year > 1996"))
    result = fit(
        data.sample(frac=1, random_state=0), "y ~ x | id", 0.5, time="year", estimator="exact"
    )
    with quietly():
        corrected = result.bias_corrected("jackknife")
    assert corrected.params["x"] == pytest.approx(2 * slope(data) - halves / 2, abs=1e-4)


def test_periods_that_a_unit_repeats_can_be_summed_by_period(panel):
    data = panel.assign(id=panel["region"])
    options = {"q": 0.5, "cov_type": "driscoll-kraay", "lags": 2}
    with quietly():
        result = pfm.quantreg("y ~ x | id", data, time="year").fit(**options)
        same(pfm.quantreg("y ~ x | id", data[::-1], time="year").fit(**options), result)


@pytest.mark.parametrize("seed", range(8))
def test_neither_types_nor_containers_change_a_number(panel, seed):
    rng = np.random.default_rng(seed)
    data = panel.assign(x=(8 * panel["x"]).round(), w=1.0 + panel.index % 3)
    kinds = ["int16", "int64", "Int32", "float32", "Float64", "int64[pyarrow]", "Sparse[int]"]
    stored = data.astype({name: rng.choice(kinds) for name in ("id", "year", "x", "w", "region")})
    containers = [list, tuple, iter, np.array, pd.Series, pd.Index, pd.array, pl.Series]
    weights = containers[seed](data["w"].tolist())
    subset = containers[seed - 3]((data["z"] < 2.8).tolist())
    formula = "y ~ x + lag(x) + I(x**3) + I(x > 2) + C(region):z | id + year"
    design = design_of(formula, stored, weights=weights, subset=subset)
    expected = design_of(formula, data, weights="w", subset="z < 2.8")
    assert design.terms == expected.terms
    np.testing.assert_array_equal(design.x, expected.x)
    np.testing.assert_array_equal(design.weights, expected.weights)
