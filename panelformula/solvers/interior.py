r"""The check-loss minimiser: the Frisch-Newton method of Portnoy and Koenker (1997).

Split each residual into its parts above and below the fit, :math:`y - Ab = u^+ - u^-`. The linear
program and its dual, in the scores :math:`a`, are

.. math:: \min_b \sum_i w_i \{q u_i^+ + (1 - q) u_i^-\}, \qquad
          \max_a \sum_i w_i a_i y_i \quad \text{with } A'Wa = 0, \; q - 1 \le a_i \le q.

A score lies :math:`s^+ = q - a` under its upper bound and :math:`s^- = a - q + 1` over its lower
one. The duality gap is :math:`\sum_i w_i (u_i^+ s_i^+ + u_i^- s_i^-)`. A Newton step towards
:math:`u^+ s^+ = u^- s^- = \mu` is a least-squares fit with the weights :math:`w_i d_i`, where

.. math:: d_i = 1 / (u_i^+ / s_i^+ + u_i^- / s_i^-).

Each iteration solves twice with the same factors, by Mehrotra's method (Lustig, Marsten and Shanno
1992). The predictor aims at :math:`\mu = 0`. How far it gets sets the corrector's :math:`\mu`, and
the corrector also makes up for the predictor's second-order error.

In the code, `above` and `below` are :math:`u^+` and :math:`u^-`, and `upper_slack` and
`lower_slack` are :math:`s^+` and :math:`s^-`.
"""

from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout, Stack
from panelformula.solvers.check_loss import check_loss

#: The relative duality gap: a hundredth of the 1e-8 to which the tests hold the optimum.
TOLERANCE = 1e-10
#: Fits take 10 to 60 steps, so one that takes this many has stalled.
MAXITER = 200
# The share of the way to the boundary that a step goes (Lustig, Marsten and Shanno 1992).
_TO_BOUNDARY = 0.9995
# A step is solved as accurately as the gap is small, within these bounds. Its error unbalances the
# scores, which the next step makes good, so only the last one's remains.
_COARSEST_STEP = 1e-2
_FINEST_STEP = 1e-8


class Solution(NamedTuple):
    """What a solver returns.

    Attributes
    ----------
    resid, score : (n,) array
        The residuals, and the loss's slope at each: for the check loss, the dual solution.
    shared : (m,) array
        The shared coefficients; for a stack, (problems, m).
    converged : bool
        For a stack, one flag for each problem.
    """

    resid: Floats
    score: Floats
    shared: Floats
    converged: Any

    def unstack(self, stack: Stack) -> list["Solution"]:
        """Return each problem's own solution."""
        split = stack.problem_rows.split
        return list(
            map(Solution, split(self.resid), split(self.score), self.shared, self.converged)
        )


class Held(NamedTuple):
    """Makes a problem part of a larger one, whose other observations keep their scores.

    Attributes
    ----------
    score : (n,) array
        The present scores of the observations in the part. They balance within units.
    gradient : (m,) array
        The weighted scores times each shared column, summed over the whole problem.
    """

    score: Floats
    gradient: Floats


def interior_point(
    layout: Layout,
    y: Floats,
    q: Floats | float,
    weights: Floats,
    held: Held | None = None,
    tol: Floats | float = TOLERANCE,
    maxiter: int = MAXITER,
) -> Solution:
    """Minimise the weighted check loss, starting from coefficients and scores of zero.

    Parameters
    ----------
    layout : Layout
        The design. In a `Stack` each problem has its own gap and step lengths, and one that is
        done waits for the others.
    y, weights : (n,) array
        The outcome, which should be the residual of a rough fit, and positive weights.
    q : float or (n,) array
        The quantile, which may differ between observations.
    held : Held, optional
        The observations left out. The scores then start out infeasible, and stay so if the ones
        given cannot balance the rest.
    tol, maxiter
        The duality gap to reach, as a share of the loss, and the limit on iterations.
    """
    problems = layout.problem_rows
    total_weight = problems.sum(weights)
    scale = problems.sum(np.abs(y), weights) / total_weight
    shared = np.zeros((*total_weight.shape, layout.n_shared))
    resid = y.copy()
    padding = problems.spread(0.3 * scale)
    above = np.maximum(y, 0) + padding
    below = np.maximum(-y, 0) + padding
    upper_slack = np.full_like(y, q)
    lower_slack = 1 - upper_slack
    # The dual constraint reads A'W (balanced_slack - upper_slack) + held_gradient = 0.
    balanced_slack = q - held.score if held else q
    held_gradient = held.gradient if held else 0.0
    infeasibility = 1.0 if held else 0.0
    converged = done = np.zeros(total_weight.shape, dtype=bool)

    for iteration in range(maxiter + 1):
        gap = problems.sum(above * upper_slack + below * lower_slack, weights) / total_weight
        is_near = (infeasibility < 1e-12) & (gap <= tol * 10 * scale)
        if is_near.any():
            loss = problems.sum(check_loss(resid, q), weights) / total_weight
            at_rounding = gap <= 1e-15 * scale
            converged = is_near & (at_rounding | (gap <= tol * loss))
            # An outlier inflates the loss, so the gap must be small beside typical residuals too.
            n_large = problems.sum(1.0 * (np.abs(resid) > problems.spread(gap / tol)))
            is_sharp = (n_large > 0.1 * problems.sizes) | (gap <= 1e-5 * tol * loss)
            done = done | (converged & (at_rounding | is_sharp))
        has_diverged = ~(gap < 1e12 * scale)
        done = done | has_diverged
        if iteration == maxiter or done.all():
            break

        above_ratio = above / upper_slack
        below_ratio = below / lower_slack
        d = 1 / (above_ratio + below_ratio)
        try:
            accuracy = min(max((gap / scale).min(), _FINEST_STEP), _COARSEST_STEP)
            block = BlockSolve(layout, d * weights, tol=accuracy)

            # The predictor.
            right_side = block.weights * resid + weights * (balanced_slack - upper_slack)
            score_step = d * (resid - block.solve(right_side, held_gradient).fitted)
            upper_used = score_step / upper_slack
            lower_freed = score_step / lower_slack
            primal = _step_length(1 - problems.min(upper_used), 1 + problems.max(lower_freed))
            dual = _step_length(problems.max(upper_used), -problems.min(lower_freed))
            above_step = above * (upper_used - 1)
            below_step = below * (-1 - lower_freed)

            # Mehrotra's target: the mean gap, times the cube of the share the predictor leaves.
            first_order = (dual - primal) * problems.sum((below - above) * score_step, weights)
            curvature = problems.sum((below_step - above_step) * score_step, weights)
            predicted_gap = (
                gap * (1 - primal) + (first_order + primal * dual * curvature) / total_weight
            )
            target = problems.spread((np.maximum(predicted_gap, 0.0) / gap) ** 3 * gap / 2)

            # The corrector.
            above_step = (target + above_step * score_step) / upper_slack
            below_step = (target - below_step * score_step) / lower_slack
            centring = above_step - below_step
            step = block.solve(right_side - block.weights * centring, held_gradient)
        except np.linalg.LinAlgError:
            break
        score_step = d * (resid - centring - step.fitted)
        above_step += above_ratio * score_step - above
        below_step -= below_ratio * score_step + below

        done = done | block.failed
        primal = ~done * _step_length(
            -problems.min(above_step / above), -problems.min(below_step / below)
        )
        dual = ~done * _step_length(
            problems.max(score_step / upper_slack), -problems.min(score_step / lower_slack)
        )
        infeasibility *= 1 - dual
        score_step *= problems.spread(dual)
        upper_slack -= score_step
        lower_slack += score_step
        shared += primal[..., None] * step.shared
        primal = problems.spread(primal)
        above += primal * above_step
        below += primal * below_step
        resid -= primal * step.fitted
    return Solution(resid, q - upper_slack, shared, converged)


def _step_length(one: Any, other: Any) -> Any:
    """Return how far to step when a full step would use these multiples of the room there is."""
    return _TO_BOUNDARY / np.maximum(np.maximum(one, other), _TO_BOUNDARY)
