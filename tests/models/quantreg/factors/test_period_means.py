import numpy as np
import pytest

import panelformula as pfm
from tests.replication.chen import FORMULA, as_printed
from tests.replication.monte_carlo import repeat
from tests.support import fit, quietly, same


@pytest.fixture
def data():
    return pfm.simulate.chen(50, 40, seed=1)


def test_finds_the_true_factor(data):
    result = fit(data, FORMULA, factors="auto")
    assert result.n_factors == 1 and result.loadings.shape == (50, 1)
    assert abs(result.factors["factor1"].corr(data.groupby("time")["f"].first())) > 0.99
    assert fit(data, FORMULA, factors=as_printed("auto")).n_factors == 2


def test_as_printed_takes_the_eigenvectors_of_the_raw_means(data):
    means = data.groupby("time")[["x1", "x2", "x3"]].mean().to_numpy()
    paths = means @ np.linalg.eigh(means.T @ means)[1][:, :0:-1]
    found = fit(data, FORMULA, factors=as_printed(2)).factors
    np.testing.assert_allclose(np.abs(found), np.abs(paths), atol=1e-8)


@pytest.mark.parametrize("estimator", ["smoothed", "exact"])
def test_units_and_origins_change_neither_the_count_nor_other_slopes(data, estimator):
    moved = data.assign(y=7 * data["y"] - 50, x2=data["x2"] * 1e4 + 3e5, x3=data["x3"] - 40)
    before, after = (
        fit(each, FORMULA, factors="auto", estimator=estimator) for each in (data, moved)
    )
    assert after.n_factors == before.n_factors
    for member in ("params", "bse"):
        expected = getattr(before, member) * [7, 7e-4, 7]
        np.testing.assert_allclose(getattr(after, member), expected, rtol=1e-5)


@pytest.mark.parametrize("estimator", ["smoothed", "exact"])
def test_a_constant_factor_is_the_fixed_effect(data, estimator):
    plain = fit(data, FORMULA, estimator=estimator)
    for factors in (0, ["one"], pfm.Factors(0, observed=["one"], unit_intercept=False)):
        same(fit(data.assign(one=2.0), FORMULA, estimator=estimator, factors=factors), plain)


@pytest.mark.parametrize("effects", ["id", "id + time"])
@pytest.mark.parametrize("factors", [1, ["f"], pfm.Factors(1, observed=["time"]), as_printed(2)])
def test_parts_add_up_to_the_fit_in_an_unbalanced_panel(data, effects, factors):
    data = data.sample(frac=0.8, random_state=0)
    result = fit(data, f"y ~ x1 + x2 + x3 | {effects}", factors=factors).bias_corrected(
        "analytical"
    )
    total = data[["x1", "x2", "x3"]] @ result.params
    total += (
        (result.loadings.loc[data["id"]].to_numpy() * result.factors.loc[data["time"]])
        .sum(axis=1)
        .to_numpy()
    )
    for name, effect in result.effects.items():
        total += effect[data[name]].to_numpy()
    np.testing.assert_allclose(total, result.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(result.predict(data.iloc[:9]), total.iloc[:9], atol=1e-6)


def test_entry_and_exit_do_not_look_like_a_factor():
    data = pfm.simulate.galvao_kato(80, 30, seed=0)
    data["x"] += data["id"] / 5
    data = data[(data["time"] - data["id"] / 4).between(0, 12)]
    with pytest.warns(pfm.InferenceWarning, match="found no factor"):
        assert fit(data, "y ~ x | id", factors="auto").n_factors == 0


def test_analytical_correction_adds_no_spread_and_removes_bias():
    def experiment(rng):
        result = fit(pfm.simulate.chen(100, 50, seed=rng), FORMULA, 0.9, factors=1)
        return result.params["x1"], result.bias_corrected("analytical").params["x1"]

    plain, corrected = repeat(experiment, 12, seed=0).T
    assert corrected.std() < 1.2 * plain.std()
    assert np.mean(corrected - plain) > 0.01


def test_correction_removes_the_bias_of_estimated_factors():
    def experiment(rng):
        factor, loading = rng.normal(size=300), 1 + rng.normal(size=(25, 1))
        x = loading * factor + rng.normal(size=(25, 300))
        y = x + 2 * loading * factor + rng.normal(size=x.shape)
        unit, time = np.indices(x.shape)
        data = {"id": unit.ravel(), "time": time.ravel(), "x": x.ravel(), "y": y.ravel()}
        result = fit(data, "y ~ x | id", 0.5, factors=1, estimator="exact")
        return [each.params["x"] - 1 for each in (result, result.bias_corrected("analytical"))]

    plain, corrected = repeat(experiment, 10, seed=0).mean(axis=0)
    assert abs(corrected) < abs(plain) / 2 and abs(plain) > 0.03


def test_messages(data):
    with pytest.raises(pfm.EstimationError, match="reveal at most 3"):
        fit(data, FORMULA, factors=pfm.Factors(4, method="means"))
    with pytest.raises(pfm.DataError, match="Every unit is too short"):
        fit(data[data["time"] <= 3], FORMULA, factors=2)
    with pytest.warns(pfm.DataWarning, match=r"f \(absorbed by the fixed effects or factors\)"):
        fit(data, "y ~ x1 + f | id", factors=["f"])
    with pytest.raises(pfm.DataError, match="time="):
        fit(data.drop(columns="time"), FORMULA, factors=1)
    short = data[(data["id"] > 2) | (data["time"] <= 3)]
    assert fit(short, FORMULA, factors=2).dropped.rows == {"unit too short": 6}


def test_units_with_one_row_to_spare_converge():
    with quietly():
        result = fit(pfm.simulate.chen(300, 4, seed=0), FORMULA, 0.5, factors=2)
    assert result.converged and result.bandwidth > 0.01
