"""Whether the working model of the simulation is wrong in a way that matters for the bias."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.checks import MATERIAL, RARE, Check, z_test
from panelformula.inference.hypotheses import p_values
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel

# Of a lag's absolute values. One shock of 400 scales, a tenth of them, was seen to undo the bias.
_OUTLYING = 0.02
_COMPARE = 'Compare with bias_corrected("jackknife").'


class Misfit(NamedTuple):
    """How far one quantile's slopes are from the working model's, and that gap's standard error.

    `harm` is how far the gap could move the correction, in the slopes' standard errors.
    """

    gap: Floats
    error: Floats
    harm: Floats


def judge(model: WorkingModel, size: float, misfits: Sequence[Misfit]) -> list[Check]:
    """Return the checks, given the largest correction's `size` in standard errors."""
    return [
        _same_shape(model, size),
        *_identified(model, size),
        *_tame_lags(model),
        *_location_scale(model, misfits),
    ]


def _same_shape(model: WorkingModel, size: float) -> Check:
    """Compare how much the units' own skews vary, in the data and in the draws."""
    terms = []
    for panel, found in ((model.estimator.sample, model.target), (model.stack, model.reached)):
        assert panel.units is not None
        signs = np.tanh(found.standardized)
        terms.append(panel.units.sum(signs - signs.mean()) ** 2 / panel.units.sum(signs**2 + 0.01))
    data, draws = terms
    influence = np.hstack([(each - each.mean()) / len(each) for each in terms])
    statistic, p_value = z_test(data.mean() - draws.mean(), influence)
    return Check(
        "units share one error distribution",
        statistic,
        p_value,
        p_value > RARE or statistic < 0 or size < MATERIAL,
        _COMPARE,
        "The units' errors differ in their skew, which the simulation's working model does not "
        "allow, so part of the bias may remain.",
    )


def _identified(model: WorkingModel, size: float) -> Iterator[Check]:
    if model.lags:
        shortfall = model.estimator.dynamic_regression.adjusted.shortfall
        yield Check(
            "the lags reproduce the data",
            shortfall,
            np.nan,
            shortfall < 2,
            "Model the outcome's change, or add period effects or lags.",
            "No value of the lagged outcome's coefficient reproduces this panel's persistence, so "
            "part of the Nickell bias remains.",
        )
    else:
        correlation = model.errors.correlation
        yield Check(
            "errors die out within the panel",
            correlation,
            np.nan,
            correlation < model.most_correlation or size < 2 * MATERIAL,
            "Add a lag of the outcome or unit trends, or model the outcome's change.",
            "The errors last about as long as the panel, so they are hard to tell from the fixed "
            "effects, and the size of the correction is uncertain.",
        )


def _tame_lags(model: WorkingModel) -> Iterator[Check]:
    """Find lags far beyond any that were simulated. They pin the fit, and so shrink its bias."""
    estimator, own = model.estimator, model.lags.columns[model.lags.columns < len(model.slopes)]
    if not len(own):
        return
    mix = estimator.basis.from_slopes.T[own]
    sizes, reach = np.abs(mix @ estimator.basis.x), np.abs(mix @ model.draw.columns).max(axis=1)
    shares = (sizes * (sizes > 1.5 * reach[:, None])).sum(axis=1) / sizes.sum(axis=1)
    for j, share in zip(own.tolist(), shares, strict=True):
        yield Check(
            "lags have no outliers",
            share,
            np.nan,
            share < _OUTLYING,
            "Look for errors in the data, or fit again without those units.",
            "A few extreme values of {terms} weigh on the fit in a way that the simulation does "
            "not reproduce, so it may correct too much.",
            j + len(estimator.kept) - len(model.slopes),
        )


def _location_scale(model: WorkingModel, misfits: Sequence[Misfit]) -> Iterator[Check]:
    estimator = model.estimator
    first, kept = len(estimator.kept) - len(model.slopes), np.flatnonzero(estimator.basis.kept)
    for k, misfit in enumerate(misfits):
        for j in kept:
            statistic = misfit.gap[j] / (misfit.error[j] or np.inf)
            p_value = float(p_values(statistic, np.inf))
            yield Check(
                "regressors move only location and scale",
                statistic,
                p_value,
                p_value * len(kept) * len(misfits) > RARE or misfit.harm[j] < MATERIAL,
                _COMPARE,
                "The effect of {terms} does not look like a change of location and scale, which "
                "the simulation's working model assumes, so part of the bias may remain.",
                int(first + j),
                k,
            )
