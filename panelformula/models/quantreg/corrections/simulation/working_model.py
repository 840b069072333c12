r"""A working model of the panel at hand, tuned by indirect inference (Gouriéroux et al. 1993).

.. math:: y_{it} = \alpha_{it} + x_{it}' b + (s_i + \tilde x_{it}' \gamma) \, \varepsilon_{it}

Its slopes at the quantile q are :math:`b + \gamma Q_\varepsilon(q)`. b is least squares, free of
any Nickell bias. The errors' parameters are moved until the residuals of a draw look like the
data's.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.linalg.period_grid import PeriodGrid
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.corrections.base import too_short
from panelformula.models.quantreg.corrections.simulation import error_model
from panelformula.models.quantreg.corrections.simulation.copies import Copies
from panelformula.models.quantreg.corrections.simulation.error_model import (
    CLIP,
    ErrorModel,
    Summarizer,
)
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.mean.lagged_outcomes import (
    LEAST_SCALE,
    NO_LAGS,
    calendar_positions,
)
from panelformula.models.quantreg.mean.nickell import LONGEST_GAP
from panelformula.models.quantreg.mean.regression import MeanRegression
from panelformula.solvers.unit_fits import UnitQuantiles

# The first steps of tuning, and the last ones. Every step has a new draw, and in the last ones the
# scale's slopes move by a falling share of what they lack, which averages the draws' noise.
_FIRST_STEPS = 3
_LAST_GAINS = (1, 1 / 2, 1 / 3, 1 / 4, 1 / 5)
# The distribution's tails and the spread of the units' scales are slow to part, the more so in
# short units. In a small panel, going on would only fit the data's noise. Between these sizes a
# panel earns further steps, and each step also repeats a share of the one before.
# `tests.replication.simulation model-error` has the designs on which these were chosen.
_NOISY = 2_000
_PRECISE = 20_000
_LENGTHS = (5, 10, 20)
_FURTHER_STEPS = (7, 3, 0)
_MOMENTUM = 0.35
# More than the steps of tuning, whose draws are numbered from -1 down.
_FIRST_DRAW = 32
# Residuals blur the errors' distribution, and show little but its skew and its tails.
_DEGREE = 3
# Units for each regressor whose mean may predict their scales: the usual ten a coefficient.
_UNITS_A_COLUMN = 10
# In upper quartiles of a unit's absolute residuals, and the most rounds of pulling them in.
_OUTLIER = 7.5
_OUTLIER_ROUNDS = 8


class Draw(NamedTuple):
    r"""One draw on the copies.

    Attributes
    ----------
    errors, scales : (n,) arrays
        :math:`\varepsilon`, and what multiplies it.
    columns, exogenous : (r, n) arrays
        The orthonormal regressors net of the fixed effects, and the part that instruments explain.
    moves : (d, n) array
        How far the lagged outcomes are from the data's.
    """

    errors: Floats
    scales: Floats
    columns: Floats
    exogenous: Floats
    moves: Floats


class WorkingModel:
    """The panel's own regressors, gaps, weights and first values, with new errors.

    Parameters
    ----------
    horizon
        That of a local projection. Its feedback is taken out of b by a formula, so the draws hold
        every regressor fixed.

    Attributes
    ----------
    regression, location
        The mean regression, and its slopes b with their influence and residuals.
    lags
        The lagged outcomes, which each draw runs on anew.
    errors, scales
        The tuned model of the errors, and their scales on the copies at the data's own lags.
    observed, simulated
        The statistics of the data's residuals, and of the last draw's.
    """

    def __init__(self, estimator: Estimator, horizon: int | None = None) -> None:
        _require_enough_data(estimator)
        self.estimator = estimator
        self.is_projection = estimator.mean_regression.models_feedback(horizon)
        if self.is_projection:
            self.regression = estimator.mean_regression
            self.lags = NO_LAGS
        else:
            self.regression = estimator.dynamic_regression
            self.lags = self.regression.lags
        self.location = self.regression.unbiased(horizon)
        self.slopes = self.location.slopes.value

        self.copies = Copies(estimator)
        rows = self.copies.rows
        self._exogenous = _exogenous_parts(estimator)
        self._columns = estimator.basis.x.take(rows, axis=1)
        self._endogenous = None
        if estimator.sample.n_endogenous:
            self._endogenous = self._columns - self._exogenous.take(rows, axis=1)
        self._scale_columns = _scale_columns(estimator)
        self._without_errors = self._remove_errors()[rows] if self.lags else np.zeros(0)

        # Past this a unit has under two independent errors, and nothing tells them from its effect.
        self.most_correlation = max(1 - 1.5 / estimator.sample.mean_length, 0.5)
        if self.lags or not self.regression.has_time_order:
            self.most_correlation = 0.0
        self._tune(self._first_guess())

    @property
    def scale_slopes(self) -> Floats:
        r""":math:`\gamma`, in the regressors' own units, (p,)."""
        return self.estimator.basis.to_slopes @ self.errors.slopes

    def sample_scales(self) -> Floats:
        """Return the scale of each observation's error, (n,), at the data's own lags.

        A unit whose scale would reach zero is raised whole, so that its quantiles stay linear.
        """
        units = self.regression.units
        line = linear_combination(self.errors.slopes, self._scale_columns)
        shrinkage = np.sqrt(error_model.reliability(self.errors.variance, self._freedom))
        means = np.exp(self._predicted + self.errors.level + shrinkage * self._unexplained)
        return line + units.spread(np.maximum(means, -units.min(line) / (1 - LEAST_SCALE)))

    def draw(self, number: int) -> Draw:
        """Return the draw with this number. Those below zero were used for tuning."""
        copies = self.copies
        normals = copies.normals(_FIRST_DRAW + number, self.errors.correlation)
        errors = self.errors.from_normal(normals)
        scales = self.scales
        if not self.lags:
            return Draw(
                errors, scales, self._columns, self._instrumented(self._columns), errors[:0]
            )
        moves, scales = self._run_lags(copies.grid, self._without_errors, errors, scales)
        columns = self._columns + self._on_basis(copies.within.residuals(moves))
        return Draw(errors, scales, columns, self._instrumented(columns), moves)

    def panel(self, draw: Draw) -> tuple[PanelData, Floats]:
        """Return a draw as data, and its outcome net of the true, centred fixed effects."""
        data = self.copies.data
        noise = draw.scales * draw.errors
        if not self.lags:
            # The estimators are equivariant, so slopes and fixed effects of zero serve for any.
            return replace(data, outcome=noise), noise
        panel = self._moved(data, self._without_errors + noise, draw.moves)
        net = self.slopes @ panel.regressors + noise
        return panel, net + np.average(panel.outcome - net, weights=data.weights)

    def sample(self, normals: Floats) -> PanelData:
        """Return the sample itself with new errors, made from standard normal draws, (n,)."""
        data = self.estimator.sample
        errors = self.errors.from_normal(normals)
        scales = self.sample_scales()
        if not self.lags:
            return replace(data, outcome=data.outcome - self.location.resid + scales * errors)
        grid = PeriodGrid(self.regression.units, calendar_positions(data), LONGEST_GAP)
        without_errors = self._remove_errors()
        moves, scales = self._run_lags(grid, without_errors, errors, scales)
        return self._moved(data, without_errors + scales * errors, moves)

    def true_slopes(self, q: float) -> Floats:
        """Return the slopes of the quantile q in `sample`, (p,)."""
        return self.slopes + self.errors.quantile(q) * self.scale_slopes

    def _run_lags(
        self, grid: PeriodGrid, without_errors: Floats, errors: Floats, scales: Floats
    ) -> tuple[Floats, Floats]:
        """Return how far new errors move the lags, and the scales that the moved lags give."""
        shocks = without_errors + scales * errors
        moves = self.lags.propagate(grid, self.slopes, shocks, (self.scale_slopes, errors, scales))
        widened = scales + linear_combination(self.lags.pick(self.scale_slopes), moves)
        return moves, np.maximum(widened, LEAST_SCALE * scales)

    def _moved(self, data: PanelData, shocks: Floats, moves: Floats) -> PanelData:
        """Return the data with these shocks added to the outcome, and these moves to its lags."""
        p = len(self.slopes)
        columns = data.regressors.copy()
        if data.instruments is not None:
            columns = np.vstack([columns, data.instruments])
        columns[self.lags.columns] += moves
        outcome = data.outcome + shocks + self.lags.pick(self.slopes) @ moves
        instruments = None if data.instruments is None else columns[p:]
        return replace(data, outcome=outcome, regressors=columns[:p], instruments=instruments)

    def predetermined(self, draw: Draw) -> Floats:
        """Return a draw's `exogenous` columns as they would be if demeaning used no later error."""
        if not self.lags:
            return draw.exogenous
        return self._expected_columns + self._on_basis(draw.moves - self._expected_moves)

    def unit_demeaned(self, moves: Floats) -> Floats:
        """Return the columns at these moves, with their random part net of unit effects only."""
        units = self.copies.units
        random = moves - self._expected_moves
        random -= units.spread(units.mean(random, self.copies.data.weights))
        return self._expected_columns + self._on_basis(random)

    def linear_moves(self, draw: Draw) -> Floats:
        """Return a draw's `moves` as they would be if no lag changed the scale."""
        shocks = self._without_errors + self.scales * draw.errors
        return self.lags.propagate(self.copies.grid, self.slopes, shocks)

    def nickell_terms(self, covariances: Floats) -> Floats:
        """Return what each unit's weighted sum of `unit_demeaned` columns times a score averages.

        `covariances`, (n,), are those of each observation's score with its own error. The result
        is (r, n_units). It is not zero, since an error moves the mean of its unit's lags.
        """
        weights = self.copies.data.weights
        moves = self.lags.propagate(self.copies.grid, self.slopes, weights * covariances)
        return -self._on_basis(self.copies.units.mean(moves, weights))

    @cached_property
    def _expected_moves(self) -> Floats:
        return self.lags.propagate(self.copies.grid, self.slopes, self._without_errors)

    @cached_property
    def _expected_columns(self) -> Floats:
        moves = self.copies.within.residuals(self._expected_moves)
        return self._instrumented(self._columns + self._on_basis(moves))

    def scale_influence(self) -> Floats:
        r"""Return each observation's influence on :math:`\gamma`, (p, n).

        Skewed residuals lie mostly on one side of zero, so their size also moves with b.
        """
        basis = self.estimator.basis
        weights = self.estimator.weights
        observed = self.observed
        sizes = np.minimum(np.abs(observed.standardized), CLIP)
        skew = inner(weights, np.sign(observed.standardized) * (sizes < CLIP) / observed.scales)
        sizes -= sizes.mean() + linear_combination(observed.slopes, self._exogenous)
        to_slopes = basis.to_slopes @ np.linalg.inv(self.jacobian) / len(sizes)
        rows = linear_combination(to_slopes, self._exogenous)
        rows *= weights * sizes
        rows -= linear_combination(skew * to_slopes @ basis.from_slopes, self.location.slopes.rows)
        return rows

    def attenuation(self, draw: Draw) -> float:
        r"""Return the share of :math:`\gamma` that shows in the size of within residuals."""
        return float(np.trace(self.jacobian) / np.trace(self._jacobian_of_errors(draw)))

    def _instrumented(self, columns: Floats) -> Floats:
        return columns if self._endogenous is None else columns - self._endogenous

    def _on_basis(self, moves: Floats) -> Floats:
        """Return how far the orthonormal regressors move when the lags do."""
        is_regressor = self.lags.columns < len(self.slopes)
        to_basis = self.estimator.basis.to_slopes[self.lags.columns[is_regressor]].T
        return linear_combination(to_basis, moves[is_regressor])

    def _remove_errors(self) -> Floats:
        """Return what takes the data's errors out of the outcome, and the noise out of its effects.

        Estimated unit effects are too spread out, which would hide bias. What the first values and
        the other regressors do not explain of them is shrunk to its true variance.
        """
        data = self.regression.data
        units = self.regression.units
        resid = self.location.resid
        if self.estimator.effects.factors is not None:
            return -resid
        assert self.regression.within is not None
        effects = self.regression.within.regress(data.outcome - self.slopes @ data.regressors)[1][0]
        lags = self.lags.columns[self.lags.columns < len(self.slopes)]
        index = np.delete(self.slopes, lags) @ np.delete(data.regressors, lags, axis=0)
        ends = index[units.starts], index[units.starts + units.sizes - 1]
        predictors = np.vstack([*data.regressors[lags][:, units.starts], units.mean(index), *ends])
        unit_weights = units.sum(data.weights)
        unexplained = effects - _fitted(predictors, effects, unit_weights)
        noise = inner(data.weights, resid**2) / (units.sizes - 1).sum() / units.sizes
        variance = max(np.average(unexplained**2 - noise, weights=unit_weights), 0.0)
        return units.spread(unexplained * (np.sqrt(variance / (variance + noise)) - 1)) - resid

    def _first_guess(self) -> Summarizer:
        """Summarise the data and start the errors there. Returns the like summarizer of a draw."""
        data = self.estimator.sample
        units = self.regression.units
        resid = self.location.resid
        if not self.lags:
            resid = _without_outliers(self.estimator.mean_regression, resid)
        self._freedom = np.maximum(units.sizes - self.estimator.effects.block_size, 0.5)
        log_scales = error_model.log_scales(data, resid, self._freedom)
        self._predicted = _predict_scales(self.regression, log_scales, self._freedom)
        self._unexplained = log_scales - self._predicted
        variance = error_model.true_variance(self._unexplained, self._freedom)
        reliability = error_model.reliability(variance, self._freedom)
        by_unit = np.array([self._freedom, self._predicted, reliability])
        nodes = error_model.normal_nodes(len(resid))
        self.observed = Summarizer(data, nodes, *by_unit)(resid, self._exogenous)

        # Demeaning lowers an autocorrelation by about 1/T.
        length = data.mean_length
        correlation = self._bounded((self.observed.correlation * length + 1) / max(length - 1, 1))
        flat = np.zeros(len(self._columns))
        self._set_errors(ErrorModel(nodes, self.observed.quantiles, 0, variance, flat, correlation))
        members = units.codes[self.copies.rows[self.copies.units.starts]]
        return Summarizer(self.copies.data, nodes, *by_unit[:, members])

    def _set_errors(self, errors: ErrorModel) -> None:
        self.errors = errors.normalized()
        self.scales = self.sample_scales().take(self.copies.rows)

    def _bounded(self, correlation: float) -> float:
        return float(np.clip(correlation, -min(self.most_correlation, 0.8), self.most_correlation))

    def _tune(self, summarize: Summarizer) -> None:
        """Move each parameter of the errors by what its own statistic lacks."""
        basis = self.estimator.basis
        observed = self.observed
        length = self.estimator.sample.mean_length
        precision = float(
            np.interp(np.log(len(observed.scales)), np.log([_NOISY, _PRECISE]), [0, 1])
        )
        momentum = precision * _MOMENTUM
        further = np.interp(length, _LENGTHS, _FURTHER_STEPS)
        n_unaveraged = _FIRST_STEPS + round(precision * float(further))
        typical_scale = np.exp(np.average(self._predicted, weights=self._freedom))
        limits = _slope_limits(self.estimator, typical_scale)
        previous = self.errors
        shape_gain = 1.0
        for step, gain in enumerate([1.0] * n_unaveraged + list(_LAST_GAINS)):
            errors = self.errors
            draw = self.draw(-1 - step)
            self.simulated = simulated = summarize(self._residuals(draw), draw.exogenous)
            if step < 2:
                self.jacobian = self._jacobian(draw) if step else self._jacobian_of_errors(draw)
            lacking = observed.slopes - simulated.slopes
            if step >= n_unaveraged and not self.lags:
                lacking += self._noise_in_slopes(draw, summarize)
            slopes = gain * np.linalg.solve(self.jacobian, lacking)
            slopes = basis.to_slopes[basis.kept] @ (errors.slopes + slopes)
            quantiles = _smoothed(errors.nodes, observed.quantiles - simulated.quantiles)
            quantiles += momentum * (errors.quantiles - previous.quantiles)
            if step >= _FIRST_STEPS and not errors.variance:
                # The tails now explain all that the units' scales did. More would overshoot.
                shape_gain /= 2
            variance = observed.variance - simulated.variance
            variance += momentum * (errors.variance - previous.variance)
            correlation = (observed.correlation - simulated.correlation) * (1 + 2 / length)
            self._set_errors(
                ErrorModel(
                    errors.nodes,
                    errors.quantiles + shape_gain * quantiles,
                    errors.level + observed.level - simulated.level,
                    max(errors.variance + variance, 0.0),
                    np.linalg.solve(basis.to_slopes[basis.kept], slopes.clip(*limits)),
                    self._bounded(errors.correlation + correlation),
                )
            )
            # The first step is long and mostly right, so it is not repeated.
            previous = errors if step else self.errors

    def _noise_in_slopes(self, draw: Draw, summarize: Summarizer) -> Floats:
        """Return the statistics' `slopes` for the same errors under a constant scale in each unit.

        Their mean is zero, and they hold most of the draw's noise.
        """
        copies = self.copies
        resid = copies.demeaned(draw.errors) * copies.units.spread(copies.units.mean(draw.scales))
        sizes = np.minimum(np.abs(resid) / summarize.scales(resid)[0], CLIP)
        sizes = copies.net_of_place(copies.demeaned(sizes), self.errors.correlation)
        return inner(draw.exogenous, copies.data.weights * sizes) / len(sizes)

    def _residuals(self, draw: Draw) -> Floats:
        resid = draw.scales * draw.errors
        resid -= self.copies.within.fit(resid).fitted
        if not self.lags:
            # The data's residuals lost their slopes too, which matters where regressors are many.
            slopes = inner(self._columns, self.copies.data.weights * resid) / len(resid)
            resid -= linear_combination(slopes, self._columns)
        return resid

    def _jacobian_of_errors(self, draw: Draw) -> Floats:
        """Return what `_jacobian` would be if the errors were seen, and not just residuals."""
        weights = self.copies.data.weights / self.simulated.scales
        return inner(draw.exogenous * weights, draw.exogenous) / len(weights)

    def _jacobian(self, draw: Draw) -> Floats:
        r"""Return how the statistics' `slopes` move with :math:`\gamma`, (r, r)."""
        standardized = self.simulated.standardized
        signs = np.sign(standardized) * (np.abs(standardized) < CLIP)
        pull = self.copies.data.weights * signs / self.simulated.scales
        moved = self.copies.within.residuals(draw.columns * draw.errors)
        matrix = inner(draw.exogenous * pull, moved) / len(pull)
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        # A direction in which the scale leaves no trace gets a tenth of the errors' own.
        floor = np.einsum("ab,ac,cb->b", vectors, self._jacobian_of_errors(draw), vectors) / 10
        return (vectors * np.maximum(values, floor)) @ vectors.T


def _require_enough_data(estimator: Estimator) -> None:
    if not estimator.basis.kept.any():
        raise EstimationError('The simulation needs a regressor. Use "jackknife".')
    needed = estimator.effects.block_size + 2
    if estimator.mean_regression.units.sizes.max() < needed:
        raise too_short(estimator, "jackknife or the simulation", needed)


def _smoothed(nodes: Floats, step: Floats) -> Floats:
    """Keep the part of a step that a polynomial follows, trusting the tails' nodes less."""
    return np.polyval(np.polyfit(nodes, step, _DEGREE, w=np.exp(-(nodes**2) / 4)), nodes)


def _exogenous_parts(estimator: Estimator) -> Floats:
    """Return the basis less what no instrument explains. Simulated lags are exogenous."""
    regression = estimator.mean_regression
    basis = estimator.basis
    if not estimator.sample.n_endogenous:
        return basis.x
    kept = np.flatnonzero(basis.kept)
    to_basis = basis.to_slopes[kept].T
    without_lags = (to_basis * ~np.isin(kept, regression.lags.columns)) @ np.linalg.inv(to_basis)
    return basis.x - linear_combination(without_lags, basis.x - regression.fitted_basis)


def _scale_columns(estimator: Estimator) -> Floats:
    """Return the variation in the regressors that the scale follows, on the basis.

    An estimator with shared effects also learns from what the further fixed effects take.
    """
    data = estimator.sample
    if not (estimator.kind.shared_effects and data.effects):
        return estimator.basis.x
    units = estimator.mean_regression.units
    within_units = data.regressors - units.spread(units.mean(data.regressors, data.weights))
    return linear_combination(estimator.basis.to_slopes.T, within_units)


def _without_outliers(regression: MeanRegression, resid: Floats) -> Floats:
    """Pull in far outliers, which would sway least squares but not the bias of a quantile."""
    sizes = np.abs(resid)
    if sizes.max() <= 2 * _OUTLIER * np.median(sizes):
        return resid
    units = regression.units
    by_unit = UnitQuantiles(units, np.ones(len(resid)))
    x = regression.basis.x
    assert regression.within is not None
    for _ in range(_OUTLIER_ROUNDS):
        centred = resid - units.spread(by_unit.quantiles(resid, 0.5))
        scales = by_unit.quantiles(np.abs(centred), 0.75)
        limit = _OUTLIER * units.spread(np.maximum(scales, np.median(scales) or scales.mean()))
        excess = centred - centred.clip(-limit, limit)
        if np.abs(excess).sum() <= 1e-3 * np.abs(centred).sum():
            break
        excess -= regression.within.fit(excess).fitted
        excess -= linear_combination(inner(x, regression.data.weights * excess) / len(resid), x)
        resid = resid - excess
    return resid


def _fitted(columns: Floats, values: Floats, weights: Floats | Ints) -> Floats:
    """Return the weighted least-squares fit of one value a unit on a constant and these columns."""
    mean = np.average(values, weights=weights)
    root = np.sqrt(weights)
    centred = columns - np.average(columns, axis=1, weights=weights)[:, None]
    sizes = np.linalg.norm(centred, axis=1)
    varied = sizes > 1e-9 * np.linalg.norm(columns, axis=1)
    centred = centred[varied] / sizes[varied, None]
    return mean + np.linalg.lstsq((centred * root).T, (values - mean) * root, 1e-7)[0] @ centred


def _predict_scales(regression: MeanRegression, log_scales: Floats, freedom: Floats) -> Floats:
    """Regress the units' log scales on their mean regressors, if the units are many enough."""
    units = regression.units
    regressors = regression.data.regressors
    if units.count < _UNITS_A_COLUMN * (len(regressors) + 1):
        regressors = regressors[:0]
    means = units.mean(regressors)
    # A lag's mean holds the very errors whose scale is wanted, so its first value stands in.
    lags = regression.lags.columns[regression.lags.columns < len(means)]
    means[lags] = regressors[lags][:, units.starts]
    return _fitted(means, log_scales, freedom)


def _slope_limits(estimator: Estimator, scale: float) -> tuple[Floats, Floats]:
    """Return the scale's slopes at which a regressor's typical rise or fall takes it to zero.

    Moves are net of the other regressors, and weighted by their size, which suits a rare dummy.
    """
    mix = estimator.basis.to_slopes[estimator.basis.kept]
    limits = np.empty((2, len(mix)))
    for j, row in enumerate(mix):
        moves = linear_combination(row / (row @ row), estimator.basis.x)
        for side, part in enumerate((np.maximum(moves, 0), np.minimum(moves, 0))):
            limits[side, j] = -scale * part.sum() / (inner(part, part) + 1e-300)
    return limits[0], limits[1]
