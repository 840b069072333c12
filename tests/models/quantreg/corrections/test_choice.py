import numpy as np
import pytest
from matplotlib import pyplot

import panelformula as pfm
from tests.replication.research_designs import Design
from tests.support import fit, make_panel, quietly, same


def result_of(design, seed=0):
    data = design.draw(np.random.default_rng(seed))
    return pfm.quantreg(design.formula, data, estimator="exact").fit(design.q)


def words(text):
    return " ".join(str(text).split())


def test_an_ordinary_panel_keeps_the_jackknife(panel):
    result = fit(panel)
    same(result.bias_corrected(), result.bias_corrected("jackknife"), 1e-12)
    assert result.bias_corrected().correction == "jackknife" and not result.caveats
    assert "chosen because the halves" in words(result.bias_corrected().summary())
    assert "chosen because" not in words(result.bias_corrected("jackknife").summary())


@pytest.mark.parametrize(
    "design, reason",
    [
        (Design("", 60, 12, 0.5, lag=0.5), "lagged outcome"),
        (Design("", 600, 8, 0.1), "too short for the jackknife"),
        (Design("", 80, 12, 0.5, regressor="common date"), "cannot identify x"),
        (Design("", 40, 20, 0.5, shocks="absorbed"), "with period effects"),
        (Design("", 80, 16, 0.5, regressor="trend"), "halves of the panel differ in x"),
    ],
)
def test_the_simulation_is_chosen_for_a_stated_reason(design, reason):
    result = result_of(design).bias_corrected()
    assert result.correction == "simulation" and reason in words(result.summary())
    assert result.tidy()["corrected"].all() and not result.caveats


def test_feedback_is_left_to_the_jackknife():
    result = fit(make_panel(400, 16), "y ~ lag(x) | id", 0.5, estimator="exact")
    assert result.params.iloc[0] < -2.5 * result.bse.iloc[0]
    corrected = result.bias_corrected()
    assert corrected.correction == "jackknife" and abs(corrected.tvalues.iloc[0]) < 2
    with pytest.warns(pfm.InferenceWarning, match="related to earlier errors"):
        result.bias_corrected("simulation")


def test_a_caveat_shows_in_every_output():
    with quietly():
        data = pfm.datasets.load("driving")
        result = pfm.quantreg("totfatrte ~ lag(totfatrte) + unem | state", data).fit([0.4, 0.5])
    with pytest.warns(pfm.InferenceWarning) as caught:
        jackknifed = result.bias_corrected("jackknife")
    (caveat,) = [each for each in jackknifed.caveats if "explosive" in each]
    assert caveat in [str(each.message) for each in caught] and caveat in words(
        jackknifed.summary()
    )
    assert "explosive" in words(pfm.etable([jackknifed]))
    for figure in (jackknifed.plot(), jackknifed[0.5].plot()):
        assert "explosive" in " ".join(each.get_text() for each in figure.texts)
    table = jackknifed[0.5].diagnostics()
    assert list(table) == ["check", "term", "statistic", "p_value", "passed", "advice", "code"]
    row = table.set_index("check").loc["lags are not explosive"]
    assert not row["passed"] and row["statistic"] == pytest.approx(jackknifed.params.iloc[0, 1])
    with quietly():
        assert 0.75 < result.bias_corrected().params.iloc[0, 1] < 0.9


@pytest.mark.parametrize(
    "design, method, message",
    [
        (Design("", 2000, 8, 0.1), "jackknife", "so few periods beyond q = 0.1"),
        (Design("", 300, 10, 0.5, lag=0.7), "analytical", "leaves much of the Nickell"),
        (Design("", 1500, 10, 0.5, lag=0.5, serial=0.5), "auto", "serially correlated"),
        (Design("", 3000, 8, 0.75, wrong="own skew"), "auto", "differ in their skew"),
    ],
)
def test_a_correction_that_does_not_suit_draws_a_caveat(design, method, message):
    with quietly():
        assert message in " ".join(result_of(design).bias_corrected(method).caveats)


@pytest.mark.parametrize("estimator", ["twostep", "canay"])
def test_the_two_step_formula_removes_nickell_bias(estimator):
    design = Design("", 600, 10, 0.5, lag=0.6, slope=0.0)
    model = pfm.quantreg(design.formula, design.draw(np.random.default_rng(0)), estimator=estimator)
    result = model.fit().bias_corrected("analytical")
    assert result.bias["lag(y)"] < -0.08
    assert result.params["lag(y)"] == pytest.approx(0.6, abs=2.5 * result.bse["lag(y)"])


def test_no_unit_dominates_the_analytical_bias_of_trends():
    with quietly():
        formula, data = "log(totfatrte) ~ unem + bac08 | state + year", pfm.datasets.load("driving")
        model = pfm.quantreg(
            formula, data[data["year"] > 1987], factors=["year"], estimator="exact"
        )
        result = model.fit([0.25, 0.5, 0.75])
        assert (result.bias_corrected("analytical").bias.abs() < result.bse).all(axis=None)


def test_a_product_with_a_lagged_outcome_is_not_passed_over_in_silence(panel):
    with quietly():
        result = fit(panel, "y ~ lag(y) + lag(y):z + x + z | id").bias_corrected()
    assert "takes lag(y):z as exogenous" in " ".join(result.caveats)


def test_caveats_get_room_under_a_callers_figure_once():
    with quietly():
        result = fit(pfm.datasets.load("driving"), "totfatrte ~ lag(totfatrte) + unem | state")
    figure, axes = pyplot.subplots(1, 2)
    for panel in axes:
        result.plot(ax=panel)
    (note,) = figure.texts
    assert note.get_window_extent().y1 < axes[0].get_window_extent().y0
