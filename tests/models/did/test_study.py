"""How `did` reads its data: what it finds by itself, what it counts, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.models.did.support import PANEL, effects, fit, staggered
from tests.support import quietly

DATA = staggered((6, 6, 10))


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (DATA, "y ~ 1 | t + id", {}),
        (DATA, "y ~ 1 | id", {}),
        (DATA, "y ~ 1", {"unit": "id", "time": "t"}),
        (DATA, "y ~ 1 | t", {"unit": "id"}),
        (DATA, PANEL, {"treatment": "d"}),
        (DATA.rename(columns={"t": "jahr"}), "y ~ 1 | id + jahr", {}),
        (DATA.set_index(["id", "t"]), "y ~ 1", {}),
        (DATA.assign(t=1990 + 5 * DATA["t"], g=1990 + 5 * DATA["g"]), PANEL, {}),
        (DATA.to_dict("list"), PANEL, {}),
    ],
)
def test_ways_to_describe_one_panel(data, formula, options):
    # Only a panel allows this method.
    result = fit(data, formula, method="copula", **options)
    pd.testing.assert_frame_equal(result.tidy(), fit(DATA, method="copula").tidy())


def test_cross_sections_use_every_row_and_count_calendar_steps():
    data = DATA.drop([0, 7]).assign(t=lambda rows: 2 * rows["t"], g=lambda rows: 2 * rows["g"])
    data = data.assign(person=np.arange(len(data)), state=data["id"] // 2)
    results = [fit(data, f"y ~ 1 | {effects}") for effects in ("t", "person + t", "state + t")]
    for result in results:
        assert result.nobs == len(data)
        np.testing.assert_allclose(effects(result), effects(results[0]))
        with quietly():
            assert set(result.aggregate().tidy()["event_time"]) == set(range(-3, 3))


def test_a_few_repeated_rows_are_pointed_out():
    with pytest.warns(pfm.DataWarning, match="more than one row for id = 0 and t = 1"):
        pfm.did(PANEL, pd.concat([DATA, DATA.head(1)]), cohort="g")


def test_whatever_is_dropped_is_counted():
    data = DATA.astype({"d": float})
    data.loc[data["id"] == 0, "d"] = 1
    data.loc[(data["id"] == 1) & (data["t"] == 2), "y"] = np.nan
    data.loc[(data["id"] == 20) & (data["t"] == 5), "d"] = np.nan
    before = data.copy()
    result = fit(data, treatment="d", subset="id != 21")
    assert result.dropped.rows == {
        "outside the subset": 5,
        "missing y": 1,
        "missing d": 1,
        "treated from their first period": 5,
        # Unit 1 lacks its base period.
        "in no comparison": 4,
    }
    assert result.nobs + result.dropped.n_rows == len(data)
    pd.testing.assert_frame_equal(data, before)


def test_a_missing_outcome_does_not_move_the_cohort():
    data = DATA.assign(y=DATA["y"].mask((DATA["id"] == 0) & (DATA["t"] == 3)))
    np.testing.assert_allclose(effects(fit(data, treatment="d")), effects(fit(data)))


def test_the_treatment_is_no_covariate():
    with pytest.warns(pfm.DataWarning, match=r"d \(constant among the untreated\)"):
        pfm.did("y ~ d | id + t", DATA, cohort="g")
    np.testing.assert_allclose(effects(fit(DATA, "y ~ d | id + t")), effects(fit(DATA)))


def test_cells_without_controls_are_listed():
    result = fit(DATA[DATA["g"] < 5])
    assert [3, 4, "no controls"] in result.dropped_cells.values.tolist()
    assert "cohort 3 in 4" in " ".join(str(result.summary()).split())
    with quietly():
        assert list(result.aggregate("cohort").params.index) == ["cohort[3]"]


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        (DATA, PANEL, {"treatment": "d", "cohort": "g"}, "Give either cohort="),
        (DATA, PANEL, {"method": "CIC"}, "Did you mean 'cic'"),
        (DATA, PANEL, {"method": "qdid", "ties": "top"}, "ties= applies only"),
        (DATA, "y ~ level | id + t", {"method": "qdid"}, "takes no covariates"),
        (DATA, "y ~ 1 | t", {"method": "copula"}, "repeated cross-sections"),
        (DATA, "y ~ 1 | t", {"treatment": "d"}, "units that adopt the treatment must be known"),
        (DATA, "y ~ 1 | id + t + d", {}, "cannot absorb d"),
        (DATA.drop(columns="t"), "y ~ 1 | id", {}, "needs the period column"),
        (DATA.assign(g=0), PANEL, {}, "none is treated"),
        (DATA.assign(g=DATA["g"].where(DATA["g"] > 5, 1)), PANEL, {}, "always are"),
        (DATA[DATA["g"] < 5], PANEL, {"control": "never"}, 'use control="not-yet"'),
        (DATA[(DATA["t"] > 1) & (DATA["g"] != 4)], PANEL, {"method": "copula"}, "two periods"),
        (DATA, PANEL, {"cluster": "t"}, "must hold whole units"),
        (DATA, "y ~ 1 | t", {"cluster": "t"}, "Each period lies in a single cluster"),
        (DATA, PANEL, {"cluster": ["id", "t"]}, "clusters by one column"),
        (DATA.assign(d=DATA["d"].shift()), PANEL, {"treatment": "d"}, "switches off"),
        (
            DATA.assign(t=DATA["t"].shift()),
            "y ~ 1 | t",
            {"missing": "raise"},
            "missing t in 1 observation",
        ),
    ],
)
def test_refusals_name_the_cause(data, formula, options, message):
    with pytest.raises(pfm.PanelFormulaError, match=message):
        fit(data, formula, **options)
