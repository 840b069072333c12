"""The manual has one entry for each diagnostic code in the source, and no others."""

import ast
import re
from collections import Counter

import pytest

import panelformula as pfm
from tests.support import ROOT, make_panel, quietly

PAGE = (ROOT / "vignettes/manual/diagnostics.md").read_text(encoding="utf-8")
ENTRIES = re.findall(r"^### `(.*?)`\n(.*?)(?=^##|\Z)", PAGE, flags=re.MULTILINE | re.DOTALL)


def code_arguments(source):
    """Yield each expression that is passed as a code.

    It goes to `Diagnostic`, to `Diagnostic.note`, or to a function of the same file that makes
    one from a parameter named ``code``.
    """
    nodes = list(ast.walk(ast.parse(source)))
    places = {"Diagnostic": 0, "note": 0}
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            names = [arg.arg for arg in node.args.args if arg.arg not in ("self", "cls")]
            if "code" in names and "Diagnostic(" in ast.unparse(node):
                places[node.name] = names.index("code")
    for node in nodes:
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", None))
            if name in places:
                yield node.args[places[name]]


@pytest.fixture(scope="module")
def codes():
    literals = set()
    for path in ROOT.glob("panelformula/**/*.py"):
        source = path.read_text(encoding="utf-8")
        for argument in code_arguments(source) if re.search(r"Diagnostic[(.]", source) else ():
            if isinstance(argument, ast.Constant):
                literals.add(argument.value)
            else:
                assert ast.unparse(argument) == "code", f"Write the code in {path} as a literal."
    return literals


def test_every_code_has_exactly_one_entry_and_every_entry_a_code(codes):
    assert Counter(code for code, _ in ENTRIES) == Counter(codes)


def test_codes_are_lower_case_words_with_hyphens(codes):
    assert [code for code in codes if not re.fullmatch(r"[a-z]+(-[a-z]+)*", code)] == []


def test_every_entry_has_an_example_that_prints_its_message():
    """The test of the documents runs them, and `show` fails unless the code was provoked."""
    for code, entry in ENTRIES:
        assert f'"{code}")' in entry or "begin(" in entry, code
        assert "```text" in entry, code


def test_links_to_entries_lead_somewhere():
    targets = re.findall(r"\]\(#([^)]*)\)", PAGE)
    for page in [ROOT / "README.md", *ROOT.glob("vignettes/**/*.md")]:
        targets += re.findall(r"diagnostics\.md#([^)]*)\)", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)", PAGE.lower(), flags=re.MULTILINE)
    assert set(targets) <= {re.sub(r"[`',]", "", title).replace(" ", "-") for title in headings}


def test_notes_are_listed_on_request():
    data = make_panel()
    with quietly():
        fit = pfm.quantreg("y ~ x | id", data).fit()
        projection = pfm.local_projections("y ~ x | id", data, horizons=[1]).fit()
    for result in (fit, projection):
        table = result.diagnostics(notes=True)
        notes = table[table["check"] == "note"].set_index("code")
        assert "bias_corrected()" in notes.loc["uncorrected", "advice"]
        assert len(table) - len(notes) == len(result.diagnostics())
    with pytest.raises(pfm.OptionError, match="notes"):
        fit.diagnostics(notes="yes")
