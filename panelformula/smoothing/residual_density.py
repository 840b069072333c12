"""The density of the errors at a zero residual: the curvature that standard errors divide by."""

from statistics import NormalDist

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout
from panelformula.smoothing.scale import effective_size, quantile, robust_scale

# A window under this share of the residuals' scale holds nothing but ties.
_CLOSED = 1e-4
# So many doublings widen any window of one observation in 4,000 to all of them.
_MAX_DOUBLINGS = 12
# Newton steps on a convex loss from its near optimum; the loop mostly ends sooner.
_MAX_STEPS = 6
# The units' mean summed score at which it ends: a fiftieth of one observation's.
_SETTLED = 0.02
# Of the kernel's peak: keeps a unit with no residual near zero from dividing by zero.
_FLOOR = 1e-6
# tanh(20) is one in double precision, and exp(40) cannot overflow.
_FAR = 40.0


def hall_sheather(q: float, n: float) -> float:
    r"""Return half the width, in probability, of the window that best serves a 95% interval.

    .. math:: b = \left[ \frac{1.96^2 \cdot 1.5 \, \phi(z_q)^2}{n (2 z_q^2 + 1)} \right]^{1/3}

    This is the rule of Hall and Sheather (1988), with :math:`z_q` the normal quantile.
    """
    normal = NormalDist()
    z = normal.inv_cdf(q)
    return (1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)


def density_bandwidth(
    resid: Floats, q: float, weights: Floats | None, n_fitted: int = 0, loadings: int = 1
) -> float:
    """Return the scale of a logistic kernel as wide as Hall and Sheather's window.

    The window holds the share ``2b`` of the residuals nearest zero, and the scale is half its
    reach. Where ties close the window, it is doubled until it opens.

    Parameters
    ----------
    resid : (n,) array
        The residuals at quantile `q`.
    weights : (n,) array or None
        None if they are all alike.
    n_fitted : int
        How many residuals the fixed effects force to zero. The window starts past them.
    loadings : int
        Each unit's. Several use up observations in the window, so it is then doubled; any wider,
        and it would reach past the density's peak.
    """
    n_obs = len(resid)
    size = np.abs(resid)
    half_width = hall_sheather(q, effective_size(n_obs, weights)) * (2 if loadings > 1 else 1)
    forced_share = min(n_fitted / n_obs, 0.9)
    if weights is not None and forced_share > 0:
        # Heavy observations are the likeliest to lie on the fit.
        on_fit = size <= quantile(size, forced_share) * (1 + 1e-9) + 1e-7 * quantile(size, 0.95)
        forced_share = min(float(weights[on_fit].sum() / weights.sum()), 0.95)
    window = 2 * min(half_width, 0.9 * min(q, 1 - q)) * (1 - forced_share)
    reach = quantile(size, forced_share + window, weights)
    if reach > _CLOSED * size.mean():
        return reach / 2
    scale = robust_scale(resid, weights) or float(size.mean())
    reaches = (quantile(size, forced_share + window * 2**k, weights) for k in range(_MAX_DOUBLINGS))
    return next((reach for reach in reaches if reach > _CLOSED * scale), scale) / 2


def density_weights(
    effects: Layout, resid: Floats, q: Floats | float, weights: Floats, bandwidth: float
) -> Floats:
    r"""Return each observation's weight times a logistic kernel at its residual, (n,).

    .. math:: w_i f_i = \frac{w_i}{4h} \{1 - \tanh^2(u_i / 2h)\}

    The fitted fixed effects force some residuals to zero, and a kernel laid on those would
    overstate the density, by up to twice in a short panel. So the `effects` are first refitted
    under the loss that this kernel smooths, whose score is :math:`q - 1/2 + \tanh(u / 2h) / 2`.
    The weights are then those of its profile Hessian, which is free of that error.
    """
    z = resid / bandwidth
    density = np.empty_like(resid)
    for _ in range(_MAX_STEPS if effects.units else 0):
        # `score` is twice the score and `density` four times the curvature.
        by_chunk = []
        for rows, _, chunk in effects.chunks:
            score = _fill_density(z[rows], weights[rows], density[rows])
            score += 2 * (q[rows] if isinstance(q, np.ndarray) else q) - 1
            score *= weights[rows]
            by_chunk.append(
                (chunk.unit_sums(score), chunk.unit_gram(density[rows]), chunk.shared_sums(score))
            )
        unit_parts, gram_parts, shared_parts = zip(*by_chunk, strict=True)
        unit_scores = np.hstack(unit_parts)
        shared_scores = np.sum(shared_parts, axis=0)
        # A ridge of the gradient's size keeps a unit with no residual near zero from leaping.
        ridge = np.abs(unit_scores).max(axis=0)
        gram = batched.add_diagonal(np.concatenate(gram_parts, axis=2), ridge / 2)
        root, _ = batched.inverse_root(gram)
        block = BlockSolve(effects, density, root, np.abs(shared_scores) / 2)
        effects.fitted(*block.coefficients(-2 * unit_scores, -2 * shared_scores), out=z, base=z)
        if ridge.mean() < _SETTLED:
            break
    for rows, _, _ in effects.chunks:
        _fill_density(z[rows], weights[rows], density[rows])
    density /= 4 * bandwidth
    return density


def _fill_density(z: Floats, weights: Floats, density: Floats) -> Floats:
    """Put ``w (1 - t^2)`` in `density`, and return ``t = tanh(z / 2) = 1 - 2 / (exp(z) + 1)``."""
    # Without AVX-512, exp is twice as fast as tanh.
    tanh = z.clip(-_FAR, _FAR)
    np.add(np.exp(tanh, out=tanh), 1, out=tanh)
    np.subtract(1, np.divide(2, tanh, out=tanh), out=tanh)
    np.subtract(1 + _FLOOR, np.square(tanh, out=density), out=density)
    density *= weights
    return tanh
