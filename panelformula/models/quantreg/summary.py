"""The summary of a linear fit, at one quantile or several."""

from contextlib import suppress
from itertools import compress

import pandas as pd

from panelformula._errors import EstimationError
from panelformula.data.accounting import sample_facts
from panelformula.models.quantreg.corrections import CORRECTIONS
from panelformula.models.quantreg.diagnostics.notes import notes
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation import instruments
from panelformula.models.quantreg.postestimation.joint_tests import zero_means
from panelformula.report.caveats import UNCORRECTED_MARK, caveats_among
from panelformula.report.numbers import Number, brief, listed, span
from panelformula.report.summary import Summary
from panelformula.report.tables import Column, coefficient_table


def summarize(fit: LabelledFit, ks: range, alpha: float, more: list[tuple[str, str]]) -> Summary:
    """Build the summary of these quantiles, ending its facts with `more`."""
    core, quantiles = fit.core, fit.core.plan.quantiles
    estimator = core.estimator
    tidy = pd.concat([fit.coefficients(k).tidy(alpha, q=quantiles[k]) for k in ks])
    tables = [coefficient_table(_marked(fit, tidy), alpha, within="q" if len(ks) > 1 else None)]
    for k, name in enumerate(estimator.component_names, len(quantiles)):
        tidy = _marked(fit, fit.coefficients(k).tidy(alpha))
        tables.append(coefficient_table(tidy, alpha, title=f"{name.capitalize()} coefficients"))
    timed = fit.design.time or not estimator.needs_unit
    given = " and the fixed effects" * bool(fit.binding.effects)
    facts = [
        ("Formula", fit.source.formula.text),
        ("Quantile" + "s" * (len(ks) > 1), listed((quantiles[k] for k in ks), 20)),
        ("Estimator", estimator.title + ", with factors (Chen 2024)" * bool(estimator.factors)),
        ("Meaning", estimator.meaning.format(outcome=fit.design.outcome, effects=given)),
        *[("Correction", _correction(fit))] * bool(fit.correctable or core.choice),
        *(each for each in sample_facts(fit.design, fit.dropped) if each[0] != "Time" or timed),
        *_effects(fit),
        *instruments.facts(fit),
        *_means(fit, ks),
        ("Covariance", core.plan.covariance.describe()),
        *_tuning(fit, ks),
        *more,
    ]
    title = (
        "Panel quantile regression"
        if fit.design.effects or fit.correctable
        else "Pooled quantile regression"
    )
    lines = [note.line for note in notes(fit, ks)]
    return Summary(title, facts, tables, lines)


def _correction(fit: LabelledFit) -> str:
    """Name the correction and, if it was chosen for the user, say why."""
    method, choice = fit.core.correction, fit.core.choice
    title = CORRECTIONS[method].title if method else "none"
    if choice is None:
        return title
    if method is None:
        return f"none needed, since {choice.reason}"
    marked = () if choice.terms is None else compress(fit.design.terms, choice.terms)
    return f"{title}, chosen because {choice.reason.format(terms=listed(marked))}"


def _means(fit: LabelledFit, ks: range) -> list[tuple[str, str]]:
    with suppress(EstimationError):
        if fit.binding.added:
            test = zero_means(fit, ks)
            return [
                (
                    "Means are zero",
                    f"Wald {test.statistic:.2f}, df {test.df}, p = {test.pvalue:.4f}",
                )
            ]
    return []


def _marked(fit: LabelledFit, tidy: pd.DataFrame) -> pd.DataFrame:
    left = fit.uncorrected_terms
    return tidy.assign(term=[term + UNCORRECTED_MARK * (term in left) for term in tidy["term"]])


def _effects(fit: LabelledFit) -> list[tuple[str, str]]:
    factors, effects = fit.core.estimator.factors, fit.binding.effects
    facts = []
    if len(effects) > fit.core.estimator.sample.absorbs_unit:
        facts.append(("Fixed effects", ", ".join(f"{e.name} ({len(e.labels):,})" for e in effects)))
    if factors is not None:
        rule = factors.sample.factor_rule
        parts = [f"{factors.count} estimated"]
        if rule is not None and rule.count is None:
            values = listed(map(brief, factors.eigenvalues))
            parts[0] += f" (eigenvalues {values}; threshold {brief(factors.threshold)})"
        if used := fit.factor_names[: factors.observed_kept.sum()]:
            parts.append(f"observed {listed(used)}")
        if idle := [name for name in fit.source.observed if name not in used]:
            parts.append(f"{listed(idle)} adds nothing to the others")
        parts.append("a unit intercept" if factors.intercept else "no unit intercept")
        facts.append(("Factors", "; ".join(parts)))
    return facts


def table_column(fit: LabelledFit, k: int, alpha: float) -> Column:
    """Return one quantile's column of `etable`."""
    core, design, q = fit.core, fit.design, fit.core.plan.quantiles[k]
    facts = {
        "Factors": str(len(fit.factor_names)) if core.estimator.factors else "",
        "Estimator": core.estimator.name,
        "Correction": core.correction or "none" * fit.correctable,
        "Standard errors": core.plan.covariance.label(),
        "Observations": Number(f"{len(design.y):,}"),
        "Units": Number(f"{len(design.unit.labels):,}" if design.unit else ""),
    }
    return Column(
        (design.outcome, f"q = {q:g}"),
        fit.coefficients(k).tidy(alpha).set_index("term"),
        facts,
        [each.name for each in fit.binding.effects],
        fit.uncorrected_terms,
        caveats_among(notes(fit, range(k, k + 1))),
    )


def _tuning(fit: LabelledFit, ks: range) -> list[tuple[str, str]]:
    tunings = [fit.core.estimates[k].tuning for k in ks]
    facts = []
    if widths := [each.bandwidth for each in tunings if each.bandwidth]:
        facts.append(
            (
                "Bandwidth",
                span(widths) + f" (order-{tunings[0].kernel} kernel)" * bool(tunings[0].kernel),
            )
        )
    if tunings[0].penalty is not None:
        facts.append(("Penalty", brief(tunings[0].penalty)))
    return facts
