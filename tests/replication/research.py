"""How the default correction does on designs drawn at random from families like real research."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from tabulate import tabulate

import panelformula as pfm
from tests.replication.monte_carlo import options, repeat
from tests.replication.research_designs import draw_designs

# The constants of the corrections were chosen on the designs of smaller seeds.
SEED = 2031
HEADER = ["simulation", "coverage", "silent misses", "caveats", "se / sd", "bias / sd", "width"]


class Outcome(NamedTuple):
    """Shares of the fits, and ratios. `width` is over that of the uncorrected interval."""

    simulated: float
    coverage: float
    silent_misses: float
    caveats: float
    error_ratio: float
    bias: float
    width: float
    mse_over_jackknife: float


def record(result, term, jackknife=False):
    """Return what `summarize` needs of one fit."""
    corrected = result.bias_corrected()
    jackknifed = np.nan
    if jackknife:
        with suppress(pfm.EstimationError):
            jackknifed = result.bias_corrected("jackknife").params[term]
    return (
        corrected.params[term],
        corrected.bse[term],
        *corrected.conf_int().loc[term],
        np.ptp(result.conf_int().loc[term]),
        jackknifed,
        corrected.correction == "simulation",
        bool(corrected.caveats),
    )


def summarize(records, truth):
    estimate, error, low, high, plain_width, jackknifed, simulated, warned = records.T
    missed = (truth < low) | (high < truth)
    compared = np.isfinite(jackknifed)
    jackknife_mse = np.mean((jackknifed[compared] - truth) ** 2) if compared.any() else np.nan
    return Outcome(
        simulated.mean(),
        1 - missed.mean(),
        np.mean(missed & (warned == 0)),
        warned.mean(),
        error.mean() / estimate.std(),
        (estimate.mean() - truth) / estimate.std(),
        np.median((high - low) / plain_width),
        np.mean((estimate - truth) ** 2) / jackknife_mse,
    )


def experiment(design, rng, jackknife=False):
    weights = "w" if design.weighted else None
    data = design.draw(rng)
    model = pfm.quantreg(design.formula, data, estimator=design.estimator, weights=weights)
    return record(model.fit(design.q, **design.options), design.term, jackknife)


def study(design, panels, seed, jobs=1, jackknife=False):
    records = repeat(lambda rng: experiment(design, rng, jackknife), panels, seed, jobs)
    return summarize(records, design.truth)


def cells(outcome):
    return [f"{value:z.2f}" for value in outcome[: len(HEADER)]]


def report(designs, outcomes):
    """Print a row for each design, and how they stand against the targets."""
    rows = []
    for design, outcome in zip(designs, outcomes, strict=True):
        details = ", ".join(filter(None, [design.describe(), *design.options.values()]))
        sizes = design.units, design.periods
        rows.append([design.family, details, design.q, *sizes, *cells(outcome)])
    header = ["family", "design", "q", "N", "T", *HEADER]
    print(tabulate(rows, header, "pipe", disable_numparse=True))
    table = Outcome(*np.transpose(outcomes))
    sound = np.array([design.sound for design in designs])
    in_range = np.abs(table.coverage - 0.95) <= 0.03 + 1e-9
    print(f"\nCoverage of 92 to 98%: {in_range.sum()} of {len(rows)}")
    print(f"Mean coverage on sound designs: {table.coverage[sound].mean():.3f}")
    silent = table.silent_misses
    print(f"Most silent misses: {silent.max():.3f}; over 8% in {np.sum(silent > 0.08 + 1e-9)}")
    caveats = table.caveats[sound]
    print(f"Caveats on sound designs: mean {caveats.mean():.3f}, most {caveats.max():.3f}")


if __name__ == "__main__":
    given = options(__doc__, 500, seed=SEED, each=4)
    chosen = given.choose(list(enumerate(draw_designs(given.seed, given.each))))
    numbers, designs = zip(*chosen, strict=True)
    seeds = [given.seed * 1000 + number for number in numbers]
    pairs = zip(designs, seeds, strict=True)
    report(designs, [study(design, given.panels, seed, given.jobs) for design, seed in pairs])
