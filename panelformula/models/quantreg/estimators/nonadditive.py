r"""Powell's (2022) panel quantiles, in which the unit's effect is not additive.

The quantile is :math:`\gamma_t + x_{it}'\beta`, with no term for the unit. The estimate solves the
equations of `iv`, with each instrument less its unit's mean:

.. math:: \sum_{it} (z_{it} - \bar z_i) (q - 1[y_{it} \le \gamma_t + x_{it}'\beta]) = 0, \qquad
          \sum_i (q - 1[y_{it} \le \gamma_t + x_{it}'\beta]) = 0 \text{ for each } t.

If the formula names no instruments, :math:`z = x`.
"""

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
        units = data.units
        periods = data.periods
        weights = data.weights
        assert units is not None and periods is not None
        effects_kept: list[str | None] = list(effects[1:])
        if not any(constant_within(codes, periods) for codes in data.effects):
            data = replace(data, effects=(periods, *data.effects))
            effects_kept.insert(0, None)
        varies = orthonormalize(data.regressors, weights, BlockSolve(data.layout, weights)).kept
        columns = data.exogenous * varies[: len(data.exogenous), None]
        if data.instruments is not None:
            columns = np.vstack([columns, data.instruments])
        instruments = columns - units.spread(units.mean(columns, weights))
        # What rounding leaves of a constant must not pass for variation.
        instruments[instruments.std(axis=1) < 1e-9 * np.abs(columns).max(axis=1)] = 0.0
        instrumented = replace(
            data,
            regressors=data.regressors * varies[:, None],
            absorbs_unit=False,
            n_endogenous=len(varies),
            instruments=instruments,
        )
        return Prepared(instrumented, terms, effects_kept)
