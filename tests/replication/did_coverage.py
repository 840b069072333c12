"""The coverage of `did`'s intervals and bands, and the size and power of its test of pre-trends.

    python -m tests.replication.did_coverage --panels 200 --jobs 1

Every panel comes from a new random design, in tests/models/did/designs.py. A third are unbalanced,
a third of those for "cic" and "qdid" are repeated cross-sections, a third have weights, and half
use only the never treated as controls. Power is against a drift of the treated cohorts by a quarter
of a standard deviation a period.
"""

from functools import partial

import numpy as np
from tabulate import tabulate

import panelformula as pfm
from tests.models.did.designs import Design
from tests.replication.monte_carlo import options, repeat

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
DRIFT = 0.25
COLUMNS = [
    "interval",
    "width",
    "mean",
    "band",
    "event band",
    "Wald",
    "pre-trends",
    "power",
    "caveat",
]
CASES = [
    (method, n_units)
    for n_units in (50, 300, 2000)
    for method in ("cic", "corrected", "qdid", "copula")
]


def covers(table, truth):
    return ((table["conf_low"] - 1e-9 <= truth) & (truth <= table["conf_high"] + 1e-9)).to_numpy()


def pretrends_rejected(result):
    try:
        pvalue = result.test_pretrends().pvalue
    except pfm.OptionError:
        return np.nan
    return np.nan if np.isnan(pvalue) else pvalue <= 0.05


def experiment(case, n_units, n_draws, rng):
    method = "cic" if case == "corrected" else case
    design = Design(rng, method)
    layout = rng.integers(3)
    keep = 0.85 if layout == 1 else 1.0
    data = design.draw(rng, n_units, keep, rng.random() < 1 / 3, layout < 2 or method == "copula")
    control = rng.choice(["never", "not-yet"])

    def fit(data):
        options = {"cohort": "g", "method": method, "control": str(control), "weights": "w"}
        model = pfm.did("y ~ 1 | id + t", data, **options)
        result = model.fit(QUANTILES, n_boot=n_draws, seed=rng, progress=False)
        return result.bias_corrected() if case == "corrected" else result

    result = fit(data)
    cells = result.aggregate("cell").tidy().query("event_time >= 0 and q == 0.5")
    cells = list(zip(cells["cohort"], cells["period"], strict=True))
    truth = design.truth(cells, QUANTILES)
    table = result.tidy()
    pointwise = covers(table, truth)

    events = result.aggregate("event").tidy(uniform=True).dropna(subset=["q", "std_error"])
    event_band = True
    for time, rows in events.groupby("event_time"):
        members = [(start, period) for start, period in cells if period - start == time]
        event_band &= covers(rows, design.truth(members, QUANTILES)[:-1] if members else 0).all()

    try:
        wald = result.wald_test((np.eye(len(QUANTILES)), truth[:-1])).pvalue
    except pfm.EstimationError:
        wald = np.nan
    # Power costs a second fit, so a quarter of the panels give it.
    power = np.nan
    if rng.random() < 1 / 4:
        drift = DRIFT * data["t"] * np.isfinite(data["g"])
        power = pretrends_rejected(fit(data.assign(y=data["y"] + drift)))
    return [
        pointwise[:-1].mean(),
        (table["conf_high"] - table["conf_low"])[:-1].mean(),
        pointwise[-1],
        covers(result.tidy(uniform=True), truth)[:-1].all(),
        event_band,
        np.nan if np.isnan(wald) else wald <= 0.05,
        pretrends_rejected(result),
        power,
        bool(result.caveats),
    ]


if __name__ == "__main__":
    given = options(__doc__, 200, draws=199, seed=0)
    rows = []
    for case, n_units in given.choose(CASES):
        run = partial(experiment, case, n_units, given.draws)
        outcomes = np.ma.masked_invalid(repeat(run, given.panels, given.seed + n_units, given.jobs))
        rows.append([case, n_units, *outcomes.mean(axis=0).filled(np.nan)])
    print(tabulate(rows, ["method", "units", *COLUMNS], "pipe", floatfmt=".3f"))
