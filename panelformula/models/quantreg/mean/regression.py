"""The mean regression behind a fit: within least squares or 2SLS."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.influence import Statistic
from panelformula.linalg.basis import Basis, orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.mean.feedback import (
    Feedback,
    measure_feedback,
    without_horizon_bias,
)
from panelformula.models.quantreg.mean.lagged_outcomes import NO_LAGS, Lags, find_lags
from panelformula.models.quantreg.mean.nickell import Adjusted, AdjustedEquations

# In median variances of a unit's residuals: five times the typical scale.
_WILD = 25.0


class MeanRegression:
    r"""Least squares net of the fixed effects or, with instruments, 2SLS.

    .. math:: \hat b = (\tilde Z' W \tilde X)^+ \tilde Z' W y

    A tilde takes out the fixed effects, and Z is an orthonormal basis of the exogenous columns.

    Attributes
    ----------
    instruments
        That basis. Without instruments it is `basis`.
    coordinates
        Takes the instruments' mean products with a variable to its coefficients on `basis`.
    coefficients, slopes
        The estimate on `basis`, and in the regressors' own units.
    """

    def __init__(self, data: PanelData, within: BlockSolve | None, basis: Basis) -> None:
        self.data = data
        self.within = within
        self.basis = basis
        self.instruments = basis
        self.coordinates = np.eye(len(basis.x))
        if data.instruments is not None:
            columns = np.vstack([data.exogenous, data.instruments])
            self.instruments = orthonormalize(columns, data.weights, within)
            products = inner(self.instruments.x * data.weights, basis.x)
            self.coordinates = np.linalg.pinv(products / len(data.weights))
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

    @property
    def units(self) -> Groups:
        """The units of a panel."""
        assert self.data.units is not None
        return self.data.units

    @property
    def to_slopes(self) -> Floats:
        """Takes the instruments' mean products with a variable to its slopes, (p, m)."""
        return self.basis.to_slopes @ self.coordinates

    @cached_property
    def fitted_basis(self) -> Floats:
        """The part of each column of `basis` that the instruments explain."""
        if self.instruments is self.basis:
            return self.basis.x
        return linear_combination(np.linalg.pinv(self.coordinates).T, self.instruments.x)

    @cached_property
    def least_effective_size(self) -> float:
        """A lower bound on `effective_sizes`, from the largest leverage. It takes one pass."""
        x = self.instruments.x
        weights = self.data.weights
        leverage = np.einsum("pn,pn->n", x, x) * weights**2
        return float(len(weights) * weights.min() / (leverage.max() or 1.0))

    @cached_property
    def effective_sizes(self) -> Floats:
        """Kish's number of equally informative observations behind each slope."""
        sizes = np.full(len(self.slopes), np.inf)
        for j in np.flatnonzero(self.basis.kept):
            direction = self.to_slopes[j] / np.linalg.norm(self.to_slopes[j])
            pull = linear_combination(direction, self.instruments.x)
            pull *= self.data.weights
            shares = np.square(pull, out=pull)
            sizes[j] = shares.sum() ** 2 / inner(shares, shares)
        return sizes

    def leverage(self) -> Floats:
        """Return each observation's share of the information on each slope, up to a factor."""
        return self.influence(np.ones(len(self.resid))) ** 2 / self.data.weights

    def influence(self, resid: Floats | None = None) -> Floats:
        """Return each observation's influence on the slopes, (p, n)."""
        rows = linear_combination(self.to_slopes / len(self.resid), self.instruments.x)
        rows *= self.data.weights * (self.resid if resid is None else resid)
        return rows

    @property
    def within_regressors(self) -> Floats:
        """The regressors net of the fixed effects, (p, n), with zeros for those left out."""
        return linear_combination(self.basis.from_slopes.T, self.basis.x)

    def without_wild_units(self) -> "MeanRegression":
        """Return the regression with no unit's weight times its variance far above the typical."""
        assert self.within is not None
        variances = self.units.mean(self.resid**2, self.data.weights)
        limit = _WILD * np.median(variances[variances > 0])
        if variances.max() <= limit:
            return self
        weights = self.data.weights * self.units.spread(limit / np.maximum(variances, limit))
        data = replace(self.data, weights=weights / weights.mean())
        within = BlockSolve(self.within.layout, data.weights)
        basis = orthonormalize(data.regressors, data.weights, within)
        if not np.array_equal(basis.kept, self.basis.kept):
            return self
        return MeanRegression(data, within, basis)

    @cached_property
    def lags(self) -> Lags:
        """The lagged outcomes in the fit. Without unit fixed effects they bring no bias."""
        if not self.data.absorbs_unit or self.within is None:
            return NO_LAGS
        lags = find_lags(self.data)
        in_use = np.append(self.basis.kept, self.instruments.kept[len(self.data.exogenous) :])
        chosen = in_use[lags.columns]
        return Lags(lags.columns[chosen], lags.weights[chosen], lags.carried[chosen])

    @property
    def has_time_order(self) -> bool:
        """Whether a period column, or a lag made from the rows, shows that they are in order."""
        return self.data.positions is not None or bool(self.lags)

    @cached_property
    def adjusted(self) -> Adjusted:
        """The slopes free of the Nickell bias that lagged outcomes bring."""
        if not self.lags:
            return Adjusted(Statistic(self.slopes, self.influence()), self.resid)
        return AdjustedEquations(self).solve()

    @cached_property
    def feedback(self) -> Feedback:
        """Whether the regressors respond to the previous period's error."""
        return measure_feedback(self)

    def models_feedback(self, horizon: int | None) -> bool:
        """Say whether `unbiased` takes this to be a projection, and models all the regressors.

        That needs one intercept for each unit and no loadings. At horizon zero, a model whose only
        feedback is through lagged outcomes is an ordinary dynamic one.
        """
        if horizon is None or self.within is None or not self.data.absorbs_unit:
            return False
        if self.within.layout.factors is not None or not self.basis.kept.any():
            return False
        return bool(horizon or not self.lags or self.feedback.matters.any())

    def unbiased(self, horizon: int | None) -> Adjusted:
        """Return the slopes free of Nickell bias. `horizon` is None outside a local projection."""
        if horizon is not None and self.models_feedback(horizon):
            return without_horizon_bias(self, horizon)
        return self.adjusted
