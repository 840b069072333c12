"""Time grids of quantiles and bootstrap draws, in processor seconds on one thread.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.many_fits [nlswork.csv]

Needs Rscript with quantreg, and the package's "benchmark" extra. Without Stata's nlswork as a CSV
file, a simulated panel of the same shape stands in for it. Calls that are compared take turns, and
each time is the best of three.
"""

import argparse
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.models.quantreg import refit
from tests.benchmarks import panels
from tests.benchmarks.applied import SHAPES
from tests.benchmarks.peers import check_loss, least_squares, r_quantile_grid
from tests.benchmarks.speed import show

GRID = np.arange(1, 100) / 100
ROUNDS = 3
N_DRAWS = 20
NLSWORK = "ln_wage ~ age + tenure + ttl_exp + not_smsa + south | id + time"


def processor_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def best_seconds(*calls):
    return np.min([list(map(processor_seconds, calls)) for _ in range(ROUNDS)], axis=0)


def fit(formula, data, q, estimator=None, **options):
    """Go from the formula to the standard errors."""
    model = pfm.quantreg(
        formula, data, time="time" if "time" in data else None, estimator=estimator
    )
    result = model.fit(q, **options)
    result.conf_int()
    return result


def pooled_grid(n_obs, n_regressors):
    """Return one row beside R, having checked that our loss is no higher."""
    data = panels.pooled(n_obs, n_regressors)
    formula = "y ~ " + " + ".join(data.columns.drop("y"))
    ours = partial(fit, formula, data, GRID, progress=False)
    runs = [(*r_quantile_grid(data, len(GRID)), processor_seconds(ours)) for _ in range(ROUNDS)]
    r_seconds, r_loss, seconds = np.min(runs, axis=0)
    result = ours()
    assert sum(check_loss(result[q].resid, q) for q in GRID) < r_loss * (1 + 1e-9)
    times = f"{r_seconds:.2f} s", f"{seconds:.2f} s", f"{seconds / r_seconds:.2f}"
    return [f"{n_obs:,}", str(n_regressors), *times]


def panel_costs(formula, data, estimator):
    """Return one row: a quantile of a grid and a draw, as shares of a single fit."""
    single = partial(fit, formula, data, 0.5, estimator)
    grid = partial(fit, formula, data, GRID, estimator, progress=False)
    draws = partial(single, cov_type="bootstrap", n_boot=N_DRAWS, seed=0, progress=False)
    once, whole_grid, with_draws = best_seconds(single, grid, draws)
    costs = whole_grid / len(GRID), (with_draws - once) / N_DRAWS
    return [estimator, f"{once:.2f} s", *(f"{cost / once:.2f}" for cost in costs)]


def draw_shortcut(formula, data, q):
    """Return one row: the standard errors of quick draws over those of the same draws in full."""
    bootstrap = partial(fit, formula, data, q, cov_type="bootstrap", n_boot=100, seed=0)
    quick = bootstrap(progress=False).bse
    with mock.patch.object(refit, "_MANY_OBSERVATIONS", np.inf):
        ratios = quick / bootstrap(progress=False).bse
    return [str(q), f"{ratios.min():.3f} to {ratios.max():.3f}"]


def many_levels():
    shape = SHAPES["industry-years"]
    data = shape.draw()
    theirs, ours = best_seconds(
        partial(least_squares, shape.formula, data), partial(fit, shape.formula, data, 0.5)
    )
    return [shape.title, f"{theirs:.2f} s", f"{ours:.2f} s", f"{ours / theirs:.1f}"]


def main(nlswork):
    if nlswork:
        formula = NLSWORK
        data = pd.read_csv(nlswork).rename(columns={"idcode": "id", "year": "time"})
    else:
        formula = f"{panels.FORMULA} | id + time"
        data = panels.panel(np.random.default_rng(0).integers(2, 12, 4200))
    show(
        ["observations", "regressors", "R's `pfnb`", "ours", "ours over R's"],
        [pooled_grid(5_000, 10), pooled_grid(50_000, 20)],
    )
    show(
        ["estimator", "a single fit", "each of 99 quantiles", "a bootstrap draw"],
        [panel_costs(formula, data, estimator) for estimator in ("exact", "smoothed")],
    )
    show(["q", "quick over full"], [draw_shortcut(formula, data, q) for q in (0.1, 0.5)])
    show(["panel", "`feols`", "smoothed", "ratio"], [many_levels()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nlswork", nargs="?", help="the path of nlswork.csv")
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    main(parser.parse_args().nlswork)
