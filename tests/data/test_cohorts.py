"""Placing cohorts on the calendar, however they are written."""

import numpy as np
import pandas as pd
import pytest

from panelformula import DataError
from panelformula.data.cohorts import cohorts_from_treatment, read_cohorts
from panelformula.formula.source import Source

YEARS = [2001, 2002, 2003, 2004]
NAN = np.nan


def panel_of(periods, n_units):
    table = pd.DataFrame({"id": np.repeat(np.arange(n_units), len(periods)), "y": 0.0})
    table["t"] = pd.concat([pd.Series(periods)] * n_units, ignore_index=True)
    return Source("y ~ 1 | id", table, {}, time="t").panel


def first_event_times(periods, cohorts, notify=pytest.fail):
    """Return each unit's event time in the first period."""
    panel = panel_of(periods, len(cohorts))
    column = pd.Series(cohorts, name="g").repeat(len(periods)).reset_index(drop=True)
    return read_cohorts(column, panel, notify).event_times(panel.time)[:: len(periods)]


def dates(*texts):
    return pd.to_datetime(list(texts))


@pytest.mark.parametrize("never", [0, None, np.inf, 9999, 2005, "never", "", "0", "NA", "Inf"])
def test_codes_for_never(never):
    np.testing.assert_equal(first_event_times(YEARS, [2002, 2004, never]), [-1, -3, NAN])


@pytest.mark.parametrize(
    ("periods", "cohorts"),
    [
        (YEARS, ["2002", "2004", "."]),
        (YEARS, pd.Categorical([2002, 2004, 0])),
        (YEARS, pd.array([2002, 2004, None], dtype="Int64")),
        (YEARS, dates("2002-07-01", "2004-12-31", None)),
        ([200111, 200112, 200201, 200202], [200112, 200202, 9999]),
        ([1990, 1995, 2000, 2005], [1995, 2005, 0]),
        ([2001.0, 2001.25, 2001.5, 2001.75], [2001.25, 2001.75, 0]),
        (["2001Q3", "2001Q4", "2002Q1", "2002Q2"], ["2001Q4", "2002Q2", "0"]),
        (["wave 8", "wave 9", "wave 10", "wave 11"], ["wave 9", "wave 11", "wave 12"]),
        (pd.period_range("2001-11", periods=4, freq="M"), ["2001-12", "2002-02", 0]),
        (
            pd.period_range("2001", periods=4, freq="Y"),
            pd.array(["2002", "2004", None], "period[Y]"),
        ),
        (dates(*(f"{year}-12-31" for year in YEARS)), [2002, 2004, 0]),
        (dates(*(f"{year}-01-01" for year in YEARS)), ["2002-03-09", "2004-12-31", "9999-12-31"]),
        (
            pd.date_range("2001-01", periods=4, freq="ME"),
            dates("2001-02-01", "2001-04-15", None),
        ),
        (pd.Categorical(list("zyxw"), list("zyxw"), ordered=True), ["y", "w", None]),
        (pd.Categorical(YEARS, ordered=True), [2002, 2004, 2010]),
    ],
)
def test_every_way_to_write_periods(periods, cohorts):
    np.testing.assert_equal(first_event_times(periods, cohorts), [-1, -3, NAN])


def test_a_cohort_in_a_gap_keeps_its_place_and_its_label():
    panel = panel_of([2001, 2002, 2003, 2006], 2)
    cohorts = read_cohorts(pd.Series([2005] * 4 + [0] * 4), panel, pytest.fail)
    assert cohorts.event_times(panel.time)[:4].tolist() == [-4, -3, -2, 1]
    assert cohorts.labels.tolist() == [2005]


def test_a_cohort_between_periods_counts_from_the_later_and_says_so():
    said = []
    event_times = first_event_times([2000, 2002, 2004], [2001, 2002, 2003], said.append)
    assert event_times.tolist() == [-1, -1, -2]
    assert "2001 is first seen treated in 2002" in said[0]


def test_units_treated_from_their_first_row_are_marked():
    panel = panel_of(YEARS, 4)
    rows = np.arange(16) != 8
    cohorts = read_cohorts(pd.Series(np.repeat([1990, 2001, 2002, 2002], 4)), panel, print, rows)
    assert cohorts.always_treated[1::4].tolist() == [True, True, True, False]
    assert cohorts.codes[1::4].tolist() == [-1, -1, -1, 0]


@pytest.mark.parametrize(
    ("periods", "cohorts", "message"),
    [
        ([0, 1, 2], [0, 2], "periods of 't' include 0"),
        (YEARS, [1, 0], "holds '1', which is not written like"),
        (YEARS, [-99, 2002], "holds '-99'"),
        (YEARS, [-np.inf, 2002], "minus infinity"),
        (YEARS, ["2002", "early"], "holds 'early'"),
        ([200111, 200112, 200201], [2002, 0], "holds '2002'"),
        (dates("2001-01-01", "2002-01-01"), [1, 0], "holds '1'"),
    ],
)
def test_values_that_are_no_period(periods, cohorts, message):
    with pytest.raises(DataError, match=message):
        first_event_times(periods, cohorts)


def test_a_cohort_must_not_vary_within_a_unit():
    column = pd.Series([0, NAN, 9999, 0, NAN, NAN, 2003, 2003])
    with pytest.raises(DataError, match=r"varies in 1 unit\(s\), such as id = 1"):
        read_cohorts(column, panel_of(YEARS, 2), pytest.fail)


def test_the_first_one_of_a_treatment_sets_the_cohort():
    column = pd.Series([0, 0, 1, 1, 0, 0, 0, 0, 1, 1, 1, 1, 0, 1, NAN, 1])
    cohorts = cohorts_from_treatment(column, panel_of(YEARS, 4))
    assert cohorts.labels.tolist() == [2002, 2003]
    assert cohorts.codes[::4].tolist() == [1, -1, -1, 0]
    assert cohorts.always_treated[::4].tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, 1, 0, 1, 0, 0, 0, 0], "switches off: it is 0 at id = 0 and t = 2003"),
        ([1, 1, 1, 1, 0, 0, 0, 0], "never changes within a unit"),
        ([0, 0, 2, 2, 0, 0, 0, 0], "must be 0 or 1, but it holds 2"),
    ],
)
def test_treatments_that_are_refused(values, message):
    with pytest.raises(DataError, match=message):
        cohorts_from_treatment(pd.Series(values), panel_of(YEARS, 2))
