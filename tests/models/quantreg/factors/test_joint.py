import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.models.quantreg.factors.joint import BothSpans
from panelformula.models.quantreg.factors.spectrum import PanelTable
from tests.replication.factor_designs import Design
from tests.support import check_loss, dummies, linear_program, quietly, same

TWO = Design(40, 30, n_factors=2)
GAPS = replace(TWO, missing=0.1, period_effects=True, policy=True)


def joint(design, data, q=0.5, count=None, fit=(), observed=(), **options):
    factors = pfm.Factors(count or design.n_factors, method="joint", observed=observed)
    with quietly():
        model = pfm.quantreg(design.formula, data, time="t", factors=factors, **options)
        return model.fit(q, **dict(fit))


def assert_near_truth(result, design):
    assert ((result.params - design.truth).abs() < 3 * result.bse).all()
    assert result.bse["x"] < 0.1


@pytest.mark.parametrize(
    "design",
    [
        GAPS,
        Design(50, 30, n_factors=3, mean_loading=1.0, errors="t(3)", q=0.25),
        Design(50, 30, lag=0.5, persistence=0.7),
    ],
)
def test_counts_the_factors_and_recovers_the_slopes(design):
    result = joint(design, design.draw(1), design.q, "auto")
    assert (result.n_factors, result.factor_method) == (design.n_factors, "joint")
    assert_near_truth(result, design)


def test_an_outlier_does_not_become_a_factor():
    data = TWO.draw(0)
    clean = joint(TWO, data)
    data.loc[[5, 400], "y"] += [1e6, -1e4]
    wild = joint(TWO, data, count="auto")
    assert wild.n_factors == 2
    assert ((wild.params - clean.params).abs() < clean.bse).all()


def test_both_spans_is_least_squares_on_both_sets_of_interactions():
    rng = np.random.default_rng(0)
    design = Design(9, 8, missing=0.15, period_effects=True)
    data = design.draw(0)
    estimator = joint(design, data)._fit.core.estimator
    weights, loadings = rng.uniform(0.2, 3, len(data)), rng.normal(size=(1, 9))
    solve = BothSpans(estimator.effects, weights, PanelTable(estimator.sample), loadings)
    units, periods = dummies(data["id"]), dummies(data["t"])
    factor, loading = estimator.factors.paths[0, data["t"]], loadings[0, data["id"]]
    columns = np.hstack([units, periods, units * factor[:, None], periods * loading[:, None]])
    y, root = data["y"].to_numpy(), np.sqrt(weights)
    expected = y - columns @ np.linalg.lstsq(columns * root[:, None], y * root, rcond=1e-10)[0]
    np.testing.assert_allclose(solve.residuals(y[None])[0], expected, atol=1e-6)


def test_exact_loadings_minimise_the_check_loss_given_the_slopes_and_factors():
    design = Design(20, 15, q=0.3)
    data = design.draw(0)
    result = joint(design, data, 0.3, estimator="exact")
    units = dummies(data["id"])
    columns = np.hstack([units, units * result.factors.loc[data["t"]].to_numpy()])
    least = linear_program(columns, data["y"] - data[["x", "w"]] @ result.params, 0.3)
    assert check_loss(result.resid, 0.3) == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("estimator", ["smoothed", "exact"])
def test_labels_row_order_and_units_change_nothing(estimator):
    data = GAPS.draw(2).assign(weight=lambda table: 1.0 + table["id"] % 3)
    labels = np.random.default_rng(0).permutation(GAPS.n_units)
    moved = data.assign(id=labels[data["id"]], y=50 - 1e3 * data["y"], x=data["x"] / 1e4 + 7)
    before = joint(GAPS, data, 0.3, estimator=estimator, weights="weight")
    after = joint(
        GAPS, moved.sample(frac=1, random_state=0), 0.7, estimator=estimator, weights="weight"
    )
    scales = np.array([1e7, 1e3, 1e3])
    np.testing.assert_allclose(after.params, -scales * before.params, rtol=2e-3)
    np.testing.assert_allclose(after.bse, scales * before.bse, rtol=2e-2)
    relabelled = data.assign(id=labels[data["id"]], y=3 + 1e3 * data["y"])
    relabelled = joint(GAPS, relabelled, 0.3, estimator=estimator, weights="weight")
    np.testing.assert_allclose(relabelled.params, 1e3 * before.params, rtol=1e-5)
    np.testing.assert_allclose(relabelled.bse, 1e3 * before.bse, rtol=1e-4)
    np.testing.assert_allclose(relabelled.factors, before.factors, atol=1e-4)


def test_parts_add_up_to_each_quantiles_fit():
    data = GAPS.draw(0)
    results = joint(GAPS, data, [0.25, 0.75], observed=["t"])
    assert list(results.factors.columns.get_level_values("q").unique()) == [0.25, 0.75]
    with quietly():
        corrected = results.bias_corrected("analytical")
    for result in (results[0.25], corrected[0.75]):
        common = result.loadings.loc[data["id"]].to_numpy() * result.factors.loc[data["t"]]
        total = data[result.params.index] @ result.params + common.sum(axis=1).to_numpy()
        for name, effect in result.effects.items():
            total += effect[data[name]].to_numpy()
        np.testing.assert_allclose(total, result.fittedvalues, atol=1e-6)
        np.testing.assert_allclose(result.predict(data.iloc[:9]), total.iloc[:9], atol=1e-6)
    estimated = results[0.25].factors[["factor1", "factor2"]]
    np.testing.assert_allclose(estimated.T @ estimated / len(estimated), np.eye(2), atol=1e-9)
    assert [panel.get_title() for panel in results.plot_factors().axes] == [
        "Factors",
        "Eigenvalues",
    ]
    same(pickle.loads(pickle.dumps(results))[0.25], results[0.25])


def test_standard_errors_allow_for_the_estimated_factors():
    """Here x is mostly the loadings times shocks of its own, which the factors' error mimics."""
    rng = np.random.default_rng(0)
    unit, period = np.indices((40, 30))
    loading = rng.normal(size=(40, 1))
    x = 2 * loading * rng.normal(size=30) + rng.normal(size=unit.shape)
    factor = 3 * rng.normal(size=30)
    y = x + loading * factor + rng.normal(size=unit.shape)
    columns = {"id": unit, "t": period, "x": x, "y": y, "f": factor[period]}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    with quietly():
        known = pfm.quantreg("y ~ x | id", data, time="t", factors=["f"]).fit()
        model = pfm.quantreg("y ~ x | id", data, time="t", factors=pfm.Factors(1, method="joint"))
        estimated, drawn = model.fit(), model.fit(cov_type="bootstrap", n_boot=15, seed=0)
    assert estimated.bse["x"] > 1.5 * known.bse["x"]
    assert 0.6 < drawn.bse["x"] / estimated.bse["x"] < 1.6
    assert estimated.least_squares().bse["x"] > 1.5 * known.least_squares().bse["x"]


def test_the_default_correction_removes_the_nickell_bias():
    design = Design(200, 14, lag=0.5)
    plain = joint(design, design.draw(0), estimator="exact")
    with quietly():
        corrected = plain.bias_corrected()
    assert abs(corrected.params["lag(y)"] - 0.5) < (0.5 - plain.params["lag(y)"]) / 2


def test_the_jackknife_estimates_the_factors_again_in_each_half():
    data = TWO.draw(0)
    plain = joint(TWO, data, estimator="exact")
    with quietly():
        corrected = plain.bias_corrected("jackknife")
    halves = corrected.subpanels
    first = joint(TWO, data[data["t"] < 15], estimator="exact")
    np.testing.assert_allclose(halves["first half"], first.params, rtol=1e-6)
    np.testing.assert_allclose(corrected.params, 3 * plain.params - halves.sum(axis=1) / 2)


def test_compare_factors_refits_with_each_count():
    data = TWO.draw(0)
    result = joint(TWO, data)
    table = result.compare_factors()
    slopes = table[table["term"] == "x"].set_index("n_factors")["estimate"]
    assert list(slopes.index) == [0, 1, 2, 3, 4]
    assert slopes[1] == pytest.approx(joint(TWO, data, count=1).params["x"])
    assert slopes[0] > slopes[1] > 1.15 and (abs(slopes.loc[2:] - 1) < 0.12).all()
    assert any(text.startswith("With 1 factor: ") for text in table.attrs["caveats"])
    with pytest.raises(pfm.OptionError, match="Each count"):
        result.compare_factors([-1])
    with quietly(), pytest.raises(pfm.OptionError, match="needs unit fixed effects"):
        pfm.quantreg("y ~ x", data).fit().compare_factors()


def test_messages():
    data = Design(12, 6).draw(0)
    with pytest.raises(pfm.EstimationError, match="Ask for at most 3"):
        joint(TWO, data[data["id"] < 4], count=4)
    with pytest.raises(pfm.EstimationError, match="fit the outcome exactly"):
        joint(TWO, data.assign(y=data["x"] + data["id"]), count=1)
    with pytest.raises(pfm.OptionError, match="must be one of 'auto', 'means', 'joint'"):
        pfm.Factors(1, method="pca")
    with pytest.raises(pfm.OptionError, match="are for the period means"):
        pfm.Factors("auto", method="joint", threshold=1.0)
    with pytest.raises(pfm.OptionError, match='is for estimator="mean-group"'):
        pfm.quantreg("y ~ x | id", data, time="t", factors="averages")
