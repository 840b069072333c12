"""Which halves of a panel the jackknife refits on, and with what weights."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import Groups, constant_within
from panelformula.models.quantreg.corrections.base import too_short
from panelformula.models.quantreg.corrections.ordering import random_ranks, unit_order
from panelformula.models.quantreg.estimators.base import Estimator

# A period effect needs two units in each half.
_FEWEST_UNITS = 4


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


def split(estimator: Estimator, time_only: bool = False, shuffled: bool = False) -> list[Subpanel]:
    """Return the time halves and, where each period has parameters of its own, the unit halves.

    With `shuffled`, each unit's observations are halved at random, for data with no time order.
    """
    data = estimator.sample
    units = estimator.mean_regression.units
    ranks = random_ranks(estimator) if shuffled else estimator.time_ranks()
    ranks = _by_whole_periods(ranks, data.periods)
    early = ranks < units.spread(units.sizes // 2)
    dated = [_is_dated(codes, data, early) for codes in data.effects]
    subpanels = []
    if estimator.has_unit_parameters or not all(dated):
        subpanels += _time_halves(units, ranks)
    by_period = any(dated) or (estimator.factors and estimator.factors.count)
    if by_period and not estimator.kind.unit_regressions and not time_only:
        subpanels += _unit_halves(estimator)
    return [_without_short_units(estimator, subpanel) for subpanel in subpanels]


def has_period_effects(data: PanelData) -> bool:
    """Say whether some fixed effect belongs to periods, so that the jackknife halves the units."""
    assert data.units is not None
    early = data.units.ranks() < data.units.spread(data.units.sizes // 2)
    return any(_is_dated(codes, data, early) for codes in data.effects)


def _time_halves(units: Groups, ranks: Ints) -> list[Subpanel]:
    """Cut each unit in two. An odd number of observations is cut both ways."""
    cuts = {("first half", "second half"): units.sizes // 2}
    if (units.sizes % 2).any():
        cuts = {
            ("first half, shorter", "second half, longer"): units.sizes // 2,
            ("first half, longer", "second half, shorter"): (units.sizes + 1) // 2,
        }
    halves = []
    for (first, second), cut in cuts.items():
        early = ranks < units.spread(cut)
        halves.append(Subpanel(first, np.flatnonzero(early), -0.5 / len(cuts)))
        halves.append(Subpanel(second, np.flatnonzero(~early), -0.5 / len(cuts)))
    return halves


def _unit_halves(estimator: Estimator) -> list[Subpanel]:
    """Alternate through like units. That makes the halves alike, as the jackknife assumes."""
    units = estimator.mean_regression.units
    if units.count < _FEWEST_UNITS:
        raise EstimationError(
            f"The jackknife halves the units here, and {units.count} are too few. "
            'Use bias_corrected("analytical").'
        )
    order = unit_order(estimator)
    return [
        Subpanel(name, units.rows(np.sort(order[start::2])), -0.5)
        for start, name in enumerate(("odd units", "even units"))
    ]


def _without_short_units(estimator: Estimator, subpanel: Subpanel) -> Subpanel:
    owners = estimator.mean_regression.units.codes[subpanel.rows]
    rows = subpanel.rows[np.bincount(owners)[owners] >= estimator.min_rows]
    if not len(rows):
        raise too_short(estimator, "jackknife", 2 * estimator.min_rows)
    return subpanel._replace(rows=rows)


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
