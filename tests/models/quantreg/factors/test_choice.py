"""The choice of method, and each caveat about factors with what its advice then gives."""

import numpy as np
import pytest

import panelformula as pfm
from tests.replication import research_designs
from tests.replication.factor_designs import Design
from tests.support import quietly, same


def fit(data, formula="y ~ x + w | id", **options):
    with quietly():
        return pfm.quantreg(formula, data, time="t", **options).fit(0.5)


def failed(result):
    checks = result.diagnostics()
    return set(checks.loc[~checks["passed"], "code"])


def error(result):
    return abs(result.params["x"] - 1)


@pytest.fixture(scope="module")
def seen():
    """A panel whose factor shows in the period means of x."""
    return Design(60, 30, mean_loading=1.0).draw(0)


@pytest.fixture(scope="module")
def unseen():
    """A panel whose factor does not."""
    return Design(60, 30).draw(0)


@pytest.mark.parametrize(
    ("factors", "method", "reason"),
    [
        ("auto", "means", "no factor that they miss"),
        (1, "means", "they can give that many"),
        (3, "joint", "cannot give that many"),
    ],
)
def test_the_means_serve_where_they_can(seen, factors, method, reason):
    result = fit(seen, factors=factors)
    assert result.factor_method == method and reason in " ".join(str(result.summary()).split())
    if method == "means":
        same(result, fit(seen, factors=pfm.Factors(1, method="means")))
        assert not result.caveats


def test_a_covariance_for_common_shocks_excuses_only_a_factor_unrelated_to_the_regressors(unseen):
    design = research_designs.Design("", 50, 24, 0.75, shocks="ignored", serial=0.6)
    unrelated = pfm.quantreg(design.formula, design.draw(np.random.default_rng(0)))
    related = pfm.quantreg("y ~ x + w | id", unseen, time="t")
    with quietly():
        assert "hidden-factor" in failed(unrelated.fit(0.75))
        assert "hidden-factor" not in failed(unrelated.fit(0.75, cov_type="driscoll-kraay"))
        assert "hidden-factor" in failed(related.fit(0.5, cov_type="driscoll-kraay"))


def test_no_method_without_estimated_factors(seen):
    assert fit(seen).factor_method is None and fit(seen, factors=["t"]).factor_method is None


def test_common_regressors_and_policies_do_not_use_up_a_factor(seen):
    oil = np.random.default_rng(0).normal(size=30)[seen["t"]]
    extras = {
        "oil": oil,
        "exposed": oil * (seen["id"] % 7),
        "policy": 1.0 * ((seen["id"] < 30) & (seen["t"] >= 15)),
        "staggered": 1.0 * (seen["t"] >= seen["id"] / 2 + 5),
    }
    alone = fit(seen, factors=1)
    for values in extras.values():
        data = seen.assign(extra=values, y=seen["y"] + values)
        result = fit(data, "y ~ x + w + extra | id", factors=1)
        np.testing.assert_allclose(result.factors, alone.factors, atol=1e-9)
        assert abs(result.params["extra"] - 1) < 3 * result.bse["extra"] < 1


@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_hidden_factor(unseen, effects):
    plain = fit(unseen, f"y ~ x + w | {effects}")
    assert "hidden-factor" in failed(plain) and error(plain) > 0.3
    advised = fit(unseen, f"y ~ x + w | {effects}", factors="auto")
    assert (advised.factor_method, advised.caveats) == ("joint", ()) and error(advised) < 0.08


def test_a_factor_that_is_unrelated_to_the_regressors_is_no_bias(unseen):
    assert "hidden-factor" not in failed(fit(unseen, "y ~ w | id"))


def test_means_miss_factor(unseen):
    means = fit(unseen, factors=1)
    assert "means-miss-factor" in failed(means) and error(means) > 0.15
    assert "With 1 factor estimated jointly" in " ".join(means.caveats)
    assert error(fit(unseen, factors=pfm.Factors("auto", method="joint"))) < 0.08


def test_factor_left():
    data = Design(60, 30, n_factors=2).draw(0)
    one, two = (fit(data, factors=pfm.Factors(count, method="joint")) for count in (1, 2))
    assert "factor-left" in failed(one) and "Factors(2," in " ".join(one.caveats)
    assert not two.caveats and error(two) < error(one) / 3


def test_weak_factor():
    data = Design(50, 20, weakness=0.3).draw(1)
    estimated = fit(data, factors=pfm.Factors(1, method="joint"))
    assert "weak-factor" in failed(estimated)
    assert error(fit(data, factors=["f"])) < error(estimated) / 2


def test_no_factor_found():
    data = Design(40, 20, n_factors=0).draw(0)
    for method in ("auto", "joint"):
        result = fit(data, factors=pfm.Factors("auto", method=method))
        assert result.n_factors == 0 and "no-factor-found" in failed(result)
    assert not fit(data).caveats
    same(result, fit(data))


def test_fragile_factor_count():
    result = fit(Design(60, 30, n_factors=2, weakness=0.45).draw(0), factors="auto")
    assert "fragile-factor-count" in failed(result)
    table = result.compare_factors([1, 2]).set_index(["term", "n_factors"]).loc["x"]
    assert table["estimate"][1] > table["conf_high"][2] > 1 > table["conf_low"][2]


def test_instruments_with_unit_trends():
    rng = np.random.default_rng(0)
    data = Design(60, 20, n_factors=0).draw(0)
    z, errors, noise = rng.normal(size=(3, len(data)))
    trend = rng.normal(size=60)[data["id"]] * data["t"] / 4
    data["z"] = z + trend
    data["x"] = data["z"] + 0.7 * errors + noise
    data["y"] = data["x"] + trend + errors
    formula = "y ~ 1 | id | x ~ z"
    result = fit(data, formula, factors=["t"])
    assert error(result) < 2 * result.bse["x"] < 0.1 and error(fit(data, formula)) > 0.3
    [(low, high)] = result.conf_set("x")
    assert low < 1 < high and high - low < 0.25
    with pytest.raises(pfm.OptionError, match="cannot estimate factors"):
        fit(data, formula, factors=1)
