"""Cutting a formula into its parts, and refusing what would be misread."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from panelformula._errors import FormulaError
from panelformula.data import limits
from panelformula.formula.syntax import BY_ROW_ORDER

_PIECE = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\w.]+|.""", re.DOTALL)
_COLOUR = re.compile(r"\x1b\[[\d;]*m|[⧛⧚]")
_UNFINISHED = re.compile(r"([-+*/:^])\s*(\)|$)")
_SHAPE = "Write it as 'y ~ x1 + x2 | id'."
_Pieces = list[tuple[str, int]]


@dataclass(frozen=True)
class Formula:
    """A formula cut into its parts. `regressors` are pieces of text, with `.` not yet expanded."""

    text: str
    outcome: Factor
    regressors: tuple[str, ...]
    effects: tuple[tuple[Factor, ...], ...]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()

    def terms(self, others: Sequence[str], absorbed: bool) -> list[Term]:
        """Expand the regressors, with `.` for `others`. `absorbed` effects imply the intercept."""
        if "." in self.regressors and not others:
            raise FormulaError("The . in the formula stands for no column: none is left over.")
        rest = "(" + " + ".join(f"`{name}`" for name in others) + ")"
        text = "".join(rest if piece == "." else piece for piece in self.regressors)
        terms = _expand(text + " + 1" * absorbed, intercept=True)
        return sorted(terms, key=lambda term: term.degree)


def parse(text: Any) -> Formula:
    """Cut a formula into its outcome, regressors, fixed effects and instruments."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not {type(text).__name__}. {_SHAPE}")
    if len(text) > limits.MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is "
            f"{limits.MAX_FORMULA_LENGTH:,}. Use 'y ~ . | id' on the columns that you want."
        )
    pieces, bracketed = _take_bracket(list(_pieces(text)))
    parts, marks = _cut(pieces)
    if bracketed:
        parts, marks = parts + _cut(bracketed)[0], marks + "|" + _cut(bracketed)[1]
    if marks == "~||":
        raise FormulaError(
            "The formula has more than one |. Join fixed effects with +, as in "
            "'y ~ x | id + year'. Instruments come last: 'y ~ x | id | d ~ z'."
        )
    texts = ["".join(part).strip() for part in parts]
    if marks not in ("~", "~|", "~|~", "~||~") or not all(texts):
        raise FormulaError(
            f"The formula {text[:200]!r} needs an outcome, one ~, regressors (1 for none), fixed "
            f"effects after any |, and at most one part 'd ~ z' for instruments. {_SHAPE}"
        )
    for part in texts:
        if unfinished := _UNFINISHED.search(_PIECE.sub(_blank_quoted, part)):
            raise FormulaError(
                f"The formula is unfinished: nothing follows the {unfinished[1]} in "
                f"{part[-200:]!r}. Add the missing term, or remove the {unfinished[1]}."
            )
    absorbs = marks in ("~|", "~||~") and not (marks == "~||~" and texts[2] == "0")
    effects = parse_groups(texts[2]) if absorbs else ()
    sides = parts[-2:] if marks.endswith("|~") else []
    if any("." in side for side in sides):
        raise FormulaError("A . cannot stand for endogenous regressors or instruments. List them.")
    instrumented = [tuple(_expand(_powers(side), intercept=False)) for side in sides]
    if not all(instrumented):
        raise FormulaError("Name a regressor and an instrument in the part 'd ~ z'.")
    outcome, regressors = _outcome(_powers(parts[0]).strip()), tuple(map(_power, parts[1]))
    return Formula(" ".join(text.split()), outcome, regressors, effects, *instrumented)


def _blank_quoted(piece: re.Match[str]) -> str:
    return "_" if piece[0][0] in "`'\"" else piece[0]


def _power(piece: str) -> str:
    """Read ^ as a power. In Python it is a bitwise operator, which nobody means in I(x^2)."""
    return "**" if piece == "^" else piece


def _powers(pieces: Sequence[str]) -> str:
    return "".join(map(_power, pieces))


def _cut(pieces: Sequence[tuple[str, int]]) -> tuple[list[list[str]], str]:
    """Cut at each ~ and | outside brackets, and return those marks too."""
    parts: list[list[str]] = [[]]
    marks = ""
    for piece, depth in pieces:
        if depth == 0 and piece in "~|":
            parts.append([])
            marks += piece
        else:
            parts[-1].append(piece)
    return parts, marks


def _take_bracket(pieces: _Pieces) -> tuple[_Pieces, _Pieces]:
    """Swap linearmodels' ``[d ~ z]`` for nothing, and return what it held."""
    solid = [j for j, (piece, _) in enumerate(pieces) if piece != " "]
    for before, start in pairwise(solid):
        if pieces[start] == ("[", 0) and pieces[before][0] in ("+", "~"):
            end = next(j for j in range(start + 1, len(pieces)) if pieces[j][1] == 0)
            inside = [(piece, depth - 1) for piece, depth in pieces[start + 1 : end]]
            after = next((pieces[j][0] for j in solid if j > end), "|")
            if ("~", 0) in inside and after in ("+", "-", "|"):
                lead = pieces[:before] if pieces[before][0] == "+" else [*pieces[:start], ("1", 0)]
                return lead + pieces[end + 1 :], inside
    return pieces, []


def parse_groups(text: str) -> tuple[tuple[Factor, ...], ...]:
    """Read ``a + b^c`` as groupings, in the order written."""
    pieces = list(_pieces(text))
    if any(depth == 0 and piece in ("*", "/", "-", "[", ".", "0", "1") for piece, depth in pieces):
        raise FormulaError(
            f"Cannot read the fixed effects {text!r}. List columns joined by +, with a^b for one "
            "effect for each pair."
        )
    text = "".join(":" if piece == "^" and depth == 0 else piece for piece, depth in pieces)
    return tuple(tuple(term.factors) for term in _expand(text, intercept=False))


def _pieces(text: str) -> Iterator[tuple[str, int]]:
    """Yield names, quoted text and single characters, each with its depth in brackets."""
    depth = 0
    for piece in _PIECE.findall(text):
        depth -= piece in ")]}"
        if depth < 0 or piece in "`'\"":
            raise FormulaError(f"The formula has an unmatched {piece}. Close or remove it.")
        yield (" " if piece.isspace() else piece), depth
        depth += piece in "([{"
        if depth > limits.MAX_NESTING:
            raise FormulaError(
                f"The formula's brackets are nested past the limit of {limits.MAX_NESTING}. "
                "Compute the inner part as a column first."
            )
    if depth:
        raise FormulaError("The formula has a bracket that is never closed. Close or remove it.")


def _outcome(text: str) -> Factor:
    tree = _tree(text, intercept=False)
    if not isinstance(tree, Token) or tree.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
        raise FormulaError(
            f"The formula must have one outcome left of ~, not {text!r}. For arithmetic write "
            f"I({text}); for several outcomes fit one model each."
        )
    return tree.to_factor()


def _tree(text: str, intercept: bool) -> Any:
    try:
        return DefaultFormulaParser(include_intercept=intercept).get_ast(text)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise _unreadable(text, error) from None


def _unreadable(text: str, error: Exception) -> FormulaError:
    cause = _COLOUR.sub("", str(error)).split("\n")[0]
    return FormulaError(
        f"Cannot read {text.strip()[:200]!r} in the formula: {cause.rstrip('.')}. Put arithmetic "
        "inside I(), and names with spaces or symbols between backticks."
        + " For other periods' values use lag(), lead() or diff()."
        * bool(BY_ROW_ORDER.search(text))
    )


def _expand(text: str, intercept: bool) -> list[Term]:
    tree = _tree(text, intercept)
    _check(tree)
    try:
        terms = list(tree.to_terms()) if tree else []
    except (FormulaicError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise _unreadable(text, error) from None
    for term in terms:
        if term.degree > limits.MAX_INTERACTION:
            raise FormulaError(
                f"The formula has an interaction of {term.degree} variables, past the limit of "
                f"{limits.MAX_INTERACTION}. Compute the product as a column first."
            )
        literal = any(f.eval_method is Factor.EvalMethod.LITERAL for f in term.factors)
        if literal and (str(term) != "1" or not intercept):
            raise _unreadable(text, ValueError(f"{term} is not a column"))
    return terms


def _check(tree: Any) -> None:
    """Refuse a power that would silently vanish, and a formula that expands past the limit."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    counts: dict[int, float] = {}
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            continue
        symbol, first, last = node.operator.symbol, node.args[0], node.args[-1]
        if symbol in ("~", "|"):
            raise FormulaError(f"The formula has a {symbol} inside brackets. {_SHAPE}")
        a, b = (counts.get(id(arg), 1) for arg in (first, last))
        count = work = 0.0
        twice = symbol in ("*", ":") and isinstance(first, Token) and str(first) == str(last)
        if twice or (symbol == "**" and a == 1):
            power = 2 if twice else last
            raise FormulaError(
                f"In a formula, {first}{symbol}{last} is just {first}. For the power write "
                f"I({first}**{power})."
            )
        if symbol == "**" and str(last).isdigit():
            count = sum(math.comb(int(a), k) for k in range(1, min(int(str(last)), int(a)) + 1))
            work = min(int(str(last)), 100) * math.log10(a)
        else:
            count = {"*": a + b + a * b, ":": a * b, "-": a}.get(symbol, a + b)
        counts[id(node)] = count
        if count > limits.MAX_COLUMNS + 3 or work > 5:
            raise FormulaError(
                f"The formula expands past the limit of {limits.MAX_COLUMNS:,} columns. Use fewer "
                "terms or interactions, and absorb dummies by moving them right of |."
            )
