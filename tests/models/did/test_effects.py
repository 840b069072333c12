"""The estimates of `did`, against a plain implementation, examples worked by hand, and truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import panelformula as pfm
from panelformula.models.did.effects import Effects
from tests.models.did import plain
from tests.models.did.designs import Design
from tests.models.did.support import PANEL, QUANTILES, effects, fit, staggered
from tests.support import quietly


def every_effect(result):
    with quietly():
        tables = [result.aggregate(by).tidy() for by in ("overall", "event", "cohort", "cell")]
    table = pd.concat(tables).replace({"term": {"ATT": "QTT"}})
    return {term: rows.to_numpy() for term, rows in table.groupby("term")["estimate"]}


@pytest.mark.parametrize(
    ("method", "ties", "control", "layout", "decimals"),
    [
        ("cic", "spread", "not-yet", {}, 9),
        ("cic", "spread", "never", {"keep": 0.8, "weighted": True}, 0),
        ("cic", "spread", "not-yet", {"is_panel": False}, 1),
        ("cic", "top", "not-yet", {"keep": 0.8}, 1),
        ("cic", "bottom", "never", {"weighted": True}, 1),
        ("qdid", "spread", "not-yet", {"keep": 0.8}, 9),
        ("qdid", "spread", "never", {"is_panel": False, "weighted": True}, 1),
        ("copula", "spread", "not-yet", {"keep": 0.9, "weighted": True}, 9),
        ("copula", "spread", "never", {}, 0),
    ],
)
def test_every_effect_agrees_with_a_plain_loop(method, ties, control, layout, decimals):
    rng = np.random.default_rng([len(method), decimals, len(layout)])
    data = Design(rng).draw(rng, 60, **layout).round({"y": decimals})
    options = {"method": method, "ties": ties, "control": control}
    expected = plain.effects(data, QUANTILES, is_panel=layout.get("is_panel", True), **options)
    ours = every_effect(fit(data, weights="w", **options))
    assert expected.keys() <= ours.keys()
    for term, estimates in ours.items():
        # The terms that the loop lacks are base periods.
        np.testing.assert_allclose(estimates, expected.get(term, 0), atol=1e-8, err_msg=term)


@pytest.mark.parametrize("method", ["cic", "corrected", "qdid", "copula"])
def test_draws_made_together_equal_fits_with_their_weights(method):
    data = staggered((9, 8, 15)).round({"y": 1}).sample(frac=0.95, random_state=0)
    result = fit(data, method=method.replace("corrected", "cic"))
    with quietly():
        result = result.bias_corrected() if method == "corrected" else result
    estimator: Effects = result._fit.effects
    weights = np.random.default_rng(0).exponential(size=(4, len(estimator.sample.outcome)))
    singly = [estimator.estimate(row[None])[0] for row in weights]
    np.testing.assert_allclose(estimator.estimate(weights), singly, atol=1e-9)


def cross_sections(t0, t1, c0, c1):
    samples = [(t0, 2, 1), (t1, 2, 2), (c0, np.inf, 1), (c1, np.inf, 2)]
    return pd.concat(pd.DataFrame({"y": y, "g": g, "t": t}) for y, g, t in samples)


@pytest.mark.parametrize(("ties", "att"), [("spread", 1 / 4), ("top", 0), ("bottom", 1)])
def test_a_binary_outcome_worked_by_hand(ties, att):
    """The controls' share of ones rises from 1/5 to 4/5, so 3/4 of the zeros would become ones."""
    data = cross_sections([0, 0], [1, 1], [0, 0, 0, 0, 1], [0, 1, 1, 1, 1])
    assert fit(data, "y ~ 1 | t", ties=ties).att == pytest.approx(att)


def test_distributions_are_mixed_before_quantiles_are_taken():
    """The cohorts' effects are 0 and 10, whose average is no gap between quantiles."""
    data = staggered((4, 4, 4), (2, 3, np.inf), n_periods=3)
    data["y"] = data["id"] % 4 + 10 * data["d"] * (data["g"] == 3)
    assert effects(fit(data, q=[0.1, 0.9])) == pytest.approx([0, 9, 10 / 3])


@pytest.mark.parametrize("method", ["cic", "qdid", "copula"])
def test_large_samples_find_the_truth(method):
    rng = np.random.default_rng(3)
    design = Design(rng, method)
    design.sizes[:], design.tilt = 1.0, 1.0
    result = fit(design.draw(rng, 12_000), method=method)
    with quietly():
        cells = result.aggregate("cell").tidy().query("event_time >= 0 and q == 0.5")
    truth = design.truth(list(zip(cells["cohort"], cells["period"], strict=True)), QUANTILES)
    assert np.ptp(truth) > 0.1
    np.testing.assert_allclose(effects(result), truth, atol=0.06)


def test_changes_in_changes_has_one_counterfactual_in_levels_and_logs():
    data = staggered()
    logs, levels = fit(data), fit(data, "exp(y) ~ 1 | id + t")
    np.testing.assert_allclose(np.exp(logs.distributions()), levels.distributions())


def test_the_mean_effect_and_its_error_are_those_of_difference_in_differences():
    data = staggered((100, 200), (3, np.inf), n_periods=3)
    wide = data.pivot(index=["g", "id"], columns="t", values="y")
    changes = (wide[3] - wide[2]).groupby("g")
    for method in ("qdid", "copula"):
        result = fit(data, q=0.5, method=method, n_boot=300)
        assert result.att == pytest.approx(-changes.mean().diff().iloc[1])
        assert result.att_bse == pytest.approx(np.linalg.norm(changes.sem()), rel=0.12)


def test_whole_weights_are_repeated_rows():
    data = staggered((10, 10, 20))
    data["w"] = np.random.default_rng(0).integers(1, 4, len(data))
    repeated = data.loc[data.index.repeat(data["w"])]
    expected = effects(fit(repeated, "y ~ 1 | t"))
    np.testing.assert_allclose(effects(fit(data, "y ~ 1 | t", weights="w")), expected)


def test_the_correction_is_exact_when_the_controls_only_shift():
    result = fit(staggered(noise=0))
    assert abs(result.att - 1) > 0.005
    with quietly():
        corrected = result.bias_corrected()
    np.testing.assert_allclose(effects(corrected), 1)
    assert corrected.correction == "interpolation"
    with pytest.raises(pfm.OptionError, match="already have"):
        corrected.bias_corrected()


def test_the_correction_leaves_a_discrete_outcome_to_the_rule_for_ties():
    data = staggered().assign(y=lambda data: (data["y"] > 1.5) * 1.0)
    result = fit(data)
    with quietly():
        np.testing.assert_allclose(effects(result.bias_corrected()), effects(result))


def test_covariates_agree_with_linear_programs():
    data = staggered((7, 23), (2, np.inf), n_periods=2)
    t0, t1, c0, c1 = (rows for _, rows in data.groupby(["g", "t"]))

    def predictions(controls):
        x = np.vstack([np.ones(len(controls)), controls["level"]])
        duals = [
            linprog(-controls["y"], A_eq=x, b_eq=[0, 0], bounds=(q - 1, q)).eqlin.marginals
            for q in np.arange(0.005, 1, 0.01)
        ]
        return np.sort([[-a - b * level for a, b in duals] for level in t0["level"]])

    rows = zip(t0["y"], predictions(c0), predictions(c1), strict=True)
    counterfactual = [y + np.interp(y, before, after - before) for y, before, after in rows]
    expected = [np.median(t1["y"]) - np.median(counterfactual), (t1["y"] - counterfactual).mean()]
    np.testing.assert_allclose(effects(fit(data, "y ~ level | id + t", 0.5)), expected, atol=1e-5)


def test_order_labels_and_units_change_nothing():
    data = staggered((12, 12, 20)).round({"y": 0}).sample(frac=0.9, random_state=1)
    other = data.sample(frac=1, random_state=2)
    other = other.assign(id=[f"u{37 * unit % 101}" for unit in other["id"]], y=1e-6 * other["y"])
    for formula in (PANEL, "y ~ 1 | t"):
        first, second = (fit(rows, formula, n_boot=20).tidy() for rows in (data, other))
        numbers = ["estimate", "std_error", "conf_low"]
        np.testing.assert_allclose(first[numbers], 1e6 * second[numbers], atol=1e-9)


def test_the_seed_sets_the_draws_and_the_workers_do_not():
    from joblib import parallel_config

    model = pfm.did(PANEL, staggered(n_periods=4), cohort="g", method="qdid")
    with parallel_config("threading"), quietly():
        errors = [
            model.fit(n_boot=40, seed=s, n_jobs=n).att_bse for s, n in [(1, 1), (1, 2), (2, 1)]
        ]
    assert errors[0] == errors[1] != errors[2]
