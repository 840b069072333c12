"""Models with a known truth that turn normal scores into an outcome on the user's own panel."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.corrections.simulation.working_model import WorkingModel
from panelformula.models.quantreg.estimators.base import Estimator

# Quantiles that describe the errors' distribution.
_NODES = 499
# The least share of the mean scale that an observation keeps.
_LEAST_SCALE = 0.15


class Outcomes(Protocol):
    """What the experiment asks of a model."""

    #: What the model assumes, as a clause that follows "in which".
    assumption: str
    #: That of a unit's neighbouring scores, or None if the residuals' own will do.
    correlation: float | None

    def sample(self, scores: Floats, rng: np.random.Generator) -> PanelData:
        """Return the panel with the outcome that these standard normal scores, (n,), give."""

    def true_slopes(self, q: float) -> Floats:
        """Return the true coefficient of each regressor at a quantile, NaN where there is none."""


def outcomes_for(estimator: Estimator, instrumented: bool) -> Outcomes:
    """Return the bias correction's working model where it applies, and otherwise a plain one."""
    has_unit_effects = estimator.sample.absorbs_unit and estimator.within is not None
    if has_unit_effects and estimator.kind.conditional:
        dynamic = bool(estimator.mean_regression.lags)
        if dynamic or not instrumented:
            try:
                return _Tuned(estimator)
            except EstimationError:
                # The units are too short to tune it on.
                pass
    return _LocationScale(estimator, instrumented)


class _Tuned:
    """The working model of the correction by simulation."""

    def __init__(self, estimator: Estimator) -> None:
        self._model = WorkingModel(estimator)
        self.correlation: float | None = self._model.errors.correlation
        self.assumption = (
            "the regressors move the outcome's location and scale, each unit has its own level and "
            "scale, and all units share one shape of error distribution"
        )
        if estimator.mean_regression.lags:
            self.assumption += ". Lags of the outcome follow the simulated outcome"

    def sample(self, scores: Floats, rng: np.random.Generator) -> PanelData:
        return self._model.sample(scores)

    def true_slopes(self, q: float) -> Floats:
        return self._model.true_slopes(q)


class _LocationScale:
    r"""The mean regression, with errors drawn from its residuals (Machado and Santos Silva 2019).

    .. math:: y = x' \beta + (x' \gamma) \, e, \qquad \beta(q) = \beta + \gamma \, Q_e(q)

    The scale is constant for an estimator that this model would not suit. With instruments, the
    endogenous regressors are drawn again from their first stage, as correlated with e as they were.
    """

    correlation: float | None = None

    def __init__(self, estimator: Estimator, instrumented: bool) -> None:
        self._sample = sample = estimator.sample
        self._regression = regression = estimator.mean_regression
        self._conditional = estimator.kind.conditional
        resid = regression.resid
        self._location = sample.outcome - resid
        self._scale = np.full(len(resid), np.abs(resid).mean())
        self.assumption = "the regressors shift the outcome's whole distribution"
        if not self._conditional:
            # A shift would move the population's quantile by an amount that is not known.
            self._location = np.zeros(len(resid))
            self.assumption = "the regressors have no effect"
        elif estimator.within is None and estimator.kind.absorbs and not sample.n_endogenous:
            self._scale = self._fitted_scale(np.abs(resid))
            self.assumption = "the regressors move the outcome's location and scale"
        self._levels = (np.arange(_NODES) + 0.5) / _NODES
        self._quantiles = np.quantile(resid / self._scale, self._levels)
        self._first_stage_errors = self._first_stage_residuals() if instrumented else None
        if instrumented:
            self.assumption += ". The endogenous regressors are drawn again from their first stage"

    def _fitted_scale(self, sizes: Floats) -> Floats:
        """Regress the residuals' sizes, and flatten the fit until it is positive everywhere."""
        mean = sizes.mean()
        line = sizes - self._regression.regress(sizes)[1] - mean
        room = (1 - _LEAST_SCALE) * mean
        return mean + line * room / max(-line.min(), room)

    def _first_stage_residuals(self) -> Floats:
        regression = self._regression
        instruments = regression.instruments.x
        within = regression.within_regressors[-self._sample.n_endogenous :]
        coefficients = inner(within * self._sample.weights, instruments) / within.shape[1]
        return within - linear_combination(coefficients, instruments)

    def sample(self, scores: Floats, rng: np.random.Generator) -> PanelData:
        from scipy.special import ndtr

        errors = self._scale * np.interp(ndtr(scores), self._levels, self._quantiles)
        outcome = self._location + errors
        if self._first_stage_errors is None:
            return replace(self._sample, outcome=outcome)
        resid = self._regression.resid
        response = self._first_stage_errors @ resid / (resid @ resid)
        unrelated = self._first_stage_errors - np.outer(response, resid)
        drawn = np.outer(response, errors) + unrelated * rng.choice([-1.0, 1.0], len(errors))
        change = drawn - self._first_stage_errors
        regressors = self._sample.regressors.copy()
        regressors[-len(change) :] += change
        outcome += self._regression.slopes[-len(change) :] @ change
        return replace(self._sample, outcome=outcome, regressors=regressors)

    def true_slopes(self, q: float) -> Floats:
        if not self._conditional:
            regressors = self._sample.regressors
            return np.where(np.ptp(regressors, axis=1) > 0, 0.0, np.nan)
        quantile = self._location + self._scale * np.interp(q, self._levels, self._quantiles)
        return self._regression.regress(quantile)[0]
