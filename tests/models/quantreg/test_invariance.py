"""Row order, labels and units change no estimate and no standard error."""

import numpy as np
import pytest

import panelformula as pfm
from panelformula.linalg import layout, threads
from panelformula.smoothing import kernels
from tests.support import ESTIMATORS, make_panel, same


def run(data, estimator, effects="id"):
    model = pfm.quantreg(f"y ~ x + z | {effects}", data, estimator=estimator, weights="w")
    result = model.fit(0.3, cov_type="cluster")
    methods = ["jackknife"] + ["analytical"] * (estimator not in ("moments", "penalized"))
    return [result, *map(result.bias_corrected, methods)]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_row_order_labels_and_the_size_of_weights(estimator):
    data = make_panel(keep=0.9)
    other = data.sample(frac=1, random_state=0)
    other["id"] = "unit " + (other["id"] * 17 % 41).astype(str)
    other["w"] *= 1 if estimator == "penalized" else 1000
    for first, second in zip(run(data, estimator), run(other, estimator), strict=True):
        same(first, second, rtol=1e-5)
        np.testing.assert_allclose(first.resid, second.resid.sort_index(), atol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("effects", ["id", "id + year"])
def test_units_and_origins(estimator, effects):
    data, effects = make_panel(), "id" if estimator == "penalized" else effects
    other = data.assign(y=(data["y"] + 30) * 1e-8, x=data["x"] * 1e13, z=data["z"] + 1e5)
    pairs = zip(run(data, estimator, effects), run(other, estimator, effects), strict=True)
    for first, second in pairs:
        for member in ("params", "bse"):
            expected = getattr(first, member)[["x", "z"]] * [1e-21, 1e-8]
            np.testing.assert_allclose(getattr(second, member)[["x", "z"]], expected, rtol=1e-4)
        if first.bandwidth:
            assert second.bandwidth == pytest.approx(first.bandwidth * 1e-8, rel=1e-5)


@pytest.mark.parametrize("estimator", ["smoothed", "twostep"])
def test_rows_of_no_weight_do_not_set_the_bandwidth(estimator):
    data = make_panel(80, 20)
    faint = data["id"] > 30
    noisy = data.assign(y=data["y"] * np.where(faint, 50, 1), w=np.where(faint, 1e-9, data["w"]))
    first, second = (run(each, estimator)[0] for each in (data[~faint], noisy))
    assert second.bandwidth == pytest.approx(first.bandwidth, rel=0.02)
    np.testing.assert_allclose(second.params, first.params, atol=0.01)


@pytest.mark.parametrize("estimator", ["exact", "twostep"])
def test_an_effect_that_another_implies_adds_no_bias(estimator):
    data = make_panel()
    first, second = (run(data, estimator, each)[2] for each in ("id", "id + region"))
    np.testing.assert_allclose(second.bias, first.bias, rtol=1e-4)


@pytest.mark.parametrize(
    ("estimator", "effects", "factors"),
    [
        *((estimator, "id", None) for estimator in ESTIMATORS),
        ("smoothed", "id + year", None),
        ("smoothed", "id", 1),
        ("exact", "id", 1),
    ],
)
def test_the_shortcuts_for_large_panels_change_nothing(estimator, effects, factors, monkeypatch):
    def fit():
        options = {"estimator": estimator, "factors": factors, "weights": "w"}
        model = pfm.quantreg(f"y ~ x + z | {effects}", make_panel(250, keep=0.95), **options)
        return model.fit(0.3, cov_type="cluster")

    plain = fit()
    monkeypatch.setattr(layout, "_CHUNK_ROWS", 500)
    monkeypatch.setattr(threads, "_MIN_ROWS", 0)
    monkeypatch.setattr(kernels, "_MANY_ROWS", 0)
    same(plain, fit())
