"""Coverage of the averages of ``sunab()``, and size and power of its test of pre-trends.

    python -m tests.replication.sunab_coverage REPLICATIONS SEED [UNITS ...]

Each replication draws a new design, and fits q = 0.25 and 0.5. The power is against a trend of
0.15 a period in the units that are ever treated.
"""

import sys

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.replication.staggered_designs import draw_design, draw_panel
from tests.support import quietly

FORMULA = "y ~ sunab(start, year) + x | id + year"
QUANTILES = [0.25, 0.5]


def covers(table, truth):
    return np.mean((table["conf_low"] < truth) & (truth < table["conf_high"]))


def measure(result, data):
    path = result.event_study().dropna()
    by_time = data[np.isfinite(data["start"])].groupby("k")["effect"].mean()
    return {
        "event times": covers(path, by_time[path["event_time"]].to_numpy()),
        "width": (path["conf_high"] - path["conf_low"]).median(),
        "overall": covers(result.aggregate().tidy(), data["effect"][data["d"] == 1].mean()),
        "size": result.test_pretrends().pvalue < 0.05,
        "caveat": bool(result.caveats),
    }


def replicate(seed, n_units, replication):
    rng = np.random.default_rng([seed, n_units, replication])
    data = draw_panel(rng, draw_design(rng, n_units))
    data = data[data.groupby("id")["d"].transform("min") == 0]
    plain = pfm.quantreg(FORMULA, data).fit(QUANTILES)
    trending = data.assign(y=data["y"] + 0.15 * data["year"] * np.isfinite(data["start"]))
    power = pfm.quantreg(FORMULA, trending).fit(QUANTILES).test_pretrends().pvalue < 0.05
    yield {"fit": "uncorrected", **measure(plain, data), "power": power}
    yield {"fit": "corrected", **measure(plain.bias_corrected(), data)}
    yield {"fit": "least squares", **measure(plain.least_squares(), data)}


if __name__ == "__main__":
    replications, seed, *sizes = map(int, sys.argv[1:])
    for size in sizes or (50, 200, 1000):
        with quietly():
            rows = [row for j in range(replications) for row in replicate(seed, size, j)]
        table = pd.DataFrame(rows).set_index("fit").astype(float).groupby("fit", sort=False).mean()
        print(f"{size} units\n{table.round(3)}", flush=True)
