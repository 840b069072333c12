import pytest

import panelformula as pfm
from tests.support import fit

FORMULA = "y ~ x*z + log(w) + I(x**2) + lag(z) + `a b` + C(g, Treatment('b')):w + w | id"
TYPED = {
    "z : x": "x:z",
    "np.log(w)": "log(w)",
    "I(x^2)": "I(x ** 2)",
    "{x**2}": "I(x ** 2)",
    "lag(z, k=1)": "lag(z)",
    "`a b`": "a b",
    "Q('a b')": "a b",
    'w:C(g,Treatment(reference="b"))[T.a]': "C(g, Treatment('b'))[T.a]:w",
}


def test_a_term_is_found_however_it_is_typed(panel):
    panel["a b"], panel["g"] = panel["z"] ** 3, panel["id"].mod(2).map({0: "a", 1: "b"})
    result = fit(panel, FORMULA)
    for typed, term in TYPED.items():
        effect = result.t_test(f"2*{typed} - x = 0").effect
        assert effect == pytest.approx(2 * result.params[term] - result.params["x"])
        table = pfm.etable(result, keep=typed, rename={typed: "Label"}, facts=False).as_text()
        assert "Label" in table and table.count("(") == 2
    assert "[T.a]" in pfm.etable(result, keep='C(g,Treatment("b"))').as_text()
    for other in ("lag(z, 2)", "ab", "x:w"):
        with pytest.raises(pfm.OptionError):
            result.plot(other)


def test_spellings_of_one_term_share_a_row(panel):
    panel["half"] = panel["id"] % 2
    formulas = "y ~ x:z + log(w) | id + half^year", "y ~ z:x + np.log(w) | id + year^half"
    text = pfm.etable([fit(panel, each, estimator="exact") for each in formulas]).as_text()
    assert not any(name in text for name in ("z:x", "np.log", "year^half"))
    row = next(line for line in text.splitlines() if line.startswith("x:z")).split()
    assert row[1] == row[2]


def test_a_label_for_nothing_draws_a_warning(panel):
    with pytest.warns(pfm.PanelFormulaWarning, match="rename has 'xx'.*Did you mean 'x'") as caught:
        pfm.etable(fit(panel), rename={"xx": "X", "y": "Y", "id": "Firm", "z": "Z"}, drop="z")
    assert len(caught) == 1
