r"""Exact pooled quantile regressions at many quantiles: the quantile regression process.

As in Portnoy and Koenker (1997) and Chernozhukov, Fernandez-Val and Melly (2022), only the
observations whose sign is in doubt enter the linear program. There are three stages:

1. A few Newton steps on a smoothed loss come within a fraction of a standard error of the optimum.
2. The interior-point method solves the observations nearest that fit. The others keep their signs.
3. The duality gap of the whole problem certifies the answer. If it does not, stage 2 is redone
   with more observations.

The second paper starts each quantile from its neighbour. Here all take each stage together, which
pays Python's overhead once, and no quantile's estimate depends on which others were asked for.
"""

from collections.abc import Sequence
from functools import cached_property
from math import ceil

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats, Ints
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.layout import Stack, stack_capacity
from panelformula.linalg.products import inner, linear_combination
from panelformula.solvers.interior import MAXITER, TOLERANCE, Held, Solution, interior_point

# The constants change the time taken, and never the optimum. They were timed on simulated data and
# on wages and wealth, with 500 to 50,000 observations and 2 to 24 regressors.

# Quantiles times observations in one batch: 8 MB an array.
_BATCH_CELLS = 1_000_000
# The smoothing band ends with this multiple of sqrt(n p q (1 - q)) observations, which is how many
# lie within a standard error of the fit; and with at least so many for each regressor.
_BAND_MULTIPLE = 0.7
_BAND_PER_REGRESSOR = 6
# The first band holds this many times as many, and each step halves it.
_FIRST_BAND = 4
# A share of the Hessian's mean diagonal. It bounds the step of a dummy with nobody in the band.
_RIDGE = 0.1
# The squared distance from the smoothed optimum, in standard errors, at which stage 1 ends.
_NEAR = 0.03
# Stage 1 takes 4 to 8 steps, and stage 2 takes 9 to 14. One that needs more is better redone.
_MAX_NEWTON_STEPS = 20
_MAX_PART_STEPS = 16
# The observations in doubt as a multiple of the median's band, and their growth at each retry.
_FIRST_PART = 1.3
_GROWTH = 2.5
# A looser part could close the whole gap, but leave the coefficients short of their last digits.
_LOOSEST_PART = 1e-8


def quantile_process(
    x: Floats,
    y: Floats,
    quantiles: Sequence[float] | Floats,
    weights: Floats | None = None,
    start: Floats | None = None,
) -> Floats:
    r"""Return the coefficients of a pooled quantile regression at each quantile.

    .. math:: \hat\beta(q) = \arg\min_b \sum_i w_i \rho_q(y_i - x_i'b)

    Parameters
    ----------
    x : (p, n) array
        The regressors, with the constant first if there is one.
    y : (n,) array
        The outcome.
    quantiles : (K,) array
        Each strictly between 0 and 1.
    weights : (n,) array, optional
        Not negative. Zeros are allowed, as in a bootstrap draw.
    start : (K, p) array, optional
        A solution to a similar problem, such as the full sample's for a bootstrap draw.

    Returns
    -------
    (K, p) array
        Where several coefficients are optimal, one of them. A regressor that is collinear with
        earlier ones, among the observations with weight, gets zero.
    """
    quantiles = np.asarray(quantiles, dtype=float)
    weights = np.ones(len(y)) if weights is None else weights
    used = np.flatnonzero(weights)
    x = np.asarray(x, dtype=float).take(used, axis=1)
    y = np.asarray(y, dtype=float)[used]
    weights = weights[used] / weights[used].mean()
    basis = orthonormalize(x, weights, None)
    least_squares = inner(basis.x, weights * y) / len(y)
    resid = y - linear_combination(least_squares, basis.x)
    shifts = np.zeros((len(quantiles), len(basis.x)))
    if len(basis.x) and np.abs(resid).max() > 1e-13 * np.abs(y).max():
        solver = PooledSolver(basis.x, resid, weights)
        if start is not None:
            start = start @ inner(x * weights, basis.x) / len(y) - least_squares
        for batch in solver.batches(len(quantiles)):
            screened = solver.screen(quantiles[batch], None if start is None else start[batch])
            for k, solution in zip(batch, screened, strict=True):
                shifts[k] = np.nan if solution is None else solution.shared
        unsolved = np.flatnonzero(np.isnan(shifts[:, 0]))
        capacity = stack_capacity(len(y))
        for first in range(0, len(unsolved), capacity):
            members = unsolved[first : first + capacity]
            shifts[members] = _solve_whole(basis.x, resid, quantiles[members], weights)
    return (least_squares + shifts) @ basis.to_slopes.T


def _solve_whole(x: Floats, y: Floats, quantiles: Floats, weights: Floats) -> Floats:
    """Return coefficients, (K, p), from all the observations, with the quantiles in one stack."""
    count = len(quantiles)
    stack = Stack(np.tile(x, count), row_counts=np.full(count, len(y)))
    solution = interior_point(
        stack, np.tile(y, count), np.repeat(quantiles, len(y)), np.tile(weights, count)
    )
    if not np.all(solution.converged):
        q = quantiles[np.argmin(solution.converged)]
        raise EstimationError(f"The quantile regression at q = {q:g} did not converge.")
    return solution.shared


class PooledSolver:
    """Minimises the check loss of a pooled model, from the observations near the fit.

    Parameters
    ----------
    x : (p, n) array
        Regressors that are orthogonal to each other, with a weighted mean square of one.
    y, weights : (n,) array
        The least-squares residuals, and positive weights that average one.
    """

    def __init__(self, x: Floats, y: Floats, weights: Floats) -> None:
        self.x = x
        self.y = y
        self.weights = weights
        self._column_sums = inner(x, weights)
        # The standard error of a fitted value is in proportion to the length of its x, so an
        # observation's distance from the fit is measured in those lengths.
        lengths = np.sqrt(np.einsum("pn,pn->n", x, x))
        self._mean_length = lengths.mean()
        self._inverse_lengths = 1 / np.maximum(lengths, 1e-3 * self._mean_length)

    def batches(self, n_quantiles: int) -> list[Ints]:
        """Cut the places in a list of quantiles into batches whose residuals fit in memory."""
        n_batches = min(ceil(n_quantiles * len(self.y) / _BATCH_CELLS), n_quantiles)
        return np.array_split(np.arange(n_quantiles), max(n_batches, 1))

    def screen(
        self,
        quantiles: Floats,
        start: Floats | None = None,
        tol: float = TOLERANCE,
        maxiter: int = MAXITER,
        solve_ties: bool = False,
        near_enough: float = 0.0,
    ) -> list[Solution | None]:
        """Return each quantile's certified optimum, or None if too many signs stay in doubt.

        Parameters
        ----------
        quantiles : (K,) array
            One of `batches`.
        start : (K, p) array, optional
            Where to start. By default, least squares is shifted to the residuals' quantile.
        tol, maxiter
            As in `interior_point`.
        solve_ties : bool
            Whether every observation on the fit must be among those solved. The scores of tied
            observations, which standard errors use, are then shared evenly between them.
        near_enough : float
            The squared distance from the optimum, in standard errors, under which the fit of stage
            1 is returned as it is.
        """
        solutions: list[Solution | None] = [None] * len(quantiles)
        n_in_doubt = ceil(_FIRST_PART * self._band_sizes(np.array(0.5)))
        if n_in_doubt > len(self.y) / 2:
            return solutions
        coefficients = self._approach(quantiles, start)
        resid = self._residuals(coefficients)
        places = np.arange(len(quantiles))
        if near_enough:
            score = quantiles[:, None] - (resid < 0)
            squared_gradients = np.square(inner(score * self.weights, self.x)).sum(axis=1)
            is_near = squared_gradients < near_enough * len(self.y) * quantiles * (1 - quantiles)
            for k in places[is_near]:
                solutions[k] = Solution(resid[k], score[k], coefficients[k], False)
            places = places[~is_near]
            coefficients = coefficients[places]
            resid = resid[places]
        max_steps = _MAX_PART_STEPS
        while len(places) and n_in_doubt <= len(self.y) / 2:
            q = quantiles[places, None]
            distances = np.abs(resid) * self._inverse_lengths
            in_doubt = np.argpartition(distances, n_in_doubt)[:, :n_in_doubt]
            score = q - (resid < 0)
            loss = np.einsum("kn,kn,n->k", score, resid, self.weights)
            allowed_gap = tol * np.minimum(loss, self._spread * len(self.y))
            shifts, converged = self._solve_parts(
                q, resid, score, in_doubt, allowed_gap, min(max_steps, maxiter)
            )
            new_resid = self._residuals(coefficients + shifts)
            excess = q - (new_resid < 0)
            new_loss = np.einsum("kn,kn,n->k", excess, new_resid, self.weights)
            excess -= score
            gap = np.einsum("kn,kn,n->k", excess, new_resid, self.weights)
            certified = converged & (gap <= tol * np.minimum(new_loss, self._spread * len(self.y)))
            if solve_ties:
                on_fit = np.abs(new_resid) <= 1e-9 * self._spread
                np.put_along_axis(on_fit, in_doubt, False, axis=1)
                certified &= ~on_fit.any(axis=1)
            for j in np.flatnonzero(certified):
                solutions[places[j]] = Solution(
                    new_resid[j], score[j], coefficients[j] + shifts[j], True
                )
            improved = (new_loss < loss)[~certified, None]
            coefficients = coefficients[~certified] + improved * shifts[~certified]
            resid = np.where(improved, new_resid[~certified], resid[~certified])
            places = places[~certified]
            n_in_doubt = ceil(_GROWTH * n_in_doubt)
            max_steps += _MAX_PART_STEPS // 2
        return solutions

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self.y)

    def _quantiles_of_y(self, levels: Floats) -> Floats:
        return self._sorted[(np.clip(levels, 0, 1) * (len(self.y) - 1)).astype(np.intp)]

    @cached_property
    def _spread(self) -> float:
        """A scale of `y` that a few outliers do not inflate."""
        low, high = self._quantiles_of_y(np.array([0.1, 0.9]))
        return float(high - low or np.abs(self.y).mean())

    def _residuals(self, coefficients: Floats) -> Floats:
        """Return the residuals, (K, n), of coefficients, (K, p)."""
        fitted = linear_combination(coefficients, self.x)
        return np.subtract(self.y, fitted, out=fitted)

    def _band_sizes(self, quantiles: Floats) -> Floats:
        """Return how many observations each quantile's last smoothing band should hold."""
        within_an_error = np.sqrt(self.x.size * quantiles * (1 - quantiles))
        return np.maximum(_BAND_MULTIPLE * within_an_error, _BAND_PER_REGRESSOR * len(self.x))

    def _approach(self, quantiles: Floats, start: Floats | None) -> Floats:
        r"""Return coefficients, (K, p), near the optimum.

        They come from Newton steps on the check loss smoothed by a uniform kernel, whose score is

        .. math:: q - 1/2 + \mathrm{clip}\{u_i / (2 h \lVert x_i \rVert), -1/2, 1/2\}.

        Only the observations inside the band have curvature, so the Hessian is cheap.
        """
        n_obs = len(self.y)
        band_sizes = self._band_sizes(quantiles)
        tail = np.minimum(quantiles, 1 - quantiles)
        window = np.maximum(
            np.minimum(_FIRST_BAND * band_sizes / n_obs, 2 * tail), band_sizes / n_obs
        )
        low, middle, high = self._quantiles_of_y(quantiles + np.outer([-0.5, 0, 0.5], window))
        bandwidths = np.maximum(high - low, 1e-3 * self._spread) / (2 * self._mean_length)
        coefficients = (
            np.outer(middle, self._column_sums / n_obs) if start is None else start.copy()
        )
        steps = np.zeros_like(coefficients)
        gains = np.zeros(len(quantiles))
        moving = np.arange(len(quantiles))
        for _ in range(_MAX_NEWTON_STEPS):
            q = quantiles[moving]
            score = self._residuals(coefficients[moving])
            score *= self._inverse_lengths
            score *= 0.5 / bandwidths[moving, None]
            np.clip(score, -0.5, 0.5, out=score)
            in_band = (score > -0.5) & (score < 0.5)
            score *= self.weights
            gradients = inner(score, self.x) + np.outer(q - 0.5, self._column_sums)

            # A step that went well past the minimum along its line is cut back by a secant.
            slopes = np.einsum("kp,kp->k", gradients, steps[moving])
            overshot = slopes < -gains[moving] / 2
            back = moving[overshot]
            kept_share = np.maximum(gains[back] / (gains[back] - slopes[overshot]), 0.2)
            coefficients[back] -= (1 - kept_share[:, None]) * steps[back]
            steps[back] *= kept_share[:, None]
            gains[back] *= kept_share

            ahead = moving[~overshot]
            gradients = gradients[~overshot]
            hessians, counts = self._hessians(in_band[~overshot])
            directions = np.linalg.solve(hessians, gradients[..., None])[..., 0]
            steps[ahead] = 2 * bandwidths[ahead, None] * directions
            coefficients[ahead] += steps[ahead]
            gains[ahead] = np.einsum("kp,kp->k", gradients, steps[ahead])
            wanted = np.maximum(band_sizes[ahead], counts / 2)
            bandwidths[ahead] *= np.clip(wanted / np.maximum(counts, 1), 0.25, 2.0)

            score_variance = n_obs * (q * (1 - q))[~overshot]
            is_near = np.square(gradients).mean(axis=1) < _NEAR * score_variance
            is_narrow = counts < 1.5 * band_sizes[ahead]
            moving = np.append(back, ahead[~(is_near & is_narrow)])
            if not len(moving):
                break
        return coefficients

    def _hessians(self, in_band: Bools) -> tuple[Floats, Ints]:
        """Return ``sum w x x' / |x|`` over each band, with a ridge, and the bands' sizes."""
        n_terms = len(self.x)
        hessians = np.empty((len(in_band), n_terms, n_terms))
        counts = np.empty(len(in_band), dtype=np.intp)
        for k, band in enumerate(in_band):
            rows = band.nonzero()[0]
            x = self.x.take(rows, axis=1)
            hessians[k] = inner(x * (self.weights[rows] * self._inverse_lengths[rows]), x)
            counts[k] = len(rows)
        # One observation's worth is added to the trace, in case the band is empty.
        traces = np.einsum("kpp->k", hessians) + self._mean_length
        return hessians + _RIDGE * traces[:, None, None] / n_terms * np.eye(n_terms), counts

    def _solve_parts(
        self, q: Floats, resid: Floats, score: Floats, in_doubt: Ints, gaps: Floats, maxiter: int
    ) -> tuple[Floats, Bools]:
        r"""Solve each quantile's observations `in_doubt`, (K, m), and put their scores in `score`.

        Since :math:`\rho_q(u) = \rho_{1/2}(u) + (q - 1/2) u`, each part is a median regression
        with a linear term, which also holds the other observations. Its scores thus start midway
        between their bounds, as suits observations near the fit.

        Returns the changes in the coefficients, (K, p), and which parts closed to their `gaps`.
        """
        n_quantiles, part_size = in_doubt.shape
        np.put_along_axis(score, in_doubt, q - 0.5, axis=1)
        gradients = inner(score * self.weights, self.x)
        part_resid = np.take_along_axis(resid, in_doubt, axis=1)
        # The solver's tolerance is a share of the part's own loss, which may yet double or so.
        part_loss = np.einsum("km,km->k", np.abs(part_resid), self.weights[in_doubt]) / 2
        tols = gaps / np.maximum(3 * part_loss, gaps / _LOOSEST_PART)
        parts = []
        n_stacks = ceil(n_quantiles / stack_capacity(part_size))
        for members in np.array_split(np.arange(n_quantiles), n_stacks):
            rows = in_doubt[members].ravel()
            stack = Stack(self.x.take(rows, axis=1), row_counts=np.full(len(members), part_size))
            # A part that cannot balance the other observations runs off to infinity.
            with np.errstate(all="ignore"):
                parts.append(
                    interior_point(
                        stack,
                        part_resid[members].ravel(),
                        0.5,
                        self.weights[rows],
                        held=Held(np.zeros(len(rows)), gradients[members]),
                        tol=tols[members],
                        maxiter=maxiter,
                    )
                )
        _, part_score, shifts, converged = map(np.concatenate, zip(*parts, strict=True))
        part_score = np.where(converged[:, None], part_score.reshape(in_doubt.shape), 0.0)
        np.put_along_axis(score, in_doubt, part_score + q - 0.5, axis=1)
        return np.where(converged[:, None], shifts, 0.0), converged
