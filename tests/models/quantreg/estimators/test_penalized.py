import numpy as np
import pytest

import panelformula as pfm
from tests.support import check_loss, dummies, fit, linear_program, make_panel


def penalized(data, q, formula="y ~ x + z | id", weights=None, **options):
    model = pfm.quantreg(formula, data, estimator="penalized", weights=weights)
    return model.fit(q, cov_type="cluster", **options)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("penalty", [0.1, 1.0, 3.0])
def test_reaches_the_linear_programs_optimum(weighted, penalty):
    data, quantiles = make_panel(25, 8, keep=0.7), [0.25, 0.5, 0.8]
    w = data["w"].to_numpy() if weighted else np.ones(len(data))
    result = penalized(data, quantiles, weights=w, penalty=penalty)
    effects = result[0.5].effects["id"]
    ours = np.mean([check_loss(each.resid, each.q, w) for each in result])
    units = dummies(data["id"])
    x = np.kron(np.eye(3), np.column_stack([np.ones(len(data)), data[["x", "z"]]]))
    design = np.block([[x, np.tile(units, (3, 1))], [np.zeros((25, 9)), np.eye(25)]])
    y = np.append(np.tile(data["y"], 3), np.zeros(25))
    levels = np.append(np.repeat(quantiles, len(data)), np.full(25, 0.5))
    best = linear_program(design, y, levels, np.append(np.tile(w / 3, 3), np.full(25, 2 * penalty)))
    assert ours + penalty * effects.abs().sum() == pytest.approx(best, rel=1e-8)
    np.testing.assert_allclose(result[0.8].effects["id"], effects, atol=1e-8)


def test_extreme_penalties_give_the_exact_and_the_pooled_fit(panel):
    exact, pooled = fit(panel, estimator="exact"), fit(panel, "y ~ x + z")
    np.testing.assert_allclose(penalized(panel, 0.3, penalty=1e-7).params[1:], exact.params, 1e-5)
    np.testing.assert_allclose(penalized(panel, 0.3, penalty=1e9).params, pooled.params, 1e-6)


def test_keeps_regressors_fixed_within_units_and_bootstraps_by_default(panel):
    model = pfm.quantreg("y ~ x + region | id", panel, estimator="penalized")
    result = model.fit(n_boot=20, seed=0)
    assert list(result.params.index) == ["Intercept", "x", "region"]
    assert result.cov_type == "bootstrap" and (result.bse > 0).all()
