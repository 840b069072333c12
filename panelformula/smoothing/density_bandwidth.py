"""The bandwidth at which the density of the errors is estimated at a zero residual."""

from statistics import NormalDist

import numpy as np

from panelformula._typing import Floats
from panelformula.smoothing.scale import effective_size, quantile, robust_scale


def hall_sheather(q: float, n: float) -> float:
    """Return half the width, in probability, of the window that best serves a 95% interval."""
    normal = NormalDist()
    z = normal.inv_cdf(q)
    return (1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)


def density_bandwidth(
    resid: Floats, q: float, weights: Floats | None, n_fitted: int = 0, loadings: int = 1
) -> float:
    """Return the scale of a logistic kernel as wide as Hall and Sheather's (1988) window.

    The window is measured among the residuals, past the `n_fitted` that the effects force to zero.
    It doubles if a unit has several `loadings`, which use up observations in it; any wider, and it
    reaches past the density's peak. Where ties close it, it is doubled until it opens.
    """
    n, size = len(resid), np.abs(resid)
    share = 2 * min(
        hall_sheather(q, effective_size(n, weights)) * (2 if loadings > 1 else 1),
        0.9 * min(q, 1 - q),
    )
    forced = min(n_fitted / n, 0.9)
    if weights is not None and forced > 0:
        # Heavy rows are the likeliest to lie on the fit.
        on_fit = size <= quantile(size, forced) * (1 + 1e-9) + 1e-7 * quantile(size, 0.95)
        forced = min(float(weights[on_fit].sum() / weights.sum()), 0.95)
    reach = quantile(size, forced + share * (1 - forced), weights)
    if reach > 1e-4 * size.mean():
        return reach / 2
    scale = robust_scale(resid, weights) or float(size.mean())
    reaches = (quantile(size, forced + share * (1 - forced) * 2**k, weights) for k in range(12))
    return next((each for each in reaches if each > 1e-4 * scale), scale) / 2
