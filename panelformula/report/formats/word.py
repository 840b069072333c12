"""Word, through python-docx: tables ruled like a journal's, with the notes beneath."""

import io
import unicodedata
from collections.abc import Sequence
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.table import WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt

from panelformula.report.numbers import Number, split_stars
from panelformula.report.record import Report, Table, one_line

_FONT = "Times New Roman"
# All lengths are in points. The widths are what one-inch margins leave of US Letter paper.
_MARGIN = 72
_PORTRAIT_WIDTH = 468
_LANDSCAPE_WIDTH = 648
# A digit of ten-point Times is five points wide, and a raised star two thirds of that. The extra
# is for wide letters, and for a wider font where Times is not installed.
_CHARACTER_WIDTH = 5.6
_STAR_WIDTH = 3.3
# Word's margins inside a cell.
_CELL_PADDING = 12
# Text that is longer than this many characters wraps, rather than widen its column.
_LONGEST_LABEL = 36
_LONGEST_HEADING = 14
# Word measures borders in eighths of a point.
_HEAVY_RULE = 8
_LIGHT_RULE = 4


def render(report: Report) -> bytes:
    """Return a report as the contents of a .docx file."""
    document = _blank_document()
    document.core_properties.title = one_line(report.title)[:255]
    is_wide = any(sum(_column_widths(table)) > _PORTRAIT_WIDTH for table in report.all_tables)
    page_width = _set_up_page(document, landscape=is_wide)

    if report.title:
        document.add_paragraph(one_line(report.title), "Table Title")
    parts = [part for table in report.all_tables for part in _split_to_fit(table, page_width)]
    for i, table in enumerate(parts):
        # Word joins two tables that have no paragraph between them.
        if table.title or i > 0:
            document.add_paragraph(one_line(table.title), "Table Subtitle")
        _add_table(document, table, page_width)
    for note in report.notes:
        document.add_paragraph(one_line(note), "Table Note")

    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _blank_document() -> Any:
    """Return a document with a style for each kind of text, so that an author can restyle it."""
    document = docx.Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    # Each style's name, font size, and space above and below.
    for name, size, above, below in [
        ("Table Title", 11, 0, 6),
        ("Table Subtitle", 10, 6, 3),
        ("Table Text", 10, 1, 1),
        ("Table Note", 9, 3, 0),
    ]:
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.font.name = _FONT
        style.font.size = Pt(size)
        style.font.bold = name == "Table Title"
        style.paragraph_format.space_before = Pt(above)
        style.paragraph_format.space_after = Pt(below)
        style.paragraph_format.line_spacing = 1.0
        style.paragraph_format.keep_with_next = name.lower().endswith("title")
    return document


def _set_up_page(document: Any, landscape: bool) -> float:
    """Set the margins and orientation, and return the width that is left for a table."""
    section = document.sections[0]
    section.left_margin = section.right_margin = Pt(_MARGIN)
    if not landscape:
        return _PORTRAIT_WIDTH
    section.orientation = WD_ORIENT.LANDSCAPE
    section.page_width, section.page_height = section.page_height, section.page_width
    return _LANDSCAPE_WIDTH


def _column_widths(table: Table) -> list[float]:
    """Return the width that each column needs. Numbers never wrap, but long text may."""

    def cell_width(cell: str, longest_text: int) -> float:
        body, stars = split_stars(cell)
        length = sum(map(_relative_width, body))
        if not isinstance(cell, Number):
            length = min(length, longest_text)
        # A centred number has as much room on its left as its stars take on its right.
        return length * _CHARACTER_WIDTH + 2 * len(stars) * _STAR_WIDTH + _CELL_PADDING

    return [
        max(
            cell_width(row[j], _LONGEST_LABEL if j < table.labels else _LONGEST_HEADING)
            for row in table.all_rows
        )
        for j in range(table.n_columns)
    ]


def _relative_width(character: str) -> float:
    """Return a character's rough width, in digits."""
    if unicodedata.east_asian_width(character) in "WF":
        return 2
    return 0.5 if character in " .,:-()[]" else 1


def _split_to_fit(table: Table, page_width: float) -> list[Table]:
    """Cut a table that is wider than the page into several, each with the labels."""
    widths = _column_widths(table)
    labels = range(table.labels)
    blocks = [list(labels)]
    for j in range(table.labels, table.n_columns):
        is_full = sum(widths[k] for k in blocks[-1]) + widths[j] > page_width
        if is_full and len(blocks[-1]) > table.labels:
            blocks.append(list(labels))
        blocks[-1].append(j)
    return [
        table._replace(
            header=[[row[j] for j in block] for row in table.header],
            rows=[[row[j] for j in block] for row in table.rows],
            title=f"{table.title} (continued)".lstrip() if i > 0 else table.title,
        )
        for i, block in enumerate(blocks)
    ]


def _add_table(document: Any, table: Table, page_width: float) -> None:
    """Add a table as wide as the page, so that its title and notes line up with it."""
    needed = _column_widths(table)
    widths = [width * page_width / sum(needed) for width in needed]

    rows = table.all_rows
    grid = document.add_table(len(rows), table.n_columns)
    grid.alignment = WD_TABLE_ALIGNMENT.CENTER
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width)
    text_style = document.styles["Table Text"].style_id
    ruled_rows = table.ruled_rows
    for i, (row, grid_row) in enumerate(zip(rows, grid.rows, strict=True)):
        is_header = i < len(table.header)
        row_properties = grid_row._tr.get_or_add_trPr()
        _add_element(row_properties, "cantSplit")
        if is_header:
            _add_element(row_properties, "tblHeader")
        rules = {}
        if i == 0 or i in ruled_rows:
            rules["top"] = _HEAVY_RULE if i == 0 else _LIGHT_RULE
        if i == len(rows) - 1:
            rules["bottom"] = _HEAVY_RULE
        # A page does not end between an estimate and its standard error, nor before the notes.
        stays_with_next = is_header or i == len(rows) - 1 or _is_continued(table, rows[i + 1])
        for j, (text, cell) in enumerate(zip(row, grid_row.cells, strict=True)):
            cell.width = Pt(widths[j])
            _draw_rules(cell, rules)
            paragraph = cell.paragraphs[0]
            # Setting `paragraph.style` would search all the styles again for each cell.
            paragraph._p.style = text_style
            paragraph.paragraph_format.keep_with_next = stays_with_next
            _write(paragraph, text, is_label=j < table.labels, centred=table.stacked)


def _is_continued(table: Table, next_row: Sequence[str]) -> bool:
    """Say whether the next row holds standard errors, which have no label."""
    return table.stacked and not next_row[0]


def _write(paragraph: Any, text: str, is_label: bool, centred: bool) -> None:
    """Fill a cell. Stars are raised, and do not push their number off the column's centre."""
    body, stars = split_stars(text)
    paragraph.add_run(one_line(body))
    if not is_label:
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if centred else WD_ALIGN_PARAGRAPH.RIGHT
    if stars:
        paragraph.add_run(stars).font.superscript = True
        paragraph.paragraph_format.left_indent = Pt(len(stars) * _STAR_WIDTH)


def _draw_rules(cell: Any, rules: dict[str, int]) -> None:
    """Draw lines of the given thickness along the named sides of a cell."""
    if rules:
        borders = _add_element(cell._tc.get_or_add_tcPr(), "tcBorders")
        for side, thickness in rules.items():
            _add_element(borders, side, val="single", sz=str(thickness), color="000000")


def _add_element(parent: Any, tag: str, **attributes: str) -> Any:
    """Append an XML element. python-docx has no methods for borders or repeated header rows."""
    element = OxmlElement(f"w:{tag}", {qn(f"w:{key}"): value for key, value in attributes.items()})
    parent.append(element)
    return element
