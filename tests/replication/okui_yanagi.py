"""Reproduce the densities' bias and coverage in Okui and Yanagi (2020), at N=500 and T=24.

The paper's tables differ from this package's output in two ways, which the script takes one at a
time and then together.

1. Its bandwidths (its Table 4) come from a pilot that it does not describe.
2. Its figures behave as the centre of an interval that removes 5/9 of the estimated smoothing bias,
   as the intervals of `nprobust` do, on which its code was based. This package reports the kernel
   estimate, and its intervals remove all of that bias.

Each count is given within Monte Carlo error, and with 0.05 of added room.
"""

from unittest import mock

from scipy import stats

import panelformula as pfm
from panelformula.smoothing.kernel_density import DENSITY_KERNELS
from tests.replication.monte_carlo import Comparison, options, repeat

LAWS = {"mean": stats.norm(-1), "var": stats.beta(2, 4, 0, 3), "acor1": stats.beta(3, 2, -1, 2)}
# statistic, quantile; then the bias and coverage of the naive, half-panel and third-order density
CELLS = [
    ("mean", 0.4, [(-0.021, 0.811), (-0.012, 0.892), (-0.008, 0.913)]),
    ("var", 0.2, [(0.136, 0.331), (0.093, 0.789), (0.017, 0.948)]),
    ("var", 0.8, [(-0.143, 0.026), (-0.084, 0.761), (-0.052, 0.933)]),
    ("acor1", 0.2, [(0.070, 0.717), (-0.013, 0.947), (-0.068, 0.941)]),
]
POINTS = [LAWS[name].ppf(level) for name, level, _ in CELLS]
# The mean of the paper's bandwidths in each cell, from its Table 4.
BANDWIDTHS = [0.710, 0.311, 0.319, 0.276]
ROOM = 0.05
# The bandwidth, and whether only 5/9 of the smoothing bias is removed.
VARIANTS = {
    'the default, bandwidth="plugin"': ("plugin", False),
    'bandwidth="ce"': ("ce", False),
    "the paper's mean bandwidths": ("paper", False),
    'bandwidth="ce", and 5/9 of the smoothing bias removed': ("ce", True),
    "the paper's mean bandwidths, and 5/9 of the smoothing bias removed": ("paper", True),
}


def density(fit, j, rule, partly):
    """Return the estimate and its limits in one cell."""
    found = fit.density(CELLS[j][0], POINTS[j], BANDWIDTHS[j] if rule == "paper" else rule)
    if not partly:
        return found.to_numpy()[0, 1:]
    kernel = DENSITY_KERNELS["epanechnikov"]
    partial = kernel._replace(bias=lambda square: 5 / 9 * kernel.bias(square))
    with mock.patch.dict(DENSITY_KERNELS, epanechnikov=partial):
        found = fit.density(CELLS[j][0], POINTS[j], found.attrs["bandwidth"][0])
    low, high = found.to_numpy()[0, 2:]
    return (low + high) / 2, low, high


def simulate(panels, variants, jobs=1):
    """Return the estimates and limits, (variants, panels, cells, corrections, 3)."""

    def experiment(rng):
        fit = pfm.heterogeneity("y ~ 1 | id", pfm.simulate.okui_yanagi(seed=rng)).fit()
        fits = fit, fit.bias_corrected(), fit.bias_corrected("third-order")
        return [
            [[density(each, j, *variant) for each in fits] for j in range(len(CELLS))]
            for variant in variants
        ]

    return repeat(experiment, panels, 0, jobs).swapaxes(0, 1)


def compare(found, room=0.0):
    comparison = Comparison(paper_panels=5000)
    for j, (name, level, figures) in enumerate(CELLS):
        truth = LAWS[name].pdf(POINTS[j])
        for k, label in enumerate(["naive", "half-panel", "third order"]):
            (estimate, low, high), title = found[:, j, k].T, f"{name} at {level:.0%}, {label}"
            comparison.mean(f"{title}, bias", estimate - truth, figures[k][0], slack=room)
            covered = (low < truth) & (truth < high)
            comparison.mean(f"{title}, coverage", covered, figures[k][1], slack=room)
    return comparison


if __name__ == "__main__":
    given = options(__doc__, 1000)
    chosen = dict(given.choose(list(VARIANTS.items())))
    results = simulate(given.panels, list(chosen.values()), given.jobs)
    for label, found in zip(chosen, results, strict=True):
        print(f"\n{label}\n")
        compare(found).show()
        roomy = compare(found, ROOM)
        print(
            f"{len(roomy.rows) - len(roomy.misses)} of {len(roomy.rows)} with {ROOM} of added room"
        )
