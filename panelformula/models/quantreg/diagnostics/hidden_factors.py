"""Whether factors that a fit leaves out, or barely sees, put its slopes in doubt."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.models.quantreg.estimators import JOINT_ESTIMATORS
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.factors.choice import FactorChoice
from panelformula.models.quantreg.factors.spectrum import (
    ABOVE_NOISE,
    STRONG,
    PanelTable,
    autocorrelation,
    clipped,
    spectrum,
)
from panelformula.report.numbers import brief, counted

# From this multiple of noise's largest eigenvalue, a factor is too clear to try a count without it.
# ``python -m tests.replication.factors constants`` shows how many strong factors reach it.
_CLEAR = 3.5
# An eigenvalue of the period means, over its threshold. Under the first, another threshold could as
# well have left it out. Past the second, or under its reciprocal, none would change the count.
_MARGINAL_IN_MEANS = 1.5
_CLEAR_IN_MEANS = 3.0
# Independent errors leave residuals with a slightly negative autocorrelation, far under this.
_PERSISTENT = 0.1
# The principal components of persistent errors are slow waves, more autocorrelated than this.
_SMOOTH = 0.6
# A move of a slope between neighbouring counts that matters, in least squares' standard errors.
_FRAGILE = 1.25
# The spectrum's cost grows with the cube of the table's shorter side. Up to here it is a few
# percent of a fit, and so is spent on models that did not ask for factors.
_CHEAP_SIDE = 300

_COMPARE = Remedy("report compare_factors(), which shows the slopes at each count")


def diagnose(choice: FactorChoice) -> list[Diagnostic]:
    """Return the checks of a model's factors, or of their absence."""
    estimator = choice.estimator
    sample = estimator.sample
    if sample.periods is None or not sample.absorbs_unit or not estimator.basis.kept.any():
        return []
    if choice.method is None:
        return list(_none_hidden(choice))
    assert estimator.factors is not None
    checks = []
    if choice.chose_count:
        checks.append(_some_found(choice))
    if choice.method == "means":
        checks += _means_miss_none(choice)
    else:
        checks += _joint_checks(choice)
    if choice.chose_count and estimator.factors.count:
        checks.append(_count_is_firm(choice))
    return checks


def _if_missed(choice: FactorChoice, diagnostic: Diagnostic) -> Iterator[Diagnostic]:
    """Fill in the test for left-out factors, unless the panel is too small for it."""
    if shifts := choice.missed:
        material = shifts.material
        sizes = np.abs(shifts.sizes)
        yield replace(
            diagnostic,
            passed=not material.any(),
            terms=tuple(np.flatnonzero(material).tolist()),
            statistic=(sizes[material] if material.any() else sizes).max(),
            p_value=shifts.p_values.min(),
        )


def _none_hidden(choice: FactorChoice) -> Iterator[Diagnostic]:
    """Check a model with no estimated factors.

    With a lagged outcome, a loading on any further path would bring a Nickell bias of its own.
    """
    estimator = choice.estimator
    units = estimator.sample.units
    periods = estimator.sample.periods
    assert units is not None and periods is not None
    if type(estimator) in JOINT_ESTIMATORS:
        remedy = Remedy('add factors="auto"')
        if estimator.factors:
            remedy = Remedy('estimate further factors with pfm.Factors("auto", observed=[...])')
    elif not estimator.kind.common_slopes:
        remedy = Remedy('add factors="averages"')
        if estimator.factors:
            remedy = Remedy('compare with the default estimator and factors="auto"')
    else:
        return
    if estimator.mean_regression.lags or min(units.count, periods.max() + 1) > _CHEAP_SIDE:
        return
    diagnostic = Diagnostic(
        "hidden-factor",
        "no hidden factor moves the slopes",
        passed=False,
        message="The residuals hold a common factor to which units respond differently, and "
        "leaving it out biases {terms}: allowing for it moves a slope by about {statistic:.1f} "
        "standard errors.",
        remedies=(remedy,),
    )
    yield from _if_missed(choice, diagnostic)


def _some_found(choice: FactorChoice) -> Diagnostic:
    factors = choice.estimator.factors
    assert factors is not None
    eigenvalues, threshold = choice.eigenvalues
    largest = eigenvalues.max(initial=0.0)
    return Diagnostic(
        "no-factor-found",
        "a factor was found",
        passed=factors.count > 0,
        message='factors="auto" found no factor, so the fit has none: the largest eigenvalue, '
        f"{brief(largest)}, does not stand clear of the threshold, {brief(threshold)}.",
        remedies=(Remedy("give a count to force some"), Remedy("leave factors= out")),
        statistic=largest,
    )


def _standard_errors(estimator: Estimator) -> Floats:
    """Return least squares' standard errors, clustered by unit."""
    assert estimator.sample.units is not None
    sums = estimator.sample.units.sum(estimator.mean_regression.influence())
    return np.linalg.norm(sums, axis=1) + 1e-300


def _means_miss_none(choice: FactorChoice) -> Iterator[Diagnostic]:
    estimator = choice.estimator
    distance = ""
    if choice.missed and choice.missed.material.any():
        try:
            solver = choice.joint
            count = solver.choose_count()
            moves = solver.centre(count).slopes - estimator.mean_regression.slopes
            largest = np.abs(moves / _standard_errors(estimator))[choice.missed.material].max()
            if count:
                distance = (
                    f" With {counted(count, 'factor')} estimated jointly, a slope lies about "
                    f"{largest:.1f} standard errors away."
                )
        except EstimationError:
            distance = ""
    diagnostic = Diagnostic(
        "means-miss-factor",
        "the period means miss no factor that matters",
        passed=False,
        message="The factors from the regressors' period means miss one that matters, so the "
        f"estimate of {{terms}} is biased.{distance}",
        remedies=(Remedy('use factors=pfm.Factors("auto", method="joint")'),),
    )
    yield from _if_missed(choice, diagnostic)


def _joint_checks(choice: FactorChoice) -> Iterator[Diagnostic]:
    factors = choice.estimator.factors
    assert factors is not None
    more = Remedy(f'use factors=pfm.Factors({factors.count + 1}, method="joint")')
    diagnostic = Diagnostic(
        "factor-left",
        "no factor that matters is left",
        passed=False,
        message="A further factor is left in the outcome or the regressors, and it may bias "
        "{terms}: allowing for it moves a slope by about {statistic:.1f} standard errors.",
        remedies=(more, _COMPARE),
    )
    yield from _if_missed(choice, diagnostic)
    if not factors.count:
        return
    strength = choice.joint.strength(factors.count)
    yield Diagnostic(
        "weak-factor",
        "the factors are strong",
        passed=strength >= STRONG,
        message="The last factor is weak, or is only noise: its eigenvalue is {statistic:.1f} "
        "times what noise alone gives. A weak factor is removed only in part, so the slopes may be "
        "biased and their confidence intervals too narrow.",
        remedies=(_COMPARE, Remedy("name the factor, if it is observed, in factors=[...]")),
        statistic=strength,
    )


def _count_is_firm(choice: FactorChoice) -> Diagnostic:
    """Compare the slopes with those at each neighbouring count that the data do not rule out."""
    estimator = choice.estimator
    assert estimator.factors is not None
    count = estimator.factors.count
    neighbours = _joint_neighbours if choice.method == "joint" else _means_neighbours
    errors = _standard_errors(estimator)
    moves = {other: np.abs(move) / errors for other, move in neighbours(choice, count)}
    moves = {other: move * estimator.basis.kept for other, move in moves.items()}
    worst = max(moves, key=lambda other: moves[other].max(), default=count)
    move = moves.get(worst, np.zeros(len(errors)))
    return Diagnostic(
        "fragile-factor-count",
        "the slopes do not hang on the count of factors",
        passed=move.max() < _FRAGILE,
        message="The number of factors is unclear, and it matters: using "
        f"{counted(worst, 'factor')} in place of {count} moves the estimates for {{terms}} by up "
        "to {statistic:.1f} standard errors.",
        remedies=(_COMPARE,),
        terms=tuple(np.flatnonzero(move >= _FRAGILE).tolist()),
        statistic=move.max(),
    )


def _joint_neighbours(choice: FactorChoice, count: int) -> Iterator[tuple[int, Floats]]:
    solver = choice.joint
    # Errors that persist make smooth factors of their own, which look strong once they are fitted.
    resid = solver.table.fill(clipped(solver.centre(count).resid))
    assert choice.estimator.factors is not None
    last = choice.estimator.factors.paths[-1]
    may_be_errors = (
        autocorrelation(solver.table, resid) > _PERSISTENT
        and last[1:] @ last[:-1] > _SMOOTH * (last @ last)
        and solver.left_over(count - 1).largest < STRONG
    )
    plausible = {
        count - 1: may_be_errors or solver.strength(count) < _CLEAR,
        count + 1: count < solver.most_factors and solver.left_over(count).largest > ABOVE_NOISE,
    }
    for other, is_plausible in plausible.items():
        if is_plausible:
            yield other, solver.centre(other).slopes - solver.centre(count).slopes


def _means_neighbours(choice: FactorChoice, count: int) -> Iterator[tuple[int, Floats]]:
    estimator = choice.estimator
    sample = estimator.sample
    factors = estimator.factors
    assert factors is not None and sample.factor_rule is not None
    if not sample.factor_rule.standardize:
        # Raw eigenvalues carry the regressors' units, so nearness to the threshold means nothing.
        return
    ratios = np.append(factors.eigenvalues / factors.threshold, 0.0)
    plausible = {
        count - 1: ratios[count - 1] < _CLEAR_IN_MEANS and (count > 1 or factors.intercept),
        count + 1: ratios[count] > 1 / _CLEAR_IN_MEANS,
    }
    fitted = estimator.mean_regression
    for other, is_plausible in plausible.items():
        if not is_plausible:
            continue
        rule = replace(sample.factor_rule, count=other)
        refitted = type(estimator)(replace(sample, factor_rule=rule)).mean_regression
        is_marginal = 0 < other < count and ratios[other] < _MARGINAL_IN_MEANS
        if other < count and not is_marginal:
            # A factor that is faint in the means may still be unmistakable in the outcome.
            move = refitted.slopes - fitted.slopes
            removed = refitted.resid - fitted.resid + move @ refitted.within_regressors
            if (
                spectrum(PanelTable(sample), fitted.resid, factors, signal=removed).largest
                >= _CLEAR
            ):
                continue
        yield other, refitted.slopes - fitted.slopes
