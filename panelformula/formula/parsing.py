"""Cutting a formula into its parts, and refusing what would be misread."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from panelformula._errors import FormulaError
from panelformula.data import limits
from panelformula.formula.expressions.syntax import (
    QUOTED,
    Aliased,
    quote,
    quote_dotted_names,
    rewrite,
    translation,
)

_PIECE = re.compile(rf"{QUOTED}|[\w.]+|.", re.DOTALL)
_QUOTED_OR_BLANKS = re.compile(rf"({QUOTED})|\s+")
# Everything up to the first ~ that is outside quotes and backticks.
_LEFT_SIDE = re.compile(rf"(?:{QUOTED}|[^~`'\"])*~")
_HYPHENATED = re.compile(r"[\w.]+(?:-[\w.]+)+")
# How formulaic marks the token at fault.
_HIGHLIGHT = re.compile(r"\x1b\[[\d;]*m|[⧛⧚]")
_UNFINISHED = re.compile(r"([-+*/:^])\s*(\)|$)")
_SHAPE = "Write it as 'y ~ x1 + x2 | id'."
# formulaic expands (a + b + ...)**k by listing every product of k terms, which takes a second for
# ten to this power.
_MAX_LOG_PRODUCTS = 5

# Names, quoted text and single characters, each with its depth in brackets.
_Pieces: TypeAlias = list[tuple[str, int]]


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
        if unquotable := [name for name in others if "`" in name]:
            raise FormulaError(
                f"The . takes in {unquotable[0]!r}, which has a backtick. Rename it."
            )
        dot = "(" + " + ".join(f"`{name}`" for name in others) + ")"
        text = "".join(dot if piece == "." else piece for piece in self.regressors)
        # A dot leaves out the columns that have another role, and removing one again is harmless.
        lenient = "." in self.regressors
        terms = _expand(f"{text} + 1" if absorbed else text, intercept=True, lenient=lenient)
        return sorted(terms, key=lambda term: term.degree)


def is_column(factor: Factor) -> bool:
    """Say whether a factor is a bare name, and not an expression."""
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def names_in(*factors: Factor) -> set[str]:
    """Return the columns or variables that some factors read."""
    names = ({factor.expr} if is_column(factor) else rewrite(factor.expr)[1] for factor in factors)
    return set().union(*names)


def factors_of(terms: Sequence[Term]) -> dict[str, Factor]:
    """Return the variables that the terms are made of, by name."""
    factors: dict[str, Factor] = {}
    for factor in (factor for term in terms if term.degree for factor in term.factors):
        if is_column(factors.setdefault(factor.expr, factor)) != is_column(factor):
            raise FormulaError(
                f"The formula has both the expression {factor.expr} and a column of that name. "
                "Rename the column."
            )
    return factors


def parse(text: Any, columns: Collection[str] = ()) -> Formula:
    """Cut a formula into its outcome, regressors, fixed effects and instruments.

    The data's `columns` show which dots and hyphens are part of a name.
    """
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not {type(text).__name__}. {_SHAPE}")
    if len(text) > limits.MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is "
            f"{limits.MAX_FORMULA_LENGTH:,}. Use 'y ~ . | id' on the columns that you want."
        )
    pieces = list(_pieces(quote_dotted_names(text, columns)))
    _refuse_hyphenated_names(pieces, columns)
    parts, marks = _cut_into_parts(text, pieces)
    effects = "".join(parts[2]).strip() if marks in ("~|", "~||~") else ""
    # As in lfe, "| 0 |" stands for no fixed effects.
    has_effects = bool(effects) and not (marks == "~||~" and effects == "0")
    sides = parts[-2:] if marks.endswith("|~") else []
    if any("." in side for side in sides):
        raise FormulaError("A . cannot stand for endogenous regressors or instruments. List them.")
    instrumented = [tuple(_expand(_powers(side), intercept=False)) for side in sides]
    if not all(instrumented):
        raise FormulaError("Name a regressor and an instrument in the part 'd ~ z'.")
    return Formula(
        _QUOTED_OR_BLANKS.sub(lambda match: match[1] or " ", text).strip(),
        _outcome(_powers(parts[0]).strip()),
        tuple(map(_power, parts[1])),
        parse_groups(effects) if has_effects else (),
        *instrumented,
    )


def at_horizon(text: str, horizon: int, cumulative: bool) -> str:
    """Return the formula for ``lead(y, horizon)``, less ``lag(y)`` if `cumulative`."""
    outcome = parse(text).outcome
    y = quote(outcome.expr) if is_column(outcome) else outcome.expr
    ahead = f"lead({y}, {horizon})" if horizon else y
    left = f"I({ahead} - lag({y}))" if cumulative else ahead
    return _LEFT_SIDE.sub(lambda _: f"{left} ~", text, count=1)


def _refuse_hyphenated_names(pieces: _Pieces, columns: Collection[str]) -> None:
    """Raise for a column such as gdp-pc, which a formula reads as gdp without the term pc."""
    outside = "".join(" " if depth or piece[0] in "`'\"" else piece for piece, depth in pieces)
    for name in _HYPHENATED.findall(outside):
        if name in columns:
            raise FormulaError(
                f"In a formula a hyphen removes a term, so the column {name!r} needs backticks: "
                f"`{name}`."
            )


def _cut_into_parts(text: str, pieces: _Pieces) -> tuple[list[list[str]], str]:
    """Return the formula's parts, instruments last, and the ~ and | between them."""
    pieces, bracketed = _take_bracket(pieces)
    parts, marks = _cut(pieces + ([("|", 0), *bracketed] if bracketed else []))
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
        if unfinished := _UNFINISHED.search(re.sub(QUOTED, "_", part)):
            raise FormulaError(
                f"The formula is unfinished: nothing follows the {unfinished[1]} in "
                f"{part[-200:]!r}. Add the missing term, or remove the {unfinished[1]}."
            )
    return parts, marks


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
    visible = [place for place, (piece, _) in enumerate(pieces) if piece != " "]
    for before, start in pairwise(visible):
        if pieces[start] == ("[", 0) and pieces[before][0] in ("+", "~"):
            end = next(place for place in range(start + 1, len(pieces)) if pieces[place][1] == 0)
            inside = [(piece, depth - 1) for piece, depth in pieces[start + 1 : end]]
            after = next((pieces[place][0] for place in visible if place > end), "|")
            if ("~", 0) in inside and after in ("+", "-", "|"):
                head = pieces[:before] if pieces[before][0] == "+" else [*pieces[:start], ("1", 0)]
                return head + pieces[end + 1 :], inside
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
        if piece in ")]}":
            depth -= 1
        if depth < 0 or piece in "`'\"":
            raise FormulaError(f"The formula has an unmatched {piece}. Close or remove it.")
        yield (" " if piece.isspace() else piece), depth
        if piece in "([{":
            depth += 1
        if depth > limits.MAX_NESTING:
            raise FormulaError(
                f"The formula's brackets are nested past the limit of {limits.MAX_NESTING}. "
                "Compute the inner part as a column first."
            )
    if depth:
        raise FormulaError("The formula has a bracket that is never closed. Close or remove it.")


def _outcome(text: str) -> Factor:
    aliased = Aliased(text, hide_strings=True)
    tree = _tree(aliased, intercept=False)
    if not isinstance(tree, Token) or tree.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
        raise FormulaError(
            f"The formula must have one outcome left of ~, not {text!r}. For arithmetic write "
            f"I({text}); for several outcomes fit one model each."
        )
    return _restored(tree.to_factor(), aliased)


def _restored(factor: Factor, aliased: Aliased) -> Factor:
    """Give a factor back the names that formulaic was not shown."""
    if is_column(factor) and factor.expr in aliased.names:
        return Factor(aliased.names[factor.expr], eval_method="lookup")
    return Factor(aliased.restore(factor.expr), eval_method=factor.eval_method)


def _tree(aliased: Aliased, intercept: bool) -> Any:
    try:
        return DefaultFormulaParser(include_intercept=intercept).get_ast(aliased.text)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise _unreadable(aliased, str(error)) from None


def _unreadable(aliased: Aliased, cause: str) -> FormulaError:
    text = aliased.restore(aliased.text).strip()
    cause = aliased.restore(_HIGHLIGHT.sub("", cause).split("\n")[0].rstrip("."))
    return FormulaError(
        f"Cannot read {text[:200]!r} in the formula: {cause}. Put arithmetic inside I(), and put "
        "backticks round a name that has spaces or symbols, starts with a digit, or is a word of "
        f"Python's such as class.{translation(text)}"
    )


def _expand(text: str, intercept: bool, lenient: bool = False) -> list[Term]:
    """Multiply a part of the formula out. Unless `lenient`, only a term that it has can go."""
    aliased = Aliased(text, hide_strings=True)
    tree = _tree(aliased, intercept)
    nodes = [tree]
    for node in nodes:
        if isinstance(node, ASTNode):
            nodes.extend(node.args)
        elif node and (name := aliased.names.get(node.token, "")).isidentifier():
            # With or without backticks, it is one variable.
            node.token = name
    _check_operators(nodes, aliased)
    try:
        terms = list(tree.to_terms()) if tree else []
    except (FormulaicError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise _unreadable(aliased, str(error)) from None
    if not lenient:
        _check_removals(nodes, aliased)
    for term in terms:
        if term.degree > limits.MAX_INTERACTION:
            raise FormulaError(
                f"The formula has an interaction of {term.degree} variables, past the limit of "
                f"{limits.MAX_INTERACTION}. Compute the product as a column first."
            )
        has_literal = term.degree < len(term.factors)
        if has_literal and (str(term) != "1" or not intercept):
            raise _unreadable(aliased, f"{term} is not a column")
    return [Term(_restored(factor, aliased) for factor in term.factors) for term in terms]


def _check_operators(nodes: Sequence[Any], aliased: Aliased) -> None:
    """Refuse a power that would silently vanish, and a formula that expands past the limit.

    `nodes` are those of the formula's tree, each before its branches.
    """
    # The most terms that each node can expand to, from the leaves up.
    sizes: dict[int, float] = {}
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            continue
        symbol = node.operator.symbol
        if symbol in ("~", "|"):
            raise FormulaError(f"The formula has a {symbol} inside brackets. {_SHAPE}")
        first = node.args[0]
        last = node.args[-1]
        n_first = sizes.get(id(first), 1)
        squared = symbol in ("*", ":") and isinstance(first, Token) and str(first) == str(last)
        if squared or (symbol == "**" and n_first == 1):
            message = (
                f"In a formula, {first}{symbol}{last} is just {first}. For the power write "
                f"I({first}**{2 if squared else last})."
            )
            raise FormulaError(aliased.restore(message))
        if symbol == "**" and str(last).isdigit():
            sizes[id(node)] = _size_of_power(int(n_first), int(str(last)))
        else:
            n_last = sizes.get(id(last), 1)
            by_symbol = {
                "*": n_first + n_last + n_first * n_last,
                ":": n_first * n_last,
                "-": n_first,
            }
            sizes[id(node)] = by_symbol.get(symbol, n_first + n_last)
        # The count includes the intercept, which may be written and implied twice.
        if sizes[id(node)] > limits.MAX_COLUMNS + 3:
            raise FormulaError(
                f"The formula expands past the limit of {limits.MAX_COLUMNS:,} columns. Use fewer "
                "terms or interactions, and absorb dummies by moving them right of |."
            )


def _check_removals(nodes: Sequence[Any], aliased: Aliased) -> None:
    """Raise for ``x - z`` with no term z to remove, where a difference was probably meant."""
    for node in nodes:
        if isinstance(node, ASTNode) and node.operator.symbol == "-" and len(node.args) == 2:
            before, removed = (set(arg.to_terms()) for arg in node.args)
            absent = sorted(str(term) for term in removed if term.degree)
            if absent and not before & removed:
                term = aliased.restore(absent[0])
                raise FormulaError(
                    f"In a formula a minus removes a term, but no term {term} comes before it. "
                    f"For a difference write I(x - {term})."
                )


def _size_of_power(n_terms: int, power: int) -> float:
    """Count the terms of ``(a + b + ...)**power``, or return infinity if that would stall."""
    if power > _MAX_LOG_PRODUCTS / math.log10(n_terms):
        return math.inf
    return sum(math.comb(n_terms, order) for order in range(1, min(power, n_terms) + 1))
