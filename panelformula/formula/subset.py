"""Reading ``subset=``: a mask, index labels, or a query on the columns as a formula sees them."""

import ast
import re
from collections.abc import Iterator, Mapping, MappingView
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from panelformula._errors import OptionError
from panelformula._options import read_list
from panelformula._typing import Bools
from panelformula.data.calendar.panel_index import Panel
from panelformula.formula.expressions.evaluate import Evaluator
from panelformula.formula.expressions.syntax import QUOTED, quote_dotted_names
from panelformula.formula.reader import Reader

_PIECE = re.compile(rf"{QUOTED}|@?\w+|[&|]")
# What @name becomes, to keep the caller's variable apart from a column of the same name.
_OUTSIDE = "_outside_"


def read_subset(subset: Any, reader: Reader, panel: Panel, caller: Mapping[str, Any]) -> Bools:
    """Return the rows chosen by a mask, a query string or a list of index labels."""
    table = reader.table
    if isinstance(subset, str):
        subset = _evaluate_query(subset, reader, panel, caller)
    elif isinstance(subset, set | frozenset | MappingView | Iterator):
        subset = read_list("subset", subset, table.n_rows)
    if isinstance(subset, np.ma.MaskedArray):
        subset = subset.tolist()
    if isinstance(subset, list) and subset and all(isinstance(label, tuple) for label in subset):
        subset = pd.Index(subset, tupleize_cols=False)
    if not pd.api.types.is_list_like(subset) or not _is_flat(subset):
        raise OptionError(
            "subset must be one true or false a row, a query such as 'year >= 1990', or a list "
            f"of index labels; got {type(subset).__name__}."
        )
    values = pd.Series(subset.to_flat_index() if isinstance(subset, pd.Index) else subset).dropna()
    if pd.api.types.infer_dtype(values) == "boolean" or (
        len(subset) == table.n_rows and values.isin([0, 1]).all()
    ):
        mask = table.align(subset, "subset")
        return mask.astype(object).where(mask.notna(), False).to_numpy(dtype=bool)
    index = table.index.to_flat_index()
    if len(unknown := values[~values.isin(index)]):
        raise OptionError(
            f"subset holds {unknown.tolist()[0]!r}, which is neither true or false nor a label "
            "of the data's index."
        )
    return index.isin(values)


def _is_flat(values: Any) -> bool:
    try:
        return np.ndim(values) == 1
    except ValueError:
        return False


def _evaluate_query(query: str, reader: Reader, panel: Panel, caller: Mapping[str, Any]) -> Any:
    """Evaluate a query in pandas' syntax."""
    table = reader.table
    namespace = dict(caller)
    for name, value in caller.items():
        # A Series of another length is a list of values to look among.
        is_list = isinstance(value, pd.Series) and len(value) != table.n_rows
        namespace[_OUTSIDE + name] = value.tolist() if is_list else value
    if table.index.nlevels == 1:
        namespace["index"] = table.index.to_series()
    for name in re.findall(r"(?<![\w.@])(\w+)\(", query):
        if isinstance(getattr(np, name, None), np.ufunc):
            namespace.setdefault(name, getattr(np, name))
    try:
        python = _PIECE.sub(_as_python, quote_dotted_names(query, table))
        tree = ast.parse(python.strip(), mode="eval")
        factor = Factor(ast.unparse(_Query(namespace).visit(tree)), eval_method="python")
        evaluator = Evaluator(table, panel, namespace, reader.notify, {}, query=True)
        return evaluator.evaluate(factor).values.to_numpy()
    except (SyntaxError, RecursionError, MemoryError, ValueError) as error:
        cause = str(error.__cause__ or error).replace(_OUTSIDE, "@").rstrip(".")
        raise OptionError(f"Cannot evaluate subset={query[:200]!r}: {cause}.") from error


def _as_python(match: re.Match[str]) -> str:
    piece = match[0]
    if piece[0] == "`" or (piece.isidentifier() and not piece.isascii()):
        return f"Q({piece.strip('`')!r})"
    # In a query, & and | bind as loosely as the words do.
    return {"&": " and ", "|": " or "}.get(piece, re.sub("^@", _OUTSIDE, piece))


class _Query(ast.NodeTransformer):
    """Turns ``and``, ``not``, ``in`` and chains of comparisons into what works row by row."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self._namespace = namespace

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        join = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, join, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = pairwise(map(self.visit, [node.left, *node.comparators]))
        tests = [self._test(a, op, b) for (a, b), op in zip(sides, node.ops, strict=True)]
        return reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), tests)

    def _is_list(self, node: ast.expr) -> bool:
        named = isinstance(node, ast.Name) and node.id.startswith(_OUTSIDE)
        value = self._namespace.get(getattr(node, "id", "")) if named else None
        return isinstance(node, ast.List | ast.Tuple) or isinstance(value, list)

    def _test(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if isinstance(left, ast.List | ast.Tuple | ast.Constant) and isinstance(
            op, ast.In | ast.NotIn | ast.Eq | ast.NotEq
        ):
            left, right = right, left
        among = isinstance(op, ast.In | ast.NotIn)
        if not among and not (isinstance(op, ast.Eq | ast.NotEq) and self._is_list(right)):
            return ast.Compare(left, [op], [right])
        right = ast.List([right], ast.Load()) if isinstance(right, ast.Constant) else right
        test = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
        return ast.UnaryOp(ast.Invert(), test) if isinstance(op, ast.NotIn | ast.NotEq) else test
