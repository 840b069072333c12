"""Reading arithmetic on coefficients, such as ``"x / (1 - lag(y))"``. No code is run."""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from panelformula._errors import OptionError
from panelformula._options import suggestion
from panelformula._typing import Floats
from panelformula.inference.restrictions import number_terms
from panelformula.report.numbers import listed

Function = Callable[[Floats], Any]

# Room for a sum of a few hundred terms, which is as deep as Python's recursion goes.
MAX_LENGTH = 10_000
_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs")}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


class Expression(NamedTuple):
    """A function of one quantile's coefficients, and the parts of it that it divides by."""

    value: Function
    denominators: list[Function]


def read_expression(text: str, terms: Sequence[str]) -> Expression:
    """Parse sums, products, ratios, powers and a few functions of terms and numbers."""
    if len(text) > MAX_LENGTH:
        raise OptionError(
            f"The expression is past the limit of {MAX_LENGTH:,} characters. Give a function."
        )
    # What looks like a numbered term, and is none, must not be taken for one.
    for stray in set(re.findall(r"(?<!\w)_\d+_(?!\w)", text)) - set(terms):
        raise _unknown(stray, terms)
    denominators: list[Function] = []
    try:
        coded = " ".join(number_terms(text, terms).replace("^", "**").split())
        value = _function(ast.parse(coded, mode="eval").body, terms, denominators)
        return Expression(value, denominators)
    except OptionError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise OptionError(
            f"Cannot read {text[:200]!r}. Write terms and numbers with + - * / ** and "
            f"{', '.join(_FUNCTIONS)}, or give a function of params. The terms are: "
            f"{listed(terms, 12)}."
        ) from None


def _unknown(name: str, terms: Sequence[str]) -> OptionError:
    hint = suggestion(name, terms) or f" The terms are: {listed(terms, 12)}."
    return OptionError(f"The fit has no term {name!r}.{hint}")


def _function(node: ast.expr, terms: Sequence[str], denominators: list[Function]) -> Function:
    match node:
        case ast.Constant(value=int() | float() as value):
            number = float(value)
            return lambda _: number
        case ast.Name(id=name):
            if not re.fullmatch(r"_\d+_", name):
                raise _unknown(name, terms)
            place = int(name[1:-1])
            return lambda params: params[place]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            apply, parts = _OPERATORS[type(op)], [operand]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            apply, parts = _OPERATORS[type(op)], [left, right]
        case ast.Call(
            func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np"), attr=name),
            args=[argument],
            keywords=[],
        ) if name in _FUNCTIONS:
            apply, parts = _FUNCTIONS[name], [argument]
        case _:
            raise SyntaxError
    inner = [_function(part, terms, denominators) for part in parts]
    if apply is np.divide:
        denominators.append(inner[1])
    return lambda params: apply(*[each(params) for each in inner])
