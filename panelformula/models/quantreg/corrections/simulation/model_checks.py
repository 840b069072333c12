"""Whether the working model of the simulation is wrong in a way that matters for the bias."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import MATERIAL, RARE, Diagnostic, Remedy
from panelformula.inference.hypotheses import p_values, z_test
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from panelformula.models.quantreg.diagnostics import remedies

# Of a lag's absolute values. One shock of 400 scales, a tenth of them, was seen to undo the bias.
_OUTLYING = 0.02


class Misfit(NamedTuple):
    """How far one quantile's slopes are from the working model's, and that gap's standard error.

    `harm` is how far the gap could move the correction, in the slopes' standard errors.
    """

    q: float
    gap: Floats
    error: Floats
    harm: Floats


def judge(model: WorkingModel, size: float, misfits: Sequence[Misfit]) -> list[Diagnostic]:
    """Return the checks, given the largest correction's `size` in standard errors."""
    return [
        _same_shape(model, size),
        *_identified(model, size),
        *_tame_lags(model),
        *_location_scale(model, misfits),
    ]


def _same_shape(model: WorkingModel, size: float) -> Diagnostic:
    """Compare how much the units' own skews vary, in the data and in the draws."""
    terms = []
    for panel, found in ((model.estimator.sample, model.target), (model.stack, model.reached)):
        assert panel.units is not None
        signs = np.tanh(found.standardized)
        terms.append(panel.units.sum(signs - signs.mean()) ** 2 / panel.units.sum(signs**2 + 0.01))
    data, draws = terms
    influence = np.hstack([(each - each.mean()) / len(each) for each in terms])
    statistic, p_value = z_test(data.mean() - draws.mean(), influence)
    return Diagnostic(
        "unit-skews-differ",
        "units share one error distribution",
        passed=p_value > RARE or statistic < 0 or size < MATERIAL,
        message="The units' errors differ in their skew, which the simulation's working model "
        "does not allow, so part of the bias may remain.",
        remedies=(remedies.COMPARE_WITH_JACKKNIFE,),
        statistic=statistic,
        p_value=p_value,
    )


def _identified(model: WorkingModel, size: float) -> Iterator[Diagnostic]:
    if model.lags:
        shortfall = model.estimator.dynamic_regression.adjusted.shortfall
        yield Diagnostic(
            "persistence-not-reproduced",
            "the lags reproduce the data",
            passed=shortfall < 2,
            message="No value of the lagged outcome's coefficient reproduces this panel's "
            "persistence, so part of the Nickell bias remains.",
            remedies=(
                remedies.MODEL_THE_CHANGE,
                remedies.ADD_PERIOD_EFFECTS,
                remedies.ADD_FURTHER_LAG,
            ),
            statistic=shortfall,
        )
    else:
        correlation = model.errors.correlation
        yield Diagnostic(
            "persistent-errors",
            "errors die out within the panel",
            passed=correlation < model.most_correlation or size < 2 * MATERIAL,
            message="The errors last about as long as the panel, so they are hard to tell from the "
            "fixed effects, and the size of the correction is uncertain.",
            remedies=(
                remedies.ADD_LAGGED_OUTCOME,
                remedies.ADD_UNIT_TRENDS,
                remedies.MODEL_THE_CHANGE,
            ),
            statistic=correlation,
        )


def _tame_lags(model: WorkingModel) -> Iterator[Diagnostic]:
    """Find lags far beyond any that were simulated. They pin the fit, and so shrink its bias."""
    estimator, own = model.estimator, model.lags.columns[model.lags.columns < len(model.slopes)]
    if not len(own):
        return
    mix = estimator.basis.from_slopes.T[own]
    sizes, reach = np.abs(mix @ estimator.basis.x), np.abs(mix @ model.draw.columns).max(axis=1)
    shares = (sizes * (sizes > 1.5 * reach[:, None])).sum(axis=1) / sizes.sum(axis=1)
    for j, share in zip(own.tolist(), shares, strict=True):
        yield Diagnostic(
            "outlying-lags",
            "lags have no outliers",
            passed=share < _OUTLYING,
            message="A few extreme values of {terms} weigh on the fit in a way that the simulation "
            "does not reproduce, so it may correct too much.",
            remedies=(
                Remedy("look for errors in the data"),
                Remedy("fit again without those units"),
            ),
            terms=(j + len(estimator.kept) - len(model.slopes),),
            statistic=share,
        )


def _location_scale(model: WorkingModel, misfits: Sequence[Misfit]) -> Iterator[Diagnostic]:
    estimator = model.estimator
    first, kept = len(estimator.kept) - len(model.slopes), np.flatnonzero(estimator.basis.kept)
    for misfit in misfits:
        for j in kept:
            statistic = misfit.gap[j] / (misfit.error[j] or np.inf)
            p_value = float(p_values(statistic, np.inf))
            yield Diagnostic(
                "not-location-scale",
                "regressors move only location and scale",
                passed=p_value * len(kept) * len(misfits) > RARE or misfit.harm[j] < MATERIAL,
                message="The effect of {terms} does not look like a change of location and scale, "
                "which the simulation's working model assumes, so part of the bias may remain.",
                remedies=(remedies.COMPARE_WITH_JACKKNIFE,),
                terms=(int(first + j),),
                quantiles=(misfit.q,),
                statistic=statistic,
                p_value=p_value,
            )
