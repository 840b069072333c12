import doctest
import importlib
import inspect
import re
import warnings

import pytest

import panelformula as pfm
from tests.support import ROOT
from vignettes.site.public_names import members, pages, public

PUBLIC = public()
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("panelformula/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
ENTRY_POINTS = {
    **{name: getattr(pfm, name) for name in pfm.__all__ if name.islower()},
    "Factors": pfm.Factors,
    "fit": PUBLIC["panelformula.models.quantreg.model.QuantileModel"].fit,
}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
        outcome = doctest.testmod(importlib.import_module(module), verbose=False)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_entry_points_have_notes_references_and_examples(name):
    text = inspect.getdoc(ENTRY_POINTS[name])
    # A table of results rests on no paper.
    sections = {"Notes", "Examples"} | ({"References"} if name != "etable" else set())
    assert sections <= set(re.findall(r"^(\w+)\n-+$", text, re.MULTILINE))
    assert ">>> " in text


def test_every_public_name_has_a_page_and_a_description():
    reference = pages()
    assert set(pfm.__all__) <= set(reference)
    assert len(reference) == len(PUBLIC) + 1, "Two public names share a page."
    for path, owner in PUBLIC.items():
        for name in members(owner):
            assert name in reference[path.rpartition(".")[2]]
            assert inspect.getdoc(getattr(owner, name)), f"{path}.{name} has no docstring."


@pytest.mark.filterwarnings("ignore::panelformula.PanelFormulaWarning")
def test_what_users_are_handed_is_in_the_reference():
    data = pfm.simulate.deconvolution(30, 8, seed=0)
    models = [
        pfm.quantreg("y ~ x | id", data),
        pfm.heterogeneity("y ~ 1 | id", data),
        pfm.npquantreg("y ~ x | id", data),
    ]
    several = models[0].fit([0.4, 0.6])
    results = [several, *(model.fit() for model in models)]
    handed = [*models, *results, several.test_equal_slopes(), several.dropped, several.summary()]
    for each in handed:
        assert type(each) in PUBLIC.values()
    for each in [*models, *results]:
        assert {name for name in dir(each) if name[0] != "_"} == set(members(type(each)))
