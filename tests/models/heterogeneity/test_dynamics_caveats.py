import doctest

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.models.heterogeneity import model
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly

COLUMNS = ["check", "term", "statistic", "p_value", "passed", "advice"]


@pytest.fixture
def data():
    table = pfm.simulate.okui_yanagi(200, 24, seed=0)
    return table.assign(late=table.groupby("id").cumcount() >= 12, kind=table["id"] % 2)


def failures(data, formula="y ~ 1 | id"):
    with quietly():
        result = pfm.heterogeneity(formula, data).fit().bias_corrected()
    table = result.diagnostics()
    failed = table[~table["passed"]]
    assert list(table) == COLUMNS and set(failed["advice"]) == set(result.caveats)
    return set(zip(failed["check"], failed["term"], strict=True))


def test_sound_designs_seldom_draw_a_caveat():
    def experiment(rng):
        panels = pfm.simulate.okui_yanagi(100, 12, seed=rng), make_panel(60, 15, rng)
        return [bool(failures(each)) for each in panels]

    assert repeat(experiment, 20, seed=0).mean() <= 0.05


def test_each_departure_fails_its_own_check(data):
    noise = data["y"] - data["true_mean"]
    shifted = data.assign(y=data["y"] + data["late"])
    assert failures(data) == set()
    assert failures(shifted) == {("halves alike", "mean")}
    assert failures(shifted, "y ~ 1 | id + late") == set()
    assert failures(data.assign(y=noise * (1 + data["late"]))) == {("halves alike", "var")}
    flipped = noise * np.where(data["late"] & (data.index % 2 == 1), -1, 1)
    assert failures(data.assign(y=flipped)) == {("halves alike", "acor1")}
    assert ("unit root or trend", "") in failures(data.assign(y=noise.groupby(data["id"]).cumsum()))
    assert ("lagged outcome", "lag(y)") in failures(data, "y ~ lag(y) | id")
    assert ("series length", "") in failures(data.groupby("id").head(6))
    assert ("number of units", "") in failures(data.head(24 * 6))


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
    assert "Units 100 100" in text and "Observations 2,400 2,400" in text
    assert "kind = 0 (100 units), 1 (100 units)" in str(result.summary())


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
    values, own, loadings, core, _ = result._fit.moments
    steps = np.diff(np.eye(6), axis=0)
    for m, found in enumerate(result.test_equal_groups()["statistic"]):
        cov = steps @ (np.diag(own[m]) + loadings[m].T @ core @ loadings[m]) @ steps.T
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


def test_the_docstrings_example():
    found = doctest.testmod(model)
    assert found.attempted and not found.failed
