"""Reading arithmetic on coefficients, such as ``"x / (1 - lag(y))"``. No code is run."""

import ast
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from panelformula._errors import OptionError
from panelformula._typing import Floats
from panelformula.inference.restrictions import CodedText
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
    coded = CodedText(text, terms)
    source = " ".join(coded.text.replace("^", "**").split())
    denominators: list[Function] = []
    try:
        value = _function(ast.parse(source, mode="eval").body, coded, denominators)
        return Expression(value, denominators)
    except OptionError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise OptionError(
            f"Cannot read {text[:200]!r}. Write terms and numbers with + - * / ** and "
            f"{', '.join(_FUNCTIONS)}, or give a function of params. The terms are: "
            f"{listed(terms, 12)}."
        ) from None


def _function(node: ast.expr, coded: CodedText, denominators: list[Function]) -> Function:
    """Return a node as a function of the coefficients, and note what it divides by."""
    match node:
        case ast.Constant(value=int() | float() as value):
            number = float(value)
            return lambda _: number
        case ast.Name(id=name):
            place = coded.place(name)
            return lambda params: params[place]
        case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
            operation = _OPERATORS[type(operator)]
            operands = [operand]
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            operation = _OPERATORS[type(operator)]
            operands = [left, right]
        case ast.Call(
            func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np"), attr=name),
            args=[argument],
            keywords=[],
        ) if name in _FUNCTIONS:
            operation = _FUNCTIONS[name]
            operands = [argument]
        case _:
            raise SyntaxError
    arguments = [_function(operand, coded, denominators) for operand in operands]
    if operation is np.divide:
        denominators.append(arguments[1])
    return lambda params: operation(*[argument(params) for argument in arguments])
