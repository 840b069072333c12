import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit, quietly, same


def previous(values):
    return np.roll(values, 1)


def standardized(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    "term",
    [
        *(f"I(x.{call})" for call in ("shift(1)", "shift(-13)", "diff()", "cumsum()")),
        "I(x.rolling(3).mean())",
        "I(x.ewm(span=3).mean())",
        "I(x.where(x > 0).ffill())",
        "I(x * year.shift(1))",
        "I(x.groupby(region).shift())",
        "I(x.values[::-1])",
        "I(panel.x.shift(1))",
        "x.rolling(3).sum()",
        "np.gradient(x)",
        "np.diff(x)",
        "previous(x)",
        "lag(x.cumsum())",
        "C(region.shift(1))",
    ],
)
def test_what_runs_across_units_is_refused(panel, term):
    for model in (pfm.quantreg, pfm.heterogeneity, pfm.npquantreg):
        with pytest.raises(pfm.FormulaError, match=r"lag\(\)"):
            model(f"y ~ {term} | id", panel)


def test_shifts_that_keep_to_the_unit_or_to_one_series(panel):
    formula = "y ~ I(x.groupby(id).shift()) | id"
    with quietly():
        same(fit(panel, formula), fit(panel, "y ~ lag(x) | id"))
    with pytest.raises(pfm.FormulaError, match="not in the order of 'year'"):
        fit(panel[::-1], formula)
    with pytest.warns(pfm.DataWarning, match="steps over gaps"):
        fit(panel.drop(5), "y ~ I(x.groupby(id).cumsum()) | id")
    series = panel.assign(year=panel.index)
    with quietly():
        same(fit(series, "y ~ I(x.shift())"), fit(series, "y ~ lag(x)", time="year"))
    with pytest.raises(pfm.FormulaError, match="one unit into the next"):
        fit(panel, "y ~ I(x.shift())")


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / np.std(x))",
        "I(x > x[z > 2].median())",
        "I(x / max(x))",
        "I(x * len(x))",
        "np.clip(x, *np.quantile(x, [0.1, 0.9]))",
        "I(x - region.map(x.groupby(region).mean()) * z)",
        "C(pd.cut(x, [-9, 0, 9]))",
        "scale(np.column_stack([x, z]))",
        "x | I(z > z.mean()) + id",
    ],
)
def test_a_prediction_does_not_depend_on_the_other_rows(panel, term):
    result = pfm.quantreg(f"y ~ {term}", panel).fit(0.3)
    for rows in ([3], [200, 7, 100]):
        np.testing.assert_allclose(result.predict(panel.loc[rows]), result.fittedvalues[rows])


@pytest.mark.parametrize(
    "term",
    ["I(x.rank())", "standardized(x)", "standardized(lag(x))", "pd.qcut(x, 4, labels=False)"],
)
def test_what_cannot_be_learned_fits_and_predicts_only_its_own_rows(panel, term):
    result = pfm.quantreg(f"y ~ {term} | id", panel).fit(0.3)
    with quietly():
        np.testing.assert_allclose(result.predict(panel), result.fittedvalues)
    with pytest.raises(pfm.FormulaError, match="which rows come with it"):
        result.predict(panel[:100])


@pytest.mark.parametrize("index", ["shuffled", "text", "levels", "repeated"])
def test_a_callers_function_may_match_by_label_or_by_position(panel, index):
    data = panel.sample(frac=1, random_state=0)
    other = {"text": "r" + data.index.astype(str), "repeated": data.index // 2}
    data = data.set_index(["id", "year"]) if index == "levels" else data
    data = data.set_axis(other.get(index, data.index))
    outside = data["z"] if index == "repeated" else data["z"].sort_index()

    def by_label(values):
        return values * outside

    def by_position(values):
        return pd.Series(values.to_numpy() * data["z"].to_numpy())

    for name in (by_label.__name__, by_position.__name__):
        result = pfm.quantreg(f"y ~ I({name}(x) + w) | id", data).fit(0.3)
        same(result, fit(panel, "y ~ I(x * z + w) | id"))


@pytest.mark.parametrize(
    "test",
    [
        "code == '06'",
        "'06' == code",
        "code.isin(['06'])",
        "code == six",
        "code.astype(str) == '06'",
        "code.str.endswith('6')",
    ],
)
def test_a_comparison_with_text_sees_text(panel, test):
    data, six = panel.assign(code=panel["region"].map("{:02}".format)), "06"
    result = pfm.quantreg(f"y ~ x + I(x * ({test})) | id", data).fit(0.3)
    same(result, fit(panel, f"y ~ x + I(x * (region == {int(six)})) | id"))
    subset = f"not ({test.replace('six', '@six')})"
    assert pfm.quantreg("y ~ x | id", data, subset=subset).fit().n_units == 36


def test_numbers_are_not_compared_with_text(panel):
    with pytest.raises(pfm.DataError, match="never equals the text '06'"):
        fit(panel, "y ~ I(x * (region != '06')) | id")


@pytest.mark.parametrize(
    "query",
    [
        "year > 1992 & region != 3",
        "1992 < year <= 2000 or not x > 0",
        "region in [1, 2, 3] | `odd name` > 2",
        "region not in @some and ~flag",
        "region == @some",
        "flag",
        "z != 2 and abs(x) < sqrt(2)",
        "kind == 'a & b' or kind.isna()",
        "when >= '1994' and when.dt.year < 2001",
        "year > @year",
        "x > x.median()",
        "index >= 26",
    ],
)
def test_a_query_means_what_it_does_in_pandas(panel, query):
    data = panel.assign(flag=panel["w"] > 1, when=pd.to_datetime(panel["year"].astype(str)))
    data["odd name"] = data["z"] = data["z"].where(data.index % 9 > 0)
    data["kind"] = np.array(["a & b", None, "c"])[data.index % 3]
    some, year = [1, 2, 3, 4], 1993
    expected = data.query(query, engine="python", local_dict={"some": some, "year": year})
    result = pfm.quantreg("y ~ x", data, subset=query).fit()
    assert result.resid.dropna().index.equals(expected.index)


def test_a_query_sees_the_formulas_columns(panel):
    data = panel.assign(age=(panel["year"] - 1980).astype("int8"), text=panel["year"].astype(str))
    expected = fit(panel[panel["year"] > 1994])
    for query in ("age * age > 200", "text > 1994", "lag(year) >= 1994"):
        with quietly():
            same(fit(data, subset=query), expected)


def test_a_subset_of_labels_on_two_levels(panel):
    data = panel.set_index(["id", "year"])
    chosen = data.index[panel["year"] > 1992]
    for subset in (chosen, list(chosen), set(chosen)):
        same(fit(data, subset=subset), fit(data.loc[chosen]))
    for table, subset in ((panel, chosen), (data, [[1], [1, 2]]), (panel, "year >")):
        with pytest.raises(pfm.OptionError, match="subset"):
            fit(table, subset=subset)


@pytest.mark.parametrize(
    "term",
    [
        "C(k, Treatment(2)):treated",
        "treated:C(k, contr.treatment(base=2))",
        "C(treated):C(k, Treatment(reference=2))",
        "C(k, Treatment(2)) + C(k, Treatment(2)):treated",
    ],
)
def test_an_event_study_keeps_its_reference(panel, term):
    data = panel.assign(k=(panel["year"] - 1990) // 3, treated=1 * (panel["id"] > 20))
    built = data.assign(**{f"d{j}": data["treated"] * (data["k"] == j) for j in range(5)})
    with quietly():
        result = fit(data, f"y ~ {term} | id + year")
    same(result, fit(built, "y ~ d0 + d1 + d3 + d4 | id + year"))
    assert not any(":" in name for name in result.dropped.columns)
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)


def test_a_reference_that_could_be_estimated(panel):
    data, named = panel.assign(k=panel.index % 3), "C(k, Treatment(1))"
    with pytest.warns(pfm.DataWarning, match=r"\[1\]:x is the reference and is fixed at zero"):
        assert len(fit(data, f"y ~ {named}:x | id").params) == 2
    assert len(fit(data, f"y ~ {named} + {named}:x | id").params) == 5


def test_a_matrix_is_scaled_column_by_column(panel):
    panel.loc[3, "z"] = np.nan
    same(fit(panel, "y ~ scale(np.column_stack([x, z]))"), fit(panel, "y ~ scale(x) + scale(z)"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *[(f"y ~ x {sign} | id", "unfinished") for sign in "+-*:/"],
        ("y ~ x | id +", "unfinished"),
        ("y ~ (x +) + z", "unfinished"),
        ("y ~ x | id + bs(z, df=4)", "gives 4 columns"),
        ("y ~ x | id + lag(region)", "shifts in time"),
        ("y ~ " + ":".join(f"I(x + {j})" for j in range(11)), "limit of 10"),
        ("y ~ " + ":".join(f"C(x > {j / 9})" for j in range(8)), "limit of 7"),
        ("y ~ bs(x, knots=np.linspace(0, 1, 101))", "limit of 100"),
        ("y ~ cr(x, df=np.int64(10**6))", "limit of 100"),
        ("y ~ " + " + ".join(f"np.ones((520, {j}))" for j in (1500, 1501)), "limit of 2,000"),
    ],
)
def test_refusals(panel, formula, message):
    with pytest.raises(pfm.FormulaError, match=message):
        fit(panel, formula)


def test_quantiles_have_a_limit(panel):
    endless = iter(lambda: 0.5, None)
    for model in (pfm.quantreg, pfm.npquantreg):
        with pytest.raises(pfm.OptionError, match="q is past the limit of 1,000"):
            model("y ~ x | id", panel).fit(endless)


def test_results_hold_no_variable_that_only_shares_a_name(panel):
    x = df = mean = year = np.zeros(200_000)
    model = pfm.quantreg("y ~ bs(x - x.mean(), df=4) | id", panel, subset="year > 1990")
    assert len(pickle.dumps(model)) < min(each.nbytes for each in (x, df, mean, year))


def test_threads_leave_the_warning_filters_alone(panel):
    def build(_):
        return pfm.quantreg("y ~ center(x) + C(year) | id", panel)

    build(0)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(build, range(40)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


@pytest.mark.parametrize("term", ["log(z, w)", "np.exp(z, out=w)"])
def test_a_further_argument_is_not_taken_for_the_output(panel, term):
    with pytest.raises(pfm.FormulaError, match="takes 1 argument"):
        fit(panel, f"y ~ {term} | id")


def test_a_function_that_writes_to_its_argument_leaves_the_data_alone(panel):
    def censored(values):
        values.iloc[np.flatnonzero(values < 0)] = 0.0
        return values

    before = panel.copy()
    result = pfm.quantreg("y ~ censored(x) + x | id", panel).fit(0.3)
    pd.testing.assert_frame_equal(panel, before)
    same(result, fit(panel, "y ~ np.maximum(x, 0) + x | id"))


def test_text_that_just_misses_a_label_draws_a_warning(panel):
    data = panel.assign(state=np.array(["NY  ", "OHIO"])[panel["id"] % 2])
    with pytest.warns(pfm.DataWarning, match="never equals 'NY', though it holds 'NY  '"):
        assert fit(data, subset="state != 'NY'").n_units == 40
