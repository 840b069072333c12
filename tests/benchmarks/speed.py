"""Time whole calls, from the formula to the standard errors, beside peers on the same data.

Needs Linux, Rscript with quantreg for the table "r", and the package's "benchmark" extra. Each time
is the best of several, and calls that are compared take turns.
"""

import argparse
import compileall
import re
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from tabulate import tabulate

import panelformula as pfm
from tests.benchmarks import panels
from tests.benchmarks.applied import SHAPES
from tests.benchmarks.peers import best_of, check_loss, least_squares, r_sparse_solver, with_dummies

Q = 0.5
ESTIMATORS = ("exact", "smoothed")


def fit(data, estimator, effects="id", q=Q, **options):
    formula = f"{panels.FORMULA} | {effects}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.InferenceWarning)
        result = pfm.quantreg(formula, data, time="time", estimator=estimator, **options).fit(q)
    assert result.converged
    return result


def rounds(data):
    return 9 if len(data) <= 100_000 else 3


def timed(calls, data=()):
    """Return the best time of each call."""
    return np.min([[best_of(call, 1)[0] for call in calls] for _ in range(rounds(data))], axis=0)


def show(header, rows):
    """Print a table as the page on speed has it."""
    table = tabulate(rows, header, "github", disable_numparse=True)
    print(re.sub(r"-{3,}", "---", re.sub(r" {2,}", " ", table)), end="\n\n", flush=True)


def fit_shape(shape, data, column, q=Q):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.InferenceWarning)
        time = "time" if "time" in data else None
        result = pfm.quantreg(shape.formula, data, time=time, **shape.columns[column]).fit(q)
        result = result.bias_corrected() if column == "corrected" else result
    assert result.converged
    return result.bse


def beside_least_squares(shape):
    """Return one row: each column's time in multiples of pyfixest's."""
    data = shape.draw()
    calls = [partial(fit_shape, shape, data, column) for column in shape.columns]
    theirs, *ours = timed([partial(least_squares, shape.formula, data), *calls], data)
    ratios = {name: f"{cost / theirs:.1f}" for name, cost in zip(shape.columns, ours, strict=True)}
    return {"panel": shape.title, "`feols`": f"{theirs:.2f} s", **ratios}


def applied(*names):
    show("keys", [beside_least_squares(SHAPES[name]) for name in names or SHAPES])


def more_workers(estimator):
    shape = SHAPES["workers"]
    seconds = []
    for data, repeats in ((shape.draw(), 3), (panels.workers_and_firms(200_000, 20_000), 1)):
        seconds.append(best_of(partial(fit_shape, shape, data, estimator), repeats)[0])
    return [estimator, f"{seconds[1]:.0f} s", f"{seconds[1] / seconds[0]:.0f}", f"{peak():.1f} GB"]


def tenfold():
    rows = [in_a_fresh_process(more_workers, estimator) for estimator in ESTIMATORS]
    header = "2,000,000 observations, 20,000 firms", "time", "over a tenth the size", "peak memory"
    show(header, rows)


def bootstrap():
    """The cost of a draw on 1,200 observations, beside that of a fit from the formula on."""
    data = pfm.datasets.load("driving")
    draws = 24
    rows = []

    def run(formula, estimator, corrected, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pfm.InferenceWarning)
            result = pfm.quantreg(formula, data, time="year", estimator=estimator).fit(Q, **options)
            return result.bias_corrected("jackknife") if corrected else result

    resample = {"cov_type": "bootstrap", "n_boot": draws, "seed": 0, "progress": False}
    for effects, estimator in product(("state", "state + year"), ESTIMATORS):
        model = f"log(totfatrte) ~ unem + log(vehicmilespc) | {effects}", estimator
        calls = product(({}, resample), (False, True))
        once, many = timed([partial(run, *model, b, **a) for a, b in calls]).reshape(2, 2)
        # The second call draws both plain and corrected estimates.
        costs = zip(np.diff(many - once, prepend=0.0) / draws, once, strict=True)
        rows.append([effects, estimator, *(f"{1e3 * a:.1f} ms ({a / b:.2f})" for a, b in costs)])
    show(["fixed effects", "estimator", "a draw (in fits)", "with the jackknife"], rows)


def beside_r(data, effects, label):
    """Return one row of the comparison, having checked that the objectives agree."""
    theirs, objective = r_sparse_solver(data, effects, Q, 3 if len(data) <= 100_000 else 1)
    cells = [f"{len(data):,}", label, f"{theirs:.3g} s"]
    for estimator in ESTIMATORS:
        ours, result = best_of(partial(fit, data, estimator, " + ".join(effects)), rounds(data))
        cells.append(f"{ours:.2g} s ({theirs / ours:.1f}x)")
        if estimator == "exact":
            assert -1e-7 < check_loss(result.resid, Q) / objective - 1 < 1e-9
    return cells


def r():
    rows = [
        beside_r(panels.balanced(n), effects, label)
        for n in (4000, 100_000, 1_000_000)
        for effects, label in ((["id"], "unit"), (["id", "time"], "unit and period"))
    ]
    rows += [
        beside_r(panels.long_and_narrow(), ["id", "time"], "50 units and 2,000 periods"),
        beside_r(panels.industry_years(), ["id", "industry_year"], "unit and 2,000 industry-years"),
        beside_r(panels.workers_and_firms(), ["id", "firm"], "50,000 workers and 5,000 firms"),
    ]
    show(["observations", "fixed effects", "R's solver", *ESTIMATORS], rows)


def python():
    data = panels.balanced(4000)
    ours, result = best_of(partial(fit, data, "exact"), 9)
    rows = []
    for package in ("statsmodels", "pyfixest"):
        seconds, objective = with_dummies(package, data, Q)
        excess = objective / check_loss(result.resid, Q) - 1
        assert -1e-9 < excess < 1e-3
        rows.append([package, f"{seconds:.3g} s", f"{seconds / ours:.0f}x", f"{excess:.0e}"])
    show(["4,000 observations with dummies", "time", "over exact", "its loss above ours"], rows)


def extras():
    """Each cost as a multiple of one quantile with unit effects on a balanced panel."""
    names = ["19 quantiles", "the jackknife", "the simulation", "two factors", "a lopsided panel"]
    columns = []
    for n in (100_000, 1_000_000):
        data = panels.balanced(n)
        shocked = panels.balanced(n, factors=2)
        lopsided = panels.lopsided(n)
        for estimator in ESTIMATORS:
            fresh = [fit(data, estimator) for _ in range(2 * rounds(data))]
            calls = [
                partial(fit, data, estimator, q=np.arange(1, 20) / 20),
                lambda fresh=fresh: fresh.pop().bias_corrected("jackknife"),
                lambda fresh=fresh: fresh.pop().bias_corrected("simulation"),
                partial(fit, shocked, estimator, factors=2),
                partial(fit, lopsided, estimator),
            ]
            base, *costs = timed([partial(fit, data, estimator), *calls], data)
            ratios = [f"{cost / base:.1f}" for cost in costs]
            columns.append([f"{estimator}, {n:,}", *ratios])
    header, *rows = zip(["cost in single fits", *names], *columns, strict=True)
    show(header, rows)


def in_a_fresh_process(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak():
    """Return the process's peak memory in GB, the data included."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def large_fit(estimator):
    seconds = []
    for n in (1_000_000, 10_000_000):
        data = panels.balanced(n)
        seconds.append(best_of(partial(fit, data, estimator), 3)[0])
    return [estimator, f"{seconds[1]:.1f} s", f"{seconds[1] / seconds[0]:.1f}", f"{peak():.1f} GB"]


def large():
    rows = [in_a_fresh_process(large_fit, estimator) for estimator in ESTIMATORS]
    show(["10,000,000 observations", "time", "over 1,000,000", "peak memory"], rows)


def other_family(number):
    data = panels.balanced(1_000_000)

    def dynamics():
        result = pfm.heterogeneity("y ~ 1 | id", data).fit().bias_corrected()
        return result.params, result.density("acor1")

    def curves(**options):
        return pfm.npquantreg("y ~ x1 | id", data, **options).fit()

    calls = {
        "heterogeneity, with a jackknife and a density": dynamics,
        "npquantreg": curves,
        "npquantreg, heteroskedastic": partial(curves, heteroskedastic=True),
    }
    name = list(calls)[number]
    calls[name]()
    memory = peak()
    seconds, exact = timed([calls[name], partial(fit, data, "exact")], data)
    return [name, f"{seconds / exact:.1f}", f"{memory:.1f} GB"]


def families():
    rows = [in_a_fresh_process(other_family, j) for j in range(3)]
    show(["1,000,000 observations, one variable", "cost in exact fits", "peak memory"], rows)


def imports():
    def start(package):
        return partial(subprocess.run, [sys.executable, "-c", f"import {package}"], check=True)

    # Installing compiled formulaic, and a checkout may not have been.
    compileall.compile_dir(Path(pfm.__file__).parent, quiet=1)
    ours, theirs = timed([start("panelformula"), start("formulaic")])
    print(f"Importing takes {ours / theirs:.2f} times formulaic's time.")


TABLES = (applied, tenfold, bootstrap, r, python, extras, large, families, imports)
PARTS = {table.__name__: table for table in TABLES}

if __name__ == "__main__":
    rows = {name: partial(applied, name) for name in SHAPES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help=f"tables ({', '.join(PARTS)}; by default, all) or rows of applied ({', '.join(rows)})",
    )
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS | rows):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    for part in chosen:
        (PARTS | rows)[part]()
