import numpy as np
import pytest

import panelformula as pfm
from panelformula.formula.source import Source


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
