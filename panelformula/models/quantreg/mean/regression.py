"""The mean regression behind a fit: within least squares or 2SLS."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.inference.influence import Statistic
from panelformula.linalg.basis import Basis, orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.mean.lagged_outcomes import Lags, find_lags
from panelformula.models.quantreg.mean.nickell import Adjusted, AdjustedEquations

# In median variances of a unit's residuals: five times the typical scale.
_WILD = 25.0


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

        With serially uncorrelated errors that expectation is known from the lags and the errors'
        variances (Dhaene and Jochmans 2016; Breitung, Kripfganz and Hayakawa 2022).
        """
        if not self.lags:
            return Adjusted(Statistic(self.slopes, self.influence()), self.resid)
        return AdjustedEquations(self).solve()
