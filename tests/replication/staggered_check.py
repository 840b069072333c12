"""How often the caveat on staggered adoption is raised, where it should be and where not.

    python -m tests.replication.staggered_check REPLICATIONS [SEED [FOLDER]]

Each replication draws a new design. FOLDER holds castle.csv, divorce.csv, guns.csv, democracy.csv
and mpdta.csv, whose outcomes are then replaced with noise.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.replication.staggered_designs import draw_design, draw_panel
from tests.support import quietly

TERMS = {"event study": "C(k, Treatment(-1))", "dummy": "d"}
# The spread and the growth of the cohorts' effects.
EFFECTS = {
    "one constant effect": (0.0, 0.0),
    "one growing path": (0.0, 0.3),
    "cohorts differ": (1.0, 0.3),
}
# The unit, the outcome and the treatment.
REAL = {
    "castle": ("sid", "l_homicide", "post"),
    "divorce": ("stfips", "asmrs", "post"),
    "guns": ("state", "log(violent)", "law"),
    "democracy": ("country", "y", "dem"),
    "mpdta": ("countyreal", "lemp", "first_treat > 0 and year >= first_treat"),
}


def is_flagged(data, term):
    """The check reads least squares, so the quickest estimator serves."""
    with quietly():
        result = pfm.quantreg(f"y ~ {term} | id + year", data, estimator="moments").fit()
    return any("staggered" in caveat for caveat in result.caveats)


def simulated(replications, rng):
    rows = []
    for n_units in (50, 200, 1000):
        for effects, (spread, growth) in EFFECTS.items():
            for _ in range(replications):
                data = draw_panel(rng, draw_design(rng, n_units), spread, growth)
                flags = {name: is_flagged(data, f"{term} + x") for name, term in TERMS.items()}
                rows.append({"effects": effects, "units": n_units, **flags})
    return pd.DataFrame(rows).groupby(["effects", "units"], sort=False).mean()


def read(folder, name):
    """Read a real panel, with the first switch as adoption and distant event times pooled."""
    unit, outcome, treatment = REAL[name]
    raw = pd.read_csv(Path(folder) / f"{name}.csv")
    treated = raw.eval(treatment).isin([1, True, "yes"])
    start = raw["year"].where(treated).groupby(raw[unit]).transform("min")
    k = (raw["year"] - start).clip(-5, 5).fillna(-1).astype(int)
    columns = {"id": raw[unit], "year": raw["year"], "k": k, "d": 1 * (k >= 0)}
    return pd.DataFrame(columns).assign(y=raw.eval(outcome)).dropna()


def real(folder, replications, rng):
    """Noise has a random autocorrelation, and units of unequal spread."""
    rows = []
    for name in REAL:
        data = read(folder, name)
        units, periods = (pd.factorize(data[column], sort=True)[0] for column in ("id", "year"))
        for replication in range(replications + 1):
            flags = {label: is_flagged(data, term) for label, term in TERMS.items()}
            rows.append({"data": name, "outcome": "noise" if replication else "own", **flags})
            noise = rng.normal(size=(periods.max() + 1, units.max() + 1))
            persistence = rng.choice([0.0, 0.5, 1.0])
            for t in range(1, len(noise)):
                noise[t] += persistence * noise[t - 1]
            data["y"] = (noise * rng.lognormal(0, 0.4, noise.shape[1]))[periods, units]
    return pd.DataFrame(rows).groupby(["data", "outcome"], sort=False).mean()


if __name__ == "__main__":
    generator = np.random.default_rng(int(sys.argv[2]) if len(sys.argv) > 2 else 0)
    print(simulated(int(sys.argv[1]), generator).round(3))
    if len(sys.argv) > 3:
        print(real(sys.argv[3], int(sys.argv[1]), generator).round(3))
