import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.report.formats import markdown
from panelformula.report.numbers import number
from panelformula.report.record import Table
from panelformula.report.summary import Summary
from tests.support import fit

NAME = "a_b & 50% <b>|"


def test_names_stay_text_in_every_format(panel):
    data = panel.rename(columns={"x": NAME})
    formula = f"y ~ `{NAME}` | id"
    linear = fit(data, formula)
    others = (pfm.heterogeneity(formula, data).fit(), pfm.npquantreg(formula, data).fit())
    summaries = [each.summary() for each in (linear, fit(data, formula, [0.3, 0.5]), *others)]
    for summary in [*summaries, pfm.etable([linear], titles=[NAME], notes=NAME, caption=NAME)]:
        assert NAME in summary.as_text() and repr(summary) == str(summary) == summary.as_text()
        assert r"a\_b \& 50\% \textless{}b\textgreater{}\textbar{}" in summary.as_latex()
        assert not re.search(r"(?<!\\)%|<b>", summary.as_latex())
        assert "<b>" not in summary.as_markdown() and r"50% &lt;b>\|" in summary.as_markdown()
        page = ElementTree.fromstring(summary._repr_html_().replace("<br>", "<br/>"))
        assert NAME in "".join(page.itertext()) and page.find(".//b") is None


def test_the_summary_tells_how_the_fit_was_made(panel):
    panel.loc[3, "y"] = None
    result = fit(panel)
    text = " ".join(str(result.summary()).split())
    for piece in (
        "smoothed",
        "519 observations",
        "40 units",
        "1 missing y",
        "clustered by id",
        "Bandwidth",
    ):
        assert piece in text
    assert "Use .bias_corrected()" in text
    assert "Use .bias_corrected()" not in str(result.bias_corrected().summary())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.08, 0.02, "0.080"),
        (-0.00452, 0.0007, "-0.00452"),
        (3.2e-12, 1e-13, "3.20e-12"),
        (4.5e11, 1e9, "4.50e+11"),
        (-1e-9, 0.1, "0.000"),
    ],
)
def test_tiny_and_huge_numbers_stay_readable(value, error, text):
    assert number(value, 3, error) == text


def test_the_tables_of_a_summary(panel):
    result = fit(panel.rename(columns={"x": "<b>"}), "y ~ `<b>` + z | id")
    facts, coefficients = result.summary().tables
    assert facts[0][0] == "Formula:" and "Covariance:" in facts.as_text()
    table = pd.read_csv(io.StringIO(coefficients.as_csv()), index_col=0)
    np.testing.assert_allclose(table["coef"], result.params, atol=1e-4)
    assert "<b>" not in facts.as_html() + coefficients.as_html()
    assert "textless" in facts.as_latex_tabular()


@pytest.mark.parametrize(
    ("note", "written"),
    [
        ("1. Source", r"1\. Source"),
        ("2) Source", r"2\) Source"),
        ("1.5 times", "1.5 times"),
        ("    # of firms", r"\# of firms"),
        *[(note, "\\" + note) for note in ("- a", "+ a", "> a", "---", "[a]: b")],
    ],
)
def test_a_note_is_a_plain_paragraph_in_markdown(note, written):
    assert markdown.paragraph(note) == written


def test_saved_tables(panel, tmp_path):
    table = pfm.etable(fit(panel), notes="1. Año", file=tmp_path / "t.html")
    assert '<meta charset="utf-8">' in (tmp_path / "t.html").read_text("utf-8")
    assert table.as_markdown().endswith("\n1\\. Año\n")
    for options in ({"label": "a}b"}, {"digits": 10**9}):
        with pytest.raises(pfm.OptionError):
            pfm.etable(fit(panel), **options)


def everywhere(text):
    """Return a summary with `text` in every place that holds text."""
    table = Table([[text, text]], [[text, text], [text, text]], text)
    return Summary(text, [(text, text), (text, text)], [table], [text])


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("Δp ≥ 5", r"\ensuremath{\Delta}p \ensuremath{\geq} 5"),
        ("m² CO₂", r"m\textsuperscript{2} CO\textsubscript{2}"),
        ("β\u0302 x\u0304", r"\ensuremath{\hat{\ensuremath{\beta}}} \={x}"),
        ("Año Čech ĭ", r"Año \v{C}ech \u{\i}"),
        ("ą", r"{\fontencoding{T1}\selectfont\k{a}}"),
        ("\ufeffa\u2009b\uff05", r"a b\%"),
        ("a---b", "a-{}-{}-b"),
    ],
)
def test_unicode_becomes_latex_commands(text, source):
    assert everywhere(text).as_latex().count(source) == 13


def test_what_pdflatex_cannot_set_draws_one_warning():
    summary = everywhere("收入")
    for write in (summary.as_latex, summary.tables[1].as_latex_tabular):
        with pytest.warns(pfm.PanelFormulaWarning, match="no font for '收', '入'") as caught:
            assert "收入" in write()
        assert len(caught) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.filterwarnings("ignore:pdflatex has no font")
def test_latex_compiles_whatever_the_labels_hold(tmp_path):
    codes = [*range(0x460), *range(0x2000, 0x2300), 0x6536, 0xD800, 0xFFFF, 0x1F600]
    texts = ["x".join(map(chr, codes[start : start + 200])) for start in range(0, len(codes), 200)]
    texts += ["[1]", "* a", "\u200b[", "$\u0327 \\\u0302 {\u0301\u0301", "^^M"]
    body = "\\clearpage\n".join(everywhere(text).as_latex() for text in texts)
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(preamble + body + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-500:]


def test_the_names_of_facts_are_escaped_too():
    summary = everywhere("<i>_%")
    assert "<i>" not in summary.as_html() + summary.as_markdown() + summary.as_latex()


@pytest.mark.parametrize(("path", "message"), [("t.doc", r"\.docx, \.xlsx"), (3, "name of a file")])
def test_a_file_of_unknown_format_is_refused(path, message):
    with pytest.raises(pfm.OptionError, match=message):
        everywhere("a").save(path)
