"""The report as users are handed it, with the members that they know from statsmodels."""

import csv
import io
import os
from collections.abc import Sequence

from panelformula.report import formats
from panelformula.report.formats import html, latex, markdown, text
from panelformula.report.record import Report, Table


class SummaryTable(list[list[str]]):
    """One table of a summary: a list of rows of text, the header first."""

    def __init__(self, table: Table) -> None:
        super().__init__([str(cell) for cell in row] for row in table.all_rows)
        self._table = table
        self.title = table.title

    @property
    def data(self) -> list[list[str]]:
        """The rows, as plain lists."""
        return [list(row) for row in self]

    def as_text(self) -> str:
        """Return plain text."""
        return "\n".join(text.table_lines(self._table))

    def as_html(self) -> str:
        """Return an HTML table."""
        return html.render_table(self._table)

    def as_latex_tabular(self) -> str:
        """Return a booktabs tabular."""
        return latex.with_fallbacks(latex.tabular(self._table))

    def as_csv(self) -> str:
        """Return comma-separated values."""
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(self)
        return buffer.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this table alone to a file, in any format that ``Summary.save`` takes."""
        formats.save(Report("", (), [self._table], ()), path)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Summary:
    """What ``summary()`` and `etable` return. It prints as text and renders in notebooks."""

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        tables: Sequence[Table],
        notes: Sequence[str],
        label: str | None = None,
    ) -> None:
        self._report = Report(title, facts, tables, notes, label)

    @property
    def tables(self) -> list[SummaryTable]:
        """As in statsmodels: the facts about the fit, if there are any, and then each table."""
        return [SummaryTable(table) for table in self._report.all_tables]

    def as_text(self) -> str:
        """Return plain text."""
        return text.render(self._report)

    def as_markdown(self) -> str:
        """Return Markdown, with pipe tables."""
        return markdown.render(self._report)

    def as_latex(self) -> str:
        """Return LaTeX that needs only the booktabs package.

        A table from `etable` that has a caption or a label is a float. Greek letters and
        mathematical signs become commands. A character that pdflatex cannot set, such as a Chinese
        one, draws a warning.
        """
        return latex.render(self._report)

    def as_html(self) -> str:
        """Return an HTML fragment."""
        return html.render(self._report)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to a file.

        Parameters
        ----------
        path : str or path
            Its ending chooses the format: ``.txt``, ``.md``, ``.tex`` or ``.html``, all in UTF-8;
            ``.docx`` for Word; or ``.xlsx`` for Excel.

        Notes
        -----
        Word and Excel need ``pip install "panelformula[office]"``. In Excel the estimates are
        unrounded numbers, and their decimals, brackets and stars are the cells' number formats.
        """
        formats.save(self._report, path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Summary) and self._report == other._report

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
