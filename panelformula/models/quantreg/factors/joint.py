r"""Factors, loadings and slopes found together (Ando and Bai 2020; Chen, Dolado and Gonzalo 2021).

The residual is :math:`u_{it} = y_{it} - x_{it}'\beta - a_{it} - \lambda_i' f_t`, where :math:`a`
holds the fixed effects and any observed factors. `JointSolver.descend` minimises the check loss
smoothed by a logistic kernel of scale :math:`h`,

.. math:: \sum_{it} w_{it} \{(q - 1/2) u_{it} + h \log \cosh(u_{it} / 2h)\},

which is convex in the loadings and in the factors, though not in both. So the start matters. It is
Bai's (2009) least squares, made robust and itself started from a convex problem (Moon and Weidner
2018). Nothing is random, and every step commutes with relabelling and rescaling the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.linalg import batched
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve, Step
from panelformula.linalg.groups import connected_sets
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import linear_combination
from panelformula.models.quantreg.factors.factor_fit import FactorFit, period_effects
from panelformula.models.quantreg.factors.period_means import is_common_or_policy
from panelformula.models.quantreg.factors.spectrum import (
    ABOVE_NOISE,
    MAX_FACTORS,
    PanelTable,
    Spectrum,
    clipped,
    principal_paths,
    spectrum,
)
from panelformula.smoothing.scale import quantile, robust_scale

# The logistic scale h in robust standard deviations of the residuals. At the first, the score
# levels off near two of them, which loses about 3% of least squares' efficiency for normal errors.
# The second keeps several residuals of each unit and period in the loss's curved part.
_CENTRE_WIDTH = 0.75
_QUANTILE_WIDTH = 0.3
# Steps in which h follows the falling residuals, before it is held so that the loss can settle.
_RESCALINGS = 3
# A descent ends when a step gains this little. Moving a slope by a standard error gains about 0.5.
_GAIN = 0.02
_GAIN_PER_OBSERVATION = 1e-6
# Strong factors take about ten steps. Those that are only noise can take a hundred.
_MAXITER = 300
# The least share of the quadratic's curvature that a step uses.
_FLATTEST = 0.55
# A step whose loss is higher is halved at most this often.
_HALVINGS = 8
# The relative error of a projection, and of a step in a descent, with their limits on iterations.
_PRECISE = 1e-9, 300
_ROUGH = 0.1, 8
# A period's equations are damped by this share of the average period's. It is far too little to
# matter, unless the period has hardly more units than factors.
_DAMPING = 1e-4
# Reweightings of the nuclear norm. They only have to reach the right valley.
_NUCLEAR_STEPS = 4
# The factors and the steps of the fit that gives the first slopes to count factors at.
_GENEROUS = 6
_GENEROUS_STEPS = 8
# The table of units by periods may have this many cells, or this many for each observation.
_MAX_CELLS = 20_000_000
_MAX_CELLS_PER_OBSERVATION = 10


class BothSpans(BlockSolve):
    r"""Least squares on a layout and, within each period, on the units' loadings.

    To first order, a change in :math:`\lambda_i' f_t` is :math:`\delta_i' f_t + \lambda_i' g_t`.
    The layout holds the first part. With :math:`M` its residual maker and :math:`\Lambda g` the
    second part, :math:`g` solves

    .. math:: \Lambda' W M \Lambda g = \Lambda' W M y.

    Conjugate gradients find it, with each period's own block as the preconditioner. In a balanced
    panel with equal weights that takes one step.

    Parameters
    ----------
    layout : Layout
        With the factors among those of its units.
    weights : (n,) array
    table : PanelTable
    loadings : (r, N) array
    """

    def __init__(
        self, layout: Layout, weights: Floats, table: PanelTable, loadings: Floats
    ) -> None:
        super().__init__(layout, weights)
        self.table = table
        self.loadings = loadings

    def solve(
        self, values: Floats, linear: Floats | float = 0.0, out: Floats | None = None
    ) -> Step:
        """Return the fit on both spans of ``values / weights``."""
        step = self.solve_layout(values, linear)
        scale = np.abs(values).sum()
        _, fitted, follow = self.solve_periods(values - self.weights * step.fitted, scale=scale)
        fitted = np.add(fitted, step.fitted, out=out)
        return Step(fitted, step.shared + follow.shared, step.loadings + follow.loadings)

    def residuals(self, columns: Floats, out: Floats | None = None) -> Floats:
        """Return each of `columns`, (p, n), net of both spans."""
        out = np.empty(columns.shape) if out is None else out
        for column, resid in zip(columns, out, strict=True):
            np.subtract(column, self.fit(column).fitted, out=resid)
        return out

    def solve_layout(self, values: Floats, linear: Floats | float = 0.0) -> Step:
        """Return the fit on the layout alone."""
        return super().solve(values, linear)

    def solve_periods(
        self, values: Floats, limits: tuple[float, int] = _PRECISE, scale: float = 0.0
    ) -> tuple[Floats, Floats, Step]:
        """Fit weighted residuals of the layout on both spans.

        Returns g, (r, T), the fitted values, and the layout's part of them. `scale` is the sum of
        the absolute values that the residuals came from, beside which rounding is judged.
        """
        table = self.table
        loadings = self.loadings
        (tolerance, maxiter) = limits
        products = (loadings[:, None] * loadings).reshape(-1, table.shape[0])
        blocks = (products @ table.fill(self.weights)).reshape(len(loadings), len(loadings), -1)
        root = batched.inverse_root(blocks + _DAMPING * blocks.mean(axis=2, keepdims=True))[0]

        gradient = loadings @ table.fill(values)
        direction = batched.solve(root, gradient)
        size = np.vdot(gradient, direction)
        enough = tolerance**2 * max(size, scale**2 / self.weights.sum())
        change = np.zeros_like(gradient)
        for _ in range(maxiter):
            if size <= enough:
                break
            moved = table.product(loadings, direction)
            moved -= self.solve_layout(self.weights * moved).fitted
            response = loadings @ table.fill(self.weights * moved)
            curvature = np.vdot(direction, response)
            if curvature <= 1e-12 * size:
                break
            change += size / curvature * direction
            gradient -= size / curvature * response
            preconditioned = batched.solve(root, gradient)
            previous = size
            size = np.vdot(gradient, preconditioned)
            direction = preconditioned + size / previous * direction
        moved = table.product(loadings, change)
        follow = self.solve_layout(-self.weights * moved)
        return change, moved + follow.fitted, follow


@dataclass(frozen=True)
class JointFit:
    """A point of the descent.

    Attributes
    ----------
    slopes : (p,) array
    paths, loadings : (r, T) and (r, N) arrays
    resid : (n,) array
    bandwidth : float
        The scale h of the loss.
    """

    slopes: Floats
    paths: Floats
    loadings: Floats
    resid: Floats
    bandwidth: float = np.nan
    converged: bool = True

    def curvature(self) -> Floats:
        """Return the loss's second derivative at each residual, up to a factor and above zero."""
        return 1 + 1e-6 - np.tanh(self.resid / (2 * self.bandwidth)) ** 2


class JointSolver:
    """Fits a sample with any number of estimated factors, besides those that are `known`."""

    def __init__(self, known: FactorFit) -> None:
        self.known = known
        self.sample = sample = known.sample
        self.table = PanelTable(sample)
        n_cells = self.table.shape[0] * self.table.shape[1]
        if n_cells > max(_MAX_CELLS, _MAX_CELLS_PER_OBSERVATION * len(sample.outcome)):
            raise EstimationError(
                "The panel has too many gaps to estimate factors jointly: its units are seen in "
                f"{len(sample.outcome) / n_cells:.1%} of the periods. Use longer periods."
            )
        has_loadings = known.layout.block_size > 0
        self._within = BlockSolve(known.layout, sample.weights) if has_loadings else None
        self.basis = orthonormalize(sample.regressors, sample.weights, self._within)
        # Period effects absorb a change in the loadings that all their units share.
        assert sample.units is not None
        self._unit_sets = [connected_sets(sample.units.codes, c)[0] for c in period_effects(sample)]
        self._centres: dict[int, JointFit] = {}

    @property
    def most_factors(self) -> int:
        """The most factors that leave each unit and each period a degree of freedom."""
        return int(np.subtract(self.table.shape, self.known.n_fitted).min()) - 1

    @property
    def most_chosen(self) -> int:
        """The most factors that are chosen for the user. The jackknife must fit them in a half."""
        return min(MAX_FACTORS, self.most_factors // 2)

    def with_paths(self, paths: Floats) -> FactorFit:
        """Return the known factors, and these."""
        return replace(self.known, paths=paths)

    def both_spans(self, fit: JointFit, weights: Floats) -> BothSpans:
        """Return the least squares that takes out a fit's factors and its loadings."""
        return BothSpans(self.with_paths(fit.paths).layout, weights, self.table, fit.loadings)

    def centre(self, count: int) -> JointFit:
        """Return the robust least-squares fit with this many factors."""
        if count > self.most_factors:
            n_units, n_periods = self.table.shape
            raise EstimationError(
                f"{count} factors cannot be estimated from {n_units} units and {n_periods} "
                f"periods. Ask for at most {max(self.most_factors, 0)}."
            )
        if count not in self._centres:
            start = self._start_with(count) if count else self._least_squares()
            has_parameters = count or self._within
            fit = self.descend(start, 0.5, _CENTRE_WIDTH, _RESCALINGS) if has_parameters else start
            self._centres[count] = fit
        return self._centres[count]

    def at_quantile(self, count: int, q: float, maxiter: int | None = None) -> JointFit:
        """Descend from the robust least-squares fit to a quantile's."""
        start = self.centre(count)
        if self.known.intercept:
            level = quantile(start.resid, q, self.sample.uneven_weights)
            start = replace(start, resid=start.resid - level)
        return self.descend(start, q, _QUANTILE_WIDTH, 1, maxiter)

    def _least_squares(self) -> JointFit:
        y = self.sample.outcome
        weights = self.sample.weights
        x = self.basis.x
        if self._within:
            y = y - y.mean() * self._within.spans_constant
            y = y - self._within.fit(y).fitted
        coefficients = x @ (weights * y) / len(y)
        n_units, n_periods = self.table.shape
        return JointFit(
            self.basis.to_slopes @ coefficients,
            np.empty((0, n_periods)),
            np.empty((0, n_units)),
            y - linear_combination(coefficients, x),
        )

    @cached_property
    def _convex_start(self) -> JointFit:
        r"""The slopes that minimise the nuclear norm of the residuals (Moon and Weidner 2018).

        Each step is least squares after shrinking the residuals' leading principal components to
        the size of the next, that is, under the weight matrix
        :math:`I - \sum_j (1 - s_{m+1} / s_j) v_j v_j'` for singular values :math:`s_j`.
        """
        start = self.centre(0)
        table = self.table
        x = np.array([table.fill(column) for column in self.basis.x]).reshape(-1, *table.shape)
        resid = table.fill(clipped(start.resid))
        count = min(MAX_FACTORS, min(table.shape) // 2) + 1
        products = np.tensordot(x, x, ((1, 2), (1, 2)))
        total = np.zeros(len(x))
        for _ in range(_NUCLEAR_STEPS if len(x) and resid.any() else 0):
            values, paths = principal_paths(resid, count)
            values = values.clip(1e-8 * values[0])
            removed = paths.T * np.sqrt(1 - np.sqrt(values[-1] / values))
            along = (x @ removed).reshape(len(x), -1)
            right = np.tensordot(x, resid, 2) - along @ (resid @ removed).ravel()
            change = np.linalg.solve(products - along @ along.T, right)
            resid = resid - np.tensordot(change, x, 1)
            total += change
        return replace(
            start,
            slopes=start.slopes + self.basis.to_slopes @ total,
            resid=start.resid - linear_combination(total, self.basis.x),
        )

    def _start_with(self, count: int) -> JointFit:
        start = self._convex_start
        paths = principal_paths(self.table.fill(clipped(start.resid)), count)[1]
        n_units, n_periods = self.table.shape
        return replace(start, paths=paths * np.sqrt(n_periods), loadings=np.zeros((count, n_units)))

    def descend(
        self, start: JointFit, q: float, width: float, rescalings: int, maxiter: int | None = None
    ) -> JointFit:
        r"""Minimise the smoothed loss, by least squares on a quadratic that lies above it.

        At :math:`z = u / 2h` that quadratic has the weights :math:`w \tanh(z) / z` (Hunter and
        Lange 2000). The bandwidth is `width` robust standard deviations of the residuals, measured
        anew in each of the first `rescalings` steps.
        """
        weights = self.sample.weights
        fit = start
        least_gain = _GAIN + _GAIN_PER_OBSERVATION * len(weights)
        least_scale = 1e-10 * np.abs(start.resid).mean() + 1e-300
        for iteration in range(maxiter or _MAXITER):
            if iteration < rescalings:
                scale = robust_scale(fit.resid, self.sample.uneven_weights)
                fit = replace(fit, bandwidth=width * max(scale, least_scale))
                loss = self._loss(fit, q)
            for trial in self._trials(fit, q):
                gain = loss - self._loss(trial, q)
                if gain >= 0:
                    fit = trial
                    loss = loss - gain
                    break
            if gain < least_gain and iteration >= rescalings - 1:
                return replace(fit, converged=True)
        return replace(fit, converged=False)

    def _loss(self, fit: JointFit, q: float) -> float:
        z = fit.resid / fit.bandwidth
        size = np.abs(z)
        terms = (q - 0.5) * z + size / 2 + np.log1p(np.exp(-np.minimum(size, 40.0)))
        return float(self.sample.weights @ terms)

    def _trials(self, fit: JointFit, q: float) -> Iterator[JointFit]:
        """Yield the next point, and then points with ever less of its change in the factors."""
        z = fit.resid / (2 * fit.bandwidth)
        z[z == 0] = 1e-100
        sign = np.tanh(z)
        above = sign / z
        # The quadratic bends more than the loss, so its steps fall short. Up to twice as far, they
        # still lower it.
        weights = self.sample.weights * above * max((1 - sign**2).sum() / above.sum(), _FLATTEST)
        pull = 2 * fit.bandwidth * self.sample.weights * (sign + 2 * q - 1)
        layout = replace(self.with_paths(fit.paths).layout, x=self.basis.x)
        solve = BothSpans(layout, weights, self.table, fit.loadings)

        step = solve.solve_layout(pull)
        fit = self._moved(fit, step, step.fitted)
        if len(fit.paths):
            solve.loadings = fit.loadings
            change, fitted, follow = solve.solve_periods(pull - weights * step.fitted, _ROUGH)
            for share in 0.5 ** np.arange(_HALVINGS):
                part = Step(follow.fitted, share * follow.shared, share * follow.loadings)
                moved = self._moved(fit, part, share * fitted)
                second_order = self.table.product(moved.loadings - fit.loadings, share * change)
                paths = fit.paths + share * change
                yield replace(moved, paths=paths, resid=moved.resid - second_order)
        yield fit

    def _moved(self, fit: JointFit, step: Step, fitted: Floats) -> JointFit:
        """Add a step in the slopes and the loadings."""
        change = step.loadings[len(step.loadings) - len(fit.paths) :].copy()
        for sets in self._unit_sets:
            for row in change:
                row -= (np.bincount(sets, row) / np.maximum(np.bincount(sets), 1))[sets]
        return replace(
            fit,
            slopes=fit.slopes + self.basis.to_slopes @ step.shared[: len(self.basis.x)],
            loadings=fit.loadings + change,
            resid=fit.resid - fitted,
        )

    def normalized(self, fit: JointFit) -> JointFit:
        """Rotate to uncorrelated factors with a mean square of one, the strongest first.

        They are net of the known factors, and each one's largest value is positive.
        """
        n_periods = self.table.shape[1]
        basis, triangle = np.linalg.qr(self.known.net_of_known(fit.paths, np.ones(n_periods)).T)
        left, sizes, right = np.linalg.svd(fit.loadings.T @ triangle.T, full_matrices=False)
        paths = right @ basis.T
        signs = np.sign(paths[range(len(paths)), np.abs(paths).argmax(axis=1)])[:, None]
        root = np.sqrt(n_periods)
        return replace(fit, paths=signs * paths * root, loadings=signs * (left * sizes).T / root)

    def left_over(self, count: int) -> Spectrum:
        """Return the spectrum of the residuals that this many factors leave."""
        fit = self.centre(count) if count else self._convex_start
        return spectrum(self.table, fit.resid, self.with_paths(fit.paths), fit.loadings)

    def strength(self, count: int) -> float:
        """Return how far the weakest of `count` factors stands above the noise.

        A spare factor can take the shape of a policy dummy, at the expense of its coefficient. So
        such dummies are regressed out of it.
        """
        fit = self.normalized(self.centre(count))
        weakest = self.table.product(fit.loadings[-1:], fit.paths[-1:])
        if (is_policy := is_common_or_policy(self.sample) & self.basis.kept).any():
            policies = linear_combination(self.basis.from_slopes.T[is_policy], self.basis.x)
            weakest -= np.linalg.lstsq(policies.T, weakest, rcond=None)[0] @ policies
        return spectrum(
            self.table, fit.resid, self.with_paths(fit.paths), fit.loadings, weakest
        ).largest

    def strengths(self, count: int) -> Floats:
        """Return the spectrum of the residuals with all their `count` factors put back."""
        if not count:
            return self.left_over(0).strengths
        fit = self.normalized(self.centre(count))
        common = self.table.product(fit.loadings, fit.paths)
        factors = self.with_paths(fit.paths)
        strengths, _, eigenvalues = spectrum(self.table, fit.resid, factors, fit.loadings, common)
        # The later factors are not noise to the earlier ones, so all are set against the same edge.
        last = min(count, len(strengths)) - 1
        return eigenvalues * strengths[last] / eigenvalues[last] if last >= 0 else strengths

    def choose_count(self) -> int:
        """Count the factors at slopes from a fit with generously many (Moon and Weidner 2015).

        Its factors are taken out, the strongest first, until the rest looks like noise. With the
        slopes fitted again each time, the count then falls while its last factor is only noise, or
        rises while the residuals show another.
        """
        if self.most_chosen < 1:
            return 0
        start = self._start_with(max(min(_GENEROUS, self.most_factors // 4), 1))
        fit = self.normalized(self.descend(start, 0.5, _CENTRE_WIDTH, _RESCALINGS, _GENEROUS_STEPS))
        first = 0
        while first < len(fit.paths):
            rest = fit.resid + self.table.product(fit.loadings[first:], fit.paths[first:])
            removed = self.with_paths(fit.paths[:first])
            if not spectrum(self.table, rest, removed, fit.loadings[:first]).n_factors:
                break
            first += 1
        count = first
        while count and self.strength(count) < ABOVE_NOISE:
            count -= 1
        while first <= count < self.most_chosen and self.left_over(count).n_factors:
            count += 1
        return count
