import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.models.npquantreg import fit
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly


def curved(rng, units=150, periods=6):
    data = make_panel(units, periods, rng)
    data["member"] = rng.integers(0, 2, len(data))
    data["y"] = data["id"] % 3 + np.sin(data["x"]) + 0.5 * data["member"]
    data["y"] += 0.5 * rng.normal(size=len(data))
    return data


def test_a_line_has_the_slope_and_standard_error_of_first_differences():
    import statsmodels.formula.api as smf

    data = make_panel(60, 5)
    result = pfm.npquantreg("y ~ x + z | id", data, df=1).fit([0.25, 0.5])
    steps = data.groupby("id")[["y", "x", "z"]].diff().assign(id=data["id"]).dropna()
    peer = smf.ols("y ~ x + z - 1", steps).fit(cov_type="cluster", cov_kwds={"groups": steps["id"]})
    for q in result.q:
        np.testing.assert_allclose(result.params[q], peer.params, rtol=1e-6)
        np.testing.assert_allclose(result.bse[q], peer.bse, rtol=0.005)


def test_intervals_cover_the_average_slope_and_the_shift():
    def experiment(rng):
        data = curved(rng)
        with quietly():
            table = pfm.npquantreg("y ~ x + member | id", data).fit(0.5).tidy()
        truth = [np.cos(data["x"]).mean(), 0.5]
        return (table["conf_low"] <= truth) & (truth <= table["conf_high"])

    assert repeat(experiment, 40, seed=0).mean() > 0.88


def test_slopes_follow_the_predictions_and_differ_by_quantile_if_heteroskedastic():
    rng = np.random.default_rng(0)
    data = curved(rng, 120)
    data["y"] += rng.normal(size=len(data)) * (data["z"] - 1)
    with quietly():
        result = pfm.npquantreg("y ~ z | id", data, heteroskedastic=True).fit([0.1, 0.9])
        moved = [result.predict({"z": data["z"] + step}) for step in (1e-6, -1e-6)]
    np.testing.assert_allclose(
        result.params.loc["z"], (moved[0] - moved[1]).mean() / 2e-6, rtol=0.02
    )
    table = result.tidy().set_index("q")
    assert table.loc[0.1, "conf_high"] < 0 < table.loc[0.9, "conf_low"]


def test_a_number_in_first_place_is_alpha():
    result = pfm.npquantreg("y ~ x + member | id", curved(np.random.default_rng(0))).fit(0.5)
    options = {"n_boot": 5, "seed": 0}
    pd.testing.assert_frame_equal(
        result.conf_int(0.2, **options), result.conf_int(alpha=0.2, **options)
    )
    assert result.params.loc["member", 0.5] == pytest.approx(0.5, abs=0.1)
    assert any(line.startswith("member") for line in str(result.summary()).splitlines())


def test_a_subset_of_the_units_gives_the_standard_errors_of_all(monkeypatch):
    data = pfm.simulate.deconvolution(600, 4, heteroskedastic=True, seed=0)
    model = pfm.npquantreg("y ~ x | id", data, df=3)
    monkeypatch.setattr(fit, "_SLOPE_OBSERVATIONS", 800)
    with quietly():
        fanned = pfm.npquantreg("y ~ x | id", data, df=3, heteroskedastic=True).fit(0.5)
        # At the median the slope is the mean function's, whose influence is known.
        assert fanned.bse.loc["x", 0.5] == pytest.approx(model.fit(0.5).bse.loc["x", 0.5], rel=0.3)
