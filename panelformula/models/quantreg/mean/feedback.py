r"""The Nickell bias of least squares when later regressors respond to today's error.

Taking out a unit's mean puts a T-th of every other period's regressors into today's, so

.. math:: E \sum_t \tilde x_t u_t = -\sum_{j \ne 0} n_{|j|} \, E[x_{t+j} u_t]

(Nickell 1981), where :math:`n_j` is the number of pairs of observations j periods apart in a unit,
over that unit's length, summed over units. In a local projection the error holds the next h shocks
to the regressors, so this bias is there even with no lagged outcome (Mei, Sheng and Shi 2023).
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import MATERIAL, RARE
from panelformula.inference.hypotheses import z_test
from panelformula.inference.influence import Statistic
from panelformula.linalg.groups import Groups, lagged_pairs
from panelformula.linalg.products import inner, linear_combination
from panelformula.models.quantreg.mean.lagged_outcomes import calendar_positions
from panelformula.models.quantreg.mean.nickell import Adjusted

if TYPE_CHECKING:
    from panelformula.models.quantreg.mean.regression import MeanRegression

#: As a share of a unit's observations. Shocks further ahead cannot be told from the unit's mean, so
#: their part of the bias is left, with a caveat.
LONGEST_HORIZON = 0.6
# Twenty years of months. Little of a shock is left by then, and the cost stays bounded.
_LONGEST_DISTANCE = 240
# Each step towards the unbiased autoregression closes a tenth of the gap or more, unless the
# regressors have nearly a unit root.
_STEPS = 100
# At a unit root the steps no longer shrink, and a first-order standard error would be infinite.
# Their curvature still bounds it, at about five times that of least squares.
_SLOWEST_CONTRACTION = 0.8
# With more regressors, only each one's own persistence is counted in the standard errors. The
# cost of counting the whole matrix grows with the fifth power of their number.
_MANY_REGRESSORS = 20
# For derivatives. The regressors are orthonormal, so their autoregression has no units.
_NUDGE = 1e-6
# Shocks with less of a regressor's variance than this are rounding: it is a lag or a trend.
_SURPRISING = 1e-3
# The earlier shocks that an error may hold: up to two years of quarters, and a quarter of a unit.
_MOST_EARLIER_SHOCKS = 8


class Feedback(NamedTuple):
    """Each regressor's test for feedback, and least squares' bias and standard error, all (p,).

    The test is NaN for lagged outcomes, endogenous regressors and regressors that were left out.
    """

    statistics: Floats
    p_values: Floats
    bias: Floats
    standard_errors: Floats

    @property
    def matters(self) -> np.ndarray:
        """Which regressors' feedback is both clear and large."""
        n_tested = np.isfinite(self.p_values).sum()
        clear = self.p_values * n_tested <= RARE
        return clear & (np.abs(self.bias) >= MATERIAL * self.standard_errors)


def measure_feedback(regression: "MeanRegression") -> Feedback:
    r"""Relate each regressor's next value to the error (Wooldridge 2010, section 10.7.1).

    The test is that :math:`\sum \tilde x_{t+1} u_t` has mean zero. The bias is a rough figure: it
    takes a shock to fade at the rate of the regressor's own autocorrelation.
    """
    data = regression.data
    units = regression.units
    adjusted = regression.adjusted
    x = regression.within_regressors
    early, late = lagged_pairs(units, calendar_positions(data), 1)
    influence = units.sum(adjusted.slopes.rows)
    statistics, p_values = np.full((2, len(x)), np.nan)
    moments = np.zeros(len(x))
    exogenous = np.flatnonzero(regression.basis.kept[: len(data.exogenous)])
    for j in np.setdiff1d(exogenous, regression.lags.columns) if len(early) else ():
        next_value = np.zeros(len(data.weights))
        next_value[early] = x[j].take(late)
        next_value *= data.weights
        products = units.sum(next_value, adjusted.resid)
        response = inner(x, next_value)
        statistics[j], p_values[j] = z_test(products.sum(), products - response @ influence)
        autocorrelation = response[j] / inner(x[j], data.weights * x[j])
        duration = 1 / max(1 - autocorrelation, 2 / data.mean_length)
        moments[j] = products.sum() * duration / data.mean_length
    bias = -regression.to_slopes @ (regression.to_slopes.T @ moments) / len(data.weights)
    return Feedback(statistics, p_values, bias, np.linalg.norm(influence, axis=1))


def pair_counts(units: Groups, positions: Ints, weights: Floats) -> Floats:
    """Return :math:`n_j` for j = 0, 1, ..., with zero at j = 0. Gaps count as spread evenly."""
    spans = positions[units.starts + units.sizes - 1] - positions[units.starts] + 1.0
    share_observed = (units.sizes - 1) / np.maximum(spans * (spans - 1), 1)
    lengths, kinds = np.unique(spans, return_inverse=True)
    distances = np.arange(min(lengths[-1], _LONGEST_DISTANCE))
    pairs = np.maximum(lengths - distances[:, None], 0)
    counts = pairs @ np.bincount(kinds, share_observed * units.mean(weights))
    counts[0] = 0.0
    return counts


def _matrix_polynomial(coefficients: Floats, matrix: Floats) -> Floats:
    """Return the sum of ``coefficients[j] * matrix**j``. `matrix` may be a stack of matrices."""
    identity = np.eye(matrix.shape[-1])
    total = np.zeros_like(matrix)
    for coefficient in coefficients[::-1]:
        total = matrix @ total + coefficient * identity
    return total


def _spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


class Autoregression:
    r"""The regressors' own dynamics, :math:`x_{t+1} = \eta_i + A x_t + v_{t+1}`, free of bias.

    Its normal equations are set to their expectation (Dhaene and Jochmans 2016):

    .. math:: \sum \tilde x_t \tilde v_{t+1}' = -\sum_{j \ge 1} n_j A^{j-1} \Sigma_v

    Attributes
    ----------
    rows : (n_pairs,) array
        The observations that follow another directly. Each has a shock, v.
    before, after : (m, n_pairs) arrays
        The regressors a period earlier and at those observations, less their units' means.
    matrix : (m, m) array
        A.
    """

    def __init__(self, regression: "MeanRegression", early: Ints, late: Ints) -> None:
        self.rows = late
        self.units = Groups.from_codes(regression.units.codes[late])
        self.weights = regression.data.weights[late]
        x = regression.instruments.x
        self.before = self._demeaned(x.take(early, axis=1))
        self.after = self._demeaned(x.take(late, axis=1))
        both = np.vstack([self.before, self.after])
        self._products = inner(both * self.weights, both)
        self._inverse = np.linalg.pinv(self._products[: len(x), : len(x)], 1e-10, hermitian=True)
        positions = calendar_positions(regression.data)[late]
        self._counts = pair_counts(self.units, positions, self.weights)[1:]
        self._freedom = float(self.units.mean(self.weights) @ (self.units.sizes - 1)) or np.inf
        self.matrix = self._solve(regression.data.mean_length)

    def _demeaned(self, columns: Floats) -> Floats:
        return columns - self.units.spread(self.units.mean(columns))

    @property
    def shocks(self) -> Floats:
        """The shocks less their units' means, (m, n_pairs)."""
        return self.after - linear_combination(self.matrix, self.before)

    def _improved(self, matrix: Floats) -> Floats:
        """Return least squares less the bias that it would have if `matrix` were the truth."""
        m = matrix.shape[-1]
        to_shocks = np.concatenate([-matrix, np.broadcast_to(np.eye(m), matrix.shape)], axis=-1)
        variance = to_shocks @ self._products @ to_shocks.swapaxes(-1, -2) / self._freedom
        shortfall = _matrix_polynomial(self._counts, matrix) @ variance
        return (self._inverse @ (self._products[:m, m:] + shortfall)).swapaxes(-1, -2)

    def _solve(self, length: float) -> Floats:
        """Iterate to the first root, or where there is none to the point nearest to being one."""
        m = len(self.before)
        matrix = best = (self._inverse @ self._products[:m, m:]).T
        explosive = max(_spectral_radius(matrix), 1.0) + 1 / length
        shortest_step = np.inf
        for _ in range(_STEPS):
            improved = self._improved(matrix)
            step = float(np.linalg.norm(improved - matrix))
            if step < shortest_step:
                best = matrix
                shortest_step = step
            if step < _NUDGE**1.5 or _spectral_radius(improved) > explosive:
                break
            matrix = improved
        return best

    def leftover_correlation(self) -> float:
        """Return the largest clear autocorrelation in a regressor's shocks, or zero if none is.

        It shows that one lag does not describe the regressors. Demeaning alone gives -1/T.
        """
        units = self.units
        follows = np.diff(self.rows, append=-1) == 1
        follows[units.starts[1:] - 1] = False
        share_of_pairs = units.sum(follows.astype(float)) / (units.sizes * (units.sizes - 1) + 1e-9)
        largest = 0.0
        for shocks in self.shocks:
            squares = units.sum(shocks, self.weights * shocks)
            if squares.sum() > _SURPRISING * self.weights.sum():
                products = units.sum(shocks * follows, self.weights * np.roll(shocks, -1))
                products += share_of_pairs * squares
                if z_test(products.sum(), products)[1] * len(self.matrix) < RARE:
                    largest = max(largest, abs(products.sum() / squares.sum()))
        return largest

    def nudged(self) -> tuple[Ints, Floats]:
        """Return the entries of A that count as uncertain, and a stack of A with each one moved."""
        m = len(self.matrix)
        entries = np.arange(0, m * m, 1 if m <= _MANY_REGRESSORS else m + 1)
        stack = np.tile(self.matrix.ravel(), (len(entries), 1))
        stack[np.arange(len(entries)), entries] += _NUDGE
        return entries, stack.reshape(-1, m, m)

    def influence(self, gradient: Floats) -> Floats:
        """Return each shock's influence, (p, n_pairs), on p functions of A.

        `gradient`, (n_entries, p), has their derivatives in the entries of `nudged`.
        """
        m = len(self.matrix)
        entries, stack = self.nudged()
        change = (self._improved(stack) - self._improved(self.matrix)) / _NUDGE
        contraction = change.reshape(len(entries), -1)[:, entries]
        contraction /= max(_spectral_radius(contraction) / _SLOWEST_CONTRACTION, 1.0)
        loadings = np.zeros((gradient.shape[1], m * m))
        loadings[:, entries] = np.linalg.solve(np.eye(len(entries)) - contraction, gradient).T
        shocks = self.shocks
        expectation = _matrix_polynomial(self._counts, self.matrix) / self._freedom
        pull = self._inverse @ (self.before + expectation @ shocks) * self.weights
        return np.array(
            [(loading @ pull * shocks).sum(axis=0) for loading in loadings.reshape(-1, m, m)]
        )


class ProjectionEquations:
    r"""The normal equations of a projection, set to their own expectation.

    With :math:`C_k = E[v_{t+k} u_t]` for each of the `leads` k, and zero otherwise,

    .. math::
        \sum \tilde x_t u_t = -\sum_k W_k C_k, \qquad
        W_k = \sum_{j \ge k,\, j \ne 0} n_{|j|} A^{j-k}.

    The sums :math:`\sum_t \tilde v_{t+k} \tilde u_t` estimate the :math:`C_k`, once the mixing that
    demeaning brings is undone. They are linear in the slopes, so the equations are too.
    """

    def __init__(
        self, regression: "MeanRegression", dynamics: Autoregression, leads: range
    ) -> None:
        self.regression = regression
        self.dynamics = dynamics
        self.leads = leads
        data = regression.data
        positions = calendar_positions(data)
        self._counts = pair_counts(regression.units, positions, data.weights)
        self._pairs = self._errors_and_shocks(positions)
        self._unmix = np.linalg.pinv(self._mixing(), 1e-8, hermitian=True)
        # The residual and the regressors, whose difference is the error at any other slopes.
        parts = np.vstack([regression.resid, regression.basis.x]) * data.weights
        self._before, self._after = (
            np.tensordot(self._unmix, [inner(x[:, v], parts[:, u]) for u, v in self._pairs], 1)
            for x in (dynamics.before, dynamics.after)
        )

    def _errors_and_shocks(self, positions: Ints) -> list[tuple[Ints, Ints]]:
        """Pair, for each lead, the observations with the shocks that many periods later."""
        stride = int(np.ptp(positions)) + max(self.leads.stop, -self.leads.start) + 1
        cells = self.regression.units.codes.astype(np.int64) * stride + positions
        shock_cells = cells[self.dynamics.rows]
        pairs: list[tuple[Ints, Ints]] = []
        for lead in self.leads:
            shocks = np.searchsorted(shock_cells, cells + lead).clip(max=len(shock_cells) - 1)
            errors = np.flatnonzero(shock_cells[shocks] == cells + lead)
            pairs.append((errors, shocks[errors]))
        return pairs

    def _mixing(self) -> Floats:
        """Return what each demeaned sum would average if one :math:`C_k` were 1 and the rest 0."""
        units = self.regression.units
        shock_owners = units.codes[self.dynamics.rows]
        n_shocks = np.maximum(np.bincount(shock_owners, minlength=units.count), 1)
        weights = units.mean(self.regression.data.weights)
        has_shock = np.zeros((len(self.leads), len(units.codes)))
        has_error = np.zeros((len(self.leads), len(shock_owners)))
        for k, (errors, shocks) in enumerate(self._pairs):
            has_shock[k, errors] = 1.0
            has_error[k, shocks] = 1.0
        n_pairs = units.sum(has_shock)
        mixing = np.diag(n_pairs @ weights)
        mixing -= inner(has_shock * units.spread(weights / n_shocks), has_shock)
        mixing -= inner(has_error * (weights / units.sizes)[shock_owners], has_error)
        return mixing + inner(n_pairs * weights / (n_shocks * units.sizes), n_pairs)

    def _lead_weights(self, matrix: Floats) -> list[Floats]:
        """Return each lead's :math:`W_k`, taken to the coefficients on the basis."""
        identity = np.eye(matrix.shape[-1])
        counts = np.pad(self._counts, (0, max(self.leads.stop, -self.leads.start)))
        weight = _matrix_polynomial(self._counts[self.leads.stop :], matrix)
        to_coefficients = self.regression.coordinates / len(self.regression.resid)
        weights = []
        for lead in reversed(self.leads):
            weight = matrix @ weight + counts[abs(lead)] * identity
            weights.append(to_coefficients @ weight)
        return weights[::-1]

    def _change(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return the change of the coefficients that solves the equations, and their Jacobian."""
        by_lead = zip(self._lead_weights(matrix), self._before, self._after, strict=True)
        total = np.sum([w @ (after - matrix @ before) for w, before, after in by_lead], axis=0)
        jacobian = np.eye(total.shape[-2]) + total[..., 1:]
        return np.linalg.solve(jacobian, total[..., :1])[..., 0], jacobian

    def solve(self) -> Adjusted:
        """Return the slopes, whose influence includes that of the autoregression."""
        regression = self.regression
        dynamics = self.dynamics
        change, jacobian = self._change(dynamics.matrix)
        resid = regression.resid - linear_combination(change, regression.basis.x)
        instruments = regression.coordinates @ regression.instruments.x / len(resid)
        shocks = dynamics.shocks
        lead_weights = np.tensordot(self._unmix, self._lead_weights(dynamics.matrix), 1)
        for weight, (errors, later) in zip(lead_weights, self._pairs, strict=True):
            instruments[:, errors] += weight @ shocks[:, later]
        rows = np.linalg.solve(jacobian, instruments) * (regression.data.weights * resid)
        gradient = (self._change(dynamics.nudged()[1])[0] - change) / _NUDGE
        rows[:, dynamics.rows] += dynamics.influence(gradient)

        to_slopes = regression.basis.to_slopes
        # The influences sum to zero only if the autoregression has a root.
        unsolved = Statistic.from_terms(to_slopes @ rows, regression.data.weights)
        errors = np.linalg.norm(regression.units.sum(unsolved.rows), axis=1) + 1e-300
        slopes = Statistic(regression.slopes + to_slopes @ change, unsolved.rows)
        # Autocorrelated shocks make the correction wrong by about that share of itself.
        doubt = dynamics.leftover_correlation() * np.abs(to_slopes @ change)
        return Adjusted(slopes, resid, float(np.max((np.abs(unsolved.value) + doubt) / errors)))


def without_horizon_bias(regression: "MeanRegression", horizon: int) -> Adjusted:
    """Return the slopes of a projection, free of their Nickell bias.

    The error may hold the regressors' next ``horizon + 1`` shocks: the last of them is how it
    reaches a lagged outcome. If the model has too few lags, the error holds earlier shocks too.
    Allowing for those costs precision, so it is done only where it clearly changes a slope.
    """
    data = regression.data
    units = regression.units
    early, late = lagged_pairs(units, calendar_positions(data), 1)
    if not len(early):
        return Adjusted(Statistic(regression.slopes, regression.influence()), regression.resid)
    order = np.argsort(late)
    dynamics = Autoregression(regression, early[order], late[order])
    n_earlier = int(min(data.mean_length / 4, _MOST_EARLIER_SHOCKS))
    n_later = min(horizon, int(LONGEST_HORIZON * data.mean_length)) + 1
    later_only, with_earlier = (
        ProjectionEquations(regression, dynamics, range(first, n_later + 1)).solve()
        for first in (1, 1 - n_earlier)
    )
    kept = regression.basis.kept
    gaps = (with_earlier.slopes.value - later_only.slopes.value)[kept]
    influence = units.sum(later_only.slopes.rows[kept])
    gap_influence = units.sum(with_earlier.slopes.rows[kept]) - influence
    p_values = np.array([z_test(*gap)[1] for gap in zip(gaps, gap_influence, strict=True)])
    large = np.abs(gaps) > MATERIAL * np.linalg.norm(influence, axis=1)
    return with_earlier if np.any(large & (p_values * len(gaps) < RARE)) else later_only
