"""Markdown, with pipe tables."""

import re

from panelformula.report.formats.text import aligned
from panelformula.report.numbers import Number
from panelformula.report.record import Report, Table, one_line

# What would be read as emphasis, code, mathematics, a link or the end of a cell.
_INLINE_MARK = re.compile(r"[\\|*`$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])|(?<! )~|~(?! )|^#")
# What makes a line a heading, a list, a quotation, a rule or a link's definition.
_BLOCK_MARK = re.compile(r"^(?:\d+(?=[.)](?:\s|$))|(?=[-+>=\[]))")


def render(report: Report) -> str:
    """Return a report as Markdown."""
    blocks = []
    if title := escape(report.title).strip():
        blocks.append(f"**{title}**")
    if report.facts:
        facts = (f"- {escape(name)}: {escape(value)}" for name, value in report.facts)
        blocks.append("\n".join(facts))
    for table in report.tables:
        if table.title:
            blocks.append(paragraph(table.title))
        blocks.append(_pipe_table(table))
    return "\n\n".join([*blocks, *map(paragraph, report.notes)]) + "\n"


def escape(text: str) -> str:
    """Escape text that stands within a line."""
    if isinstance(text, Number):
        return text
    escaped = _INLINE_MARK.sub(r"\\\g<0>", one_line(text)).replace("&", "&amp;")
    return re.sub(r"<(?! )", "&lt;", escaped)


def paragraph(text: str) -> str:
    """Escape text that starts a line. Spaces before it would make it code."""
    return _BLOCK_MARK.sub(r"\g<0>\\", escape(one_line(text).strip()))


def _pipe_table(table: Table) -> str:
    """Write a table. Markdown allows exactly one header row, so ours are joined."""
    header = [", ".join(row[j] for row in table.header if row[j]) for j in range(table.n_columns)]
    rows = [[escape(cell) for cell in row] for row in (header, *table.rows)]
    return aligned(rows, table.labels, headers="firstrow", tablefmt="pipe")
