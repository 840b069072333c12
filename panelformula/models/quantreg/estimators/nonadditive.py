"""Powell's (2022) panel quantiles, in which the unit's effect is not additive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panelformula.data.panel_data import PanelData
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.estimators.base import Accepts, Kind, Prepared
from panelformula.models.quantreg.estimators.iv import Instrumented


class Nonadditive(Instrumented):
    """Has period effects in the quantile, and every instrument less its unit's mean."""

    name = "nonadditive"
    title = "nonadditive (Powell 2022)"
    meaning = (
        "the effect on the whole population's quantile of {outcome}, from changes within units"
    )
    kind = Kind.POOLED
    accepts = Accepts(
        options=("bandwidth", "maxiter", "tol"),
        corrections=(),
        instruments="allowed",
        needs_time=True,
    )

    @classmethod
    def prepare(cls, data: PanelData, terms: Sequence[str], effects: Sequence[str]) -> Prepared:
        """Instrument every regressor. One that does not change within units cannot be, and goes."""
        units, periods, weights = data.units, data.periods, data.weights
        assert units is not None and periods is not None
        dated = any(constant_within(codes, periods) for codes in data.effects)
        data = replace(data, effects=(periods,) * (not dated) + data.effects)
        kept = orthonormalize(data.regressors, weights, BlockSolve(data.layout, weights)).kept
        extra = [] if data.instruments is None else [data.instruments]
        columns = np.vstack([data.exogenous * kept[: len(data.exogenous), None], *extra])
        within = columns - units.spread(units.mean(columns, weights))
        # What rounding leaves of a constant must not pass for variation.
        within[within.std(axis=1) < 1e-9 * np.abs(columns).max(axis=1)] = 0.0
        found = replace(
            data,
            regressors=data.regressors * kept[:, None],
            absorbs_unit=False,
            n_endogenous=len(kept),
            instruments=within,
        )
        return Prepared(found, terms, [None] * (not dated) + list(effects[1:]))
