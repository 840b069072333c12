"""A working model of the panel at hand, tuned by indirect inference (Gouriéroux et al. 1993)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.groups import Groups
from panelformula.linalg.period_grid import PeriodGrid
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.corrections.simulation import error_model
from panelformula.models.quantreg.corrections.simulation.copies import copied_units, stack_copies
from panelformula.models.quantreg.corrections.simulation.error_model import (
    CLIP,
    ErrorModel,
    Summarizer,
    Summary,
)
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.mean.lagged_outcomes import LEAST_SCALE, calendar_positions
from panelformula.models.quantreg.mean.nickell import LONGEST_GAP
from panelformula.solvers.unit_fits import UnitQuantiles

# Tuning steps. The distribution is deconvolved step by step, so more would fit its noise. A large
# panel has less noise, and there the shape and the spread of scales, which are slow to part, go on
# with up to this share of their last step. Twice as much overshot on heavy tails.
_STEPS, _MOMENTUM = 8, 0.35
# The observations at which that share starts to rise, and is reached.
_NOISY, _PRECISE = 2_000, 20_000
# Enough for two panels never to share a seed.
_SEED_BITS = 64
# Residuals blur the errors' distribution, and show little but its skew and its tails.
_DEGREE = 3
# Units for each regressor whose mean may predict their scales: the usual ten a coefficient.
_UNITS_A_COLUMN = 10
# In a unit's median absolute residuals: five normal standard deviations.
_OUTLIER = 7.5
# The most that a typical move of one regressor changes the scale by, in mean scales.
_STEEPEST = 2.5


class Draw(NamedTuple):
    """Errors, their scales, how far the lags moved from the data's, and the within regressors.

    `exogenous` are those regressors less what no instrument explains of them.
    """

    errors: Floats
    scales: Floats
    moves: Floats
    columns: Floats
    exogenous: Floats


class WorkingModel:
    """Copies of the panel with its own regressors, gaps, weights and first values, and new errors.

    The random numbers, and the order in which units are dealt them, depend on the data alone.

    Attributes
    ----------
    stack, within, rows
        The stacked copies, their fixed effects, and the observation that each is a copy of.
    errors, draw
        The tuned model of the errors, and the draw that matches the data.
    target, reached
        The data's statistics, and the draw's.
    jacobian
        How the statistics' `slopes` move with the scale's.
    """

    def __init__(self, estimator: Estimator) -> None:
        data, regression = estimator.sample, estimator.dynamic_regression
        units, loadings = data.units, estimator.effects.block_size
        assert units is not None and estimator.within is not None
        if not estimator.basis.kept.any():
            raise EstimationError('The simulation needs a regressor. Use "jackknife".')
        if units.sizes.max() < loadings + 2:
            raise EstimationError(
                "The units are too short for the jackknife or the simulation, which needs some "
                f"with {loadings + 2} observations or more, and the longest has "
                f"{units.sizes.max()}."
            )
        self.estimator, self.lags = estimator, regression.lags
        self.slopes, resid = regression.adjusted.slopes.value, regression.adjusted.resid
        members = copied_units(estimator)
        self.rows = rows = units.rows(members)
        self.copies = len(rows) / len(resid)
        self.stack, self.within = stack_copies(estimator, rows, Groups(units.sizes[members]))
        assert self.stack.units is not None
        self._columns = estimator.basis.x.take(rows, axis=1)
        self._scalers = self._columns
        if estimator.kind.shared_effects and data.effects:
            # Such an estimator also learns from what the further fixed effects take of a regressor.
            own = data.regressors - units.spread(units.mean(data.regressors, data.weights))
            self._scalers = linear_combination(estimator.basis.to_slopes.T, own).take(rows, axis=1)
        self.exogenous = _exogenous_parts(estimator)
        self._endogenous = (
            (estimator.basis.x - self.exogenous).take(rows, axis=1) if data.n_endogenous else None
        )
        self._grid = PeriodGrid(self.stack.units, calendar_positions(self.stack), LONGEST_GAP)
        self._shocks = _generator(estimator, rows).standard_normal(self._grid.size)
        self._base = self._without_errors()[rows] if self.lags else np.zeros(0)

        resid = resid if self.lags else _without_outliers(estimator, resid)
        scores, none = error_model.normal_scores(len(resid)), np.zeros(units.count)
        summarize = Summarizer(data, loadings, none, none, scores)
        own = summarize.log_scales(resid)
        summarize.guess = _predict_scales(data, self.lags.columns, own, summarize.freedom)
        own -= summarize.guess
        variance = _true_variance(own, summarize.freedom)
        summarize.trust = error_model.reliability(variance, summarize.freedom)
        self.target, self._own = summarize(resid, self.exogenous), own[members]
        self._summarize = Summarizer(
            self.stack, loadings, summarize.guess[members], summarize.trust[members], scores
        )
        level = float(np.average(summarize.guess, weights=summarize.freedom))
        self._limits = _STEEPEST * np.exp(level) / _typical_moves(estimator)
        flat = np.zeros(len(self._columns))
        self.errors = ErrorModel(scores, self.target.quantiles, 0.0, variance, flat, 0.0)
        self._tune()

    @property
    def scale_slopes(self) -> Floats:
        """The scale's slopes, in the regressors' own units."""
        return self.estimator.basis.to_slopes @ self.errors.slopes

    def panel(self) -> tuple[PanelData, Floats]:
        """Return the simulated panel, and its outcome net of the true, centred fixed effects."""
        stack, draw, p = self.stack, self.draw, len(self.slopes)
        noise = draw.scales * draw.errors
        if not self.lags:
            # The estimators are equivariant, so slopes and fixed effects of zero serve for any.
            return replace(stack, outcome=noise), noise
        extra = [] if stack.instruments is None else [stack.instruments]
        columns = np.vstack([stack.regressors, *extra])
        columns[self.lags.columns] += draw.moves
        outcome = stack.outcome + self._base + noise + self.lags.pick(self.slopes) @ draw.moves
        instruments = columns[p:] if extra else None
        panel = replace(stack, outcome=outcome, regressors=columns[:p], instruments=instruments)
        net = self.slopes @ columns[:p] + noise
        return panel, net + np.average(outcome - net, weights=stack.weights)

    def predetermined(self) -> Floats:
        """Return the draw's regressors net of the fixed effects, without using later errors."""
        if not self.lags:
            return self.draw.exogenous
        expected = self.lags.propagate(self._grid, self.slopes, self._base)
        moves = self.draw.moves - expected + self.within.residuals(expected)
        return self._instrumented(self._with_moves(moves))

    def _instrumented(self, columns: Floats) -> Floats:
        return columns if self._endogenous is None else columns - self._endogenous

    def _with_moves(self, moves: Floats) -> Floats:
        own = self.lags.columns < len(self.slopes)
        mix = self.estimator.basis.to_slopes[self.lags.columns[own]].T
        return self._columns + linear_combination(mix, moves[own])

    def _without_errors(self) -> Floats:
        """Return what takes the data's errors out of the outcome, and the noise out of its effects.

        Estimated unit effects are too spread out, which would hide bias. What the first values and
        the other regressors do not explain of them is shrunk to its true variance.
        """
        regression = self.estimator.dynamic_regression
        data, resid = regression.data, regression.adjusted.resid
        units, own = data.units, self.lags.columns[self.lags.columns < len(self.slopes)]
        assert units is not None
        if self.estimator.effects.factors is not None:
            return -resid
        assert regression.within is not None
        effects = regression.within.regress(data.outcome - self.slopes @ data.regressors)[1][0]
        index = np.delete(self.slopes, own) @ np.delete(data.regressors, own, axis=0)
        ends = index[units.starts], index[units.starts + units.sizes - 1]
        known = np.vstack([*data.regressors[own][:, units.starts], units.mean(index), *ends])
        mass = units.sum(data.weights)
        rest = effects - _fitted(known, effects, mass)
        noise = inner(data.weights, resid**2) / (units.sizes - 1).sum() / units.sizes
        variance = max(np.average(rest**2 - noise, weights=mass), 0.0)
        return units.spread(rest * (np.sqrt(variance / (variance + noise)) - 1)) - resid

    def _simulate(self) -> tuple[Draw, Summary]:
        model = self.errors
        errors = model.errors(self._grid.autoregression(self._shocks, model.correlation))
        scales = model.scales(self._summarize, self._own, self._scalers)
        draw = Draw(errors, scales, np.zeros(0), self._columns, self._instrumented(self._columns))
        if self.lags:
            scaling = self.scale_slopes, errors, scales
            shocks = self._base + scales * errors
            moves = self.lags.propagate(self._grid, self.slopes, shocks, scaling)
            widened = scales + self.lags.pick(self.scale_slopes) @ moves
            columns = self._with_moves(self.within.residuals(moves))
            draw = Draw(
                errors,
                np.maximum(widened, LEAST_SCALE * scales),
                moves,
                columns,
                self._instrumented(columns),
            )
        resid = draw.scales * errors
        resid -= self.within.fit(resid).fitted
        if not self.lags:
            # As the data's residuals did, which matters where regressors are many.
            slopes = inner(self._columns, self.stack.weights * resid) / len(resid)
            resid -= linear_combination(slopes, self._columns)
        return draw, self._summarize(resid, draw.exogenous)

    def _tune(self) -> None:
        """Move each parameter by what its own statistic lacks, holding the random numbers fixed."""
        target, length = self.target, self.estimator.sample.mean_length
        # Past this a unit has under two independent errors, and nothing tells them from its effect.
        self.most_correlation = 0.0 if self.lags else max(1 - 1.5 / length, 0.5)
        bounds = -min(self.most_correlation, 0.8), self.most_correlation
        first = np.clip((target.autocorrelation * length + 1) / max(length - 1, 1), *bounds)
        self.errors = replace(self.errors, correlation=float(first)).normalized()
        basis, before, size = self.estimator.basis, self.errors, np.log(len(target.scales))
        momentum = float(np.interp(size, np.log([_NOISY, _PRECISE]), [0.0, _MOMENTUM]))
        for step in range(_STEPS):
            (self.draw, self.reached), model = self._simulate(), self.errors
            if step in (0, _STEPS // 2):
                self.jacobian = self._slope_jacobian()
            now = self.reached
            slopes = model.slopes + np.linalg.solve(self.jacobian, target.slopes - now.slopes)
            slopes = (basis.to_slopes @ slopes)[basis.kept].clip(-self._limits, self._limits)
            lacking = (target.autocorrelation - now.autocorrelation) * (1 + 2 / length)
            shape = _smoothed(model.scores, target.quantiles - now.quantiles)
            spread = target.spread - now.spread + momentum * (model.variance - before.variance)
            self.errors = ErrorModel(
                model.scores,
                model.quantiles + shape + momentum * (model.quantiles - before.quantiles),
                model.level + target.level - now.level,
                max(model.variance + spread, 0.0),
                np.linalg.solve(basis.to_slopes[basis.kept], slopes),
                float(np.clip(model.correlation + lacking, *bounds)),
            ).normalized()
            # The first step is long and mostly right, so it is not carried on.
            before = model if step else self.errors
        self.draw, self.reached = self._simulate()

    def _slope_jacobian(self) -> Floats:
        draw, now, weights = self.draw, self.reached, self.stack.weights
        pull = weights * np.sign(now.standardized) * (np.abs(now.standardized) < CLIP) / now.scales
        moved = self.within.residuals(draw.columns * draw.errors)
        matrix = inner(draw.exogenous * pull, moved) / len(weights)
        # A direction in which the scale leaves no trace gets a tenth of an untouched one's.
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        untouched = inner(draw.exogenous * (weights / now.scales), draw.exogenous) / len(weights)
        least = np.einsum("ab,ac,cb->b", vectors, untouched, vectors) / 10
        return (vectors * np.maximum(values, least)) @ vectors.T


def _generator(estimator: Estimator, rows: Ints) -> np.random.Generator:
    """Seed the random numbers by which of the first residuals are large.

    With one seed for all data, panels of one design would share the simulation's noise as a bias.
    """
    size = np.abs(estimator.mean_regression.resid[rows[:_SEED_BITS]])
    # No residual of round data is tied with this share of their mean.
    return np.random.default_rng(np.packbits(size > size.mean() * np.pi / 4))


def _smoothed(scores: Floats, step: Floats) -> Floats:
    """Keep the part of a step that a polynomial follows, trusting the tails' nodes less."""
    return np.polyval(np.polyfit(scores, step, _DEGREE, w=np.exp(-(scores**2) / 4)), scores)


def _exogenous_parts(estimator: Estimator) -> Floats:
    """Return the basis less what no instrument explains. Simulated lags are exogenous."""
    regression, basis = estimator.mean_regression, estimator.basis
    if not estimator.sample.n_endogenous:
        return basis.x
    kept = np.flatnonzero(basis.kept)
    mix = basis.to_slopes[kept].T
    mix = (mix * ~np.isin(kept, regression.lags.columns)) @ np.linalg.inv(mix)
    return basis.x - linear_combination(mix, basis.x - regression.fitted_basis)


def _without_outliers(estimator: Estimator, resid: Floats) -> Floats:
    """Pull in far outliers, which would sway least squares but not the bias of a quantile."""
    units, within, x = estimator.sample.units, estimator.within, estimator.basis.x
    assert units is not None and within is not None
    medians = UnitQuantiles(units, np.ones(len(resid)))
    for _ in range(_STEPS if np.abs(resid).max() > 2 * _OUTLIER * np.median(np.abs(resid)) else 0):
        centred = resid - units.spread(medians.quantiles(resid, 0.5))
        own = medians.quantiles(np.abs(centred), 0.75)
        limit = _OUTLIER * units.spread(np.maximum(own, np.median(own) or own.mean()))
        excess = centred - centred.clip(-limit, limit)
        if np.abs(excess).sum() <= 1e-3 * np.abs(centred).sum():
            break
        excess -= within.fit(excess).fitted
        resid = (
            resid
            - excess
            + linear_combination(inner(x, estimator.weights * excess), x) / len(resid)
        )
    return resid


def _fitted(columns: Floats, values: Floats, weights: Floats | Ints) -> Floats:
    """Return the weighted least-squares fit of one value a unit on a constant and these columns."""
    mean, root = np.average(values, weights=weights), np.sqrt(weights)
    centred = columns - np.average(columns, axis=1, weights=weights)[:, None]
    sizes = np.linalg.norm(centred, axis=1)
    varied = sizes > 1e-9 * np.linalg.norm(columns, axis=1)
    centred = centred[varied] / sizes[varied, None]
    return mean + np.linalg.lstsq((centred * root).T, (values - mean) * root, 1e-7)[0] @ centred


def _predict_scales(data: PanelData, lags: Ints, log_scales: Floats, freedom: Floats) -> Floats:
    assert data.units is not None
    enough = data.units.count >= _UNITS_A_COLUMN * (len(data.regressors) + 1)
    means = data.units.mean(data.regressors) if enough else np.empty((0, data.units.count))
    # A lag's mean holds the very errors whose scale is wanted, so its first value stands in.
    own = lags[lags < len(means)]
    means[own] = data.regressors[own][:, data.units.starts]
    return _fitted(means, log_scales, freedom)


def _true_variance(own: Floats, freedom: Floats) -> float:
    """Return the variance of the units' log scales, less that of their noise."""
    noise = 1 / error_model.reliability(1.0, freedom) - 1
    return max(float(np.average(own**2 - noise, weights=freedom)), 0.0)


def _typical_moves(estimator: Estimator) -> Floats:
    """Return how far each regressor moves, net of all the others, where it moves at all."""
    mix = estimator.basis.to_slopes[estimator.basis.kept]
    alone = linear_combination(mix, estimator.basis.x)
    return 1 / np.abs(alone, out=alone).mean(axis=1)
