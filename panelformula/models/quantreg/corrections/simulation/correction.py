"""The correction by simulation: fit the estimator where the truth is known, and subtract its error.

The working model sets only the bias, so the estimate stays consistent as T grows where it is wrong.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from panelformula._typing import Bools, Floats
from panelformula.inference.influence import Combination
from panelformula.linalg.products import inner
from panelformula.models.quantreg.corrections.base import Corrected, Correction, Expansion
from panelformula.models.quantreg.corrections.simulation import model_checks
from panelformula.models.quantreg.corrections.simulation.experiment import (
    Experiment,
    scale_influence,
    with_intercept,
)
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel

# The share by which the working model misjudges the bias that comes from the errors' scale: the
# root mean square over short, wide designs with skewed, heavy-tailed and persistent errors.
_MODEL_ERROR = 0.06


class Simulation(Correction):
    """Subtracts the estimator's error on a working model of this very panel."""

    name = title = "simulation"

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Correct every coefficient, and subtract the bias's influence from the estimate's."""
        estimator, covariance = self.estimator, self.plan.covariance
        model = WorkingModel(estimator)
        simulated = Experiment(model, self.plan.quantiles, self.tunings)
        regression, units = estimator.dynamic_regression, estimator.sample.units
        assert units is not None
        location = regression.adjusted.slopes.rows
        scale_sums = self._sums(
            scale_influence(model, model.target, model.exogenous, estimator.weights, location)
        )
        unmatched = estimator.basis.to_slopes @ np.linalg.solve(
            model.jacobian, model.target.slopes - model.reached.slopes
        )
        nickell, nickell_sums = np.zeros(len(unmatched)), np.zeros_like(scale_sums)
        if model.lags:
            nickell = regression.slopes - model.slopes - simulated.nickell
            nickell_sums = self._sums(regression.influence() - location)

        biases, influences, noises, doubts = [], [], [], []
        for k, trial in enumerate(simulated.trials):
            ratio = simulated.nickell_ratio(trial)
            bias, noise = simulated.controlled(trial, ratio)
            doubts.append(_MODEL_ERROR * self._led(trial.shrinkage * model.scale_slopes))
            bias += self._led(trial.shrinkage * unmatched + ratio * nickell)
            sums = self._led(trial.shrinkage[:, None] * scale_sums + ratio * nickell_sums)
            if k < len(self.estimates) and (extra := estimator.factor_bias(self.estimates[k])):
                bias, sums = bias + extra.value, sums + self._sums(extra.rows)
            biases.append(bias * estimator.kept)
            influences.append(sums)
            noises.append(noise * estimator.kept[:, None])
        found = Expansion(np.array(biases), np.array(influences), units.codes)
        params = self.full.params - found.bias
        sums = self.full.sums if covariance.resamples else self.full.sums - found.sums
        flat = np.column_stack(
            [np.concatenate(noises), (np.array(doubts) * estimator.kept).ravel()]
        )
        noise = inner(flat, flat).reshape(params.shape * 2)
        errors = np.array([trial.standard_errors for trial in simulated.trials])
        size = np.abs(self.full.params - params)[:, estimator.kept] / errors[:, estimator.kept]
        checks = model_checks.judge(model, float(size.max()), self._misfits(simulated, scale_sums))
        return Corrected(
            Combination.of(self.full._replace(params=params, sums=sums)),
            np.ones(params.shape[1], dtype=bool),
            np.array([each.converged for each in simulated.estimates]),
            noise,
            checks,
            found if covariance.resamples else None,
        )

    @cached_property
    def _add(self) -> Callable[[Floats], Floats]:
        """Sums one influence by cluster, or by unit for a bootstrap."""
        covariance, units = self.plan.covariance, self.estimator.sample.units
        assert units is not None
        return units.sum if covariance.resamples else covariance.clusters.adder()

    def _sums(self, rows: Floats) -> Floats:
        return np.array(list(map(self._add, rows)))

    def _led(self, slopes: Floats) -> Floats:
        return with_intercept(self.estimator, slopes)

    def _misfits(self, simulated: Experiment, scale_sums: Floats) -> list[model_checks.Misfit]:
        """Compare each quantile's uncorrected slopes with those that the working model gives."""
        estimator, model, covariance = self.estimator, simulated.model, self.plan.covariance
        if covariance.resamples or estimator.on_a_line or estimator.sample.n_endogenous:
            return []
        mean_sums = self._sums(estimator.mean_regression.influence())
        p, found = len(model.slopes), []
        for k, (estimate, trial) in enumerate(
            zip(simulated.estimates, simulated.trials, strict=True)
        ):
            gap = self.full.params[k, -p:] - estimator.mean_regression.slopes
            gap -= estimate.params[-p:] - simulated.estimator.mean_regression.slopes
            response = trial.quantile + trial.shrinkage
            sums = self.full.sums[k, -p:] - mean_sums - response[:, None] * scale_sums
            error = np.linalg.norm(sums, axis=1) * np.sqrt(1 + 1 / model.copies)
            # The bias is a share of the change across quantiles, and about 1/T of it at the least.
            share = np.abs(trial.shrinkage) / max(abs(trial.quantile), 1.0)
            share = np.maximum(share, 1 / estimator.sample.mean_length)
            harm = np.abs(gap) * share / (trial.standard_errors[-p:] + 1e-300)
            found.append(model_checks.Misfit(estimate.q, gap, error, harm))
        return found
