r"""Minimum distance (Melly and Pons 2023; Chetverikov, Larsen and Palmer 2016).

First, each unit has an exact quantile regression on a constant and the regressors that vary within
it, with fitted values :math:`\hat y_{it}`. Second, these are regressed on all the regressors, net
of any fixed effects, by least squares or with instruments :math:`Z` by 2SLS:

.. math:: \hat\beta = (X' P_Z X)^{-1} X' P_Z \hat y.

The second step's residuals hold the first step's error, so its covariance, clustered by unit, is
that of both steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats, Ints
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.data.panel_data import PanelData
from panelformula.linalg.basis import COLLINEAR_SHARE
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups, constant_within
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner
from panelformula.models.quantreg.estimators.base import (
    Accepts,
    Estimate,
    Estimator,
    Influence,
    Kind,
    Tuning,
)
from panelformula.solvers.exact import ExactSolver


@dataclass(frozen=True, kw_only=True)
class _TwoStepEstimate(Estimate):
    """An estimate with the residuals of its second step."""

    second_resid: Floats


class MinimumDistance(Estimator):
    """A quantile regression in each unit, then least squares or 2SLS of its fitted values."""

    name = "minimum-distance"
    title = "minimum-distance (Melly and Pons 2023)"
    meaning = "the effect on a unit's own quantile of {outcome}, averaged over units"
    kind = Kind.UNIT_REGRESSIONS
    accepts = Accepts(options=("maxiter", "tol"), instruments="allowed", unit="known")

    @classmethod
    def unusable(cls, data: PanelData) -> dict[str, Bools]:
        """Mark the units whose own regression would pass through every observation."""
        assert data.units is not None
        ranks = _unit_columns(data)[1]
        return {"unit too short": data.units.spread(data.units.sizes <= ranks)}

    @property
    def has_unit_parameters(self) -> bool:
        """Always, in the first step."""
        return True

    @property
    def min_rows(self) -> int:
        """One more than a unit's own coefficients."""
        return self._first_step.layout.block_size + 1

    def time_ranks(self) -> Ints:
        """With no periods, deal a unit's observations out at random, whatever their row order."""
        data = self.sample
        if data.periods is not None or data.units is None:
            return super().time_ranks()
        n = len(data.outcome)
        by_value = np.lexsort([*data.regressors, data.outcome])
        draws = np.empty(n)
        draws[by_value] = np.random.default_rng(0).random(n)
        ranks = np.empty(n, dtype=np.intp)
        ranks[np.lexsort([draws, data.units.codes])] = data.units.ranks()
        return ranks

    @cached_property
    def _first_step(self) -> ExactSolver:
        """The solver of all the units' own regressions at once."""
        data = self.sample
        columns = _unit_columns(data)[0]
        layout = Layout(columns[:0], data.units, columns if len(columns) > 1 else None)
        y = data.outcome - data.outcome.mean()
        resid = y - BlockSolve(layout, self.weights).fit(y).fitted
        if np.abs(resid).max() <= 1e-11 * np.abs(data.outcome).max():
            raise EstimationError(
                "Each unit's own regression fits the outcome exactly, so it has no quantiles. Use "
                "an outcome that varies within units."
            )
        return ExactSolver(layout, resid, self.weights)

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Run both steps."""
        first = self._first_step.solve(q, tuning.tol, tuning.maxiter)
        params, resid = self.mean_regression.regress(self.sample.outcome - first.resid)
        return _TwoStepEstimate(
            q,
            params,
            first.resid + resid,
            first.score,
            tuning,
            first.converged,
            second_resid=resid,
        )

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        """Return the second step's. Summed over whole units, it holds the first step's too."""
        assert isinstance(estimate, _TwoStepEstimate)
        regression = self.mean_regression
        return Influence(regression.influence(estimate.second_resid), regression.leverage())

    def effect_equations(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """Return the second step's normal equations."""
        assert isinstance(estimate, _TwoStepEstimate)
        return self.weights, estimate.second_resid

    def instrument_equations(
        self, estimate: Estimate, instruments: Floats
    ) -> tuple[Floats, Floats]:
        """Multiply the second step's residuals by the instruments."""
        assert isinstance(estimate, _TwoStepEstimate)
        weighted = instruments * self.weights
        return weighted * estimate.second_resid, inner(weighted, self.sample.regressors)

    def diagnose(self, estimate: Estimate) -> Iterator[Diagnostic]:
        """Say if something varies within units that their own regressions leave out."""
        data = self.sample
        assert data.units is not None
        others = [*data.effects, *([] if data.instruments is None else data.instruments)]
        yield Diagnostic(
            "varies-within-units",
            "fixed effects and instruments are constant within units",
            passed=all(constant_within(data.units.codes, column) for column in others),
            message="A fixed effect or an instrument varies within units, and the units' own "
            "regressions leave it out, so the slopes can be biased.",
            remedies=(
                Remedy('take a unit to be a group in one period, as in unit="state^year"'),
                Remedy("use another estimator"),
            ),
        )


def _unit_columns(data: PanelData) -> tuple[Floats, Ints]:
    """Orthonormalise a constant and the regressors within each unit (Gram-Schmidt).

    Returns
    -------
    columns : (k, n) array
        Each unit's own columns, followed by zeros. So k is the largest rank of any unit, however
        many dummies there are that vary only in other units.
    ranks : (N,) array
    """
    units = data.units
    weights = data.weights
    assert units is not None
    columns = [np.ones(len(weights))]
    ranks = np.ones(units.count, dtype=np.intp)
    for regressor in data.regressors:
        if constant_within(units.codes, regressor):
            continue
        rest = regressor - units.spread(units.mean(regressor, weights))
        rounding = 1e-14 * _size(units, regressor, weights)
        floor = COLLINEAR_SHARE * _size(units, rest, weights) + rounding
        for earlier in columns[1:]:
            rest -= earlier * units.spread(units.mean(rest * earlier, weights))
        size = _size(units, rest, weights)
        varies = size > floor
        rest /= units.spread(np.where(varies, size, np.inf))
        for rank in np.unique(ranks[varies]):
            if rank == len(columns):
                columns.append(np.zeros(len(weights)))
            columns[rank] += rest * units.spread(ranks == rank)
        ranks += varies
    return np.array(columns), ranks


def _size(units: Groups, values: Floats, weights: Floats) -> Floats:
    """Return each unit's root mean square."""
    return np.sqrt(units.mean(values**2, weights))
