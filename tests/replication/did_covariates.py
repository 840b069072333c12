"""The coverage of `did` when the trends are parallel only given a covariate.

The treated have higher values of x, whose slope grows over time, and the true effect is one at
every quantile. Each panel is fitted with the covariate and without it.
"""

from functools import partial

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.replication.monte_carlo import options, repeat

N_PERIODS = 3


def panel(rng, n_units):
    treated = rng.random((n_units, 1)) < 0.5
    x = rng.beta(2 + treated, 3 - treated)
    errors = 0.6 * rng.normal(size=(n_units, 1)) + 0.8 * rng.normal(size=(n_units, N_PERIODS))
    unit, period = np.indices(errors.shape)
    cohort = np.where(treated, N_PERIODS - 1, np.inf)
    y = 1.5 * period * x + errors + (period >= cohort)
    columns = {"id": unit, "t": period, "g": cohort, "x": x, "y": y}
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})


def experiment(regressors, n_units, n_draws, rng):
    model = pfm.did(f"y ~ {regressors} | id + t", panel(rng, n_units), cohort="g")
    result = model.fit([0.25, 0.5, 0.75], n_boot=n_draws, seed=rng, progress=False)
    table = result.tidy().dropna(subset=["q"])
    covers = (table["conf_low"] <= 1) & (table["conf_high"] >= 1)
    width = table["conf_high"] - table["conf_low"]
    return covers.mean(), width.mean(), table["estimate"].mean() - 1


if __name__ == "__main__":
    given = options(__doc__, 100, draws=40, units=400, seed=0)
    for regressors in "x", "1":
        run = partial(experiment, regressors, given.units, given.draws)
        coverage, width, bias = repeat(run, given.panels, given.seed, given.jobs).mean(axis=0)
        print(f"y ~ {regressors}: coverage {coverage:.3f}, width {width:.2f}, bias {bias:.3f}")
