r"""Correlated random effects (Abrevaya and Dahl 2008; Wooldridge 2010).

The unit's mean regressors stand in for its fixed effect, in a pooled exact fit:

.. math:: Q_q(y_{it} \mid x_{it}, \bar x_i) = a + x_{it}'\beta + \bar x_i'\pi.

With further fixed effects, each regressor is split by least squares into the parts that each of
them explains, and those parts stand in for them.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from panelformula._errors import FormulaError
from panelformula._typing import Floats
from panelformula.data import limits
from panelformula.data.panel_data import PanelData
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.estimators.base import Accepts, Kind, Prepared
from panelformula.models.quantreg.estimators.exact import Exact

# A fixed effect that explains less than this share of a regressor's spread leaves only rounding.
_ROUNDING = 1e-7


class Mundlak(Exact):
    """A pooled quantile regression on the regressors, and on their means within each effect."""

    name = "mundlak"
    title = "mundlak (correlated random effects; Abrevaya and Dahl 2008)"
    meaning = "the effect on the quantile of {outcome} among units with the same mean regressors"
    kind = Kind.POOLED
    accepts = Accepts(options=("maxiter", "tol"), corrections=())

    @classmethod
    def prepare(cls, data: PanelData, terms: Sequence[str], effects: Sequence[str]) -> Prepared:
        """Add the part of each regressor that each effect explains. Period effects stay dummies."""
        is_by_period = [
            data.periods is not None and constant_within(codes, data.periods)
            for codes in data.effects
        ]
        replaced = [effects[0], *compress(effects[1:], np.logical_not(is_by_period))]
        _check_size(data, len(replaced))
        means = []
        labels = []
        within = BlockSolve(data.layout, data.weights)
        for term, column in zip(terms, data.regressors, strict=True):
            for effect, part in zip(effects, _explained_parts(data, within, column), strict=True):
                if effect in replaced and part.std() > _ROUNDING * column.std():
                    name = f"mean({term})" if effect == effects[0] else f"mean({term} by {effect})"
                    means.append(part)
                    labels.append((name, effect))

        period_effects = tuple(compress(data.effects, is_by_period))
        pooled = replace(data, absorbs_unit=False, effects=period_effects)
        constant = [] if period_effects else ["Intercept"]
        columns = np.vstack([np.ones((len(constant), len(data.outcome))), data.regressors, *means])
        absorbed = BlockSolve(pooled.layout, data.weights) if period_effects else None
        # The mean of a regressor that is fixed within units adds nothing, and needs no mention.
        is_used = orthonormalize(columns, data.weights, absorbed).kept
        first_mean = len(constant) + len(terms)
        is_used[:first_mean] = True
        added = dict(compress(labels, is_used[first_mean:]))
        return Prepared(
            replace(pooled, regressors=columns[is_used]),
            [*constant, *terms, *added],
            list(compress(effects[1:], is_by_period)),
            added,
        )


def _explained_parts(data: PanelData, within: BlockSolve, column: Floats) -> list[Floats]:
    """Return the part of a regressor, (n,), that each fixed effect explains.

    The unit's comes first and has the regressor's level. The others average zero.
    """
    assert data.units is not None
    shared, loadings = within.regress(column)
    parts = [data.units.spread(loadings[0])]
    for codes, values in zip(data.effects, data.layout.split(shared)[1:], strict=True):
        level = data.weights @ values[codes] / len(column)
        parts[0] = parts[0] + level
        parts.append(values[codes] - level)
    return parts


def _check_size(data: PanelData, n_replaced: int) -> None:
    """Raise if the regressors and their means are past the limits on a formula's columns."""
    n_columns = len(data.regressors) * (1 + n_replaced)
    if n_columns > limits.MAX_COLUMNS or n_columns * len(data.outcome) > limits.MAX_CELLS:
        raise FormulaError(
            f'estimator="mundlak" adds the means of every regressor, which makes {n_columns:,} '
            f"columns, past the limit of {limits.MAX_COLUMNS:,} columns or {limits.MAX_CELLS:,} "
            "cells. Move a large set of dummies to the right of |."
        )
