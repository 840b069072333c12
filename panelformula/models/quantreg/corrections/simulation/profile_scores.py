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
from panelformula.linalg.products import gram, inner, linear_combination
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.corrections.simulation.trial import Trial, draws_needed
from panelformula.models.quantreg.corrections.simulation.working_model import Draw, WorkingModel
from panelformula.models.quantreg.estimators.base import Kind, Tuning
from panelformula.solvers.unit_fits import UnitQuantiles

# Each Newton step closes over four fifths of the distance, so three on the first draw bring a bias
# of a hundred standard errors within the reach of the averaged steps.
_FIRST_STEPS = 3
# For derivatives, in spreads of the errors around the quantile. It reorders one observation in ten.
_NUDGE = 0.15
# A draw of the panel's size has a noise of 0.2 standard errors in a long static panel, and up to
# 0.9 in a short dynamic one. This many bound the cost.
_MOST_DRAWS = 32


def has_profile_scores(model: WorkingModel, tuning: Tuning) -> bool:
    """Say whether the estimator minimises the check loss, or nearly, over one intercept a unit."""
    estimator = model.estimator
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
    """A draw, with the work that all quantiles share.

    Attributes
    ----------
    control_columns : (r, n) array
        What multiplies the control's scores. With lags, they are linear in the errors.
    mean_error : (r, n_units) array
        With lags, each unit's part of the error of least squares, less its own control.
    """

    def __init__(self, model: WorkingModel, number: int) -> None:
        self.draw = draw = model.draw(number)
        units = model.copies.units
        self.control_columns = draw.exogenous
        self.mean_error = np.zeros((len(draw.columns), 1))
        if not model.lags:
            return
        self.control_columns = model.unit_demeaned(model.linear_moves(draw))
        errors = draw.scales * draw.errors
        weights = model.copies.data.weights
        sums = units.sum(draw.columns - model.unit_demeaned(draw.moves), weights * errors)
        sums += model.nickell_terms(errors**2)
        # The mean regression may have weighted volatile units down.
        mean_weights = model.regression.data.weights.take(model.copies.rows)
        sums *= units.sum(mean_weights) / units.sum(weights)
        self.mean_error = np.linalg.inv(gram(draw.columns, mean_weights)) @ sums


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
        if model.lags:
            self._nickell_terms = model.nickell_terms(model.scales)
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

    def control(self, sample: _Sample, q: float) -> tuple[Floats, Floats]:
        r"""Return the scores of :math:`\varepsilon` itself, (n,), and their sums' means, (r, N).

        Without lags an observation's place in its unit is all that predicts its score, and that
        is taken out. With lags the errors are exchangeable, so a score has one covariance with
        its own error, and another with each of the rest.
        """
        copies = self.model.copies
        errors = sample.draw.errors
        scores = _scores(self._unweighted, errors.copy(), q)
        means = np.zeros((len(sample.control_columns), 1))
        if self.model.lags:
            covariances = copies.units.sum(scores, errors) / np.maximum(copies.units.sizes - 1, 1)
            means = self._nickell_terms * covariances
        elif self.model.errors.correlation:
            scores = copies.net_of_place(scores, self.model.errors.correlation)
        scores *= self.weights
        return scores, means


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

        control, means = scores.control(first, q)
        control_sums = self.model.copies.units.sum(first.control_columns, control) - means
        control_total = control_sums.sum(axis=1)
        for _ in range(_FIRST_STEPS):
            profiled = scores(self._residuals(draw), q)
            self.bias += self._inverse @ (inner(draw.exogenous, profiled) - control_total)
        self.mean_error = first.mean_error.sum(axis=1)
        self.n_done = 1
        self._measure_noise(first, profiled, control_sums)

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
        spread = float(np.ptp(self.model.errors.from_normal(normal + np.array([-0.5, 0.5]))))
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

    def _measure_noise(self, first: _Sample, profiled: Floats, control_sums: Floats) -> None:
        """Split the first draw's noise among its units, and settle the number of draws."""
        copies = self.model.copies
        to_slopes = self.model.estimator.basis.to_slopes
        influence = to_slopes @ self._inverse @ copies.units.sum(first.draw.exogenous, profiled)
        self.standard_errors = np.linalg.norm(influence, axis=1) * np.sqrt(copies.n_copies)
        self.noise = influence - to_slopes @ self._inverse @ control_sums
        self.mean_noise = to_slopes @ (first.mean_error - first.mean_error.mean(axis=1)[:, None])
        self.n_draws = draws_needed(self.model, self.noise, self.standard_errors, _MOST_DRAWS)

    def step(self, sample: _Sample) -> None:
        """Average in the Newton step of another draw."""
        draw = sample.draw
        profiled = self.scores(self._residuals(draw), self.q)
        control, means = self.scores.control(sample, self.q)
        if self.model.lags:
            total = inner(draw.exogenous, profiled) - inner(sample.control_columns, control)
        else:
            total = inner(draw.exogenous, np.subtract(profiled, control, out=profiled))
        self.n_done += 1
        self.bias += self._inverse @ (total + means.sum(axis=1)) / self.n_done
        self.mean_error += (sample.mean_error.sum(axis=1) - self.mean_error) / self.n_done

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
