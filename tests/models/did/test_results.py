"""What the results of `did` show."""

import pickle

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.models.did.support import QUANTILES, fit, staggered


@pytest.fixture(scope="module")
def result():
    return fit(staggered((40, 60, 100)), n_boot=99, method="qdid")


def test_the_layout_of_the_estimates(result):
    assert (list(result.params.index), list(result.params)) == (["QTT"], QUANTILES)
    assert list(fit(staggered(), q=0.5).params.index) == ["QTT"]
    mean = result.tidy().iloc[-1]
    assert (mean["term"], mean["estimate"], mean["std_error"]) == (
        "ATT",
        result.att,
        result.att_bse,
    )
    np.testing.assert_allclose(np.sqrt(np.diag(result.cov_params())), result.bse.iloc[0])
    gaps = result.distributions().loc[QUANTILES].eval("actual - counterfactual")
    np.testing.assert_allclose(gaps, result.params.iloc[0])


def test_event_times_say_who_is_behind_them(result):
    table = result.aggregate("event").tidy().query("q == 0.5").set_index("event_time")
    assert table["n_units"].dropna().to_dict() == {-3: 60, -2: 100, 0: 100, 1: 100, 2: 40}
    assert table.loc[-1, ["estimate", "std_error"]].tolist() == [0, 0]


def test_a_band_widens_every_interval_by_one_factor(result):
    def factors(results):
        band, interval = (results.conf_int(uniform=flag).diff(axis=1)[1] for flag in (True, False))
        return (band / interval).dropna()

    overall, events = factors(result), factors(result.aggregate("event"))
    assert np.ptp(events) < 1e-6
    # Bonferroni's factors for 3 and 15 estimates are 1.22 and 1.50.
    assert 1.05 < overall.mean() < events.mean() < 1.7


def test_tables_show_the_mean_effect_too(result):
    for text in map(str, (result.summary(), pfm.etable([result]))):
        assert "ATT" in text
        assert f"{result.att:.3f}"[:-1] in text
    assert "cell[4, 5]" in str(pfm.etable([result.aggregate("cell")]))


def test_hypotheses_about_event_times(result):
    events = result.aggregate("event")
    gaps = events.params.loc["event[1]"] - events.params.loc["event[0]"]
    np.testing.assert_allclose(events.t_test("event[1] = event[0]").effect, gaps)
    assert result.wald_test("QTT = 0").pvalue < 0.001 < 0.05 < result.wald_test("QTT = 1").pvalue


def test_pickling_and_a_correction_that_is_not_needed(result):
    copy = pickle.loads(pickle.dumps(result)).bias_corrected().aggregate("cohort")
    pd.testing.assert_frame_equal(
        copy.tidy(uniform=True), result.aggregate("cohort").tidy(0.05, True)
    )
    assert "none needed" in str(copy.summary())


def test_plots_draw_the_estimates(result):
    from matplotlib import pyplot

    np.testing.assert_allclose(result.plot().axes[0].lines[0].get_ydata(), result.params.iloc[0])
    events = result.aggregate("event").params
    for panel, q in zip(result.plot_event_study().axes, QUANTILES, strict=True):
        np.testing.assert_allclose(panel.lines[0].get_ydata(), events[q])
    figure, (left, right) = pyplot.subplots(1, 2)
    assert result.plot_event_study(ax=left) is result.plot_distributions(ax=right) is figure
    np.testing.assert_allclose(left.lines[2].get_ydata(), events[0.75])
    np.testing.assert_allclose(right.lines[1].get_xdata(), result.distributions()["counterfactual"])


def test_thin_event_times_neither_flatten_the_plot_nor_look_precise():
    # One unit alone is seen at event time -6, and three at -5.
    data = staggered((60, 2, 1, 60), starts=(3, 6, 7, np.inf), n_periods=7)
    thin = fit(data, q=0.5, n_boot=49, method="qdid")
    with pytest.warns(pfm.InferenceWarning, match=r"event\[-6\]"):
        events = thin.aggregate("event").tidy(uniform=True).query("q == 0.5")
    events = events.set_index("event_time")
    [panel] = thin.plot_event_study().axes
    bottom, top = panel.get_ylim()
    assert events["estimate"].between(bottom, top).all()
    assert bottom < events.loc[0, "conf_low"] < events.loc[0, "conf_high"] < top
    assert top - bottom < (events["conf_high"] - events["conf_low"]).max()
    [crosses] = [line for line in panel.lines if line.get_marker() == "x"]
    assert list(crosses.get_xdata()) == [-6]


def test_the_summary_counts_the_treated_units(result):
    assert "100 units, with 240 observations in 5 cells" in str(result.summary())


def test_plots_can_leave_out_the_caveats():
    thin = fit(staggered((3, 3, 20)), q=0.5)
    for plot in (thin.plot, thin.plot_event_study, thin.plot_distributions):
        assert "Fewer than 10" in plot().texts[0].get_text()
        assert not plot(caveats=False).texts
