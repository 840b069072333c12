r"""The bias of a quantile regression with unit intercepts, found without refitting it.

Let :math:`r_{it}(v)` be the check loss's score once each unit's own quantile is taken out of v,
which takes one sort. The slopes' bias B is the root of the expected profile score,

.. math::
    E \sum_{it} w_{it} \, \tilde x_{it} \, r_{it}(\sigma (\varepsilon - Q_\varepsilon(q))
    - \tilde x' B) = 0.

Each draw gives one Newton step towards it, and the steps are averaged. Most of a draw's noise is
in the ranks of :math:`\varepsilon` itself, so their score, whose mean is known, is subtracted.
Smoothing the loss at the default bandwidth changes this bias by about 1%, and is left out.
"""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist

import numpy as np

from panelformula._typing import Floats
from panelformula.inference.influence import Statistic
from panelformula.linalg.groups import Groups, constant_within
from panelformula.linalg.products import inner, linear_combination
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.simulation.trial import Trial, draws_needed
from panelformula.models.quantreg.corrections.simulation.working_model import Draw, WorkingModel
from panelformula.models.quantreg.estimators.base import Estimator, Kind, Tuning
from panelformula.solvers.unit_fits import UnitQuantiles

# Each Newton step closes over four fifths of the distance, so three on the first draw bring a bias
# of a hundred standard errors within the reach of the averaged steps.
_FIRST_STEPS = 3
# For derivatives, in spreads of the errors around the quantile. It reorders one observation in ten.
_NUDGE = 0.15
# A draw of the panel's size has a noise of 0.2 to 0.6 standard errors, and this many of them bring
# the worst under 0.15.
_MOST_PANELS = 20


def has_profile_scores(model: WorkingModel, tuning: Tuning) -> bool:
    """Say whether the estimator minimises the check loss, or nearly, over one intercept a unit."""
    estimator: Estimator = model.estimator
    if estimator.kind is not Kind.FREE or estimator.on_a_line:
        return False
    if estimator.effects.factors is not None or tuning.bandwidth or tuning.kernel:
        return False
    return not (model.lags and estimator.sample.n_endogenous)


def run_trials(model: WorkingModel, quantiles: Sequence[float]) -> list[Trial]:
    """Return the bias at each quantile. They share their draws, but each stops by itself."""
    scores = ProfileScores(model)
    n = len(model.copies.rows)
    searches = map_threads(partial(RootSearch, scores, _Sample(model, 0)), quantiles, n)
    for number in range(1, max(search.n_draws for search in searches)):
        unfinished = [search for search in searches if number < search.n_draws]
        map_threads(partial(RootSearch.step, sample=_Sample(model, number)), unfinished, n)
    return [search.trial() for search in searches]


class _Sample:
    """A draw, with the work that all quantiles share."""

    def __init__(self, model: WorkingModel, number: int) -> None:
        self.draw = draw = model.draw(number)
        #: The columns that multiply the control's scores.
        self.control_columns = draw.exogenous
        #: The error of least squares on the basis, and what turns its normal equations into it.
        self.mean_error = np.zeros(len(draw.columns))
        if model.lags:
            self.control_columns = model.linear_in_errors(draw)
            weights = model.regression.data.weights.take(model.copies.rows)
            weighted = draw.columns * weights
            self.inverse = np.linalg.inv(inner(weighted, draw.columns))
            self.weighted_errors = weights * draw.scales * draw.errors
            self.mean_error = self.inverse @ inner(draw.columns, self.weighted_errors)


class ProfileScores:
    """Computes each observation's weighted score on the copies, with fixed effects profiled out."""

    def __init__(self, model: WorkingModel) -> None:
        self.model = model
        self.weights = model.copies.data.weights
        units = model.copies.units
        self._unweighted = UnitQuantiles(units, np.ones(len(self.weights)))
        self._by_unit = self._unweighted
        if not constant_within(units.codes, self.weights):
            self._by_unit = UnitQuantiles(units, self.weights)
        self._by_level = []
        for codes in model.copies.costly_effects:
            order = np.argsort(codes, kind="stable")
            levels = Groups.from_codes(codes[order])
            self._by_level.append((order, UnitQuantiles(levels, self.weights[order])))

    def __call__(self, resid: Floats, q: float) -> Floats:
        """Return the scores. Each set of fixed effects adds its own bias, to first order.

        That is the expansion of Fernández-Val and Weidner (2016).
        """
        scores = _scores(self._by_unit, resid.copy(), q)
        for order, by_level in self._by_level:
            scores[order] += _scores(by_level, resid.take(order), q)
            scores -= q - (resid < 0)
        scores *= self.weights
        return scores

    def control(self, draw: Draw, q: float) -> Floats:
        r"""Return the scores of :math:`\varepsilon` itself, less what the regressors can predict.

        Without lags that is only the effect of an observation's place in its unit. With lags it is
        the part that is linear in the errors: the rest is unrelated to each of them, since
        independent errors are exchangeable.
        """
        copies = self.model.copies
        scores = _scores(self._unweighted, draw.errors.copy(), q)
        if self.model.lags:
            units = copies.units
            demeaned = copies.demeaned(draw.errors)
            products = np.bincount(units.sizes, units.sum(scores, demeaned))
            squares = np.bincount(units.sizes, units.sum(demeaned, demeaned))
            scores -= demeaned * units.spread((products / (squares + 1e-300))[units.sizes])
        elif self.model.errors.correlation:
            scores = copies.net_of_place(scores, self.model.errors.correlation)
        scores *= self.weights
        return scores


def _scores(by_group: UnitQuantiles, resid: Floats, q: float) -> Floats:
    """Return the scores that each group's own quantile leaves. `resid` is overwritten."""
    return by_group.fit(resid, np.empty_like(resid), q, None).score


class RootSearch:
    """One quantile's running estimate of the bias, on the orthonormal regressors."""

    def __init__(self, scores: ProfileScores, first: _Sample, q: float) -> None:
        self.scores = scores
        self.model = scores.model
        self.q = q
        self.quantile = self.model.errors.quantile(q)
        draw = first.draw
        self.bias = np.zeros(len(draw.columns))
        density, self.shrinkage = self._derivatives(draw)
        hessian = inner(draw.exogenous * (density * scores.weights / draw.scales), draw.columns)
        self._inverse = np.linalg.pinv(hessian, 1e-12)

        control = scores.control(draw, q)
        control_total = inner(first.control_columns, control)
        for _ in range(_FIRST_STEPS):
            profiled = scores(self._residuals(draw), q)
            self.bias += self._inverse @ (inner(draw.exogenous, profiled) - control_total)
        self.mean_error = first.mean_error.copy()
        self.n_done = 1
        self._measure_noise(first, profiled, control)

    def _residuals(self, draw: Draw) -> Floats:
        resid = draw.errors - self.quantile
        resid *= draw.scales
        resid -= linear_combination(self.bias, draw.columns)
        return resid

    def _derivatives(self, draw: Draw) -> tuple[float, float]:
        r"""Return the profile score's slope, and the bias for each unit of :math:`\gamma`.

        Both come from the scores' response to a regressor of random signs, which moves first the
        errors' location and then their scale.
        """
        copies = self.model.copies
        normal = NormalDist().inv_cdf(self.q)
        spread = np.ptp(self.model.errors.from_normal(normal + np.array([-0.5, 0.5])))
        step = _NUDGE * max(spread, _NUDGE)
        signs = copies.demeaned(np.sign(copies.normals(0)))
        resid = self._residuals(draw)

        def response(change: Floats) -> float:
            difference = self.scores(resid + change, self.q) - self.scores(resid - change, self.q)
            return float(inner(signs, difference))

        # Units too short to tell anything would leave a slope of zero.
        size = 2 * inner(self.scores.weights, signs**2)
        slope = max(response(step * signs * draw.scales) / step, 1e-3 * size)
        return slope / size, response(_NUDGE * signs * resid) / _NUDGE / slope

    def _measure_noise(self, first: _Sample, profiled: Floats, control: Floats) -> None:
        """Split the first draw's noise among its units, and settle the number of draws."""
        copies = self.model.copies
        to_slopes = self.model.estimator.basis.to_slopes
        columns = first.draw.exogenous
        influence = to_slopes @ self._inverse @ copies.units.sum(columns, profiled)
        controls = to_slopes @ self._inverse @ copies.units.sum(first.control_columns, control)
        self.standard_errors = np.linalg.norm(influence, axis=1) * np.sqrt(copies.n_copies)
        self.noise = influence - controls
        self.mean_noise = np.zeros_like(self.noise)
        if self.model.lags:
            resid = first.weighted_errors
            sums = copies.units.sum(columns, resid)
            self.mean_noise = to_slopes @ first.inverse @ (sums - sums.mean(axis=1, keepdims=True))
        most = int(np.ceil(_MOST_PANELS / min(copies.n_copies, 1.0)))
        noise = self.noise - self.mean_noise
        self.n_draws = draws_needed(self.model, noise, self.standard_errors, most)

    def step(self, sample: _Sample) -> None:
        """Average in the Newton step of another draw."""
        draw = sample.draw
        profiled = self.scores(self._residuals(draw), self.q)
        control = self.scores.control(draw, self.q)
        if self.model.lags:
            total = inner(draw.exogenous, profiled) - inner(sample.control_columns, control)
        else:
            total = inner(draw.exogenous, np.subtract(profiled, control, out=profiled))
        self.n_done += 1
        self.bias += self._inverse @ total / self.n_done
        self.mean_error += (sample.mean_error - self.mean_error) / self.n_done

    def trial(self) -> Trial:
        """Return the result, in the regressors' own units."""
        to_slopes = self.model.estimator.basis.to_slopes
        share = 1 / np.sqrt(self.n_done)
        least_squares = Statistic(to_slopes @ self.mean_error, share * self.mean_noise)
        return Trial(
            Statistic(to_slopes @ self.bias, share * self.noise),
            least_squares if self.model.lags else None,
            self.standard_errors,
            self.quantile,
            np.full(len(to_slopes), self.shrinkage),
            self.quantile * self.model.scale_slopes,
        )
