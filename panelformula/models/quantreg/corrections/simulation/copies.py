"""The stacked copies of a panel on which the simulation draws new errors."""

from dataclasses import replace

import numpy as np

from panelformula._typing import Ints
from panelformula.data.panel_data import FactorRule, PanelData
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.models.quantreg.corrections.unit_order import unit_order
from panelformula.models.quantreg.estimators.base import Estimator

# Observations to simulate, which a fit takes about a tenth of a second for. With the controls, 25
# copies bring the simulation's noise under a tenth of a standard error, so more are not made.
_OBSERVATIONS, _MOST_COPIES = 50_000, 25
# From here on the cost matters more than the noise, which standard errors count: one copy is made.
# From twice as many, every other unit is copied.
_LARGE = 80_000
# That takes slopes which rest on this many observations or more, so that half the units stand for
# them all.
_WELL_SPREAD = 500
# The most levels of further fixed effects in a stack: its equations still factor in milliseconds.
_MOST_LEVELS = 300
# A fixed effect biases the slopes by about levels / sqrt(n) standard errors times their change
# across quantiles. Under this ratio that is negligible, and the copies share its levels.
_NEGLIGIBLE_LEVELS = 0.25


def _own_levels(data: PanelData) -> list[int]:
    """Count, for each further fixed effect, the levels that a copy needs for itself."""
    limit = _NEGLIGIBLE_LEVELS * np.sqrt(len(data.outcome))
    return [size * (size > limit) for size in data.layout.levels]


def copied_units(estimator: Estimator) -> Ints:
    """Return the units to simulate, copy after copy, in an order that only their data set."""
    n, levels = len(estimator.weights), sum(_own_levels(estimator.sample))
    order = unit_order(estimator)
    if n >= 2 * _LARGE and not levels and len(order) >= _WELL_SPREAD:
        sizes = estimator.mean_regression.effective_sizes
        return order[:: 2 if sizes.min() >= _WELL_SPREAD * estimator.sample.mean_length else 1]
    if n >= _LARGE or levels > 2 * _MOST_LEVELS:
        return order
    count = min(_OBSERVATIONS // n, _MOST_LEVELS // max(levels, 1), _MOST_COPIES)
    return np.tile(order, max(count, 2))


def stack_copies(estimator: Estimator, rows: Ints, units: Groups) -> tuple[PanelData, BlockSolve]:
    """Return the copies, in which estimated factors count as observed, and their fixed effects."""
    data = estimator.sample
    stack, copy = data.take(rows, units), np.arange(len(rows)) // len(data.outcome)
    effects = tuple(
        codes + copy * size for codes, size in zip(stack.effects, _own_levels(data), strict=True)
    )
    stack = replace(stack, effects=effects, observed=None, factor_rule=None)
    layout = stack.layout
    if estimator.factors and estimator.effects.factors is not None:
        observed = estimator.factors.layout.factors_at(rows)
        rule = FactorRule(0, estimator.factors.intercept)
        stack = replace(stack, observed=observed, factor_rule=rule)
        layout = layout.with_factors(estimator.effects.factors_at(rows))
    return stack, BlockSolve(layout, stack.weights)
