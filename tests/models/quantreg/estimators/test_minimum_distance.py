import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

import panelformula as pfm
from tests.replication.estimator_designs import grouped, half_scale
from tests.support import fit, same

OPTIONS = {"estimator": "minimum-distance", "unit": "id"}


@pytest.fixture
def data():
    return grouped(np.random.default_rng(0), 40, 15)


def first_step(group, q=0.3):
    """Return a group's fitted quantiles, from the dual linear program's multipliers."""
    x = np.vstack([np.ones(len(group)), group["x"]])
    found = optimize.linprog(-group["y"], A_eq=x, b_eq=[0, 0], bounds=(q - 1, q))
    return -found.eqlin.marginals @ x


@pytest.mark.parametrize("effects", ["", "region"])
def test_is_least_squares_of_each_groups_fitted_quantiles(data, effects):
    data["fitted"] = np.hstack([first_step(group) for _, group in data.groupby("id")])
    theirs = smf.ols("fitted ~ d + x" + " + C(region)" * bool(effects), data).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}
    )
    result = fit(data, "y ~ d + x" + " | region" * bool(effects), **OPTIONS)
    terms = result.params.index
    np.testing.assert_allclose(result.params, theirs.params[terms], rtol=1e-6)
    np.testing.assert_allclose(result.bse, theirs.bse[terms] * np.sqrt(40 / 39), rtol=1e-5)


def test_instruments_and_the_jackknife_recover_a_treatment_of_small_groups():
    data, truth = grouped(np.random.default_rng(1), 6000, 12, True), half_scale(0.25)
    assert fit(data, "y ~ x + d", 0.25, **OPTIONS).params["d"] > truth + 0.2
    result = fit(data, "y ~ x | d ~ z", 0.25, **OPTIONS).bias_corrected()
    assert result.correction == "jackknife" and result.first_stage.loc["d", "f_statistic"] > 1000
    assert result.params["d"] == pytest.approx(truth, abs=2.5 * result.bse["d"])


def test_rows_sorted_by_the_outcome_do_not_sway_the_jackknife(data):
    same(
        *(
            fit(each, "y ~ d + x", **OPTIONS).bias_corrected()
            for each in (data, data.sort_values("y"))
        )
    )


def test_groups_with_nothing_to_spare_are_dropped_and_counted(data):
    rank = data.groupby("id").cumcount()
    data.loc[data["id"] == 2, "x"] = 1.0
    result = fit(data[(data["id"] > 2) | (rank < 2)], "y ~ d + x", **OPTIONS)
    assert result.dropped.rows == {"unit too short": 4} and result.n_units == 38
    with pytest.raises(pfm.DataError, match="too short"):
        fit(data[(rank < 2) & (data["id"] != 2)], "y ~ d + x", **OPTIONS)


def test_messages(data):
    data["half"] = data.index % 2
    with pytest.warns(pfm.InferenceWarning, match="varies within units"):
        fit(data, "y ~ d + x | half", **OPTIONS)
    with pytest.warns(pfm.InferenceWarning, match="clusters split units"):
        pfm.quantreg("y ~ d + x", data.assign(c=data.index % 50), **OPTIONS).fit(cluster="c")
    with pytest.raises(pfm.FormulaError, match="needs the unit"):
        fit(data, "y ~ d + x", estimator="minimum-distance")
