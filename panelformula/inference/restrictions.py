"""Reading linear hypotheses, such as ``"union = married"``, into a matrix."""

import ast
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import is_several, round_quantile, suggestion
from panelformula._typing import Floats
from panelformula.report.numbers import listed
from panelformula.report.terms import find_term

_START_OF_WORD = re.compile(r"(?<![\w.])(?=\S)")
_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+|\S""")
_NUMBER = re.compile(r"\d+\.?\d*")


class Restrictions(NamedTuple):
    """The hypothesis ``matrix @ params = values``, with a name for each row."""

    matrix: Floats
    values: Floats
    names: list[str]


def read_restrictions(given: Any, labels: Sequence[Any]) -> Restrictions:
    """Read equations, a matrix, or a pair of a matrix and its values.

    `labels` name the estimates: by term, or by a pair of a quantile and a term. Rows that carry
    labels of their own (a Series, a DataFrame or a dict) are matched by them, never by position.
    """
    if isinstance(given, str):
        given = [given]
    elif is_several(given) and not isinstance(given, Mapping) and not hasattr(given, "shape"):
        given = given if isinstance(given, tuple) else list(given)
    equations = _as_equations(given)
    if equations and all(isinstance(label, str) for label in labels):
        restrictions = _from_equations(equations, labels)
    else:
        restrictions = _from_numbers(given, labels)
    matrix = restrictions.matrix
    has_shape = matrix.shape[1:] == (len(labels),) and len(matrix) > 0
    is_finite = np.isfinite(matrix).all() and np.isfinite(restrictions.values).all()
    if not (has_shape and is_finite and matrix.any(axis=1).all()):
        raise OptionError(
            f"A hypothesis must involve some term. Give a string such as '{labels[0]} = 0', a "
            f"matrix with {len(labels)} columns, or a pair of that matrix and its values."
        )
    return restrictions


def _as_equations(given: Any) -> list[str]:
    """Return a flat collection of strings as a list, and anything else as an empty one."""
    is_flat = is_several(given) and len(getattr(given, "shape", ())) < 2
    if not is_flat or isinstance(given, Mapping):
        return []
    items = list(given)
    return items if all(isinstance(item, str) for item in items) else []


def _from_numbers(given: Any, labels: Sequence[Any]) -> Restrictions:
    """Read R or (R, r). What is not numbers gives an empty matrix."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and is_several(given[0])
    rows, values = given if is_pair else (given, 0.0)
    try:
        matrix = np.atleast_2d(_in_order(rows, labels))
        names = [f"c{row}" for row in range(len(matrix))]
        if isinstance(rows, pd.DataFrame):
            if isinstance(values, pd.Series | Mapping) and not _counts_places(values):
                values = _by_row(values, rows.index)
            if not _counts_places(rows.index):
                names = list(map(str, rows.index))
        values = np.broadcast_to(np.ravel(values).astype(float), len(matrix))
    except OptionError:
        raise
    except (TypeError, ValueError):
        return Restrictions(np.empty((0, 0)), np.empty(0), [])
    return Restrictions(matrix, values, names)


def _counts_places(labelled: Any) -> bool:
    """Say whether the labels are just 0, 1, 2 and so on, as pandas gives to unlabelled data."""
    keys = list(labelled.keys() if hasattr(labelled, "keys") else labelled)
    return keys == list(range(len(keys)))


def _by_row(values: Any, row_labels: pd.Index) -> list[Any]:
    keys = list(values.keys())
    if len(keys) != len(row_labels) or set(keys) != set(row_labels):
        raise OptionError(
            f"The values are labelled {listed(keys)}, but the matrix's rows are "
            f"{listed(row_labels)}. Give both the same labels."
        )
    return [values[label] for label in row_labels]


def _in_order(rows: Any, labels: Sequence[Any]) -> Floats:
    """Return one row of weights or several, in the order of `labels`. An absent label gets zero."""
    if isinstance(rows, list | tuple) and any(map(is_several, rows)):
        return np.array([_in_order(row, labels) for row in rows])
    if isinstance(rows, Mapping):
        keys = list(rows)
        weights = np.array([rows[key] for key in keys], dtype=float).T
    elif isinstance(rows, pd.Series) or hasattr(rows, "columns"):
        keys = list(rows.index if isinstance(rows, pd.Series) else rows.columns)
        weights = np.asarray(rows, dtype=float)
    else:
        return np.asarray(rows, dtype=float)
    if _counts_places(keys):
        if isinstance(rows, pd.DataFrame) and set(rows.index) <= set(labels):
            raise OptionError("The terms must be the columns of the matrix. Transpose it with .T.")
        return weights
    places = [_place_of(key, labels) for key in keys]
    if len(set(places)) < len(places):
        raise OptionError("The hypothesis names a term twice. Give each term one weight.")
    ordered = np.zeros((*weights.shape[:-1], len(labels)))
    ordered[..., places] = weights
    return ordered


def _place_of(key: Hashable, labels: Sequence[Any]) -> int:
    """Return the position of a term, or of a pair of a quantile and a term."""
    terms = [label[-1] if isinstance(label, tuple) else label for label in labels]
    label: Any = find_term(key, terms)
    if isinstance(key, tuple) and len(key) == 2:
        vector = round_quantile(key[0]) if isinstance(key[0], float) else key[0]
        label = (vector, find_term(key[1], terms))
    if label not in labels:
        raise unknown_term(key, list(dict.fromkeys(terms)))
    return labels.index(label)


def unknown_term(name: object, terms: Sequence[str]) -> OptionError:
    """Return the error for a name that is no term."""
    hint = suggestion(name, terms) or f" The terms are: {listed(terms, 12)}."
    return OptionError(f"The fit has no term {name!r}.{hint}")


def _from_equations(texts: Sequence[str], terms: Sequence[str]) -> Restrictions:
    equations = [equation for text in texts for equation in _parse(text, terms)]
    rows = np.array([row for _, row in equations])
    return Restrictions(rows[:, :-1], -rows[:, -1], [name for name, _ in equations])


def _parse(text: str, terms: Sequence[str]) -> list[tuple[str, Floats]]:
    """Return each equation's text, and its weights on the terms and, last, on the number one."""
    coded = CodedText(text, terms)
    equations: list[tuple[str, Floats]] = []
    for chain in coded.text.split(","):
        sides = re.split("==?", _without_brackets(chain))
        if len(sides) == 1:
            sides.append("0")
        for left, right in pairwise(side.strip() for side in sides):
            try:
                trees = [ast.parse(side, mode="eval").body for side in (left, right)]
                row = _linear(trees[0], coded) - _linear(trees[1], coded)
            except (SyntaxError, ArithmeticError, RecursionError):
                raise OptionError(
                    f"Cannot read {text!r} as a linear hypothesis. Write sums of terms times "
                    f"numbers, such as '2*{terms[0]} = 1'. The terms are: {listed(terms, 12)}."
                ) from None
            equations.append((coded.decode(f"{left} = {right}"), row))
    return equations


class CodedText:
    """Arithmetic on terms, with each term swapped for a name that Python can parse.

    At each place the longest term that is spelt there is taken. The names share a prefix that is
    nowhere in the user's text, so nothing that the user typed can be mistaken for one.
    """

    def __init__(self, text: str, terms: Sequence[str]) -> None:
        self.terms = terms
        self._prefix = "_term"
        # Python folds some letters together as it parses.
        while self._prefix in unicodedata.normalize("NFKC", text):
            self._prefix += "_"
        self._places = {term: place for place, term in enumerate(terms)}
        self._longest_first = sorted(terms, key=len, reverse=True)
        spellings = (
            r"\s*".join(map(re.escape, term.replace(" ", ""))) for term in self._longest_first
        )
        alternatives = "|".join(f"({spelling})" for spelling in spellings)
        self._pattern = re.compile(rf"`?(?:{alternatives})`?(?![\w.])")
        self.text = self._encode(text)

    def _encode(self, text: str) -> str:
        pieces = []
        done = 0
        for word in _START_OF_WORD.finditer(text):
            if word.start() >= done and (term_and_end := self._term_at(text, word.start())):
                term, end = term_and_end
                pieces += [text[done : word.start()], f"{self._prefix}{self._places[term]}"]
                done = end
        return "".join(pieces) + text[done:]

    def _term_at(self, text: str, start: int) -> tuple[str, int] | None:
        """Return the term that is spelt from `start` on, and where it ends."""
        match = self._pattern.match(text, start)
        end = _end_of_term(text, start)
        is_longer = end > (match.end() if match else start)
        if is_longer and (respelt := find_term(text[start:end], self.terms)):
            return respelt, end
        if not match:
            return None
        is_left_side = not text[:start].strip() and text[match.end() :].strip()[:1] in ("", "=")
        if _NUMBER.fullmatch(match[0]) and not is_left_side:
            raise OptionError(
                f"In {text!r}, {match[0]} could be a number or the term of that name. Write "
                f"`{match[0]}` for the term, or {match[0]}e0 for the number."
            )
        term = match[0].strip("`")
        if term not in self._places:
            term = self._longest_first[(match.lastindex or 1) - 1]
        return term, match.end()

    def place(self, name: str) -> int:
        """Return the position of the term that a name in `text` stands for, or raise."""
        if not name.startswith(self._prefix):
            raise unknown_term(name, self.terms)
        return int(name.removeprefix(self._prefix))

    def decode(self, coded: str) -> str:
        """Put the terms back into a piece of `text`."""
        return re.sub(rf"{self._prefix}(\d+)", lambda name: self.terms[int(name[1])], coded)


def _end_of_term(text: str, start: int) -> int:
    """Return where the names, calls and categories that colons join from `start` come to an end."""
    depth = 0
    end = start
    expects_name = True
    for match in _PIECE.finditer(text, start):
        piece = match[0]
        is_name = piece[0] in "`{_" or piece[0].isalpha()
        if depth == 0 and not (is_name if expects_name else piece in "([:"):
            break
        depth += (piece in "([{") - (piece in ")]}")
        end = match.end()
        expects_name = piece == ":"
    return end


def _without_brackets(equation: str) -> str:
    """Take off the brackets that statsmodels puts around a whole equation."""
    left = equation.partition("=")[0]
    return equation.strip()[1:-1] if left.count("(") > left.count(")") else equation


def _linear(node: ast.expr, coded: CodedText) -> Floats:
    """Return a linear expression's weights on the terms and, last, on the number one."""
    row = np.zeros(len(coded.terms) + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            row[-1] = value
            return row
        case ast.Name(id=name):
            row[coded.place(name)] = 1.0
            return row
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _linear(operand, coded)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_linear(operand, coded)
        case ast.BinOp(op=operator):
            left = _linear(node.left, coded)
            right = _linear(node.right, coded)
            right_is_number = not right[:-1].any()
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if right_is_number:
                    return left * right[-1]
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Div() if right_is_number:
                    return left * (1 / float(right[-1]))
    raise SyntaxError
