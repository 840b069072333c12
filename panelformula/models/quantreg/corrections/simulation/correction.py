r"""The correction by simulation: subtract the estimator's error on a working model of the panel.

.. math:: \tilde\beta = \hat\beta - B - \kappa \, (\hat b - b - B_{LS})

B is the estimator's mean error on the draws. The last term matches the Nickell bias to the data's:
:math:`\hat b - b` is that of least squares in the data, :math:`B_{LS}` is the same on the draws,
and :math:`\kappa` is the estimator's Nickell bias over that of least squares.

The working model sets only the bias, so the estimate stays consistent as T grows where it is wrong.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelformula._typing import Bools, Floats
from panelformula.inference.influence import Combination
from panelformula.linalg.groups import level_sums
from panelformula.linalg.products import inner
from panelformula.models.quantreg.corrections.base import Corrected, Correction, Expansion
from panelformula.models.quantreg.corrections.simulation import checks, profile_scores, refits
from panelformula.models.quantreg.corrections.simulation.ties import slopes_of_tied_pairs
from panelformula.models.quantreg.corrections.simulation.trial import Trial, with_intercept
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from panelformula.models.quantreg.estimators.base import Kind

# The share by which the working model misjudges the bias that comes from the errors' scale.
# `tests.replication.simulation model-error` gives a root mean square of 0.03 on the short, wide
# designs that the tuning was chosen on, so this leaves room for others.
_MODEL_ERROR = 0.05
# A quantile's Nickell bias over that of least squares is one for normal errors, and runs from 0.4
# to 1.4 for Galvao and Kato's (2016) skewed ones.
_NICKELL_RATIOS = (0.0, 2.0)
# That ratio is shrunk towards one, by half where least squares' bias is this many of the
# simulation's own standard errors.
_NICKELL_PRIOR = 2.0


class _Bias(NamedTuple):
    """One vector's bias, (p,), with the three sources of its error.

    They are the data's summed influence, (p, n_cells), the simulation's noise, (p, n_units), and
    the working model's likely error, (p,).
    """

    value: Floats
    influence: Floats
    noise: Floats
    model_error: Floats


class Simulation(Correction):
    """Subtracts the estimator's error on a working model of this very panel."""

    name = title = "simulation"

    def apply(self, wanted: Bools | bool = True) -> Corrected:
        """Correct every coefficient, and subtract the bias's influence from the estimate's."""
        model = self.model
        if profile_scores.has_profile_scores(model, self.plan.tuning):
            trials = profile_scores.run_trials(model, self.plan.quantiles)
        else:
            trials = refits.run_trials(model, self.plan.quantiles, self.tunings)
        biases = [self._bias(k, trial) for k, trial in enumerate(trials)]
        values, influences, noise, model_errors = map(np.array, zip(*biases, strict=True))

        corrected = self.full._replace(params=self.full.params - values)
        expansion = None
        if self.plan.covariance.resamples:
            expansion = Expansion(values, influences, model.regression.units.codes)
        else:
            corrected = corrected._replace(sums=self.full.sums - influences)
        added = np.column_stack([np.concatenate(noise), model_errors.ravel()])
        kept = self.estimator.kept
        standard_errors = np.array([trial.standard_errors[kept] for trial in trials])
        largest = float(np.max(np.abs(values[:, kept]) / (standard_errors + 1e-300)))
        return Corrected(
            Combination.of(corrected),
            reached=np.ones(len(kept), dtype=bool),
            converged=np.array([trial.converged for trial in trials[: len(self.estimates)]]),
            noise=inner(added, added).reshape(values.shape * 2),
            checks=checks.check_model(model, largest, self._misfits(trials, biases)),
            expansion=expansion,
        )

    @cached_property
    def model(self) -> WorkingModel:
        """The working model."""
        return WorkingModel(self.estimator, self.horizon)

    def _bias(self, k: int, trial: Trial) -> _Bias:
        r"""Put one vector's bias together. It depends on the data through b and :math:`\gamma`."""
        estimator = self.estimator
        model = self.model
        value, noise = trial.error
        ratio = self._nickell_ratio(trial)
        if trial.least_squares:
            value = value - ratio * trial.least_squares.value
            noise = noise - ratio * trial.least_squares.rows
        nickell_bias, nickell_sums = self._nickell_bias(k)
        value = value + with_intercept(estimator, ratio * nickell_bias)
        influence = trial.shrinkage[:, None] * self._scale_sums + ratio * nickell_sums
        influence = with_intercept(estimator, influence)
        if k < len(self.estimates) and (factor_bias := estimator.factor_bias(self.estimates[k])):
            value = value + factor_bias.value
            influence = influence + self._sums(factor_bias.rows)
        model_error = with_intercept(estimator, _MODEL_ERROR * trial.shrinkage * model.scale_slopes)
        kept = estimator.kept
        return _Bias(value * kept, influence, noise * kept[:, None], model_error * kept)

    def _nickell_bias(self, k: int) -> tuple[Floats, Floats]:
        """Return the Nickell bias of least squares in the data, and its summed influence."""
        estimator = self.estimator
        model = self.model
        if model.is_projection and estimator.kind is Kind.FREE and not estimator.on_a_line:
            slopes, rows = slopes_of_tied_pairs(estimator, self.estimates[k])
            return slopes - model.slopes, self._sums(rows) - self._location_sums
        return model.regression.slopes - model.slopes, self._nickell_sums

    def _nickell_ratio(self, trial: Trial) -> float:
        r"""Return :math:`\kappa`. A projection's feedback is not simulated, so there it is one."""
        if trial.least_squares is None:
            return 1.0
        model = self.model
        p = len(model.slopes)
        noise = model.lags.pick(np.linalg.norm(trial.least_squares.rows[-p:], axis=1)) + 1e-300
        through_scale = trial.shrinkage * model.scale_slopes
        estimators_bias = model.lags.pick(trial.error.value[-p:] - through_scale) / noise
        mean_bias = model.lags.pick(trial.least_squares.value[-p:]) / noise
        prior = _NICKELL_PRIOR**2
        ratio = (estimators_bias @ mean_bias + prior) / (mean_bias @ mean_bias + prior)
        return float(np.clip(ratio, *_NICKELL_RATIOS))

    @cached_property
    def _add(self) -> Callable[[Floats], Floats]:
        """Sums one influence by cluster, or by unit for a bootstrap."""
        covariance = self.plan.covariance
        if covariance.resamples:
            return self.estimator.mean_regression.units.sum
        return covariance.clusters.adder()

    def _sums(self, rows: Floats) -> Floats:
        return np.array(list(map(self._add, rows)))

    @cached_property
    def _scale_sums(self) -> Floats:
        return self._sums(self.model.scale_influence())

    @cached_property
    def _location_sums(self) -> Floats:
        return self._sums(self.model.location.slopes.rows)

    @cached_property
    def _nickell_sums(self) -> Floats:
        if not (self.model.lags or self.model.is_projection):
            return np.zeros_like(self._scale_sums)
        return self._sums(self.model.regression.influence()) - self._location_sums

    def _clustered_variance(self, sums: Floats) -> Floats:
        """Return the variances, clustered one way even if the covariance keeps smaller cells."""
        clusters = self.plan.covariance.clusters
        if clusters.cells is None:
            sums = self.model.regression.units.sum(sums)
        elif clusters.ways:
            sums = level_sums(clusters.ways[0], sums)
        return np.square(sums).sum(axis=1)

    def _misfits(self, trials: Sequence[Trial], biases: Sequence[_Bias]) -> list[checks.Misfit]:
        """Compare each quantile's corrected slopes with the working model's own."""
        estimator = self.estimator
        if self.plan.covariance.resamples or estimator.on_a_line or estimator.sample.n_endogenous:
            return []
        p = len(self.model.slopes)
        misfits = []
        for k, (trial, bias) in enumerate(zip(trials, biases, strict=True)):
            gap = (self.full.params[k] - bias.value)[-p:] - self.model.slopes - trial.true_change
            sums = (self.full.sums[k] - bias.influence)[-p:] - self._location_sums
            sums -= trial.quantile * self._scale_sums
            variance = self._clustered_variance(sums) * (1 + 1 / trial.n_copies)
            variance += np.square(bias.noise[-p:]).sum(axis=1) + bias.model_error[-p:] ** 2
            # The bias is a share of the change across quantiles, and about 1/T of it at the least.
            share = np.abs(trial.shrinkage) / max(abs(trial.quantile), 1.0)
            share = np.maximum(share, 1 / estimator.sample.mean_length)
            corrected = np.sqrt(self._clustered_variance(self.full.sums[k] - bias.influence))
            harm = (
                np.abs(gap) * share / (np.maximum(trial.standard_errors, corrected)[-p:] + 1e-300)
            )
            misfits.append(checks.Misfit(self.estimates[k].q, gap, np.sqrt(variance), harm))
        return misfits
