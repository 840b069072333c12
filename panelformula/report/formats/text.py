"""Plain text, as a console prints it."""

import textwrap
from collections.abc import Sequence
from typing import Any

from panelformula.report.numbers import Number
from panelformula.report.record import Report, Table, one_line

# The width of statsmodels' summaries.
_MIN_WIDTH = 78
# tabulate trims spaces, so cells are padded with this and it is swapped for a space afterwards.
# It is one column wide, and `one_line` removes it from every label.
_PAD = "\uffff"
# Room for the three usual stars.
_STARS_WIDTH = 3


def render(report: Report) -> str:
    """Return a report as plain text."""
    width = max([_MIN_WIDTH, *(len(table_lines(table)[0]) for table in report.tables)])
    lines = [one_line(report.title)] if report.title else []
    if report.facts:
        lines.append("=" * width)
        indent = max(len(name) for name, _ in report.facts) + len(": ")
        for name, value in report.facts:
            lines += _wrap(value, width, f"{one_line(name)}:".ljust(indent), " " * indent)
    for table in report.tables:
        if table.title:
            lines += ["", one_line(table.title)]
        lines += table_lines(table, width if report.facts else 0)
    for note in report.notes:
        lines += _wrap(note, width, "", "  ")
    return "\n".join(lines)


def table_lines(table: Table, min_width: int = 0) -> list[str]:
    """Return the lines of one table, with rules at least `min_width` long."""
    rows = _aligned_on_last_digit(table) if table.stacked else _as_cells(table)
    lines = aligned(rows, table.labels, tablefmt="plain").replace(_PAD, " ").split("\n")
    rule = "-" * max(min_width, *map(len, lines))
    return [rule, *with_rules([line.rstrip() for line in lines], table, rule), rule]


def aligned(rows: Sequence[Sequence[str]], n_labels: int, **options: Any) -> str:
    """Line up escaped cells with tabulate: `n_labels` columns to the left, and the rest right."""
    from tabulate import tabulate

    sides = ["left"] * n_labels + ["right"] * (len(rows[0]) - n_labels)
    return tabulate(rows, disable_numparse=True, colalign=sides, **options)


def with_rules(lines: Sequence[str], table: Table, rule: str) -> list[str]:
    """Return the lines of a table's rows, with `rule` under the header and between its blocks."""
    ruled = list(lines)
    for position in sorted(table.ruled_rows, reverse=True):
        ruled.insert(position, rule)
    return ruled


def _as_cells(table: Table) -> list[list[str]]:
    return [[one_line(cell) for cell in row] for row in table.all_rows]


def _aligned_on_last_digit(table: Table) -> list[list[str]]:
    """Pad the cells on the right, so that stars and closing brackets hang outside the column."""
    starred = any(cell.endswith("*") for row in table.all_rows for cell in row[table.labels :])
    margin = _STARS_WIDTH if starred else len(")")

    def padded(cell: str) -> str:
        hanging = len(cell) - len(cell.rstrip("*)]")) if isinstance(cell, Number) else 0
        return one_line(cell) + _PAD * (margin - hanging)

    return [
        [*map(one_line, row[: table.labels]), *map(padded, row[table.labels :])]
        for row in table.all_rows
    ]


def _wrap(text: str, width: int, first_indent: str, later_indent: str) -> list[str]:
    return textwrap.wrap(
        one_line(text),
        width,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
