"""The check loss, and the measure of fit that it gives."""

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.groups import Groups
from panelformula.solvers.unit_fits import UnitQuantiles


def check_loss(resid: Floats, q: Floats | float) -> Floats:
    r"""Return each observation's check loss, :math:`\rho_q(u) = u (q - 1[u < 0])`."""
    return resid * (q - (resid < 0))


def pseudo_r_squared(y: Floats, resid: Floats, q: float, weights: Floats) -> float:
    r"""Return the goodness of fit of Koenker and Machado (1999). All arrays have shape (n,).

    .. math:: R^1 = 1 - \sum_i w_i \rho_q(u_i) \Big/ \min_c \sum_i w_i \rho_q(y_i - c)
    """
    constant = UnitQuantiles(Groups(np.array([len(y)])), weights).quantiles(y, q)
    return float(1 - (weights @ check_loss(resid, q)) / (weights @ check_loss(y - constant, q)))
