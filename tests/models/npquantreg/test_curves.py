from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import panelformula as pfm
from tests.replication.deconvolution import CELLS, covered, squared_errors
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly

GRID = pd.DataFrame({"x": np.linspace(-1, 1, 9)})


@pytest.fixture
def data():
    return pfm.simulate.deconvolution(200, seed=0)


def curves(data, formula="y ~ x | id", q=(0.2, 0.5, 0.8), **options):
    return pfm.npquantreg(formula, data, **options).fit(q)


@pytest.mark.parametrize("cell", CELLS)
def test_beats_the_papers_errors(cell):
    experiment = partial(squared_errors, errors=cell[0], units=cell[1])
    assert repeat(experiment, 40, seed=0)[:, 2].mean() < cell[3]


def test_a_given_size_and_cutoff_follow_the_papers_formulas(data):
    result = pfm.npquantreg("y ~ x | id", data, basis="power", df=3).fit(0.2, cutoff=2.0)
    table = pd.DataFrame({k: data["x"] ** k for k in (1, 2, 3)}).assign(y=data["y"])
    steps = table.groupby(data["id"]).diff().dropna().to_numpy()
    slopes = np.linalg.lstsq(steps[:, :3], steps[:, 3], rcond=None)[0]
    mean = table[[1, 2, 3]] @ slopes
    np.testing.assert_allclose(result.mean_function(), mean + (data["y"] - mean).mean(), atol=1e-8)
    t, z = np.linspace(1e-6, 2, 400), result.error_quantiles[0.2]
    root = np.cos(np.outer(t, steps[:, 3] - steps[:, :3] @ slopes)).mean(axis=1).clip(0) ** 0.5
    share = 0.5 + integrate.trapezoid(np.sin(t * z) * root / t, t) / np.pi
    assert share == pytest.approx(0.2, abs=2e-4)


def test_recovers_the_errors_law():
    result = curves(pfm.simulate.deconvolution(3000, errors="t3", seed=0), q=[0.02, 0.2, 0.9])
    np.testing.assert_allclose(result.error_quantiles, stats.t(3).ppf(result.q), rtol=0.05)
    np.testing.assert_allclose(
        result.error_density([0, 1, 3]), stats.t(3).pdf([0, 1, 3]), atol=0.02
    )


@pytest.mark.parametrize("options", [{}, {"basis": "power"}, {"heteroskedastic": True}])
def test_free_of_units_order_and_labels_and_never_crossing(data, options):
    q = np.arange(1, 50) / 50
    other = data.sample(frac=1, random_state=0)
    other = other.assign(y=other["y"] * 1e4 + 7, x=other["x"] / 50 + 3, id=other["id"] * 7 % 211)
    first, second = (curves(each, q=q, **options).predict().sort_index() for each in (data, other))
    np.testing.assert_allclose((second - 7) / 1e4, first, atol=1e-6)
    assert (np.diff(first, axis=1) >= 0).all()


def test_heteroskedastic_fit_tracks_the_scale_and_improves():
    def error(units):
        experiment = partial(squared_errors, errors="normal", units=units, heteroskedastic=True)
        return repeat(experiment, 6, seed=0)[:, 1].mean()

    assert error(3200) < min(error(200) / 2, 0.003)


def test_several_regressors_add_or_interact_beside_period_effects():
    data = make_panel(400, 10)
    data["kind"] = np.random.default_rng(0).choice(["a", "b"], len(data))
    truth = np.sin(data["x"]) * data["z"] + 2 * (data["kind"] == "b")
    data["y"] += truth - data["x"] - data["z"] / 2 + np.cos(data["year"])
    added, tensor = (curves(data, f"y ~ x {sign} z + kind | id + year") for sign in "+:")
    assert (tensor.mean_function() - truth).std() < (added.mean_function() - truth).std() / 2
    local = curves(data, "y ~ x:z + kind | id + year", heteroskedastic=True)
    assert local.error_quantiles.index.names == ["x", "z"]
    assert (local.predict() - tensor.predict()).abs().mean(axis=None) < 0.1


def test_intervals_cover_and_repeat_with_a_seed(data):
    assert repeat(covered, 8, seed=0).mean() > 0.85
    result = curves(data)
    limits = result.conf_int(GRID, n_boot=30, seed=0)
    pd.testing.assert_frame_equal(limits, result.conf_int(GRID, n_boot=30, seed=0))
    assert (limits[1] - limits[0]).between(0.05, 0.6).all()


def test_serially_correlated_errors_keep_their_spread():
    data = pfm.simulate.deconvolution(300, 20, seed=0)
    shocks = np.random.default_rng(0).normal(size=(300, 21))
    data["y"] = data["x"] + (shocks[:, 1:] + shocks[:, :-1]).ravel() / np.sqrt(2)
    result = curves(data)
    np.testing.assert_allclose(result.error_quantiles, stats.norm.ppf(result.q), atol=0.05)
    assert "half a series apart" in " ".join(str(result.summary()).split())


def test_warnings(data):
    with pytest.warns(pfm.DataWarning, match="outside the data's range"):
        predicted = curves(data).predict({"x": [0.0, 9.0]})
    assert predicted.isna().all(axis=1).tolist() == [False, True]
    with pytest.warns(pfm.InferenceWarning, match="skewed to the right"):
        curves(pfm.simulate.deconvolution(100, errors="chi2", seed=0))
    with pytest.warns(pfm.InferenceWarning) as caught:
        curves(data.assign(y=data.groupby("id")["y"].cumsum()))
    assert "serially correlated" in str(caught[0].message)
    with pytest.warns(pfm.InferenceWarning) as caught:
        curves(data, "y ~ x + lag(y) | id")
    assert "outcome's own past" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("term", "message"), [("x*region", "cannot be told"), ("x*C(year)", "straight")]
)
def test_interactions_that_would_not_be_curves_are_refused(panel, term, message):
    with quietly(), pytest.raises(pfm.PanelFormulaError, match=message):
        curves(panel, f"y ~ {term} | id")
