"""Processor time and memory of decompositions and predictive distributions.

    python -m tests.benchmarks.distributions FOLDER [JOB ...]

FOLDER holds the data of tests/replication/distributions.py. The jobs are draws, interpolation,
memory and forecasts; by default all run.
"""

import sys
import time
import tracemalloc
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.models.decompose import conditional

DECILES = np.arange(1, 10) / 10


@contextmanager
def timed(name):
    start = time.process_time()
    yield
    print(f"{name}: {time.process_time() - start:.1f} s", flush=True)


def wage_model(folder, **options):
    wages = pd.read_csv(folder / "nlsy00_gender.csv")
    return pfm.decompose("lwage ~ .", wages, by="female", **options)


def draws(folder):
    for options in {}, {"method": "rif"}, {"method": "rif", "reweight": True}:
        with timed(f"nine deciles, 200 draws, {options or 'conditional'}"):
            wage_model(folder, **options).fit(DECILES, progress=False)


def interpolation(folder):
    """Compare the standard errors with those from draws that refit all hundred quantiles."""

    def errors():
        return wage_model(folder).fit([0.02, 0.1, 0.25, 0.5, 0.9], n_boot=16, progress=False).bse

    with mock.patch.object(conditional, "_REFITTED", np.arange(100)):
        exact = errors()
    print((errors() / exact).round(3))


def memory(folder):
    """Noise on the outcome keeps the hundred copies of an observation from being tied."""
    wages = pd.concat([pd.read_csv(folder / "nlsy00_gender.csv")] * 100, ignore_index=True)
    wages["lwage"] += np.random.default_rng(0).normal(0, 0.05, len(wages))
    tracemalloc.start()
    with timed(f"{len(wages):,} observations, 2 draws"):
        model = pfm.decompose("lwage ~ .", wages, by="female")
        model.fit(DECILES, n_boot=2, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    regressors = sum(group.x.nbytes for group in model._groups)
    print(f"peak {peak / 1e6:.0f} MB; the regressors {regressors / 1e6:.0f} MB")


def forecasts(folder):
    countries = pd.read_csv(folder / "gar_panel.csv")
    formula = "lead(growth) ~ growth + fci | country"
    model = pfm.quantreg(formula, countries, time="t", estimator="exact")
    result = model.fit([0.05, 0.25, 0.75, 0.95])
    rows = countries.sample(10_000, replace=True, random_state=0).drop(columns="t")
    with timed("10,000 predictive distributions"):
        forecast = result.predictive(rows)
    with timed("their shortfalls, and densities at 100 points"):
        forecast.shortfall(0.05)
        forecast.pdf(np.linspace(-5, 5, 100))
    with timed("a backtest with 67 refits"):
        model.backtest(0.05, start=109, progress=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    jobs = {job.__name__: job for job in (draws, interpolation, memory, forecasts)}
    for name in sys.argv[2:] or jobs:
        jobs[name](Path(sys.argv[1]))
