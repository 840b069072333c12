"""Correlated random effects (Abrevaya and Dahl 2008; Wooldridge 2010)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panelformula.data.panel_data import PanelData
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.estimators.base import Accepts, Kind, Prepared
from panelformula.models.quantreg.estimators.exact import Exact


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
        x, weights, layout = data.regressors, data.weights, data.layout
        assert data.units is not None
        dated = [
            data.periods is not None and constant_within(codes, data.periods)
            for codes in data.effects
        ]
        dummies = tuple(codes for codes, stays in zip(data.effects, dated, strict=True) if stays)
        pooled = replace(data, absorbs_unit=False, effects=dummies)
        lead = [] if dummies else ["Intercept"]
        within, means, owners = BlockSolve(layout, weights), [], []
        for term, column in zip(terms, x, strict=True):
            shared, loadings = within.regress(column)
            parts = [data.units.spread(loadings[0])]
            for codes, values in zip(data.effects, layout.split(shared)[1:], strict=True):
                centre = weights @ values[codes] / len(weights)
                parts[0] = parts[0] + centre
                parts.append(values[codes] - centre)
            for part, effect, stays in zip(parts, effects, [False, *dated], strict=True):
                # An effect that explains nothing of a regressor leaves only rounding.
                if not stays and part.std() > 1e-7 * column.std():
                    means.append(part)
                    owners.append(
                        (
                            f"mean({term})"
                            if effect == effects[0]
                            else f"mean({term} by {effect})",
                            effect,
                        )
                    )
        columns = np.vstack([np.ones((len(lead), len(weights))), x, *means])
        absorbed = BlockSolve(pooled.layout, weights) if dummies else None
        # The mean of a regressor that is fixed within units adds nothing, and needs no mention.
        first, used = len(lead) + len(x), orthonormalize(columns, weights, absorbed).kept
        used[:first] = True
        added = dict(each for each, kept in zip(owners, used[first:], strict=True) if kept)
        names = [name for name, stays in zip(effects[1:], dated, strict=True) if stays]
        return Prepared(
            replace(pooled, regressors=columns[used]), [*lead, *terms, *added], names, added
        )
