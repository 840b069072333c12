"""Coverage, counts and caveats of models with hidden factors, on random designs.

Name the studies to run. With ``--store FOLDER`` each panel's row is kept there as it is finished,
so a study can be stopped, resumed, or only summed up (``--panels 0``).
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.models.quantreg.factors.factor_fit import FactorFit
from panelformula.models.quantreg.factors.joint import JointSolver
from tests.replication.chen import FORMULA as CHEN_FORMULA
from tests.replication.factor_designs import Design

# The constants were chosen on designs drawn from seeds under 10.
SEED = 2026


def small(rng, cells, **fixed):
    """Draw a design with at most so many observations."""
    while True:
        design = Design.random(rng, **fixed)
        if design.n_units * design.n_periods <= cells:
            return design


def model(design, data, factors, **options):
    return pfm.quantreg(design.formula, data, time="t", factors=factors, **options)


def doubts(unfitted):
    """Say whether a model draws a caveat about its factors. None of them needs a fit."""
    return any(check.is_caveat for check in unfitted._binding.factor_checks)


def intervals(result, truth, **columns):
    bounds = result.conf_int()
    for term, value in truth.items():
        low, high = bounds.loc[term]
        yield {
            "term": term,
            "covers": bool(low <= value <= high),
            "z": (result.params[term] - value) / result.bse[term],
            "width": high - low,
            "caveat": bool(result.caveats),
            **columns,
        }


def coverage(rng, panels_per_design, number):
    """The default correction of a joint fit with the true count. A fifth have a lagged outcome."""
    chooser = np.random.default_rng([SEED, number // panels_per_design, 0])
    design = Design.random(chooser, lag=0.5 * (chooser.random() < 0.2))
    data = design.draw(rng)
    plain = model(design, data, pfm.Factors(design.n_factors, method="joint")).fit(design.q)
    size = design.n_units * design.n_periods
    strata = {
        "design": number // panels_per_design,
        "observations": "under 4,000" if size < 4000 else "4,000 or more",
        "tail": round(min(design.q, 1 - design.q), 2),
        "factors": design.n_factors,
        "errors": design.errors,
        "missing": design.missing,
    }
    before = intervals(plain, design.truth)
    for row, old in zip(intervals(plain.bias_corrected(), design.truth), before, strict=True):
        yield row | strata | {"plain": old["covers"], "widening": row["width"] / old["width"]}


def each_design(rng, panels_per_design, number):
    """The same as `coverage` on designs small enough to repeat, with ``--per-design``."""
    position = number // panels_per_design
    chooser = np.random.default_rng([SEED, position, 2])
    design = small(chooser, 6000, lag=0.5 * (chooser.random() < 0.2))
    fitted = model(design, design.draw(rng), pfm.Factors(design.n_factors, method="joint"))
    for row in intervals(fitted.fit(design.q).bias_corrected(), design.truth):
        yield row | {"model": f"{position:02} {row['term']}"}


def weak(rng, *_):
    """The last factor's loadings in y are a tenth to a half of the noise."""
    design = small(rng, 4000, weakness=rng.uniform(0.1, 0.5))
    count = design.n_factors if rng.random() < 0.5 else "auto"
    fitted = model(design, design.draw(rng), pfm.Factors(count, method="joint")).fit(design.q)
    for row in intervals(fitted.bias_corrected(), design.truth[["x"]]):
        silent = not (row["covers"] or row["caveat"])
        yield row | {"count": "auto" if count == "auto" else "given", "silent miss": silent}


def count(rng, *_):
    """``factors="auto"``, and the same with ``method="joint"``."""
    kinds = {
        "independent": {},
        "serial 0.5, unequal scales": {"serial": 0.5, "unequal": 0.3, "spread": 0.0},
        "neighbours correlated": {"spatial": 0.2, "spread": 0.0},
    }
    kind = str(rng.choice(list(kinds), p=[0.6, 0.2, 0.2]))
    design = Design.random(rng, **kinds[kind])
    data = design.draw(rng)
    for method in ("auto", "joint"):
        unfitted = model(design, data, pfm.Factors("auto", method=method))
        excess = unfitted._binding.estimator.factors.count - design.n_factors
        yield {
            "errors": kind,
            "method": method,
            "right": excess == 0,
            "too few": excess < 0,
            "caveat": doubts(unfitted),
        }


def sound(rng, *_):
    """Caveats about factors where none is due: Chen's designs, and panels with no factor."""
    n_units, n_periods = rng.choice([50, 100, 200], 2)
    errors = str(rng.choice(["normal", "t3"]))
    serial, spatial = rng.choice([0.0, 0.2], 2)
    data = pfm.simulate.chen(
        n_units, n_periods, errors=errors, serial=serial, spatial=spatial, seed=rng
    )
    for factors in (1, "auto"):
        unfitted = pfm.quantreg(CHEN_FORMULA, data, factors=factors)
        changed = unfitted._binding.factor_choice.method != "means"
        yield {"model": f"Chen, factors={factors}", "caveat": doubts(unfitted) or changed}
    for _ in range(3):
        serial = rng.choice([0.0, 0.5, 0.95])
        design = small(rng, 20_000, n_factors=0, serial=serial, unequal=0.4, spread=0.0)
        yield {"model": "no factor", "caveat": doubts(model(design, design.draw(rng), None))}
    design = small(rng, 20_000)
    hidden = doubts(model(design, design.draw(rng), None))
    yield {"model": "factors left out (power)", "caveat": hidden}


def groups(rng, *_):
    """The mean group with averages, and instruments with a trend in each unit."""
    design = Design(30, 50, mean_loading=1.0, q=0.25)
    data = design.draw(rng)
    data["y"] += data["x"] * rng.normal(0, 0.3, 30)[data["id"]]
    for factors in (None, "averages"):
        result = model(design, data, factors, estimator="mean-group").fit(design.q)
        yield from intervals(result, design.truth[["x"]], model=f"mean-group, factors={factors}")
    z, errors, noise = rng.normal(size=(3, len(data)))
    trend = rng.normal(size=30)[data["id"]] * data["t"] / 10
    data["z"] = z + trend
    data["x"] = data["z"] + 0.7 * errors + noise
    data["y"] = data["x"] + trend + errors
    result = pfm.quantreg("y ~ 1 | id | x ~ z", data, time="t", factors=["t"]).fit(0.25)
    yield from intervals(result, {"x": 1.0}, model="iv with trends")


def constants(rng, *_):
    """How far noise, and the weakest of some strong factors, stand above the noise's edge."""
    design = small(rng, 8000)
    sample = model(design, design.draw(rng), None)._binding.estimator.sample
    solver = JointSolver(FactorFit.known(sample))
    noise = solver.left_over(design.n_factors).strengths
    yield {
        "noise": noise[0],
        "gap in noise": noise[0] / noise[1],
        "weakest factor": solver.strength(design.n_factors),
    }


def summary(study, rows):
    if study is constants:
        return rows.quantile([0.01, 0.05, 0.5, 0.95, 0.99])
    if study is not coverage:
        keys = [key for key in ("model", "errors", "method", "count") if key in rows]
        grouped = rows.drop(columns=["term"], errors="ignore").groupby(keys)
        return grouped.mean().assign(panels=grouped.size())
    figures = {
        "intervals": ("covers", "size"),
        "coverage": ("covers", "mean"),
        "uncorrected": ("plain", "mean"),
        "mean z": ("z", "mean"),
        "sd of z": ("z", "std"),
        "widening": ("widening", "median"),
        "caveat": ("caveat", "mean"),
    }
    strata = ["all", "term", "observations", "tail", "factors", "errors", "missing"]
    if rows.groupby(["design", "term"]).size().max() > 1:
        strata.append("design")
    return pd.concat({key: rows.assign(all="").groupby(key).agg(**figures) for key in strata})


def run(study, n_panels, panels_per_design, store):
    path = store / f"{study.__name__}.jsonl" if store else None
    panels = list(map(json.loads, path.read_text().splitlines())) if path and path.exists() else []
    for number in range(len(panels), n_panels):
        rng = np.random.default_rng([SEED, number, 1])
        panels.append(list(study(rng, panels_per_design, number)))
        if path:
            with path.open("a") as file:
                print(json.dumps(panels[-1], default=lambda value: value.item()), file=file)
    rows = pd.DataFrame([row for panel in panels for row in panel])
    print(f"{study.__name__}: {len(panels)} panels\n{summary(study, rows).round(3).to_string()}\n")


if __name__ == "__main__":
    studies = {
        s.__name__: s for s in (coverage, each_design, weak, count, sound, groups, constants)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--panels", type=int, default=500)
    parser.add_argument("--per-design", type=int, default=1, help="panels of each design")
    parser.add_argument("--store", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    for name in given.studies:
        run(studies[name], given.panels, given.per_design, given.store)
