"""Whether a fit leaves out a factor that moves its slopes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats, Ints
from panelformula.base.diagnostics import RARE
from panelformula.data.panel_data import FactorRule, PanelData
from panelformula.inference.hypotheses import p_values
from panelformula.linalg.basis import Basis
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.linalg.products import gram, inner, linear_combination
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.factors.factor_fit import FactorFit
from panelformula.models.quantreg.factors.period_means import is_common_or_policy
from panelformula.models.quantreg.factors.spectrum import (
    PanelTable,
    clipped,
    principal_paths,
    spectrum,
)
from panelformula.models.quantreg.mean.regression import MeanRegression

# A slope is moved materially by this many of least squares' standard errors. That is about one of a
# quantile's.
_MATERIAL = 1.25
# With fewer units or periods, a spectrum has too few eigenvalues to tell a factor from noise.
_SHORTEST_SIDE = 10
# Each regressor costs a spectrum, so with more than this only the residuals are searched.
_MOST_SEARCHED = 12
# Cells of the table for each observation, past which it is mostly gaps.
_SPARSEST = 4
# The share of a policy dummy's variation that must survive the added factors. If less does, the
# factor is the policy itself, with an effect that differs among units.
_POLICY_SURVIVES = 0.25

# In mean absolute residuals. Normal errors never reach it.
_OUTLIER = 10
# A screen takes about this many observations, and at least this many units. It hands on
# to the whole panel at this p-value.
_SCREENED = 5_000
_SCREENED_UNITS = 50
_SUSPICIOUS = 0.05


class Shifts(NamedTuple):
    """How the slopes, (p,), move once left-out factors are removed.

    Attributes
    ----------
    sizes
        Each move, in the standard errors of the slope before it.
    p_values
        Of the test that it is only chance, multiplied by the number of slopes.
    """

    sizes: Floats
    p_values: Floats

    @classmethod
    def none(cls, n_slopes: int) -> "Shifts":
        """Return the moves when no factor is left out."""
        return cls(np.zeros(n_slopes), np.ones(n_slopes))

    @property
    def material(self) -> Bools:
        """Which slopes move by more than chance, and by enough to matter."""
        return (np.abs(self.sizes) > _MATERIAL) & (self.p_values < RARE)


class _Residuals(NamedTuple):
    """A least-squares fit's residuals, (n,), and its orthonormal regressors, (r, n)."""

    factors: FactorFit
    resid: Floats
    x: Floats
    basis: Basis
    lag_columns: Ints

    @classmethod
    def of(cls, regression: MeanRegression, factors: FactorFit) -> "_Residuals":
        """Read a regression. With a lagged outcome, its Nickell bias is removed first."""
        resid = regression.adjusted.resid if regression.lags else regression.resid
        if regression.within and np.abs(resid).max() > _OUTLIER * np.abs(resid).mean():
            # An outlier shifts its whole unit and period, which would look like a factor.
            resid = regression.within.residuals(clipped(resid)[None])[0]
        return cls(factors, resid, regression.basis.x, regression.basis, regression.lags.columns)

    def thinned(self) -> "_Residuals | None":
        """Return every so many units in order of their residuals' size, if the panel is large."""
        sample = self.factors.sample
        units = sample.units
        assert units is not None and sample.periods is not None
        step = min(len(self.resid) // _SCREENED, units.count // _SCREENED_UNITS)
        if step < 2:
            return None
        chosen = np.sort(np.argsort(units.sum(self.resid**2))[step // 2 :: step])
        rows = units.rows(chosen)
        part = sample.take(rows, Groups(units.sizes[chosen]))
        if part.periods is None or part.periods.max() < sample.periods.max():
            return None
        factors = replace(self.factors, sample=part)
        return self._replace(factors=factors, resid=self.resid[rows], x=self.x.take(rows, axis=1))

    def regressors(self, chosen: Bools) -> Floats:
        """Return some regressors net of the fixed effects and factors."""
        return linear_combination(self.basis.from_slopes.T[chosen], self.x)


def missed_factors(
    regression: MeanRegression, factors: FactorFit, search_regressors: bool, screen: bool
) -> Shifts | None:
    r"""Compare least squares with and without the factors that a fit leaves (Hausman 1978).

    The factors are the principal components that stand above noise in the residuals and, with
    `search_regressors`, in the regressors net of the fit's own factors. The regressors matter since
    a factor that is too weak to see in the outcome still biases the slope of a regressor in which
    it is strong (Armstrong, Weidner and Zeleneev 2022). With :math:`\tilde z` the regressors
    :math:`z` net of a loading for each unit on those factors, and :math:`u` the clipped residuals,
    the slopes move by

    .. math:: d = (\tilde z' W \tilde z)^{-1} \tilde z' W u - (z' W z)^{-1} z' W u.

    Its standard error is clustered by unit. With `screen`, a large panel passes if a sample of its
    units shows no sign of a move. Returns None if the panel is too small or sparse to tell.
    """
    if not _is_searchable(regression.data):
        return None
    fit = _Residuals.of(regression, factors)
    if screen and (thinned := fit.thinned()):
        shifts = _shifts(thinned, _left_out(thinned, search_regressors))
        if shifts.p_values.min() > _SUSPICIOUS:
            return shifts
    return _shifts(fit, _left_out(fit, search_regressors))


def missed_by_mean_group(estimator: Estimator, factors: FactorFit) -> Shifts | None:
    """Compare a mean group's least squares with and without the factors that it leaves."""
    sample = estimator.sample
    regression = estimator.mean_counterpart
    if not _is_searchable(sample):
        return None
    assert sample.units is not None and sample.periods is not None
    paths = _left_out(_Residuals.of(regression, factors), search_regressors=True)
    if not len(paths) or estimator.min_rows + len(paths) > np.median(sample.units.sizes):
        return Shifts.none(len(regression.slopes))
    observed = paths[:, sample.periods]
    if sample.observed is not None:
        observed = np.vstack([sample.observed, observed])
    rule = sample.factor_rule or FactorRule(0)
    wider = type(estimator)(replace(sample, observed=observed, factor_rule=rule)).mean_counterpart
    return _compare(
        (regression.slopes, sample.units.sum(regression.influence())),
        (wider.slopes, sample.units.sum(wider.influence())),
    )


def _is_searchable(sample: PanelData) -> bool:
    assert sample.units is not None and sample.periods is not None
    shape = sample.units.count, int(sample.periods.max()) + 1
    return min(shape) >= _SHORTEST_SIDE and shape[0] * shape[1] <= _SPARSEST * len(sample.outcome)


def _left_out(fit: _Residuals, search_regressors: bool) -> Floats:
    """Return the factors, (m, T), in the residuals and perhaps in the regressors.

    Policy dummies and lagged outcomes are not searched. A path that several variables share counts
    once, and the paths may use up at most a third of a unit's degrees of freedom.
    """
    factors = fit.factors
    table = PanelTable(factors.sample)
    variables = [fit.resid]
    if search_regressors:
        searched = fit.basis.kept & ~is_common_or_policy(factors.sample)
        searched[fit.lag_columns] = False
        if searched.sum() <= _MOST_SEARCHED:
            variables.extend(fit.regressors(searched))
    paths = [
        principal_paths(table.fill(clipped(values)), count)[1]
        for values in variables
        if (count := spectrum(table, values, factors).n_factors)
    ]
    if not paths:
        return np.empty((0, table.shape[1]))
    _, sizes, directions = np.linalg.svd(np.vstack(paths), full_matrices=False)
    return directions[sizes > 0.5][: max((table.shape[1] - factors.layout.block_size) // 3, 1)]


def _shifts(fit: _Residuals, paths: Floats) -> Shifts:
    """Return the moves that loadings on these `paths` bring."""
    if not len(paths):
        return Shifts.none(len(fit.basis.kept))
    sample = fit.factors.sample
    units = sample.units
    weights = sample.weights
    assert units is not None
    wider = replace(fit.factors, paths=np.vstack([*fit.factors.paths, *paths]))
    by_unit = BlockSolve(wider.layout.without_effects, weights)

    def regress(z: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """Return the slopes, (p,), and each unit's influence on them, (p, N)."""
        inverse = np.linalg.pinv(gram(z, weights), rcond=1e-10, hermitian=True)
        coefficients = inverse @ inner(z, weights * errors)
        scores = units.sum(z, weights * (errors - linear_combination(coefficients, z)))
        return fit.basis.to_slopes @ coefficients, fit.basis.to_slopes @ inverse @ scores

    resid = clipped(fit.resid)
    before = regress(fit.x, resid)
    after = regress(by_unit.residuals(fit.x), by_unit.residuals(resid[None])[0])
    shifts = _compare(before, after)
    if not shifts.material.any():
        return shifts
    is_factor = is_common_or_policy(sample)
    policies = fit.regressors(is_factor)
    surviving = np.square(by_unit.residuals(policies)).sum(axis=1)
    is_factor[is_factor.copy()] = surviving < _POLICY_SURVIVES * np.square(policies).sum(axis=1)
    return shifts._replace(p_values=np.where(is_factor, 1.0, shifts.p_values))


def _compare(before: tuple[Floats, Floats], after: tuple[Floats, Floats]) -> Shifts:
    """Compare two sets of slopes, (p,), each with its units' influences, (p, N)."""
    move = after[0] - before[0]
    errors = np.linalg.norm(before[1], axis=1)
    t_statistics = move / (np.linalg.norm(after[1] - before[1], axis=1) + 1e-300)
    chance = p_values(t_statistics, before[1].shape[1] - 1.0) * np.count_nonzero(errors)
    return Shifts(move / (errors + 1e-300), np.minimum(chance, 1.0))
