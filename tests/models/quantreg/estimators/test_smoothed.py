import numpy as np
import pytest
from numpy.polynomial import Polynomial

import panelformula as pfm
from panelformula.linalg import layout, threads
from panelformula.models.quantreg import corrections
from panelformula.solvers import exact, smoothed
from tests.linalg.panels import with_firms
from tests.replication import galvao_kato
from tests.support import dummies, fit, hold_equations, make_panel, quietly, same

KERNELS = {
    2: 15 / 16 * Polynomial([1, 0, -1]) ** 2,
    4: 105 / 64 * Polynomial([1, 0, -5, 0, 7, 0, -3]),
    8: 3465 / 8192 * Polynomial([7, 0, -105, 0, 462, 0, -858, 0, 715, 0, -221]),
}


def loss_and_score(resid, q, h, order):
    z = np.clip(resid.to_numpy() / h, -1, 1)
    sign = q - 1 + KERNELS[order].integ(lbnd=-1)(z)
    return resid.to_numpy() * sign, sign + z * KERNELS[order](z)


@pytest.mark.parametrize("effects", ["id", "id + year"])
@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize("q", [0.15, 0.5])
def test_ends_at_a_stationary_point_below_its_start(effects, order, q, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_ROWS", 500)
    data, formula = make_panel(40, 45, keep=0.8), f"y ~ x + z | {effects}"
    result = pfm.quantreg(formula, data, weights="w").fit(q, kernel=order)
    start = fit(data, formula, q, estimator="exact", weights="w")
    loss, score = loss_and_score(result.resid, q, result.bandwidth, order)
    design = np.hstack([data[["x", "z"]], dummies(*(data[e] for e in effects.split(" + ")))])
    assert result.converged
    assert np.abs(design.T @ (data["w"] * score)).max() < 1e-5
    assert (
        data["w"] @ loss <= data["w"] @ loss_and_score(start.resid, q, result.bandwidth, order)[0]
    )


@pytest.mark.parametrize("keep", [1.0, 0.8])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"factors": 1}], ids=str)
def test_a_quantile_does_not_depend_on_its_companions(keep, options, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_ROWS", 500)
    monkeypatch.setattr(threads, "_MIN_ROWS", 0)
    model = pfm.quantreg("y ~ x + z | id", make_panel(60, 20, keep=keep), **options)
    quantiles = [0.2, 0.33, 0.5, 0.6, 0.75]
    together = model.fit(quantiles)
    for q in quantiles:
        same(together[q], model.fit(q))


@pytest.mark.parametrize("q", [0.15, 0.5])
def test_a_large_panel_needs_only_a_rough_start(q, monkeypatch):
    data = make_panel(1200, 20)
    rough, start = fit(data, q=q), fit(data, q=q, estimator="exact")
    loss, score = loss_and_score(rough.resid, q, rough.bandwidth, 4)
    assert np.abs(data[["x", "z"]].T @ score).max() < 1e-4
    assert np.abs(np.bincount(data["id"], score)).max() < 1e-6
    assert loss.sum() < loss_and_score(start.resid, q, rough.bandwidth, 4)[0].sum()
    recoded = data.assign(id=-data["id"], x=data["x"] * 1e3, z=data["z"] * 1e3, y=data["y"] * 1e3)
    same(rough, fit(recoded.sample(frac=1, random_state=0), q=q))
    monkeypatch.setattr(exact, "_ROUGH", 0.0)
    full = fit(data, q=q)
    assert 0 < np.abs((rough.params - full.params) / full.bse).max() < 0.2


@pytest.mark.parametrize("held", ["filled", "sparse"])
def test_many_levels_end_at_a_stationary_point_whatever_their_labels(held, monkeypatch):
    """Small as the panel is, it starts loosely and settles its restless levels apart."""
    hold_equations(monkeypatch, held)
    monkeypatch.setattr(exact, "_MANY_ROWS", 0)
    monkeypatch.setattr(smoothed, "_MIN_ROWS", 0)
    monkeypatch.setattr(smoothed, "_ACTIVE_SHARE", 0.4)
    parts, find = [], smoothed.active_set
    monkeypatch.setattr(smoothed, "active_set", lambda *a: parts.append(find(*a)) or parts[-1])
    data, formula = with_firms(make_panel(600, 8), 150), "y ~ x + z | id + firm + year"
    with quietly():
        result, start = (
            fit(data, formula, weights="w"),
            fit(data, formula, weights="w", estimator="exact"),
        )
        recoded = data.assign(id=-data["id"], firm=data["firm"] * 7 % 150, y=data["y"] * 1e3)
        recoded[["x", "z"]] *= 1e3
        same(result, fit(recoded.sample(frac=1, random_state=0), formula, weights="w"))
        np.testing.assert_allclose(data["y"] - result.predict(data), result.resid, atol=1e-7)
    loss, score = loss_and_score(result.resid, 0.3, result.bandwidth, 4)
    design = np.hstack([data[["x", "z"]], dummies(data["id"], data["firm"], data["year"])])
    assert result.converged and any(parts)
    assert np.abs(design.T @ (data["w"] * score)).max() < 1e-5
    assert data["w"] @ loss < data["w"] @ loss_and_score(start.resid, 0.3, result.bandwidth, 4)[0]


def test_a_large_panel_ends_at_a_stationary_point_whatever_its_labels():
    data, formula = make_panel(5000, 12), "y ~ x + z | id + year"
    result = fit(data, formula, q=0.25)
    recoded = data.assign(id=-data["id"]).sample(frac=1, random_state=0)
    same(result, fit(recoded, formula, q=0.25))
    score = loss_and_score(result.resid, 0.25, result.bandwidth, 4)[1]
    sums = [np.bincount(data[name].factorize()[0], score) for name in ("id", "year")]
    assert np.abs(np.hstack([score @ data[["x", "z"]], *sums])).max() < 1e-4


def test_subpanels_with_many_levels_stop_early_at_little_cost(monkeypatch):
    data, formula = with_firms(make_panel(1500, 12), 300), "y ~ x + z | id + firm"
    with quietly():
        full = fit(data, formula).bias_corrected("jackknife")
        monkeypatch.setattr(corrections.base, "_LARGE", 0)
        early = fit(data, formula).bias_corrected("jackknife")
    assert early.converged and 0 < np.abs((early.params - full.params) / full.bse).max() < 0.1
    np.testing.assert_allclose(early.bse, full.bse, rtol=0.01)


def test_a_loose_start_among_many_levels_does_not_hide_ties(monkeypatch):
    data, formula = with_firms(make_panel(300, 8), 60), "y ~ x + z | id + firm"
    data["y"] = np.random.default_rng(0).poisson(1, len(data))
    with quietly():
        full = fit(data, formula)
        monkeypatch.setattr(exact, "_MANY_ROWS", 0)
        loose = fit(data, formula)
    assert any("observations are tied" in each for each in loose.caveats)
    assert loose.caveats == full.caveats and loose.bandwidth == full.bandwidth


@pytest.mark.parametrize(("units", "options"), [(200, {"factors": 1}), (1200, {})])
def test_an_inexact_start_does_not_hide_ties(units, options):
    data = make_panel(units, 20)
    data["y"] = np.random.default_rng(0).poisson(3, len(data))
    messages = []
    for estimator in ("exact", "smoothed"):
        with pytest.warns(pfm.InferenceWarning, match="observations are tied") as caught:
            fit(data, estimator=estimator, **options)
        messages.append(str(caught[0].message))
    assert messages[0] == messages[1]


def test_paper_bandwidth_follows_the_exact_fits_deviation(panel):
    spread = fit(panel, estimator="exact").resid.std(ddof=0)
    result = pfm.quantreg("y ~ x + z | id", panel).fit(0.3, bandwidth="paper")
    assert result.bandwidth == pytest.approx(spread * len(panel) ** (-1 / 7))


def test_analytical_correction_is_the_papers_formula():
    n, t, q = 30, 20, 0.3
    data = make_panel(n, t)
    result = pfm.quantreg("y ~ x | id", data).fit(q, lags=1)
    u, x = result.resid.to_numpy().reshape(n, t), data["x"].to_numpy().reshape(n, t)
    g = 2 * min(u.std(), np.subtract(*np.quantile(u, [0.75, 0.25])) / 1.349) * t**-0.2
    z, below = np.clip(u / g, -1, 1), u <= 0
    w = KERNELS[2](z) / g
    f = w.mean(axis=1)
    net = x - (w * x).mean(axis=1, keepdims=True) / f[:, None]
    nu = (KERNELS[2].deriv()(z) * net).mean(axis=1) / g**2
    c = (
        (1 - 1 / t)
        * ((w * net)[:, :-1] * below[:, 1:] + (w * net)[:, 1:] * below[:, :-1]).sum(1)
        / t
    )
    v = q * (1 - q) + 2 * (1 - 1 / t) * ((below[:, 1:] & below[:, :-1]).sum(axis=1) / t - q * q)
    bias = np.mean(c / f + v * nu / (2 * f * f)) / np.mean(w * net * net) / t
    assert result.bias_corrected("analytical").bias["x"] == pytest.approx(bias, rel=1e-5)


def test_reproduces_the_dynamic_table():
    comparison = galvao_kato.compare(galvao_kato.TABLES[1:2], panels=30)
    assert not comparison.misses


@pytest.mark.parametrize("effects", ["id", "id + year"])
def test_the_size_of_an_outlier_does_not_matter(effects):
    data = make_panel(15, 60, seed=1457)
    fits = [
        fit(data.assign(y=data["y"] + size * (data.index == 7)), f"y ~ x + z | {effects}", 0.9)
        for size in (1e3, 1e8)
    ]
    assert fits[1].converged
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-4)


def test_the_papers_trimming_refuses_an_outcome_of_another_scale(panel):
    model = pfm.quantreg("y ~ x | id", panel.assign(y=100 * panel["y"]))
    with pytest.raises(pfm.EstimationError, match="Rescale the outcome"):
        model.fit(bandwidth="paper", cov_type="kernel")


def test_heavy_rows_on_the_fit_do_not_close_the_bandwidth():
    data = make_panel(60, 12, seed=2415)
    data["w"] = np.exp(3 * np.random.default_rng(0).normal(size=len(data)))
    with quietly():
        result = fit(data, "y ~ x + z | id + year", 0.1, factors=1, weights="w")
    assert result.converged and result.bandwidth > 0.1
