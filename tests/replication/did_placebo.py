"""`did` on real staggered designs: with their own outcomes, and with noise that nothing affects.

    python -m tests.replication.did_placebo FOLDER --panels 60 --jobs 1

FOLDER holds castle.csv, divorce.csv, guns.csv, democracy.csv and mpdta.csv. The noise is a unit
effect plus an autoregression with a coefficient of 0.5, each with a variance of one. The designs
keep their cohorts, gaps and weights. Countries that lose their democracy again are left out.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import panelformula as pfm
from tests.replication.monte_carlo import options, repeat
from tests.support import quietly

QUANTILES = [0.25, 0.5, 0.75]
DESIGNS = [
    ("castle", "l_homicide", "sid", {"cohort": "cohort"}),
    ("castle", "l_homicide", "sid", {"cohort": "cohort", "weights": "popwt"}),
    ("divorce", "asmrs", "stfips", {"cohort": "cohort"}),
    ("guns", "violent", "state", {"treatment": "law"}),
    ("democracy", "y", "country", {"treatment": "dem"}),
    ("mpdta", "lemp", "countyreal", {"cohort": "first_treat"}),
]


def load(folder, name, outcome, unit):
    data = pd.read_csv(Path(folder) / f"{name}.csv").rename(columns={unit: "id", outcome: "y"})
    if name == "democracy":
        known = data.dropna(subset="dem").sort_values("year")
        reverts = known["dem"].lt(known.groupby("id")["dem"].cummax()).groupby(known["id"]).any()
        data = data[data["id"].isin(reverts.index[~reverts])]
    return data


def fit(data, arguments, n_draws):
    model = pfm.did("y ~ 1 | id + year", data, **arguments)
    return model.fit(QUANTILES, n_boot=n_draws, progress=False)


def with_noise(data, arguments, n_draws, rng):
    units, periods = (pd.factorize(data[name], sort=True)[0] for name in ("id", "year"))
    noise = rng.normal(size=(units.max() + 1, periods.max() + 1))
    for t in range(1, noise.shape[1]):
        noise[:, t] = 0.5 * noise[:, t - 1] + np.sqrt(0.75) * noise[:, t]
    y = noise[units, periods] + rng.normal(size=len(noise))[units]
    result = fit(data.assign(y=np.where(data["y"].isna(), np.nan, y)), arguments, n_draws)
    covered = result.tidy()["p_value"] > 0.05
    bands = [part.conf_int(uniform=True).dropna() for part in (result, result.aggregate("event"))]
    pvalue = result.test_pretrends().pvalue
    return [
        covered[:-1].mean(),
        covered.iloc[-1],
        *(np.all(band[0] * band[1] <= 0) for band in bands),
        np.nan if np.isnan(pvalue) else pvalue <= 0.05,
        bool(result.caveats),
    ]


if __name__ == "__main__":
    folder = sys.argv.pop(1)
    given = options(__doc__, 60, draws=99)
    rows = []
    for name, outcome, unit, arguments in given.choose(DESIGNS):
        data = load(folder, name, outcome, unit)
        with quietly():
            print(name, fit(data, arguments, given.draws).summary(), sep="\n", end="\n\n")
        run = partial(with_noise, data, arguments, given.draws)
        outcomes = np.ma.masked_invalid(repeat(run, given.panels, 0, given.jobs))
        rows.append([name, arguments.get("weights"), *outcomes.mean(axis=0).filled(np.nan)])
    header = ["design", "weights", "interval", "mean", "band", "event band", "pre-trends", "caveat"]
    print(tabulate(rows, header, "pipe", floatfmt=".2f"))
