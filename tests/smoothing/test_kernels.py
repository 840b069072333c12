import numpy as np
import pytest
from scipy import integrate

from panelformula.smoothing import kernels


@pytest.mark.parametrize("order", [2, 4, 8])
def test_a_kernels_moments_vanish_up_to_its_order(order):
    z = np.linspace(-1, 1, 4001)
    density = kernels.KERNELS[order].density(z, 1.0)
    moments = [integrate.simpson(density * z**power, x=z) for power in range(order + 1)]
    np.testing.assert_allclose(moments[:-1], np.eye(order)[0], atol=1e-9)
    assert abs(moments[-1]) > 1e-3


@pytest.mark.parametrize("n", [4001, 2 * kernels._MANY_ROWS + 1])
@pytest.mark.parametrize("order", [2, 4, 8])
def test_the_loss_has_the_derivatives_that_come_with_it(order, n):
    z, kernel = np.linspace(-1.2, 1.2, n), kernels.KERNELS[order]
    loss, score, curvature = kernel.loss(z, 0.3)
    np.testing.assert_allclose(loss, z * kernel.smoothed_sign(z, 0.3, 1.0), atol=1e-12)
    np.testing.assert_allclose(np.gradient(loss, z), score, atol=1e-3)
    np.testing.assert_allclose(np.gradient(score, z), curvature, atol=0.1)
