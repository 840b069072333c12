"""The summary of nonparametric quantile curves."""

from collections.abc import Sequence

import numpy as np

from panelformula.data.accounting import sample_facts
from panelformula.models.npquantreg.fit import CurveFit
from panelformula.report.caveats import Note
from panelformula.report.markup import Table
from panelformula.report.numbers import brief, listed, number, span
from panelformula.report.summary import Summary
from panelformula.smoothing.scale import quantile

# The quartiles and the usual tails, at which the summary reads each curve.
_PERCENTILES = (5, 25, 50, 75, 95)


def summarize(fit: CurveFit, caveats: Sequence[Note]) -> Summary:
    """Describe the fit, and read its curves at a few values of each regressor."""
    design, plan, locality = fit.design, fit.plan, fit.plan.locality
    errors = "symmetric, the same distribution everywhere"
    if locality.columns:
        pairs = zip(locality.columns, locality.bandwidths, strict=True)
        widths = listed(f"{design.terms[j]} (bandwidth {brief(h)})" for j, h in pairs)
        errors = f"symmetric, with a distribution that varies with {widths}"
    cutoff = span(distribution.cutoff for distribution in fit.curves.distributions)
    facts = [
        ("Formula", fit.source.formula.text),
        *sample_facts(design, fit.dropped),
        ("Basis", f"{fit.basis}: {listed((f'{k} df {v}' for k, v in fit.df.items()), 12)}"),
        ("Errors", errors),
        ("Cut-off", cutoff + (", as given" if plan.cutoff else ", then the decay is carried on")),
    ]
    scale, rules = float(np.abs(fit.curves.mean.resid).mean()) / 10, []
    rows: list[list[str]] = []
    for j in fit.shown:
        values = np.array([quantile(design.x[j], level / 100) for level in _PERCENTILES])
        x = fit.along(j, values)
        rules.append(len(rows))
        for k, cells in enumerate(np.vstack([fit.mean(x), fit.quantiles(x)]).T):
            lead = [design.terms[j] * (k == 0), f"{_PERCENTILES[k]}%", number(values[k])]
            rows.append(lead + [number(cell, 4, scale) for cell in cells])
    header = ["", "percentile", "value", "mean", *(f"q = {q:g}" for q in plan.quantiles)]
    others = " Other regressors are at their medians." * (len(fit.used) > 1)
    notes = [
        f"Note: The outcome of the average unit.{others} conf_int() gives confidence intervals."
    ]
    if persistence := fit.curves.rho:
        notes.append(
            f"Note: The residuals' autocorrelation is about {persistence:.2f}, so the error's "
            "distribution comes from observations half a series apart and not from neighbours."
        )
    notes += [each.line for each in caveats]
    table = Table([header], rows, labels=2, rules=rules)
    return Summary("Nonparametric quantile curves (Yan and Li 2018)", facts, [table], notes)
