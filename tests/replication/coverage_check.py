"""Whether `check_coverage()`, run on one panel, finds the coverage that a design really has."""

import numpy as np

import panelformula as pfm
from tests.replication.monte_carlo import options, repeat
from tests.replication.research_designs import draw_designs
from tests.support import quietly

SEED = 2031


def fit(design, rng, corrected):
    weights = "w" if design.weighted else None
    model = pfm.quantreg(
        design.formula, design.draw(rng), estimator=design.estimator, weights=weights
    )
    result = model.fit(design.q, **design.options)
    return result.bias_corrected() if corrected else result


def true_coverage(design, corrected, panels, seed, jobs):
    def experiment(rng):
        low, high = fit(design, rng, corrected).conf_int().loc[design.term]
        return low <= design.truth <= high

    return repeat(experiment, panels, seed, jobs).mean()


def checked_coverage(design, corrected, seed, jobs):
    with quietly():
        result = fit(design, np.random.default_rng(seed), corrected)
        check = result.check_coverage(seed=seed, n_jobs=jobs, progress=False)
    return check.tidy().set_index("term").loc[design.term, "coverage"]


if __name__ == "__main__":
    given = options(__doc__, 400, seed=SEED)
    designs = draw_designs(given.seed, 1)
    designs += [
        design for design in draw_designs(given.seed + 1, 3) if design.family == "common shocks"
    ]
    for number, design in given.choose(list(enumerate(designs))):
        details = ", ".join(filter(None, [design.describe(), *design.options.values()]))
        cells = [design.family, details, design.q, design.units, design.periods]
        for corrected in False, True:
            seed = given.seed * 1000 + number
            true = true_coverage(design, corrected, given.panels, seed, given.jobs)
            cells += [f"{true:.2f}", f"{checked_coverage(design, corrected, seed, given.jobs):.2f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
