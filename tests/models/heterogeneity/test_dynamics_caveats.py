import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.replication import short_series
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly

COLUMNS = ["check", "term", "statistic", "p_value", "passed", "advice", "code"]


@pytest.fixture
def data():
    table = pfm.simulate.okui_yanagi(100, 48, seed=0)
    return table.assign(late=table.groupby("id").cumcount() >= 24, kind=table["id"] % 2)


def failures(data, formula="y ~ 1 | id", ignore="jackknife-bias-remains"):
    with quietly():
        result = pfm.heterogeneity(formula, data).fit().bias_corrected()
    table = result.diagnostics()
    failed = table[~table["passed"]]
    assert list(table) == COLUMNS and bool(len(failed)) == bool(result.caveats)
    failed = failed[failed["code"] != ignore]
    return set(zip(failed["check"], failed["term"], strict=True))


def test_sound_designs_seldom_draw_a_caveat():
    def experiment(rng):
        panels = pfm.simulate.okui_yanagi(60, 60, seed=rng), make_panel(40, 40, rng)
        return [bool(failures(each, ignore=None)) for each in panels]

    assert repeat(experiment, 10, seed=0).mean() <= 0.05


def test_each_departure_fails_its_own_check(data):
    noise = data["y"] - data["true_mean"]
    shifted = data.assign(y=data["y"] + data["late"])
    assert failures(data) == set()
    assert failures(shifted) == {("halves alike", "mean")}
    assert failures(shifted, "y ~ 1 | id + late") == set()
    assert failures(data.assign(y=noise * (1 + data["late"]))) == {("halves alike", "var")}
    flipped = noise * np.where(data["late"] & (data.index % 2 == 1), -1, 1)
    assert {
        term for check, term in failures(data.assign(y=flipped)) if check == "halves alike"
    } == {"acor1"}
    assert ("unit root or trend", "") in failures(data.assign(y=noise.groupby(data["id"]).cumsum()))
    assert ("lagged outcome", "lag(y)") in failures(data, "y ~ lag(y) | id")
    assert ("series length", "") in failures(data.groupby("id").head(6))
    assert ("number of units", "") in failures(data.head(48 * 6))


def test_wandering_is_zero_for_noise_and_one_for_random_walks():
    data = make_panel(1000, 12)
    noise = data["z"] - 2
    for series, expected in (noise, 0.0), (noise.groupby(data["id"]).cumsum(), 1.0):
        with quietly():
            table = pfm.heterogeneity("y ~ 1 | id", data.assign(y=series)).fit().diagnostics()
        found = table.set_index("check").loc["unit root or trend", "statistic"]
        assert found == pytest.approx(expected, abs=0.07)


def test_impossible_moments_fail(data):
    rng = np.random.default_rng(0)
    trends = rng.normal(size=201)[data["id"]] * data.groupby("id").cumcount()
    found = failures(data.assign(y=trends + 0.01 * data["y"]))
    assert ("within range", "mean(acor1)") in found
    # Halves that differ in level, in units whose whole series do not.
    assert ("within range", "var(mean)") in failures(
        data.assign(y=rng.normal(size=201)[data["id"]] * (data["late"] - 0.5) + 1e-3 * data["y"])
    )


def test_a_caveat_is_raised_once_and_shown_everywhere(data):
    data = data[data["id"] <= 25]
    with pytest.warns(pfm.InferenceWarning, match="means are higher") as caught:
        result = pfm.heterogeneity("y ~ 1 | id", data.assign(y=data["y"] + data["late"])).fit()
    corrected = result.bias_corrected("auto")
    assert corrected.correction == "jackknife"
    assert corrected.caveats == result.caveats == (str(caught[0].message),) and len(caught) == 1
    shown = corrected.summary(), pfm.etable([corrected]), corrected.plot().texts[0].get_text()
    assert all(corrected.caveats[0] in " ".join(str(each).split()) for each in shown)


def test_tables_have_a_column_a_group(data):
    plain = pfm.heterogeneity("y ~ 1 | id", data, by="kind").fit()
    result = plain.bias_corrected()
    assert list(result.tidy())[-2:] == ["group", "corrected"]
    assert result.tidy()["corrected"].all() and not plain.tidy()["corrected"].any()
    assert result.conf_int().loc[(1, "var(mean)")].mean() == pytest.approx(
        result.params.loc["var(mean)", 1]
    )
    text = " ".join(pfm.etable([result], digits=3).as_text().split())
    first, second = result.params.loc["mean(acor1)"]
    assert "kind = 0 kind = 1" in text and f"mean(acor1) {first:.3f} {second:.3f}" in text
    assert "Units 50 50" in text and "Observations 2,400 2,400" in text
    assert "kind = 0 (50 units), 1 (50 units)" in str(result.summary())


def test_thousands_of_groups_are_separate_fits():
    data = make_panel(30_000, 4).assign(g=lambda table: (table["id"] - 1) % 3000)
    with quietly():
        result = pfm.heterogeneity("y ~ 1 | id", data, by="g").fit()
        alone = pfm.heterogeneity("y ~ 1 | id", data[data["g"] == 1234]).fit()
        netted = pfm.heterogeneity("y ~ x | id", data, by="g").fit()
    pd.testing.assert_series_equal(result.bse[1234], alone.bse, check_names=False)
    assert len(result.tidy()) == 33_000
    assert netted.test_equal_groups()["statistic"].notna().all()


def test_the_test_of_equal_groups_is_the_dense_wald_test():
    data = make_panel(120, 12).assign(g=lambda table: table["id"] % 6)
    data["z"] += 3 * data["g"]
    result = pfm.heterogeneity("y ~ x + z | id", data, by="g").fit()
    values = result.params.to_numpy()
    joint = result.cov_params().to_numpy().reshape(6, 11, 6, 11)
    np.testing.assert_allclose(np.sqrt(np.einsum("gmgm->mg", joint)), result.bse)
    steps = np.diff(np.eye(6), axis=0)
    for m, found in enumerate(result.test_equal_groups()["statistic"]):
        cov = steps @ joint[:, m, :, m] @ steps.T
        assert found == pytest.approx(steps @ values[m] @ np.linalg.solve(cov, steps @ values[m]))


def test_counts_have_limits():
    data = make_panel(1200, 10).assign(g=lambda table: table["id"] % 120)
    bound = pfm.heterogeneity("y ~ 1 | id", data, by="g")
    result = bound.fit()
    for call in (
        lambda: bound.fit(lags=10**9),
        lambda: result.density("mean", range(10**12)),
        lambda: result.cdf("mean", np.zeros(100_000)),
        result.plot,
    ):
        with pytest.raises(pfm.OptionError, match="past the limit"):
            call()


def corrected(data, formula="y ~ 1 | id"):
    with quietly():
        return pfm.heterogeneity(formula, data).fit().bias_corrected()


def test_the_bias_left_in_a_short_wide_panel_is_measured():
    data = short_series.panel(np.random.default_rng(0), 3000, 12, 0.0, 0.0, "AR")
    result = corrected(data.rename(columns={"t": "year"}))
    check = (
        result.diagnostics().set_index(["code", "term"]).loc["jackknife-bias-remains", "var(acor1)"]
    )
    estimate, error = result.params["var(acor1)"], result.bse["var(acor1)"]
    # White noise has no differences in persistence.
    assert estimate > 4 * error and not check["passed"]
    assert abs(estimate - check["statistic"]) < 2.5 * error
    assert "var(acor1)" in result.caveats[-1]
    relabelled = corrected(data.assign(id=-data["id"]).rename(columns={"t": "year"}))
    pd.testing.assert_frame_equal(relabelled.diagnostics(), result.diagnostics())


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_slopes_that_differ_are_told_from_persistent_errors(spread):
    rng = np.random.default_rng(0)
    data = short_series.panel(rng, 400, 12, 0.5, 0.5, "AR").rename(columns={"t": "year"})
    data["x"] = short_series.panel(rng, 400, 12, 0.8, 0.8, "AR")["y"]
    data["y"] += rng.normal(1, spread, 400)[data["id"]] * data["x"]
    assert (("slopes are common to all units", "x") in failures(data, "y ~ x | id")) == bool(spread)


def test_removed_slopes_have_the_standard_errors_of_least_squares():
    data = make_panel(200, 12)
    result = corrected(data, "y ~ x + z | id + year")
    mean = pfm.quantreg("y ~ x + z | id + year", data).fit().least_squares()
    np.testing.assert_allclose(result.slopes["estimate"], mean.params)
    np.testing.assert_allclose(result.slopes["std_error"], mean.bse, rtol=0.01)
    assert f"{result.slopes['std_error'][0]:.4f}" in str(result.summary())
    assert corrected(data).slopes is None
