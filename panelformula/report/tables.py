"""Laying out estimates: one model's in full, and several models' side by side."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from panelformula.report.formats.latex import joined
from panelformula.report.numbers import Number, number
from panelformula.report.record import Table

#: Follows the name of a term that a bias correction did not reach.
UNCORRECTED_MARK = " (uncorrected)"
#: The columns of ``tidy()`` that a comparison of models reads.
ESTIMATE_COLUMNS = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
# The columns of ``tidy()`` whose values are our numbers, and not a user's labels.
_NUMERIC_KEYS = ("q", "horizon")


class Column(NamedTuple):
    """One column of a comparison of models.

    Attributes
    ----------
    header : tuple of str
        As a result gives it, the outcome and then what sets the column apart, such as its quantile.
    estimates : pandas.DataFrame
        Indexed by term, with the `ESTIMATE_COLUMNS`.
    facts : dict
        The cells under the estimates, by the names of their rows.
    effects : list of str
        The names of the fixed effects.
    uncorrected : list of str
        The terms that a bias correction did not reach.
    caveats : list of str
        The reasons to doubt the column, which become footnotes.
    long_run : pandas.DataFrame, optional
        Long-run effects, laid out as `estimates` is.
    """

    header: tuple[str, ...]
    estimates: pd.DataFrame
    facts: Mapping[str, str]
    effects: Sequence[str] = ()
    uncorrected: Sequence[str] = ()
    caveats: Sequence[str] = ()
    long_run: pd.DataFrame | None = None


class CellFormat(NamedTuple):
    """How a comparison writes its numbers. `digits` is None unless the user chose it."""

    intervals: bool
    star_levels: Sequence[float]
    digits: int | None

    def write(self, value: float, error: float | None = None) -> Number:
        """Write a number with enough decimals that its `error`, or else itself, is not zero."""
        if self.digits is None:
            return number(value, 3, error, figures=2)
        return number(value, self.digits, error, figures=1)

    def cells(self, row: pd.Series) -> tuple[Number, Number]:
        """Return an estimate with its stars, and the cell that stands beneath it."""
        estimate, error, low, high = (
            self.write(row[key], row["std_error"])
            for key in ("estimate", "std_error", "conf_low", "conf_high")
        )
        n_stars = sum(row["p_value"] < level for level in self.star_levels)
        starred = Number(estimate + "*" * n_stars, *estimate.values)
        if self.intervals:
            return starred, Number(f"[{low}, {high}]", row["conf_low"], row["conf_high"])
        return starred, Number(f"({error})", *error.values)


def coefficient_table(
    tidy: pd.DataFrame,
    alpha: float,
    *,
    within: str | None = None,
    title: str = "",
    tests: bool = True,
) -> Table:
    """Lay out one model's estimates as statsmodels does.

    Parameters
    ----------
    tidy : pandas.DataFrame
        The rows of ``tidy(alpha)``.
    alpha : float
        One less the level of the confidence intervals.
    within : str, optional
        A column of `tidy`, such as ``"q"``. Each term gets a block with a row for each value.
    title : str
        A line above the table.
    tests : bool
        Whether to show t statistics and p-values.
    """
    label_header = ["", within] if within else [""]
    test_header = ["t", "P>|t|"] if tests else []
    interval_header = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    header = [*label_header, "coef", "std err", *test_header, *interval_header]
    rows: list[list[str]] = []
    rules = []
    for term, block in tidy.groupby("term", sort=False):
        if within and len(block) > 1:
            rules.append(len(rows))
        # A term's rows share their decimals, so that they line up.
        typical_error = float(block["std_error"].median())
        for i, row in enumerate(block.to_dict("records")):
            cells = [str(term) if i == 0 else ""]
            if within:
                cells.append(Number(row[within]) if within in _NUMERIC_KEYS else str(row[within]))
            cells += [number(row[key], 4, typical_error) for key in ("estimate", "std_error")]
            if tests:
                cells += [number(row["statistic"], 2, 1.0), number(row["p_value"], 3, 1.0)]
            cells += [number(row[key], 4, typical_error) for key in ("conf_low", "conf_high")]
            rows.append(cells)
    return Table([header], rows, title, len(label_header), rules)


def comparison_table(
    columns: Sequence[Column], labels: Mapping[str, str], cell_format: CellFormat
) -> Table:
    """Lay out models side by side: coefficients, long-run effects, and then facts.

    `labels` has the terms to show, in order, and what to call them.
    """
    long_run_labels = {term: joined("Long run: ", label) for term, label in labels.items()}
    blocks = [
        _estimate_rows([column.estimates for column in columns], labels, cell_format),
        _estimate_rows([column.long_run for column in columns], long_run_labels, cell_format),
        _fact_rows(columns),
    ]
    rows: list[list[str]] = []
    rules = []
    for block in filter(None, blocks):
        if rows:
            rules.append(len(rows))
        rows += block
    header = [["", *cells] for cells in zip(*(column.header for column in columns), strict=True)]
    return Table([row for row in header if any(row)], rows, rules=rules, stacked=True)


def _estimate_rows(
    tables: Sequence[pd.DataFrame | None], labels: Mapping[str, str], cell_format: CellFormat
) -> list[list[str]]:
    """Return two rows for each term that any of the tables has."""
    rows = []
    for term, label in labels.items():
        pairs = [
            ("", "")
            if table is None or term not in table.index
            else cell_format.cells(table.loc[term])
            for table in tables
        ]
        estimates, beneath = zip(*pairs, strict=True)
        if any(estimates):
            rows += [[label, *estimates], ["", *beneath]]
    return rows


def _fact_rows(columns: Sequence[Column]) -> list[list[str]]:
    """Return a row for each fact that is not blank in every column."""
    names = dict.fromkeys(name for column in columns for name in column.facts)
    rows = [[name, *(column.facts.get(name, "") for column in columns)] for name in names]
    return [row for row in rows if any(row[1:])]
