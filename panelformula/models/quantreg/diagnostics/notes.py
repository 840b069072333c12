"""What a reader of a linear fit should know: each note, and whether it is also a warning."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelformula._errors import ConvergenceWarning, InferenceWarning
from panelformula.data.accounting import describe_failures
from panelformula.inference.checks import Check
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.corrections.choice import UNHALVED, unhalved_share
from panelformula.models.quantreg.corrections.jackknife import holds_level
from panelformula.models.quantreg.diagnostics.common_shocks import cross_sectional_dependence
from panelformula.models.quantreg.diagnostics.instrument_strength import WEAK
from panelformula.models.quantreg.estimators.iv import Instrumented
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.report import caveats
from panelformula.report.caveats import Note
from panelformula.report.findings import DIAGNOSTIC_COLUMNS
from panelformula.report.numbers import brief, counted, listed
from panelformula.smoothing.scale import quantile

# The bias falls as 1/T, and the source papers still correct it at this length.
_SHORT_PANEL = 50
# Of the rows: on the fit beyond those that must be, and at one value of the raw outcome.
_TIED_SHARE = 0.05
_ATOM_SHARE = 0.25
# Under this, a clustered standard error is itself off by a quarter: 1 / sqrt(2 * 9).
_FEW_CLUSTERS = 10
# Under this, the t critical value is more than 9% above the normal one.
_FEW_DF = 15


def notes(fit: LabelledFit, ks: range) -> list[Note]:
    """Return the notes on these quantiles."""
    sources = (_solver, _assumptions, _tails, _correction, _covariance, _failed_checks)
    return list(dict.fromkeys(note for source in sources for note in source(fit, ks)))


def give_warnings(fit: LabelledFit, ks: range) -> None:
    """Raise the caveats, but not those that the uncorrected fit has raised."""
    caveats.give_warnings(notes(fit, ks), notes(fit.plain, ks) if fit.plain else [])


def diagnostics_table(fit: LabelledFit, ks: range) -> pd.DataFrame:
    """Return every check of these quantiles, and then any caveat that no check lies behind."""
    core, data, checks = fit.core, fit.core.estimator.sample, _checks(fit, ks)
    if data.units is not None and data.periods is not None:
        checks.append(cross_sectional_dependence(core.estimator))
    rows: list[tuple[object, ...]] = []
    for check in checks:
        at = "" if check.k is None or len(ks) == 1 else f" at q = {core.plan.quantiles[check.k]:g}"
        term = "" if check.term is None else fit.names[check.term]
        advice = "" if check.passed else check.advice
        rows.append((check.name + at, term, check.statistic, check.p_value, check.passed, advice))
    for name, source in _PLAIN_CHECKS.items():
        advice = " ".join(caveats.caveats_among(source(fit, ks)))
        rows.append((name, "", np.nan, np.nan, not advice, advice))
    return pd.DataFrame(rows, columns=list(DIAGNOSTIC_COLUMNS)).astype({"passed": bool})


def _checks(fit: LabelledFit, ks: range) -> list[Check]:
    found = [check for check in fit.core.checks if check.k is None or check.k in ks]
    return found + [
        Check(
            "strong instruments (F)",
            each.conditional_f,
            each.p_value,
            each.conditional_f >= WEAK,
            "Report conf_set(), which holds however weak they are.",
            "The instruments are weak for {terms} (first-stage F = {statistic:.1f}), so its "
            "estimate is biased and its confidence interval unreliable.",
            each.place,
        )
        for each in fit.first_stage
    ]


def _failed_checks(fit: LabelledFit, ks: range) -> Iterator[Note]:
    """Yield one caveat for each kind of check that fails, naming where it does."""
    failed = [check for check in _checks(fit, ks) if check.caveat and not check.passed]
    for name in dict.fromkeys(check.name for check in failed):
        alike = [check for check in failed if check.name == name]
        terms = dict.fromkeys(fit.names[each.term] for each in alike if each.term is not None)
        quantiles = dict.fromkeys(
            fit.core.plan.quantiles[each.k] for each in alike if each.k is not None
        )
        worst = max(each.statistic for each in alike)
        text = alike[0].caveat.format(
            terms=listed(terms), quantiles=listed(quantiles), statistic=worst
        )
        yield Note(f"{text} {alike[0].advice}", InferenceWarning)


def _length(fit: LabelledFit) -> float:
    """Return the mean number of observations a unit."""
    units = fit.core.estimator.sample.units
    return len(fit.design.y) / (units.count if units else 1)


def _solver(fit: LabelledFit, ks: range) -> Iterator[Note]:
    core = fit.core
    estimates = [core.estimates[k] for k in ks]
    if stalled := [core.estimates[k].q for k in ks if not core.converged[k]]:
        fault = "those estimates are not the optimum. Raise maxiter or tol."
        if isinstance(core.estimator, Instrumented) and core.plan.tuning.maxiter is None:
            fault = "those estimates only nearly solve the equations, as weak instruments allow."
        yield Note(
            f"The solver did not converge at q = {listed(stalled)}, so {fault}", ConvergenceWarning
        )
    y, shares = fit.design.y, {}
    for each in estimates:
        atom = np.count_nonzero(y == quantile(y, each.q)) / len(y)
        shares[each.q] = max(each.tied, atom * (atom > _ATOM_SHARE))
    if tied := [q for q, share in shares.items() if share > _TIED_SHARE]:
        yield Note(
            f"At q = {listed(tied)} up to {max(shares.values()):.0%} of the observations are tied. "
            "The outcome has no density there, so the estimate may not be unique and its standard "
            "errors are unreliable. Try other quantiles, or add uniform noise to a count outcome.",
            InferenceWarning,
        )


def _assumptions(fit: LabelledFit, ks: range) -> Iterator[Note]:
    estimator, design = fit.core.estimator, fit.design
    for estimate in (fit.core.estimates[k] for k in ks):
        yield from map(Note, estimator.notes(estimate))
        yield from (Note(text, InferenceWarning) for text in estimator.caveats(estimate))
    if not estimator.dynamic and (lagged := fit.source.lagged_outcomes(design)):
        yield Note(
            f"{listed(lagged)} holds the outcome's own past, and this estimator uses its mean over "
            "all periods, which biases it. Use the default estimator for a dynamic model.",
            InferenceWarning,
        )
    nested = design.unit and all(
        constant_within(design.unit.codes, g.codes) for g in design.groups[:1]
    )
    if estimator.needs_unit and len(design.groups) == 1 and not nested:
        yield Note(
            "The clusters split units, so the standard errors miss the first step's error. "
            "Cluster by the unit, or by a column that is fixed within units.",
            InferenceWarning,
        )


def _tails(fit: LabelledFit, ks: range) -> Iterator[Note]:
    sample = fit.core.estimator.sample
    tails = {q: min(q, 1 - q) + 1e-9 for q in (fit.core.plan.quantiles[k] for k in ks)}
    if bare := [q for q, tail in tails.items() if tail * len(sample.outcome) < 5 + len(fit.terms)]:
        yield Note(
            f"At q = {listed(bare)} the whole sample has too few observations in the tail for "
            "reliable standard errors. Use a quantile nearer the median, or more data.",
            InferenceWarning,
        )
    estimator, length = fit.core.estimator, _length(fit)
    if (
        estimator.has_unit_parameters
        and estimator.incidental
        and (thin := [q for q, tail in tails.items() if tail * length < 2])
    ):
        fewest = min(tails.values()) * length
        yield Note(
            f"At q = {listed(thin)} each unit has too few observations for that tail (as few as "
            f"{brief(round(fewest, 2))} expected beyond the quantile, where 2 are needed). Some "
            "bias may remain after correction.",
            InferenceWarning if fewest < 0.5 else None,
        )


def _unrecognised_lags(fit: LabelledFit) -> list[str]:
    """Return the terms built from the outcome's own past that are not linear in it."""
    design, estimator = fit.design, fit.core.estimator
    pasts = [name for name in fit.source.lagged_outcomes(design) if design.outcome in name]
    found = np.setdiff1d(
        np.flatnonzero(estimator.basis.kept), estimator.mean_regression.lags.columns
    )
    return [design.terms[j] for j in found if any(name in design.terms[j] for name in pasts)]


def _correction(fit: LabelledFit, ks: range) -> Iterator[Note]:
    core, sample = fit.core, fit.core.estimator.sample
    if core.correction is None:
        units, length = sample.units, _length(fit)
        biased = core.estimator.has_unit_parameters and core.estimator.incidental
        if units and biased and (length < _SHORT_PANEL or units.count > length):
            yield Note(
                f"With {brief(round(length, 1))} observations a unit the panel is short, so the "
                "coefficients have an incidental-parameter bias (with a lagged outcome, a Nickell "
                "bias). Use .bias_corrected()."
            )
        return
    if core.correction == "simulation" and (missed := _unrecognised_lags(fit)):
        yield Note(
            f"The simulation takes {listed(missed)} as exogenous, since it is not a plain lag of "
            "the "
            'outcome, so its Nickell bias remains. Compare with bias_corrected("jackknife").',
            InferenceWarning,
        )
    if left := fit.uncorrected_terms:
        held = holds_level(core.estimator, core.corrected)
        yield Note(
            f"Left uncorrected, since one half of the panel cannot identify them: {listed(left)}. "
            "They keep the uncorrected estimate and its error"
            + (", but for a shift of the intercept that holds the fit's mean." if held else ".")
            + ' bias_corrected("simulation") needs no halves.'
            * ("simulation" in core.estimator.corrections),
            InferenceWarning,
        )
    if core.correction == "jackknife" and sample.units and core.estimator.min_rows > 1:
        least = 2 * core.estimator.min_rows
        if (share := unhalved_share(core.estimator)) > UNHALVED:
            yield Note(
                f"{share:.0%} of the observations are in units too short to halve (under {least}), "
                "so the jackknife removes only part of their bias."
            )
    if fit.design.time is None and not core.estimator.needs_unit:
        yield Note(
            "The correction took each unit's row order as its time order. If that is wrong, name "
            f"the period with time=.{fit.source.why_no_time}",
            InferenceWarning if fit.source.why_no_time else None,
        )


def _covariance(fit: LabelledFit, ks: range) -> Iterator[Note]:
    core = fit.core
    error, count = core.uncertainty, min(core.plan.covariance.clusters.counts)
    if error.repaired:
        yield Note("The covariance came out indefinite, and was raised until it was not.")
    if count < _FEW_CLUSTERS:
        yield Note(
            f"With only {counted(count, 'cluster')}, the standard errors are themselves noisy."
        )
    elif narrow := [fit.names[j] for j in fit.kept if error.narrow[ks][:, j].any()]:
        yield Note(
            f"One or two clusters carry nearly all the information on {listed(narrow)}"
            + ", in the sample or in a subpanel" * (core.correction == "jackknife")
            + ". No clustered standard error holds there, and it can be far too small.",
            InferenceWarning,
        )
    df = error.df[ks][:, fit.kept].min(axis=0)
    if (noisy := df < min(_FEW_DF, error.joint_df)).any():
        yield Note(
            f"The standard errors of {listed(np.array(fit.terms)[noisy])} are themselves noisy, "
            f"so their tests and intervals use as few as {df.min():.0f} degrees of freedom."
        )
    if error.draws is None:
        return
    if error.failed:
        yield Note(describe_failures(error.failed, len(error.draws)), InferenceWarning)
    if (lost := np.isnan(error.draws[:, 0, fit.kept]).sum(axis=0)).any():
        yield Note(
            f"Up to {lost.max():,} bootstrap draws could not identify "
            f"{listed(np.array(fit.terms)[lost > 0])}, and were left out for those terms.",
            InferenceWarning,
        )


_PLAIN_CHECKS = {
    "solver converged, with few ties": _solver,
    "the estimator's own assumptions": _assumptions,
    "enough observations in the tails": _tails,
    "correction reached every term": _correction,
    "enough clusters or draws": _covariance,
}
