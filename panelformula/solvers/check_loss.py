"""The check loss, and the measure of fit that it gives."""

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.groups import Groups
from panelformula.solvers.unit_fits import UnitQuantiles


def check_loss(resid: Floats, q: Floats | float) -> Floats:
    """Return each row's check loss."""
    return resid * (q - (resid < 0))


def pseudo_r_squared(y: Floats, resid: Floats, q: float, weights: Floats) -> float:
    """Return one less the check loss of `resid` over that of the best constant."""
    centre = UnitQuantiles(Groups(np.array([len(y)])), weights).quantiles(y, q)
    return float(1 - (weights @ check_loss(resid, q)) / (weights @ check_loss(y - centre, q)))
