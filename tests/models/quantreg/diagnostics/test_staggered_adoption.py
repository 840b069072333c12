import numpy as np
import pytest

import panelformula as pfm
from tests.replication.staggered_designs import draw_panel
from tests.support import fit, quietly

EVENTS = "y ~ C(k, Treatment(-1)) + x | id + year"
DUMMY = "y ~ d + x | id + year"
DESIGN = {
    "n_units": 200,
    "n_periods": 8,
    "starts": [3, 5, 7, np.inf],
    "shares": [0.3, 0.3, 0.2, 0.2],
    "errors": "normal",
    "persistence": 0.0,
    "kept": 1.0,
}


def draw(spread=2.0, growth=0.3, **changes):
    return draw_panel(np.random.default_rng(0), DESIGN | changes, spread, growth)


def check(data, formula, **options):
    with quietly():
        checks = fit(data, formula, 0.5, estimator="moments", **options).diagnostics()
    return checks[checks["code"] == "staggered-adoption"]


def test_following_the_advice_removes_the_false_leads():
    data = draw()
    with pytest.warns(pfm.InferenceWarning, match=r"sunab\(.*pfm.did\(\)"):
        ordinary = fit(data, EVENTS, 0.5)
    advised = fit(data, "y ~ sunab(start, year) + x | id + year", 0.5)
    leads = [result.event_study().query("event_time < -1") for result in (ordinary, advised)]
    assert leads[1]["estimate"].abs().max() < 0.5 < 1 < leads[0]["estimate"].abs().max()
    assert ordinary.test_pretrends().pvalue < 0.01 < advised.test_pretrends().pvalue
    assert not advised.caveats
    with pytest.warns(pfm.InferenceWarning, match="staggered"):
        ordinary.least_squares()


def test_the_shift_is_the_distance_to_the_average_of_sunab():
    data = draw()
    with quietly():
        dummy = fit(data, "y ~ d | id + year", 0.5)
        robust = fit(data, "y ~ sunab(start, year) | id + year", 0.5).least_squares().aggregate()
        gap = robust.params.iloc[0] - dummy.least_squares().params["d"]
    row = dummy.diagnostics().set_index("code").loc["staggered-adoption"]
    assert not row["passed"] and row["statistic"] == pytest.approx(abs(gap) / dummy.bse["d"])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(d) + x + C(year) | id",
        "y ~ I(year >= start) + x | year + id",
        "y ~ C(k.clip(-3, 2), Treatment(-1)):I(start < 99) + x | id + year",
    ],
)
def test_other_spellings_and_unbalanced_panels_are_checked(formula):
    assert check(draw(kept=0.85), formula)["passed"].tolist() == [False]


def test_units_order_and_scale_change_nothing():
    data = draw()
    other = data.assign(id=-data["id"], y=1e6 * data["y"]).sample(frac=1, random_state=0)
    first, second = (check(d, EVENTS)[["statistic", "p_value"]] for d in (data, other))
    np.testing.assert_allclose(first, second, rtol=1e-4)


@pytest.mark.parametrize("formula", [EVENTS, DUMMY])
@pytest.mark.parametrize("growth", [0.0, 1.0])
def test_cohorts_that_share_one_path_pass(formula, growth):
    assert check(draw(0.0, growth), formula)["passed"].tolist() == [True]


def test_a_dummy_for_a_growing_effect_draws_a_caveat_whose_advice_works():
    data = draw(0.0, 1.0)
    with quietly():
        dummy = fit(data, DUMMY, 0.5)
    advised = fit(data, "y ~ sunab(start, year) + x | id + year", 0.5).aggregate()
    assert "not the average effect" in dummy.caveats[0]
    truth = data["effect"][data["d"] == 1].mean()
    assert abs(advised.params.iloc[0] - truth) < 0.3 < 0.6 < abs(dummy.params["d"] - truth)


def test_what_is_no_staggered_adoption_is_not_checked():
    data = draw()
    assert check(data.assign(d=data["d"] * (data["k"] < 2)), DUMMY).empty
    assert check(data[data["start"].isin([5, np.inf])], EVENTS).empty


def test_dummies_built_by_hand_are_checked_once_they_are_named():
    data = draw()
    times = {f"d{k + 6}": k for k in range(-6, 6) if k != -1}
    data = data.assign(**{name: 1 * (data["k"] == k) for name, k in times.items()})
    with quietly():
        result = fit(data, f"y ~ x + {' + '.join(times)} | id + year", 0.5, estimator="moments")
    with pytest.warns(pfm.InferenceWarning, match="staggered"):
        assert "sunab" in result.event_study(times).attrs["caveats"][-1]
