"""The size and power of joint tests, and the coverage of uniform bands.

    python -m tests.replication.joint_tests {tuning,random,estimators,covariances,corrected}
    python -m tests.replication.joint_tests projections
    python -m tests.replication.joint_tests real --folder FOLDER

The regressors and weights of a design stay fixed, and the outcome is noise: autoregressive at 0.5,
with a scale for each unit. Every coefficient is then zero at every quantile. "tuning" has the
designs on which the test's constants were chosen, and the other families played no part in that.
FOLDER holds castle.csv, divorce.csv, guns.csv, cigar.csv, produc.csv and empluk.csv.
"""

import argparse
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import panelformula as pfm
from tests.replication.monte_carlo import repeat

QUARTILES = (0.25, 0.5, 0.75)
EVENTS = "C(k, Treatment(-1))"
ERRORS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "t4": lambda rng, size: rng.standard_t(4, size) / np.sqrt(2),
    "skewed": lambda rng, size: (rng.chisquare(5, size) - 5) / np.sqrt(10),
}


@dataclass(frozen=True)
class Design:
    """Regressors with the columns id, t and w, and how to fit and to disturb them."""

    name: str
    data: pd.DataFrame
    terms: str
    quantiles: tuple = QUARTILES
    errors: str = "normal"
    effects: str = "id + t"
    estimator: str = "smoothed"
    correction: str | None = None
    #: The standard deviation of common shocks, on which each unit has its own loading.
    shocks: float = 0.0
    options: dict = field(default_factory=dict)

    def outcome(self, rng, departure=None):
        """Draw noise. A `departure` adds a "trend" or a wider "spread"."""
        data = self.data
        units, periods = (pd.factorize(data[name], sort=True)[0] for name in ("id", "t"))
        shape = (units.max() + 1, periods.max() + 1)
        noise = persistent(rng, shape, 0.5, self.errors) * rng.lognormal(0, 0.4, (shape[0], 1))
        y = noise[units, periods]
        if self.shocks:
            y += self.shocks * data["loading"] * persistent(rng, (1, shape[1]), 0.3)[0, periods]
        if departure == "trend":
            y += 0.25 * (data["k"] + 1) if "k" in data else 0.2 * self._first_regressor()
        if departure == "spread":
            y *= 1 + 1.5 * (data["k"] >= 0) if "k" in data else 1.4 ** self._first_regressor()
        return y

    def _first_regressor(self):
        """Return it net of the fixed effects, with a standard deviation of one."""
        x = self.data[self.terms.split(" + ")[0]]
        for effect in ("id", "t"):
            x = x - x.groupby(self.data[effect]).transform("mean")
        return (x / x.std()).clip(-3, 3)

    def fit(self, y):
        estimator = "exact" if self.estimator == "least squares" else self.estimator
        formula = f"y ~ {self.terms} | {self.effects}"
        data = self.data.assign(y=y)
        model = pfm.quantreg(formula, data, weights="w", time="t", estimator=estimator)
        result = model.fit(list(self.quantiles), **self.options)
        if self.estimator == "least squares":
            return result.least_squares()
        return result.bias_corrected(self.correction) if self.correction else result

    def slopes(self, result):
        return [term for term in result.params.index if not term.startswith(("Inter", "mean("))]

    def test_zero(self, result):
        """Test the earlier periods of an event study, or else all the slopes."""
        if "k" in self.data:
            return result.test_pretrends()
        return result.wald_test([f"{term} = 0" for term in self.slopes(result)])

    @property
    def has_several_quantiles(self):
        return len(self.quantiles) > 1 and self.estimator != "least squares"


def persistent(rng, shape, rho, errors="normal"):
    """Draw stationary autoregressions of variance one, a row a unit."""
    shocks = ERRORS[errors](rng, (shape[0], shape[1] + 20))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 20:]


def synthetic(rng, n_units, n_periods, kind, n_terms, spread):
    """Return a panel and its terms. The logarithms of the units' weights have this `spread`."""
    units = np.repeat(np.arange(n_units), n_periods)
    data = pd.DataFrame({"id": units, "t": np.tile(np.arange(n_periods), n_units)})
    data["w"] = rng.lognormal(0, spread, n_units)[units]
    data["loading"] = rng.normal(size=n_units)[units]
    if kind == "regressors":
        for j in range(n_terms):
            x = persistent(rng, (n_units, n_periods), 0.6).ravel()
            x = x + 0.5 * data["loading"] * persistent(rng, (1, n_periods), 0.3)[0, data["t"]]
            data[f"x{j}"] = [x, np.exp(0.6 * x), 1.0 * (x > 0.5)][j % 3]
        return data, " + ".join(f"x{j}" for j in range(n_terms))
    staggered = rng.integers(2, n_periods - 1, n_units)
    start = staggered if kind == "staggered" else n_periods * 2 // 3
    start = np.where(np.arange(n_units) < n_units * rng.uniform(0.3, 0.7), start, np.nan)
    n_leads = max(n_terms // 2, 2)
    event_time = (data["t"] - start[units]).clip(-n_leads - 1, max(n_terms - n_leads - 1, 0))
    return data.assign(k=event_time.fillna(-1).astype(int)), EVENTS


def tuning_designs():
    """Yield a grid of sizes and kinds, with normal errors."""
    for j in range(18):
        rng = np.random.default_rng([7, j])
        n_units = (15, 20, 30, 50, 100, 200)[j % 6]
        kind = ("one date", "staggered", "regressors")[j // 6]
        spread = rng.choice([0, 0, 1, 1.3])
        n_periods = rng.integers(6, 20 if n_units < 100 else 11)
        data, terms = synthetic(rng, n_units, n_periods, kind, rng.integers(3, 11), spread)
        quantiles = [(0.5,), (0.25, 0.75), QUARTILES, (0.1, 0.3, 0.5, 0.7, 0.9)][rng.integers(4)]
        yield Design(f"{kind}, spread {spread:g}", data, terms, quantiles, estimator="exact")


def random_design(number, most_units=200, most_quantiles=9, kinds=None, periods=(6, 25)):
    """Draw a design whose tests have from 2 to 60 restrictions. A tenth of its rows are missing."""
    rng = np.random.default_rng([2026, number])
    n_units = round(np.exp(rng.uniform(np.log(15), np.log(most_units))))
    n_periods = rng.integers(periods[0], max(min(periods[1], 1500 // n_units), periods[0]) + 1)
    n_quantiles = rng.choice([n for n in (1, 2, 3, 3, 4, 5, 9) if n <= most_quantiles])
    n_terms = rng.integers(2, min(60 // n_quantiles, 12) + 1)
    kind = rng.choice(kinds or ["one date", "staggered", "regressors", "regressors"])
    spread = rng.choice([0, 0, 0.7, 1.2])
    data, terms = synthetic(rng, n_units, n_periods, kind, n_terms, spread)
    data = data[rng.random(len(data)) > rng.choice([0, 0.1])]
    quantiles = tuple(np.round(np.arange(1, n_quantiles + 1) / (n_quantiles + 1), 3))
    errors = str(rng.choice(list(ERRORS)))
    return Design(f"{kind}, spread {spread:g}, {errors}", data, terms, quantiles, errors)


def estimator_designs():
    names = ["least squares", "twostep", "canay", "moments", "mundlak", "unconditional"]
    for j, name in enumerate(names):
        yield replace(random_design(100 + j, 80, 3), estimator=name, quantiles=QUARTILES)
    for j, name in enumerate(["minimum-distance", "mean-group"]):
        design = random_design(120 + j, 40, 3, ["regressors"], periods=(30, 40))
        yield replace(design, estimator=name, terms="x0 + x1", effects="id", quantiles=QUARTILES)


def covariance_designs():
    choices = [{"cluster": ["id", "t"]}, {"cov_type": "driscoll-kraay"}]
    for j in range(4):
        design = random_design(200 + j, 50, 3, ["regressors"], periods=(20, 40))
        design = replace(design, estimator="exact", quantiles=(0.25, 0.75))
        yield replace(design, options=choices[j % 2], shocks=0.7 * (j >= 2))
    yield replace(random_design(210, 60, 3), options={"cov_type": "kernel"})
    drawing = {"cov_type": "bootstrap", "n_boot": 20, "seed": 0, "progress": False}
    yield replace(random_design(211, 25, 2), estimator="exact", options=drawing)


def corrected_designs():
    for j, correction in enumerate(["jackknife", "analytical", "auto"] * 2):
        kinds = ["regressors"] if correction == "jackknife" else None
        design = random_design(300 + j, 60, 3, kinds, periods=(8, 16))
        yield replace(design, correction=correction, quantiles=(0.25, 0.75))


def projection_designs():
    for j, (options, shocks) in enumerate([({"cluster": "id"}, 0), ({}, 0), ({}, 0.7)]):
        design = random_design(400 + j, 50, 1, ["regressors"], periods=(25, 40))
        yield replace(design, options=options, shocks=shocks)


def real_designs(folder):
    def read(name, unit, weights=None):
        data = pd.read_csv(Path(folder) / f"{name}.csv").rename(columns={unit: "id", "year": "t"})
        return data.assign(w=data[weights] if weights else 1.0)

    def events(data, first=None, last=None):
        return data.assign(k=(data["t"] - data["cohort"]).clip(first, last).fillna(-1).astype(int))

    weighted = read("castle", "sid", "popwt")
    yield Design("castle, -6 to 4, weighted", events(weighted, -6, 4), EVENTS)
    yield Design("castle, every lead and lag, weighted", events(weighted), EVENTS)
    yield Design("castle, every lead and lag", events(read("castle", "sid")), EVENTS)
    yield Design("divorce, -8 to 12", events(read("divorce", "stfips"), -8, 12), EVENTS)
    terms = "income + law + prisoners + density + afam + male"
    yield Design("guns, weighted", read("guns", "state", "population"), terms)
    yield Design("cigar, weighted", read("cigar", "state", "pop"), "price + ndi + pimin")
    yield Design("produc", read("produc", "state"), "unemp + pcap + pc + emp")
    yield Design("empluk", read("empluk", "firm"), "wage + capital + output")
    yield Design("castle, -6 to 4, weighted", events(weighted, -6, 4), EVENTS, correction="auto")


def under_hypothesis(design, rng):
    """Return both p-values and counts of restrictions, and the share of bands that cover."""
    result = design.fit(design.outcome(rng))
    zero = design.test_zero(result)
    figures = [zero.pvalue, getattr(zero, "df", None) or zero.df_num, np.nan, np.nan, np.nan]
    if design.has_several_quantiles:
        slopes = design.slopes(result)
        equal = result.test_equal_slopes(slopes)
        band = result.conf_int(uniform=True)
        covers = (band[0] * band[1] < 0).groupby(level="term").all()
        figures[2:] = equal.pvalue, equal.df, covers[slopes].mean()
    return figures


def under_alternatives(design, rng):
    """Return the p-values against a trend, and against a wider spread."""
    pvalues = [design.test_zero(design.fit(design.outcome(rng, "trend"))).pvalue, np.nan]
    if design.has_several_quantiles:
        result = design.fit(design.outcome(rng, "spread"))
        pvalues[1] = result.test_equal_slopes(design.slopes(result)).pvalue
    return pvalues


def projection_band_covers(design, rng):
    """Return the share of terms whose band over five horizons holds zero throughout."""
    data = design.data.assign(y=design.outcome(rng))
    formula = f"y ~ {design.terms} | {design.effects}"
    model = pfm.local_projections(
        formula, data, horizons=range(5), weights="w", time="t", estimator="exact"
    )
    table = model.fit(0.5, **design.options).tidy(uniform=True)
    return (table["conf_low"] * table["conf_high"] < 0).groupby(table["term"]).all().mean()


def projection_study(design, panels, power_panels, seed=0, jobs=1):
    covered = repeat(partial(projection_band_covers, design), panels, seed, jobs)
    return {
        "design": design.name + (", common shocks" if design.shocks else ""),
        "clustered by": design.options.get("cluster", ""),
        "units": design.data["id"].nunique(),
        "band": covered.mean(),
    }


def rejected(pvalues):
    return np.nan if np.isnan(pvalues).all() else np.mean(pvalues < 0.05)


def study(design, panels, power_panels, seed=0, jobs=1):
    """Return a row of the table."""
    true = repeat(partial(under_hypothesis, design), panels, seed, jobs)
    false = repeat(partial(under_alternatives, design), power_panels, seed + 1, jobs).reshape(-1, 2)
    method = [design.estimator, design.correction, *list(design.options.values())[:1]]
    return {
        "design": design.name + (", common shocks" if design.shocks else ""),
        "fit": ", ".join(map(str, filter(None, method))),
        "clusters": design.data["id"].nunique(),
        "quantiles": len(design.quantiles),
        "zero: restrictions": true[0, 1],
        "zero: size": rejected(true[:, 0]),
        "zero: power": rejected(false[:, 0]),
        "equal: restrictions": true[0, 3],
        "equal: size": rejected(true[:, 2]),
        "equal: power": rejected(false[:, 1]),
        "band": true[:, 4].mean(),
    }


if __name__ == "__main__":
    families = {
        "tuning": tuning_designs,
        "random": lambda: map(random_design, range(20)),
        "estimators": estimator_designs,
        "covariances": covariance_designs,
        "corrected": corrected_designs,
        "projections": projection_designs,
        "real": lambda: real_designs(given.folder),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=families)
    parser.add_argument("--folder")
    parser.add_argument("--panels", type=int, default=200, help="outcomes for the size")
    parser.add_argument("--power", type=int, default=40, help="outcomes for the power")
    parser.add_argument("--jobs", type=int, default=-1, help="processes")
    parser.add_argument("--only", type=int, nargs="*", help="the numbers of the designs to run")
    given = parser.parse_args()
    designs = list(families[given.family]())
    measure = projection_study if given.family == "projections" else study
    for position, j in enumerate(given.only or range(len(designs))):
        row = measure(designs[j], given.panels, given.power, 2 * j, given.jobs)
        if position == 0:
            print("|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
        cells = (f"{value:.3g}" if isinstance(value, float) else value for value in row.values())
        print("|", " | ".join(map(str, cells)).replace("nan", ""), "|", flush=True)
