"""Random panels with staggered adoption and a known truth."""

import numpy as np
import pandas as pd


def draw_design(rng, n_units):
    """Draw a calendar, cohorts of unequal size, and a kind of error."""
    n_periods = int(rng.integers(6, 15))
    starts = np.sort(rng.choice(np.arange(3, n_periods + 1), rng.integers(2, 5), replace=False))
    return {
        "n_units": n_units,
        "n_periods": n_periods,
        "starts": [*starts, np.inf],
        "shares": rng.dirichlet(np.full(len(starts) + 1, 10.0)),
        "errors": rng.choice(["normal", "heavy", "skewed"]),
        "persistence": rng.choice([0.0, 0.5]),
        "kept": rng.choice([1.0, 0.85]),
    }


def draw_panel(rng, design, spread=1.0, growth=0.3):
    """Draw a panel whose column ``effect`` is the truth, the same at every quantile.

    The effect starts at 1 and rises by `growth` a period. With `spread` 1, the first cohort's is
    twice that and the last one's zero; with 0, all cohorts share one path.
    """
    shape = (design["n_units"], design["n_periods"])
    edges = np.cumsum(design["shares"]) * shape[0]
    cohorts = np.searchsorted(edges, np.arange(shape[0]) + 0.5)
    errors = {
        "normal": lambda: rng.normal(size=shape),
        "heavy": lambda: rng.standard_t(4, shape) / np.sqrt(2),
        "skewed": lambda: rng.gamma(2, size=shape) / np.sqrt(2),
    }[design["errors"]]()
    errors -= errors.mean()
    errors[:, 0] /= np.sqrt(1 - design["persistence"] ** 2)
    for t in range(1, shape[1]):
        errors[:, t] += design["persistence"] * errors[:, t - 1]
    unit, period = (index.ravel() for index in np.indices(shape))
    start = np.array(design["starts"])[cohorts][unit]
    k = period + 1 - start
    strength = 1 + spread * np.linspace(1, -1, len(design["starts"]) - 1)
    effect = np.append(strength, 0)[cohorts][unit] * (k >= 0) * (1 + growth * np.maximum(k, 0))
    x = rng.normal(size=len(unit))
    fixed = (rng.normal(size=shape[0]) - cohorts / 2)[unit] + rng.normal(size=shape[1])[period]
    columns = {"id": unit, "year": period + 1, "start": start, "x": x, "effect": effect}
    data = pd.DataFrame(columns).assign(
        k=np.where(np.isfinite(k), k, -1).astype(int),
        d=(k >= 0).astype(int),
        y=fixed + x + effect + errors.ravel(),
    )
    return data[rng.random(len(data)) < design["kept"]]
