r"""Unit effects that all quantiles share, shrunk towards zero (Koenker 2004).

.. math:: \min_{\alpha, b} \frac1K \sum_k \sum_{it} w_{it}
          \rho_{q_k}(y_{it} - \alpha_i - x_{it}' b_k) + \lambda \sum_i |\alpha_i|.

This is one quantile regression on stacked data. Each unit's observations appear once for each
quantile, and are followed by one row for the penalty: a zero outcome with no regressors, at the
median, with the weight :math:`2 \lambda`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from panelformula._errors import OptionError
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import Groups
from panelformula.linalg.layout import Layout
from panelformula.models.quantreg.estimators.base import (
    Accepts,
    Estimate,
    Estimator,
    Influence,
    Kind,
    Tuning,
)
from panelformula.models.quantreg.estimators.sandwich import Bread
from panelformula.smoothing.residual_density import density_bandwidth, density_weights
from panelformula.solvers.interior import MAXITER, TOLERANCE, Solution, interior_point

# The default of R's rqpd. It pulls on a fixed effect as hard as one extreme observation.
DEFAULT_PENALTY = 1.0


@dataclass(frozen=True, kw_only=True)
class _StackedEstimate(Estimate):
    """One quantile's estimate, with the quantiles and the solution of the whole program."""

    quantiles: Floats
    stacked: Solution


class _Stacked(NamedTuple):
    """The stacked problem: each row's quantile and weight, and each observation's rows, (K, n)."""

    layout: Layout
    quantiles: Floats
    weights: Floats
    rows: Ints


class Penalized(Estimator):
    """Fits all the quantiles in one linear program."""

    name = "penalized"
    title = "penalized (Koenker 2004)"
    meaning = "the effect on the quantile of {outcome} net of its shrunken unit effect"
    kind = Kind.SHRUNKEN
    accepts = Accepts(options=("penalty", "maxiter", "tol"), cov_type="bootstrap")

    def __init__(self, sample: PanelData) -> None:
        if sample.effects:
            raise OptionError(
                'estimator="penalized" shrinks only the unit\'s fixed effects. Move the others '
                "left of |, as in y ~ x + C(year) | id."
            )
        super().__init__(sample)

    def _stack(self, quantiles: Floats, penalty: float) -> _Stacked:
        """Stack the observations once for each quantile, and add the penalty's rows."""
        units = self.sample.units
        assert units is not None
        n_quantiles = len(quantiles)
        stacked_units = Groups(units.sizes * n_quantiles + 1)
        first_copy = units.spread(stacked_units.starts) + units.ranks()
        rows = first_copy + np.arange(n_quantiles)[:, None] * units.spread(units.sizes)
        n_rows = rows.size + units.count
        # Past a unit's whole weight the effect is zero whatever the penalty, so it is capped.
        capped = np.minimum(penalty / self.sample.mean_weight, 2 * units.sum(self.weights))
        weights = stacked_units.spread(2 * capped)
        row_quantiles = np.full(n_rows, 0.5)
        x = np.zeros((n_quantiles, len(self.basis.x), n_rows))
        for block, copy, q in zip(x, rows, quantiles, strict=True):
            block[:, copy] = self.basis.x
            row_quantiles[copy] = q
            weights[copy] = self.weights / n_quantiles
        return _Stacked(Layout(x.reshape(-1, n_rows), stacked_units), row_quantiles, weights, rows)

    def fit(self, quantiles: Sequence[float], tunings: Sequence[Tuning]) -> list[Estimate]:
        """Solve the one linear program of all the quantiles."""
        penalty = tunings[0].penalty or DEFAULT_PENALTY
        tuning = replace(tunings[0], penalty=penalty)
        stacked = self._stack(np.array(quantiles), penalty)
        start, resid = self.least_squares
        y = np.zeros(len(stacked.weights))
        y[stacked.rows] = resid
        solution = interior_point(
            stacked.layout,
            y,
            stacked.quantiles,
            stacked.weights,
            tol=tuning.tol or TOLERANCE,
            maxiter=tuning.maxiter or MAXITER,
        )
        params = (start + solution.shared.reshape(len(quantiles), -1)) @ self.basis.to_slopes.T
        return [
            _StackedEstimate(
                q,
                coefficients,
                solution.resid[copy],
                solution.score[copy],
                tuning,
                bool(solution.converged),
                quantiles=np.array(quantiles),
                stacked=solution,
            )
            for q, coefficients, copy in zip(quantiles, params, stacked.rows, strict=True)
        ]

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        """Return the stacked regression's influence, summed back onto the observations."""
        units = self.sample.units
        assert isinstance(estimate, _StackedEstimate)
        assert units is not None and estimate.tuning.penalty is not None
        quantiles = estimate.quantiles
        solution = estimate.stacked
        layout, row_quantiles, weights, rows = self._stack(quantiles, estimate.tuning.penalty)
        assert layout.units is not None
        bandwidth = density_bandwidth(
            estimate.resid, estimate.q, self.sample.uneven_weights, units.count // len(quantiles)
        )
        density = density_weights(
            layout.without_slopes, solution.resid, row_quantiles, weights, bandwidth
        )
        bread = Bread(layout, np.kron(quantiles == estimate.q, self.basis.to_slopes), density)
        penalty_rows = layout.units.starts + layout.units.sizes - 1

        def unstack(values: Floats) -> Floats:
            return values[rows].sum(axis=0) + units.spread(values[penalty_rows] / units.sizes)

        influences = (direction * weights * solution.score for direction in bread.directions)
        return Influence(map(unstack, influences), map(unstack, bread.curvature()))
