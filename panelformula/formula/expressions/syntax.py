"""Rewriting the Python inside a formula so that the evaluator sees what it does."""

import ast
import copy
import keyword
import re
from collections.abc import Callable, Container
from functools import partial

SHIFTS = ("lag", "lead", "diff")
# pandas' methods that count rows, and not periods.
BY_ROW_ORDER = re.compile(
    r"\.(shift|diff|pct_change|cum\w+|rolling|expanding|ewm|[bf]fill|interpolate)\("
)
# A name between backticks, or a string.
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_QUOTED_OR_NAME = re.compile(rf"(?:\b[rfbu]{{1,2}}(?=['\"]))?(?:{QUOTED})|(?<!\w)[^\W\d]\w*")
_QUOTED_OR_DOTTED = re.compile(rf"{QUOTED}|(?<![\w.@])([^\W\d]\w*(?:\.\w*)+)(\()?")
_ALIAS = re.compile(r"'_quoted_\d+'|\b_quoted_\d+\b")
# The accessors of pandas that take a column as it is spelt.
_TEXT_ACCESSORS = ("str", "cat")
# Methods that compare a column with their arguments, and those that look it up in their first.
_COMPARING_METHODS = ("isin", "eq", "ne", "gt", "ge", "lt", "le", "between")
_LOOKING_UP_METHODS = ("map", "replace")
_COMPARING_FUNCTIONS = (
    "cut",
    *(f"np.{name}" for name in ("isin", "digitize", "searchsorted", "equal", "not_equal")),
    *(f"np.{name}" for name in ("greater", "greater_equal", "less", "less_equal")),
)
_CHEAP_CALLS = ("range", "list", "int", "float", "np.arange", "np.array")
# What users of R, fixest and Stata write, and what it is here.
_OTHER_DIALECTS = {
    r"\b(factor|relevel)\(|\bi(b\d+)?\.\w": "For dummies write C(g), or C(g, Treatment(level)).",
    r"\bC\([^()]*\bref(erence)?=": "To name a reference write C(g, Treatment(level)).",
    r"\bp(max|min)\(|(?<![\w.])(max|min)\(.*,": (
        "For the larger or smaller of two write np.maximum() or np.minimum()."
    ),
    r"\b(and|or|not)\b|[<>=].*[^)\s]\s*[&|]": "Join tests with brackets, as in (a > 0) & ~(b > 0).",
    r"\bi\(": "For an event study write C(k, Treatment(-1)):treated.",
    r"\b[lLfFdD](\(|\d*\.\w)": "For other periods' values write lag(x), lead(x) or diff(x).",
    r"\bln\(": "The natural logarithm is log().",
    r"\b(ifelse|cond)\(": "For a choice between two values write np.where(test, a, b).",
    r"\w#+\w": "For an interaction write a:b, or a*b to include a and b.",
    BY_ROW_ORDER.pattern: "For other periods' values use lag(), lead() or diff().",
}


def translation(text: str) -> str:
    """Return a sentence on how to write here what another program writes so, or nothing."""
    hints = (f" {hint}" for pattern, hint in _OTHER_DIALECTS.items() if re.search(pattern, text))
    return next(hints, "")


def quote(name: str) -> str:
    """Return a column's name as an expression must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def quote_dotted_names(text: str, columns: Container[str]) -> str:
    """Put backticks round names such as NY.GDP.PCAP.KD, which Python would read as attributes."""

    def quoted(match: re.Match[str]) -> str:
        parts = match[1].split(".") if match[1] else []
        # What is called is a method, and no part of the name.
        longest = len(parts) - 1 if match[2] else len(parts)
        for length in range(longest, 1, -1):
            name = ".".join(parts[:length])
            if name in columns or parts[length - 1][:1].isdigit():
                return f"`{name}`{match[0][len(name) :]}"
        return match[0]

    return _QUOTED_OR_DOTTED.sub(quoted, text)


class Aliased:
    """Text with stand-ins for what Python or formulaic cannot read, or would alter.

    Python folds some letters outside ASCII, such as µ, and knows no backticks. formulaic garbles
    some names between them, and counts the brackets inside a string such as "(2, 5]".
    """

    def __init__(self, text: str, hide_strings: bool) -> None:
        self.names: dict[str, str] = {}
        self._spellings: dict[str, str] = {}
        self._aliases: dict[str, str] = {}
        self._hide_strings = hide_strings
        self.text = _QUOTED_OR_NAME.sub(self._stand_in, text)

    def _stand_in(self, match: re.Match[str]) -> str:
        written = match[0]
        if written[-1] in "'\"":
            return self._hide_string(written) if self._hide_strings else written
        name = written.strip("`")
        if name == written and name.isascii():
            return written
        alias = self._aliases.setdefault(name, f"_quoted_{len(self._aliases)}")
        self.names[alias] = name
        self._spellings.setdefault(alias, written)
        return alias

    def _hide_string(self, written: str) -> str:
        try:
            spelling = ast.unparse(ast.parse(written, mode="eval"))
        except SyntaxError:
            return written
        alias = self._aliases.setdefault(f"`{spelling}", f"'_quoted_{len(self._aliases)}'")
        self._spellings[alias] = spelling
        return alias

    def restore(self, text: str) -> str:
        """Put back what the stand-ins replaced."""
        return _ALIAS.sub(lambda match: self._spellings.get(match[0], match[0]), text)


def parse_expression(expression: str) -> tuple[ast.Expression, Aliased]:
    """Return an expression's syntax tree, and the stand-ins for names that it holds."""
    aliased = Aliased(expression, hide_strings=False)
    return ast.parse(aliased.text.strip(), mode="eval"), aliased


def rewrite(expression: str) -> tuple[ast.Expression, set[str]]:
    """Return the expression with calls to the evaluator put in, and the names that it reads."""
    tree, aliased = parse_expression(expression)
    rewriter = _Rewriter(aliased, tree)
    return ast.fix_missing_locations(rewriter.visit(tree)), rewriter.read


def _hook(method: str, *args: ast.expr | str) -> ast.Call:
    """Return a call of one of the evaluator's methods."""
    function = ast.Attribute(ast.Name("_evaluator", ast.Load()), method, ast.Load())
    arguments = [ast.Constant(arg) if isinstance(arg, str) else arg for arg in args]
    return ast.Call(function, arguments, [])


def _deferred(node: ast.expr) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


def _is_numpy(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id == "np"


class _Rewriter(ast.NodeTransformer):
    """Routes names, calls and operands through the evaluator. `read` collects the names."""

    def __init__(self, aliased: Aliased, tree: ast.AST) -> None:
        self._aliased = aliased
        self.read: set[str] = set()
        # The variables of lambdas and comprehensions, which are no columns.
        self._bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
        self._bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}

    def _name(self, name: str, method: str = "value", *more: ast.expr) -> ast.Call:
        name = self._aliased.names.get(name, name)
        self.read.add(name)
        return _hook(method, name, *more)

    def _column(self, node: ast.AST) -> str | None:
        """Return the name that a node is, if it is nothing more."""
        match node:
            case ast.Name(id=name) if name not in self._bound:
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
        calls = (part.func for part in ast.walk(other) if isinstance(part, ast.Call))
        is_cheap = all(ast.unparse(function) in _CHEAP_CALLS for function in calls)
        if not is_cheap or any(isinstance(part, ast.Compare) for part in ast.walk(other)):
            return self._read(node, "exact")
        return self._read(node, "beside", self._read(copy.deepcopy(other), "labels"))

    def _comparison(self, node: ast.expr) -> Callable[[ast.expr], ast.expr]:
        """Return what gives a comparison's operands the precision of the columns that it reads."""
        written = {name for name in map(self._column, ast.walk(node)) if name is not None}
        names = [ast.Constant(self._aliased.names.get(name, name)) for name in sorted(written)]
        return lambda operand: _hook("as_stored", operand, *names)

    def _source(self, node: ast.AST) -> str:
        return self._aliased.restore(ast.unparse(node))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self._bound else self._name(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if _is_numpy(node.value):
            node.value = _hook("numpy")
        else:
            node.value = self._read(
                node.value, "spelt" if node.attr in _TEXT_ACCESSORS else "value"
            )
        return node

    def _watched(self, key: str, method: str, node: ast.expr) -> ast.expr:
        """Pass a call's result by the evaluator. One that reads a loop's variable has no key."""
        parts = list(ast.walk(node))
        bound = self._bound & {part.id for part in parts if isinstance(part, ast.Name)}
        bound_inside = {part.arg for part in parts if isinstance(part, ast.arg)}
        return _hook("call", "" if bound - bound_inside else key, method, _deferred(node))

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
        key = self._source(node)
        as_stored = self._comparison(node)
        function = node.func
        args = node.args
        name = function.id if isinstance(function, ast.Name) and self._column(function) else ""
        method = ""
        if isinstance(function, ast.Attribute):
            method = f"np.{function.attr}" if _is_numpy(function.value) else function.attr
        compares = method in _COMPARING_METHODS + _LOOKING_UP_METHODS and bool(args)
        if isinstance(function, ast.Attribute) and compares:
            function.value = as_stored(self._beside(function.value, args[0]))
        elif isinstance(function, ast.Attribute) and method in ("isna", "notna"):
            function.value = self._read(function.value, "spelt")
        elif method.startswith("np."):
            node.func = _hook("numpy_function", method.removeprefix("np."))
        elif name:
            node.func = _hook("function", self._aliased.names.get(name, name), key)
        else:
            node.func = self.visit(function)
        if args:
            first = first or partial(self._first_argument, name or method, args)
            node.args = [first(), *map(self.visit, args[1:])]
        node.keywords = [self.visit(option) for option in node.keywords]
        if name in SHIFTS and args:
            node.args[0] = _deferred(node.args[0])
        elif method in _LOOKING_UP_METHODS and args:
            node.args[0] = as_stored(node.args[0])
        elif (name or method) in _COMPARING_METHODS + _COMPARING_FUNCTIONS:
            node.args = [
                arg if isinstance(arg, ast.Starred) else as_stored(arg) for arg in node.args
            ]
            for option in node.keywords:
                option.value = as_stored(option.value)
        return self._watched(key, "" if name else method or "()", node)

    def _first_argument(self, function: str, args: list[ast.expr]) -> ast.expr:
        """Visit the first argument of a call, in the form that the function needs."""
        if function == "C" and self._column(args[0]) is not None:
            return self._read(args[0], "labels")
        if function == "np.isin" and len(args) > 1:
            return self._beside(args[0], args[1])
        return self._read(args[0], "exact" if function == "groupby" else "value")

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        as_stored = self._comparison(node)
        sides = [node.left, *node.comparators]
        others = copy.deepcopy([sides[1], *sides[:-1]])
        visited: list[ast.expr] = [
            _hook("compared", as_stored(self._beside(side, other)))
            for side, other in zip(sides, others, strict=True)
        ]
        node.left, *node.comparators = visited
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
