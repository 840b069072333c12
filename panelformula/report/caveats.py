"""A caveat is a value: raised once as a warning, kept on the results, and shown by every output."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from panelformula._errors import PanelFormulaWarning, warn
from panelformula.report.style import footnote as footnote
from panelformula.report.tables import UNCORRECTED_MARK as UNCORRECTED_MARK

_HELD = ContextVar("caveats held back", default=False)


class Note(NamedTuple):
    """A sentence or two for the summary. With a warning's `category`, it is a caveat."""

    text: str
    category: type[PanelFormulaWarning] | None = None

    @property
    def line(self) -> str:
        """The note as a summary prints it."""
        return f"{'Warning' if self.category else 'Note'}: {self.text}"


def caveats_among(notes: Iterable[Note]) -> tuple[str, ...]:
    """Return the sentences that give a reason to doubt the numbers."""
    return tuple(note.text for note in notes if note.category)


@contextmanager
def held_back() -> Iterator[None]:
    """Raise no caveats in this thread, for a caller who will raise those of several fits as one."""
    token = _HELD.set(True)
    try:
        yield
    finally:
        _HELD.reset(token)


def give_warnings(notes: Iterable[Note], already: Sequence[Note] = ()) -> None:
    """Raise each caveat that was not `already` raised."""
    for note in notes:
        if note.category and note not in already and not _HELD.get():
            warn(note.text, note.category)
