"""Least squares free of its Nickell bias: the normal equations, set to their own expectation."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.hypotheses import z_test
from panelformula.inference.influence import Statistic
from panelformula.linalg.period_grid import PeriodGrid
from panelformula.linalg.products import linear_combination
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions

if TYPE_CHECKING:
    from panelformula.models.quantreg.mean.regression import MeanRegression

#: A longer gap counts as this long. Most of a shock is gone by then, and the cost stays bounded.
LONGEST_GAP = 13
# The most that one step moves the lags' sum, so that it cannot leap past the first root.
_LONGEST_STEP = 0.08
# Enough such steps for the largest bias there is, about 0.75 with three periods, and to converge.
_STEPS = 30
# In units of the outcome's own lag: small beside any standard error, and far above rounding.
_NUDGE = 1e-5
# The t statistics between which a drift in the errors' variance comes to be allowed for. Under the
# first it would add more noise than it removes bias.
_DRIFT = (1.0, 3.0)
# In mean absolute residuals: bounds an outlier's say in that drift.
_CLIP = 5.0


class Adjusted(NamedTuple):
    """Slopes free of Nickell bias, with their influence and residuals.

    `sensitivity` is how far least squares moves with the true lags. Near zero they are barely
    identified, as at a unit root with no drift. `shortfall` is the bias left, in standard errors.
    """

    slopes: Statistic
    resid: Floats
    sensitivity: float = 1.0
    shortfall: float = 0.0


class AdjustedEquations:
    """The equations of a mean regression that has lagged outcomes."""

    def __init__(self, regression: "MeanRegression") -> None:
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
        #: What each unit's equations lack besides, (d, N), as the variance drifts over time.
        self.drift: Floats = np.zeros((len(columns), data.units.count))

    def _resid(self, slopes: Floats) -> Floats:
        regression = self.regression
        change = self.to_basis @ (regression.slopes - slopes)
        return regression.resid + linear_combination(change, regression.basis.x)

    def _squares(self, resid: Floats, slopes: Floats) -> Floats:
        """Return each error times all that it adds to the outcome, through endogenous terms too."""
        if not len(self.carriers):
            return self.weights * resid**2
        return self.weights * resid * (resid + slopes[self.carriers] @ self.surprises)

    def _expected(self, slopes: Floats, variances: Floats | float = 1.0) -> Floats:
        """Return how far each unit's normal equations fall short, (d, N), at these variances."""
        total = np.zeros((len(self.lags.columns), self.units.count))
        for factor in self.factors:
            loads = factor * self.weights
            moves = self.lags.propagate(self.grid, slopes, loads * variances)
            total += self.units.sum(moves, loads)
        return total / self.mass

    def _drift(self, slopes: Floats) -> Floats:
        """Return what the equations lack if variances change over time, as after a treatment.

        An early error enters more of its unit's lags than a late one. The change is read from the
        residuals' sizes, since heavy tails would swamp their squares.
        """
        units, resid = self.units, self._resid(slopes)
        own = units.mean(np.abs(resid))
        size = np.minimum(2 * np.abs(resid) / units.spread(own + own.mean()), _CLIP)
        # Each residual also holds a share of its unit's other errors, which evens their sizes.
        kept = np.maximum(1 - len(self.factors) / np.maximum(units.sizes - 1, 1), 0.25)
        change = 2 * (size - units.spread(units.mean(size))) / units.spread(kept * size.mean())
        variance = self._squares(resid, slopes).sum() / self.freedom.sum()
        terms = self._expected(slopes, variance * change)
        effect = self.sizes @ self.response[self.own] @ terms
        return terms * np.interp(abs(z_test(effect.sum(), effect)[0]), _DRIFT, [0.0, 1.0])

    def _gap(self, slopes: Floats) -> Floats:
        variances = self.units.sum(self._squares(self._resid(slopes), slopes)) / self.freedom
        lacking = self._expected(slopes) @ variances + self.drift.sum(axis=1)
        return self.regression.slopes + self.response @ lacking - slopes

    def _jacobian(self, slopes: Floats, gap: Floats) -> tuple[Floats, float]:
        """Return the gap's fall with each slope, and the least such among the lags."""
        matrix = np.eye(len(slopes))
        for j, size in zip(self.own, self.sizes, strict=True):
            nudged = slopes + _NUDGE / size * (np.arange(len(slopes)) == j)
            matrix[:, j] = (gap - self._gap(nudged)) * size / _NUDGE
        roots = np.linalg.eigvals(matrix[np.ix_(self.own, self.own)])
        return matrix, float(roots.real.min(initial=1.0))

    def solve(self) -> Adjusted:
        """Solve them under constant variances, and again if the residuals show a drift."""
        found = self._root()
        self.drift = self._drift(found[0])
        return self._with_influence(*(self._root() if self.drift.any() else found))

    def _root(self) -> tuple[Floats, Floats, Floats, float, float]:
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
        return slopes, gap, matrix, least, bend

    def _with_influence(
        self, slopes: Floats, gap: Floats, matrix: Floats, least: float, bend: float
    ) -> Adjusted:
        resid, own = self._resid(slopes), self.own
        spread = self.units.spread
        shares = spread(self._expected(slopes) / self.freedom) * self._squares(resid, slopes)
        shares += spread(self.drift / self.mass) * self.weights
        rows = self.regression.influence(resid) + linear_combination(self.response, shares)
        rows -= np.outer(gap, self.weights / len(resid))
        noise = float(np.linalg.norm(self.sizes @ self.units.sum(rows[own]))) or np.inf
        # Where the equations are flat, their curvature still bounds the error: a parabola moves by
        # two of its standard errors as soon as a line of this slope does.
        matrix[own, own] += max(min(np.sqrt(bend * noise), 1.0) - least, 0.0)
        found = Statistic(slopes, linear_combination(np.linalg.inv(matrix), rows))
        return Adjusted(found, resid, least, abs(self.sizes @ gap[own]) / noise)
