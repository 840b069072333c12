import numpy as np
import pytest

import panelformula as pfm
from panelformula.formula.source import Source
from tests.support import fit, same


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z | id | x ~ w + C(year)",
        "y ~ z + [x ~ w + C(year)] | id",
        "y ~ [x ~ w + C(year)] + z | id",
    ],
)
def test_both_spellings_give_the_same_blocks(panel, formula):
    design = Source(formula, panel, {}).build()
    data = design.panel_data()
    assert design.terms == ("z", "x") and len(design.instruments.names) == 13
    np.testing.assert_array_equal(data.exogenous[0], panel["z"])
    np.testing.assert_array_equal(data.endogenous[0], panel["x"])
    np.testing.assert_array_equal(data.instruments[0], panel["w"])


@pytest.mark.parametrize(
    "formula", ["y ~ 1 | x ~ lag(x)", "y ~ [x ~ lag(x)]", "y ~ 1 | 0 | x ~ lag(x)"]
)
def test_a_pooled_model_keeps_its_intercept_and_loses_what_an_instrument_lacks(panel, formula):
    design = Source(formula, panel, {}, unit="id").build()
    assert design.terms == ("Intercept", "x") and design.dropped.n_rows == 40


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x | id | x ~ z",
        "y ~ w | id | x ~ x + z",
        "y ~ z | id | x ~ z",
        "y ~ x:w | id | x ~ z",
        "y ~ I(x**2) | id | x ~ z",
        "y ~ w | id | x ~ y",
    ],
)
def test_a_variable_on_both_sides_is_refused(panel, formula):
    with pytest.raises(pfm.FormulaError, match="on both sides"):
        Source(formula, panel, {}).build()


@pytest.mark.parametrize("family", [pfm.heterogeneity, pfm.npquantreg])
def test_the_other_families_say_what_can_use_instruments(panel, family):
    with pytest.raises(pfm.FormulaError, match=r"cannot use instruments.*quantreg"):
        family("y ~ w | id | x ~ z", panel)


@pytest.mark.parametrize("term", ["diff(x)", "I(x - lag(x))", "I(x * lag(w))", "lag(lead(x), 1):w"])
def test_an_endogenous_value_is_found_inside_any_shift(panel, term):
    with pytest.raises(pfm.FormulaError, match="on both sides"):
        Source(f"y ~ {term} | id | x ~ z", panel, {}).build()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ 1 | id | x ~ diff(x)", r"diff\(x\) is an instrument that holds the same value"),
        ("y ~ x | id | diff(x) ~ z", "x is an exogenous regressor that holds the same value"),
        ("y ~ x + w | id | x:w ~ z:w", "x is an exogenous regressor that holds the same value"),
        ("y ~ lag(y):w | id | lag(y) ~ z", "is an exogenous regressor that holds the same value"),
        ("y ~ 1 | id | x ~ diff(y)", "holds the outcome's own value"),
    ],
)
def test_a_shared_value_that_may_be_sound_draws_a_warning(panel, formula, message):
    with pytest.warns(pfm.DataWarning, match=message):
        Source(formula, panel, {}).build()


@pytest.mark.parametrize(
    ("formula", "n_endogenous"),
    [
        ("y ~ lag(x) + lag(diff(x), 2) | id | x ~ z", 1),
        ("y ~ w | id | x + x:w ~ z + z:w", 2),
        ("y ~ w | id | lag(y) + lag(y):w ~ lag(y, 2) + lag(y, 2):w", 2),
        ("diff(y) ~ diff(x) | id | lag(diff(y)) ~ lag(y, 2)", 1),
        ("y ~ w | id | x ~ I(w > 1)", 1),
    ],
)
def test_the_textbook_designs_pass_in_silence(panel, formula, n_endogenous):
    assert Source(formula, panel, {}).build().instruments.n_endogenous == n_endogenous


def test_a_named_reference_has_no_column_on_either_side(panel):
    g = "C(g, Treatment(1))"
    source = Source(f"y ~ w | id | {g}:x ~ {g}:z", panel.assign(g=panel["year"] % 3), {})
    with pytest.warns(pfm.DataWarning, match="is the reference"):
        design = source.build()
    assert design.terms == ("w", f"{g}[0]:x", f"{g}[2]:x")
    assert design.instruments.names == (f"{g}[0]:z", f"{g}[2]:z")
    assert design.instruments.n_endogenous == 2


@pytest.mark.parametrize(("idle", "why"), [("region", "absorbed"), ("I(2 * z)", "collinear")])
def test_an_idle_instrument_is_left_out(panel, idle, why):
    data = panel.assign(x=panel["x"] + 3 * panel["z"])
    with pytest.warns(pfm.DataWarning, match=f"Left out of the instruments: .* is {why}"):
        result = fit(data, f"y ~ w | id | x ~ z + {idle}", 0.5)
    same(result, fit(data, "y ~ w | id | x ~ z", 0.5))
    assert idle not in str(result.summary()).partition("Instruments")[2]
