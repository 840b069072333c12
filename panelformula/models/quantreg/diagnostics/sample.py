"""Whether the sample can support the quantiles and the estimator that were asked for."""

from collections.abc import Iterator

import numpy as np

from panelformula._errors import ConvergenceWarning
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.diagnostics.remedies import USE_CENTRAL_QUANTILE, USE_MUNDLAK
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.smoothing.scale import quantile

# Shares of the observations: on the fit beyond those that must be, and at one value of the outcome.
_TIED_SHARE = 0.05
_ATOM_SHARE = 0.25
# Observations beyond the quantile, besides one for each coefficient, that a density estimate needs.
_FEWEST_IN_TAIL = 5
# Observations beyond the quantile that a unit should expect. Under the first its fixed effect rests
# on its extreme value, and under the second most units have no observation there at all.
_THIN_UNIT_TAIL = 2
_EMPTY_UNIT_TAIL = 0.5


def diagnose(fit: LabelledFit, selected: range) -> Iterator[Diagnostic]:
    """Yield the checks of the solver, of ties, of the tails and of the estimator's assumptions."""
    yield _converged(fit, selected)
    yield _few_ties(fit, selected)
    yield from _estimator_suits(fit)
    # The tolerance keeps 1 - 0.9 from falling short of 0.1.
    tails = {q: min(q, 1 - q) + 1e-9 for q in fit.quantiles(selected)}
    yield _sample_tail(fit, tails)
    if fit.core.estimator.has_unit_parameters and fit.core.estimator.kind.incidental:
        yield from _unit_tails(fit, tails)


def _converged(fit: LabelledFit, selected: range) -> Diagnostic:
    core = fit.core
    stalled = tuple(core.estimates[k].q for k in selected if not core.converged[k])
    consequence = "are not the optimum"
    remedies: tuple[Remedy, ...] = (Remedy("raise maxiter or tol"),)
    if core.estimator.solves_equations and core.plan.tuning.maxiter is None:
        consequence = "only nearly solve the equations, as can happen with weak instruments"
        remedies = ()
    return Diagnostic(
        "not-converged",
        "solver converged",
        passed=not stalled,
        message="The solver did not converge at q = {quantiles}, so those estimates "
        f"{consequence}.",
        remedies=remedies,
        quantiles=stalled,
        category=ConvergenceWarning,
    )


def _few_ties(fit: LabelledFit, selected: range) -> Diagnostic:
    outcome = fit.design.y
    shares = {}
    for k in selected:
        estimate = fit.core.estimates[k]
        atom = np.count_nonzero(outcome == quantile(outcome, estimate.q)) / len(outcome)
        shares[estimate.q] = max(estimate.tied, atom if atom > _ATOM_SHARE else 0.0)
    tied = tuple(q for q, share in shares.items() if share > _TIED_SHARE)
    return Diagnostic(
        "tied-outcome",
        "few tied observations",
        passed=not tied,
        message="At q = {quantiles} up to {statistic:.0%} of the observations are tied. The "
        "outcome has no density there, so the estimate may not be unique and its standard errors "
        "are unreliable.",
        remedies=(Remedy("try other quantiles"), Remedy("add uniform noise to a count outcome")),
        quantiles=tied,
        statistic=max(shares.values()),
    )


def _estimator_suits(fit: LabelledFit) -> Iterator[Diagnostic]:
    estimator = fit.core.estimator
    design = fit.design
    lagged = tuple(fit.source.lagged_outcomes(design)) if estimator.kind.pools_units else ()
    yield Diagnostic(
        "lagged-outcome",
        "the estimator's own assumptions",
        passed=not lagged,
        message="{terms} holds the outcome's own past, and this estimator uses its mean over all "
        "periods, which biases it.",
        remedies=(Remedy("use the default estimator for a dynamic model"),),
        terms=lagged,
    )
    if estimator.kind.unit_regressions and design.unit and len(design.groups) == 1:
        yield Diagnostic(
            "clusters-split-units",
            "clusters hold whole units",
            passed=constant_within(design.unit.codes, design.groups[0].codes),
            message="The clusters split units, so the standard errors miss the error of the first "
            "step.",
            remedies=(Remedy("cluster by the unit, or by a column that is fixed within units"),),
        )


def _sample_tail(fit: LabelledFit, tails: dict[float, float]) -> Diagnostic:
    needed = _FEWEST_IN_TAIL + len(fit.terms)
    bare = tuple(q for q, tail in tails.items() if tail * len(fit.design.y) < needed)
    return Diagnostic(
        "thin-tail",
        "enough observations in the tails",
        passed=not bare,
        message="At q = {quantiles} the whole sample has too few observations in the tail for "
        "reliable standard errors.",
        remedies=(USE_CENTRAL_QUANTILE, Remedy("add data")),
        quantiles=bare,
    )


def _unit_tails(fit: LabelledFit, tails: dict[float, float]) -> Iterator[Diagnostic]:
    """Yield a caveat or a note where a unit expects few observations beyond the quantile."""
    expected = {q: tail * fit.observations_per_unit for q, tail in tails.items()}
    thin = tuple(q for q, count in expected.items() if count < _THIN_UNIT_TAIL)
    if not thin:
        return
    fewest = min(expected.values())
    message = (
        "At q = {quantiles} each unit has too few observations in the tail. On average as few as "
        "{statistic:.2g} lie beyond the quantile, and with under 2 some bias may remain after "
        "correction."
    )
    if fewest >= _EMPTY_UNIT_TAIL:
        yield Diagnostic.note("thin-unit-tails", message, quantiles=thin, statistic=fewest)
        return
    median_helps = fit.observations_per_unit / 2 >= _THIN_UNIT_TAIL
    yield Diagnostic(
        "thin-unit-tails",
        "each unit has observations in the tail",
        passed=False,
        message=message,
        remedies=(USE_CENTRAL_QUANTILE, USE_MUNDLAK) if median_helps else (USE_MUNDLAK,),
        quantiles=thin,
        statistic=fewest,
    )
