"""The mean regression behind a fit: within least squares or 2SLS, and its Nickell bias."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.design.panel_data import PanelData
from panelformula.inference.statistic import Statistic
from panelformula.linear.lagged_outcomes import Lags, calendar_positions, find_lags
from panelformula.numerics.basis import Basis, orthonormalize
from panelformula.numerics.block import BlockSolve
from panelformula.numerics.period_grid import PeriodGrid
from panelformula.numerics.products import inner, linear_combination

#: A longer gap counts as this long. Most of a shock is gone by then, and the cost stays bounded.
LONGEST_GAP = 13
# The most that one step moves the lags' sum, so that it cannot leap past the first root.
_LONGEST_STEP = 0.08
# Enough such steps for the largest bias there is, about 0.75 with three periods, and to converge.
_STEPS = 30
# In units of the outcome's own lag: small beside any standard error, and far above rounding.
_NUDGE = 1e-5
# In median variances of a unit's residuals: five times the typical scale.
_WILD = 25.0


class Adjusted(NamedTuple):
    """Slopes free of Nickell bias, with their influence and residuals.

    `sensitivity` is how far least squares moves with the true lags. Near zero they are barely
    identified, as at a unit root with no drift. `shortfall` is the bias left, in standard errors.
    """

    slopes: Statistic
    resid: Floats
    sensitivity: float = 1.0
    shortfall: float = 0.0


class MeanRegression:
    """Least squares net of the fixed effects or, with instruments, 2SLS.

    Attributes
    ----------
    instruments
        An orthonormal basis of the exogenous columns. Without instruments it is `basis`.
    coordinates
        Takes the instruments' mean products with a variable to its coefficients on `basis`.
    """

    def __init__(self, data: PanelData, within: BlockSolve | None, basis: Basis) -> None:
        self.data, self.within, self.basis = data, within, basis
        n, weights = len(data.weights), data.weights
        self.instruments, self.coordinates = basis, np.eye(len(basis.x))
        if data.instruments is not None:
            columns = np.vstack([data.exogenous, data.instruments])
            self.instruments = orthonormalize(columns, weights, within)
            self.coordinates = np.linalg.pinv(inner(self.instruments.x * weights, basis.x) / n)
        self.coefficients, self.resid = self._fit(data.outcome)
        self.slopes = basis.to_slopes @ self.coefficients

    def _fit(self, y: Floats) -> tuple[Floats, Floats]:
        if self.within is not None:
            y = y - y.mean() if self.within.spans_constant else y
            y = y - self.within.fit(y).fitted
        coefficients = self.coordinates @ inner(self.instruments.x, self.data.weights * y) / len(y)
        return coefficients, y - linear_combination(coefficients, self.basis.x)

    def regress(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the slopes and residuals of another outcome."""
        coefficients, resid = self._fit(y)
        return self.basis.to_slopes @ coefficients, resid

    @cached_property
    def fitted_basis(self) -> Floats:
        """The part of each column of `basis` that the instruments explain."""
        if self.instruments is self.basis:
            return self.basis.x
        return linear_combination(np.linalg.pinv(self.coordinates).T, self.instruments.x)

    @cached_property
    def least_effective_size(self) -> float:
        """A lower bound on `effective_sizes`, from the largest leverage. It takes one pass."""
        x, weights = self.instruments.x, self.data.weights
        leverage = np.einsum("pn,pn->n", x, x) * weights**2
        return float(len(weights) * weights.min() / (leverage.max() or 1.0))

    @cached_property
    def effective_sizes(self) -> Floats:
        """Kish's number of equally informative observations behind each slope."""
        mix, sizes = self.basis.to_slopes @ self.coordinates, np.full(len(self.slopes), np.inf)
        for j in np.flatnonzero(self.basis.kept):
            pull = linear_combination(mix[j] / np.linalg.norm(mix[j]), self.instruments.x)
            pull *= self.data.weights
            shares = np.square(pull, out=pull)
            sizes[j] = shares.sum() ** 2 / inner(shares, shares)
        return sizes

    def leverage(self) -> Floats:
        """Return each observation's share of the information on each slope, up to a factor."""
        return self.influence(np.ones(len(self.resid))) ** 2 / self.data.weights

    def influence(self, resid: Floats | None = None) -> Floats:
        """Return each observation's influence on the slopes, (p, n)."""
        mix = self.basis.to_slopes @ self.coordinates / len(self.resid)
        rows = linear_combination(mix, self.instruments.x)
        rows *= self.data.weights * (self.resid if resid is None else resid)
        return rows

    @property
    def within_regressors(self) -> Floats:
        """The regressors net of the fixed effects, (p, n), with zeros for those left out."""
        return linear_combination(self.basis.from_slopes.T, self.basis.x)

    def without_wild_units(self) -> "MeanRegression":
        """Return the regression with no unit's weight times its variance far above the typical."""
        data, within = self.data, self.within
        assert data.units is not None and within is not None
        variances = data.units.mean(self.resid**2, data.weights)
        limit = _WILD * np.median(variances[variances > 0])
        if variances.max() <= limit:
            return self
        weights = data.weights * data.units.spread(limit / np.maximum(variances, limit))
        data = replace(data, weights=weights / weights.mean())
        within = BlockSolve(within.layout, data.weights)
        basis = orthonormalize(data.regressors, data.weights, within)
        return (
            MeanRegression(data, within, basis)
            if np.array_equal(basis.kept, self.basis.kept)
            else self
        )

    @cached_property
    def lags(self) -> Lags:
        """The lagged outcomes in the fit. Without unit fixed effects they bring no bias."""
        if not self.data.absorbs_unit or self.within is None:
            return Lags(np.empty(0, dtype=int), np.empty((0, 1)), np.empty(0))
        lags, p = find_lags(self.data), len(self.slopes)
        used = np.append(self.basis.kept, self.instruments.kept[p - self.data.n_endogenous :])
        chosen = used[lags.columns]
        return Lags(lags.columns[chosen], lags.weights[chosen], lags.carried[chosen])

    @cached_property
    def adjusted(self) -> Adjusted:
        """The slopes at which the normal equations equal their own expectation.

        With serially uncorrelated errors that expectation is known from the lags and each unit's
        variance (Dhaene and Jochmans 2016; Breitung, Kripfganz and Hayakawa 2022).
        """
        if not self.lags:
            return Adjusted(Statistic(self.slopes, self.influence()), self.resid)
        return _AdjustedEquations(self).solve()


class _AdjustedEquations:
    def __init__(self, regression: MeanRegression) -> None:
        self.regression, self.lags = regression, regression.lags
        data, basis, within = regression.data, regression.basis, regression.within
        assert data.units is not None and within is not None
        self.units, self.weights, p = data.units, data.weights, len(regression.slopes)
        self.grid = PeriodGrid(data.units, calendar_positions(data), LONGEST_GAP)
        # Each unit's factors have a mean square of one and no correlation, so this projects on
        # them.
        self.factors = within.layout.row_factors
        self.mass = data.units.sum(data.weights)
        leverage = np.square(self.factors * data.weights).sum(axis=0)
        self.freedom = np.maximum(self.mass - data.units.sum(leverage) / self.mass, 1e-9)
        self.to_basis = basis.from_slopes
        # Where each lag stands among the exogenous columns. An endogenous one has no equation.
        columns, first = self.lags.columns, p - data.n_endogenous
        places = np.where(columns < p, np.minimum(columns, first - 1), columns - data.n_endogenous)
        mix = basis.to_slopes @ regression.coordinates @ regression.instruments.to_slopes.T
        self.response = mix[:, places] * ((columns < first) | (columns >= p)) / len(data.weights)
        self.own = columns[columns < p]
        self.carriers = np.setdiff1d(np.arange(first, p), columns)
        unexplained = basis.x - regression.fitted_basis if len(self.carriers) else basis.x[:, :0]
        self.surprises = self.to_basis.T[self.carriers] @ unexplained
        self.sizes = np.abs(self.lags.weights[columns < p]).sum(axis=1)

    def _resid(self, slopes: Floats) -> Floats:
        regression = self.regression
        change = self.to_basis @ (regression.slopes - slopes)
        return regression.resid + linear_combination(change, regression.basis.x)

    def _squares(self, resid: Floats, slopes: Floats) -> Floats:
        """Return each error times all that it adds to the outcome, through endogenous terms too."""
        if not len(self.carriers):
            return self.weights * resid**2
        return self.weights * resid * (resid + slopes[self.carriers] @ self.surprises)

    def _expected(self, slopes: Floats) -> Floats:
        """Return how far each unit's normal equations fall short, (d, N), a unit of variance."""
        total = np.zeros((len(self.lags.columns), self.units.count))
        for factor in self.factors:
            loads = factor * self.weights
            total += self.units.sum(self.lags.propagate(self.grid, slopes, loads), loads)
        return total / (self.mass * self.freedom)

    def _gap(self, slopes: Floats) -> Floats:
        squares = self.units.sum(self._squares(self._resid(slopes), slopes))
        return self.regression.slopes + self.response @ (self._expected(slopes) @ squares) - slopes

    def _jacobian(self, slopes: Floats, gap: Floats) -> tuple[Floats, float]:
        """Return the gap's fall with each slope, and the least such among the lags."""
        matrix = np.eye(len(slopes))
        for j, size in zip(self.own, self.sizes, strict=True):
            nudged = slopes + _NUDGE / size * (np.arange(len(slopes)) == j)
            matrix[:, j] = (gap - self._gap(nudged)) * size / _NUDGE
        roots = np.linalg.eigvals(matrix[np.ix_(self.own, self.own)])
        return matrix, float(roots.real.min(initial=1.0))

    def solve(self) -> Adjusted:
        """Find the first root, or where there is none, the point nearest to being one."""
        slopes = self.regression.slopes
        gap = self._gap(slopes)
        (matrix, least), longest, bend = self._jacobian(slopes, gap), _LONGEST_STEP, 0.0
        for _ in range(_STEPS):
            step = np.linalg.solve(matrix, gap) if least > 0 else gap
            length = float(np.abs(step[self.own]) @ self.sizes)
            if min(length, longest) < 10 * _NUDGE:
                break
            trial = slopes + step * min(longest / length, 1.0)
            after = self._gap(trial)
            jacobian, sensitivity = self._jacobian(trial, after)
            if min(length, longest) > 100 * _NUDGE:
                bend = abs(least - sensitivity) / min(length, longest)
            if sensitivity > 0:
                slopes, gap, matrix, least = trial, after, jacobian, sensitivity
            else:
                longest = min(length, longest) / 4
        return self._with_influence(slopes, gap, matrix, least, bend)

    def _with_influence(
        self, slopes: Floats, gap: Floats, matrix: Floats, least: float, bend: float
    ) -> Adjusted:
        resid, own = self._resid(slopes), self.own
        shares = self.units.spread(self._expected(slopes)) * self._squares(resid, slopes)
        rows = self.regression.influence(resid) + linear_combination(self.response, shares)
        rows -= np.outer(gap, self.weights / len(resid))
        noise = float(np.linalg.norm(self.sizes @ self.units.sum(rows[own]))) or np.inf
        # Where the equations are flat, their curvature still bounds the error: a parabola moves by
        # two of its standard errors as soon as a line of this slope does.
        matrix[own, own] += max(min(np.sqrt(bend * noise), 1.0) - least, 0.0)
        found = Statistic(slopes, linear_combination(np.linalg.inv(matrix), rows))
        return Adjusted(found, resid, least, abs(self.sizes @ gap[own]) / noise)
