"""Rewriting the Python inside a formula so that the evaluator sees what it does."""

import ast
import copy
import re
from collections.abc import Callable
from functools import partial

SHIFTS = ("lag", "lead", "diff")
# pandas' methods that count rows, and not periods.
BY_ROW_ORDER = re.compile(
    r"\.(shift|diff|pct_change|cum\w+|rolling|expanding|ewm|[bf]fill|interpolate)\("
)
# Attributes and methods that take a column as it is spelt, and methods that compare it with
# their argument.
_OF_LABELS = ("str", "cat")
_COMPARING = ("isin", "eq", "ne", "map", "replace", "between")
_QUOTED = re.compile(r"""`([^`]*)`|("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|([^\W\d]\w*)""")


def parse_expression(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """Return an expression's syntax tree, and the name for which each alias in it stands."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        # Python would also fold some accented letters, so such names get an alias too.
        name = match[1] if match[1] is not None else match[3]
        if match[2] or (match[3] and name.isascii()):
            return match[0]
        return aliases.setdefault(name, f"_quoted_{len(aliases)}")

    tree = ast.parse(_QUOTED.sub(alias, expression).strip(), mode="eval")
    return tree, {alias: name for name, alias in aliases.items()}


def rewrite(expression: str) -> tuple[ast.Expression, set[str]]:
    """Return the expression with calls to the evaluator put in, and the names that it reads."""
    tree, aliases = parse_expression(expression)
    rewriter = _Rewriter(aliases, tree)
    return ast.fix_missing_locations(rewriter.visit(tree)), rewriter.read


def _hook(method: str, *args: ast.expr | str) -> ast.Call:
    function = ast.Attribute(ast.Name("_evaluator", ast.Load()), method, ast.Load())
    return ast.Call(function, [ast.Constant(a) if isinstance(a, str) else a for a in args], [])


def _deferred(node: ast.expr) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


def _is_numpy(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id == "np"


class _Rewriter(ast.NodeTransformer):
    def __init__(self, quoted: dict[str, str], tree: ast.AST) -> None:
        self.quoted = quoted
        self.read: set[str] = set()
        self.bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        stored = (n for n in ast.walk(tree) if isinstance(n, ast.Name))
        self.bound |= {node.id for node in stored if isinstance(node.ctx, ast.Store)}

    def _name(self, name: str, method: str = "value", *more: ast.expr) -> ast.Call:
        self.read.add(self.quoted.get(name, name))
        return _hook(method, self.quoted.get(name, name), *more)

    def _column(self, node: ast.expr) -> str | None:
        """Return the name that a node is, if it is nothing more."""
        match node:
            case ast.Name(id=name) if name not in self.bound:
                return name
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted)]):
                return str(quoted)
        return None

    def _read(self, node: ast.expr, method: str, *more: ast.expr) -> ast.expr:
        """Visit a node. If it is a column, or one shifted, the evaluator's `method` reads it."""
        if (name := self._column(node)) is not None:
            return self._name(name, method, *more)
        match node:
            case ast.Call(func=ast.Name(id="lag" | "lead"), args=[first, *_]):
                return self._call(node, lambda: self._read(first, method, *more))
            case ast.Call(func=ast.Attribute(attr="astype") as cast, args=[ast.Name(id="str")]):
                if method == "beside":
                    cast.value = self._read(cast.value, "spelt")
                    node.args = [self.visit(node.args[0])]
                    return node
        return self.visit(node)

    def _beside(self, node: ast.expr, other: ast.expr) -> ast.expr:
        """Visit a node that is compared with `other`."""
        # Only what is cheap and safe to evaluate twice is looked at.
        if any(isinstance(each, ast.Call | ast.Compare) for each in ast.walk(other)):
            return self._read(node, "exact")
        return self._read(node, "beside", self._read(copy.deepcopy(other), "labels"))

    def _source(self, node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+", lambda match: f"`{self.quoted[match[0]]}`", ast.unparse(node))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.bound else self._name(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if _is_numpy(node.value):
            node.value = _hook("numpy")
        else:
            node.value = self._read(node.value, "spelt" if node.attr in _OF_LABELS else "value")
        return node

    def _watched(self, key: str, method: str, node: ast.expr) -> ast.expr:
        """Pass a call's result by the evaluator. One that reads a loop's variable has no key."""
        looping = self.bound & {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        inner = {each.arg for each in ast.walk(node) if isinstance(each, ast.arg)}
        return _hook("call", "" if looping - inner else key, method, _deferred(node))

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        key = self._source(node)
        self.generic_visit(node)
        return self._watched(key, "[]", node) if isinstance(node.ctx, ast.Load) else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (name := self._column(node)) is not None:
            return self._name(name)
        return self._call(node, None)

    def _call(self, node: ast.Call, first: Callable[[], ast.expr] | None) -> ast.expr:
        """Visit a call, with `first` to visit its first argument."""
        key, function, args = self._source(node), node.func, node.args
        name = function.id if isinstance(function, ast.Name) and self._column(function) else ""
        method = function.attr if isinstance(function, ast.Attribute) else ""
        if isinstance(function, ast.Attribute) and _is_numpy(function.value):
            method = f"np.{method}"
        if isinstance(function, ast.Attribute) and method in _COMPARING and args:
            function.value = self._beside(function.value, args[0])
        elif isinstance(function, ast.Attribute) and method in ("isna", "notna"):
            function.value = self._read(function.value, "spelt")
        else:
            node.func = _hook("function", name, key) if name else self.visit(function)
        if args and first is None:
            first = partial(self._read, args[0], "exact" if method == "groupby" else "value")
            if name == "C" and self._column(args[0]) is not None:
                first = partial(self._read, args[0], "labels")
            elif method == "np.isin" and len(args) > 1:
                first = partial(self._beside, args[0], args[1])
        node.args = [first(), *map(self.visit, args[1:])] if first else []
        node.keywords = [self.visit(each) for each in node.keywords]
        if name in SHIFTS and args:
            node.args[0] = _deferred(node.args[0])
        return self._watched(key, "" if name else method or "()", node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        others = copy.deepcopy([sides[1], *sides[:-1]])
        visited: list[ast.expr] = [
            _hook("compared", self._beside(side, other))
            for side, other in zip(sides, others, strict=True)
        ]
        node.left, node.comparators = visited[0], visited[1:]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        method = "truth" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "number"
        # Ids are cut into their parts with // and %.
        read = "exact" if isinstance(node.op, ast.FloorDiv | ast.Mod) else "value"
        node.left = _hook(method, self._read(node.left, read))
        node.right = _hook(method, self.visit(node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        method = "truth" if isinstance(node.op, ast.Invert) else "number"
        node.operand = _hook(method, self.visit(node.operand))
        return node
