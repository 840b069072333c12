"""Finding a term of a model however it was spelt."""

import re
from collections.abc import Iterable

# A quoted name or string, a power, a name or number, or any other single character.
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\*\*|[\w.]+|\S""")
_WORD = re.compile(r"\*\*|[\w.]+|\S")
# The category or spline column that follows a variable, as in C(g)[T.west] and bs(x, df=3)[1].
_LEVEL = re.compile(r"\[(.*?)\]\s*(?=:|$)", re.DOTALL)
# Patsy's Q("a b"), which means `a b`.
_QUOTED_NAME = re.compile(r"""\bQ\(\s*(["'])(.*?)\1\s*\)""")
_SYNONYMS = {"^": ("**",), "{": ("I", "("), "}": (")",)}
_SHIFT_FUNCTIONS = ("lag", "lead", "diff")

#: For each variable of an interaction, in sorted order, its words in one standard form.
Spelling = tuple[tuple[str, ...], ...]


def find_term(name: object, terms: Iterable[str]) -> str | None:
    """Return the term that `name` stands for, or None if there is none or there are several.

    Spaces, backticks, the kind of quotes, ``np.``, ``^`` for ``**``, ``lag(x, 1)`` for ``lag(x)``,
    ``C(g)[T.a]`` for ``g[T.a]`` and the order of an interaction do not matter.
    """
    if not isinstance(name, str):
        return None
    terms = list(terms)
    if name in terms:
        return name
    wanted = spelling(name)
    matches = {term for term in terms if spelling(term) == wanted}
    return matches.pop() if len(matches) == 1 else None


def spelling(term: str) -> Spelling:
    """Return what all the ways to write one term share."""
    return tuple(sorted(map(_without_category_call, _variables(term))))


def terms_holding(piece: str, terms: Iterable[str]) -> list[str]:
    """Return the terms that have all the variables of `piece`, at any of their levels."""
    wanted = set(spelling(piece))

    def variables_at_any_level(term: str) -> set[tuple[str, ...]]:
        variables = _variables(term)
        without_level = [words[:-1] for words in variables if words and words[-1].startswith("[")]
        return set(map(_without_category_call, variables + without_level))

    return [term for term in terms if wanted <= variables_at_any_level(term)]


def _without_category_call(words: list[str]) -> tuple[str, ...]:
    """Write ``C(g)[T.a]`` as ``g[T.a]``."""
    match words:
        case ["C", "(", column, ")", level] if level.startswith("["):
            return column, level
    return tuple(words)


def _variables(term: str) -> list[list[str]]:
    """Split an interaction at its colons, and each variable into words."""
    term = _QUOTED_NAME.sub(r"`\2`", term)
    variables: list[list[str]] = [[]]
    depth = 0
    position = 0
    while match := _TOKEN.search(term, position):
        token = match[0]
        position = match.end()
        words = variables[-1]
        if depth == 0 and token == "[" and (level := _LEVEL.match(term, match.start())):
            words.append(f"[{level[1]}]")
            position = level.end()
        elif depth == 0 and token == ":":
            variables.append([])
        elif token[0] == "`":
            words += _WORD.findall(token[1:-1])
        elif token[0] in "'\"":
            words.append(f"'{token[1:-1]}'")
        else:
            depth += (token in "([{") - (token in ")]}")
            words += _SYNONYMS.get(token, (re.sub(r"^(np|numpy)\.", "", token),))
    return [_without_defaults(words) for words in variables]


def _without_defaults(words: list[str]) -> list[str]:
    """Write ``lag(x, k=2)`` as ``lag(x, 2)``, and ``lag(x, 1)`` as ``lag(x)``.

    Likewise ``Treatment(reference="a")`` becomes ``Treatment("a")``.
    """
    kept: list[str] = []
    open_calls: list[str] = []
    for word in words:
        in_shift = bool(open_calls) and open_calls[-1] in _SHIFT_FUNCTIONS
        needless_keyword = [",", "k"] if in_shift else ["Treatment", "(", "reference"]
        if word == "(":
            open_calls.append(kept[-1] if kept else "")
        elif word == ")" and open_calls:
            open_calls.pop()
            if in_shift and kept[-2:] == [",", "1"]:
                del kept[-2:]
        elif word == "=" and kept[-len(needless_keyword) :] == needless_keyword:
            kept.pop()
            continue
        kept.append(word)
    return kept
