"""No number depends on what a column is called, or on how a term is spelt."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.formula.source import Source
from tests.support import fit, quietly, same

AWKWARD = [
    *("yield", "class", "lambda", "in", "None", "1", "0", "2001", ".", "x.1", "NY.GDP.PCAP.KD"),
    *("a b", "a_b", "a  b", "a-b", "a:b", "a^b", "a~b", "a|b", "f(x", "[usd]", "{0}", "50%", "$"),
    *("it's", 'say "hi"', "back\\slash", "µ", "μ", "收入"),
    *("lag", "lag(x)", "np", "C", "e", "__init__"),
]
FORMULAS = [
    "{y} ~ {x} + log({z}) + lag({x}, 2) + C({g}, Treatment(1)):{z} | {id} + {year}",
    "diff({y}) ~ lag({y}) + I({x} * {z}) + center({z}) + C({g}) | {id}^{g} + {id}",
    "log({z}) ~ {x}:{y} + I({x} > {y}) + bs({y}, df=4) + {x}",
    "{y} ~ C({g}) | {id} | {x} ~ {z} + lag({z})",
]
COLUMNS = ["y", "x", "z", "g", "id", "year"]


def design_of(formula, data, names, query="{x} > -2"):
    quoted = {column: f"`{name}`" for column, name in names.items()}
    options = {"unit": names["id"], "time": names["year"], "subset": query.format(**quoted)}
    with quietly():
        return Source(formula.format(**quoted), data.rename(columns=names), {}, **options).build()


@pytest.mark.parametrize("seed", range(6))
def test_renaming_the_columns_changes_no_number(panel, seed):
    data = panel.assign(g=panel["year"] % 3)[COLUMNS]
    # Between them the seeds use every name, in roles that vary.
    chosen = np.random.default_rng(seed).permutation(AWKWARD[seed::6]).tolist()
    for formula in FORMULAS:
        expected = design_of(formula, data, dict(zip(COLUMNS, COLUMNS, strict=True)))
        design = design_of(formula, data, dict(zip(COLUMNS, chosen, strict=True)))
        np.testing.assert_array_equal(design.x, expected.x)
        np.testing.assert_array_equal(design.y, expected.y)


SPELLINGS = [
    ["lag(x)", "lag(x, 1)", "lag(x, k=1)", "lead(x, -1)", "lead(lag(x, 3), 2)", "{lag(Q('x'))}"],
    ["diff(log(z))", "I(log(z) - log(lag(z)))", "I(np.log(z) - lag(np.log(`z`)))"],
    ["I(w**2)", "I(w^2)", "{w ** 2}", "I(lag(lead(w, 0), 0)**2)"],
]


@pytest.mark.parametrize("spellings", SPELLINGS)
def test_respelling_a_term_changes_neither_its_values_nor_its_structure(panel, spellings):
    first, *others = (Source(f"y ~ {term} | id", panel, {}).build() for term in spellings)
    ((expected,),) = first.columns
    for design in others:
        ((factor,),) = design.columns
        assert (factor.expression, factor.lags) == (expected.expression, expected.lags)
        shared = np.isin(first.rows, design.rows)
        np.testing.assert_allclose(design.x, first.x[:, shared], atol=1e-12)


def test_backticks_do_not_make_another_variable(panel):
    design = Source("y ~ x + `x` + z + exp(`x`) - `z` | id", panel, {}).build()
    assert design.terms == ("x", "exp(`x`)")


@pytest.mark.parametrize("name", ["NY.GDP.PCAP.KD", "x.1", "x.real", "x.T"])
def test_a_dotted_name_needs_no_backticks(panel, name):
    formula = "y ~ log({0}) + lag({0}) + I({0}.abs() > {0}.mean()) | id"
    result = fit(panel.rename(columns={"z": name}), formula.format(name), subset=f"{name} < 2.9")
    same(result, fit(panel, formula.format("z"), subset="z < 2.9"))


def test_a_keyword_can_be_projected(panel):
    def slopes(data, formula):
        with quietly():
            return pfm.local_projections(formula, data, horizons=[0, 1]).fit(0.5).params

    renamed = panel.rename(columns={"y": "yield"})
    np.testing.assert_allclose(slopes(renamed, "`yield` ~ x | id"), slopes(panel, "y ~ x | id"))


@pytest.mark.parametrize(
    ("name", "term", "message"),
    [
        ("x-w", "x-w", "hyphen removes a term"),
        ("gdp-pc", "log(gdp-pc)", "backticks: `gdp-pc`"),
        ("class", "C(class)", "backticks"),
        ("log(w)", "log(w) + `log(w)`", "both the expression"),
        ("gdp ", "gdp", "blanks around it"),
        ("a`b", ".", "has a backtick"),
        ("z", "i.region", r"C\(g\)"),
        ("z", "as.factor(region)", r"C\(g\)"),
        ("z", "L2.x", r"lag\(x\)"),
        ("z", "ln(z)", r"logarithm is log\(\)"),
        ("z", "lag(x, periods=2)", r"lag\(x, k=2\)"),
    ],
)
def test_a_name_that_would_be_misread_is_refused_with_its_fix(panel, name, term, message):
    with pytest.raises(pfm.FormulaError, match=message):
        fit(panel.rename(columns={"z": name}), f"y ~ {term} | id")


@pytest.mark.parametrize(
    ("levels", "written"),
    [
        (pd.IntervalIndex.from_breaks([-1, 2, 5, 11]), "'(2, 5]'"),
        (pd.date_range("2001", periods=3), "'2001-01-02'"),
        (pd.period_range("2001Q1", periods=3, freq="Q"), "'2001Q2'"),
        (pd.Index(["(a", "b)'", "c`"]), '"b)\'"'),
        (pd.Index(["__a", "__b", "__c"]), "'__b'"),
        (pd.Index([2001, 2002, 2003]), "'2002'"),
        (pd.Index([0.1, 0.2, 0.3], dtype="float32"), "0.2"),
    ],
)
def test_a_reference_is_named_as_it_is_printed(panel, levels, written):
    codes = (panel["year"] % 3).to_numpy()
    data = panel.assign(code=codes, g=levels[codes])
    design = Source(f"y ~ C(g, Treatment({written})) | id", data, {}).build()
    np.testing.assert_array_equal(design.x, [codes == 0, codes == 2])


def test_a_copy_keeps_the_functions_that_a_pickle_leaves_behind(panel):
    def squash(column):
        return np.tanh(column)

    result = pfm.quantreg("y ~ squash(x) | id", panel).fit(0.3)
    np.testing.assert_allclose(copy.deepcopy(result).predict(panel), result.predict(panel))
    with pytest.raises(pfm.FormulaError, match="could not be pickled"):
        pickle.loads(pickle.dumps(result)).predict(panel)
