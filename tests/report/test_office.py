import sys

import docx
import numpy as np
import openpyxl
import pytest
from docx.enum.section import WD_ORIENT

import panelformula as pfm
from tests.support import fit, make_panel

LABELS = [
    "=1+1",
    "+3",
    "-4",
    "@SUM(A1)",
    "007",
    "1e5",
    "2020-01-31",
    "TRUE",
    "#N/A",
    "(0.5)**",
    "<&>",
]


@pytest.fixture(scope="module")
def result():
    panel = make_panel()
    return fit(panel.assign(z=-panel["z"] * 1e9), q=[0.3, 0.6])


def sheet_rows(summary, folder):
    summary.save(folder / "t.xlsx")
    return list(openpyxl.load_workbook(folder / "t.xlsx").active.iter_rows())


def row_and_next(rows, label):
    position = next(i for i, row in enumerate(rows) if row[0].value == label)
    return rows[position][1:], rows[position + 1][1:]


def values(cells):
    return [cell.value for cell in cells]


def test_excel_holds_unrounded_numbers_with_brackets_and_stars_as_formats(result, tmp_path):
    rows = sheet_rows(pfm.etable(result, stars=True, rows={"Share": 1 / 3}), tmp_path)
    for term, digits in [("x", "0.000"), ("z", "0.00E+00")]:
        estimates, errors = row_and_next(rows, term)
        np.testing.assert_allclose(values(estimates), result.params.loc[term], rtol=1e-15)
        np.testing.assert_allclose(values(errors), result.bse.loc[term], rtol=1e-15)
        assert estimates[0].number_format == f'_*_*_*{digits}"***";_*_*_*-{digits}"***"'
        assert errors[0].number_format.startswith(f'"("{digits}")"')
    assert values(row_and_next(rows, "Observations")[0]) == [520, 520]
    assert values(row_and_next(rows, "Share")[0]) == pytest.approx([1 / 3, 1 / 3], rel=1e-15)


def test_excel_gives_each_end_of_an_interval_a_cell(result, tmp_path):
    rows = sheet_rows(pfm.etable(result, errors="ci"), tmp_path)
    estimates, ends = row_and_next(rows, "z")
    expected = result.tidy().query("term == 'z'")
    np.testing.assert_allclose(values(estimates)[::2], expected["estimate"])
    np.testing.assert_allclose(values(ends), np.ravel(expected[["conf_low", "conf_high"]]))


def test_a_summary_and_one_of_its_tables_go_to_excel(result, tmp_path):
    expected = result.tidy().query("term == 'x' and q == 0.3")
    for saved in (result.summary(), result.summary().tables[1]):
        cells, _ = row_and_next(sheet_rows(saved, tmp_path), "x")
        columns = ["q", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        np.testing.assert_allclose(values(cells), expected[columns].iloc[0])


@pytest.mark.parametrize("label", [*LABELS, "a\x00\x1b\n\x85b", "a\ud800\uffffb"])
def test_labels_stay_text_in_excel(result, label, tmp_path):
    options = {"rename": {"x": label}, "titles": [label], "notes": label, "caption": label}
    rows = sheet_rows(pfm.etable(result, rows={"Mine": label}, **options), tmp_path)
    expected = {"a\x00\x1b\n\x85b": "a b", "a\ud800\uffffb": "a\ufffd\ufffdb"}.get(label, label)
    cells = [cell for row in rows for cell in row if cell.value == expected]
    assert len(cells) == 7
    assert all(cell.data_type == "s" and cell.quotePrefix for cell in cells)


def word_cells(table):
    return [[cell.text for cell in row.cells] for row in table.rows]


def test_word_has_the_cells_title_and_notes_of_the_text_table(result, tmp_path):
    options = {"rows": dict(zip(LABELS, LABELS, strict=True)), "notes": "a\x00b", "caption": "<T>"}
    table = pfm.etable(result, stars=True, file=tmp_path / "t.docx", **options)
    document = docx.Document(tmp_path / "t.docx")
    (grid,) = document.tables
    assert word_cells(grid) == table.tables[0].data
    assert [document.paragraphs[i].text for i in (0, -1)] == ["<T>", "a b"]
    runs = [run for row in grid.rows for run in row.cells[1].paragraphs[0].runs]
    assert [run.text for run in runs if run.font.superscript] == ["***", "***"]
    ruled = [i for i, row in enumerate(grid.rows) if row._tr.xpath(".//w:top")]
    assert ruled == [0, 3, 7] and grid.rows[-1]._tr.xpath(".//w:bottom")


def test_a_summary_goes_to_word(result, tmp_path):
    result.summary().save(tmp_path / "t.DOCX")
    grids = docx.Document(tmp_path / "t.DOCX").tables
    assert list(map(word_cells, grids)) == [table.data for table in result.summary().tables]


def test_a_table_wider_than_the_page_is_continued_with_its_labels(result, tmp_path):
    table = pfm.etable([result] * 8, facts=False, file=tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    first, second = map(word_cells, document.tables)
    assert document.sections[0].orientation == WD_ORIENT.LANDSCAPE
    assert [row[0] for row in first] == [row[0] for row in second]
    assert [left + right[1:] for left, right in zip(first, second, strict=True)] == table.tables[0]


@pytest.mark.parametrize(
    ("ending", "package", "module"), [("docx", "docx", "word"), ("xlsx", "openpyxl", "excel")]
)
def test_a_missing_package_is_named(result, ending, package, module, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"panelformula.report.formats.{module}", raising=False)
    with pytest.raises(ImportError, match=rf"{package} package.*panelformula\[office\]") as caught:
        result.summary().save(tmp_path / f"t.{ending}")
    assert isinstance(caught.value, pfm.PanelFormulaError) and not list(tmp_path.iterdir())
