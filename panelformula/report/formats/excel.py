"""Excel, through openpyxl. Numbers stay unrounded numbers, and labels stay text."""

import io
import math
import re
from collections.abc import Sequence
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from panelformula.report.numbers import Number
from panelformula.report.record import Report, Table, one_line

_TITLE_FONT = Font(name="Times New Roman", size=12, bold=True)
_BODY_FONT = Font(name="Times New Roman", size=11)
_NOTE_FONT = Font(name="Times New Roman", size=10)
_HEAVY_RULE = Side(style="medium")
_LIGHT_RULE = Side(style="thin")
# The height of a line of the body's font, in points.
_LINE_HEIGHT = 15
# Widths are in characters. A column is wider than its text by room for stars on both sides.
_COLUMN_PADDING = 4
_MAX_COLUMN_WIDTH = 50
# Notes run the width of the table, so a narrow table is widened to keep them readable.
_MIN_SHEET_WIDTH = 60
# About what fits across an upright page.
_PORTRAIT_WIDTH = 95
# One number as we write it, with what stands before and after: "(0.018)", "-1.2e-09**", "4,360".
_WRITTEN_NUMBER = re.compile(
    r"(?P<before>[(\[]?)(?P<number>-?[\d,]*\d(?:\.(?P<decimals>\d+))?(?P<exponent>e[+-]\d+)?)"
    r"(?P<after>[,)\]]?\**)"
)
# Excel reads _x000D_ in a cell as a character's code, unless its underscore is coded too.
_CHARACTER_CODE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")


def render(report: Report) -> bytes:
    """Return a report as the contents of an .xlsx file with one sheet."""
    workbook = Workbook()
    sheet: Any = workbook.active
    sheet.title = "Table"
    widths = _column_widths(report)

    row = 1
    if report.title:
        _write_paragraph(sheet, row, report.title, widths, _TITLE_FONT)
        row += 1
    for name, value in report.facts:
        _write_cell(sheet.cell(row, 1), name, "left")
        _write_paragraph(sheet, row, value, widths, _BODY_FONT, first_column=2)
        row += 1
    for i, table in enumerate(report.tables):
        if report.facts or i > 0:
            row += 1
        if table.title:
            _write_paragraph(sheet, row, table.title, widths, _BODY_FONT)
            row += 1
        _write_table(sheet, row, table)
        row += len(table.all_rows)
    for note in report.notes:
        _write_paragraph(sheet, row, note, widths, _NOTE_FONT)
        row += 1

    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    sheet.sheet_view.showGridLines = False
    sheet.page_setup.orientation = "landscape" if sum(widths) > _PORTRAIT_WIDTH else "portrait"
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()


def _is_interval(cell: str) -> bool:
    return isinstance(cell, Number) and len(cell.values) == 2


def _spans(table: Table) -> list[int]:
    """Return how many columns of the sheet each of the table's takes: two for intervals."""
    return [
        2 if any(_is_interval(row[j]) for row in table.rows) else 1 for j in range(table.n_columns)
    ]


def _column_widths(report: Report) -> list[float]:
    """Return widths at which no number is too wide for its cell, which Excel shows as ###."""
    longest_name = max((len(name) for name, _ in report.facts), default=0)
    widths = {0: float(longest_name + _COLUMN_PADDING), 1: float(_COLUMN_PADDING)}
    for table in report.tables:
        first = 0
        for j, span in enumerate(_spans(table)):
            longest = max(
                len(cell) if isinstance(cell, Number) else min(len(cell), _MAX_COLUMN_WIDTH)
                for cell in (row[j] for row in table.all_rows)
            )
            for column in range(first, first + span):
                widths[column] = max(widths.get(column, 0), (longest + _COLUMN_PADDING) / span)
            first += span
    stretch = max(1, _MIN_SHEET_WIDTH / sum(widths.values()))
    return [width * stretch for width in widths.values()]


def _write_paragraph(
    sheet: Any, row: int, text: str, widths: Sequence[float], font: Font, first_column: int = 1
) -> None:
    """Write text across the sheet. Excel does not fit a merged row's height to its text."""
    cell = sheet.cell(row, first_column)
    _write_cell(cell, text, "left")
    cell.font = font
    sheet.merge_cells(None, row, first_column, row, len(widths))
    n_lines = max(1, math.ceil(len(text) / sum(widths[first_column - 1 :])))
    sheet.row_dimensions[row].height = n_lines * _LINE_HEIGHT


def _write_table(sheet: Any, first_row: int, table: Table) -> None:
    """Write a table. An interval's two ends get a cell each, under one merged estimate."""
    spans = _spans(table)
    number_side = "center" if table.stacked else "right"
    rows = table.all_rows
    top_rules = {0: _HEAVY_RULE} | dict.fromkeys(table.ruled_rows, _LIGHT_RULE)
    for i, cells in enumerate(rows):
        row = first_row + i
        column = 1
        for j, (text, span) in enumerate(zip(cells, spans, strict=True)):
            if isinstance(text, Number) and _is_interval(text):
                low, high = map(Number, text.split(" "), text.values)
                _write_cell(sheet.cell(row, column), low, "right")
                _write_cell(sheet.cell(row, column + 1), high, "left")
            else:
                side = "left" if j < table.labels else number_side
                _write_cell(sheet.cell(row, column), text, side)
                if span > 1:
                    sheet.merge_cells(None, row, column, row, column + 1)
            column += span
        bottom_rule = _HEAVY_RULE if i == len(rows) - 1 else None
        if bottom_rule or i in top_rules:
            for ruled_column in range(1, column):
                sheet.cell(row, ruled_column).border = Border(
                    top=top_rules.get(i), bottom=bottom_rule
                )


def _write_cell(cell: Any, text: str, side: str) -> None:
    """Write a `Number` as a number that looks like its text, and anything else as text."""
    cell.font = _BODY_FONT
    if isinstance(text, Number) and (written := _WRITTEN_NUMBER.fullmatch(text)):
        cell.value = text.values[0] if text.values else float(written["number"].replace(",", ""))
        cell.number_format = _number_format(written)
        cell.alignment = Alignment(horizontal=side, vertical="top")
    elif text:
        cell.value = _CHARACTER_CODE.sub("_x005F_", one_line(text))
        # openpyxl would store "=A1" as a formula and "#N/A" as an error. The prefix keeps Excel
        # from reading the label anew when someone edits the cell.
        cell.data_type = "s"
        cell.quotePrefix = True
        cell.alignment = Alignment(horizontal=side, vertical="top", wrap_text=True)


def _number_format(written: re.Match[str]) -> str:
    """Return the format that shows a number as it is written, such as ``"("0.000")"``."""
    digits = "#,##0" if "," in written["number"] else "0"
    if written["decimals"]:
        digits += "." + "0" * len(written["decimals"])
    if written["exponent"]:
        digits += "E+00"
    before = written["before"]
    after = written["after"].replace(",", ", ")
    # "_*" is a space as wide as a star. These keep the digits at the centre of the column.
    prefix = "_*" * after.count("*") + (f'"{before}"' if before else "")
    suffix = f'"{after}"' if after else ""
    if not prefix:
        return prefix + digits + suffix
    # The second section is for negative numbers, whose sign would otherwise precede the prefix.
    return f"{prefix}{digits}{suffix};{prefix}-{digits}{suffix}"
