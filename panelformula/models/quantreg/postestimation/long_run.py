"""Long-run effects: where a dynamic model settles after a lasting change in a regressor."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from panelformula._errors import OptionError, StaticModelError
from panelformula._typing import Floats
from panelformula.base.delta_method import Derived, about_row, of_expression, quantile_of
from panelformula.base.diagnostics import (
    MATERIAL,
    Diagnostic,
    Remedy,
)
from panelformula.formula.counterfactual import outcome_factors
from panelformula.inference.estimates import Estimates
from panelformula.inference.expressions import Expression
from panelformula.linalg.groups import lagged_pairs
from panelformula.models.quantreg.diagnostics import remedies
from panelformula.models.quantreg.diagnostics.diagnose import for_fit
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions, find_lags
from panelformula.report.numbers import listed
from panelformula.report.terms import Spelling, spelling

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\(?|.""", re.DOTALL)
# Of a regressor that was lagged by hand: a year of months.
_LONGEST_LAG = 12
_UNSTABLE = Diagnostic(
    "no-long-run",
    "shocks die out",
    passed=False,
    message="{terms} has no long-run effect, and is NaN: the lags imply that a shock never dies "
    "out.",
    remedies=(remedies.MODEL_THE_CHANGE, remedies.ADD_PERIOD_EFFECTS),
)


class Adjustment(NamedTuple):
    """The speed of adjustment, ``constant - weights @ params``, which divides every effect."""

    constant: float
    weights: Floats

    def at(self, params: Floats) -> float:
        """Return the speed at these coefficients."""
        return float(self.constant - self.weights @ params)


def long_run(fit: LabelledFit, found: Estimates, alpha: float, method: str) -> list[Derived]:
    """Return a row for each regressor and quantile."""
    speed, lagged = _adjustment(fit, found.terms)
    others = [t for t in found.terms if t not in {"Intercept", *lagged, *fit.binding.added}]
    groups = _with_their_lags(fit, others)
    if not lagged and len(groups) == len(others):
        raise StaticModelError(
            "The model is static, so its long-run effects are its coefficients. For dynamics, add "
            f"lag({fit.design.outcome}) or lags of a regressor."
        )
    if not groups:
        raise OptionError("The model has only the outcome's own lags. Add a regressor.")
    rows = []
    for name, members in groups.items():
        ratio = partial(_ratio, np.isin(found.terms, members).astype(float), speed)
        for one in found.vectors():
            row = of_expression(one, name, Expression(ratio, [speed.at]), alpha, method)
            if speed.at(one.values[0]) <= 0:
                row.table.loc[:, "estimate":"conf_high"] = np.nan
                row = Derived(
                    row.table, for_fit(fit, [about_row(_UNSTABLE, name, quantile_of(one))])
                )
            rows.append(row)
    return rows


def nickell_diagnostics(fit: LabelledFit, found: Estimates) -> list[Diagnostic]:
    """Say if lags are left with Nickell's bias, ``(1 + rho) / T``, and it matters."""
    estimator, (speed, lagged) = fit.core.estimator, _adjustment(fit, found.terms)
    if fit.core.correction or not lagged or not estimator.sample.absorbs_unit:
        return []
    one = found.vector(len(found.values) // 2)
    bias = (2 - speed.at(one.values[0])) / estimator.sample.mean_length
    return [
        Diagnostic(
            "long-run-nickell-bias",
            "lags have no Nickell bias",
            passed=bool(bias < MATERIAL * np.sqrt(speed.weights @ one.cov @ speed.weights)),
            message="The Nickell bias of {terms} is uncorrected, which makes long-run effects too "
            "small.",
            remedies=(Remedy("use bias_corrected().long_run()"),),
            terms=tuple(lagged),
        )
    ]


def _ratio(picked: Floats, speed: Adjustment, params: Floats) -> Floats:
    return np.divide(picked @ params, speed.at(params))


def _adjustment(fit: LabelledFit, terms: Sequence[str]) -> tuple[Adjustment, list[str]]:
    """Return the speed of adjustment, and the terms that hold the outcome's past."""
    design = fit.design
    if re.search(r"\blead\(.*,", design.outcome):
        raise OptionError(
            f"{design.outcome} is a projection, which has no long run of its own. Fit the outcome "
            "on its lags, or read a long horizon of local_projections()."
        )
    sums: dict[str, tuple[float, bool]] = {}
    if design.unit:
        lags = find_lags(design.panel_data())
        for j, weights, carried in zip(lags.columns, lags.weights, lags.carried, strict=True):
            if j < len(design.terms):
                sums[design.terms[j]] = float(weights.sum()), bool(carried)
    outcome = spelling(_unshifted(design.outcome))
    sums |= {term: (1.0, False) for term in terms if spelling(_unshifted(term)) == outcome}
    sums = {term: each for term, each in sums.items() if term in terms}
    past = [*outcome_factors(fit.source, design), *sums]
    if odd := [t for t in terms if t not in {*sums, *fit.binding.added} and _holds(t, past)]:
        raise OptionError(
            f"The outcome's past enters through {listed(odd)}, so a regressor has no one long-run "
            "effect. Write the one you want for delta_method()."
        )
    # In an error-correction model the change settles at zero, and only the lagged level is left.
    corrects = any(carried for _, carried in sums.values())
    used = {term: total for term, (total, carried) in sums.items() if carried == corrects}
    weights = np.array([used.get(term, 0.0) for term in terms])
    return Adjustment(float(not corrects), weights), list(sums)


def _holds(term: str, factors: Sequence[str]) -> bool:
    return any(re.search(rf"(?<![\w.]){re.escape(each)}(?![\w.])", term) for each in factors)


def _with_their_lags(fit: LabelledFit, terms: Sequence[str]) -> dict[str, list[str]]:
    """Group each regressor with its lags and leads. Its differences die out, and are left out."""
    sources = _lagged_by_hand(fit, terms)
    groups: dict[Spelling, list[str]] = {}
    for term in terms:
        groups.setdefault(spelling(_unshifted(sources.get(term, term))), []).append(term)
    named = {}
    for key, members in groups.items():
        name = _unshifted(sources.get(members[0], members[0]))
        level = spelling(_unshifted(name, ("diff(",)))
        if level == key or level not in groups:
            # A term such as I(x - lag(x)) would lose its meaning with its lag.
            named[members[0] if len(members) == 1 and name.startswith("I(") else name] = members
    return named


def _lagged_by_hand(fit: LabelledFit, terms: Sequence[str]) -> dict[str, str]:
    """Return, for each column that is another's lag, the column that its chain starts from."""
    data, names = fit.design.panel_data(), fit.design.terms
    if data.units is None:
        return {}
    columns = {term: data.regressors[names.index(term)] for term in terms if "[" not in term}
    sources: dict[str, str] = {}
    for lag in range(1, _LONGEST_LAG + 1):
        early, late = lagged_pairs(data.units, calendar_positions(data), lag)
        varying = [t for t, x in columns.items() if len(early) and np.ptp(x[early]) > 0]
        before = {hash(columns[term][early].tobytes()): term for term in varying}
        for term, x in columns.items():
            source = before.get(hash(x[late].tobytes()), term)
            source = sources.get(source, source)
            if source != term and term not in sources:
                sources = {k: source if v == term else v for k, v in sources.items()}
                sources[term] = source
    return sources


def _unshifted(term: str, shifts: Sequence[str] = ("lag(", "lead(")) -> str:
    """Replace each call such as ``lag(x, 2)`` with its first argument."""
    kept: list[str] = []
    brackets: list[str] = []
    for token in _TOKEN.findall(term):
        hidden = "periods" in brackets
        if token[-1] in "([{" and token[0] not in "`'\"":
            brackets.append("shift" if token in shifts else "other")
            hidden |= token in shifts
        elif token in ")]}" and brackets:
            hidden |= brackets.pop() != "other"
        elif token == "," and brackets[-1:] == ["shift"]:
            brackets[-1], hidden = "periods", True
        kept += [token] * (not hidden)
    return "".join(kept)
