"""Finding an event study among a fit's terms, and testing its earlier periods."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula.base.diagnostics import (
    Diagnostic,
    Remedy,
)
from panelformula.inference.estimates import Estimates
from panelformula.inference.joint_tests import JointTest, all_zero
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.report.numbers import listed
from panelformula.report.terms import find_term, terms_holding

_EXAMPLE = "as in y ~ C(k, Treatment(-1)):treated | id + year"


class EventStudy(NamedTuple):
    """The event `times` in order, each with its term or None at a reference.

    `onset` is the place of the first treated period, if known.
    """

    times: list[Any]
    terms: list[str | None]
    onset: int | None

    @property
    def earlier(self) -> list[str]:
        """The terms of the periods before the event."""
        return [term for term in self.terms[: self.onset or 0] if term is not None]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Say if the path rests on more than one period being zero."""
        zeros = [time for time, term in zip(self.times, self.terms, strict=True) if term is None]
        return [
            Diagnostic(
                "several-reference-periods",
                "one reference period",
                passed=len(zeros) <= 1,
                message=f"Periods {listed(zeros)} are all held at zero, since the fixed effects "
                "leave too little to estimate them. The path depends on that choice.",
                remedies=(
                    Remedy("add units that are never treated"),
                    Remedy("pool the distant periods"),
                ),
            )
        ]


def find_event_study(fit: LabelledFit, terms: Sequence[str], given: Any, onset: Any) -> EventStudy:
    """Return the event study that the caller named, or else the only one."""
    path = _by_hand(fit, given) if isinstance(given, Mapping) else _choose(fit, given)
    absorbed = {n for n, out in zip(fit.names, fit.core.estimator.absorbed, strict=True) if out}
    # A level that the fixed effects absorb, such as a code for the never treated, is no period.
    path = {time: term for time, term in path.items() if term not in absorbed}
    times = sorted(path) if all(isinstance(time, Real) for time in path) else list(path)
    own = [path[time] if path[time] in terms else None for time in times]
    if not any(own):
        raise OptionError("No period of the event study could be estimated. See dropped.columns.")
    return EventStudy(times, own, _onset(times, own, onset))


def _onset(times: list[Any], terms: list[str | None], given: Any) -> int | None:
    if given is not None:
        if np.ndim(given) or given not in times:
            raise OptionError(f"onset must be one of {listed(times, 12)}; got {given!r}.")
        return times.index(given)
    if all(isinstance(time, Real) for time in times) and times[0] < 0 <= times[-1]:
        return sum(time < 0 for time in times)
    return terms.index(None) + 1 if None in terms else None


def _by_hand(fit: LabelledFit, given: Mapping[Any, Any]) -> dict[Any, str | None]:
    times = list(given.values())
    if not all(isinstance(t, Real) and math.isfinite(t) for t in times) or len(set(times)) < len(
        times
    ):
        raise OptionError('Give each term its own event time, as in {"lead2": -2, "lag0": 0}.')
    path: dict[Any, str | None] = dict(zip(times, fit.choose_terms(list(given)), strict=False))
    if len(path) < len(times):
        raise OptionError("A term is named twice. Give each one event time.")
    return {-1: None} | path


def _paths(fit: LabelledFit) -> dict[str, dict[Any, str | None]]:
    """Return, for each set of terms that differ only in one variable's level, the term a level."""
    paths: dict[str, dict[Any, str | None]] = {}
    for name, levels in fit.design.recipe.levels.items():
        known = {str(level): level for level in levels}
        pattern = re.compile(rf"(?:^|(?<=:)){re.escape(name)}\[(?:T\.)?(.*?)\](?=:|$)", re.DOTALL)
        for term in fit.design.terms:
            if (match := pattern.search(term)) and match[1] in known:
                key = term[: match.start()] + name + term[match.end() :]
                paths.setdefault(key, dict.fromkeys(levels))[known[match[1]]] = term
    return {key: path for key, path in paths.items() if set(path.values()) & set(fit.terms)}


def _choose(fit: LabelledFit, given: Any) -> dict[Any, str | None]:
    paths = _paths(fit)
    if not paths:
        raise OptionError(
            f"The model has no dummies for event time. Add them, {_EXAMPLE}, or give your own as "
            'a dict, such as {"lead2": -2, "lag0": 0}.'
        )
    if given is None:
        numeric = [k for k, path in paths.items() if all(isinstance(t, Real) for t in path)]
        signed = [key for key in numeric if min(paths[key]) < 0]
        dated = [key for key, path in paths.items() if all(hasattr(t, "year") for t in path)]
        chosen = signed or [key for key in numeric + dated if "Treatment(" in key]
    elif exact := find_term(given, paths):
        chosen = [exact]
    else:
        word = re.compile(rf"(?<![\w.]){re.escape(str(given))}(?![\w.])")
        chosen = terms_holding(str(given), paths) or [key for key in paths if word.search(key)]
    if len(chosen) != 1:
        fault = "Cannot tell which terms are" if given is None or chosen else f"{given!r} is not"
        raise OptionError(
            f"{fault} the event study. Give term= one of: {'; '.join(chosen or paths)}."
        )
    return paths[chosen[0]]


def event_table(found: Estimates, study: EventStudy, alpha: float) -> pd.DataFrame:
    """Return a row for each quantile and event time, with zero and no error at a reference."""
    picked = np.array([[term == each for each in found.terms] for term in study.terms], dtype=float)
    names = [term or "reference" for term in study.terms]
    table = found.combine(names, picked).table(alpha)
    n_vectors = len(found.values)
    table.insert(1, "event_time", study.times * n_vectors)
    table.loc[np.tile(~picked.any(axis=1), n_vectors), "std_error":"conf_high"] = np.nan
    return table


def pretrend_test(found: Estimates, study: EventStudy) -> JointTest:
    """Test that the earlier periods' coefficients are zero, at all the quantiles together."""
    if not study.earlier:
        raise OptionError(
            "No period before the event has a coefficient, so there is nothing to test. Name the "
            "first treated period with onset=, or the last untreated one with Treatment()."
        )
    return all_zero(found, study.earlier, "No effect before the event")
