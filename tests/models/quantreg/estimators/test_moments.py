import numpy as np
import pytest

import panelformula as pfm
from tests.replication.coverage_designs import DESIGNS
from tests.replication.monte_carlo import repeat
from tests.support import dummies, fit, make_panel


@pytest.mark.parametrize("effects", [["id"], ["id", "year"]])
def test_matches_two_regressions_with_dummies(effects):
    data = make_panel(keep=0.8)
    design = np.hstack([data[["x", "z"]], dummies(*(data[name] for name in effects))])
    w = data["w"].to_numpy()

    def regress(values):
        return np.linalg.lstsq(design * np.sqrt(w)[:, None], values * np.sqrt(w), rcond=None)[0]

    location = regress(data["y"].to_numpy())
    e = data["y"].to_numpy() - design @ location
    scale = regress(2 * e * ((e >= 0) - np.average(e >= 0, weights=w)))
    ratios = e / (design @ scale)
    order = np.argsort(ratios)
    quantile = ratios[order][np.searchsorted(np.cumsum(w[order]), 0.3 * w.sum())]
    result = fit(data, "y ~ x + z | " + " + ".join(effects), estimator="moments", weights="w")
    np.testing.assert_allclose(result.params, (location + quantile * scale)[:2], rtol=1e-8)
    np.testing.assert_allclose(
        [result.location, result.scale], [location[:2], scale[:2]], rtol=1e-8
    )
    assert "Scale coefficients" in str(result.summary())


def test_jackknifed_intervals_cover():
    design = DESIGNS["skewed"]

    def covers(rng):
        result = fit(design.draw(100, 20, rng), q=0.75, estimator="moments").bias_corrected()
        low, high = result.conf_int().loc["x"]
        return low < design.truth(0.75) < high

    assert 0.92 <= repeat(covers, 300, seed=0).mean() <= 0.98


def test_counts_scales_that_are_not_positive():
    data = make_panel(200, 3)
    data["y"] *= np.exp(data["x"])
    summary = pfm.quantreg("y ~ x | id", data, estimator="moments").fit().summary()
    assert "fitted scales are not positive" in str(summary)
