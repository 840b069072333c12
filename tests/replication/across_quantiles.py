"""The coverage of jackknifed uniform bands, and of other intervals."""

from functools import partial

import numpy as np
from scipy import stats

import panelformula as pfm
from tests.replication.coverage_designs import LAWS, location_scale
from tests.replication.monte_carlo import options, repeat

FIVE, NINE = [0.2, 0.35, 0.5, 0.65, 0.8], list(np.arange(1, 10) / 10)
# estimator, the errors' law, N, T, quantiles
CELLS = [
    ("smoothed", "normal", 100, 20, [0.25, 0.5, 0.75]),
    ("smoothed", "t3", 200, 10, FIVE),
    ("exact", "chi2", 50, 30, FIVE),
    ("exact", "normal", 200, 20, NINE),
    ("twostep", "normal", 100, 20, FIVE),
    ("moments", "normal", 100, 20, FIVE),
]


def covers(rng, estimator, law, units, periods, quantiles):
    """Say whether the corrected uniform band holds the whole truth, and how many intervals do."""
    data = location_scale(units, periods, rng, law)
    fit = (
        pfm.quantreg("y ~ x + z | id", data, estimator=estimator)
        .fit(quantiles)
        .bias_corrected("jackknife")
    )
    truth = 1 + LAWS[law].ppf(quantiles) / 2
    bands = (fit.conf_int(uniform=each).xs("x", level="term") for each in (True, False))
    uniform, pointwise = ((band[0] < truth) & (truth < band[1]) for band in bands)
    return uniform.all(), pointwise.mean()


def twostep_errors(rng):
    """Fit a design whose units differ in their mean x, where the misprinted sign would show."""
    means = rng.normal(size=(200, 1))
    x = 3 + means + rng.uniform(-1, 1, (200, 20))
    y = means + rng.normal(size=(200, 1)) + x + rng.normal(size=x.shape)
    data = {"id": np.repeat(np.arange(200), 20), "x": x.ravel(), "y": y.ravel()}
    fits = [pfm.quantreg("y ~ x | id", data, estimator=e).fit(0.25) for e in ("twostep", "canay")]
    return [[fit.params, fit.bse] for fit in fits]


def bootstrap_covers(rng):
    data = location_scale(50, 12, rng)
    model = pfm.quantreg("y ~ x + z | id", data, estimator="exact")
    fit = model.fit(0.25, cov_type="bootstrap", n_boot=99, seed=rng, progress=False)
    fit, truth = fit.bias_corrected("jackknife"), 1 + stats.norm.ppf(0.25) / 2
    limits = (fit.conf_int(method=method).loc["x"] for method in ("t", "percentile"))
    return [low < truth < high for low, high in limits]


if __name__ == "__main__":
    given = options(__doc__, 1000)
    print("| estimator | errors | N | T | quantiles | band | pointwise |")
    print("|---" * 7 + "|")
    for cell in given.choose(CELLS):
        names = dict(zip(["estimator", "law", "units", "periods", "quantiles"], cell, strict=True))
        covered = repeat(partial(covers, **names), given.panels, 0, given.jobs)
        shares = [f"{share:.3f}" for share in covered.mean(axis=0)]
        print("|", " | ".join(map(str, [*cell[:4], len(cell[4]), *shares])), "|", flush=True)
    found = repeat(twostep_errors, given.panels, 0, given.jobs)
    ratios = found[:, :, 1].mean(axis=0) / found[:, :, 0].std(axis=0)
    print("twostep and canay, se / sd of the intercept and the slope:", ratios.round(2).tolist())
    shares = repeat(bootstrap_covers, given.panels // 5, 0, given.jobs).mean(axis=0)
    print("bootstrap of the jackknife, t and percentile intervals cover:", shares.round(3).tolist())
