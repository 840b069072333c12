"""Whether the corrected moments of `heterogeneity` cover, or else draw a caveat.

    python -m tests.replication.short_series [PANELS]

For each design it prints the coverage of the worst of the eight means and variances, the share of
fits with a caveat, and the largest share of fits in which one moment misses with no caveat.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.support import quietly

# The check's constants were chosen on other draws.
SEED = 2028
STATISTICS = ["mean", "var", "acov1", "acor1"]
SIZES = [(100, 12), (1000, 12), (50, 24), (300, 24), (1000, 36), (100, 100)]
# The range of the first autocorrelation, and how the series comes by it.
DYNAMICS = {
    "white noise": (0.0, 0.0, "AR"),
    "AR(1), 0 to 0.8": (0.0, 0.8, "AR"),
    "AR(1), -0.2 to 0.4, t(8) shocks": (-0.2, 0.4, "heavy"),
    "MA(1), 0 to 0.45": (0.0, 0.45, "MA"),
}


def parameters(rng, n_units, low, high):
    variance = rng.uniform(0.5, 1.5, n_units)
    rho = rng.uniform(low, high, n_units)
    return rng.normal(size=n_units), variance, variance * rho, rho


def panel(rng, n_units, n_periods, low, high, kind):
    mean, variance, _, rho = parameters(rng, n_units, low, high)
    shape = (n_periods + 1, n_units)
    series = rng.standard_t(8, shape) * 0.75**0.5 if kind == "heavy" else rng.normal(size=shape)
    if kind == "MA":
        theta = (1 - np.sqrt(1 - 4 * rho**2)) / (2 * rho)
        series[1:] = (series[1:] + theta * series[:-1]) / np.sqrt(1 + theta**2)
    else:
        for t in range(1, n_periods + 1):
            series[t] = rho * series[t - 1] + np.sqrt(1 - rho**2) * series[t]
    period, unit = np.indices((n_periods, n_units))
    y = mean + np.sqrt(variance) * series[1:]
    return pd.DataFrame({"id": unit.ravel(), "t": period.ravel(), "y": y.ravel()})


def truth(low, high):
    units = pd.DataFrame(
        np.transpose(parameters(np.random.default_rng(0), 2_000_000, low, high)), None, STATISTICS
    )
    return pd.concat([units.mean().rename("mean({})".format), units.var().rename("var({})".format)])


def study(n_panels):
    for (name, (low, high, kind)), (n_units, n_periods) in product(DYNAMICS.items(), SIZES):
        rng = np.random.default_rng([SEED, n_units, n_periods, len(name)])
        true = truth(low, high)
        missed = []
        warned = []
        for _ in range(n_panels):
            data = panel(rng, n_units, n_periods, low, high, kind)
            with quietly():
                result = pfm.heterogeneity("y ~ 1 | id", data, time="t").fit().bias_corrected()
            limits = result.conf_int().loc[true.index]
            missed.append((true < limits[0]) | (true > limits[1]))
            warned.append(bool(result.caveats))
        silent = np.array(missed) & ~np.array(warned)[:, None]
        print(
            f"| {name} | {n_units} | {n_periods} | {1 - np.mean(missed, axis=0).max():.2f} | "
            f"{np.mean(warned):.2f} | {silent.mean(axis=0).max():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    study(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
