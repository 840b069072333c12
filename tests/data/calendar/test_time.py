import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import all_families, fit, same

MONTHS = pd.period_range("2001-08", periods=13, freq="M")
QUARTERS = pd.period_range("2001Q3", periods=13, freq="Q")
CALENDARS = {
    "every two years": np.arange(1990, 2016, 2),
    "every five years": np.arange(1950, 2015, 5),
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "periods": MONTHS,
    "trading days": pd.bdate_range("2021-12-16", periods=14).delete(6),
    "weeks": pd.date_range("2020-12-04", periods=13, freq="7D"),
    "hours": pd.date_range("2021-03-27 20:00", periods=13, freq="h", tz="Europe/Paris"),
    "yyyymm": MONTHS.strftime("%Y%m").astype(int),
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "fractions of years": 2001 + np.arange(13) / 4,
    "2001Q1": QUARTERS.astype(str),
    "2001m10": [f"{each.year}m{each.month}" for each in MONTHS],
    "Jan 2001": MONTHS.strftime("%b %Y"),
    "digits": [str(each) for each in range(3, 16)],
    "wave 9": [f"wave {each}" for each in range(3, 16)],
    "day first": MONTHS.to_timestamp(how="end").strftime("%d/%m/%Y"),
    "ordered": pd.Categorical(list("zyxwvutsrqpon"), list("zyxwvutsrqpon"), ordered=True),
}


def by_hand(data, values, k=1):
    keyed = pd.Series(np.asarray(values), pd.MultiIndex.from_frame(data[["id", "year"]]))
    return keyed.reindex(pd.MultiIndex.from_arrays([data["id"], data["year"] - k])).to_numpy()


@pytest.mark.parametrize("name", CALENDARS)
def test_a_lag_steps_one_period_of_any_calendar(panel, name):
    panel = panel.drop([4, 30]).sample(frac=1, random_state=0)
    dated = panel.assign(year=pd.Series(CALENDARS[name]).take(panel["year"] - 1990).array)
    expected = all_families(panel.assign(x=by_hand(panel, panel["x"])))
    np.testing.assert_allclose(all_families(dated, regressor="lag(x)"), expected, rtol=1e-6)


def test_a_year_that_every_unit_lacks_is_a_gap(panel):
    result = fit(panel[panel["year"] != 1993], "y ~ lag(x) | id")
    assert result.dropped.rows == {"no period to build lag(x) from": 80}


def test_the_summary_gives_the_period_and_its_step(panel):
    summary = fit(panel.assign(year=panel["year"] * 2).rename(columns={"year": "Wave"})).summary()
    assert "Wave, 13 periods from 3980 to 4004, step 2" in str(summary)


def test_unclear_periods_are_refused(panel):
    unclear = panel.assign(year=[f"01/{each % 12 + 1:02}/{each}" for each in panel["year"]])
    with pytest.raises(pfm.DataError, match="day from the month"):
        fit(unclear, time="year")
    with pytest.raises(pfm.DataError, match="'year', 'wave' could be it"):
        fit(panel.assign(wave=panel["year"]), "y ~ lag(x) | id")


def test_lags_are_built_before_rows_are_dropped(panel):
    panel.loc[20, "y"] = np.nan
    expected = fit(panel.assign(x=by_hand(panel, panel["x"])).query("year > 1994"))
    same(fit(panel, "y ~ lag(x) + z | id", subset="year > 1994"), expected)


def test_nested_shifts_and_predictions_from_them(panel):
    panel = panel.drop([4, 30])
    built = panel.assign(
        a=by_hand(panel, panel["x"] - by_hand(panel, panel["x"])),
        b=by_hand(panel, np.log(panel["z"]), 2),
        c=by_hand(panel, panel["x"], -1),
    )
    result = fit(panel, "y ~ lag(diff(x)) + lag(log(z), 2) + lead(x) | id")
    same(result, fit(built, "y ~ a + b + c | id"))
    rows = panel[panel["id"] <= 3].sample(frac=1, random_state=0)
    with pytest.warns(pfm.DataWarning, match="predicted as NaN"):
        np.testing.assert_allclose(result.predict(rows), result.fittedvalues[rows.index], atol=1e-8)


def test_dates_as_day_numbers_are_refused_with_the_cause(panel):
    days = pd.to_datetime(panel["year"].astype(str)).to_numpy().astype("datetime64[D]").astype(int)
    with pytest.raises(pfm.DataError, match="holds dates as numbers"):
        fit(panel.assign(year=days), "y ~ lag(x) | id")


def test_a_period_column_that_was_passed_over_is_a_warning_for_a_correction(panel):
    result = fit(panel.assign(year=panel["year"].where(panel.index > 0)))
    with pytest.warns(pfm.InferenceWarning, match="no period column.*'year' was passed over"):
        result.bias_corrected()
