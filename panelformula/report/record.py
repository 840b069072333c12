"""What a report says, apart from the format in which it is written."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# Control characters and line separators. XML forbids most of them, and they break a table's rows.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
# Halves of surrogate pairs and noncharacters, which no UTF-8 or XML file can hold.
_INVALID_CHARACTERS = re.compile(r"[\ud800-\udfff\ufffe\uffff]")


class Table(NamedTuple):
    """Rows of cells. A cell is a `Number` if we wrote it from a number, and otherwise is text.

    Attributes
    ----------
    header, rows : list of list of str
        The header rows, of which there may be none, and the rows of the body.
    title : str
        A line above the table.
    labels : int
        How many columns on the left hold labels, and align left.
    rules : list of int
        The rows of the body that have a line above them.
    stacked : bool
        Whether standard errors stand beneath their estimates. Such columns are centred.
    """

    header: Sequence[Sequence[str]]
    rows: Sequence[Sequence[str]]
    title: str = ""
    labels: int = 1
    rules: Sequence[int] = ()
    stacked: bool = False

    @property
    def all_rows(self) -> list[Sequence[str]]:
        """The header rows, and then the body."""
        return [*self.header, *self.rows]

    @property
    def n_columns(self) -> int:
        """The number of columns, those of labels included."""
        return len(self.all_rows[0])

    @property
    def ruled_rows(self) -> set[int]:
        """The positions in `all_rows` that have a line above them, the table's top aside."""
        return {len(self.header) + row for row in (0, *self.rules)} - {0}


class Report(NamedTuple):
    """A title, named facts about the fit, tables and notes. `label` is LaTeX's cross-reference."""

    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Table]
    notes: Sequence[str]
    label: str | None = None

    @property
    def all_tables(self) -> list[Table]:
        """The facts as a table of two columns, if there are any, and then each table."""
        if not self.facts:
            return list(self.tables)
        facts = Table([], [[f"{name}:", value] for name, value in self.facts], labels=2)
        return [facts, *self.tables]


def one_line(text: str) -> str:
    """Return text on one line, with only characters that every format can store."""
    return _INVALID_CHARACTERS.sub("\ufffd", _CONTROL_CHARACTERS.sub(" ", text))
