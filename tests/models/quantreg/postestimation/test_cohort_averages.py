import pickle

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit, make_panel, quietly

FORMULA = "y ~ sunab(start, year) | id + year"


@pytest.fixture(scope="module")
def data():
    """Cohorts of 20 and 40 units with effects of 1 and 3, and 20 units that are never treated."""
    data = make_panel(units=80, periods=6)
    start = np.array([1992, 1994, 1994, np.nan])[data["id"] % 4]
    effect = np.nan_to_num(start - 1991) * (data["year"] >= start)
    return data.assign(start=start, y=data["y"] - data["x"] + effect, w=1.0 + data["id"] % 3)


def mean_fit(data, formula=FORMULA, **options):
    with quietly():
        return fit(data, formula, 0.5, estimator="moments", **options).least_squares()


@pytest.fixture(scope="module")
def expected(data):
    return mean_fit(data).aggregate("event").tidy()[["estimate", "std_error"]]


def test_the_averages_are_those_of_differences_in_differences(data):
    wide = data.pivot(index="id", columns="year", values="y")
    units = data.groupby("id")[["start", "w"]].first()
    cells = []
    for start in (1992, 1994):
        changes = wide.sub(wide[start - 1], axis=0)
        treated, controls = units["start"] == start, units["start"].isna()
        means = [np.average(changes[g], 0, units["w"][g]) for g in (treated, controls)]
        columns = {"k": wide.columns - start, "effect": means[0] - means[1]}
        cells.append(pd.DataFrame(columns).assign(start=start, size=units["w"][treated].sum()))
    cells = pd.concat(cells)

    def mean(chosen):
        return np.average(chosen["effect"], weights=chosen["size"])

    result = mean_fit(data, weights="w")
    path = result.event_study()
    assert path["event_time"].tolist() == list(range(-4, 4))
    np.testing.assert_allclose(path["estimate"], [mean(c) for _, c in cells.groupby("k")], 0, 1e-9)
    treated = cells[cells["k"] >= 0]
    assert result.aggregate().params.to_dict() == pytest.approx({"overall effect": mean(treated)})
    by_cohort = {f"cohort {start}": mean(chosen) for start, chosen in treated.groupby("start")}
    assert result.aggregate("cohort").params.to_dict() == pytest.approx(by_cohort)
    np.testing.assert_allclose(result.aggregate("cell").params, result.params)


def test_quantiles_have_the_coefficients_of_dummies_built_by_hand(data):
    k = data["year"] - data["start"]
    cell = (data["start"].map("g{:g}".format) + k.map("e{:g}".format)).where(k.notna(), "a")
    with quietly():
        result = fit(data, "y ~ sunab(start, year) + z | id + year", [0.3, 0.6])
        by_hand = fit(
            data.assign(cell=cell.mask(k == -1, "a")), "y ~ cell + z | id + year", [0.3, 0.6]
        )
    contrast = {"cell[T.g1992e0]": 1 / 3, "cell[T.g1994e0]": 2 / 3}
    test = by_hand.t_test(contrast)
    on_impact = result.event_study().query("event_time == 0")
    np.testing.assert_allclose(on_impact[["estimate", "std_error"]].T, [test.effect, test.sd], 1e-3)
    assert result.test_pretrends().df == 6
    line = result.plot_event_study().axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), result[0.3].event_study("start")["estimate"])
    for shown in (str(result.summary()), str(pfm.etable([result, mean_fit(data)]))):
        assert "overall effect" in shown and "event time -2" in shown and "\nz " in shown
    assert list(result.get_margeff().margeff[0.3].index) == ["z"]


def test_the_correction_is_the_simulation_and_reaches_the_averages(data):
    with quietly():
        result = fit(data, FORMULA, 0.5)
        corrected = result.aggregate("cohort").bias_corrected()
    assert corrected.correction == "simulation" and corrected.tidy()["corrected"].all()
    np.testing.assert_allclose(corrected.params, [1, 3], atol=0.7)


def as_dates(years):
    return pd.to_datetime(years.astype("Int64").astype(str), format="%Y", errors="coerce")


@pytest.mark.parametrize(
    "recode",
    [
        lambda d: d.fillna({"start": 0}),
        lambda d: d.fillna({"start": 9999}),
        lambda d: d.fillna({"start": np.inf}),
        lambda d: d.fillna({"start": 2030}).sample(frac=1, random_state=0),
        lambda d: d.astype({"start": "Int64"}),
        lambda d: d.astype({"start": "category"}),
        lambda d: d.assign(start=d["start"].map("{:.0f}".format).replace("nan", "never")),
        lambda d: d.assign(start=as_dates(d["start"]), year=as_dates(d["year"])),
        lambda d: d.assign(start=2 * d["start"], year=2 * d["year"]).set_index(["id", "year"]),
    ],
)
def test_the_coding_of_cohorts_changes_no_number(data, expected, recode):
    recoded = recode(data)
    table = mean_fit(recoded).aggregate("event").tidy()
    pd.testing.assert_frame_equal(table[["estimate", "std_error"]], expected)
    with quietly():
        result = fit(recoded, FORMULA, estimator="moments")
    np.testing.assert_allclose(result.predict(recoded[7:40]), result.fittedvalues[7:40])


def test_names_change_no_number(data, expected):
    renamed = data.rename(columns={"start": "first [t]", "year": "class"})
    result = mean_fit(renamed, "y ~ sunab(period=`class`, cohort=`first [t]`) | `class` + id")
    np.testing.assert_allclose(result.aggregate("event").params, expected["estimate"])


def test_the_always_treated_are_dropped_and_counted(data, expected):
    always = data[data["id"] <= 5].assign(id=lambda d: -d["id"], start=1985)
    with pytest.warns(pfm.DataWarning, match="30 observations were dropped"):
        model = pfm.quantreg(FORMULA, pd.concat([data, always]), estimator="moments")
    with quietly():
        result = pickle.loads(pickle.dumps(model.fit()))
        assert result.predict(always).isna().all()
    assert result.dropped.rows == {"treated from the first period": 30}
    np.testing.assert_allclose(result.least_squares().aggregate("event").bse, expected["std_error"])


def test_with_no_one_never_treated_the_last_cohort_is_the_control(data):
    with pytest.warns(pfm.DataWarning, match="last cohort, 1994, serves as the control"):
        model = pfm.quantreg(FORMULA, data, subset="start > 0")
    with quietly():
        result = model.fit()
    assert result.dropped.rows["in periods with no control"] == 60 * 2
    by_hand = data[(data["year"] < 1994) & (data["start"] > 0)]
    by_hand = by_hand.assign(start=by_hand["start"].replace(1994, np.nan))
    np.testing.assert_allclose(result.least_squares().params, mean_fit(by_hand).params)
    assert "last cohort, 1994" in " ".join(str(result.summary()).split())


def test_gaps_in_the_calendar_and_in_the_controls(data, expected):
    with pytest.warns(pfm.DataWarning, match="Cohort 1994 is not observed in the period before"):
        pfm.quantreg(FORMULA, data[(data["year"] != 1993) | (data["start"] != 1994)])
    late_gap = data[(data["year"] < 1995) | data["start"].notna()]
    with pytest.warns(pfm.DataWarning, match="60 observations were dropped, since no control"):
        pfm.quantreg(FORMULA, late_gap)
    np.testing.assert_allclose(
        mean_fit(late_gap).aggregate("event").params[:4], expected["estimate"][:4]
    )


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ sunab(start, year):x | id + year", pfm.FormulaError, "by itself"),
        ("y ~ sunab(start + 1, year) | id + year", pfm.FormulaError, "names of two columns"),
        ("y ~ sunab(start) | id + year", pfm.FormulaError, "names of two columns"),
        ("y ~ sunab(start, year) | id", pfm.FormulaError, "period fixed effects"),
        ("y ~ sunab(start, year)", pfm.FormulaError, "needs the unit"),
        ("lead(y) ~ sunab(start, year) | id + year", pfm.FormulaError, "lead"),
        (
            "y ~ I(year >= start) + sunab(start, year) | id + year",
            pfm.EstimationError,
            "other term",
        ),
        ("y ~ sunab(year, start) | id + year", pfm.FormulaError, "seems to be the period"),
        ("y ~ 1 | id + year | x ~ sunab(start, year)", pfm.FormulaError, "among the regressors"),
        ("y ~ sunab(year, year) | id + year", pfm.DataError, "same in all"),
        ("y ~ sunab(never, year) | id + year", pfm.DataError, "no unit starts"),
        ("y ~ sunab(at_once, year) | id + year", pfm.DataError, "no controls"),
    ],
)
def test_what_identifies_nothing_is_refused(data, formula, error, message):
    with quietly(), pytest.raises(error, match=message):
        pfm.quantreg(formula, data.assign(never=0, at_once=1993).fillna({"start": np.inf}))


def test_other_models_have_no_cohorts(data):
    with pytest.raises(pfm.OptionError, match="no cohorts"):
        fit(data, q=0.5).aggregate()
    with pytest.raises(pfm.FormulaError, match="Only quantreg"):
        pfm.npquantreg("y ~ x + sunab(start, year) | id", data)


def test_tiny_cohorts_leave_standard_errors_of_the_right_order():
    data = make_panel(units=40, periods=8)
    data["start"] = data["id"].map(dict(enumerate([1992] * 2 + [1994] * 4 + [1996] * 10, 1)))
    with quietly():
        result = fit(data, "y ~ sunab(start, year) + x | id + year", 0.5)
        ratios = result.aggregate("event").bse / result.least_squares().aggregate("event").bse
    assert ratios.between(0.5, 4).all()
