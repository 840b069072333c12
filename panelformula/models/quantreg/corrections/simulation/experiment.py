"""An estimator's error on the working model's draw, with as little noise as can be."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.linalg.groups import Groups
from panelformula.linalg.products import inner, linear_combination
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.simulation.error_model import CLIP, Summary
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from panelformula.models.quantreg.estimators.base import Estimate, Estimator, Influence, Tuning
from panelformula.models.quantreg.estimators.sandwich import Bread
from panelformula.solvers.unit_fits import UnitQuantiles

# A quantile's Nickell bias over that of least squares. It is one for normal errors, and runs from
# 0.4 to 1.4 for Galvao and Kato's (2016) skewed ones.
_NICKELL_RATIOS = (0.0, 2.0)


class Trial(NamedTuple):
    """One vector of coefficients on the simulated panel, (p,), and its units' influences, (p, N).

    `shrinkage` is how the bias moves with the scale's slopes, and `quantile` how the truth does.
    `controls`, (c, p, N), have a known mean of zero.
    """

    error: Floats
    sums: Floats
    standard_errors: Floats
    shrinkage: Floats
    quantile: float
    controls: list[Floats]


class Experiment:
    """The estimator's fit to the working model's draw, beside the truth."""

    def __init__(
        self, model: WorkingModel, quantiles: Sequence[float], tunings: Sequence[Tuning]
    ) -> None:
        self.model, (panel, self._net) = model, model.panel()
        assert panel.units is not None
        self._units, self._weights, draw = panel.units, panel.weights, model.draw
        try:
            self.estimator = estimator = type(model.estimator)(panel)
            self.estimates = estimator.fit(quantiles, tunings)
        except EstimationError as error:
            raise EstimationError(
                f'The simulation cannot fit its working model: {error} Try "jackknife".'
            ) from error
        self._slopes = model.slopes * bool(model.lags)
        regression, to_slopes = estimator.dynamic_regression, model.estimator.basis.to_slopes
        self.nickell = regression.slopes - self._slopes
        self._nickell_sums = self._units.sum(regression.influence()) if model.lags else 0.0
        location = None if model.lags else regression.influence()
        rows = scale_influence(model, model.reached, draw.exogenous, panel.weights, location)
        self._scale_sums = self._units.sum(rows)
        # The scale's slopes as the estimator weighs observations. They differ from the model's own
        # only where a lag drove a scale to its floor.
        self._scale_slopes = model.scale_slopes
        if model.lags:
            weights = panel.weights / (1.0 if estimator.on_a_line else draw.scales)
            bread = Bread(estimator.layout, estimator.basis.to_slopes, weights)
            self._scale_slopes = inner(bread.directions, weights * draw.scales)
        self._directions = linear_combination(to_slopes, model.predetermined()) * panel.weights
        self._controls = [
            self._units.sum(self._directions, draw.scales * values)
            for values in (draw.errors, np.abs(draw.errors) - 1)
        ]
        self.trials = map_threads(self._trial, self.estimates, len(panel.weights))
        self.trials += self._components()

    def _sums(self, influence: Influence) -> Floats:
        return np.array([self._units.sum(row) for row in influence.rows])

    def _standard_errors(self, sums: Floats) -> Floats:
        """Return the standard errors that one copy would have."""
        return np.linalg.norm(sums, axis=1) * np.sqrt(self.model.copies)

    def _trial(self, estimate: Estimate) -> Trial:
        estimator, errors, p = self.estimator, self.model.draw.errors, len(self._slopes)
        quantile, influence = self.model.errors.quantile(estimate.q), estimator.influence(estimate)
        sums, truth = self._sums(influence), self._slopes + quantile * self._scale_slopes
        usual = self._standard_errors(sums)
        if estimator.on_a_line:
            response = np.full(p, estimator.scale_multiple(estimate) * self._attenuation)
        else:
            # A wider scale moves the fit by the errors of the observations that lie on it.
            found = [inner(each, errors) / (each.sum() or 1.0) for each in influence.curvature]
            response = np.array(found[-p:])
        if known := estimator.with_known_effects(self._net):
            (oracle,) = known.fit([estimate.q], [estimate.tuning])
            sums, truth = sums - self._sums(known.influence(oracle)), oracle.params
            return Trial(estimate.params - truth, sums, usual, response - quantile, quantile, [])
        below = self._units.sum(self._directions, estimate.q - (errors < quantile))
        controls = [below, *self._controls]
        if not self.model.lags:
            controls.append(self._units.sum(self._directions, self._rank_scores(estimate.q)))
        return Trial(estimate.params - truth, sums, usual, response - quantile, quantile, controls)

    def _rank_scores(self, q: float) -> Floats:
        """Return the scores that each unit's own quantile would leave, were its scale constant.

        They carry the noise of estimating the fixed effects. Persistent errors are most often
        extreme at a unit's ends, so each loses the mean of its place in units of its length.
        """
        units, resid = self._units, self.model.draw.errors.copy()
        fit = UnitQuantiles(units, np.ones(len(resid))).fit(resid, np.empty_like(resid), q, None)
        lengths, kinds = np.unique(units.sizes, return_inverse=True)
        places = units.spread(Groups(lengths).starts[kinds]) + units.ranks()
        return fit.score - (np.bincount(places, fit.score) / np.bincount(places))[places]

    @cached_property
    def _attenuation(self) -> float:
        """The share of the scale's slopes that shows in the size of within residuals."""
        now, columns = self.model.reached, self.model.draw.columns
        whole = inner(np.einsum("pn,pn->n", columns, columns), self._weights / now.scales)
        return float(np.trace(self.model.jacobian) * len(now.scales) / whole)

    def _components(self) -> list[Trial]:
        """Return the trials of any location and scale coefficients."""
        truths, p = {"location": self._slopes, "scale": self._scale_slopes}, len(self._slopes)
        pairs = zip(self.estimator.component_names, self.estimator.components(), strict=True)
        return [
            Trial(
                value - truths[name],
                sums := self._sums(influence),
                self._standard_errors(sums),
                np.full(p, (self._attenuation - 1) * (name == "scale")),
                float(name == "scale"),
                self._controls,
            )
            for name, (value, influence) in pairs
        ]

    def nickell_ratio(self, trial: Trial) -> float:
        """Return this estimate's Nickell bias over that of least squares, shrunk towards one."""
        if not self.model.lags:
            return 0.0
        pick, p = self.model.lags.pick, len(self._slopes)
        error = pick(np.linalg.norm(self._nickell_sums, axis=1)) + 1e-300
        own = pick(trial.error[-p:] - trial.shrinkage * self._scale_slopes) / error
        usual = pick(self.nickell) / error
        return float(np.clip((own @ usual + 4) / (usual @ usual + 4), *_NICKELL_RATIOS))

    def controlled(self, trial: Trial, ratio: float) -> tuple[Floats, Floats]:
        """Return the error less the noise that the controls explain, and each unit's rest."""
        tuning = trial.shrinkage[:, None] * self._scale_sums + ratio * self._nickell_sums
        error, noise = trial.error.copy(), trial.sums - with_intercept(self.estimator, tuning)
        for j in np.flatnonzero(self.estimator.kept) if trial.controls else ():
            controls = np.array([each[j] for each in trial.controls])
            controls /= np.linalg.norm(controls, axis=1, keepdims=True) + 1e-300
            centred = controls - controls.mean(axis=1, keepdims=True)
            shares = np.linalg.lstsq(inner(centred, centred), inner(centred, noise[j]), 1e-8)[0]
            error[j] -= shares @ controls.sum(axis=1)
            noise[j] -= shares @ centred
        return error, noise


def scale_influence(
    model: WorkingModel, found: Summary, columns: Floats, weights: Floats, location: Floats | None
) -> Floats:
    """Return each observation's influence on the scale's slopes, (p, n).

    `location` is that on the slopes behind the residuals, if they were estimated. Skewed residuals
    lie mostly on one side of zero, so their size moves with those slopes.
    """
    basis, size = model.estimator.basis, np.minimum(np.abs(found.standardized), CLIP)
    lean = inner(weights, np.sign(found.standardized) * (size < CLIP) / found.scales)
    size -= size.mean() + linear_combination(found.slopes, columns)
    mix = basis.to_slopes @ np.linalg.inv(model.jacobian) / len(size)
    rows = linear_combination(mix, columns) * (weights * size)
    if location is not None:
        rows -= linear_combination(lean * mix @ basis.from_slopes, location)
    return rows


def with_intercept(estimator: Estimator, slopes: Floats) -> Floats:
    """Lead a change of the slopes with that of any intercept, which keeps the fit's mean."""
    if not estimator.kind.shared_effects:
        return slopes
    means = estimator.sample.regressors @ estimator.weights / len(estimator.weights)
    return np.concatenate([-(means @ slopes)[None], slopes])
