"""Time and memory of a joint fit with two factors, against a fit with unit and period effects."""

import time
import tracemalloc
import warnings

from tabulate import tabulate

import panelformula as pfm
from tests.replication.factor_designs import Design

SHAPES = [(200, 100), (2000, 100), (200, 1000), (632, 316)]


def seconds(fit, repeats):
    """Return the least processor time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        fit()
        times.append(time.process_time() - start)
    return min(times)


def measure(n_units, n_periods):
    data = Design(n_units, n_periods, n_factors=2).draw(0)
    factors = pfm.Factors(2, method="joint")

    def two_way():
        pfm.quantreg("y ~ x + w | id + t", data, time="t").fit(0.25)

    def joint():
        pfm.quantreg("y ~ x + w | id", data, time="t", factors=factors).fit(0.25)

    repeats = 4 if len(data) < 100_000 else 1
    base, own = seconds(two_way, repeats), seconds(joint, repeats)
    tracemalloc.start()
    joint()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [n_units, n_periods, base, own, own / base, peak / 1e6]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    header = ["units", "periods", "two-way (s)", "joint (s)", "ratio", "joint's peak (MB)"]
    print(tabulate([measure(*shape) for shape in SHAPES], header, "pipe", floatfmt=".2f"))
