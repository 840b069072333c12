import numpy as np
import pytest

from panelformula.linalg.basis import orthonormalize
from panelformula.solvers.process import PooledSolver, quantile_process
from tests.support import check_loss, linear_program

QUANTILES = np.array([0.005, 0.1, 0.37, 0.5, 0.9, 0.995])


def sample(kind, n=700):
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(n), rng.normal(size=n), rng.lognormal(size=n), rng.random(n) < 0.4])
    if kind == "rare dummy":
        x[3] = np.arange(n) < 3
    if kind == "discrete":
        x[1:3] = x[1:3] > 0.5
    if kind == "no constant":
        x = x[1:]
    y = x.sum(axis=0) + np.exp(x[1] / 2) * rng.normal(size=n)
    outcomes = {
        "cauchy": y + rng.standard_cauchy(n),
        "discrete": y.round(),
        "censored": np.maximum(y, 3),
    }
    return x, outcomes.get(kind, y)


@pytest.mark.parametrize("draw", ["none", "exponential", "counts"])
@pytest.mark.parametrize(
    "kind", ["plain", "cauchy", "rare dummy", "discrete", "censored", "no constant"]
)
def test_every_quantile_reaches_the_linear_programs_optimum(kind, draw):
    x, y = sample(kind)
    rng = np.random.default_rng(1)
    weights = {"exponential": rng.exponential(size=len(y)), "counts": rng.poisson(size=len(y))}
    weights = weights.get(draw, np.ones(len(y)))
    start = quantile_process(x, y, QUANTILES) if draw == "counts" else None
    coefficients = quantile_process(x, y, QUANTILES, weights, start)
    for q, row in zip(QUANTILES[::2], coefficients[::2], strict=True):
        optimum = linear_program(x.T, y, q, weights)
        assert check_loss(y - row @ x, q, weights) == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("kind", ["plain", "rare dummy"])
def test_a_quantile_does_not_depend_on_its_companions_or_the_row_order(kind):
    x, y = sample(kind)
    together = quantile_process(x, y, QUANTILES)
    alone = [quantile_process(x[:, ::-1], y[::-1], [q])[0] for q in QUANTILES]
    np.testing.assert_allclose(together, alone, atol=1e-6)


def test_a_regressor_that_the_weights_leave_empty_gets_zero():
    x, y = sample("rare dummy")
    coefficients = quantile_process(x, y, QUANTILES, 1.0 - x[3])
    assert not coefficients[:, 3].any()
    np.testing.assert_allclose(coefficients[:, :3], quantile_process(x[:3, 3:], y[3:], QUANTILES))


def test_a_perfect_fit_is_the_same_at_every_quantile():
    x, _ = sample("plain")
    coefficients = quantile_process(x, np.array([1, 2, 3, 4]) @ x, [0.2, 0.8])
    np.testing.assert_allclose(coefficients, [[1, 2, 3, 4]] * 2)


def test_a_constant_alone_gives_the_order_statistics():
    y = np.random.default_rng(0).normal(size=201)
    coefficients = quantile_process(np.ones((1, 201)), y, [0.25, 0.5])
    np.testing.assert_allclose(coefficients[:, 0], np.sort(y)[[50, 100]], atol=1e-7)


def test_a_rough_fit_stops_within_the_distance_allowed():
    rng, n, q = np.random.default_rng(0), 20_000, np.array([0.3])
    x = orthonormalize(np.vstack([np.ones(n), rng.normal(size=(2, n))]), np.ones(n), None).x
    solver = PooledSolver(x, rng.normal(size=n), np.ones(n))
    [exact], [rough] = solver.screen(q), solver.screen(q, near_enough=0.1)
    # The normal density at its 0.3 quantile is 0.348.
    standard_error = np.sqrt(0.3 * 0.7 / n) / 0.348
    assert exact.converged and not rough.converged
    assert 0 < np.linalg.norm(rough.shared - exact.shared) < standard_error / 2
