import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import panelformula as pfm
from tests.replication.estimator_designs import CELLS
from tests.replication.estimators import study
from tests.support import fit, make_panel


@pytest.mark.parametrize("effects", [[], ["id", "year"]])
def test_is_least_squares_of_the_recentred_influence_function(effects):
    data = make_panel(keep=0.8)
    y, ordered = data["y"], data.sort_values("y")
    centre = ordered["y"][ordered["w"].cumsum() >= 0.3 * data["w"].sum()].iloc[0]
    bandwidth = 0.9 * min(y.std(ddof=0), stats.iqr(y) / 1.349) * len(y) ** -0.2
    density = np.average(stats.norm.pdf(y, centre, bandwidth), weights=data["w"])
    data["rif"] = centre + (0.3 - (y <= centre)) / density
    theirs = smf.wls(
        "rif ~ x + z" + "".join(f" + C({e})" for e in effects), data, weights=data["w"]
    ).fit()
    formula = "y ~ x + z" + " | id + year" * bool(effects)
    result = fit(data, formula, estimator="unconditional", weights="w")
    np.testing.assert_allclose(result.params, theirs.params[result.params.index])
    np.testing.assert_allclose(result.fittedvalues, theirs.fittedvalues, atol=1e-8)
    with pytest.raises(pfm.OptionError, match="no meaning"):
        result.predict(data)


def test_standard_errors_allow_for_the_quantile_and_the_density():
    covered, warned, ratio, _ = study(CELLS[10], 300)
    assert 0.92 <= covered <= 0.98 and 0.9 < ratio < 1.12 and warned == 0


def test_needs_no_correction_unless_it_is_dynamic(panel):
    result = fit(panel, estimator="unconditional")
    corrected = result.bias_corrected()
    assert corrected.correction is None and "none needed" in str(corrected.summary())
    assert (corrected.params == result.params).all() and "bias_corrected" not in str(
        result.summary()
    )
    dynamic = fit(panel, "y ~ lag(y) + x | id", estimator="unconditional")
    assert dynamic.bias_corrected().correction == "jackknife"


def test_heaping_is_a_caveat(panel):
    with pytest.warns(pfm.InferenceWarning, match="heaped at its 0.3 quantile"):
        fit(panel.assign(y=panel["y"].round()), estimator="unconditional")
