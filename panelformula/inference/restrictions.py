"""Reading linear hypotheses such as ``"union = married"`` into a matrix."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from panelformula._errors import OptionError
from panelformula._options import suggestion
from panelformula._typing import Floats
from panelformula.report.terms import find_term

_START = re.compile(r"(?<![\w.])(?=\S)")
_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+|\S""")


class Restrictions(NamedTuple):
    """The hypothesis ``matrix @ params = values``, with a name for each row."""

    matrix: Floats
    values: Floats
    names: list[str]


def read_restrictions(given: Any, terms: Sequence[str]) -> Restrictions:
    """Read a string, a list of strings, a matrix, or a pair of a matrix and its values."""
    if isinstance(given, str):
        given = [given]
    if isinstance(given, list | tuple) and given and all(isinstance(g, str) for g in given):
        names, rows = zip(*(row for text in given for row in _parse(text, terms)), strict=True)
        found = Restrictions(np.array(rows)[:, :-1], -np.array(rows)[:, -1], list(names))
    else:
        try:
            paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
            matrix, values = given if paired else (given, 0.0)
            matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
            values = np.broadcast_to(np.ravel(values).astype(float), len(matrix))
        except (TypeError, ValueError):
            matrix = values = np.empty((0, 0))
        found = Restrictions(matrix, values, [f"c{j}" for j in range(len(matrix))])
    matrix = found.matrix
    usable = matrix.shape[1:] == (len(terms),) and len(matrix) and matrix.any(axis=1).all()
    if not usable or not np.isfinite(matrix).all() or not np.isfinite(found.values).all():
        raise OptionError(
            f"A hypothesis must involve some term. Give a string such as '{terms[0]} = 0', a "
            f"matrix with {len(terms)} columns, or a pair of that matrix and its values."
        )
    return found


def _parse(text: str, terms: Sequence[str]) -> list[tuple[str, Floats]]:
    """Return each equation's text, and its coefficients on the terms and on one."""
    rows: list[tuple[str, Floats]] = []
    for equation in number_terms(text, terms).split(","):
        sides = re.split("==?", equation.strip()[1:-1] if _wrapped(equation) else equation)
        for left, right in pairwise(sides if len(sides) > 1 else [*sides, "0"]):
            name = re.sub(
                r"_(\d+)_", lambda m: terms[int(m[1])], f"{left.strip()} = {right.strip()}"
            )
            try:
                low, high = (ast.parse(s.strip(), mode="eval").body for s in (left, right))
                rows.append((name, _linear(low, terms) - _linear(high, terms)))
            except (SyntaxError, ArithmeticError, RecursionError):
                raise OptionError(
                    f"Cannot read {text!r} as a linear hypothesis. Write sums of terms times "
                    f"numbers, such as '2*{terms[0]} = 1'. The terms are: {', '.join(terms[:12])}."
                ) from None
    return rows


def number_terms(text: str, terms: Sequence[str]) -> str:
    """Write each term as ``_j_``, taking at each place the longest one that is spelt there."""
    order = sorted(range(len(terms)), key=lambda j: -len(terms[j]))
    spelt = (r"\s*".join(map(re.escape, terms[j].replace(" ", ""))) for j in order)
    pattern = re.compile(r"`?(?:" + "|".join(f"({each})" for each in spelt) + r")`?(?!\w)")
    exact = {term: j for j, term in enumerate(terms)}
    coded, done = "", 0
    for start in (match.start() for match in _START.finditer(text)):
        if start < done:
            continue
        found, end = None, _end_of_term(text, start)
        match = pattern.match(text, start)
        if end > (match.end() if match else start):
            found = exact.get(find_term(text[start:end], terms) or "")
        if found is None and match:
            found = exact.get(match[0].strip("`"), order[(match.lastindex or 1) - 1])
            end = match.end()
        if found is not None:
            coded, done = f"{coded}{text[done:start]}_{found}_", end
    return coded + text[done:]


def _end_of_term(text: str, start: int) -> int:
    """Return where the names, calls and categories that colons join from `start` come to an end."""
    depth, end, joined = 0, start, True
    for match in _PIECE.finditer(text, start):
        piece = match[0]
        is_name = piece[0] in "`{_" or piece[0].isalpha()
        if depth == 0 and not (is_name if joined else piece in "([:"):
            break
        depth += (piece in "([{") - (piece in ")]}")
        end, joined = match.end(), piece == ":"
    return end


def _wrapped(equation: str) -> bool:
    """Say whether an equation stands in brackets of its own, as statsmodels writes them."""
    left = equation.partition("=")[0]
    return left.count("(") > left.count(")")


def _linear(node: ast.expr, terms: Sequence[str]) -> Floats:
    row = np.zeros(len(terms) + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            row[-1] = value
            return row
        case ast.Name(id=name):
            if not re.fullmatch(r"_\d+_", name):
                raise OptionError(f"The fit has no term {name!r}.{suggestion(name, terms)}")
            row[int(name[1:-1])] = 1.0
            return row
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, terms) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            a, b = _linear(left, terms), _linear(right, terms)
            if isinstance(op, ast.Add | ast.Sub):
                return a + b if isinstance(op, ast.Add) else a - b
            if isinstance(op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else b * a[-1]
            if isinstance(op, ast.Div) and not b[:-1].any():
                return a * (1 / float(b[-1]))
    raise SyntaxError
