r"""The quantile mean-group estimator (Harding, Lamarche and Pesaran 2020).

Each unit has an exact quantile regression of its own, on a constant, any observed factors and the
regressors. With :math:`\hat\beta_i` its slopes, the estimate and its covariance are those of a
sample mean (Pesaran and Smith 1995):

.. math:: \hat\beta = \frac1N \sum_i \hat\beta_i, \qquad
          V = \frac{1}{N (N - 1)} \sum_i (\hat\beta_i - \hat\beta)(\hat\beta_i - \hat\beta)'.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.data.panel_data import PanelData
from panelformula.inference.influence import Statistic
from panelformula.linalg import batched
from panelformula.linalg.basis import COLLINEAR_SHARE
from panelformula.linalg.products import linear_combination
from panelformula.models.quantreg.diagnostics.remedies import USE_CENTRAL_QUANTILE
from panelformula.models.quantreg.estimators.base import (
    Accepts,
    Estimate,
    Estimator,
    Influence,
    Kind,
    Tuning,
)
from panelformula.models.quantreg.mean.nickell import Adjusted
from panelformula.models.quantreg.mean.regression import MeanRegression
from panelformula.solvers.exact import ExactSolver

# The rounding of the pooled basis, as a share of a regressor's size in the average unit.
_ROUNDING = 1e-10
# One unit dominates if it gives this share of a slope's variance, and lies this many robust
# standard deviations from the median. Normal slopes hardly ever do both.
_DOMINANT_SHARE = 0.5
_DOMINANT_DISTANCE = 8.0
# With fewer, a half of the panel spends over two thirds of its periods on a unit's coefficients.
_PERIODS_PER_COEFFICIENT = 3


@dataclass(frozen=True, kw_only=True)
class _MeanGroupEstimate(Estimate):
    """An estimate with each unit's slopes, (p, N)."""

    slopes: Floats


class MeanGroup(Estimator):
    """The mean of the units' own slopes."""

    name = "mean-group"
    title = "mean-group (Harding, Lamarche and Pesaran 2020)"
    meaning = "the effect on a unit's own quantile of {outcome}, averaged over units"
    kind = Kind.UNIT_SLOPES
    accepts = Accepts(options=("factors", "maxiter", "tol"))

    @classmethod
    def unusable(cls, data: PanelData) -> dict[str, Bools]:
        """Mark the units with no observation to spare, and those with collinear regressors."""
        assert data.units is not None
        estimator = cls(data)
        is_short = data.units.sizes < estimator.min_rows
        _, _, has_full_rank = estimator._frame
        is_collinear = ~has_full_rank & ~is_short
        return {
            "unit too short": data.units.spread(is_short),
            "collinear regressors in the unit": data.units.spread(is_collinear),
        }

    @property
    def min_rows(self) -> int:
        """One more than a unit's own coefficients."""
        return self.effects.block_size + len(self.basis.x) + 1

    @cached_property
    def _frame(self) -> tuple[Floats, Floats, Bools]:
        """Orthonormalise the regressors within each unit, net of its factors (Gram-Schmidt).

        Returns those columns, (r, n); the matrices that take their coefficients to the kept
        regressors' slopes, (r, r, N); and which units have regressors of full rank.
        """
        units = self.sample.units
        weights = self.weights
        kept = self.basis.kept
        assert units is not None
        columns = linear_combination(self.basis.from_slopes.T[kept], self.basis.x)
        to_slopes = np.zeros((len(columns), len(columns), units.count))
        has_full_rank = np.ones(units.count, dtype=bool)
        for j, original in enumerate(self.sample.regressors[kept]):
            centred = original - units.spread(units.mean(original, weights))
            floor = COLLINEAR_SHARE * np.sqrt(units.mean(centred**2, weights))
            floor += _ROUNDING * np.sqrt(np.mean(columns[j] ** 2))
            to_slopes[j, j] = 1.0
            for earlier in range(j):
                overlap = units.mean(columns[j] * columns[earlier], weights)
                columns[j] -= units.spread(overlap) * columns[earlier]
                to_slopes[:, j] -= overlap * to_slopes[:, earlier]
            size = np.sqrt(units.mean(columns[j] ** 2, weights))
            has_full_rank &= size > floor
            size = np.where(size > floor, size, np.inf)
            columns[j] /= units.spread(size)
            to_slopes[:, j] /= size
        return columns, to_slopes, has_full_rank

    @cached_property
    def _counted(self) -> Bools:
        """The units in the mean. A subpanel can leave some unit's regressors collinear."""
        counted = self._frame[2]
        if counted.sum() < 2:
            raise EstimationError("Fewer than two units have regressors that vary enough.")
        return counted

    def _regress(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each unit's least-squares slopes, (p, N), and the residuals."""
        units = self.sample.units
        (columns, to_slopes, _) = self._frame
        assert units is not None and self.within is not None
        values = values - values.mean() * self.within.spans_constant
        resid = values - self.within.fit(values).fitted
        coefficients = units.mean(columns * resid, self.weights)
        slopes = np.zeros((len(self.kept), units.count))
        slopes[self.kept] = batched.times(to_slopes, coefficients)
        return slopes, resid - (units.spread(coefficients) * columns).sum(axis=0)

    @cached_property
    def _unit_least_squares(self) -> tuple[Floats, Floats]:
        return self._regress(self.sample.outcome)

    @cached_property
    def _solver(self) -> ExactSolver:
        """The solver of all the units' own regressions at once."""
        resid = self._unit_least_squares[1]
        if np.abs(resid).max() <= 1e-11 * np.abs(self.sample.outcome).max():
            raise EstimationError(
                "Each unit's own regression fits the outcome exactly, so it has no quantiles. Use "
                "an outcome that varies within units."
            )
        factors = np.vstack([self.effects.row_factors, self._frame[0]])
        return ExactSolver(replace(self.effects, factors=factors), resid, self.weights)

    def _mean(self, slopes: Floats) -> Statistic:
        """Return the mean over units, with each unit's influence spread over its observations."""
        units = self.sample.units
        counted = self._counted
        assert units is not None
        mean = slopes[:, counted].mean(axis=1)
        deviations = (slopes - mean[:, None]) * counted / counted.sum()
        return Statistic(mean, units.spread(deviations / units.sizes))

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Fit every unit, and average the slopes."""
        start, resid = self._unit_least_squares
        solution = self._solver.solve(q, tuning.tol, tuning.maxiter)
        slopes = start + self._regress(resid - solution.resid)[0]
        return _MeanGroupEstimate(
            q,
            self._mean(slopes).value,
            solution.resid,
            solution.score,
            tuning,
            bool(solution.converged),
            slopes=slopes,
        )

    def unit_slopes(self, estimate: Estimate) -> Floats:
        """Return each unit's slopes, (p, N)."""
        assert isinstance(estimate, _MeanGroupEstimate)
        return estimate.slopes

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        """Return each unit's deviation from the mean over N, which holds its sampling error too."""
        return Influence(self._mean(self.unit_slopes(estimate)).rows)

    @cached_property
    def mean_counterpart(self) -> MeanRegression:
        """The mean of the units' least-squares slopes (Pesaran and Smith 1995)."""
        return _MeanOfUnits(self)

    def diagnose(self, estimate: Estimate) -> Iterator[Diagnostic]:
        """Check that the units are long enough for the quantile, and that none dominates."""
        n_coefficients = self.min_rows - 1
        beyond = self.sample.mean_length * min(estimate.q, 1 - estimate.q)
        yield Diagnostic(
            "short-unit-regressions",
            "units are long enough for their own regressions",
            passed=beyond + 1e-9 >= n_coefficients,
            message="At q = {quantiles} a unit has too few periods for its own regression: as few "
            f"as {{statistic:.1f}} observations lie beyond the quantile, for {n_coefficients} "
            "coefficients. Its slopes are then noisy, and at quantiles other than 0.5 they are "
            "pulled towards the slopes at the median.",
            remedies=(
                USE_CENTRAL_QUANTILE,
                Remedy("use fewer regressors"),
                Remedy("pool the slopes with the default estimator"),
            ),
            quantiles=(estimate.q,),
            statistic=beyond,
            worst=min,
        )
        if self.mean_regression.lags:
            yield Diagnostic(
                "short-dynamic-units",
                "units are long enough to halve",
                passed=self.sample.mean_length >= _PERIODS_PER_COEFFICIENT * n_coefficients,
                message=f"With a lagged outcome and {n_coefficients} coefficients in each unit, "
                "{statistic:.0f} periods are too few. The Nickell bias is then large, and the "
                "jackknife's halves are too short to remove it.",
                remedies=(Remedy("pool the slopes with the default estimator"),),
                statistic=self.sample.mean_length,
            )
        slopes = self.unit_slopes(estimate)[:, self._counted]
        squares = np.square(slopes - estimate.params[:, None])
        shares = squares.max(axis=1) / (squares.sum(axis=1) + 1e-300)
        distances = np.abs(slopes - np.median(slopes, axis=1, keepdims=True))
        robust_deviations = np.median(distances, axis=1) / 0.6745
        is_far = distances.max(axis=1) > _DOMINANT_DISTANCE * robust_deviations
        dominated = (shares > _DOMINANT_SHARE) & is_far
        yield Diagnostic(
            "dominant-unit",
            "no unit dominates the mean of the slopes",
            passed=not dominated.any(),
            message="One unit's slope on {terms} is so far from the others that it dominates their "
            "mean, and gives {statistic:.0%} of its variance.",
            remedies=(Remedy("find the unit in unit_params, and compare a fit without it"),),
            terms=tuple(np.flatnonzero(dominated).tolist()),
            quantiles=(estimate.q,),
            statistic=(shares[dominated] if dominated.any() else shares).max(),
        )
        units = self.sample.units
        assert units is not None
        relative = self.weights / units.spread(units.mean(self.weights))
        if self.sample.uneven_weights is not None and np.allclose(relative, 1.0):
            yield Diagnostic.note(
                "weights-idle",
                "The weights are constant within units, so they change nothing: every unit counts "
                "equally in the mean of the slopes.",
            )


class _MeanOfUnits(MeanRegression):
    """Least squares in each unit, with the slopes averaged."""

    def __init__(self, estimator: MeanGroup) -> None:
        super().__init__(estimator.sample, estimator.within, estimator.basis)
        unit_slopes, self.resid = estimator._unit_least_squares
        mean, self._influence = estimator._mean(unit_slopes)
        self.slopes = np.asarray(mean, dtype=float)

    def influence(self, resid: Floats | None = None) -> Floats:
        """Return each unit's deviation from the mean, spread over its observations."""
        return self._influence

    @cached_property
    def adjusted(self) -> Adjusted:
        """The slopes as they are. Nickell's formula is for slopes that all units share."""
        return Adjusted(Statistic(self.slopes, self._influence), self.resid)
