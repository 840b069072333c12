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


def test_errors(data):
    result = fit(data, FORMULA)
    with pytest.raises(pfm.OptionError, match="no dummies for event time"):
        fit(data).plot_event_study()
    with pytest.raises(pfm.OptionError, match="'x' is not the event study"):
        result.plot_event_study("x")
    with pytest.raises(pfm.OptionError, match="onset must be"):
        result.plot_event_study(onset=7)
    with pytest.raises(pfm.OptionError, match="nothing to test"):
        result.test_pretrends("k", onset=-3)
    with quietly():
        twice = fit(data, "y ~ C(k, Treatment(-1)):x + C(k, Treatment(-1)):treated | id + year")
    with pytest.raises(pfm.OptionError, match="Cannot tell"):
        twice.event_study()
    assert twice.event_study("treated")["term"].iloc[0].endswith("treated")
