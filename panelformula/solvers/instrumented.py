r"""Solving smoothed quantile equations with instruments (Kaplan and Sun 2017).

With residuals :math:`u = y - d'\alpha - A b`, where :math:`A` holds the exogenous regressors and
the fixed effects, and the logistic distribution function :math:`\Lambda`, the equations are

.. math:: \sum_i w_i \begin{pmatrix} z_i \\ A_i \end{pmatrix} \{q - \Lambda(-u_i / h)\} = 0.

Given the endogenous slopes :math:`\alpha`, the second block is the first-order condition of a
convex loss, which `minimize_logistic` solves for :math:`b`. That leaves one equation for each
endogenous slope, which `InstrumentedSolver` solves by Newton steps while the bandwidth shrinks.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg import batched
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner, linear_combination
from panelformula.smoothing.scale import quantile

#: How near zero the equations end, in their own standard errors.
TOLERANCE = 1e-5
#: Newton steps at one bandwidth. A root takes about five.
MAXITER = 40
# The tolerance at a bandwidth that only gives the next one its start.
_ROUGH = 0.1
# The last root is then a few of the new bandwidths away, which a few bounded steps cover.
_SHRINK = 3.0
# In small samples the equations are ragged, and their slope can have any sign. Under this share of
# the slope at a wide bandwidth, that one is used.
_FLAT = 0.25
# A step that still overshoots at 1/256 of its length is going nowhere.
_MAX_HALVINGS = 8
# Angles at which the equations are scanned, 4 degrees apart, and the observations used for it:
# enough to show any root that a standard error of a hundredth of a scale could separate.
_SCAN_ANGLES = 45
_SCAN_ROWS = 40_000
# A prime, so that its multiples pick observations evenly whatever the panel's length.
_SCAN_STRIDE = 1_000_003
# A sign is trusted beyond this many standard errors.
_CLEAR = 2.5
# A step moves a fixed effect by two bandwidths at most, and warm starts are a few bandwidths off.
_MAX_LOGISTIC_STEPS = 100
# exp(40) cannot overflow, and the logistic function is one there in double precision.
_FAR = 40.0
# Of the kernel's peak: keeps a level with no residual near zero from dividing by zero.
_FLOOR = 1e-10


class LogisticFit(NamedTuple):
    """A minimum: its residuals and weighted scores (n,), shared coefficients, and curvature."""

    resid: Floats
    weighted_score: Floats
    shared: Floats
    block: BlockSolve
    converged: bool


def minimize_logistic(
    layout: Layout, y: Floats, q: float, weights: Floats, bandwidth: float, tol: float
) -> LogisticFit:
    r"""Minimise the check loss smoothed by a logistic kernel, by Newton steps from zero.

    .. math:: \sum_i w_i \{q z_i + \log(1 + e^{-z_i})\}, \qquad z_i = (y_i - A_i b) / h

    It stops once a step would lower that loss by under `tol`. The last step is taken, and the
    scores follow it to first order. `y` and `weights` have shape (n,).
    """
    z = y / bandwidth
    shared = np.zeros(layout.n_shared)
    shared_step: Floats = np.zeros_like(shared)
    fitted_step: Floats = np.zeros_like(z)
    gain = np.inf
    n_steps = 0
    while True:
        n_steps += 1
        below = 1 / (1 + np.exp(z.clip(-_FAR, _FAR)))
        score = weights * (q - below)
        if n_steps < _MAX_LOGISTIC_STEPS and inner(score, fitted_step) < -gain / 2:
            # The step went well past the minimum along its line, so half of it is taken back.
            fitted_step = fitted_step / 2
            shared_step = shared_step / 2
            gain /= 2
            z = z + fitted_step
            shared = shared - shared_step
            continue
        curvature = weights * (below * (1 - below) + _FLOOR)
        shared_scores = layout.shared_sums(score)
        unit_scores = layout.unit_sums(score) if layout.units else np.empty((0, 0))
        # A ridge of half the gradient bounds each step, and vanishes at the minimum.
        root = None
        if layout.units:
            ridge = np.abs(unit_scores).max(axis=0) / 2
            root = batched.inverse_root(batched.add_diagonal(layout.unit_gram(curvature), ridge))[0]
        block = BlockSolve(layout, curvature, root, np.abs(shared_scores) / 2)
        shared_step, loadings_step = block.coefficients(unit_scores, shared_scores)
        fitted_step = layout.fitted(shared_step, loadings_step)
        z = z - fitted_step
        shared = shared + shared_step
        gain = inner(score, fitted_step)
        if gain < tol or n_steps >= _MAX_LOGISTIC_STEPS:
            score -= curvature * fitted_step
            return LogisticFit(z * bandwidth, score, shared * bandwidth, block, bool(gain < tol))


class Root(NamedTuple):
    """Endogenous slopes, the fit of the rest, and the equations' distance from zero."""

    slopes: Floats
    fit: LogisticFit
    bandwidth: float
    distance: float
    converged: bool


class InstrumentedSolver:
    """Solves for the slopes of the endogenous regressors.

    Parameters
    ----------
    layout : Layout
        The exogenous regressors and the fixed effects.
    y : (n,) array
        The outcome, orthogonal to the layout.
    endogenous, instruments : (d, n) array
        As many of one as of the other, and orthogonal to the layout. The endogenous regressors
        have a mean square of one.
    weights : (n,) array
        They average one.
    """

    def __init__(
        self, layout: Layout, y: Floats, endogenous: Floats, instruments: Floats, weights: Floats
    ) -> None:
        self.layout = layout
        self.y = y
        self.endogenous = endogenous
        self.instruments = instruments
        self.weights = weights
        # Over sqrt(q (1 - q)), this puts the equations in their own standard errors.
        variance = inner(instruments * weights**2, instruments)
        self._whiten = np.linalg.inv(np.linalg.cholesky(variance))

    def solve(
        self,
        q: float,
        start: Floats,
        widest: float,
        narrowest: Callable[[Floats], float],
        tol: float = TOLERANCE,
        maxiter: int = MAXITER,
    ) -> Root:
        """Follow a root from the slopes `start`, (d,), as the bandwidth shrinks.

        The first bandwidth is `widest`, and the last is the one that `narrowest` gives for the
        root's own residuals.
        """
        slopes: Floats = start
        resid: Floats = self.y - linear_combination(start, self.endogenous)
        shared: Floats = np.zeros(self.layout.n_shared)
        bandwidth = widest
        wide_jacobian = None
        while True:
            final_bandwidth = narrowest(resid)
            is_last = bandwidth <= final_bandwidth * 1.5
            if is_last:
                bandwidth = final_bandwidth
            root, jacobian = self._newton(
                q, slopes, resid, bandwidth, wide_jacobian, tol if is_last else _ROUGH, maxiter
            )
            shared = shared + root.fit.shared
            if is_last:
                return root._replace(fit=root.fit._replace(shared=shared))
            resid = root.fit.resid
            if root.converged:
                slopes = root.slopes
            else:
                # While the root is lost, the slopes stay where it was last seen.
                resid = resid - linear_combination(slopes - root.slopes, self.endogenous)
            if root.converged or wide_jacobian is None:
                wide_jacobian = jacobian
            bandwidth /= _SHRINK

    def _newton(
        self,
        q: float,
        slopes: Floats,
        resid: Floats,
        bandwidth: float,
        wide_jacobian: Floats | None,
        tol: float,
        maxiter: int,
    ) -> tuple[Root, Floats]:
        r"""Solve at one bandwidth. Returns the point nearest a root, and the last Jacobian.

        The Jacobian, (d, d), is :math:`-\sum_i k_i z_i \tilde d_i' / h`, returned without its sign.
        Here :math:`k_i` is the weighted kernel, and :math:`\tilde d` is the residual of the
        endogenous regressors on the layout under those weights.
        """
        whiten = self._whiten / np.sqrt(q * (1 - q))

        def evaluate(resid: Floats, shared: Floats) -> tuple[LogisticFit, Floats]:
            fit = minimize_logistic(self.layout, resid, q, self.weights, bandwidth, tol)
            equations = whiten @ inner(self.instruments, fit.weighted_score)
            return fit._replace(shared=shared + fit.shared), equations

        fit, equations = evaluate(resid, np.zeros(self.layout.n_shared))
        best = Root(slopes, fit, bandwidth, np.inf, False)
        longest_step = np.sqrt(inner(self.weights * resid, resid) / len(resid))
        for _ in range(maxiter):
            projections = [fit.block.fit(column) for column in self.endogenous]
            fitted = np.reshape([step.fitted for step in projections], self.endogenous.shape)
            net = self.endogenous - fitted
            jacobian = whiten @ inner(self.instruments * fit.block.weights, net) / bandwidth
            distance = float(np.linalg.norm(equations))
            if distance < best.distance:
                best = Root(slopes, fit, bandwidth, distance, distance <= tol and fit.converged)
            if distance <= tol:
                break
            if wide_jacobian is not None:
                relative_slopes = np.linalg.eigvals(np.linalg.pinv(wide_jacobian) @ jacobian).real
                if relative_slopes.min() < _FLAT:
                    jacobian = wide_jacobian
            step = np.linalg.pinv(jacobian) @ equations
            step *= min(longest_step / (np.linalg.norm(step) or 1.0), 1.0)
            shared_response = np.array([projection.shared for projection in projections])
            for _ in range(_MAX_HALVINGS):
                trial, trial_equations = evaluate(
                    fit.resid - linear_combination(step, net), fit.shared - step @ shared_response
                )
                # A rise short of the root is a ripple to walk over; one past it is an overshoot.
                if np.linalg.norm(trial_equations) < distance or trial_equations @ equations > 0:
                    break
                step = step / 2
                longest_step = float(np.linalg.norm(step))
            else:
                break
            slopes = slopes + step
            fit = trial
            equations = trial_equations
        return best, jacobian

    def crossings(self, q: float, centre: Floats) -> Iterator[tuple[Floats, bool]]:
        """Yield where an equation seems to change sign along each slope, and if it clearly does.

        This is a cheap guess, which holds everything else at its least-squares value. Where an
        equation never changes sign, its point nearest zero is yielded.
        """
        rows = self._scanned_rows()
        endogenous = self.endogenous[:, rows]
        instruments = self.instruments[:, rows]
        weights = self.weights[rows]
        resid = self.y[rows] - centre @ endogenous
        # Each of these combinations of the instruments moves one endogenous regressor alone.
        separated = np.linalg.pinv(instruments @ (endogenous * weights).T) @ instruments * weights
        moves = np.tan(np.linspace(-1.5, 1.5, _SCAN_ANGLES)) * resid.std()
        for j, instrument in enumerate(separated):
            deviation = np.linalg.norm(instrument) * np.sqrt(q * (1 - q))
            standardised = (instrument - instrument.mean()) / deviation
            shifted = (resid - move * endogenous[j] for move in moves)
            equation = np.array([standardised @ (u > quantile(u, q)) for u in shifted])
            axis = np.arange(len(centre)) == j
            clear_places = np.flatnonzero(np.abs(equation) > _CLEAR)
            for places, is_clear in ((clear_places, True), (np.arange(_SCAN_ANGLES), False)):
                flips = np.flatnonzero(np.diff(np.sign(equation[places])))
                for low, high in zip(places[flips], places[flips + 1] + 1, strict=True):
                    yield centre + axis * moves[low + np.abs(equation[low:high]).argmin()], is_clear
            if not len(flips):
                yield centre + axis * moves[np.abs(equation).argmin()], False

    def _scanned_rows(self) -> Ints:
        n_obs = len(self.y)
        if n_obs <= _SCAN_ROWS:
            return np.arange(n_obs)
        return np.arange(_SCAN_ROWS, dtype=np.int64) * _SCAN_STRIDE % n_obs
