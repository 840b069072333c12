"""Unit effects shared across quantiles and shrunk towards zero (Koenker 2004)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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


class Penalized(Estimator):
    """Minimises the mean over quantiles of the check losses, plus ``penalty * sum |a_i|``.

    Each unit's rows are stacked once for each quantile and followed by one row for the penalty:
    a zero outcome with no regressors, at the median.
    """

    name = "penalized"
    title = "penalized (Koenker 2004)"
    meaning = "the effect on the quantile of {outcome} net of its shrunken unit effect"
    kind = Kind.SHRUNKEN
    accepts = Accepts(options=("penalty", "maxiter", "tol"), cov_type="bootstrap")

    def __init__(self, sample: PanelData) -> None:
        if sample.effects:
            raise OptionError(
                'estimator="penalized" shrinks the unit effects only. Move the other effects '
                "left of |, as in y ~ x + C(year) | id."
            )
        super().__init__(sample)

    def _stack(self, quantiles: Floats, penalty: float) -> tuple[Layout, Floats, Floats, Ints]:
        """Return the stacked layout, its quantiles and weights, and where each copy's rows go."""
        units, count, width = self.sample.units, len(quantiles), len(self.basis.x)
        assert units is not None
        stacked = Groups(units.sizes * count + 1)
        first = units.spread(stacked.starts) + units.ranks()
        places = first + np.arange(count)[:, None] * units.spread(units.sizes)
        size = places.size + units.count
        x = np.zeros((count, width, size))
        # Past a unit's whole weight the effect is zero whatever the penalty, so it is capped.
        capped = np.minimum(penalty / self.sample.mean_weight, 2 * units.sum(self.weights))
        levels, weights = np.full(size, 0.5), stacked.spread(2 * capped)
        for block, rows, q in zip(x, places, quantiles, strict=True):
            block[:, rows], levels[rows], weights[rows] = self.basis.x, q, self.weights / count
        return Layout(x.reshape(-1, size), stacked), levels, weights, places

    def fit(self, quantiles: Sequence[float], tunings: Sequence[Tuning]) -> list[Estimate]:
        """Solve the one linear program of all the quantiles."""
        tuning = replace(tunings[0], penalty=tunings[0].penalty or DEFAULT_PENALTY)
        assert tuning.penalty is not None
        layout, levels, weights, places = self._stack(np.array(quantiles), tuning.penalty)
        start, resid = self.least_squares
        y = np.zeros(len(weights))
        y[places] = resid
        tol, maxiter = tuning.tol or TOLERANCE, tuning.maxiter or MAXITER
        found = interior_point(layout, y, levels, weights, tol=tol, maxiter=maxiter)
        params = (start + found.shared.reshape(len(places), -1)) @ self.basis.to_slopes.T
        converged = bool(found.converged)
        return [
            _StackedEstimate(
                q,
                b,
                found.resid[rows],
                found.score[rows],
                tuning,
                converged,
                quantiles=np.array(quantiles),
                stacked=found,
            )
            for q, b, rows in zip(quantiles, params, places, strict=True)
        ]

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        """Sum the stacked rows' influences back onto the rows they came from."""
        assert isinstance(estimate, _StackedEstimate)
        quantiles = estimate.quantiles
        resid, score = estimate.stacked.resid, estimate.stacked.score
        units = self.sample.units
        assert units is not None and estimate.tuning.penalty is not None
        layout, levels, weights, places = self._stack(quantiles, estimate.tuning.penalty)
        assert layout.units is not None
        bandwidth = density_bandwidth(
            estimate.resid, estimate.q, self.sample.uneven_weights, units.count // len(quantiles)
        )
        density = density_weights(layout.without_slopes, resid, levels, weights, bandwidth)
        bread = Bread(layout, np.kron(quantiles == estimate.q, self.basis.to_slopes), density)
        last = layout.units.starts + layout.units.sizes - 1

        def fold(values: Floats) -> Floats:
            return values[places].sum(axis=0) + units.spread(values[last] / units.sizes)

        rows = (direction * weights * score for direction in bread.directions)
        return Influence(map(fold, rows), map(fold, bread.curvature()))
