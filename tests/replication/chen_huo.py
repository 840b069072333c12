"""Reproduce the slope's bias and coverage in Chen and Huo (2021), with the paper's tuning.

Its tables give each bias as a share of the true slope, as Canay (2011) does: their mean squared
errors fit no other reading. Their coverage rests on the misprinted sign in the variance, which is
put back here for that figure alone.
"""

from unittest import mock

import numpy as np

import panelformula as pfm
from panelformula.models.quantreg.estimators.twostep import TwoStep
from tests.replication.monte_carlo import Comparison, options, repeat

# model, q, T; the bias of Canay's, the analytical and the jackknife estimate; the last's coverage
CELLS = [
    (1, 0.25, 10, 0.075, 0.013, 0.003, 0.841),
    (1, 0.90, 20, -0.030, 0.003, 0.000, 0.839),
    (2, 0.25, 20, 0.021, -0.001, -0.012, 0.693),
]


def misprinted_error(model, q):
    right = TwoStep._location_influence
    with mock.patch.object(TwoStep, "_location_influence", lambda self: -right(self)):
        return model.fit(q, bandwidth="paper", cov_type="kernel").bse["x"]


def compare(cells, panels, jobs=1):
    comparison = Comparison(paper_panels=1000)
    for model, q, periods, *biases, coverage in cells:

        def experiment(rng, model=model, q=q, periods=periods):
            data = pfm.simulate.chen_huo(1000, periods, model=model, seed=rng)
            canay = pfm.quantreg("y ~ x | id", data, estimator="canay").fit(q)
            twostep = pfm.quantreg("y ~ x | id", data, estimator="twostep")
            fit = twostep.fit(q, bandwidth="paper")
            fits = canay, fit.bias_corrected("analytical"), fit.bias_corrected("jackknife")
            return [*(each.params["x"] for each in fits), misprinted_error(twostep, q)]

        found = repeat(experiment, panels, model, jobs)
        truth = pfm.simulate.chen_huo_truth(q, model=model)
        errors = found[:, :3].T - truth
        name = f"model {model}, q={q}, T={periods}"
        for label, error, bias in zip(
            ["Canay", "analytical", "jackknife"], errors, biases, strict=True
        ):
            comparison.mean(f"{name}, {label}, bias", error / truth, bias)
        # The paper gives the jackknife the uncorrected estimate's variance.
        covered = np.abs(errors[2]) < 1.96 * found[:, 3]
        comparison.mean(f"{name}, jackknife, coverage", covered, coverage)
    return comparison


if __name__ == "__main__":
    given = options(__doc__, 1000)
    compare(given.choose(CELLS), given.panels, given.jobs).show()
