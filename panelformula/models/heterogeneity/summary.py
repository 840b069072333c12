"""The summary of a fit of heterogeneous dynamics, and its columns in `etable`."""

from collections.abc import Sequence
from itertools import compress

import pandas as pd

from panelformula.data.accounting import sample_facts
from panelformula.models.heterogeneity.checks import FEWEST_PERIODS
from panelformula.models.heterogeneity.fit import DynamicsFit
from panelformula.report.caveats import Note
from panelformula.report.markup import Table
from panelformula.report.numbers import Number, brief, counted, listed, number
from panelformula.report.summary import Summary
from panelformula.report.tables import Column, coefficient_table

# The shortest series that Okui and Yanagi (2020) simulate; its halves have six periods.
_SHORT_SERIES = 12


def summarize(
    fit: DynamicsFit,
    tidy: pd.DataFrame,
    tests: pd.DataFrame | None,
    alpha: float,
    caveats: Sequence[Note],
) -> Summary:
    """Build the summary from the tidy moments and any tests between groups."""
    design, sizes = fit.design, fit.units.sizes[fit.members]
    facts = [("Formula", fit.formula), ("Correction", fit.correction or "none")]
    facts += sample_facts(design, fit.dropped, sizes)
    if fit.lost_units:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in fit.lost_units.items())
        facts.append(("Units dropped", reasons))
    slopes = zip(design.terms, fit.first.slopes, strict=True)
    removed = [
        f"{name} (slope {brief(slope)})" for name, slope in compress(slopes, fit.first.basis.kept)
    ]
    if removed := removed + [f"{each.name} effects" for each in design.effects[1:]]:
        facts.append(("Removed first", listed(removed, 12)))
    if design.groups:
        counts = (
            f"{k} ({counted(n, 'unit')})"
            for k, n in zip(fit.grouping.labels, fit.grouping.runs.sizes.tolist(), strict=True)
        )
        facts.append(("Groups", f"{design.groups[0].name} = {listed(counts, 12)}"))
    tables = [
        coefficient_table(tidy, alpha, within="group" if design.groups else None, tests=False)
    ]
    if tests is not None:
        rows = [
            [term, number(statistic, 2, 1.0), number(pvalue, 3, 1.0)]
            for term, statistic, _, pvalue in tests.itertuples()
        ]
        tables.append(
            Table([["", "Wald", "p-value"]], rows, "Is the moment the same in all groups?")
        )
    notes = ["Note: mean(acor1) is the mean across units of each unit's own first autocorrelation."]
    notes = notes if fit.lags else []
    if fit.correction is None:
        notes.append(
            f"Note: Each unit's statistics come from {brief(round(sizes.mean(), 1))} periods, so "
            "they are noisy and their autocorrelations are too low. Use .bias_corrected()."
        )
    elif (
        FEWEST_PERIODS
        <= sizes.mean()
        < _SHORT_SERIES * (1.5 if fit.correction == "third-order" else 1)
    ):
        notes.append(
            "Note: The subpanels of so short a series have only a few periods each, and much of "
            "the bias can remain. A corrected variance or correlation can fall outside its range."
        )
    if (tidy["estimate"][tidy["term"].str.startswith("var")] < 0).any():
        notes.append(
            "Note: A corrected variance can fall below zero. If its confidence interval holds "
            "zero, read it as no evidence that the units differ."
        )
    notes += [each.line for each in caveats]
    return Summary("Heterogeneous dynamics (Okui and Yanagi 2020)", facts, tables, notes)


def table_columns(fit: DynamicsFit, tidy: pd.DataFrame, caveats: Sequence[str]) -> list[Column]:
    """Return a column a group. The caveats are the whole fit's, so every column has them."""
    design, (labels, order, runs) = fit.design, fit.grouping
    estimates, height = tidy.set_index("term"), len(tidy) // len(labels)
    observations = runs.sum(fit.units.sizes[fit.members[order]])
    columns = []
    for g, label in enumerate(labels):
        facts = {
            "Estimator": "heterogeneity",
            "Correction": fit.correction or "none",
            "Standard errors": f"by {design.effects[0].name}",
            "Observations": Number(f"{observations[g]:,}"),
            "Units": Number(f"{runs.sizes[g]:,}"),
        }
        head = f"{design.groups[0].name} = {label}" if design.groups else "all units"
        columns.append(
            Column(
                header=(design.outcome, head),
                estimates=estimates.iloc[g * height : (g + 1) * height],
                facts=facts,
                effects=[each.name for each in design.effects],
                caveats=caveats,
            )
        )
    return columns
