import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelformula as pfm
from panelformula.data.calendar.finding import find_panel
from panelformula.data.labels import read_labels
from panelformula.data.table import Table
from tests.support import all_families, fit, make_panel, quietly, same

LAGGED = "y ~ lag(x) + z | id"
COUNT = np.arange(13)


def days(start, freq, periods=13, **options):
    return pd.date_range(start, periods=periods, freq=freq, **options)


def dated(panel, periods):
    return panel.assign(year=pd.Series(periods).take(panel["year"] - 1990).array)


def lagged_rows(data):
    table = Table(data)
    panel = find_panel(table, read_labels(table.column("id"), print), "year", None)
    return panel.earlier(1, "lag()")


def rows_by_hand(data):
    keys = pd.MultiIndex.from_frame(data[["id", "year"]])
    return keys.get_indexer(pd.MultiIndex.from_arrays([data["id"], data["year"] - 1]))


MONTHS = pd.period_range("1999-08", periods=13, freq="M")
WAVES = [1968, 1969, 1970, 1971, 1973, 1975, 1977, 1978, 1980, 1982, 1983, 1985, 1990]
CALENDARS = {
    **{f"{k} days": days("2020-01-01", f"{k}D") for k in (2, 3, 8, 10, 28, 30, 45, 91, 400)},
    "36 hours": days("2020-01-01", "36h"),
    "250 ms": days("2020-01-01", "250ms"),
    "twice a month": days("2020-01-01", "SMS"),
    "dekads": pd.to_datetime([f"2020-{1 + j // 3}-{1 + 10 * (j % 3)}" for j in COUNT]),
    "last weekdays": days("2020-01-01", "BME"),
    "53-week years": days("2000-01-01", pd.offsets.FY5253(weekday=5, startingMonth=12)),
    "winter fieldwork": days("2000-01-01", "YS") + pd.to_timedelta(40 * np.sin(COUNT) // 1, "D"),
    "three days a week": days("2021-03-01", pd.offsets.CDay(weekmask="Mon Wed Fri")),
    "offsets": days("2021-03-22", "D", tz="Europe/London").astype(str),
    "offsets on weekdays": days("2021-03-22", "B", tz="Europe/Paris").astype(str),
    "offsets by the hour": days("2021-10-30 20:00", "h", tz="Europe/Paris").astype(str),
    "local midnights in UTC": days("2021-03-22", "D", tz="Europe/London").tz_convert("UTC"),
    "far periods": pd.period_range("1200", periods=13, freq="Y"),
    "far months": [f"{1400 + j // 12}m{j % 12 + 1}" for j in COUNT],
    "durations": pd.to_timedelta(30 * COUNT, "D"),
    "times of day": [f"{9 + j // 2}:{30 * (j % 2):02}" for j in COUNT],
    "day -6": [f"day {j - 6}" for j in COUNT],
    "t-6": [f"t{j - 6:+}" for j in COUNT],
    "wave-9": [f"wave-{j + 1}" for j in COUNT],
    "World Bank": [f"{j} [YR{j}]" for j in 2001 + COUNT],
    "World Bank months": MONTHS.strftime("%YM%m [YR%YM%m]"),
    "Eurostat days": days("2020-02-20", "D").strftime("%YM%mD%d"),
    "1Q99": [f"{j % 4 + 1}Q{(98 + j // 4) % 100:02}" for j in COUNT],
    "Jan-50": (MONTHS - 600).strftime("%b-%y"),
    "31-Dec-68": days("1962-01-01", "YE").strftime("%d-%b-%y"),
    "12/31/68": days("1962-01-01", "YE").strftime("%m/%d/%y"),
    "yyyymmddhh": days("2020-01-01 18:00", "h").strftime("%Y%m%d%H").astype("int64"),
    "rounded twelfths": np.round(2001 + COUNT / 12, 2),
    "ordered waves": pd.Categorical(WAVES, ordered=True),
    "ordered backwards": pd.Categorical(COUNT[::-1], COUNT[::-1], ordered=True),
    "bins": pd.cut(COUNT, np.arange(-1, 13)),
    "uneven intervals": pd.IntervalIndex.from_breaks([0, *WAVES]),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_lags_and_their_predictions_on_any_calendar(name):
    plain = make_panel(12).drop([4, 30]).sample(frac=1, random_state=0)
    data = dated(plain, CALENDARS[name])
    np.testing.assert_array_equal(lagged_rows(data), rows_by_hand(plain))
    result = fit(data, "y ~ lag(x) | id + year", estimator="moments")
    late = data[(plain["year"] > 1995) & (plain["id"] > 9)]
    with pytest.warns(pfm.DataWarning, match="3 of 21 rows"):
        predicted = result.predict(late).dropna()
    np.testing.assert_allclose(predicted, result.fittedvalues[predicted.index])


# Each is a run of periods, and one that lies between the fifth and the sixth.
ODD = {
    "two years": (1990 + 2 * np.arange(30), 1999),
    "half a year": (1990.0 + np.arange(30), 1994.5),
    "quarters": (2001 + np.arange(30) / 4, 2002.07),
    "yyyymm": (days("2001-08", "MS", 30).strftime("%Y%m").astype(int), 200113),
    "yyyymmdd": (days("2001-01", "ME", 30).strftime("%Y%m%d").astype(int), 20010599),
    "year ends": (days("1990", "YE", 30), pd.Timestamp("1995-06-30")),
    "quarter ends": (days("1990", "QE", 30), pd.Timestamp("1991-05-15")),
    "month ends": (days("1990", "ME", 30), pd.Timestamp("1990-06-12")),
    "weeks": (days("2021-03-05", "7D", 30), pd.Timestamp("2021-04-03")),
    "ten days": (days("2021-03-01", "10D", 30), pd.Timestamp("2021-04-13")),
    "Saturday": (days("2021-03-01", "B", 30), pd.Timestamp("2021-03-06")),
    "holiday": (days("2021-03-02", "B", 31).delete(5), pd.Timestamp("2021-03-09")),
    "six-day weeks": (days("2021-03-02", pd.offsets.CDay(weekmask="1111110"), 30), "2021-03-07"),
    "a time of day": (days("2021-03-01", "D", 30), pd.Timestamp("2021-03-05 14:31:07")),
    "hours": (days("2021-03-01", "h", 30), pd.Timestamp("2021-03-01 04:20")),
}


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(ODD)), st.integers(0, 999), st.sampled_from([1.0, 0.85]), st.booleans())
def test_neither_an_odd_row_nor_holes_nor_row_order_move_any_other_lag(name, seed, keep, spoil):
    periods, odd = ODD[name]
    plain = make_panel(12, 30, seed, keep).sample(frac=1, random_state=seed)
    data = dated(plain, periods)
    if spoil:
        row = (
            data[plain["year"] == 1994][:1]
            if name != "month ends"
            else data[plain["year"] == 1995][:1]
        )
        odd = pd.Timestamp(odd) if isinstance(odd, str) else odd
        data = pd.concat([data, row.assign(year=odd)])
    np.testing.assert_array_equal(lagged_rows(data), [*rows_by_hand(plain), *[-1] * spoil])


def test_a_change_of_fiscal_year_end_costs_one_lag_and_is_named(panel):
    moved = (panel["id"] == 1) & (panel["year"] > 1998)
    ends = pd.to_datetime(panel["year"].astype(str) + np.where(moved, "-06-30", "-12-31"))
    with pytest.warns(
        pfm.DataWarning, match="4 observations are off.*id = 1 and year = 1999-06-30"
    ):
        result = fit(panel.assign(year=ends), LAGGED)
    assert result.dropped.rows == {"no period to build lag(x) from": 41}


def test_units_may_each_have_their_own_year_end(panel):
    ends = [pd.Timestamp(year, 1 + unit % 12, 28) for unit, year in panel[["id", "year"]].values]
    same(fit(panel.assign(year=ends), LAGGED), fit(panel, LAGGED))


def test_units_that_date_a_month_differently_share_it(panel):
    data = dated(panel, days("2001-01", "MS"))
    data["year"] += pd.to_timedelta(panel["id"] % 3, "D")
    same(fit(data, factors=1), fit(panel, factors=1))


def test_dynamics_drop_and_count_a_row_between_two_periods(panel):
    data = panel.assign(year=2 * panel["year"])
    with pytest.warns(pfm.DataWarning, match="1 observation is off.*year = 3985"):
        result = pfm.heterogeneity(
            "y ~ 1 | id", pd.concat([data, data[:1].assign(year=3985)])
        ).fit()
    same(result, pfm.heterogeneity("y ~ 1 | id", panel).fit())
    assert result.dropped.rows == {"off the calendar": 1}


@pytest.mark.parametrize("as_dates", [False, True])
def test_uneven_waves_keep_the_calendar_and_warn_of_the_loss(panel, as_dates):
    waves = pd.to_datetime([str(each) for each in WAVES]) if as_dates else WAVES
    with pytest.warns(pfm.DataWarning, match="loses 320 of 520 observations, 280 of them to gaps"):
        assert fit(dated(panel, waves), LAGGED).nobs == 200


@pytest.mark.parametrize(
    ("periods", "step", "k"),
    [
        (1990 + COUNT, 2, 2),
        (1990 + COUNT, "2 years", 2),
        (1990 + COUNT / 4, 0.5, 2),
        (1990 + COUNT / 4, "quarter", 1),
        (MONTHS, "quarter", 3),
        (MONTHS.strftime("%Y%m").astype(int), "2 months", 2),
        (days("2020", "5D"), "10 days", 2),
        (days("2020", "12h"), pd.Timedelta(days=1), 2),
        (days("2020", "B"), "trading day", 1),
        (days("2020", "B"), "week", 5),
    ],
)
def test_a_stated_step(panel, periods, step, k):
    same(fit(dated(panel, periods), LAGGED, step=step), fit(panel, f"y ~ lag(x, {k}) + z | id"))


def test_all_families_take_a_step(panel):
    months = np.random.default_rng(0).integers(1, 13, len(panel))
    data = panel.assign(year=pd.to_datetime({"year": panel["year"], "month": months, "day": 1}))
    found = all_families(data, regressor="lag(x)", step="year")
    np.testing.assert_allclose(found, all_families(panel, regressor="lag(x)"), rtol=1e-6)


@pytest.mark.parametrize(
    ("periods", "step", "message"),
    [
        *[(COUNT, bad, "positive number") for bad in (0, -1, True, np.nan, "eon", "0 days", [1])],
        (COUNT, "month", "does not fit"),
        (MONTHS, 1, "needs a unit"),
        (days("2020", "D"), "month", "does not fit"),
    ],
)
def test_a_step_that_does_not_fit(panel, periods, step, message):
    with pytest.raises(pfm.OptionError, match=message):
        fit(dated(panel, periods), step=step)
    with pytest.raises(pfm.OptionError, match="needs the period column"):
        fit(panel.drop(columns="year"), step=1)


EXCEL = pd.Timestamp("1899-12-30")


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([f"FY{j % 100:02}" for j in 1995 + COUNT], "without their century"),
        ((1995 + COUNT) % 100, "without their century"),
        ([f"{j} years ago" for j in COUNT], "may count backwards"),
        (days("2020-01-25", "D").strftime("%b %d"), "the day or the year"),
        ((days("2001", "YE") - EXCEL).days, "origin='1899-12-30'"),
        ((days("2001", "ME") - EXCEL).days, "origin='1899-12-30'"),
        ([*days("2001", "YE", 12), 41639], "origin='1899-12-30'"),
        ((days("2001", "QE") - pd.Timestamp(0)).days * 86_400, "unit='s'"),
        (COUNT * 1j, "on a calendar"),
    ],
)
def test_periods_that_would_be_misread_are_refused(panel, periods, message):
    for model, formula in ((pfm.quantreg, LAGGED), (pfm.heterogeneity, "y ~ 1 | id")):
        with pytest.raises(pfm.DataError, match=message):
            model(formula, dated(panel, periods), time="year")


def test_predict_reads_ordered_words_also_as_plain_text(panel):
    words = list("zyxwvutsrqpon")
    data = dated(panel, pd.Categorical(words, words, ordered=True))
    result = fit(data, LAGGED, factors=1)
    for new in (data, data.astype({"year": str})):
        with quietly():
            np.testing.assert_allclose(result.predict(new), result.fittedvalues)


@pytest.mark.parametrize("names", [("year", "id"), ("fyear", "gvkey"), ("k", "j"), (None, None)])
def test_the_period_may_lead_the_index(panel, names):
    data = panel.set_index(["year", "id"]).rename_axis(names)
    result = fit(data, "y ~ lag(x)")
    same(result, fit(panel.set_index(["id", "year"]), "y ~ lag(x)"))
    with quietly():
        np.testing.assert_allclose(result.predict(data), result.fittedvalues)


def test_a_unit_taken_on_no_evidence_draws_a_warning(panel):
    data = panel.assign(year=panel["year"] - 1990).set_index(["id", "year"]).rename_axis(["a", "b"])
    with pytest.warns(pfm.DataWarning, match="'a', was taken as the unit"):
        fit(data, "y ~ lag(x)")
    same(fit(data.swaplevel(), "y ~ lag(x)", time="b"), fit(data, "y ~ lag(x)", time="b"))
