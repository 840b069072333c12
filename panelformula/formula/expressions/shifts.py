"""Taking the lags, leads and differences off a variable, however they are nested or spelt."""

import ast
import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from formulaic.parser.types import Factor

from panelformula.data.terms import TermFactor
from panelformula.formula.expressions.syntax import SHIFTS, Aliased, parse_expression, quote


class _Shifted(NamedTuple):
    """A weighted sum of lags of `base`, which reads each column at the lags in `reads`.

    A constant reads nothing.
    """

    base: ast.AST
    lags: dict[int, float]
    reads: frozenset[tuple[str, int]]

    @property
    def all_reads(self) -> set[tuple[str, int]]:
        """Each column and lag that the whole sum reads."""
        return {(column, inner + outer) for column, inner in self.reads for outer in self.lags}

    def times(self, polynomial: Iterable[tuple[int, float]]) -> "_Shifted":
        """Multiply by a polynomial in the lag operator, given as pairs of a power and a weight."""
        lags: dict[int, float] = defaultdict(float)
        for power, scale in polynomial:
            for lag, weight in self.lags.items():
                lags[lag + power] += weight * scale
        return self._replace(lags=dict(sorted(lags.items())))


def describe(
    factor: Factor, is_column: Callable[[str], bool], periods: Mapping[str, set[int]]
) -> TermFactor:
    """Return a variable's structure. `periods` gives the counts that each shift was called with."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        name = factor.expr
        return TermFactor(name, quote(name), name, {0: 1.0}, {name: frozenset({0})})
    tree, aliased = parse_expression(factor.expr)
    canonical = _Unshifter(aliased, is_column, periods, canonical=True).whole(tree.body)
    written = _Unshifter(aliased, is_column, periods, canonical=False).whole(tree.body)
    label = ast.unparse(written.base)
    reads: dict[str, frozenset[int]] = {}
    for column, lag in sorted(canonical.all_reads):
        reads[column] = reads.get(column, frozenset()) | {lag}
    return TermFactor(
        name=factor.expr,
        expression=ast.unparse(canonical.base),
        label=label.strip("`") if isinstance(written.base, ast.Name) else label,
        lags=canonical.lags,
        reads=reads,
    )


class _Unshifter:
    """Moves the shifts of an expression outwards, as far as they are common to all that it reads.

    If `canonical`, it also drops what makes no difference: ``I()``, ``C()`` and ``np.``.
    """

    def __init__(
        self,
        aliased: Aliased,
        is_column: Callable[[str], bool],
        periods: Mapping[str, set[int]],
        canonical: bool,
    ) -> None:
        self._aliased = aliased
        self._is_column = is_column
        self._periods = periods
        self._canonical = canonical

    def whole(self, node: ast.AST) -> _Shifted:
        """Unshift a variable. A mere multiple, such as ``x / 100``, keeps its own units."""
        shifted = self._unshift(node)
        if len(shifted.lags) == 1:
            return self._unshift(node, linear=False)
        return shifted

    def _unshift(self, node: ast.AST, linear: bool = True) -> _Shifted:
        """Unshift a node. If `linear`, sums and multiples of lags become weights."""
        match node:
            case ast.Name(id=name):
                return self._name(self._aliased.names.get(name, name))
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                return self._name(str(name))
            case ast.Call(func=ast.Name(id=kind), args=[first, *_]) if kind in SHIFTS:
                inner = self.whole(first) if kind == "diff" else self._unshift(first, linear)
                counts = self._periods.get(self._aliased.restore(ast.unparse(node)), {1})
                shifts = [inner.times(_polynomial(kind, count)) for count in counts]
                if len(shifts) == 1:
                    return shifts[0]
                # In a loop the count varies, so the call stays as it is.
                reads = frozenset().union(*(shift.all_reads for shift in shifts))
                call = ast.Name(self._aliased.restore(ast.unparse(node)))
                return _Shifted(call, {0: 1.0}, reads)
            case ast.Call(func=ast.Name(id="I" | "C"), args=[first, *_]):
                inner = self._unshift(first, linear)
                if self._canonical or len(inner.lags) > 1:
                    return inner
            case ast.Attribute(value=ast.Name(id="np"), attr=name) if self._canonical:
                if isinstance(getattr(np, name, None), np.ufunc):
                    return _Shifted(ast.Name(name), {0: 1.0}, frozenset())
        return self._compound(node, linear)

    def _name(self, name: str) -> _Shifted:
        reads = frozenset({(name, 0)}) if self._is_column(name) else frozenset()
        return _Shifted(ast.Name(quote(name)), {0: 1.0}, reads)

    def _compound(self, node: ast.AST, linear: bool) -> _Shifted:
        """Unshift each part of a node, and take out the least lag among them."""
        parts = {}
        for child in ast.iter_child_nodes(node):
            # A function is no column, even if one has its name.
            called = isinstance(node, ast.Call) and child is node.func
            numpy = isinstance(child, ast.Name) and child.id == "np"
            if not isinstance(child, ast.Name) or not (called or numpy):
                parts[child] = self._unshift(child, linear)
        if linear and (combined := _linear_combination(node, parts)):
            return combined
        reads = set().union(*(part.all_reads for part in parts.values()))
        least = min((lag for part in parts.values() if part.reads for lag in part.lags), default=0)
        spelt = {child: _spell(part, least) for child, part in parts.items()}
        base = copy.copy(node)
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(base, field, [spelt.get(child, child) for child in value])
            elif isinstance(value, ast.AST):
                setattr(base, field, spelt.get(value, value))
        return _Shifted(base, {least: 1.0}, frozenset((name, lag - least) for name, lag in reads))


def _polynomial(kind: str, periods: int) -> list[tuple[int, float]]:
    """Return a shift as pairs of a lag and its weight."""
    if kind == "diff":
        return [(0, 1.0), (periods, -1.0)]
    return [(-periods if kind == "lead" else periods, 1.0)]


def _linear_combination(node: ast.AST, parts: dict[ast.AST, _Shifted]) -> _Shifted | None:
    """Return a node as weights on the lags of one expression, or None if it is not that."""
    match node:
        case ast.UnaryOp(op=ast.USub(), operand=operand) if parts[operand].reads:
            return parts[operand].times([(0, -1.0)])
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right):
            first = parts[left]
            second = parts[right]
            if first.reads and ast.unparse(first.base) == ast.unparse(second.base):
                second = second.times([(0, -1.0 if isinstance(operator, ast.Sub) else 1.0)])
                unshifted = first._replace(lags={0: 1.0})
                return unshifted.times([*first.lags.items(), *second.lags.items()])
        case (
            ast.BinOp(left=other, op=ast.Mult(), right=ast.Constant(value=int() | float() as scale))
            | ast.BinOp(
                left=ast.Constant(value=int() | float() as scale), op=ast.Mult(), right=other
            )
        ) if parts[other].reads:
            return parts[other].times([(0, scale)])
        case ast.BinOp(
            left=other, op=ast.Div(), right=ast.Constant(value=int() | float() as scale)
        ) if scale and parts[other].reads:
            return parts[other].times([(0, 1 / scale)])
    return None


def _spell(part: _Shifted, ahead: int) -> Any:
    """Write a sum of lags out, moved `ahead` by some periods."""
    if not part.reads:
        return part.base
    total: Any = None
    for lag, weight in part.lags.items():
        term: Any = part.base
        if lag != ahead:
            count = [] if lag - ahead == 1 else [ast.Constant(lag - ahead)]
            term = ast.Call(ast.Name("lag"), [term, *count], [])
        if abs(weight) != 1:
            term = ast.BinOp(ast.Constant(abs(weight)), ast.Mult(), term)
        if total is None:
            total = ast.UnaryOp(ast.USub(), term) if weight < 0 else term
        else:
            total = ast.BinOp(total, ast.Sub() if weight < 0 else ast.Add(), term)
    return total
