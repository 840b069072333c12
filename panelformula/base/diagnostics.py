"""`Diagnostic`: the one record behind every check, caveat and note.

Logic reads a diagnostic's code and fields. Its wording is made last, and nothing reads it back.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

from panelformula._errors import InferenceWarning, PanelFormulaWarning, warn
from panelformula.report.numbers import listed

#: The level of each diagnostic test. Several are run, and sound fits are to draw a caveat under 5%
#: of the time.
RARE = 0.005
#: A bias of this many standard errors takes a 95% confidence interval's coverage down to 92%.
MATERIAL = 0.5

_HELD_BACK = ContextVar("caveats are held back", default=False)
_PLACEHOLDER = re.compile(r"\{(terms|quantiles|statistic)(?::([\w.,%]+))?\}")


class Remedy(NamedTuple):
    """Something that a user can do about a failed check, and when it applies.

    Attributes
    ----------
    advice
        An instruction with no capital and no full stop, such as "add period fixed effects".
    needs, unless
        Features of the model and its data: all of the first must hold, and none of the second.
    """

    advice: str
    needs: tuple[str, ...] = ()
    unless: tuple[str, ...] = ()

    def applies(self, features: Collection[str]) -> bool:
        """Say whether a model with these features can follow the advice, and has not yet."""
        possible = all(feature in features for feature in self.needs)
        return possible and not any(feature in features for feature in self.unless)


@dataclass(frozen=True)
class Diagnostic:
    """The outcome of one check. A failed one is a caveat.

    Attributes
    ----------
    code
        Stays the same across releases, and has an entry in the manual. Write it as a literal.
    check
        What was checked, in a few words. A note has none.
    passed
        False only if the fault is both clear and large enough to matter.
    message
        What a failure means, in whole sentences. ``{terms}``, ``{quantiles}`` and
        ``{statistic:.2f}`` are filled in.
    remedies
        The alternatives to offer, best first.
    terms
        The coefficients concerned. Code that knows only arrays gives their positions.
    quantiles
        The quantiles concerned, if not all are.
    category
        The warning that a failure raises. With None, it only shows in ``diagnostics()``.
    worst
        Picks the statistic to quote when the check fails in several places.
    """

    code: str
    check: str
    _: KW_ONLY
    passed: bool
    message: str = ""
    remedies: tuple[Remedy, ...] = ()
    terms: tuple[str | int, ...] = ()
    quantiles: tuple[float, ...] = ()
    statistic: float = math.nan
    p_value: float = math.nan
    category: type[PanelFormulaWarning] | None = InferenceWarning
    worst: Callable[[float, float], float] = max

    @classmethod
    def note(cls, code: str, message: str, **fields: Any) -> Self:
        """Return something for the summary to say that is no reason to doubt the numbers."""
        return cls(code, "", passed=True, message=message, category=None, **fields)

    @property
    def is_note(self) -> bool:
        """Whether it informs, and checks nothing."""
        return not self.check

    @property
    def is_caveat(self) -> bool:
        """Whether it is a reason to doubt the numbers."""
        return not self.passed and self.category is not None

    def concerns(self, quantiles: Collection[Any]) -> bool:
        """Say whether it bears on any of these quantiles."""
        return not self.quantiles or any(q in quantiles for q in self.quantiles)

    def for_model(self, names: Sequence[str], features: Collection[str]) -> Self:
        """Name the terms that are given by position, and keep the remedies that apply."""
        return replace(
            self,
            terms=tuple(term if isinstance(term, str) else names[term] for term in self.terms),
            remedies=tuple(remedy for remedy in self.remedies if remedy.applies(features)),
        )

    @property
    def text(self) -> str:
        """The message and its advice, as the user reads them."""
        values = {
            "terms": listed(self.terms),
            "quantiles": listed(self.quantiles),
            "statistic": self.statistic,
        }
        message = _PLACEHOLDER.sub(
            lambda slot: format(values[slot[1]], slot[2] or ""), self.message
        )
        if not self.remedies:
            return message
        advice = ", or ".join(remedy.advice for remedy in self.remedies)
        return f"{message} {advice[0].upper()}{advice[1:]}.".lstrip()


def to_report(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the caveats and notes. A check that fails in several places becomes one caveat."""
    merged: dict[tuple[Any, ...], Diagnostic] = {}
    for diagnostic in diagnostics:
        if not (diagnostic.is_caveat or diagnostic.is_note):
            continue
        kind = (diagnostic.code, diagnostic.message, diagnostic.remedies)
        earlier = merged.get(kind, diagnostic)
        merged[kind] = replace(
            earlier,
            terms=tuple(dict.fromkeys(earlier.terms + diagnostic.terms)),
            quantiles=tuple(dict.fromkeys(earlier.quantiles + diagnostic.quantiles)),
            statistic=diagnostic.worst(earlier.statistic, diagnostic.statistic),
        )
    return list(merged.values())


def caveats_among(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the wording of each reason to doubt the numbers."""
    return tuple(caveat.text for caveat in to_report(diagnostics) if caveat.is_caveat)


def summary_lines(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Return the caveats and then the notes, as a summary prints them."""
    reported = to_report(diagnostics)
    caveats = [f"Warning: {caveat.text}" for caveat in reported if caveat.is_caveat]
    return caveats + [f"Note: {note.text}" for note in reported if note.is_note]


@contextmanager
def held_back() -> Iterator[None]:
    """Raise no caveats in this thread, for a caller that reports on several fits as one."""
    token = _HELD_BACK.set(True)
    try:
        yield
    finally:
        _HELD_BACK.reset(token)


def raise_caveats(diagnostics: Iterable[Diagnostic], already: Iterable[Diagnostic] = ()) -> None:
    """Give a warning for each caveat, unless the same fault was raised `already`."""
    if _HELD_BACK.get():
        return
    raised = {
        (caveat.code, caveat.message, caveat.terms, caveat.quantiles)
        for caveat in to_report(already)
    }
    for caveat in to_report(diagnostics):
        fault = (caveat.code, caveat.message, caveat.terms, caveat.quantiles)
        if caveat.category and fault not in raised:
            warn(caveat.text, caveat.category)
