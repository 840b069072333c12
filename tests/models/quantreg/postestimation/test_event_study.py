import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit, make_panel, quietly

FORMULA = "y ~ x + C(k, Treatment(-1)):treated | id + year"


@pytest.fixture(scope="module")
def data():
    data = make_panel(units=80)
    k, treated = (data["year"] - 1996).clip(-3, 2), data["id"] % 2
    return data.assign(k=k, treated=treated, y=data["y"] + 2 * treated * (k >= 0))


def test_the_figure_shows_the_coefficients_the_reference_and_the_test(data):
    result = fit(data, FORMULA, [0.3, 0.7])
    axes = result.plot_event_study().axes[0]
    terms = [f"C(k, Treatment(-1))[{k}]:treated" for k in (-3, -2, 0, 1, 2)]
    for line, label, each in zip(axes.lines, axes.get_legend().get_texts(), result, strict=False):
        np.testing.assert_allclose(line.get_xdata().round(), range(-3, 3))
        np.testing.assert_allclose(line.get_ydata(), np.insert(each.params[terms], 2, 0))
        b, cov = each.params[terms[:2]], each.cov_params().loc[terms[:2], terms[:2]]
        test = each.test_pretrends()
        assert (test.statistic, test.df) == pytest.approx((b @ np.linalg.solve(cov, b), 2))
        assert f"{test.pvalue:.3f}" in label.get_text()
    assert result.test_pretrends().df == 4
    assert result.test_pretrends().pvalue > 0.05 > result.test_pretrends(onset=1).pvalue


def test_other_ways_to_write_it_give_the_same_path(data):
    expected = fit(data, FORMULA).event_study()
    dummies = {f"d{k + 3}": k for k in (-3, -2, 0, 1, 2)}
    data = data.assign(
        **{name: (data["k"] == k) * data["treated"] for name, k in dummies.items()},
        coded=data["k"].where(data["treated"] == 1, -99.0),
        when=data["k"] + 1996,
    )
    with quietly():
        tables = [
            fit(data, f"y ~ x + {' + '.join(dummies)} | id + year").event_study(dummies),
            fit(data, "y ~ x + C(coded, Treatment(-1)) | id + year").event_study(),
            fit(data, "y ~ x + treated * C(when, Treatment(1995)) | id + year").event_study(),
        ]
    for table in tables:
        np.testing.assert_allclose(
            table[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-3
        )


def test_dates_serve_as_event_times(data):
    data = data.assign(when=pd.to_datetime((data["k"] + 1996).astype(str)))
    formula = "y ~ x + C(when, Treatment(pd.Timestamp('1995'))):treated | id + year"
    result = pfm.quantreg(formula, data).fit(0.3)
    expected = fit(data, FORMULA).test_pretrends().statistic
    assert result.test_pretrends().statistic == pytest.approx(expected)


def test_a_second_period_held_at_zero_draws_a_caveat(data):
    data = data.assign(k=data["year"] - 1995 - data["id"] % 3)
    with quietly():
        result = fit(data, "y ~ x + C(k, Treatment(-1)) | id + year", 0.5)
    with pytest.warns(pfm.InferenceWarning, match="held at zero"):
        assert any("held at zero" in each.get_text() for each in result.plot_event_study().texts)
    with pytest.warns(pfm.InferenceWarning, match="held at zero"):
        assert not result.plot_event_study(caveats=False).texts


def test_errors(data):
    result = fit(data, FORMULA)
    with pytest.raises(pfm.OptionError, match="no dummies for event time"):
        fit(data).plot_event_study()
    with pytest.raises(pfm.OptionError, match="'x' is not the event study"):
        result.plot_event_study("x")
    with pytest.raises(pfm.OptionError, match="onset must be"):
        result.plot_event_study(onset=7)
    with quietly(), pytest.raises(pfm.OptionError, match="nothing to test"):
        result.test_pretrends("k", onset=-3)
    with quietly():
        twice = fit(data, "y ~ C(k, Treatment(-1)):x + C(k, Treatment(-1)):treated | id + year")
    with pytest.raises(pfm.OptionError, match="Cannot tell"):
        twice.event_study()
    assert twice.event_study("treated")["term"].iloc[0].endswith("treated")


def path(result, *args, **options):
    return result.event_study(*args, **options)[["estimate", "std_error"]].to_numpy()


@pytest.fixture(scope="module")
def expected(data):
    return path(fit(data, FORMULA).least_squares())


@pytest.mark.parametrize(
    "labels",
    [
        ["t-3", "t-2", "t-1", "t+0", "t+1", "t+2"],
        ["-3", "-2", "-1", "0", "1", "2"],
        ["pre3", "pre2", "pre1", "post0", "post1", "post2"],
        ["[a]: z", "x]:y[", "T.b", "a:b", "[T.1]", "a"],
    ],
)
def test_text_runs_in_the_order_that_units_pass_through_it(data, expected, labels):
    data = data.assign(k=np.array(labels)[data["k"] + 3]).sample(frac=1, random_state=0)
    result = fit(data, FORMULA.replace("-1", repr(labels[2]))).least_squares()
    np.testing.assert_allclose(path(result, "k"), expected)
    assert result.test_pretrends("k").df == result.test_pretrends("k", onset=labels[3]).df == 2


def test_text_in_no_known_order_is_refused(data):
    labels = ["pre3", "pre2", "pre1", "post0", "post1", "post2"]
    formula = "y ~ treated * C(k, Treatment('pre1'))"
    with pytest.raises(pfm.OptionError, match="do not show their order"):
        fit(data.assign(k=np.array(labels)[data["k"] + 3]), formula).event_study("treated")
    ordered = data.assign(k=pd.Categorical.from_codes(data["k"] + 3, labels))
    assert fit(ordered, formula).event_study("treated")["event_time"].tolist() == labels


@pytest.mark.parametrize("control", ["C(rating)", "C(rating, Treatment(-1))", "C(rating):x"])
def test_a_signed_control_is_not_the_event_study(data, control):
    data = data.assign(rating=data["w"].rank().astype(int) % 3 - 1, when=data["k"] + 1996)
    with quietly():
        both = fit(data, f"y ~ C(when, Treatment(1995)):treated + {control} | id + year")
        alone = fit(data, f"y ~ {control} | id + year")
    assert both.event_study()["event_time"].tolist() == list(range(1993, 1999))
    with pytest.raises(pfm.OptionError, match="Cannot tell"):
        alone.event_study()


@pytest.mark.parametrize("control", ["C(year, Treatment(1995))", "C(age, Treatment(6))", "C(k)"])
def test_dummies_for_the_calendar_or_for_age_are_controls(data, control):
    data = data.assign(age=data["year"] - 1990 + data["id"] % 4)
    with quietly(), pytest.raises(pfm.OptionError, match="Cannot tell"):
        fit(data, f"y ~ x + {control} | id").event_study()


@pytest.mark.parametrize("never", [None, -99, 99, np.inf])
def test_a_path_with_no_named_reference_is_measured_from_before_the_event(data, expected, never):
    term = "C(k):treated" if never is None else "C(k)"
    if never is not None:
        data = data.assign(k=np.where(data["treated"] == 1, data["k"], never))
    with quietly():
        result = fit(data, f"y ~ x + {term} | id + year").least_squares()
    table = result.event_study()
    assert table["event_time"].tolist() == list(range(-3, 3))
    np.testing.assert_allclose(table["estimate"] - table["estimate"][2], expected[:, 0], atol=1e-9)
    named = fit(data.assign(k=(data["year"] - 1996).clip(-3, 2)), FORMULA).least_squares()
    assert result.test_pretrends().statistic == pytest.approx(named.test_pretrends().statistic)


def test_beside_its_main_effects_the_interaction_is_the_event_study(data):
    with quietly():
        table = fit(data, "y ~ x + treated * C(k, Treatment(-1)) | id").event_study()
    np.testing.assert_allclose(table["estimate"], [0, 0, 0, 2, 2, 2], atol=0.7)
    assert table["term"].iloc[0].startswith("treated:")


def test_naming_an_untreated_reference_removes_a_false_trend(data):
    treated_reference = fit(data, FORMULA.replace("-1", "1"))
    with pytest.warns(pfm.InferenceWarning, match="taken to be treated"):
        assert treated_reference.test_pretrends().pvalue < 0.001
    assert fit(data, FORMULA).test_pretrends().pvalue > 0.05


def test_a_calendar_with_no_named_reference_needs_the_onset(data, expected):
    with quietly():
        result = fit(data.assign(k=data["k"] + 1996), "y ~ x + C(k):treated | id + year")
    with pytest.raises(pfm.OptionError, match="onset="):
        result.test_pretrends("k")
    np.testing.assert_allclose(path(result.least_squares(), "k", onset=1996), expected)


@pytest.mark.parametrize("name", ["k [t]", "a:b", "lag(k)", "class", "é]:["])
def test_renaming_the_columns_changes_no_number(data, expected, name):
    renamed = data.rename(columns={"k": name, "treated": f"{name} 2"})
    formula = f"y ~ x + `{name} 2`:C(`{name}`, Treatment(reference=-1)) | id + year"
    result = fit(renamed, formula).least_squares()
    np.testing.assert_allclose(path(result), expected)
    np.testing.assert_allclose(path(result, name), expected)


def test_units_that_are_never_treated_identify_the_path():
    data = make_panel(units=90, periods=8)
    start = np.array([1993, 1994, np.inf])[data["id"] % 3]
    k = (data["year"] - start).replace(-np.inf, -1)
    data = data.assign(k=k, y=data["y"] + 2 * (k >= 0))
    formula = "y ~ x + C(k, Treatment(-1)) | id + year"
    with quietly():
        unidentified = fit(data[np.isfinite(start)], formula, 0.5).event_study()
    assert "held at zero" in unidentified.attrs["caveats"][-1]
    advised = fit(data, formula, 0.5).event_study()
    tables = (unidentified, advised)
    errors = [abs(table["estimate"] - 2 * (table["event_time"] >= 0)).max() for table in tables]
    assert errors[1] < 0.7 < errors[0]
