"""Bias and coverage of local projections, as a Markdown table.

    python -m tests.replication.local_projections [replications]

The default correction was developed on other designs than these, except for the weights that it
gives to tied pairs, whose need the last design showed.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.support import quietly

HORIZONS, QUANTILES = (0, 3, 6), (0.1, 0.5)
# A process with a root of 0.9 has forgotten all but 0.5% of its start by then.
BURN_IN = 50


class Design(NamedTuple):
    """``x[t] = rho x[t-1] + v[t]`` and ``y[t] = a + phi y[t-1] + x[t] + e[t]``.

    `common` is the share of the variance of v and of e that all units have in common. With `risk`,
    the scale of e moves with x, and the quantiles respond differently.
    """

    units: int
    periods: int
    rho: float
    phi: float = 0.0
    common: float = 0.0
    errors: str = "normal"
    risk: float = 0.0
    cumulative: bool = False
    effects: str = "id"

    @property
    def formula(self):
        lag = " + lag(y)" if self.phi or self.cumulative else ""
        return f"y ~ x{lag} | {self.effects}"

    def draw(self, rng):
        shape = (self.periods + BURN_IN, self.units)

        def shocks(own):
            shared = rng.normal(size=(shape[0], 1))
            return np.sqrt(1 - self.common) * own + np.sqrt(self.common) * shared

        skewed = (rng.chisquare(3, shape) - 3) / np.sqrt(6)
        v = shocks(rng.normal(size=shape))
        e = shocks(skewed if self.errors == "skewed" else rng.normal(size=shape))
        effect, x, y = rng.normal(size=self.units), np.zeros(shape), np.zeros(shape)
        for t in range(1, shape[0]):
            x[t] = self.rho * x[t - 1] + v[t]
            y[t] = effect + self.phi * y[t - 1] + x[t] + e[t] * np.exp(self.risk * x[t])
        year, unit = np.indices((self.periods, self.units))
        columns = {"id": unit, "year": year, "x": x[BURN_IN:] + effect, "y": y[BURN_IN:]}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def fit(self, data):
        options = {"horizons": HORIZONS, "cumulative": self.cumulative}
        return pfm.local_projections(self.formula, data, **options).fit(QUANTILES)

    def truth(self):
        """Return the response by quantile and horizon: exact, or with risk from a long panel."""
        if self.risk:
            long = self._replace(units=100, periods=2000).draw(np.random.default_rng(0))
            return responses(self.fit(long).tidy())["estimate"].to_numpy()
        path = [sum(self.phi ** (h - j) * self.rho**j for j in range(h + 1)) for h in HORIZONS]
        return np.tile(path, len(QUANTILES))


DESIGNS = {
    "persistent regressor, skewed errors": Design(40, 60, 0.7, errors="skewed"),
    "cumulative, period effects": Design(
        60, 40, 0.3, 0.7, 0.3, cumulative=True, effects="id + year"
    ),
    "common shocks, no period effects": Design(30, 60, 0.5, 0.4, 0.3),
    "growth at risk": Design(40, 50, 0.6, 0.3, risk=-0.25),
    "short and persistent": Design(150, 24, 0.9),
    "short, lagged outcome, skewed errors": Design(120, 20, 0.7, 0.6, errors="skewed"),
}


def responses(tidy):
    return tidy[tidy["term"] == "x"]


def record(design, truth, seed):
    """Return the error of each estimate, whether its intervals cover, and if there is a caveat."""
    plain = design.fit(design.draw(np.random.default_rng([seed, design.units, design.periods])))
    corrected = plain.bias_corrected()
    records = []
    for table in (plain.tidy(), corrected.tidy(), corrected.tidy(uniform=True)):
        rows = responses(table)
        covered = (rows["conf_low"] <= truth) & (truth <= rows["conf_high"])
        warned = np.full(len(rows), bool(corrected.caveats))
        records.append([rows["estimate"] - truth, covered, warned])
    return np.array(records, dtype=float).reshape(3, 3, len(QUANTILES), len(HORIZONS))


def summarize(name, records):
    """Yield a row for each quantile."""
    design = DESIGNS[name]
    for k, q in enumerate(QUANTILES):
        plain, corrected, band = np.array(records)[:, :, :, k].transpose(1, 2, 0, 3)
        row = {"design": name, "N, T": f"{design.units}, {design.periods}", "q": q}
        row["bias before"] = f"{plain[0, :, -1].mean():+.2f}"
        row["bias after"] = f"{corrected[0, :, -1].mean():+.2f}"
        row["coverage before"] = f"{plain[1, :, -1].mean():.2f}"
        for horizon, coverage in zip(HORIZONS, corrected[1].mean(axis=0), strict=True):
            row[f"h = {horizon}"] = f"{coverage:.2f}"
        row["band"] = f"{band[1].all(axis=1).mean():.2f}"
        row["caveats"] = f"{corrected[2].mean():.2f}"
        yield row


def main(replications=200):
    rows = []
    with quietly():
        for name, design in DESIGNS.items():
            truth = design.truth()
            records = [record(design, truth, seed) for seed in range(int(replications))]
            rows += summarize(name, records)
    print(pd.DataFrame(rows).to_markdown(index=False, disable_numparse=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
