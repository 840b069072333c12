"""How near the heteroskedastic 10-90 band comes to its true width, at the edges and between.

Constants were chosen on the "tuning" designs. The others are for reporting.

    python -m tests.models.npquantreg.local_bands
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from tabulate import tabulate

import panelformula as pfm
from tests.replication.monte_carlo import options, repeat

# units, periods, regressor, the errors' autocorrelation, the slope of their log scale, their shape
DESIGNS = {
    "tuning": [
        (200, 10, "noise", 0.0, 0.4, "normal"),
        (400, 10, "trend", 0.5, 0.0, "normal"),
        (300, 8, "skewed", 0.0, 0.3, "t4"),
        (1500, 8, "noise", 0.0, 0.0, "changing"),
        (800, 2, "noise", 0.0, 0.4, "normal"),
    ],
    "reporting": [
        (100, 12, "noise", 0.0, -0.3, "t4"),
        (500, 6, "trend", 0.0, 0.3, "normal"),
        (600, 14, "trend", 0.6, 0.25, "normal"),
        (1500, 12, "careers", 0.4, 0.0, "t4"),
        (1500, 12, "careers", 0.6, -0.2, "normal"),
        (50, 30, "trend", 0.7, 0.0, "normal"),
        (400, 12, "skewed", 0.3, 0.2, "normal"),
        (300, 12, "walk", 0.5, 0.3, "t4"),
        (1000, 3, "noise", 0.0, 0.3, "normal"),
        (400, 8, "trend", 0.9, 0.0, "normal"),
    ],
}
PERCENTILES = [2, 10, 50, 90, 98]


def draw(rng, units, periods, regressor, rho, slope, shape):
    """Return a panel, and the function of x that gives the true width of its 10-90 band."""
    size, keep = (units, periods), np.ones((units, periods), bool)
    x = rng.normal(size=size)
    if regressor == "trend":
        x = np.arange(periods) + rng.uniform(0, periods / 3, (units, 1)) + 0.2 * x
    elif regressor == "careers":
        x = np.cumsum(rng.uniform(0.5, 1.5, size), axis=1)
        length = rng.integers(2, periods + 1, (units, 1))
        start = rng.integers(0, periods - length + 1)
        keep = (start <= np.arange(periods)) & (np.arange(periods) < start + length)
    elif regressor == "skewed":
        x = np.exp(0.6 * x)
    elif regressor == "walk":
        x = x.cumsum(axis=1)
    x = (x - x.mean()) / x.std()
    normal = rng.normal(size=size)
    for t in range(1, periods):
        normal[:, t] = rho * normal[:, t - 1] + np.sqrt(1 - rho**2) * normal[:, t]

    def error(z, x):
        heavy = stats.t(4).ppf(stats.norm.cdf(z)) if shape != "normal" else z
        mixed = np.where(x > 0, heavy, z) if shape == "changing" else heavy
        return np.exp(slope * np.minimum(x, 4)) * mixed

    y = rng.normal(size=(units, 1)) + np.sin(x) + error(normal, x)
    unit, year = np.indices(size)
    data = pd.DataFrame({"id": unit[keep], "year": year[keep], "x": x[keep], "y": y[keep]})
    return data, lambda at: 2 * error(stats.norm.ppf(0.9), at)


def widths(rng, design):
    """Return the band's width over the truth at each percentile of x, and if a caveat was given."""
    data, truth = draw(rng, *design)
    result = pfm.npquantreg("y ~ x | id", data, heteroskedastic=True).fit([0.1, 0.9])
    at = np.percentile(data["x"], PERCENTILES)
    band = result.predict({"x": at})
    return [*((band[0.9] - band[0.1]) / truth(at)), bool(getattr(result, "caveats", ()))]


def table(designs, panels, jobs=1):
    rows = []
    for seed, design in enumerate(designs):
        found = repeat(partial(widths, design=design), panels, seed, jobs)
        error = np.sqrt(np.mean((found[:, :-1] - 1) ** 2))
        rows.append([" ".join(map(str, design)), *found.mean(axis=0), error])
    header = ["design", *(f"{each}%" for each in PERCENTILES), "caveats", "rmse"]
    return tabulate(rows, header, "pipe", floatfmt=".3f")


if __name__ == "__main__":
    given = options(__doc__, 100)
    for name, designs in given.choose(list(DESIGNS.items())):
        print(f"\n{name}\n\n{table(designs, given.panels, given.jobs)}")
