r"""Least squares free of the Nickell bias that lagged outcomes bring.

A lag's normal equation does not average zero at the true slopes b. With serially uncorrelated
errors it falls short by :math:`\sum_i \sigma_i^2 h_i(b)`, where :math:`h_i` is how far unit i's
errors move the mean of its lags, and is known from b alone. The adjusted slopes solve

.. math:: b = \hat b + (\tilde X' W \tilde X)^{-1} \sum_i \hat\sigma_i^2(b) \, h_i(b)

(Dhaene and Jochmans 2016; Breitung, Kripfganz and Hayakawa 2022).
"""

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

    `shortfall` is the bias that may be left since the model does not fit, in standard errors.
    """

    slopes: Statistic
    resid: Floats
    shortfall: float = 0.0


class _Point(NamedTuple):
    """Trial slopes, the equations' `gap` there, and how fast it falls with each slope.

    `sensitivity` is the least such rate among the lags. Near zero they are barely identified, as
    at a unit root with no drift.
    """

    slopes: Floats
    gap: Floats
    jacobian: Floats
    sensitivity: float


class AdjustedEquations:
    """The equations of a mean regression that has d lagged outcomes, regressors or instruments."""

    def __init__(self, regression: "MeanRegression") -> None:
        assert regression.within is not None
        data = regression.data
        self.regression = regression
        self.lags = regression.lags
        self.units = regression.units
        self.weights = data.weights
        self.grid = PeriodGrid(self.units, calendar_positions(data), LONGEST_GAP)
        # Each unit's factors are orthonormal, so summing over them projects on them all.
        self.factors = regression.within.layout.row_factors
        self.unit_weights = self.units.sum(data.weights)
        leverage = self.units.sum(np.square(self.factors * data.weights).sum(axis=0))
        self.freedom = np.maximum(self.unit_weights - leverage / self.unit_weights, 1e-9)
        self.to_basis = regression.basis.from_slopes

        columns = self.lags.columns
        n_exogenous = len(data.exogenous)
        is_regressor = columns < len(regression.slopes)
        #: The regressors that are lags, and how many of the outcome's own units each one holds.
        self.lag_columns = columns[is_regressor]
        self.lag_sizes = np.abs(self.lags.weights[is_regressor]).sum(axis=1)
        # Where each lag stands among the exogenous columns. An endogenous one has no equation.
        places = np.where(
            is_regressor, np.minimum(columns, n_exogenous - 1), columns - data.n_endogenous
        )
        has_equation = (columns < n_exogenous) | ~is_regressor
        inverse = regression.to_slopes @ regression.instruments.to_slopes.T
        #: How the slopes move with each lag's normal equation, (p, d).
        self.response = inverse[:, places] * has_equation / len(data.weights)
        #: The endogenous regressors that are not lags, and what no instrument explains of them.
        self.endogenous = np.setdiff1d(np.arange(n_exogenous, len(regression.slopes)), columns)
        self.surprises = np.empty((0, len(data.weights)))
        if len(self.endogenous):
            unexplained = regression.basis.x - regression.fitted_basis
            self.surprises = self.to_basis.T[self.endogenous] @ unexplained
        #: What each unit's equations lack besides, (d, N), as the variance drifts over time.
        self.drift: Floats = np.zeros((len(columns), self.units.count))

    def solve(self) -> Adjusted:
        """Solve them under constant variances, and again if the residuals show a drift."""
        root, curvature = self._first_root()
        self.drift = self._drift(root.slopes)
        if self.drift.any():
            root, curvature = self._first_root()
        return self._with_influence(root, curvature)

    def _resid(self, slopes: Floats) -> Floats:
        regression = self.regression
        change = self.to_basis @ (regression.slopes - slopes)
        return regression.resid + linear_combination(change, regression.basis.x)

    def _squares(self, resid: Floats, slopes: Floats) -> Floats:
        """Return each error times all that it adds to the outcome, through endogenous terms too."""
        if not len(self.endogenous):
            return self.weights * resid**2
        return self.weights * resid * (resid + slopes[self.endogenous] @ self.surprises)

    def _shortfalls(self, slopes: Floats, variances: Floats | float = 1.0) -> Floats:
        """Return how far each unit's normal equations fall short, (d, N), at these variances."""
        total = np.zeros((len(self.lags.columns), self.units.count))
        for factor in self.factors:
            weighted = factor * self.weights
            moves = self.lags.propagate(self.grid, slopes, weighted * variances)
            total += self.units.sum(moves, weighted)
        return total / self.unit_weights

    def _drift(self, slopes: Floats) -> Floats:
        """Return what the equations lack if variances change over time, as after a treatment.

        An early error enters more of its unit's lags than a late one. The change is read from the
        residuals' sizes, since heavy tails would swamp their squares.
        """
        units = self.units
        resid = self._resid(slopes)
        scales = units.mean(np.abs(resid))
        sizes = np.minimum(2 * np.abs(resid) / units.spread(scales + scales.mean()), _CLIP)
        # Each residual also holds a share of its unit's other errors, which evens their sizes.
        attenuation = np.maximum(1 - len(self.factors) / np.maximum(units.sizes - 1, 1), 0.25)
        deviations = sizes - units.spread(units.mean(sizes))
        change = 2 * deviations / units.spread(attenuation * sizes.mean())
        variance = self._squares(resid, slopes).sum() / self.freedom.sum()
        shortfalls = self._shortfalls(slopes, variance * change)
        effect_on_lags = self.lag_sizes @ self.response[self.lag_columns] @ shortfalls
        statistic, _ = z_test(effect_on_lags.sum(), effect_on_lags)
        return shortfalls * np.interp(abs(statistic), _DRIFT, [0.0, 1.0])

    def _gap(self, slopes: Floats) -> Floats:
        """Return the equations' right side less their left."""
        variances = self.units.sum(self._squares(self._resid(slopes), slopes)) / self.freedom
        shortfall = self._shortfalls(slopes) @ variances + self.drift.sum(axis=1)
        return self.regression.slopes + self.response @ shortfall - slopes

    def _at(self, slopes: Floats) -> _Point:
        gap = self._gap(slopes)
        jacobian = np.eye(len(slopes))
        for j, size in zip(self.lag_columns, self.lag_sizes, strict=True):
            nudged = slopes + _NUDGE / size * (np.arange(len(slopes)) == j)
            jacobian[:, j] = (gap - self._gap(nudged)) * size / _NUDGE
        rates = np.linalg.eigvals(jacobian[np.ix_(self.lag_columns, self.lag_columns)])
        return _Point(slopes, gap, jacobian, float(rates.real.min(initial=1.0)))

    def _first_root(self) -> tuple[_Point, float]:
        """Find the first root by Newton's method, or else the point nearest to being one.

        Also returns the equations' curvature there.
        """
        point = self._at(self.regression.slopes)
        longest_step = _LONGEST_STEP
        curvature = 0.0
        for _ in range(_STEPS):
            step = point.gap
            if point.sensitivity > 0:
                step = np.linalg.solve(point.jacobian, point.gap)
            full_length = float(np.abs(step[self.lag_columns]) @ self.lag_sizes)
            length = min(full_length, longest_step)
            if length < 10 * _NUDGE:
                break
            trial = self._at(point.slopes + step * length / full_length)
            if length > 100 * _NUDGE:
                curvature = abs(point.sensitivity - trial.sensitivity) / length
            if trial.sensitivity > 0:
                point = trial
            else:
                longest_step = length / 4
        return point, curvature

    def _with_influence(self, root: _Point, curvature: float) -> Adjusted:
        spread = self.units.spread
        lags = self.lag_columns
        resid = self._resid(root.slopes)
        shares = spread(self._shortfalls(root.slopes) / self.freedom)
        shares *= self._squares(resid, root.slopes)
        shares += spread(self.drift / self.unit_weights) * self.weights
        rows = self.regression.influence(resid) + linear_combination(self.response, shares)
        rows -= np.outer(root.gap, self.weights / len(resid))
        noise = float(np.linalg.norm(self.lag_sizes @ self.units.sum(rows[lags]))) or np.inf
        # Where the equations are flat, their curvature still bounds the error: a parabola moves by
        # two of its standard errors as soon as a line of this slope does.
        least_sensitivity = min(np.sqrt(curvature * noise), 1.0)
        jacobian = root.jacobian.copy()
        jacobian[lags, lags] += max(least_sensitivity - root.sensitivity, 0.0)
        slopes = Statistic(root.slopes, linear_combination(np.linalg.inv(jacobian), rows))
        return Adjusted(slopes, resid, abs(self.lag_sizes @ root.gap[lags]) / noise)
