import numpy as np
import pytest

from panelformula.smoothing.scale import quantile, robust_scale


@pytest.mark.parametrize("kind", ["normal", "sorted", "periodic", "tied"])
def test_quantile_is_numpys(kind):
    values = np.random.default_rng(0).normal(size=50_000)
    periodic = values + 100 * (np.arange(len(values)) % 75 == 0)
    values = {"sorted": np.sort(values), "periodic": periodic, "tied": values.round()}.get(
        kind, values
    )
    for level in (0, 0.013, 0.5, 0.9, 1):
        assert quantile(values, level) == pytest.approx(np.quantile(values, level))


def test_the_robust_scale_ignores_an_outlier_and_survives_ties():
    values = np.random.default_rng(0).normal(size=4000)
    assert robust_scale(np.append(values, 1e9)) == pytest.approx(1, abs=0.05)
    mostly_zero = values * (np.arange(4000) < 1000)
    assert robust_scale(mostly_zero) == pytest.approx(1.253 * np.abs(mostly_zero).mean())
