"""The check-loss minimiser: Frisch-Newton steps with Mehrotra's corrector."""

from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout, Stack
from panelformula.solvers.check_loss import check_loss

# The relative duality gap: a hundredth of the 1e-8 to which the tests hold the optimum.
TOLERANCE = 1e-10
# Fits take 10 to 60 steps, so one that takes this many has stalled.
MAXITER = 200
# The share of the way to the boundary that a step goes (Lustig, Marsten and Shanno 1992).
_TO_BOUNDARY = 0.9995
# A step is solved as accurately as the gap is small, within these bounds. Its error unbalances the
# scores, which the next step makes good, so only the last one's remains.
_COARSE, _FINE = 1e-2, 1e-8


class Solution(NamedTuple):
    """What a solver returns.

    `score` is the loss's slope at each row (for the check loss, the dual solution), and `shared`
    the shared coefficients. For a stack, `converged` has a flag for each problem.
    """

    resid: Floats
    score: Floats
    shared: Floats
    converged: Any

    def unstack(self, stack: Stack) -> list["Solution"]:
        """Return each problem's own solution."""
        rows = (stack.problem_rows.split(each) for each in (self.resid, self.score))
        return list(map(Solution, *rows, self.shared, self.converged))


def interior_point(
    layout: Layout,
    y: Floats,
    q: Floats | float,
    weights: Floats,
    *,
    held: tuple[Floats, Floats] | None = None,
    tol: float = TOLERANCE,
    maxiter: int = MAXITER,
) -> Solution:
    """Minimise the weighted check loss, starting from zero.

    `held` makes this part of a larger problem whose other rows keep their scores. It gives these
    rows' present scores, which balance within units, and the whole problem's shared score sums.

    The residual is split into ``above - below``. The score lies `ceiling` under ``q`` and `floor`
    over ``q - 1``, and at the optimum ``above * ceiling`` and ``below * floor`` vanish.
    On a `Stack` each problem has its own gap and step lengths, which are zero once it is `done`.
    """
    each = layout.problem_rows
    total = each.sum(weights)
    shared, resid = np.zeros((*total.shape, layout.n_shared)), y.copy()
    spread = each.sum(np.abs(y), weights) / total
    ceiling = np.full_like(y, q)
    floor = 1 - ceiling
    pad = each.spread(0.3 * spread)
    above, below = np.maximum(y, 0) + pad, np.maximum(-y, 0) + pad
    origin, linear = (q - held[0], held[1]) if held else (q, 0.0)
    infeasible = float(held is not None)
    converged = done = np.zeros(total.shape, dtype=bool)
    for iteration in range(maxiter + 1):
        gap = each.sum(above * ceiling + below * floor, weights) / total
        if (near := (infeasible < 1e-12) & (gap <= tol * 10 * spread)).any():
            loss = each.sum(check_loss(resid, q), weights) / total
            rounding = gap <= 1e-15 * spread
            converged = near & (rounding | (gap <= tol * loss))
            # Going on to the bulk's own scale keeps an outlier from blunting the tolerance.
            bulk = each.sum(1.0 * (np.abs(resid) * tol > each.spread(gap))) > 0.1 * each.sizes
            done = done | (converged & (rounding | bulk | (gap <= 1e-5 * tol * loss)))
        done = done | ~(gap < 1e12 * spread)
        if iteration == maxiter or done.all():
            break
        up, down = above / ceiling, below / floor
        ease = 1 / (up + down)
        try:
            accuracy = min(max((gap / spread).min(), _FINE), _COARSE)
            block = BlockSolve(layout, ease * weights, tol=accuracy)
            pull = block.weights * resid + weights * (origin - ceiling)
            change = ease * (resid - block.solve(pull, linear).fitted)

            rise, fall = change / ceiling, change / floor
            primal = _reach(1 - each.min(rise), 1 + each.max(fall))
            dual = _reach(each.max(rise), -each.min(fall))
            rise, fall = above * (rise - 1), below * (-1 - fall)
            first = (dual - primal) * each.sum((below - above) * change, weights)
            second = primal * dual * each.sum((fall - rise) * change, weights)
            aimed = gap * (1 - primal) + (first + second) / total
            target = each.spread((np.maximum(aimed, 0.0) / gap) ** 3 * gap / 2)

            rise = (target + rise * change) / ceiling
            fall = (target - fall * change) / floor
            push = rise - fall
            step = block.solve(pull - block.weights * push, linear)
        except np.linalg.LinAlgError:
            break
        change = ease * (resid - push - step.fitted)
        rise += up * change - above
        fall -= down * change + below
        done = done | block.failed
        primal = ~done * _reach(-each.min(rise / above), -each.min(fall / below))
        dual = ~done * _reach(each.max(change / ceiling), -each.min(change / floor))
        shared += primal[..., None] * step.shared
        infeasible *= 1 - dual
        change *= each.spread(dual)
        ceiling -= change
        floor += change
        primal = each.spread(primal)
        above += primal * rise
        below += primal * fall
        resid -= primal * step.fitted
    return Solution(resid, q - ceiling, shared, converged)


def _reach(one: Any, other: Any) -> Any:
    """Return how far to step when a full step would use these multiples of the room there is."""
    return _TO_BOUNDARY / np.maximum(np.maximum(one, other), _TO_BOUNDARY)
