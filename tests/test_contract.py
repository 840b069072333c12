"""Whatever has estimates answers to the same members."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.base.results import Results
from tests.support import make_panel, quietly

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.PanelFormulaWarning")

DATA = make_panel(30, 12).assign(half=lambda table: table["id"] % 2)
DATA["cohort"] = DATA["half"] * 1997
QUARTILES = [0.25, 0.75]


def regression(q=0.5, formula="y ~ x + z | id", **options):
    return pfm.quantreg(formula, DATA, **options).fit(q)


def projections():
    return pfm.local_projections("y ~ x | id", DATA, horizons=[0, 1]).fit(QUARTILES)


def decomposition(**options):
    return pfm.decompose("y ~ x + z", DATA, by="half", **options).fit(QUARTILES, n_boot=5)


def treatment():
    return pfm.did("y ~ 1 | id + year", DATA, cohort="cohort").fit(QUARTILES, n_boot=20)


MAKERS = {
    "one quantile": regression,
    "several quantiles": lambda: regression(QUARTILES),
    "pooled": lambda: regression(formula="y ~ x"),
    "mundlak": lambda: regression(estimator="mundlak"),
    "least squares": lambda: regression().least_squares(),
    "dynamic least squares": lambda: regression(formula="y ~ lag(y) + x | id").least_squares(),
    "marginal effects": lambda: regression(QUARTILES, "y ~ x + I(x**2) | id").get_margeff(),
    "cohort averages": lambda: regression(0.5, "y ~ sunab(cohort, year) | id + year").aggregate(),
    "local projections": projections,
    "one horizon": lambda: projections()[1],
    "heterogeneity": lambda: pfm.heterogeneity("y ~ x | id", DATA).fit(),
    "heterogeneity by group": lambda: pfm.heterogeneity("y ~ 1 | id", DATA, by="half").fit(),
    "decomposition": decomposition,
    "decomposition by term": lambda: decomposition(method="rif", reweight=True).detail,
    "did": treatment,
    "did by cohort": lambda: treatment().aggregate("cohort"),
    "curves": lambda: pfm.npquantreg("y ~ x | id", DATA).fit(QUARTILES),
}
NEED_NO_CORRECTION = {"pooled", "mundlak", "least squares", "curves"}
NEED_NO_CORRECTION |= {"decomposition", "decomposition by term"}
WITHOUT_PLOTS = {"least squares", "dynamic least squares", "marginal effects", "cohort averages"}


@cache
def made(name, corrected=False):
    with quietly():
        return made(name).bias_corrected() if corrected else MAKERS[name]()


@pytest.fixture(
    params=[(name, corrected) for name in MAKERS for corrected in (False, True)], ids=str
)
def result(request):
    return made(*request.param)


def test_every_kind_of_results_is_held_to_the_contract():
    def leaves(kind):
        return {leaf for child in kind.__subclasses__() for leaf in leaves(child)} or {kind}

    ours = {kind for kind in leaves(Results) if kind.__module__.startswith("panelformula")}
    assert ours <= {type(made(name)) for name in MAKERS}


def test_the_tables_agree(result):
    tidy = result.tidy()
    # A difference in differences adds the mean effect, which has no quantile.
    tidy = tidy.dropna(subset=tidy.columns.intersection(["q"]))
    assert {"term", "estimate", "std_error", "conf_low", "conf_high", "corrected"} <= set(tidy)
    for member, column in ("params", "estimate"), ("bse", "std_error"), ("pvalues", "p_value"):
        values = getattr(result, member)
        assert list(values.index) == list(tidy["term"].unique())
        np.testing.assert_allclose(np.sort(np.ravel(values)), np.sort(tidy[column]))
    assert (tidy["std_error"] > 0).all() and np.all(np.asarray(result.nobs) > 0)
    assert tidy["corrected"].any() == bool(result.correction)


def test_a_larger_alpha_gives_narrower_intervals(result):
    options = {"n_boot": 4, "seed": 0} if isinstance(result, pfm.NonparametricResults) else {}
    wide, narrow = result.conf_int(**options), result.conf_int(0.2, **options)
    assert list(wide.columns) == [0, 1]
    assert (wide[0] < narrow[0]).all() and (narrow[1] < wide[1]).all()
    assert "[0.1 " in result.summary(alpha=0.2).as_text()
    with pytest.raises(pfm.OptionError, match="alpha"):
        result.tidy(alpha=5)


def test_summaries_and_tables_show_every_term_and_caveat(result):
    summary = " ".join(result.summary().as_text().split())
    table = pfm.etable([result]).as_text()
    assert all(term in summary and term in table for term in result.params.index)
    assert all(caveat in summary for caveat in result.caveats)


def test_every_caveat_has_a_failed_check_with_a_code(result):
    table = result.diagnostics()
    assert {"check", "term", "statistic", "p_value", "passed", "advice", "code"} <= set(table)
    assert table["code"].str.fullmatch("[a-z]+(-[a-z]+)*").all()
    assert ((table["advice"] == "") == table["passed"]).all()
    assert isinstance(result.caveats, tuple) and (~table["passed"]).sum() >= len(result.caveats)


@pytest.mark.parametrize("name", MAKERS)
def test_a_correction_changes_the_estimates_or_says_that_none_is_needed(name):
    plain, corrected = made(name), made(name, True)
    assert type(corrected) is type(plain) and plain.correction is None
    unchanged = np.array_equal(corrected.params, plain.params)
    assert unchanged == (name in NEED_NO_CORRECTION) == (corrected.correction is None)
    assert ("none needed" in corrected.summary().as_text()) == unchanged


def test_results_pickle_and_cannot_be_changed_from_outside(result):
    before = result.tidy()
    params = result.params
    params.iloc[0] = np.nan
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).tidy(), before)
    assert result.params.notna().all(axis=None)


@pytest.mark.parametrize("name", [name for name in MAKERS if name not in WITHOUT_PLOTS])
def test_plots_can_leave_their_caveats_out(name):
    result = made(name, True)
    for caveats in True, False:
        texts = [text.get_text() for text in result.plot(caveats=caveats).texts]
        assert any("Caveat" in text for text in texts) == (caveats and bool(result.caveats))
