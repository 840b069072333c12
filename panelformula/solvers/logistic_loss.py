"""The check loss smoothed by a logistic kernel. It is convex, so Newton's method is enough."""

from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched as small
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner

# A step moves a fixed effect by two bandwidths at most, and warm starts are a few bandwidths off.
_STEPS = 100
# exp(40) cannot overflow, and the logistic function is one there in double precision.
_FAR = 40.0
# Of the kernel's peak: keeps a level with no residual near zero from dividing by zero.
_FLOOR = 1e-10


class Smooth(NamedTuple):
    """A minimum: its residuals, weighted scores, shared coefficients, and factored curvature."""

    resid: Floats
    pull: Floats
    shared: Floats
    block: BlockSolve
    converged: bool


def minimize_logistic(
    layout: Layout, y: Floats, q: float, weights: Floats, bandwidth: float, tol: float
) -> Smooth:
    """Fit `y` from zero, until a Newton step would lower the loss, in bandwidths, by under `tol`.

    The last step is taken, and the scores follow it to first order.
    """
    z, shared = y / bandwidth, np.zeros(layout.n_shared)
    change: Floats
    own: Floats
    step, change, gain, steps = np.zeros_like(z), shared.copy(), np.inf, 0
    while True:
        below = 1 / (1 + np.exp(z.clip(-_FAR, _FAR)))
        pull, steps = weights * (q - below), steps + 1
        if steps < _STEPS and inner(pull, step) < -gain / 2:
            # The step went well past the minimum along its line.
            step, change, gain = step / 2, change / 2, gain / 2
            z, shared = z + step, shared - change
            continue
        sums, root, own = layout.shared_sums(pull), None, np.empty((0, 0))
        curvature = weights * (below * (1 - below) + _FLOOR)
        # A ridge of half the gradient bounds each step, and vanishes at the minimum.
        if layout.units:
            own = layout.unit_sums(pull)
            gram = small.add_diagonal(layout.unit_gram(curvature), np.abs(own).max(axis=0) / 2)
            root = small.inverse_root(gram)[0]
        block = BlockSolve(layout, curvature, root, np.abs(sums) / 2)
        change, loadings = block.coefficients(own, sums)
        step = layout.fitted(change, loadings)
        z, shared, gain = z - step, shared + change, inner(pull, step)
        if gain < tol or steps >= _STEPS:
            pull -= curvature * step
            return Smooth(z * bandwidth, pull, shared * bandwidth, block, bool(gain < tol))
