"""``bias_corrected("auto")``: the jackknife where it is sound, and otherwise the simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools
from panelformula.models.quantreg.corrections.halves import DISAGREE, UNLIKE, Halves
from panelformula.models.quantreg.estimators.base import Estimator

#: The most `thinness` at which the jackknife is chosen, and the most at which it draws no caveat.
#: On location-scale designs its remaining bias was a fifth of a standard error at 11, a quarter at
#: 19, and nearly a half at 32.
THIN, TOO_THIN = 10.0, 25.0
#: The share of observations in units too short to halve, past which their bias matters.
UNHALVED = 0.05


class Choice(NamedTuple):
    """A correction and the reason for it, in which ``{terms}`` stands for the marked slopes."""

    method: str | None
    reason: str
    terms: Bools | None = None


def thinness(estimator: Estimator, q: float) -> float:
    """Return the order of the jackknife's remaining bias, in standard errors.

    That bias falls with the square of a unit's observations beyond the quantile, and a standard
    error with the root of the sample's size.
    """
    data = estimator.sample
    beyond = min(q, 1 - q) * data.mean_length / max(estimator.effects.block_size, 1)
    return float(np.sqrt(len(data.outcome)) / beyond**2)


def unhalved_share(estimator: Estimator) -> float:
    """Return the share of the observations that lie in units too short to halve."""
    units = estimator.sample.units
    assert units is not None
    return float(units.sizes[units.sizes < 2 * estimator.min_rows].sum() / units.sizes.sum())


def by_design(estimator: Estimator, quantiles: Sequence[float]) -> Choice | None:
    """Return the choice that the estimator or the panel's shape settles, if any."""
    if not estimator.kind.incidental and not (
        estimator.accepts.corrections and estimator.mean_regression.lags
    ):
        return Choice(None, "this estimator has no incidental-parameter bias")
    if "simulation" not in estimator.accepts.corrections:
        return Choice(estimator.accepts.corrections[0], "the estimator has no other")
    if not estimator.basis.kept.any():
        return Choice("jackknife", "the model has no slopes")
    if not estimator.sample.absorbs_unit:
        return Choice("jackknife", "the units have no fixed effects")
    if estimator.mean_regression.lags:
        return Choice("simulation", "the model has a lagged outcome")
    if max(thinness(estimator, q) for q in quantiles) > THIN:
        return Choice("simulation", "so many units have too few periods beyond the quantile")
    if unhalved_share(estimator) > UNHALVED:
        return Choice("simulation", "many units are too short to halve")
    return None


def by_halves(estimator: Estimator, halves: Halves | None) -> Choice:
    """Return the choice that the halves of the panel suggest."""
    if halves is None:
        return Choice("simulation", "one half of the panel cannot be fitted")
    kept = estimator.basis.kept
    faults = {
        "one half of the panel cannot identify {terms}": ~halves.identified,
        "the halves of the panel differ in {terms}": halves.inflation > UNLIKE,
        "the halves of the panel disagree on {terms}": halves.p_values * kept.sum() < DISAGREE,
    }
    for reason, terms in faults.items():
        if (terms & kept).any():
            return Choice("simulation", reason, terms & kept)
    return Choice("jackknife", "the halves of the panel are alike, and long enough")
