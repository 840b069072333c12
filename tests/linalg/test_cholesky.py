import numpy as np
import pytest

from panelformula.linalg import products
from panelformula.linalg.cholesky import StackedCholesky, cholesky


@pytest.mark.parametrize("size", [7, products.ONE_THREAD + 1])
def test_cholesky_reads_the_lower_triangle_and_takes_the_first_ridge_that_works(size):
    rng = np.random.default_rng(0)
    x, right = rng.normal(size=(size, size - 2)), rng.normal(size=(size, 2))
    found = cholesky(np.tril(x @ x.T), [-1.0, 2.0, 3.0])(right)
    np.testing.assert_allclose(x @ (x.T @ found) + 2 * found, right, atol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        cholesky(x @ x.T, [-1.0])


def test_a_stack_takes_each_matrixs_own_first_ridge():
    rng = np.random.default_rng(0)
    x, right = rng.normal(size=(3, 4, 6)), rng.normal(size=(3, 4))
    matrices = x @ x.swapaxes(1, 2) - np.multiply.outer([0, 50, 500], np.eye(4))
    factors = StackedCholesky(np.tril(matrices), [np.zeros((3, 4)), np.full((3, 4), 60.0)])
    assert factors.failed.tolist() == [False, False, True]
    expected = [np.linalg.solve(matrices[j] + 60 * j * np.eye(4), right[j]) for j in (0, 1)]
    np.testing.assert_allclose(factors.solve(right), [*expected, np.zeros(4)])
