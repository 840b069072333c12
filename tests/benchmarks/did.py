"""The speed of `did`, against a plain loop over cells and draws, and on a million observations.

    python -m tests.benchmarks.did

The loop is the separate implementation in the tests: it selects each cell's rows with pandas, and
does the rest in numpy. Both compute the effects overall, by event time, by cohort and by cell.
Times are processor time on one core.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.models.did import plain
from tests.support import quietly

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
METHODS = ("cic", "qdid", "copula")
N_DRAWS = 199
# The loop costs the same for each draw, so it is timed on a few and scaled up.
N_LOOP_DRAWS = 5


def panel(n_units, n_periods, n_cohorts):
    rng = np.random.default_rng(0)
    unit, period = np.indices((n_units, n_periods)).reshape(2, -1)
    starts = np.append(np.linspace(2, n_periods - 1, n_cohorts).round(), np.inf)
    cohort = rng.choice(starts, n_units)[unit]
    y = rng.normal(size=n_units)[unit] + rng.normal(size=len(unit)) + (period >= cohort)
    return pd.DataFrame({"id": unit, "t": period, "g": cohort, "y": y})


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def ours(data, method, n_draws):
    model = pfm.did("y ~ 1 | id + t", data, cohort="g", method=method)
    return model.fit(QUANTILES, n_boot=n_draws, progress=False)


def loop(data, method):
    rng = np.random.default_rng(0)
    for _ in range(N_LOOP_DRAWS):
        weights = rng.exponential(size=data["id"].max() + 1)[data["id"]]
        plain.effects(data.assign(w=weights), QUANTILES, method=method)


def main():
    ours(panel(50, 4, 2), "cic", 2)
    print(f"Seconds for {N_DRAWS} draws")
    for shape in [(50, 12, 5), (500, 6, 3), (2000, 10, 5)]:
        data = panel(*shape)
        for method in METHODS:
            fast = seconds(ours, data, method, N_DRAWS)
            slow = seconds(loop, data, method) * N_DRAWS / N_LOOP_DRAWS
            size = "{:,} units, {} periods, {} cohorts".format(*shape)
            print(
                f"{size:36} {method:7} did {fast:6.2f}  loop {slow:6.1f}  {slow / fast:4.0f} times"
            )

    data = panel(50_000, 20, 10)
    print(f"A million observations, {data.memory_usage().sum() / 1e6:.0f} MB, with two draws")
    for method in METHODS:
        elapsed = seconds(ours, data, method, 2)
        tracemalloc.start()
        ours(data, method, 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{method:7} {elapsed:5.1f} s, {peak / 1e6:.0f} MB at the peak")


if __name__ == "__main__":
    with quietly():
        main()
