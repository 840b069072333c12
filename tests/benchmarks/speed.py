"""Time whole calls, from the formula to the standard errors, beside peers on the same data.

Needs Linux, Rscript with quantreg, and the package's "benchmark" extra. Each time is the best of
several, and calls that are compared take turns.
"""

import argparse
import compileall
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from tabulate import tabulate

import panelformula as pfm
from tests.benchmarks import panels
from tests.benchmarks.peers import best_of, check_loss, r_sparse_solver, with_dummies

Q = 0.5
ESTIMATORS = ("exact", "smoothed")


def fit(data, estimator, effects="id", q=Q, **options):
    formula = f"{panels.FORMULA} | {effects}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.InferenceWarning)
        result = pfm.quantreg(formula, data, time="time", estimator=estimator, **options).fit(q)
    assert result.converged
    return result


def timed(calls, data=()):
    """Return the best time of each call."""
    rounds = range(9 if len(data) <= 100_000 else 3)
    return np.min([[best_of(call, 1)[0] for call in calls] for _ in rounds], axis=0)


def show(header, rows):
    print(tabulate(rows, header, "pipe", disable_numparse=True), end="\n\n", flush=True)


def beside_r(data, effects, repeats):
    """Return one row of the comparison, having checked that the objectives agree."""
    theirs, objective = r_sparse_solver(data, effects, Q, 3 if len(data) <= 100_000 else 1)
    cells = [f"{len(data):,}", " + ".join(effects), f"{theirs:.3g} s"]
    for estimator in ESTIMATORS:
        ours, result = best_of(partial(fit, data, estimator, cells[1]), repeats)
        cells.append(f"{ours:.3g} s ({theirs / ours:.1f}x)")
        if estimator == "exact":
            assert -1e-7 < check_loss(result.resid, Q) / objective - 1 < 1e-9
    return cells


def r():
    rows = [
        beside_r(panels.balanced(n), effects, 9 if n <= 100_000 else 3)
        for n in (4000, 100_000, 1_000_000)
        for effects in (["id"], ["id", "time"])
    ]
    show(["rows", "effects", "R's solver", *ESTIMATORS], rows)


def workers():
    row = beside_r(panels.workers_and_firms(), ["id", "firm"], 1)
    show(["rows", "effects", "R's solver", *ESTIMATORS], [row])


def shapes():
    rows = [
        beside_r(panels.long_and_narrow(), ["id", "time"], 3),
        beside_r(panels.industry_years(), ["id", "industry_year"], 3),
    ]
    show(["rows", "effects", "R's solver", *ESTIMATORS], rows)


def python():
    data = panels.balanced(4000)
    ours, result = best_of(partial(fit, data, "exact"), 9)
    rows = []
    for package in ("statsmodels", "pyfixest"):
        seconds, objective = with_dummies(package, data, Q)
        excess = objective / check_loss(result.resid, Q) - 1
        assert -1e-9 < excess < 1e-3
        rows.append([package, f"{seconds:.3g} s", f"{seconds / ours:.0f}x", f"{excess:.0e}"])
    show(["4,000 rows with dummies", "time", "over exact", "its loss above ours"], rows)


def extras():
    """Each cost as a multiple of one quantile with unit effects on a balanced panel."""
    columns, names = [], ["19 quantiles", "the jackknife", "two factors", "a lopsided panel"]
    for n in (100_000, 1_000_000):
        data, shocked, lopsided = panels.balanced(n), panels.balanced(n, 2), panels.lopsided(n)
        for estimator in ESTIMATORS:
            fresh = [fit(data, estimator) for _ in range(9 if n <= 100_000 else 3)]
            calls = [
                partial(fit, data, estimator, q=np.arange(1, 20) / 20),
                lambda fresh=fresh: fresh.pop().bias_corrected(),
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
    show(["10,000,000 rows", "time", "over 1,000,000 rows", "peak memory"], rows)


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
    memory, (seconds, exact) = peak(), timed([calls[name], partial(fit, data, "exact")], data)
    return [name, f"{seconds / exact:.1f}", f"{memory:.1f} GB"]


def families():
    rows = [in_a_fresh_process(other_family, j) for j in range(3)]
    show(["1,000,000 rows", "cost in exact fits", "peak memory"], rows)


def imports():
    def start(package):
        return partial(subprocess.run, [sys.executable, "-c", f"import {package}"], check=True)

    # Installing compiled formulaic, and a checkout may not have been.
    compileall.compile_dir(Path(pfm.__file__).parent, quiet=1)
    ours, theirs = timed([start("panelformula"), start("formulaic")])
    print(f"Importing takes {ours / theirs:.2f} times formulaic's time.")


PARTS = {
    each.__name__: each for each in (r, workers, shapes, python, extras, large, families, imports)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}; by default, all")
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
