"""The bias of any estimator, from fitting it to the working model's draws.

Part of a draw's noise is explained by control variates, sums whose mean is known to be zero. A
regression across the simulated units takes that part out.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.inference.influence import Statistic
from panelformula.linalg.products import inner, linear_combination
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.simulation.trial import (
    Trial,
    draws_needed,
    with_intercept,
)
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from panelformula.models.quantreg.estimators.base import Estimate, Influence, Tuning
from panelformula.models.quantreg.estimators.sandwich import Bread

# The most observations to refit, or two draws if that is more. Beyond it the noise stays above its
# target, and the standard errors count it.
_OBSERVATIONS = 120_000


def run_trials(
    model: WorkingModel, quantiles: Sequence[float], tunings: Sequence[Tuning]
) -> list[Trial]:
    """Return the bias at each quantile, and then that of any location and scale coefficients."""
    most_draws = max(_OBSERVATIONS // len(model.copies.rows), 2)
    by_draw = [Refit(model, 0, quantiles, tunings).trials()]
    needed = [draws_needed(model, t.error.rows, t.standard_errors, most_draws) for t in by_draw[0]]
    if model.estimator.on_a_line:
        # The same draws for all keep the corrected coefficients on their line.
        needed = [most_draws] * len(needed)
    by_draw += [Refit(model, n, quantiles, tunings).trials() for n in range(1, max(needed))]
    by_vector = zip(*by_draw, strict=True)
    return [_averaged(trials[:count]) for trials, count in zip(by_vector, needed, strict=True)]


def _averaged(trials: Sequence[Trial]) -> Trial:
    def mean(statistics: Sequence[Statistic]) -> Statistic:
        value = np.mean([statistic.value for statistic in statistics], axis=0)
        return Statistic(value, statistics[0].rows / np.sqrt(len(trials)))

    least_squares = [trial.least_squares for trial in trials if trial.least_squares]
    return trials[0]._replace(
        error=mean([trial.error for trial in trials]),
        least_squares=mean(least_squares) if least_squares else None,
        shrinkage=np.mean([trial.shrinkage for trial in trials], axis=0),
        true_change=np.mean([trial.true_change for trial in trials], axis=0),
        n_copies=sum(trial.n_copies for trial in trials),
        converged=all(trial.converged for trial in trials),
    )


class Refit:
    """The estimator's fit to one draw, beside the truth."""

    def __init__(
        self,
        model: WorkingModel,
        number: int,
        quantiles: Sequence[float],
        tunings: Sequence[Tuning],
    ) -> None:
        self.model = model
        self.draw = model.draw(number)
        self._units = model.copies.units
        panel, self._net_outcome = model.panel(self.draw)
        self._weights = panel.weights
        try:
            self.estimator = type(model.estimator)(panel)
            self.estimates = self.estimator.fit(quantiles, tunings)
        except EstimationError as error:
            raise EstimationError(
                f'The simulation cannot fit its working model: {error} Try "jackknife".'
            ) from error
        #: The slopes b of the draw. Without lags it was made with zeros.
        self._slopes = model.slopes if model.lags else np.zeros_like(model.slopes)
        to_slopes = model.estimator.basis.to_slopes
        directions = linear_combination(to_slopes, model.predetermined(self.draw))
        self._directions = with_intercept(self.estimator, directions) * self._weights

    def trials(self) -> list[Trial]:
        """Return those of the quantiles, and then those of any location and scale coefficients."""
        trials = map_threads(self._quantile_trial, self.estimates, len(self._weights))
        names = self.estimator.component_names
        for name, (value, influence) in zip(names, self.estimator.components(), strict=True):
            quantile = float(name == "scale")
            truth = self._scale_slopes if quantile else self._slopes
            response = quantile * self.model.attenuation(self.draw)
            sums = self._sums(influence)
            error = Statistic(value - truth, sums)
            trials.append(self._trial(error, sums, quantile, response, self._moment_controls))
        return trials

    def _quantile_trial(self, estimate: Estimate) -> Trial:
        estimator = self.estimator
        errors = self.draw.errors
        p = len(self._slopes)
        quantile = self.model.errors.quantile(estimate.q)
        influence = estimator.influence(estimate)
        sums = self._sums(influence)
        response: Floats | float
        if estimator.on_a_line:
            response = estimator.scale_multiple(estimate) * self.model.attenuation(self.draw)
        else:
            # A wider scale moves the fit by the errors of the observations that lie on it.
            means = [inner(part, errors) / (part.sum() or 1.0) for part in influence.curvature]
            response = np.array(means[-p:])
        controls = [*self._moment_controls, self._control(estimate.q - (errors < quantile))]
        if not self.model.lags:
            demeaned = self.model.copies.demeaned(errors)
            controls.append(
                self._exchangeable_control(demeaned < np.quantile(demeaned, estimate.q))
            )

        oracle = estimator.with_known_effects(self._net_outcome)
        if oracle is None:
            truth = self._slopes + quantile * self._scale_slopes
            error = Statistic(estimate.params - truth, sums)
            trial = self._trial(error, sums, quantile, response, controls)
            return trial._replace(converged=estimate.converged)
        (known,) = oracle.fit([estimate.q], [estimate.tuning])
        error = Statistic(
            estimate.params - known.params, sums - self._sums(oracle.influence(known))
        )
        return self._trial(error, sums, quantile, response, controls)._replace(
            true_change=known.params[-p:] - self._slopes,
            n_copies=self.model.copies.n_copies,
            converged=estimate.converged,
        )

    def _trial(
        self,
        error: Statistic,
        sums: Floats,
        quantile: float,
        response: Floats | float,
        controls: Sequence[Floats],
    ) -> Trial:
        least_squares = self._least_squares
        return Trial(
            self._controlled(error, controls),
            self._controlled(least_squares, controls) if least_squares else None,
            np.linalg.norm(sums, axis=1) * np.sqrt(self.model.copies.n_copies),
            quantile,
            np.full(len(self._slopes), response - quantile),
            quantile * self._scale_slopes,
        )

    def _sums(self, influence: Influence) -> Floats:
        return np.array([self._units.sum(row) for row in influence.rows])

    @cached_property
    def _least_squares(self) -> Statistic | None:
        if not self.model.lags:
            return None
        regression = self.estimator.dynamic_regression
        parts = regression.slopes - self._slopes, self._units.sum(regression.influence())
        return Statistic(*(with_intercept(self.estimator, part) for part in parts))

    @cached_property
    def _scale_slopes(self) -> Floats:
        """The scale's slopes as the estimator weighs observations.

        They differ from the model's own only where a lag drove a scale to its floor.
        """
        if not self.model.lags:
            return self.model.scale_slopes
        weights = self._weights if self.estimator.on_a_line else self._weights / self.draw.scales
        bread = Bread(self.estimator.layout, self.estimator.basis.to_slopes, weights)
        return np.asarray(inner(bread.directions, weights * self.draw.scales))

    @cached_property
    def _moment_controls(self) -> list[Floats]:
        errors = self.draw.errors
        scales = self.draw.scales
        controls = [self._control(scales * errors), self._control(scales * (np.abs(errors) - 1))]
        if not self.model.lags:
            controls.append(self._exchangeable_control(np.abs(self.model.copies.demeaned(errors))))
        return controls

    def _control(self, values: Floats) -> Floats:
        """Sum, by unit, the regressors times values whose mean is zero whatever came before."""
        return self._units.sum(self._directions, values)

    def _exchangeable_control(self, values: np.ndarray) -> Floats:
        """Do the same for values whose mean depends only on their unit and their place in it."""
        copies = self.model.copies
        centred = copies.demeaned(values.astype(float))
        return self._control(copies.net_of_place(centred, self.model.errors.correlation))

    def _controlled(self, error: Statistic, controls: Sequence[Floats]) -> Statistic:
        """Take out of each coefficient's error, and of its noise, what the controls explain."""
        value = error.value.copy()
        noise = error.rows.copy()
        for j in np.flatnonzero(self.estimator.kept):
            columns = np.array([control[j] for control in controls])
            columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
            centred = columns - columns.mean(axis=1, keepdims=True)
            shares = np.linalg.lstsq(inner(centred, centred), inner(centred, noise[j]), 1e-8)[0]
            value[j] -= shares @ columns.sum(axis=1)
            noise[j] -= shares @ centred
        return Statistic(value, noise)
