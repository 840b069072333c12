"""Each of `did`'s caveats is provoked, and following its advice makes the result better."""

import numpy as np
import pytest

import panelformula as pfm
from tests.models.did.support import PANEL, effects, failed, fit, staggered
from tests.support import quietly

TWO_PERIODS = {"starts": (2, np.inf), "n_periods": 2}


def text_of(result):
    return " ".join(str(result.summary()).split())


def test_a_sound_design_draws_no_caveat():
    result = pfm.did(PANEL, staggered((80, 80, 200)), cohort="g").fit([0.25, 0.75], n_boot=200)
    assert result.caveats == result.aggregate("event").caveats == ()


def test_few_treated():
    result = fit(staggered((1, 5, 30, 60), (2, 3, 4, np.inf)), q=0.5, n_boot=60, method="qdid")
    with pytest.warns(pfm.InferenceWarning) as raised:
        by_cohort = result.aggregate("cohort")
    assert "behind cohort[2], cohort[3] (as few as 1)" in str(raised[0].message)
    assert np.isnan(by_cohort.bse["cohort[2]"])
    assert "did-few-treated" in failed(by_cohort) - failed(result)
    assert result.att_bse < by_cohort.att_bse["cohort[3]"]


def test_a_few_heavy_clusters_count_as_few():
    data = staggered((30, 30), **TWO_PERIODS)
    assert "did-few-treated" in failed(fit(data, weights=1 + 50 * (data["id"] < 3)))


def test_two_clusters_give_no_standard_error():
    data = staggered((30, 30), **TWO_PERIODS)
    result = fit(data.assign(state=data["g"] > 2), "y ~ 1 | state + t", n_boot=9)
    assert result.bse.isna().all(axis=None)
    assert result.conf_int(method="percentile").isna().all(axis=None)
    assert "no standard error at all" in result.caveats[0]


def test_few_controls():
    data = staggered((60, 60, 3), (2, 4, np.inf), n_periods=4)
    never, not_yet = (
        fit(data, control=control, n_boot=60, method="qdid") for control in ("never", "not-yet")
    )
    assert "did-few-controls" in failed(never)
    assert 'control="not-yet"' in never.caveats[0]
    early = fit(data, n_boot=60, method="qdid", subset="t < 4")
    assert "did-few-controls" not in failed(early)
    widths = [np.ptp(result.conf_int().iloc[1]) for result in (never, not_yet, early)]
    assert widths[0] > widths[1] > widths[2]


def test_thin_tail():
    data = staggered((40, 60), **TWO_PERIODS)
    tail, middle = (fit(data, q=q, n_boot=100, method="qdid") for q in (0.02, 0.5))
    assert failed(tail) - failed(middle) == {"thin-tail"}
    assert middle.bse["QTT"] < tail.bse["QTT"]


def test_support():
    data = staggered((400, 200), noise=0.2, **TWO_PERIODS)
    data["y"] += 2.5 * (data["g"] == 2)
    result, remedy = (fit(data, q=[0.2, 0.9], n_boot=20, method=m) for m in ("cic", "qdid"))
    assert "did-support" in failed(result) - failed(remedy)
    base = data[data["t"] == 1].groupby("g")["y"]
    share_inside = (base.get_group(2) <= base.max()[np.inf]).mean()
    assert f"Quantiles above {share_inside:.2f} are" in result.caveats[0]
    assert abs(effects(result)[1] - 1) > 0.8
    assert abs(effects(result)[0] - 1) < 0.25
    assert abs(effects(remedy)[1] - 1) < 0.25


def test_rounding():
    result = fit(staggered((60, 60, 40), noise=0.05), n_boot=40)
    assert "did-rounding" in failed(result)
    with quietly():
        corrected = result.bias_corrected()
    assert "did-rounding" not in failed(corrected)
    assert abs(corrected.att - 1) < abs(result.att - 1) / 3


def test_copula_ties():
    """Most outcomes of the first period are censored."""
    data = staggered((300, 300), (3, np.inf), n_periods=3, noise=0.5)
    data["y"] = np.maximum(data["y"], np.where(data["t"] == 1, 1.0, -np.inf))
    result, remedy = (fit(data, q=0.25, n_boot=30, method=m) for m in ("copula", "cic"))
    assert "did-copula-ties" in failed(result)
    assert not failed(remedy)
    assert abs(remedy.params["QTT"] - 1) < abs(result.params["QTT"] - 1) / 2


def test_covariate_overlap():
    """One kind of unit has a trend of its own, and no control is of that kind."""
    data = staggered((60, 60), noise=0.2, **TWO_PERIODS)
    data["kind"] = np.where(data["id"] < 30, "a", np.where(data["id"] % 2, "b", "c"))
    data["y"] += 3 * data["t"] * (data["kind"] == "a")
    result, remedy = (fit(data, "y ~ kind | id + t", subset=s) for s in (None, "kind != 'a'"))
    assert "did-covariate-overlap" in failed(result) - failed(remedy)
    assert abs(remedy.att - 1) < 0.2 < 1 < abs(result.att - 1)


def test_covariate_ties():
    """The share of ones rises from 0.2 to 0.7 for everybody, and the treatment does nothing."""
    data = staggered((60, 60), **TWO_PERIODS)
    data["y"] = 1.0 * (data["id"] % 10 < np.where(data["t"] == 1, 2, 7))
    result, remedy = fit(data, "y ~ level | id + t"), fit(data)
    assert "did-covariate-ties" in failed(result) - failed(remedy)
    assert abs(remedy.att) < 0.01 < 0.05 < abs(result.att)


def test_mass_point_and_the_bounds_that_ties_leave():
    data = staggered((200, 200), **TWO_PERIODS)
    data["y"] = np.maximum(data["y"], 1.5)
    result = fit(data, q=[0.1, 0.8], n_boot=30)
    assert result.bse.loc["QTT", 0.1] == 0 < result.bse.loc["QTT", 0.8]
    assert [caveat[:15] for caveat in result.caveats] == ["At q = 0.1 the "]
    assert not failed(fit(data, q=0.8, n_boot=30))
    for ties in ("top", "bottom"):
        assert f"{fit(data, ties=ties).att:.4f}" in text_of(result).partition("Bounds")[2]


def test_pretrends():
    """The treated react a period before their recorded start."""
    data = staggered((100, 100), (3, np.inf), n_periods=4, noise=0.3)
    result = fit(data.assign(g=data["g"] + 1), q=0.5, n_boot=250)
    remedy = fit(data, q=0.5, n_boot=250)
    assert "did-pretrends" in failed(result) - failed(remedy)
    assert result.test_pretrends().pvalue < 0.005 < 0.1 < remedy.test_pretrends().pvalue
    assert abs(remedy.att - 1) < 0.15 < 0.8 < abs(result.att - 1)


def test_cohorts_of_one_unit_are_tested_by_event_time_or_not_at_all():
    starts = (*range(3, 15), np.inf)
    many = fit(staggered((1,) * 12 + (30,), starts, n_periods=14), q=0.5, method="qdid")
    assert "pooled by event time" in many.test_pretrends().method
    # Only at event time -2 to -4 are ten cohorts seen, each with a median and a mean effect.
    assert many.test_pretrends().df == 6
    with pytest.warns(pfm.InferenceWarning, match="each placebo has under 10"):
        assert np.isnan(fit(staggered((2, 2, 30))).test_pretrends().pvalue)
    with pytest.raises(pfm.OptionError, match="no placebo"):
        fit(staggered((20, 20), **TWO_PERIODS)).test_pretrends()


def test_clustering_cross_sections_as_the_note_advises():
    data = staggered((300, 300), **TWO_PERIODS)
    data["state"] = data["id"] // 20
    shocks = np.random.default_rng(1).normal(0, 1.5, (30, 3))
    data["y"] += shocks[data["state"], data["t"]]
    plain, clustered = (
        fit(data, "y ~ 1 | t", n_boot=60, method="qdid", cluster=c) for c in (None, "state")
    )
    assert 'cluster="state"' in text_of(plain)
    assert 'cluster="state"' not in text_of(clustered)
    means = data.pivot_table("y", ["g", "state"], "t")
    by_states = np.linalg.norm((means[2] - means[1]).groupby("g").sem())
    assert plain.att_bse < by_states / 2
    assert clustered.att_bse == pytest.approx(by_states, rel=0.25)
