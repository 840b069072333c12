"""The bandwidth at which the density of the errors is estimated at a zero residual."""

from statistics import NormalDist

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout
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


# Newton steps on a convex loss from its near optimum; the loop mostly ends sooner.
_STEPS = 6
# Of the kernel's peak: keeps a unit with no residual near zero from dividing by zero.
_FLOOR = 1e-6
# tanh(20) is one in double precision, and exp(40) cannot overflow.
_FAR = 40.0


def density_weights(
    effects: Layout, resid: Floats, q: Floats | float, weights: Floats, bandwidth: float
) -> Floats:
    """Return each row's weight times a logistic kernel, once the effects have adapted to it.

    The fitted effects force some residuals to zero, and a kernel laid on those would overstate
    the density, by up to twice in a short panel. Refitting the effects under the kernel-smoothed
    loss makes the weights those of its profile Hessian, which is free of that error.
    """
    z, density = resid / bandwidth, np.empty_like(resid)
    for _ in range(_STEPS if effects.units else 0):
        sums = []
        for rows, _, chunk in effects.chunks:
            pull = _weigh(z[rows], weights[rows], density[rows])
            pull += 2 * (q[rows] if isinstance(q, np.ndarray) else q) - 1
            pull *= weights[rows]
            gram = chunk.unit_gram(density[rows])
            sums.append((chunk.unit_sums(pull), gram, chunk.shared_sums(pull)))
        owns, grams, parts = zip(*sums, strict=True)
        own, gram, shared = np.hstack(owns), np.concatenate(grams, axis=2), np.sum(parts, axis=0)
        # A ridge of the gradient's size keeps a unit with no row near zero from leaping.
        ridge = np.abs(own).max(axis=0)
        root = batched.inverse_root(batched.add_diagonal(gram, ridge / 2))[0]
        block = BlockSolve(effects, density, root, np.abs(shared) / 2)
        effects.fitted(*block.coefficients(-2 * own, -2 * shared), out=z, base=z)
        if ridge.mean() < 0.02:
            break
    for rows, _, _ in effects.chunks:
        _weigh(z[rows], weights[rows], density[rows])
    density /= 4 * bandwidth
    return density


def _weigh(z: Floats, weights: Floats, density: Floats) -> Floats:
    """Fill `density`, and return ``tanh(z / 2)``. Without AVX-512, exp is twice as fast as tanh."""
    pull = z.clip(-_FAR, _FAR)
    np.add(np.exp(pull, out=pull), 1, out=pull)
    np.subtract(1, np.divide(2, pull, out=pull), out=pull)
    np.subtract(1 + _FLOOR, np.square(pull, out=density), out=density)
    density *= weights
    return pull
