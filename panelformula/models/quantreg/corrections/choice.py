"""``bias_corrected("auto")``: the jackknife where it is sound, and otherwise the simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools
from panelformula.models.quantreg.corrections.halves import DISAGREE, UNLIKE, Halves
from panelformula.models.quantreg.corrections.subpanels import has_period_effects
from panelformula.models.quantreg.estimators.base import Estimator

#: The most `thinness` at which the jackknife is chosen, and the most at which it draws no caveat.
#: `tests.replication.simulation thinness` shows the bias that it leaves at each.
THIN = 10.0
TOO_THIN = 25.0
#: The share of observations in units too short to halve, past which their bias matters.
UNHALVED = 0.05
#: The jackknife's standard error is usually one to two times the plain one. Past this ratio, some
#: half tells too little about the term.
NOISY = 4.0


class Choice(NamedTuple):
    """A correction and the reason for it, in which ``{terms}`` stands for the marked slopes."""

    method: str | None
    reason: str
    terms: Bools | None = None


UNINFORMATIVE_HALF = Choice(
    "simulation", "one half of the panel says too little about some term for the jackknife"
)


def thinness(estimator: Estimator, q: float) -> float:
    r"""Return the order of the bias that the jackknife leaves, in standard errors.

    .. math:: \sqrt{n} \, / \, (T \min(q, 1 - q))^2

    That bias falls with the square of a unit's observations beyond the quantile, and a standard
    error with the root of the sample's size.
    """
    data = estimator.sample
    beyond = min(q, 1 - q) * data.mean_length / max(estimator.effects.block_size, 1)
    return float(np.sqrt(len(data.outcome)) / beyond**2)


def unhalved_share(estimator: Estimator) -> float:
    """Return the share of the observations that lie in units too short to halve."""
    sizes = estimator.mean_regression.units.sizes
    return float(sizes[sizes < 2 * estimator.min_rows].sum() / sizes.sum())


def by_design(
    estimator: Estimator, quantiles: Sequence[float], horizon: int | None
) -> Choice | None:
    """Return the choice that the estimator or the panel's shape settles, if any."""
    offered = estimator.accepts.corrections
    data = estimator.sample
    is_projection = horizon is not None and data.absorbs_unit
    if not offered or not (
        estimator.kind.incidental or is_projection or estimator.mean_regression.lags
    ):
        if not estimator.kind.common_slopes:
            return Choice(None, "with no lagged outcome, long units' slopes have little bias")
        return Choice(None, "this estimator has no incidental-parameter bias")
    if "simulation" not in offered:
        return Choice(offered[0], "it is the only correction that this estimator has")
    if not estimator.basis.kept.any():
        return Choice("jackknife", "the simulation needs a regressor, and the model has none")
    if not data.absorbs_unit:
        return Choice("jackknife", "the simulation needs unit fixed effects, and there are none")
    if is_projection and estimator.effects.factors is not None:
        reason = "with factors no other correction removes the bias that grows with the horizon"
        return Choice("jackknife", reason)
    if is_projection:
        reason = "it also removes the Nickell bias that grows with the horizon, and needs no halves"
        return Choice("simulation", reason)
    objection = _against_the_jackknife(estimator, quantiles)
    return Choice("simulation", objection) if objection else None


def _against_the_jackknife(estimator: Estimator, quantiles: Sequence[float]) -> str | None:
    regression = estimator.mean_regression
    if regression.lags:
        return "the model has a lagged outcome, whose bias the jackknife removes only in part"
    if not regression.has_time_order:
        return "the data have no time order, which the jackknife needs to halve each unit"
    if max(thinness(estimator, q) for q in quantiles) > THIN:
        return "the panel is too short for the jackknife at this quantile and number of units"
    if unhalved_share(estimator) > UNHALVED:
        return "many units have too few observations for the jackknife to halve them"
    by_period = has_period_effects(estimator.sample) and not estimator.factors
    if by_period and not regression.feedback.matters.any():
        return "with period effects the jackknife depends on how the units are split in two"
    return None


def by_halves(estimator: Estimator, halves: Halves | None) -> Choice:
    """Return the choice that the halves of the panel suggest."""
    if halves is None:
        return UNINFORMATIVE_HALF
    kept = estimator.basis.kept
    faults = {
        "one half of the panel cannot identify {terms}": ~halves.identified,
        "the halves of the panel differ in {terms}": halves.inflation > UNLIKE,
        "the halves of the panel disagree on {terms}": halves.p_values * kept.sum() < DISAGREE,
    }
    for fault, terms in faults.items():
        if (terms & kept).any():
            return Choice("simulation", f"{fault}, which rules out the jackknife", terms & kept)
    return Choice("jackknife", "the halves of the panel are alike and long enough, as it requires")
