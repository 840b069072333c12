"""Running other packages on a benchmark's panel, as black boxes."""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from panelformula.linalg.groups import compress, connected_sets
from tests.benchmarks.panels import FORMULA, REGRESSORS


def best_of(call, repeats):
    """Return the shortest time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def check_loss(resid, q):
    resid = np.asarray(resid)
    return float(np.nansum(resid * (q - (resid < 0))))


def with_base_levels(units, codes):
    """Code as 0 one level of each set that the units connect, since R needs full rank."""
    bases = np.unique(connected_sets(units, codes)[1], return_index=True)[1]
    return compress(np.where(np.isin(codes, bases), 0, codes))


def r_sparse_solver(data, effects, q, repeats):
    """Return the solver time alone of quantreg::rq.fit.sfn, and its objective."""
    units = data[effects[0]].to_numpy()
    data = data.assign(**{e: with_base_levels(units, data[e].to_numpy()) for e in effects[1:]})
    columns = data[["y", *REGRESSORS, *effects]]
    return run_r("sfn.R", columns, len(REGRESSORS), len(effects), q, repeats)


def r_quantile_grid(data, n_quantiles):
    """Return the processor time of rq(method="pfnb") on `y` and all other columns, and its loss."""
    regressors = data.columns.drop("y")
    return run_r("pfnb.R", data[["y", *regressors]], len(regressors), n_quantiles)


def run_r(script, data, *arguments):
    """Hand a table to a script in this folder, and return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.bin"
        data.to_numpy(dtype=float).T.tofile(path)
        command = ["Rscript", Path(__file__).with_name(script), path, len(data), *arguments]
        run = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return tuple(map(float, run.stdout.split()))


def least_squares(formula, data):
    """Fit by pyfixest, with its default standard errors."""
    import pyfixest

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pyfixest.feols(formula, data).se()


def with_dummies(package, data, q):
    """Return the time and objective of statsmodels or pyfixest, which both need unit dummies."""
    import pyfixest
    import statsmodels.formula.api as smf

    formula = FORMULA + " + C(id)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if package == "statsmodels":
            seconds, fit = best_of(lambda: smf.quantreg(formula, data).fit(q), 2)
            return seconds, check_loss(fit.resid, q)
        seconds, fit = best_of(lambda: pyfixest.quantreg(formula, data, quantile=q), 2)
        return seconds, check_loss(fit.resid(), q)
