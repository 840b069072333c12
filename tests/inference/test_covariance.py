import numpy as np
import pytest
from scipy import stats

import panelformula as pfm
from panelformula.inference.covariances.base import repair
from panelformula.inference.covariances.cluster import satterthwaite
from panelformula.inference.influence import Combination, Measure
from tests.replication.across_quantiles import covers
from tests.replication.coverage import study
from tests.replication.coverage_designs import CELLS
from tests.replication.monte_carlo import repeat
from tests.support import check_loss, make_panel, reference


@pytest.mark.parametrize("q", [0.25, 0.5, 0.75])
def test_pooled_errors_agree_with_quantreg(wages, q):
    theirs = reference("pooled.csv").query("q == @q")
    model = pfm.quantreg("lwage ~ educ + exper + union + married", wages)
    result = model.fit(q)
    assert check_loss(result.resid, q) == pytest.approx(theirs["loss"].iloc[0], rel=1e-8)
    np.testing.assert_allclose(result.bse, theirs["pairs"], rtol=0.2)
    np.testing.assert_allclose(model.fit(q, cov_type="kernel").bse, theirs["ker"], rtol=0.15)
    np.testing.assert_allclose(model.fit(q, cluster="nr").bse, theirs["clustered"], rtol=0.2)


def test_two_way_clusters_add_and_subtract():
    data = make_panel(40, 30)
    model = pfm.quantreg("y ~ x | id", data.assign(row=data.index))
    both, unit, year, row = (model.fit(cluster=c) for c in (["id", "year"], "id", "year", "row"))
    expected = unit.cov_params() + year.cov_params() - row.cov_params()
    np.testing.assert_allclose(both.cov_params(), expected)
    np.testing.assert_allclose(unit.bse, model.fit().bse)
    assert both.df_inference["x"] == 29


def test_few_clusters_get_t_critical_values():
    result = pfm.quantreg("y ~ x | id", make_panel(120, 20)).fit(cluster="region")
    reach = (result.conf_int().loc["x", 1] - result.params["x"]) / result.bse["x"]
    assert reach == pytest.approx(stats.t.ppf(0.975, 9))


def test_a_regressor_that_moves_in_one_unit_is_flagged(panel):
    panel["treated"] = (panel["id"] == 1) & (panel["year"] > 1995)
    with pytest.warns(pfm.InferenceWarning, match="One or two clusters.*treated"):
        pfm.quantreg("y ~ x + treated | id", panel).fit()


@pytest.mark.parametrize("estimator", ["smoothed", "exact", "twostep", "canay"])
def test_kernel_and_clustered_errors_agree_without_dependence(estimator):
    model = pfm.quantreg("y ~ x + z | id", make_panel(300, 40), estimator=estimator)
    kernel, clustered = (
        model.fit(0.3, cov_type=kind).bse[["x", "z"]] for kind in ("kernel", "cluster")
    )
    np.testing.assert_allclose(kernel, clustered, rtol=0.2)


@pytest.mark.parametrize("cell", [CELLS[j] for j in (0, 19, 31, 38)], ids=str)
def test_corrected_intervals_cover(cell):
    covered, ratio, _, converged = study(cell, panels=200)
    assert 0.9 <= covered <= 0.99 and 0.8 < ratio < 1.2 and converged


def test_uniform_bands_cover():
    cell = "exact", "normal", 60, 16, [0.25, 0.5, 0.75]
    assert 0.91 < repeat(lambda rng: covers(rng, *cell), 200, seed=0)[:, 0].mean() < 0.99


def test_equal_slopes_has_power():
    result = pfm.quantreg("y ~ x | id", pfm.simulate.galvao_kato(seed=0)).fit([0.25, 0.75])
    cov = result.cov_params().to_numpy()
    statistic = np.diff(result.params.loc["x"])[0] ** 2 / (cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
    test = result.test_equal_slopes()
    assert test.statistic == pytest.approx(statistic) and test.pvalue < 1e-6


def test_an_indefinite_covariance_is_raised_to_the_nearest_that_is_not():
    cov = np.array([[1.0, 2.0], [2.0, 1.0]]).reshape(1, 2, 1, 2)
    assert repair(cov, np.eye(2).reshape(cov.shape))
    np.testing.assert_allclose(cov[0, :, 0], 1.5)  # The eigenvalues 3 and -1 become 3 and 0.
    negative = np.full((1, 1, 1, 1), -0.2)
    assert repair(negative, np.full_like(negative, 0.3)) and negative.item() == pytest.approx(0.3)
    sound = np.array([[2.0, 1.0], [1.0, 2.0]]).reshape(cov.shape)
    assert not repair(sound, 5 * np.ones_like(sound)) and sound.ravel().tolist() == [2, 1, 1, 2]


@pytest.mark.parametrize("carrying", [40, 400])
def test_satterthwaite_counts_the_clusters_that_carry_a_coefficient(carrying):
    """The variance of m normal clusters among many idle ones is chi-square on about m degrees."""
    sums = np.zeros((300, 1, 20_000))
    sums[..., :carrying] = np.random.default_rng(0).normal(size=(300, 1, carrying))
    measure = Measure(np.zeros((300, 1)), sums, np.zeros_like(sums), None)
    # Which clusters carry it counts as chance too: E z^4 = 3 where the chi-square has 2.
    df = satterthwaite(sums, Combination.of(measure))
    assert df.mean() == pytest.approx(carrying * 2 / 3, rel=0.15)


def test_a_treatment_in_few_units_gets_fewer_degrees_of_freedom():
    data = make_panel(200, 12)
    data["law"] = (data["id"] <= 6) & (data["year"] > 1995)
    df = pfm.quantreg("y ~ x + law | id", data).fit().df_inference
    assert df["x"] == 199 and 1 < df["law"] < 12


def test_two_way_clusters_are_positive_across_quantiles_and_keep_each_quantiles_own():
    model, options = pfm.quantreg("y ~ x + z | id", make_panel(30, 8)), {"cluster": ["id", "year"]}
    result = model.fit([0.2, 0.35, 0.5, 0.65, 0.8], **options)
    assert np.linalg.eigvalsh(result.cov_params()).min() > -1e-12
    np.testing.assert_allclose(result[0.35].cov_params(), model.fit(0.35, **options).cov_params())


def test_a_thin_tail_of_a_cross_section_is_widened_and_flagged():
    def experiment(rng):
        x = rng.chisquare(3, 80)
        result = pfm.quantreg("y ~ x", {"x": x, "y": (1 + x / 2) * rng.normal(size=80)}).fit(0.9)
        return np.prod(result.conf_int().loc["x"] - stats.norm.ppf(0.9) / 2) < 0, bool(
            result.caveats
        )

    covered, warned = repeat(experiment, 250, seed=0).T
    assert covered.mean() > 0.89 and np.mean((covered == 0) & (warned == 0)) < 0.05
