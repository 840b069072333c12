"""Each column of a design carries what it is made of."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from panelformula.formula.source import Source


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(12), 8), "t": np.tile(np.arange(8), 12)})
    frame[["y", "x", "z", "price [usd]"]] = np.exp(rng.normal(size=(96, 4)))
    return frame.assign(g=rng.choice(["a", "b]:c", "d"], 96), k=frame.t - 3)


@pytest.mark.parametrize(
    ("term", "expression", "label", "lags"),
    [
        ("x", "x", "x", {0: 1}),
        ("lag(x)", "x", "x", {1: 1}),
        ("lead(x, k=2)", "x", "x", {-2: 1}),
        ("lag(lead(x, 3), periods)", "x", "x", {-1: 1}),
        ("lag(np.log(x))", "log(x)", "np.log(x)", {1: 1}),
        ("log(lag(Q('x')))", "log(x)", "log(x)", {1: 1}),
        ("diff(diff(x))", "x", "x", {0: 1, 1: -2, 2: 1}),
        ("I(lead(x, 2) - lag(x))", "x", "x", {-2: 1, 1: -1}),
        ("I(100 * diff(log(x)))", "log(x)", "log(x)", {0: 100, 1: -100}),
        ("I((x + lag(x)) / 2)", "x", "x", {0: 0.5, 1: 0.5}),
        ("I(lag(x) / 100)", "x / 100", "I(x / 100)", {1: 1}),
        ("I(lag(x) * lag(z, 2))", "x * lag(z)", "I(x * lag(z))", {1: 1}),
        ("exp(diff(x))", "exp(x - lag(x))", "exp(x - lag(x))", {0: 1}),
        ("`price [usd]`", "`price [usd]`", "price [usd]", {0: 1}),
        ("lag(`price [usd]`)", "`price [usd]`", "price [usd]", {1: 1}),
    ],
)
def test_shifts_come_off_however_they_are_spelt(data, term, expression, label, lags):
    design = Source(f"y ~ {term} | id", data, {"periods": 2}).build()
    ((factor,),) = design.columns
    assert (factor.expression, factor.label, factor.lags) == (expression, label, lags)


def test_a_factor_knows_the_lags_at_which_it_reads_each_column(data):
    design = Source("diff(y) ~ lag(log(x / lag(z))) | id | k ~ lead(z)", data, {}).build()
    reads = {name: factors[0].reads for name, factors in design.structure.items()}
    assert reads == {
        "diff(y)": {"y": {0, 1}},
        "lag(log(x / lag(z)))": {"x": {1}, "z": {2}},
        "k": {"k": {0}},
        "lead(z)": {"z": {-1}},
    }


def test_lags_in_a_loop_are_all_read(data):
    design = Source("y ~ I(sum(lag(x, j) for j in range(1, 4))) | id", data, {}).build()
    assert design.columns[0][0].reads == {"x": {1, 2, 3}}


def test_a_dummy_knows_its_level_and_its_reference(data):
    design = Source("y ~ x + g + C(k, Treatment(-1)):x | id", data, {}).build()
    dummies = [f for factors in design.columns for f in factors if f.levels is not None]
    assert [dummy.level for dummy in dummies] == ["b]:c", "d", -3, -2, 0, 1, 2, 3, 4]
    references = {(dummy.reference, dummy.reference_is_named) for dummy in dummies}
    assert references == {("a", False), (-1, True)}


@pytest.mark.parametrize(
    "terms",
    [
        "g * x",
        "g:C(k) + z",
        "0 + g + g:x",
        "C(g, Sum) * x",
        "C(k, Poly) + C(g, Helmert):x",
        "C(g, contr.SAS) + poly(x, 2):C(k, Diff)",
        "C(g, {'first': [1, -1, 0], 'second': [0, 1, -1]})",
    ],
)
def test_columns_are_those_of_formulaic(data, terms):
    design = Source(f"y ~ {terms}", data, {}).build()
    expected = model_matrix(terms, data)
    assert list(design.terms) == list(expected.columns)
    np.testing.assert_allclose(design.x.T, expected, atol=1e-12)
