"""The panels that the benchmarks fit: five regressors tied to the effects."""

import numpy as np
import pandas as pd

REGRESSORS = [f"x{j}" for j in range(1, 6)]
FORMULA = "y ~ " + " + ".join(REGRESSORS)


def panel(sizes, seed=0, factors=0):
    """Draw a location-scale panel whose units have the given numbers of rows."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    time = np.arange(len(unit)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    effect = rng.normal(size=len(sizes))[unit]
    paths = rng.normal(size=(factors, sizes.max()))
    data = {"id": unit, "time": time}
    y = effect + rng.normal(size=sizes.max())[time] * 0.3
    for j, name in enumerate(REGRESSORS):
        data[name] = 0.5 * effect + rng.normal(size=len(unit))
        if j < factors:
            loading = 1 + rng.normal(size=len(sizes))[unit]
            data[name] += loading * paths[j, time]
            y += loading * paths[j, time]
        y += data[name]
    data["y"] = y + (1 + 0.25 * np.tanh(data["x1"])) * rng.normal(size=len(unit))
    return pd.DataFrame(data, copy=False)


def balanced(rows, factors=0):
    return panel(np.full(rows // 20, 20), factors=factors)


def lopsided(rows):
    """A fifth of the rows are in units of 4,000, and the rest in units of three."""
    long = rows // 20_000
    return panel(np.random.default_rng(0).permutation([4000] * long + [3] * (rows * 4 // 15)))


def workers_and_firms(workers=50_000, firms=5_000, periods=10):
    """Each worker moves to a firm drawn at random with chance one in five a period."""
    data = panel(np.full(workers, periods))
    rng = np.random.default_rng(1)
    spell = np.cumsum((data["time"] == 0) | (rng.random(len(data)) < 0.2)) - 1
    data["firm"] = rng.integers(firms, size=spell.max() + 1)[spell]
    data["y"] += rng.normal(size=firms)[data["firm"]]
    return data


def long_and_narrow(units=50, periods=2000):
    return panel(np.full(units, periods))


def industry_years(rows=100_000, industries=100):
    data = balanced(rows)
    data["industry_year"] = data["id"] % industries * 20 + data["time"]
    return data


def firms_that_come_and_go(firms=10_000, industries=50, years=30):
    """Each firm is in one industry, for a run of 4 to 26 years."""
    rng = np.random.default_rng(1)
    sizes = rng.integers(4, 27, firms)
    data = panel(sizes)
    data["time"] += rng.integers(years - sizes + 1)[data["id"]]
    data["industry_year"] = rng.integers(industries, size=firms)[data["id"]] * years + data["time"]
    data["y"] += rng.normal(size=industries * years)[data["industry_year"]]
    return data


def stocks(units=300, days=1000):
    """One day in ten is missing, at random."""
    data = panel(np.full(units, days))
    return data[np.random.default_rng(1).random(len(data)) < 0.9].reset_index(drop=True)


def cross_section(rows=1_000_000):
    """Five more regressors, and no panel."""
    data = balanced(rows).drop(columns=["id", "time"])
    rng = np.random.default_rng(1)
    for j in range(6, 11):
        data[f"x{j}"] = rng.normal(size=rows)
        data["y"] += data[f"x{j}"]
    return data


def pooled(rows, n_regressors):
    """Independent normal regressors, the first of which also moves the errors' scale."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_regressors, rows))
    y = x.sum(axis=0) + (1 + 0.25 * np.tanh(x[0])) * rng.normal(size=rows)
    return pd.DataFrame({"y": y} | {f"x{j}": column for j, column in enumerate(x, 1)})


def with_instrument(rows):
    data = balanced(rows)
    return data.assign(z=data["x1"] + np.random.default_rng(2).normal(size=rows))
