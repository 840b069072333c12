"""HTML, for notebooks and browsers. Styles are inline, since a notebook takes no style sheet."""

import html

from panelformula.report.record import Report, Table, one_line

_TABLE_STYLE = "border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid;"


def render(report: Report) -> str:
    """Return a report as a fragment of HTML."""
    lines = []
    if report.title:
        lines.append(f"<p><strong>{_escape(report.title)}</strong></p>")
    if report.facts:
        facts = (f"<em>{_escape(name)}:</em> {_escape(value)}" for name, value in report.facts)
        lines.append("<p>" + "<br>\n".join(facts) + "</p>")
    for table in report.tables:
        if table.title:
            lines.append(f"<p>{_escape(table.title)}</p>")
        lines.append(render_table(table))
    if report.notes:
        lines.append("<p><small>" + "<br>\n".join(map(_escape, report.notes)) + "</small></p>")
    return "\n".join(["<div>", *lines, "</div>", ""])


def render_page(report: Report) -> str:
    """Return the fragment with its encoding named, which a browser would otherwise guess."""
    return f'<!DOCTYPE html>\n<meta charset="utf-8">\n{render(report)}'


def render_table(table: Table) -> str:
    """Return one table, ruled like a booktabs one."""
    n_header = len(table.header)
    number_style = f"white-space: nowrap; text-align: {'center' if table.stacked else 'right'};"
    ruled_rows = table.ruled_rows
    lines = []
    for i, row in enumerate(table.all_rows):
        tag = "th" if i < n_header else "td"
        line = '<tr style="border-top: 1px solid;">' if i in ruled_rows else "<tr>"
        for j, cell in enumerate(row):
            style = "text-align: left;" if j < table.labels else number_style
            line += f'<{tag} style="padding: 0.15em 0.8em; {style}">{_escape(cell)}</{tag}>'
        lines.append(line + "</tr>")
    head = ["<thead>", *lines[:n_header], "</thead>"]
    body = ["<tbody>", *lines[n_header:], "</tbody>"]
    return "\n".join([f'<table style="{_TABLE_STYLE}">', *head, *body, "</table>"])


def _escape(text: str) -> str:
    """Escape text. A dollar sign sits in a span by itself, out of MathJax's reach."""
    return html.escape(one_line(text), quote=False).replace("$", "<span>$</span>")
