"""Whether the working model of the simulation is wrong in a way that matters for the bias.

A slope's position is counted from the end, which holds whether or not an intercept comes first.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import MATERIAL, RARE, Diagnostic, Remedy
from panelformula.inference.hypotheses import p_values, z_test
from panelformula.linalg.groups import Groups
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from panelformula.models.quantreg.diagnostics import dynamics, remedies

# Of a lag's absolute values. One shock of 400 scales, a tenth of them, was seen to undo the bias.
_OUTLYING = 0.02
# A lag is an outlier if it is this many times the largest in a draw.
_BEYOND_DRAWS = 1.5


class Misfit(NamedTuple):
    """How far one quantile's slopes are from the working model's, and that gap's standard error.

    `harm` is how far the gap could move the correction, in the slopes' standard errors.
    """

    q: float
    gap: Floats
    standard_errors: Floats
    harm: Floats


def check_model(model: WorkingModel, largest: float, misfits: Sequence[Misfit]) -> list[Diagnostic]:
    """Return the checks, given the `largest` correction in standard errors."""
    checks = [_same_shape(model, largest), *_location_and_scale(model, misfits)]
    if model.lags:
        checks += [dynamics.persistence_reproduced(model.location), *_tame_lags(model)]
    elif model.is_projection:
        checks.append(dynamics.regressors_reproduced(model.location))
    elif model.most_correlation:
        checks.append(_errors_die_out(model, largest))
    return checks


def _squared_skews(units: Groups, standardized: Floats) -> Floats:
    """Return the square of a bounded measure of each unit's skew."""
    bounded = np.tanh(standardized)
    return units.sum(bounded - bounded.mean()) ** 2 / units.sum(bounded**2 + 0.01)


def _same_shape(model: WorkingModel, largest: float) -> Diagnostic:
    """Compare how much the units' own skews vary, in the data and in a draw."""
    observed = _squared_skews(model.regression.units, model.observed.standardized)
    simulated = _squared_skews(model.copies.units, model.simulated.standardized)
    influence = np.hstack([(skews - skews.mean()) / len(skews) for skews in (observed, simulated)])
    statistic, p_value = z_test(observed.mean() - simulated.mean(), influence)
    return Diagnostic(
        "unit-skews-differ",
        "units share one error distribution",
        passed=p_value > RARE or statistic < 0 or largest < MATERIAL,
        message="The units' errors differ in their skew, which the simulation's working model "
        "does not allow, so part of the bias may remain.",
        remedies=remedies.WITHOUT_A_WORKING_MODEL,
        statistic=statistic,
        p_value=p_value,
    )


def _location_and_scale(model: WorkingModel, misfits: Sequence[Misfit]) -> Iterator[Diagnostic]:
    kept = np.flatnonzero(model.estimator.basis.kept).tolist()
    n_tests = len(kept) * len(misfits)
    for misfit in misfits:
        statistics = misfit.gap / np.where(misfit.standard_errors, misfit.standard_errors, np.inf)
        tails = p_values(statistics, np.inf)
        for j in kept:
            yield Diagnostic(
                "not-location-scale",
                "regressors move only location and scale",
                passed=tails[j] * n_tests > RARE or misfit.harm[j] < MATERIAL,
                message="The effect of {terms} does not look like a change of location and scale, "
                "which the simulation's working model assumes, so part of the bias may remain.",
                remedies=remedies.WITHOUT_A_WORKING_MODEL,
                terms=(j - len(model.slopes),),
                quantiles=(misfit.q,),
                statistic=statistics[j],
                p_value=tails[j],
            )


def _errors_die_out(model: WorkingModel, largest: float) -> Diagnostic:
    correlation = model.errors.correlation
    return Diagnostic(
        "persistent-errors",
        "errors die out within the panel",
        passed=correlation < model.most_correlation or largest < 2 * MATERIAL,
        message="The errors last about as long as the panel, so they are hard to tell from the "
        "fixed effects, and the size of the correction is uncertain.",
        remedies=(remedies.ADD_LAGGED_OUTCOME, remedies.ADD_UNIT_TRENDS, remedies.MODEL_THE_CHANGE),
        statistic=correlation,
    )


def _tame_lags(model: WorkingModel) -> Iterator[Diagnostic]:
    """Find lags far beyond any that were simulated. They pin the fit, and so shrink its bias."""
    basis = model.estimator.basis
    lags = model.lags.columns[model.lags.columns < len(model.slopes)]
    from_basis = basis.from_slopes.T[lags]
    sizes = np.abs(from_basis @ basis.x)
    reach = np.abs(from_basis @ model.draw(0).columns).max(axis=1, keepdims=True)
    shares = (sizes * (sizes > _BEYOND_DRAWS * reach)).sum(axis=1) / sizes.sum(axis=1)
    for j, share in zip(lags.tolist(), shares, strict=True):
        yield Diagnostic(
            "outlying-lags",
            "lags have no outliers",
            passed=share < _OUTLYING,
            message="A few extreme values of {terms} weigh on the fit in a way that the simulation "
            "does not reproduce, so it may correct too much.",
            remedies=(
                Remedy("look for errors in the data"),
                Remedy("fit again without the units that have those values"),
            ),
            terms=(j - len(model.slopes),),
            statistic=share,
        )
