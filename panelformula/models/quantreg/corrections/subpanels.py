"""Which halves of a panel the jackknife refits on, and with what weights."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import Groups, constant_within
from panelformula.models.quantreg.corrections.unit_order import unit_order
from panelformula.models.quantreg.estimators.base import Estimator

_UNEVEN = [(", shorter", ", longer"), (", longer", ", shorter")]


class Subpanel(NamedTuple):
    """Observations to refit on, and the weight of that estimate in the corrected one."""

    name: str
    rows: Ints
    weight: float

    def of(self, estimator: Estimator) -> Estimator:
        """Bind the estimator to these observations, with the full sample's count of factors."""
        data = estimator.sample
        if data.factor_rule and estimator.factors:
            rule = replace(data.factor_rule, count=estimator.factors.count)
            data = replace(data, factor_rule=rule)
        assert data.units is not None
        return type(estimator)(data.take(self.rows, Groups.from_codes(data.units.codes[self.rows])))


def split(estimator: Estimator, time_only: bool = False) -> list[Subpanel]:
    """Return the time halves and, where each period has parameters of its own, the unit halves."""
    data, units = estimator.sample, estimator.sample.units
    assert units is not None
    ranks = _by_whole_periods(estimator.time_ranks(), data.periods)
    sizes = units.sizes
    cuts = [sizes // 2, (sizes + 1) // 2] if (sizes % 2).any() else [sizes // 2]
    early = [ranks < units.spread(cut) for cut in cuts]
    dated = [_is_dated(codes, data, early[0]) for codes in data.effects]
    found = []
    if estimator.has_unit_parameters or not all(dated):
        for first, lengths in zip(early, [("", "")] if len(cuts) == 1 else _UNEVEN, strict=True):
            for name, side, length in zip(
                ("first", "second"), (first, ~first), lengths, strict=True
            ):
                found.append(
                    Subpanel(f"{name} half{length}", np.flatnonzero(side), -0.5 / len(cuts))
                )
    by_period = any(dated) or (estimator.factors and estimator.factors.count)
    if by_period and not estimator.kind.unit_regressions and not time_only:
        if units.count < 4:
            raise EstimationError(
                f"The jackknife halves the units here, and {units.count} are too few. "
                'Use bias_corrected("analytical").'
            )
        # Alternating through like units makes the halves alike, as the jackknife assumes.
        order = unit_order(estimator)
        for start, name in enumerate(("odd units", "even units")):
            found.append(Subpanel(name, units.rows(np.sort(order[start::2])), -0.5))
    least = estimator.min_rows
    for j, each in enumerate(found):
        owners = units.codes[each.rows]
        found[j] = each._replace(rows=each.rows[np.bincount(owners)[owners] >= least])
        if not len(found[j].rows):
            raise EstimationError(
                f"The units are too short for the jackknife: it needs some with {2 * least} "
                f"observations or more, and the longest has {sizes.max()}."
                + ' Use bias_corrected("analytical").'
                * ("analytical" in estimator.accepts.corrections)
            )
    return found


def _by_whole_periods(ranks: Ints, periods: Ints | None) -> Ints:
    """Give a unit's observations of one period the middle of their ranks, so that none is split."""
    if periods is None:
        return ranks
    starts = np.flatnonzero((ranks == 0) | (np.diff(periods, prepend=-1) != 0))
    sizes = np.diff(starts, append=len(ranks))
    return np.repeat(ranks[starts] + sizes // 2, sizes)


def _is_dated(codes: Ints, data: PanelData, early: Bools) -> bool:
    """Say whether a fixed effect keeps its observations a level when time is halved.

    One that runs across time, such as a firm's, is halved along with the units' own observations,
    so the time halves already remove its bias.
    """
    share = np.bincount(codes, early) / np.bincount(codes)
    dated = data.periods is not None and constant_within(codes, data.periods)
    return bool(dated or np.mean((share == 0) | (share == 1)) > 0.5)
