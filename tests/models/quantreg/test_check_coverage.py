import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import make_panel

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.PanelFormulaWarning")


def checked(result, n_sim=60, **options):
    return result.check_coverage(n_sim, seed=0, progress=False, **options)


def test_a_pooled_median_covers_and_has_the_textbook_power():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1000), "y": rng.normal(size=1000)})
    check = checked(pfm.quantreg("y ~ x", data).fit(), 100)
    row = check.tidy().set_index("term").loc["x"]
    assert row["coverage"] > 0.88 and abs(row["bias_over_se"]) < 0.3
    assert row["se_over_sd"] == pytest.approx(1, abs=0.2)
    assert row["detectable_effect"] == pytest.approx(2.8 * np.sqrt(np.pi / 2 / 1000), rel=0.2)
    assert "No interval covers clearly less" in str(check)


def test_it_sees_the_nickell_bias_and_its_correction():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(150, 30))
    for t in range(1, 30):
        y[:, t] += 0.5 * y[:, t - 1]
    data = make_panel(150, 8).assign(y=y[:, -8:].ravel())
    result = pfm.quantreg("y ~ lag(y) | id", data).fit()
    plain = checked(result, 16)
    assert plain.tidy()["coverage"].item() < 0.2 and plain.tidy()["bias_over_se"].item() < -3
    assert "cover clearly less than 95%: lag(y)" in " ".join(str(plain).split())
    assert checked(result.bias_corrected(), 12).tidy()["coverage"].item() > 0.7


@pytest.mark.parametrize("shared_by", ["year", "region"])
def test_shocks_that_the_data_show_are_in_the_draws(shared_by):
    rng = np.random.default_rng(1)
    data = make_panel(80, 10).assign(region=lambda table: table["id"] % 20)
    codes = pd.factorize(data[shared_by])[0]
    data["x"] += 2 * rng.normal(size=20)[codes]
    data["y"] = rng.normal(size=20)[codes] + rng.normal(size=len(data))
    if shared_by == "year":
        check = checked(pfm.quantreg("y ~ x | id", data, estimator="exact").fit(), 40)
        assert check.tidy()["coverage"].item() < 0.7
        assert "shared by all observations of a period" in " ".join(str(check).split())
    else:
        model = pfm.quantreg("y ~ x", data[["y", "x", "region"]])
        clustered = checked(model.fit(cluster="region"), 40).tidy()["detectable_effect"][1]
        assert clustered > 2 * checked(model.fit(), 40).tidy()["detectable_effect"][1]


def test_weak_instruments_are_drawn_weak():
    rng = np.random.default_rng(0)
    z, e, v = rng.normal(size=(3, 400))
    effects, first_stages = [], []
    for strength in 0.1, 1.0:
        d = strength * z + e + 0.3 * v
        first_stages.append(np.polyfit(z, d, 1)[0])
        result = pfm.quantreg("y ~ [d ~ z]", {"y": d + e, "d": d, "z": z}).fit()
        effects.append(checked(result, 12).tidy().set_index("term").loc["d", "detectable_effect"])
    # A standard error is inversely proportional to the first stage.
    assert effects[0] / effects[1] == pytest.approx(first_stages[1] / first_stages[0], rel=0.5)


def test_the_answer_is_the_same_for_any_number_of_workers(panel):
    result = pfm.quantreg("y ~ x + z | id", panel, estimator="exact").fit([0.3, 0.6])
    alone = checked(result, 10)
    pd.testing.assert_frame_equal(checked(result, 10, n_jobs=2).tidy(), alone.tidy())
    assert list(alone.tidy())[:6] == [
        *("term", "q", "coverage", "bias_over_se", "se_over_sd", "detectable_effect")
    ]
    assert alone.joint_tests["restrictions"].to_dict() == {"wald_test": 4, "test_equal_slopes": 2}
    assert checked(result[0.6], 4).tidy()["q"].tolist() == [0.6, 0.6]


def test_an_event_study_gets_the_size_of_its_test_of_pretrends(panel):
    panel["k"] = (panel["year"] - 1996).clip(-3, 1).where(panel["id"] % 2 == 0, -1)
    result = pfm.quantreg("y ~ C(k, Treatment(-1)) | id + year", panel, estimator="exact").fit()
    assert checked(result, 3).joint_tests.loc["test_pretrends", "restrictions"] == 2


def test_what_cannot_be_checked_is_refused(panel):
    with pytest.raises(pfm.OptionError, match="n_sim must be"):
        pfm.quantreg("y ~ x | id", panel).fit().check_coverage(1)
    with pytest.raises(pfm.OptionError, match="past horizon 0"):
        pfm.local_projections("y ~ x | id", panel, horizons=[2]).fit()[2].check_coverage()
