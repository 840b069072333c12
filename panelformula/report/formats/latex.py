"""LaTeX that compiles under pdflatex with no package but booktabs, whatever the labels hold."""

import re
import unicodedata

from panelformula._errors import warn
from panelformula.report.formats.text import aligned, with_rules
from panelformula.report.numbers import Number, listed, split_stars
from panelformula.report.record import Report, Table, one_line

# Stars hang outside a number that is shorter than this. Beside a longer one they would touch the
# next column.
_WIDE_NUMBER = 8

# ASCII characters that LaTeX reads as markup, or that its default fonts show as something else.
_ASCII = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",
    # At the start of a row, these two would be read as options of the \\ before them.
    "[": "{[}",
    "*": "{*}",
}
# What pdflatex sets as it is, with the default preamble.
_NATIVE = frozenset(
    "¡¢£¤¥¦§¨©ª®¯°´¶¸º¼½¾¿ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿ"
    "ıŁłŒœȘșȚțƒ฿–—‘’“”†‡•…‰‱₡₤₦₩₫€₱№™"
)
# Symbols of plain LaTeX's mathematics, each followed by its command.
_MATH_SYMBOLS = r"""
    α\alpha β\beta γ\gamma δ\delta ε\varepsilon ϵ\epsilon ζ\zeta η\eta θ\theta ϑ\vartheta ι\iota
    κ\kappa λ\lambda μ\mu ν\nu ξ\xi οo π\pi ϖ\varpi ρ\rho ϱ\varrho σ\sigma ς\varsigma τ\tau
    υ\upsilon φ\varphi ϕ\phi χ\chi ψ\psi ω\omega Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma
    Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega ∆\Delta −- ±\pm ∓\mp ×\times ÷\div ·\cdot ⋅\cdot ∙\cdot ∗\ast
    ∘\circ ⋆\star ★\star ⊗\otimes ⊕\oplus ≤\leq ⩽\leq ≦\leq ≥\geq ⩾\geq ≧\geq ≠\neq ≈\approx ∼\sim
    ≃\simeq ≅\cong ≡\equiv ∝\propto ≪\ll ≫\gg ≺\prec ≻\succ ⊥\perp ∣\mid ∥\parallel ‖\| ∈\in ∉\notin
    ∋\ni ⊂\subset ⊃\supset ⊆\subseteq ⊇\supseteq ∪\cup ∩\cap ∖\setminus ∅\emptyset ∧\wedge ∨\vee
    ¬\neg ∀\forall ∃\exists ∞\infty ∂\partial ∇\nabla ∑\sum ∏\prod ∫\int √\surd ✓\surd ✔\surd
    ✗\times ✘\times ′{}' ℓ\ell ⊤\top ⋯\cdots ⟨\langle ⟩\rangle ⌊\lfloor ⌋\rfloor ⌈\lceil ⌉\rceil
    ←\leftarrow →\rightarrow ↑\uparrow ↓\downarrow ↔\leftrightarrow ↗\nearrow ↘\searrow ↦\mapsto
    ⇐\Leftarrow ⇒\Rightarrow ⇔\Leftrightarrow △\triangle ⁄/ ∕/
"""
# Letters and quotation marks that only the T1 fonts have. Every LaTeX can switch to those fonts.
_T1_SYMBOLS = r"""
    Ð\DH ð\dh Þ\TH þ\th Đ\DJ đ\dj Ŋ\NG ŋ\ng Ą\k{A} ą\k{a} Ę\k{E} ę\k{e} Į\k{I} į\k{i} Ų\k{U} ų\k{u}
    «\guillemotleft »\guillemotright ‹\guilsinglleft ›\guilsinglright
    „\quotedblbase ‚\quotesinglbase Ǫ\k{O} ǫ\k{o} ˛\k{}
"""
_COMMANDS = {
    **{entry[0]: rf"\ensuremath{{{entry[1:]}}}" for entry in _MATH_SYMBOLS.split()},
    **{
        entry[0]: rf"{{\fontencoding{{T1}}\selectfont{entry[1:]}}}" for entry in _T1_SYMBOLS.split()
    },
    # Greek capitals that look like Latin ones have no command, and nor have the rarer dashes.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ‐‒―ʼ", "ABEZHIKMNOPTX-–—'", strict=True)),
}
# Each combining accent's command over a letter of text, and over a symbol of mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", None),
    "\u030c": ("v", "check"),
    "\u0323": ("d", None),
    "\u0327": ("c", None),
    "\u0331": ("b", None),
}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_LETTER_WITH_ACCENTS = re.compile(r".[\u0300-\u036f]*")


class Latex(str):
    """Text whose `source` goes into LaTeX unescaped. In every other format it is ordinary text."""

    source: str

    def __new__(cls, text: object, source: str | None = None) -> "Latex":
        """Take text that is its own source, unless another is given."""
        marked = super().__new__(cls, text)
        marked.source = str(text) if source is None else source
        return marked


def joined(*parts: str) -> str:
    """Join pieces of text, so that those which are `Latex` stay unescaped."""
    text = "".join(parts)
    if any(isinstance(part, Latex) for part in parts):
        return Latex(text, "".join(map(escape, parts)))
    return text


def render(report: Report) -> str:
    """Return a report as LaTeX. One with a title or label and no facts is a captioned float."""
    is_float = bool(report.title or report.label) and not report.facts
    lines = []
    if is_float:
        lines += [r"\centering", rf"\caption{{{escape(report.title)}}}"]
        if report.label:
            lines.append(rf"\label{{{report.label}}}")
        lines.append(r"\smallskip")
    if report.facts:
        lines.append(rf"\textbf{{{escape(report.title)}}}\par\medskip")
        lines.append(r"\begin{tabular}{lp{0.7\linewidth}}")
        lines += [rf"{escape(name)} & {escape(value)} \\" for name, value in report.facts]
        lines.append(r"\end{tabular}\par\medskip")
    for table in report.tables:
        if table.title:
            lines.append(rf"{escape(table.title)}\par\smallskip")
        lines.append(tabular(table) + r"\par\medskip")
    if report.notes:
        lines.append(r"\begin{minipage}{0.9\linewidth}\footnotesize")
        lines += [rf"{escape(note)}\par" for note in report.notes]
        lines.append(r"\end{minipage}")
    body = with_fallbacks("\n".join(lines))
    if is_float:
        return f"\\begin{{table}}[htbp]\n{body}\n\\end{{table}}\n"
    return f"\\begin{{center}}\n{body}\n\\end{{center}}\n"


def tabular(table: Table) -> str:
    """Return one table as a booktabs tabular."""
    rows = [[escape(cell) for cell in row] for row in table.all_rows]
    # The two lines at each end are tabulate's own environment and rules.
    lines = aligned(rows, table.labels, tablefmt="latex_raw").split("\n")[2:-2]
    number_column = "c" if table.stacked else "r"
    columns = "l" * table.labels + number_column * (table.n_columns - table.labels)
    body = with_rules(lines, table, r"\midrule")
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *body, r"\bottomrule", r"\end{tabular}"]
    )


def escape(text: str) -> str:
    """Write text as LaTeX. Characters that have no command are left for `with_fallbacks`."""
    if isinstance(text, Latex):
        return one_line(text.source)
    if isinstance(text, Number):
        return _number(text)
    letters = _LETTER_WITH_ACCENTS.findall(unicodedata.normalize("NFC", one_line(text)))
    source = "".join(map(_letter, letters))
    # Two hyphens in a row would be set as a dash.
    return re.sub("-(?=-)", "-{}", source)


def unknown_characters(source: str) -> list[str]:
    """Return the characters of LaTeX source at which pdflatex would stop, each once."""
    return [char for char in dict.fromkeys(source) if not char.isascii() and char not in _NATIVE]


def with_fallbacks(source: str) -> str:
    """Put before `source` a definition of each character at which pdflatex would stop.

    A character that has no command, such as a Cyrillic one, becomes a question mark unless the
    document has defined it. XeLaTeX and LuaLaTeX ignore these definitions and set the character.
    """
    definitions = []
    unsettable = []
    for character in unknown_characters(source):
        command = _letter(character)
        # LaTeX keeps the meaning of a UTF-8 character in a macro of this name.
        name = rf"u8:\detokenize{{{character}}}\endcsname"
        if unknown_characters(command):
            unsettable.append(character)
            definitions.append(rf"\ifcsname {name}\else\expandafter\def\csname {name}{{?}}\fi")
        else:
            definitions.append(rf"\expandafter\def\csname {name}{{{command}}}")
    if unsettable:
        warn(
            f"pdflatex has no font for {listed(map(repr, unsettable))}, and will print a question "
            "mark in place of each. Change those labels, as with etable(rename=...), or compile "
            "with XeLaTeX or LuaLaTeX and a font that has them."
        )
    return "\n".join([*definitions, source])


def _number(cell: Number) -> str:
    """Write a number with true minus signs, powers of ten and raised stars."""
    body, stars = split_stars(cell)
    if stars:
        stars = f"$^{{{stars}}}$"
        if len(body) < _WIDE_NUMBER:
            stars = rf"\rlap{{{stars}}}"
    body = re.sub(r"e([+-]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", body)
    if re.search(r"[-^\[]", body):
        body = f"${body}$"
    return body + stars


def _letter(letter: str) -> str:
    """Write one character and any accents that follow it. Leave it as it is if we cannot."""
    if letter.isascii() or letter in _NATIVE:
        return _ASCII.get(letter, letter)
    if letter in _COMMANDS:
        return _COMMANDS[letter]
    parts = unicodedata.normalize("NFD", letter)
    if len(parts) == 2 and (source := _accented(base=parts[0], accent=parts[1])):
        return source
    if len(letter) > 1:
        return "".join(map(_letter, letter))
    # Invisible marks, such as a zero-width space or a byte-order mark.
    if unicodedata.category(letter) == "Cf" or "\ufe00" <= letter <= "\ufe0f":
        return ""
    # Unicode spells raised, full-width and joined characters, and odd spaces, with plainer ones.
    plainer = unicodedata.normalize("NFKC", letter)
    if plainer == letter:
        return letter
    source = "".join(map(_letter, _LETTER_WITH_ACCENTS.findall(plainer)))
    script = _SCRIPTS.get(unicodedata.decomposition(letter).partition(" ")[0])
    return f"{script}{{{source}}}" if script else source


def _accented(base: str, accent: str) -> str | None:
    """Write a letter with an accent, or return None if LaTeX has no command for that."""
    if accent not in _ACCENTS:
        return None
    text_accent, math_accent = _ACCENTS[accent]
    if base.isascii() and base.isalpha():
        is_above = unicodedata.combining(accent) == unicodedata.combining("\u0301")
        # An accent above an i or a j takes the place of its dot.
        dotless = f"\\{base}" if base in "ij" and is_above else base
        return f"\\{text_accent}{{{dotless}}}"
    if math_accent and _COMMANDS.get(base, "").startswith(r"\ensuremath"):
        return rf"\ensuremath{{\{math_accent}{{{_COMMANDS[base]}}}}}"
    return None
