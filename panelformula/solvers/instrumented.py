"""Solving smoothed quantile equations with instruments (Kaplan and Sun 2017).

Given the endogenous slopes, everything else minimises a convex loss. That leaves one equation for
each endogenous slope, which Newton steps solve while the bandwidth shrinks.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import gram_diagonal, inner, linear_combination
from panelformula.smoothing.scale import quantile

# A step moves a fixed effect by two bandwidths at most, and warm starts are a few bandwidths off.
_STEPS = 100
# exp(40) cannot overflow, and the logistic function is one there in double precision.
_FAR = 40.0
# Of the kernel's peak: keeps a level with no residual near zero from dividing by zero.
_FLOOR = 1e-10


class LogisticFit(NamedTuple):
    """A minimum: its residuals, weighted scores, shared coefficients, and factored curvature."""

    resid: Floats
    weighted_score: Floats
    shared: Floats
    block: BlockSolve
    converged: bool


def minimize_logistic(
    layout: Layout, y: Floats, q: float, weights: Floats, bandwidth: float, tol: float
) -> LogisticFit:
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
            gram = batched.add_diagonal(layout.unit_gram(curvature), np.abs(own).max(axis=0) / 2)
            root = batched.inverse_root(gram)[0]
        block = BlockSolve(layout, curvature, root, np.abs(sums) / 2)
        change, loadings = block.coefficients(own, sums)
        step = layout.fitted(change, loadings)
        z, shared, gain = z - step, shared + change, inner(pull, step)
        if gain < tol or steps >= _STEPS:
            pull -= curvature * step
            return LogisticFit(z * bandwidth, pull, shared * bandwidth, block, bool(gain < tol))


#: How near zero the equations end, in their own standard errors.
TOLERANCE = 1e-5
#: Newton steps at one bandwidth. A root takes about five.
MAXITER = 40
# The same at a bandwidth that only gives the next one its start.
_ROUGH = 0.1
# The last root is then a few of the new bandwidths away, which a few bounded steps cover.
_SHRINK = 3.0
# In small samples the equations are ragged, and their slope can have any sign. Under this share of
# the slope at a wide bandwidth, that one is used.
_FLAT = 0.25
# Angles at which the equations are scanned, 4 degrees apart, and the observations used for it:
# enough to show any root that a standard error of a hundredth of a scale could separate.
_ANGLES, _SCANNED = 45, 40_000
# A sign is trusted beyond this many standard errors.
_CLEAR = 2.5


class Root(NamedTuple):
    """Endogenous slopes, the fit of the rest, and the equations' distance from zero."""

    slopes: Floats
    fit: LogisticFit
    bandwidth: float
    distance: float
    converged: bool


class InstrumentedSolver:
    """Solves for the slopes of `endogenous`, (k, n), with as many `instruments`.

    `y` and both blocks are orthogonal to `layout`, which holds the exogenous columns and the fixed
    effects, and the endogenous columns have a mean square of one.
    """

    def __init__(
        self, layout: Layout, y: Floats, endogenous: Floats, instruments: Floats, weights: Floats
    ) -> None:
        self.layout, self.y, self.weights = layout, y, weights
        self.endogenous, self.instruments = endogenous, instruments
        products = inner(instruments * weights**2, instruments)
        self._whiten = np.linalg.inv(np.linalg.cholesky(products))

    def solve(
        self,
        q: float,
        start: Floats,
        widest: float,
        narrowest: Callable[[Floats], float],
        tol: float = TOLERANCE,
        maxiter: int = MAXITER,
    ) -> Root:
        """Follow a root from `start` down to the bandwidth that its own residuals ask for."""
        resid = self.y - linear_combination(start, self.endogenous)
        slopes, shared, bandwidth, guide = start, np.zeros(self.layout.n_shared), widest, None
        while True:
            last = bandwidth <= (least := narrowest(resid)) * 1.5
            bandwidth = least if last else bandwidth
            found, jacobian = self._newton(
                q, slopes, resid, bandwidth, guide, tol if last else _ROUGH, maxiter
            )
            shared = shared + found.fit.shared
            if last:
                return found._replace(fit=found.fit._replace(shared=shared))
            # While the root is lost, the slopes stay where it was last seen.
            back = (slopes - found.slopes) * (not found.converged)
            resid = found.fit.resid - linear_combination(back, self.endogenous)
            guide = jacobian if found.converged or guide is None else guide
            slopes, bandwidth = found.slopes + back, bandwidth / _SHRINK

    def _newton(
        self,
        q: float,
        slopes: Floats,
        resid: Floats,
        bandwidth: float,
        guide: Floats | None,
        tol: float,
        maxiter: int,
    ) -> tuple[Root, Floats]:
        """Solve at one bandwidth. Returns the point nearest a root, and the last Jacobian."""
        weights, scale = self.weights, np.sqrt(q * (1 - q))

        def evaluate(resid: Floats, shared: Floats) -> tuple[LogisticFit, Floats]:
            fit = minimize_logistic(self.layout, resid, q, weights, bandwidth, tol)
            equations = self._whiten @ inner(self.instruments, fit.weighted_score) / scale
            return fit._replace(shared=shared + fit.shared), equations

        fit, equations = evaluate(resid, np.zeros(self.layout.n_shared))
        best, reach = (
            Root(slopes, fit, bandwidth, np.inf, False),
            np.sqrt(gram_diagonal(resid[None], weights)[0] / len(resid)),
        )
        for _ in range(maxiter):
            fits = [fit.block.fit(column) for column in self.endogenous]
            free = self.endogenous - np.reshape(
                [each.fitted for each in fits], self.endogenous.shape
            )
            jacobian = (
                self._whiten
                @ inner(self.instruments * fit.block.weights, free)
                / (bandwidth * scale)
            )
            if (distance := float(np.linalg.norm(equations))) < best.distance:
                best = Root(slopes, fit, bandwidth, distance, distance <= tol and fit.converged)
            if distance <= tol:
                break
            if (
                guide is not None
                and np.linalg.eigvals(np.linalg.pinv(guide) @ jacobian).real.min() < _FLAT
            ):
                jacobian = guide
            step = np.linalg.pinv(jacobian) @ equations
            step *= min(reach / (np.linalg.norm(step) or 1.0), 1.0)
            for _ in range(8):
                shared = fit.shared - step @ np.array([each.shared for each in fits])
                trial, after = evaluate(fit.resid - linear_combination(step, free), shared)
                # A rise short of the root is a ripple to walk over; one past it is an overshoot.
                if np.linalg.norm(after) < distance or after @ equations > 0:
                    break
                step, reach = step / 2, float(np.linalg.norm(step)) / 2
            else:
                break
            slopes, fit, equations = slopes + step, trial, after
        return best, jacobian

    def crossings(self, q: float, centre: Floats) -> Iterator[tuple[Floats, bool]]:
        """Yield where an equation seems to change sign along each slope, and if it clearly does.

        This is a cheap guess, which holds everything else at its least-squares value. Where an
        equation never changes sign, its point nearest zero is yielded.
        """
        rows = np.arange(min(len(self.y), _SCANNED)) * 1_000_003 % len(self.y)
        rows = np.arange(len(self.y)) if len(self.y) <= _SCANNED else rows
        endogenous, weights = self.endogenous[:, rows], self.weights[rows]
        resid = self.y[rows] - centre @ endogenous
        partial = np.linalg.pinv(self.instruments[:, rows] @ (endogenous * weights).T).T
        moves = np.tan(np.linspace(-1.5, 1.5, _ANGLES)) * resid.std()
        for j, pulls in enumerate(partial.T @ self.instruments[:, rows] * weights):
            pulls = (pulls - pulls.mean()) / (np.linalg.norm(pulls) * np.sqrt(q * (1 - q)))
            shifted = (resid - move * endogenous[j] for move in moves)
            values = np.array([pulls @ (each > quantile(each, q)) for each in shifted])
            axis, clear = np.arange(len(centre)) == j, np.flatnonzero(np.abs(values) > _CLEAR)
            for places, sure in ((clear, True), (np.arange(_ANGLES), False)):
                flips = np.flatnonzero(np.diff(np.sign(values[places])))
                for low, high in zip(places[flips], places[flips + 1] + 1, strict=True):
                    yield centre + axis * moves[low + np.abs(values[low:high]).argmin()], sure
            if not len(flips):
                yield centre + axis * moves[np.abs(values).argmin()], False
