import doctest
from functools import partial

import numpy as np
import pytest

import panelformula as pfm
from panelformula.linalg.groups import Groups
from panelformula.models.npquantreg import model, serial
from tests.models.npquantreg.local_bands import draw, widths
from tests.replication.monte_carlo import repeat
from tests.support import make_panel, quietly


def failures(data, **options):
    with quietly():
        result = pfm.npquantreg("y ~ x | id", data, **options).fit()
    table = result.diagnostics()
    assert list(table) == ["check", "term", "statistic", "p_value", "passed", "advice", "code"]
    assert tuple(table["advice"][~table["passed"]]) == result.caveats
    return set(table["check"][~table["passed"]])


@pytest.mark.parametrize(
    "design", [(1500, 14, "careers", 0.5, 0.0, "normal"), (300, 20, "walk", 0.6, 0.2, "normal")]
)
def test_the_band_keeps_its_width_at_the_edges_of_a_trending_regressor(design):
    found = repeat(partial(widths, design=design), 6, seed=100).mean(axis=0)[:-1]
    np.testing.assert_allclose(found / found[2], 1, atol=0.07)
    assert found[2] == pytest.approx(1, abs=0.1)


def test_the_shape_is_local_too():
    data = make_panel(4000, 8)
    rng = np.random.default_rng(0)
    data["y"] = np.where(data["z"] > 2, rng.laplace(size=len(data)), rng.normal(size=len(data)))
    result = pfm.npquantreg("y ~ z | id", data, heteroskedastic=True).fit([0.75, 0.975])
    errors = result.error_quantiles
    # 2.9 for a normal distribution, and 4.3 for Laplace's.
    ratio = errors[0.975] / errors[0.75]
    assert ratio[ratio.index < 1.4].mean() < 3.3 and ratio[ratio.index > 2.6].mean() > 3.7


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.7])
def test_the_working_model_agrees_with_its_matrices(rho):
    units, variances, steps = Groups(np.array([2, 5, 9])), [], 0.0
    for size in units.sizes:
        cov = rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        within = np.eye(size) - 1 / size
        variances += list(np.diag(within @ cov @ within))
        steps += (size - 1) * (1 - rho)
    np.testing.assert_allclose(serial.within_variance(units, np.ones(16), rho), variances)
    assert serial.autoregression(1 - steps / sum(variances), units) == pytest.approx(rho, abs=1e-6)


def test_sound_designs_seldom_draw_a_caveat():
    def experiment(rng):
        level = pfm.simulate.deconvolution(100, errors="t3", seed=rng)
        fanned = pfm.simulate.deconvolution(100, heteroskedastic=True, seed=rng)
        return bool(failures(level)), bool(failures(fanned, heteroskedastic=True))

    assert repeat(experiment, 20, seed=0).mean() <= 0.05


def test_each_departure_fails_its_own_check():
    rng = np.random.default_rng(0)
    assert failures(pfm.simulate.deconvolution(heteroskedastic=True, seed=0)) == {"spread fits"}
    assert failures(draw(rng, 400, 6, "noise", 0.8, 0.0, "normal")[0]) == {"independent pairs"}
    apart = make_panel(12, 200).assign(x=lambda table: table["id"] + table["z"] / 4)
    assert failures(apart.assign(y=rng.normal(size=2400)), heteroskedastic=True) == {"units nearby"}


def test_a_caveat_is_raised_once_and_shown_everywhere():
    data = pfm.simulate.deconvolution(heteroskedastic=True, seed=0)
    with pytest.warns(pfm.InferenceWarning, match="heteroskedastic=True") as caught:
        result = pfm.npquantreg("y ~ x | id", data).fit()
    assert result.caveats == (str(caught[0].message),) and len(caught) == 1
    for shown in result.summary(), result.plot().texts[0].get_text():
        assert result.caveats[0] in " ".join(str(shown).split())


def test_counts_have_limits(panel):
    bound = pfm.npquantreg("y ~ x | id", panel, heteroskedastic=True)
    result = bound.fit(np.linspace(0.01, 0.99, 500))
    for call in (
        lambda: pfm.npquantreg("y ~ x | id", panel, df=10**9),
        lambda: bound.fit(range(10**12)),
        lambda: bound.fit(bandwidth=range(10**12)),
        lambda: result.error_density(range(10**12)),
        lambda: result.conf_int(n_boot=10**9),
        lambda: result.conf_int(n_boot=10_000),
        lambda: result.predict({"x": np.zeros(200_001)}),
    ):
        with pytest.raises(pfm.OptionError, match="past the limit"):
            call()


def test_the_docstrings_example():
    found = doctest.testmod(model)
    assert found.attempted and not found.failed
