"""Data and fits that the tests of `did` share."""

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.support import quietly

QUANTILES = [0.25, 0.5, 0.75]
PANEL = "y ~ 1 | id + t"


def staggered(sizes=(40, 40, 80), starts=(3, 4, np.inf), n_periods=5, noise=1.0, seed=0):
    """Return a panel from period 1 on, whose treatment adds exactly 1. `level` is the unit's."""
    rng = np.random.default_rng(seed)
    unit, period = np.indices((sum(sizes), n_periods)).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": period + 1, "g": np.repeat(starts, sizes)[unit]})
    data["d"] = (data["t"] >= data["g"]).astype(int)
    data["level"] = rng.normal(size=sum(sizes))[unit]
    data["y"] = data["level"] + data["t"] / 2 + data["d"] + rng.normal(0, noise, len(data))
    return data


def fit(data, formula=PANEL, q=QUANTILES, n_boot=2, cluster=None, **options):
    if "treatment" not in options:
        options["cohort"] = "g"
    with quietly():
        return pfm.did(formula, data, **options).fit(q, n_boot=n_boot, cluster=cluster)


def effects(result):
    """Return the quantile effects, and then the mean effect."""
    return result.tidy()["estimate"].to_numpy()


def failed(result):
    table = result.diagnostics()
    return set(table["code"][~table["passed"]])
