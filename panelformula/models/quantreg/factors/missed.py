"""Whether a fit leaves out a factor that moves its slopes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import RARE
from panelformula.data.panel_data import FactorRule, PanelData
from panelformula.inference.hypotheses import p_values
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.products import inner, linear_combination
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


def missed_factors(
    regression: MeanRegression, factors: FactorFit, search_regressors: bool
) -> Shifts | None:
    r"""Compare least squares with and without the factors that a fit leaves (Hausman 1978).

    The factors are the principal components that stand above noise in the residuals and, with
    `search_regressors`, in the regressors net of the fit's own factors. The regressors matter since
    a factor that is too weak to see in the outcome still biases the slope of a regressor in which
    it is strong (Armstrong, Weidner and Zeleneev 2022). With :math:`\tilde z` the regressors
    :math:`z` net of a loading for each unit on those factors, and :math:`u` the clipped residuals,
    the slopes move by

    .. math:: d = (\tilde z' W \tilde z)^{-1} \tilde z' W u - (z' W z)^{-1} z' W u.

    Its standard error is clustered by unit. Returns None if the panel is too small or sparse to
    tell.
    """
    sample = regression.data
    basis = regression.basis
    within = regression.within
    table = _searchable_table(sample)
    if table is None:
        return None
    assert within is not None
    resid = regression.adjusted.resid if regression.lags else regression.resid
    if np.abs(resid).max() > 10 * np.abs(resid).mean():
        # An outlier shifts its whole unit and period, which would look like a factor.
        resid = within.residuals(clipped(resid)[None])[0]
    paths = _paths_in(resid, table, factors)
    if search_regressors:
        paths = np.vstack([paths, *_paths_in_regressors(regression, table, factors)])
    if not len(paths):
        return Shifts.none(len(basis.kept))
    return _shifts(regression, clipped(resid), _distinct(paths, factors))


def _searchable_table(sample: PanelData) -> PanelTable | None:
    table = PanelTable(sample)
    is_sparse = table.shape[0] * table.shape[1] > _SPARSEST * len(sample.outcome)
    return None if is_sparse or min(table.shape) < _SHORTEST_SIDE else table


def _paths_in(values: Floats, table: PanelTable, factors: FactorFit) -> Floats:
    """Return the factors in one variable, (m, T)."""
    count = spectrum(table, values, factors).n_factors
    if not count:
        return np.empty((0, table.shape[1]))
    return principal_paths(table.fill(clipped(values)), count)[1]


def _paths_in_regressors(
    regression: MeanRegression, table: PanelTable, factors: FactorFit
) -> list[Floats]:
    """Return the factors in each regressor that is not a policy dummy or a lagged outcome."""
    searched = regression.basis.kept & ~is_common_or_policy(regression.data)
    searched[regression.lags.columns] = False
    if searched.sum() > _MOST_SEARCHED:
        return []
    return [_paths_in(x, table, factors) for x in regression.within_regressors[searched]]


def _distinct(paths: Floats, factors: FactorFit) -> Floats:
    """Merge paths that several variables share, and keep at most a third of the periods' worth."""
    if not len(paths):
        return paths
    _, sizes, directions = np.linalg.svd(paths, full_matrices=False)
    return directions[sizes > 0.5][: max((paths.shape[1] - factors.layout.block_size) // 3, 1)]


def _shifts(regression: MeanRegression, resid: Floats, paths: Floats) -> Shifts:
    """Return the moves that loadings on these `paths` bring."""
    sample = regression.data
    basis = regression.basis
    within = regression.within
    units = sample.units
    weights = sample.weights
    assert units is not None and sample.periods is not None and within is not None
    layout = within.layout.without_effects
    wider = layout.with_factors(np.vstack([layout.row_factors, paths[:, sample.periods]]))
    by_unit = BlockSolve(wider, weights)

    def regress(z: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """Return the slopes, (p,), and each unit's influence on them, (p, N)."""
        inverse = np.linalg.pinv(inner(z * weights, z), rcond=1e-10)
        coefficients = inverse @ inner(z, weights * errors)
        scores = units.sum(z, weights * (errors - linear_combination(coefficients, z)))
        return basis.to_slopes @ coefficients, basis.to_slopes @ inverse @ scores

    net_resid = by_unit.residuals(resid[None])[0]
    shifts = _compare(regress(basis.x, resid), regress(by_unit.residuals(basis.x), net_resid))
    is_policy = is_common_or_policy(sample)
    policies = linear_combination(basis.from_slopes.T[is_policy], basis.x)
    surviving = np.square(by_unit.residuals(policies)).sum(axis=1)
    is_factor = np.zeros_like(is_policy)
    is_factor[is_policy] = surviving < _POLICY_SURVIVES * np.square(policies).sum(axis=1)
    return shifts._replace(p_values=np.where(is_factor, 1.0, shifts.p_values))


def _compare(before: tuple[Floats, Floats], after: tuple[Floats, Floats]) -> Shifts:
    """Compare two sets of slopes, (p,), each with its units' influences, (p, N)."""
    move = after[0] - before[0]
    errors = np.linalg.norm(before[1], axis=1)
    t_statistics = move / (np.linalg.norm(after[1] - before[1], axis=1) + 1e-300)
    chance = p_values(t_statistics, before[1].shape[1] - 1.0) * np.count_nonzero(errors)
    return Shifts(move / (errors + 1e-300), np.minimum(chance, 1.0))


def missed_by_mean_group(estimator: Estimator, factors: FactorFit) -> Shifts | None:
    """Compare a mean group's least squares with and without the factors that it leaves."""
    sample = estimator.sample
    regression = estimator.mean_counterpart
    table = _searchable_table(sample)
    if table is None:
        return None
    assert sample.units is not None and sample.periods is not None
    paths = _paths_in(regression.resid, table, factors)
    paths = _distinct(
        np.vstack([paths, *_paths_in_regressors(regression, table, factors)]), factors
    )
    if not len(paths) or estimator.min_rows + len(paths) > sample.units.sizes.min():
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
