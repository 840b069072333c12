"""Valid random panels fit. Spoilt ones give finite results or one of our own errors."""

import contextlib
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelformula as pfm
from panelformula.models.npquantreg import fit as curve_fit
from tests.support import ESTIMATORS, make_panel, quietly

SEEDED = settings(max_examples=150, deadline=None, derandomize=True, database=None)
TERMS = ["x", "z", "x:z", "log(x)", "lag(y)", "diff(z)", "C(region)", "I(x > 0)", "region", "year"]
TERMS += ["bs(x, df=4)", "scale(z)", "x*C(year)", "lead(x, 2)", "poly(z, 2)", "0"]
SPOILERS = {
    "none": lambda column: column,
    "rounded": lambda column: column.round(),
    "constant": lambda column: column * 0 + 1,
    "holes": lambda column: column.where(np.arange(len(column)) % 3 > 0),
    "sparse": lambda column: column * (np.arange(len(column)) % 7 == 0),
    "outlier": lambda column: column + 1e9 * (np.arange(len(column)) == 2),
    "text": lambda column: column.astype(str),
    "category": lambda column: column.round().astype("category"),
    "nullable": lambda column: column.astype("Float64"),
}


# Any of these can be estimated beside any other, and beside the fixed effects.
SOUND = ["z", "x:z", "log(z)", "lag(y)", "diff(z)", "I(x > 0)", "I(x**2)", "lead(x, 2)"]


@st.composite
def valid(draw, terms=SOUND, effects=(" | id", " | id + year", " | year + id")):
    sizes = draw(st.integers(20, 30)), draw(st.integers(14, 18))
    data = make_panel(*sizes, draw(st.integers(0, 99)), draw(st.sampled_from([1.0, 0.95])))
    name = draw(st.sampled_from(["y", "x", "z", "id", "year"]))
    data[name] = SPOILERS[draw(st.sampled_from(["none", "text", "nullable"]))](data[name])
    more = draw(st.lists(st.sampled_from(terms), max_size=2, unique=True))
    return data, "y ~ " + " + ".join(["x", *more]) + draw(st.sampled_from(effects))


@st.composite
def spoilt(draw):
    sizes = draw(st.integers(1, 12)), draw(st.integers(1, 12))
    data = make_panel(*sizes, draw(st.integers(0, 99)), draw(st.sampled_from([1.0, 0.7])))
    for name in draw(st.lists(st.sampled_from(list(data)), max_size=2, unique=True)):
        data[name] = SPOILERS[draw(st.sampled_from(list(SPOILERS)))](data[name])
    terms = " + ".join(draw(st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True)))
    effects = draw(st.sampled_from([" | id", " | id", " | id + year", " | id + region^year", ""]))
    return data, f"y ~ {terms}{effects}"


def linear(data, formula, options, weights, covariance, method):
    result = pfm.quantreg(formula, data, weights=weights, **options).fit([0.25, 0.5], **covariance)
    yield from (result.params, result.bse, result.conf_int(uniform=True))
    assert str(result.summary()) and str(result[0.5].summary())
    if options.get("estimator") != "unconditional":
        yield result.predict(data)[result[0.5].resid.notna()]
    corrected = result.bias_corrected(method)
    yield from (corrected.params, corrected.bse)
    test = corrected.test_equal_slopes()
    if not test.method.startswith("no test holds"):
        yield test.pvalue


def dynamics(data, formula, lags, rule, by):
    halves = data.assign(half=pd.factorize(data["id"])[0] % 2)
    result = pfm.heterogeneity(formula, halves, by=by).fit(lags)
    yield from (result.params, result.bse, result.density("var", None, rule).iloc[:, :4])
    assert str(result.summary())
    corrected = result.bias_corrected()
    yield from (corrected.params, corrected.cdf("mean", smooth=True).iloc[:, :4])


def curves(data, formula, basis, df, heteroskedastic):
    result = pfm.npquantreg(
        formula, data, basis=basis, df=df, heteroskedastic=heteroskedastic
    ).fit()
    yield from (result.predict(data)[result.resid.notna()], result.error_density([0.0]))
    with mock.patch.object(curve_fit, "_SLOPE_DRAWS", 4):
        assert str(result.summary())
    yield result.conf_int(n_boot=3, seed=0).dropna()


def check(family, case, *options):
    data, formula = case
    before = data.copy(deep=True)
    try:
        with quietly():
            for values in family(data, formula, *options):
                assert np.isfinite(np.asarray(values, dtype=float)).all()
    finally:
        pd.testing.assert_frame_equal(data, before)


pick = st.sampled_from
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 8, "seed": 0}
COVARIANCES = [{"cov_type": "cluster"}] * 3 + [
    {"cluster": "region", "cov_type": "cluster"},
    BOOTSTRAP,
]
MODELS = [{"estimator": name} for name in ESTIMATORS[:5]] + [{"factors": f} for f in (1, "auto")]
OPTIONS = {
    linear: st.tuples(
        pick(MODELS),
        pick([None, "w"]),
        pick(COVARIANCES),
        pick(["auto", "jackknife", "simulation"]),
    ),
    dynamics: st.tuples(st.integers(0, 2), pick(["plugin", "ce", "rot"]), pick([None, "half"])),
    curves: st.tuples(pick(["spline", "power"]), pick([None, 2, 5]), st.booleans()),
}
OTHERS = [
    {"estimator": name} for name in ("nonadditive", "unconditional", "mundlak", "minimum-distance")
]
ANY_LINEAR = st.tuples(
    pick([*MODELS, {"estimator": "penalized"}, {"factors": ["z"]}, *OTHERS]),
    pick([None, "w"]),
    pick([*COVARIANCES, {"cov_type": "kernel"}, {"cluster": ["id", "year"]}]),
    pick(["auto", "auto", "jackknife", "analytical", "simulation"]),
)


@pytest.mark.parametrize("family", OPTIONS, ids=lambda family: family.__name__)
@settings(SEEDED, max_examples=70)
@given(st.data())
def test_valid_input_fits(family, drawn):
    case = drawn.draw(valid(["z", "diff(z)", "I(x > 0)"]) if family is curves else valid())
    check(family, case, *drawn.draw(OPTIONS[family]))


@pytest.mark.parametrize("family", OPTIONS, ids=lambda family: family.__name__)
@settings(SEEDED, max_examples=50)
@given(st.data())
def test_spoilt_input_is_never_answered_with_nonsense_or_a_raw_exception(family, drawn):
    options = drawn.draw(ANY_LINEAR if family is linear else OPTIONS[family])
    with contextlib.suppress(pfm.PanelFormulaError):
        check(family, drawn.draw(spoilt()), *options)


@settings(SEEDED, max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from(ESTIMATORS[:5]),
    st.integers(-9, 9),
    st.sampled_from([object, "Float64"]),
)
def test_order_types_index_and_units_do_not_matter(seed, estimator, power, dtype):
    data = make_panel(15, 9, seed, keep=0.9)
    other = data.sample(frac=1, random_state=seed).set_axis(["row"] * len(data))
    other["y"] = (other["y"] * 10.0**power).astype(dtype)
    with quietly():
        first, second = (
            pfm.quantreg("y ~ x + z | id", each, estimator=estimator).fit(0.37)
            for each in (data, other)
        )
    np.testing.assert_allclose(second.params / 10.0**power, first.params, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(second.bse / 10.0**power, first.bse, rtol=1e-3)
