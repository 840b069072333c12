"""Each caveat is provoked, its advice is followed, and the curves get nearer the truth."""

import numpy as np
import pytest
from scipy import stats

import panelformula as pfm
from tests.models.advice import advice, miss, table
from tests.support import quietly

QUANTILES = [0.1, 0.5, 0.9]
NORMAL = stats.norm.ppf(QUANTILES)
POINTS = np.linspace(-0.8, 0.8, 9)


@pytest.fixture(autouse=True)
def _no_warnings():
    with quietly():
        yield


def draw(n_units=200, n_periods=20):
    """Return a uniform regressor and normal errors."""
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (n_units, n_periods)), rng.normal(size=(n_units, n_periods))


def curves(data, formula="y ~ x | id", bandwidth=None, **options):
    return pfm.npquantreg(formula, data, **options).fit(QUANTILES, bandwidth=bandwidth)


def distance(predictions, truth):
    return np.abs(np.asarray(predictions) - truth).mean()


def test_skewed_errors():
    x, errors = draw()
    data = table(y=np.exp(x / 4 + errors), x=x)
    truth = np.exp(POINTS[:, None] / 4 + NORMAL)
    levels = curves(data)
    text = advice(levels, "skewed-errors")
    assert "log()" in text and "y ~ bs(x, df=5) | id" in text
    before = distance(levels.predict({"x": POINTS}), truth)
    in_logs = curves(data, "log(y) ~ x | id").predict({"x": POINTS})
    assert distance(np.exp(in_logs), truth) < before / 3
    splines = pfm.quantreg("y ~ bs(x, df=5) | id", data).fit(QUANTILES).bias_corrected()
    predicted = splines.get_prediction({"x": POINTS}).summary_frame().iloc[:, 0]
    assert distance(predicted.unstack(0), truth) < before / 2


def test_correlated_pairs():
    """The outcome's innovations are standard normal, and the levels say nothing true of them."""
    x, errors = draw(400, 8)
    data = table(y=x + errors.cumsum(axis=1), x=x)
    levels, changes = curves(data), curves(data, "diff(y) ~ diff(x) | id")
    assert "diff()" in advice(levels, "correlated-pairs") and not changes.caveats
    spread_in_levels = NORMAL * errors.cumsum(axis=1).std()
    before = distance(levels.error_quantiles, spread_in_levels) / spread_in_levels[-1]
    assert distance(changes.error_quantiles, NORMAL) / NORMAL[-1] < before / 2


def test_spread_misfit():
    x, errors = draw()
    data = table(y=x + (0.3 + 2 * x**2) * errors, x=x)
    truth = POINTS[:, None] + (0.3 + 2 * POINTS[:, None] ** 2) * NORMAL
    constant = curves(data)
    too_smooth = curves(data, heteroskedastic=True, bandwidth=2.0)
    assert "heteroskedastic=True" in advice(constant, "spread-misfit")
    assert "smaller bandwidth=" in advice(too_smooth, "spread-misfit")
    after = distance(curves(data, heteroskedastic=True).predict({"x": POINTS}), truth)
    for result in (constant, too_smooth):
        assert after < distance(result.predict({"x": POINTS}), truth) / 2


def test_few_units_nearby():
    """Each unit has its own range of x, and its own spread, which x does not cause."""
    x, errors = draw(12, 200)
    scales = np.where(np.arange(12) // 3 % 2, 0.7, 1.3)[:, None]
    data = table(y=scales * errors, x=np.arange(12)[:, None] + x / 2)
    local, pooled = curves(data, heteroskedastic=True), curves(data)
    assert "heteroskedastic=False" in advice(local, "few-units-nearby")
    truth = np.ptp(data["y"].quantile([0.1, 0.9]))
    widths = [np.ptp(fit.predict({"x": np.arange(12)}), axis=1) for fit in (local, pooled)]
    assert distance(widths[1], truth) < distance(widths[0], truth) / 2


def test_lagged_outcome():
    y = draw(300, 30)[1]
    for t in range(1, 30):
        y[:, t] += 0.5 * y[:, t - 1]
    data = table(y=y[:, -12:])
    biased = pfm.npquantreg("y ~ lag(y) | id", data).fit(0.5)
    assert "quantreg()" in advice(biased, "lagged-outcome")
    advised = pfm.quantreg("y ~ lag(y) | id", data).fit(0.5).bias_corrected()
    assert miss(advised, "lag(y)", 0.5) < abs(biased.params.loc["lag(y)", 0.5] - 0.5) / 2
