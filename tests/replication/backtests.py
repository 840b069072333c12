"""Size and power of the backtest's tests under common shocks and overlapping horizons.

    python -m tests.replication.backtests scores [SAMPLES]
    python -m tests.replication.backtests refits [SAMPLES]

`scores` hands the tests forecasts whose coverage and expected loss are known exactly. `refits` runs
whole backtests. Every entry is the share of samples in which a 5% test rejects. The form of the
tests was chosen on other spans, with 20 units and correlations of 0, 0.5 and 0.9.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, stats

import panelformula as pfm
from panelformula.models.quantreg.forecasting.scores import score

QUANTILES = np.array([0.05, 0.25, 0.5])


def shocks(rng, n_units, n_periods, correlation, horizon=1):
    """Return standard normal sums of `horizon` shocks, (periods, units), that units share."""
    length = n_periods + horizon - 1
    common = rng.normal(size=(length, 1))
    own = rng.normal(size=(length, n_units))
    each = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
    return sum(each[k : k + n_periods] for k in range(horizon)) / np.sqrt(horizon)


def as_good_from_below(q, above):
    """Return the forecast under the true quantile that loses as much as one `above` it."""

    def loss(forecast):
        return stats.norm.pdf(forecast) + forecast * (stats.norm.cdf(forecast) - q)

    return optimize.brentq(lambda low: loss(low) - loss(above), -20, stats.norm.ppf(q))


def known_forecasts(n_samples):
    """The hard case of no skill is a bold forecast, which wins in every period but a crash."""
    truth = stats.norm.ppf(QUANTILES)[:, None]
    bold = truth + 0.4
    timid = np.array(
        [[as_good_from_below(*pair)] for pair in zip(QUANTILES, bold.flat, strict=True)]
    )
    spans = [(10, 1), (24, 1), (60, 1), (32, 2), (80, 4), (120, 8)]
    rows = {}
    for (n_periods, horizon), (n_units, correlation) in product(
        spans, [(1, 0), (10, 0.3), (30, 0.7)]
    ):
        rng = np.random.default_rng([n_periods, horizon, n_units])
        positions = np.arange(n_periods).repeat(n_units)
        ones = np.ones(len(positions))
        quantiles = np.tile(QUANTILES, 4)
        rejections = []
        for _ in range(n_samples):
            y = shocks(rng, n_units, n_periods, correlation, horizon).ravel()
            signal = shocks(rng, n_units, n_periods, correlation, horizon).ravel()
            noise = 0.3 * shocks(rng, n_units, n_periods, correlation, horizon).ravel()
            pairs = [
                (truth, truth + signal),
                (truth + noise, truth + 0.3 * signal),
                (bold, timid),
                (truth + 0.5, truth),
            ]
            forecasts, benchmarks = (
                np.vstack([f * ones for f in side]) for side in zip(*pairs, strict=True)
            )
            scores = score(y, forecasts, benchmarks, quantiles, ones, positions, horizon)
            coverage = scores.coverage_p_value.reshape(4, -1)
            skill = scores.skill_p_value.reshape(4, -1)
            rejections.append(np.r_[coverage[0], skill[1], skill[2], coverage[3], skill[0]] < 0.05)
        rows[n_periods, horizon, n_units, correlation] = np.mean(rejections, axis=0)
    names = ["coverage", "skill", "skill, bold", "coverage power", "skill power"]
    table = pd.DataFrame(rows, pd.MultiIndex.from_product([names, QUANTILES])).T
    print(table.rename_axis(["T", "h", "N", "corr"]).round(3).to_string())


def refits(n_samples):
    """Ten units share half their shocks. With a slope of zero the regressor is useless."""
    n_units, n_periods = 10, 100
    for horizon, slope in (1, 0.0), (4, 0.0), (1, 1.0):
        rejections, n_caveats = [], 0
        for seed in range(n_samples):
            rng = np.random.default_rng([horizon, seed])
            x = shocks(rng, n_units, n_periods, 0.5)
            y = slope * np.roll(x, horizon, 0) + shocks(rng, n_units, n_periods, 0.5, horizon)
            time, unit = np.indices(x.shape).reshape(2, -1)
            data = {"id": unit, "time": time, "x": x.ravel(), "y": y.ravel() + unit}
            model = pfm.quantreg(f"lead(y, {horizon}) ~ x | id", data, estimator="moments")
            result = model.backtest([0.05, 0.5], start=n_periods - 32 - horizon, progress=False)
            rejections.append(result.tidy().set_index("q").filter(like="p_value") < 0.05)
            n_caveats += bool(result.caveats)
        print(f"horizon {horizon}, slope {slope}; caveats in {n_caveats} of {n_samples} samples")
        print(sum(rejections) / n_samples, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    run, default = {"scores": (known_forecasts, 2000), "refits": (refits, 200)}[sys.argv[1]]
    run(int(sys.argv[2]) if len(sys.argv) > 2 else default)
