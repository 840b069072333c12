"""How the default correction does on designs drawn at random from families like real research."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from tabulate import tabulate

import panelformula as pfm
from tests.replication.monte_carlo import options, repeat
from tests.replication.research_designs import draw_designs

# The constants of the corrections were chosen on the designs of smaller seeds.
SEED = 2027


class Outcome(NamedTuple):
    simulated: float
    coverage: float
    silent_misses: float
    caveats: float
    error_ratio: float
    bias: float
    mse_ratio: float


def record(result, term, method="auto"):
    """Return what `summarize` needs of one fit."""
    corrected, jackknifed = result.bias_corrected(method), np.nan
    with suppress(pfm.EstimationError):
        jackknifed = result.bias_corrected("jackknife").params[term]
    marks = corrected.correction == "simulation", bool(corrected.caveats)
    return (
        corrected.params[term],
        corrected.bse[term],
        *corrected.conf_int().loc[term],
        jackknifed,
        *marks,
    )


def summarize(found, truth):
    estimate, error, low, high, jackknifed, simulated, warned = found.T
    missed, spread = (truth < low) | (high < truth), estimate.std()
    return Outcome(
        simulated.mean(),
        1 - missed.mean(),
        np.mean(missed & (warned == 0)),
        warned.mean(),
        error.mean() / spread,
        (estimate.mean() - truth) / spread,
        np.mean((estimate - truth) ** 2) / np.nanmean((jackknifed - truth) ** 2),
    )


def study(design, panels, seed, jobs=1):
    def experiment(rng):
        weights = "w" if design.weighted else None
        model = pfm.quantreg(
            design.formula, design.draw(rng), estimator=design.estimator, weights=weights
        )
        return record(model.fit(design.q, **design.options), design.term)

    return summarize(repeat(experiment, panels, seed, jobs), design.truth)


HEADER = ["simulation", "coverage", "silent misses", "caveats", "se / sd", "bias / sd", "MSE ratio"]


def cells(outcome):
    return [f"{value:z.{3 if j in (1, 2) else 2}f}" for j, value in enumerate(outcome)]


if __name__ == "__main__":
    given, rows, outcomes = options(__doc__, 500, seed=SEED, each=4), [], []
    designs = draw_designs(given.seed, given.each)
    for number, design in given.choose(list(enumerate(designs))):
        outcome = study(design, given.panels, given.seed * 1000 + number, given.jobs)
        details = ", ".join(filter(None, [design.describe(), *design.options.values()]))
        rows.append(
            [design.family, details, design.q, design.units, design.periods, *cells(outcome)]
        )
        outcomes.append((*outcome, design.sound))
        print(number, *rows[-1], sep=" | ", flush=True)
    print(
        tabulate(rows, ["family", "design", "q", "N", "T", *HEADER], "pipe", disable_numparse=True)
    )
    _, coverage, silent, warned, _, _, mse, sound = np.transpose(outcomes)
    print(
        f"\nCoverage of 92 to 98%: {np.sum(np.abs(coverage - 0.95) <= 0.03 + 1e-9)} of {len(rows)}"
    )
    print(f"Most silent misses: {silent.max():.3f}; over 8% in {np.sum(silent > 0.08)}")
    print(
        f"Caveats on sound designs: mean {warned[sound > 0].mean():.3f}, most "
        f"{warned[sound > 0].max():.3f}"
    )
    print(f"Median MSE over the jackknife's: {np.median(mse):.2f}")
