"""`etable`: several models side by side.

This file reads the options and chooses what to show. `columns.py` reads the models, and `tables.py`
lays out the cells.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from numbers import Integral, Real
from typing import Any

import pandas as pd

from panelformula._errors import OptionError, warn
from panelformula._options import (
    as_python,
    check_choice,
    check_count,
    check_flag,
    check_share,
    is_several,
    read_list,
    reject_unknown,
    suggestion,
)
from panelformula.report.columns import quantile_heading, read_columns
from panelformula.report.formats.latex import Latex, joined
from panelformula.report.numbers import Number, listed
from panelformula.report.summary import Summary
from panelformula.report.tables import CellFormat, Column, comparison_table
from panelformula.report.terms import Spelling, find_term, spelling, terms_holding

# The levels that economics journals mark.
_STAR_LEVELS = (0.1, 0.05, 0.01)
# Past any figure that a float holds at a size that is written with decimals.
_MAX_DIGITS = 50
# What would end LaTeX's \label{} early, or break it. TeX reads ^^ as a character's code.
_FORBIDDEN_IN_LABEL = re.compile(r"[\\{}%#~\x00-\x1f\x7f-\x9f]|\^\^")
# The rows under the estimates, in order, and the names that version 0.1 gave some of them.
_FACTS = (
    "Fixed effects",
    "Factors",
    "Estimator",
    "Correction",
    "Standard errors",
    "Observations",
    "Units",
)
_RELEASED_FACTS = {"Effects": "Fixed effects", "Errors": "Standard errors", "Rows": "Observations"}


def etable(
    results: Any,
    *,
    errors: str = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = False,
    digits: int | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    titles: Sequence[str] | Mapping[Any, str] | None = None,
    facts: bool | Sequence[str] = True,
    rows: Mapping[str, Any] | None = None,
    notes: str | Sequence[str] = (),
    caption: str = "",
    label: str | None = None,
    escape: bool = True,
    file: Any = None,
    long_run: bool = False,
    **unknown: Any,
) -> Summary:
    """Put models side by side.

    Parameters
    ----------
    results : list or dict
        Any results of this package, which take a column for each quantile; tables from
        ``long_run()`` and ``delta_method()``; and results of statsmodels, linearmodels and
        pyfixest. The keys of a dict are the titles.
    errors : {"se", "ci"}
        Standard errors or confidence intervals beneath the estimates.
    alpha : float
        One less the intervals' level.
    stars : bool or list of float
        Mark p-values under 0.1, 0.05 and 0.01, or under the given levels.
    digits : int, optional
        Decimals. By default 3, and more where a standard error needs them for two figures. A
        small standard error is never shown as zero.
    keep, drop : str or list of str, optional
        Terms to show, in this order, and terms to hide. Each is a term's name, or failing that a
        piece of names such as ``"C(year)"``, or a regular expression.
    rename : dict, optional
        Labels for terms, outcomes and fixed effects, however they are spelt. A key that matches
        nothing draws a warning.
    titles : list of str or dict, optional
        One for each column, or one for each of `results`.
    facts : bool or list of str
        The rows under the estimates: all, none, or some of "Fixed effects", "Factors",
        "Estimator", "Correction", "Standard errors", "Observations" and "Units".
    rows : dict, optional
        Rows of your own above those, such as ``{"Controls": ["No", "Yes"]}``. Give one value for
        each column, one for each of `results`, or one for all. A dict or a Series is matched by
        its labels, which are the columns' titles, outcomes or quantiles.
    notes : str or list of str
        Lines under the table.
    caption, label : str, optional
        The table's title, and its LaTeX label.
    escape : bool
        With False, what you give in `rename`, `titles`, `rows`, `notes` and `caption` goes into
        LaTeX as it is written. The data's own names, and the other formats, are always escaped.
    file : str or path, optional
        Also write the table here, in the format of the ending: .txt, .md, .tex, .html, .docx or
        .xlsx.
    long_run : bool
        Add each model's ``long_run()`` effects below the coefficients. Their cells are empty for a
        model without lags, and for another package's model.

    Returns
    -------
    Summary
        It prints, renders in notebooks, and has ``as_text()``, ``as_markdown()``, ``as_latex()``,
        ``as_html()`` and ``save()``.

    Notes
    -----
    Terms that differ only in spelling share a row. Each caveat is printed once, with the columns
    that it concerns. The LaTeX needs only the booktabs package. Word and Excel need
    ``pip install "panelformula[office]"``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> result = pfm.quantreg("lwage ~ union | nr + year", pfm.datasets.load("wagepan")).fit()
    >>> table = pfm.etable([result.least_squares(), result], rows={"Controls": "no"}, facts=False)
    >>> table.tables[0].data[-1]
    ['Controls', 'no', 'no']
    """
    reject_unknown(etable, unknown)
    check_choice("errors", errors, ("se", "ci"))
    alpha = check_share("alpha", alpha)
    long_run = check_flag("long_run", long_run)
    if digits is not None:
        digits = check_count("digits", digits, 0, _MAX_DIGITS)
    if label is not None and (mark := _FORBIDDEN_IN_LABEL.search(str(label))):
        raise OptionError(f"A LaTeX label cannot hold {mark[0]!r}. Write it like 'tab:wages'.")
    rename = _read_dict("rename", rename, '{"lwage": "Log wage"}')
    rows = _read_dict("rows", rows, '{"Controls": ["No", "Yes"]}')
    cell_format = CellFormat(errors == "ci", _read_star_levels(stars), digits)
    user_text: Callable[[Any], str] = str if check_flag("escape", escape) else Latex

    keys, models = _read_models(results)
    columns_by_model = [read_columns(model, alpha, long_run) for model in models]
    matcher = _ColumnMatcher(columns_by_model, keys, titles)
    columns = _spelt_alike(matcher.columns)
    labels = {name: user_text(text) for name, text in _match_labels(rename, columns).items()}
    term_labels = {term: labels.get(term, term) for term in _choose_terms(columns, keep, drop)}
    user_rows = {
        user_text(name): [
            _user_cell(value, cell_format, user_text) for value in matcher.row(name, values)
        ]
        for name, values in rows.items()
    }
    columns = _with_facts(columns, _read_fact_kinds(facts), labels, user_rows)
    columns = _with_headers(columns, [user_text(title) for title in matcher.titles], labels)

    # A table that was made beforehand does not say what level its intervals have.
    level_is_known = not any(isinstance(model, pd.DataFrame) for model in models)
    footnotes = [
        _key_to_cells(cell_format, alpha if level_is_known else None),
        *_caveat_footnotes(columns, term_labels),
        *map(user_text, _read_texts("notes", notes)),
    ]
    table = comparison_table(columns, term_labels, cell_format)
    summary = Summary(user_text(caption or ""), (), [table], footnotes, label)
    if file is not None:
        summary.save(file)
    return summary


# Reading the options


def _read_texts(option: str, given: Any) -> list[str]:
    return [] if given is None else [str(text) for text in read_list(option, given)]


def _read_dict(option: str, given: Any, example: str) -> dict[Any, Any]:
    """Return a mapping or a Series as a dict."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise OptionError(f"{option} must be a dict, such as {example}.")
    if len(set(given.keys())) < len(given):
        raise OptionError(f"{option} has the same label more than once. Give each label once.")
    return dict(given.items())


def _read_star_levels(stars: Any) -> list[float]:
    """Return the levels that earn one star, two stars and so on."""
    if isinstance(as_python(stars), bool):
        return list(_STAR_LEVELS) if stars else []
    levels = {check_share("stars", level) for level in read_list("stars", stars)}
    return sorted(levels, reverse=True)


def _read_fact_kinds(facts: Any) -> list[str]:
    if isinstance(as_python(facts), bool):
        return list(_FACTS) if facts else []
    kinds = [_RELEASED_FACTS.get(kind, kind) for kind in _read_texts("facts", facts)]
    for kind in kinds:
        check_choice("Each of facts", kind, _FACTS)
    return kinds


def _read_models(results: Any) -> tuple[list[Any] | None, list[Any]]:
    """Return the keys that name the models, or None if they have no names, and the models."""
    keys = None
    if isinstance(results, Mapping) or _has_labels(results):
        keys = list(results.keys())
        models = [model for _, model in results.items()]
    elif isinstance(results, Set):
        raise OptionError("A set of results has no order. Pass a list or a dict of them.")
    elif is_several(results) and not _is_one_model(results):
        models = list(results)
    else:
        models = [results]
    if not models:
        raise OptionError("etable() needs some results. Pass a list of them.")
    return keys, models


def _is_one_model(results: Any) -> bool:
    """Say whether something that can be iterated over is nevertheless a single result."""
    return isinstance(results, pd.DataFrame) or hasattr(results, "_table_columns")


def _has_labels(values: Any) -> bool:
    """Say whether this is a Series whose index is other than 0, 1, 2 and so on."""
    return isinstance(values, pd.Series) and list(values.index) != list(range(len(values)))


class _ColumnMatcher:
    """Puts each value of `titles` and `rows` in its column, by label if it has one."""

    def __init__(self, by_model: list[list[Column]], keys: list[Any] | None, titles: Any) -> None:
        self.columns = [column for columns in by_model for column in columns]
        self._model_widths = [len(columns) for columns in by_model]
        # Each entry is one way to name all the columns. The first that fits the labels is used.
        self._namings = [[column.header[0] for column in self.columns]]
        headings = [column.header[1] for column in self.columns]
        if len(set(headings)) == len(headings):
            self._namings.append(headings)
        if keys is None:
            self.titles = [f"({j})" for j in range(1, len(self.columns) + 1)]
        else:
            self.titles = [str(key) for key in self._by_position("results", keys)]
        self._namings.insert(0, self.titles)

        if is_several(titles) and not isinstance(titles, Mapping | Set | pd.Series):
            titles = read_list("titles", titles) or None
        if titles is not None:
            given = self._match("titles", titles)
            self.titles = [
                default if title is None else str(title)
                for default, title in zip(self.titles, given, strict=True)
            ]
            self._namings.insert(0, self.titles)

    def row(self, name: Any, values: Any) -> list[Any]:
        """Return a user's row as a value for each column. A lone value stands for them all."""
        if not is_several(values):
            return [as_python(values)] * len(self.columns)
        return self._match(f"The row {name!r}", values)

    def _match(self, option: str, values: Any) -> list[Any]:
        """Return a value for each column, with None where labels leave a column out."""
        if isinstance(values, Set):
            raise OptionError(f"{option} is a set, which has no order. Give a list or a dict.")
        if not isinstance(values, Mapping | pd.Series):
            return self._by_position(option, read_list(option, values))
        labelled = _read_dict(option, values, "")
        for write_label in (str, _as_heading):
            by_name = {write_label(key): as_python(value) for key, value in labelled.items()}
            for names in self._namings:
                if by_name.keys() <= set(names):
                    return [by_name.get(name) for name in names]
        if isinstance(values, pd.Series) and not _has_labels(values):
            return self._by_position(option, read_list(option, values))
        raise OptionError(
            f"{option} is labelled {listed(map(repr, labelled))}, but the columns' titles are "
            f"{listed(map(repr, dict.fromkeys(self.titles)))}. Label it with those, or give a "
            "list in the order of the columns."
        )

    def _by_position(self, option: str, values: list[Any]) -> list[Any]:
        """Return a value for each column, from one for each column or one for each model."""
        if len(values) == len(self._model_widths):
            pairs = zip(values, self._model_widths, strict=True)
            return [value for value, width in pairs for _ in range(width)]
        if len(values) != len(self.columns):
            raise OptionError(
                f"{option} has {len(values)} entries for {len(self.columns)} columns. Give one "
                "for each column, or one for each model."
            )
        return values


def _as_heading(label: Any) -> str:
    """Write a label that may be a quantile as it would head a column."""
    label = as_python(label)
    return quantile_heading(label) if isinstance(label, float) else str(label)


def _user_cell(value: Any, cell_format: CellFormat, user_text: Callable[[Any], str]) -> str:
    """Write one value of a user's row."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not is_several(value) and pd.isna(value):
        return ""
    if isinstance(value, Integral):
        return Number(value)
    if isinstance(value, Real) and math.isfinite(value):
        return cell_format.write(float(value))
    return user_text(value)


# Choosing and naming the rows


def _all_terms(columns: list[Column]) -> list[str]:
    """Return each term once, those of the coefficients first."""
    tables = [column.estimates for column in columns]
    tables += [column.long_run for column in columns if column.long_run is not None]
    return list(dict.fromkeys(term for table in tables for term in table.index))


def _spelt_alike(columns: list[Column]) -> list[Column]:
    """Give each term and fixed effect the spelling of the first column that has it."""
    first_term: dict[Spelling, str] = {}
    first_effect: dict[frozenset[str], str] = {}
    respelt = []
    for column in columns:
        names = {term: first_term.setdefault(spelling(term), term) for term in _all_terms([column])}
        if len(set(names.values())) < len(names):
            # Two of this model's terms look alike but are not, so they keep their own rows.
            names = {}
        respelt.append(
            column._replace(
                estimates=column.estimates.rename(names),
                long_run=None if column.long_run is None else column.long_run.rename(names),
                uncorrected=[names.get(term, term) for term in column.uncorrected],
                effects=[
                    first_effect.setdefault(_variables(name), name) for name in column.effects
                ],
            )
        )
    return respelt


def _variables(effect: str) -> frozenset[str]:
    """Return the variables of a fixed effect such as ``region^year``."""
    return frozenset(name.strip(" `") for name in re.split("[:^]", effect))


def _match_labels(rename: Mapping[Any, Any], columns: list[Column]) -> dict[str, Any]:
    """Return the labels by the names that the table has, and warn of keys that match none."""
    terms = _all_terms(columns)
    outcomes = [column.header[0] for column in columns]
    effects = [name for column in columns for name in column.effects]
    labels: dict[str, Any] = {}
    for key, label in rename.items():
        typed = str(key)
        matches = [find_term(typed, terms), *(find_term(typed, [name]) for name in outcomes)]
        matches += [name for name in effects if _variables(name) == _variables(typed)]
        # A key that is spelt exactly as the name wins over one that is spelt otherwise.
        labels |= {name: rename.get(name, label) for name in matches if name}
        if not any(matches):
            hint = suggestion(key, terms + outcomes + effects)
            warn(f"rename has {key!r}, which is no term, outcome or fixed effect here.{hint}")
    return labels


def _choose_terms(columns: list[Column], keep: Any, drop: Any) -> list[str]:
    """Return the terms to show, in order."""
    terms = _all_terms(columns)

    def matching(option: str, patterns: Any) -> list[str]:
        texts = _read_texts(option, patterns)
        return [term for pattern in texts for term in _terms_matching(pattern, terms)]

    kept = terms if keep is None else matching("keep", keep)
    hidden = set(matching("drop", drop))
    chosen = [term for term in dict.fromkeys(kept) if term not in hidden]
    if not chosen:
        raise OptionError("keep and drop leave no term to show.")
    return chosen


def _terms_matching(pattern: str, terms: list[str]) -> list[str]:
    """Read a pattern as a term, or else as a piece of terms, or else as a regular expression."""
    if whole := find_term(pattern, terms):
        return [whole]
    if holding := [term for term in terms if pattern in term] or terms_holding(pattern, terms):
        return holding
    try:
        matches = list(filter(re.compile(pattern).search, terms))
    except re.error:
        matches = []
    if not matches:
        raise OptionError(f"No term matches {pattern!r}.{suggestion(pattern, terms)}")
    return matches


def _with_facts(
    columns: list[Column],
    kinds: list[str],
    labels: Mapping[str, str],
    user_rows: Mapping[str, list[str]],
) -> list[Column]:
    """Give every column the same facts in the same order: the user's rows, and then ours."""
    facts_by_column = [
        {joined("Fixed effects: ", labels.get(name, name)): "yes" for name in column.effects}
        | dict(column.facts)
        for column in columns
    ]
    available = dict.fromkeys(name for facts in facts_by_column for name in facts)
    wanted = [name for kind in kinds for name in available if name.partition(":")[0] == kind]
    rows = dict(user_rows)
    for name in wanted:
        rows.setdefault(name, [facts.get(name, "") for facts in facts_by_column])
    return [
        column._replace(facts={name: cells[j] for name, cells in rows.items()})
        for j, column in enumerate(columns)
    ]


def _with_headers(
    columns: list[Column], titles: list[str], labels: Mapping[str, str]
) -> list[Column]:
    """Head each column with its title, its outcome, and its quantile unless that is the title."""
    headed = []
    for column, title in zip(columns, titles, strict=True):
        outcome, heading = column.header
        header = (title, labels.get(outcome, outcome), "" if heading == title else heading)
        headed.append(column._replace(header=header))
    return headed


# The notes under the table


def _key_to_cells(cell_format: CellFormat, alpha: float | None) -> str:
    """Say what stands beneath the estimates, and what the stars mean."""
    if not cell_format.intervals:
        key = "Standard errors in parentheses."
    elif alpha is None:
        key = "Confidence intervals in brackets."
    else:
        key = f"{100 - 100 * alpha:g}% confidence intervals in brackets."
    marks = [
        f"{'*' * n_stars} p < {level:g}" for n_stars, level in enumerate(cell_format.star_levels, 1)
    ]
    return f"{key} {', '.join(marks)}." if marks else key


def _caveat_footnotes(columns: list[Column], term_labels: Mapping[str, str]) -> Iterator[str]:
    """Say what a reader of the bare numbers could not know, once for the columns that share it."""
    with_caveat: dict[str, list[int]] = {}
    with_uncorrected: dict[tuple[str, ...], list[int]] = {}
    for position, column in enumerate(columns, 1):
        for caveat in dict.fromkeys(column.caveats):
            with_caveat.setdefault(caveat, []).append(position)
        labels = tuple(term_labels[term] for term in column.uncorrected if term in term_labels)
        if labels:
            with_uncorrected.setdefault(labels, []).append(position)
    for caveat, positions in with_caveat.items():
        yield f"{_name_columns(positions).capitalize()}: {caveat}"
    for (first, *rest), positions in with_uncorrected.items():
        others = (joined(", ", label) for label in rest)
        yield joined(f"Uncorrected in {_name_columns(positions)}: ", first, *others, ".")


def _name_columns(positions: list[int]) -> str:
    """Write "column 2", "columns 1 and 3" or "columns 1 to 3"."""
    *earlier, last = positions
    if not earlier:
        return f"column {last}"
    if len(earlier) > 1 and last - earlier[0] == len(earlier):
        return f"columns {earlier[0]} to {last}"
    return f"columns {listed(earlier, len(earlier))} and {last}"
