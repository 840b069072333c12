"""Confidence sets that hold with weak instruments (Chernozhukov and Hansen 2008).

At the true slope, the instruments cannot predict which outcomes lie below a quantile regression of
the rest. The set holds the slopes at which a score test does not find that they do.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError, OptionError
from panelformula._typing import Floats, Ints
from panelformula.inference import hypotheses
from panelformula.inference.covariances import Auxiliary
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.products import inner
from panelformula.models.quantreg.corrections.ordering import order_matters
from panelformula.models.quantreg.corrections.subpanels import split
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.estimators.iv import default_bandwidth
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation.instruments import require_instruments
from panelformula.smoothing.residual_density import density_weights
from panelformula.solvers.instrumented import minimize_logistic

# Slopes are tried at the tangents of evenly spaced angles, which reach infinity, and around the
# estimate at these multiples of its standard error, where strong instruments confine the set.
_ANGLES = 25
_NEAR = (0.0, 1.0, 1.7, 2.3, 3.0, 4.5, 7.0)
# Halvings that place each end, to under a hundredth of the gap between two slopes tried.
_HALVINGS = 7
# Multiples of the bandwidth, and tolerances. A wide fit starts the narrow one, which ends within a
# tenth of a standard error in the equations.
_STAGES = ((8.0, 1e-1), (1.0, 1e-3))
# The density needs more observations than the loss does, so its bandwidth is this many times wider.
_DENSITY_WIDENING = 4.0
# Gauss-Newton steps on the other endogenous slopes, from their 2SLS values.
_PROFILE_STEPS = 4


class _Sample(NamedTuple):
    """The sample or a subpanel: its observations, and its weight in the equations.

    `controls` solves for the exogenous regressors and the fixed effects, if there are any.
    """

    estimator: Estimator
    rows: Ints | slice
    weight: float
    controls: BlockSolve | None

    @classmethod
    def of(cls, estimator: Estimator, rows: Ints | slice, weight: float) -> "_Sample":
        """Factor the controls of this sample."""
        basis = orthonormalize(estimator.sample.exogenous, estimator.weights, estimator.within)
        layout = replace(estimator.effects, x=basis.x)
        has_controls = layout.n_shared or layout.units
        controls = BlockSolve(layout, estimator.weights) if has_controls else None
        return cls(estimator, rows, weight, controls)


def _samples(estimator: Estimator, corrected: bool) -> list[_Sample]:
    """Return the samples whose equations are added up. The equations' jackknife corrects them."""
    subpanels = split(estimator, shuffled=order_matters(estimator)) if corrected else []
    full_weight = 1 - sum(subpanel.weight for subpanel in subpanels)
    samples = [_Sample.of(estimator, slice(None), full_weight)]
    for subpanel in subpanels:
        half = subpanel.of(estimator)
        # The equations are sums, of which a half has half, and each sample's weights average one.
        scale = 2 * half.sample.mean_weight / estimator.sample.mean_weight
        samples.append(_Sample.of(half, subpanel.rows, scale * subpanel.weight))
    return samples


class _SlopeTest:
    r"""The p-value of a candidate slope b, for one endogenous regressor d at one quantile.

    With :math:`u_i` the residuals of :math:`y - b d` on the controls, and :math:`z_i` the
    instruments net of those, it tests that

    .. math:: \sum_i w_i z_i (q - G(-u_i / h)) = 0
    """

    def __init__(self, fit: LabelledFit, q: float, place: int) -> None:
        estimator = fit.core.estimator
        data, regression = estimator.sample, estimator.mean_regression
        n_exogenous = len(data.exogenous)
        kept = estimator.basis.kept
        others = [j for j in np.flatnonzero(kept).tolist() if j >= n_exogenous and j != place]
        self.q = q
        self.outcome = data.outcome
        self.endogenous = data.regressors[[place, *others]]
        self.instruments = regression.instruments.x[int(kept[:n_exogenous].sum()) :]
        self.errors = Auxiliary(fit.core.plan.covariance)
        self.samples = _samples(estimator, corrected=bool(fit.core.correction))
        # The 2SLS slopes, and how the other regressors' follow a change in this one's.
        self.mean_slopes = regression.slopes[[place, *others]]
        centred = self.endogenous - self.endogenous.mean(axis=1, keepdims=True)
        first_stage = inner(self.instruments * data.weights, centred)
        self.response = -np.linalg.pinv(first_stage[:, 1:]) @ first_stage[:, 0]

    def _equations(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Return each observation's terms, (L, n), and the sums' fall with the other slopes."""
        terms = np.zeros_like(self.instruments)
        jacobian = np.zeros((len(self.instruments), len(self.endogenous) - 1))
        for estimator, rows, weight, controls in self.samples:
            weights = estimator.weights
            resid = outcome[rows]
            layout = controls.layout if controls else estimator.effects
            if controls:
                resid = resid - controls.fit(resid).fitted
            for widening, tol in _STAGES:
                bandwidth = widening * default_bandwidth(estimator.sample, resid)
                solution = minimize_logistic(layout, resid, self.q, weights, bandwidth, tol)
                resid = solution.resid
            bandwidth *= _DENSITY_WIDENING
            density = density_weights(estimator.effects, resid, self.q, weights, bandwidth)
            instruments = self.instruments[:, rows]
            if controls:
                instruments = BlockSolve(layout, density).residuals(instruments)
            terms[:, rows] += weight * instruments * solution.weighted_score
            jacobian += weight * inner(instruments * density, self.endogenous[1:, rows])
        return terms, jacobian

    def __call__(self, slope: float) -> float:
        """Return the p-value. With other endogenous regressors, the largest over their slopes."""
        others = self.mean_slopes[1:] + self.response * (slope - self.mean_slopes[0])
        largest = 0.0
        for _ in range(_PROFILE_STEPS if len(others) else 1):
            outcome = self.outcome - np.append(slope, others) @ self.endogenous
            terms, jacobian = self._equations(outcome)
            sums = terms.sum(axis=1)
            cov, df = self.errors.cov(terms)
            largest = max(largest, hypotheses.wald(sums, cov, df).pvalue)
            weighted = jacobian.T @ np.linalg.pinv(cov, hermitian=True)
            others = others + np.linalg.pinv(weighted @ jacobian) @ weighted @ sums
        return largest


def confidence_set(fit: LabelledFit, k: int, term: str, alpha: float) -> list[tuple[float, float]]:
    """Return the intervals of slopes that are not rejected, at the k-th quantile."""
    require_instruments(fit, "conf_set()")
    estimator = fit.core.estimator
    place = fit.names.index(term)
    if not estimator.solves_equations:
        raise OptionError('conf_set() is for estimator="iv" and "nonadditive". Use conf_int().')
    if place not in [strength.place for strength in fit.first_stage]:
        raise OptionError(f"{term} is not endogenous. Use conf_int() for it.")
    try:
        test = _SlopeTest(fit, fit.core.plan.quantiles[k], place)
    except EstimationError as fault:
        raise EstimationError(f"{fault} Call conf_set() on the uncorrected results.") from fault

    # A weak instrument's estimate can be wild, so the angles are laid around least squares.
    regression = estimator.mean_regression
    regressor = regression.within_regressors[place]
    to_least_squares = inner(regressor, regression.resid) / inner(regressor, regressor)
    pivot = regression.slopes[place] + to_least_squares
    scale = (regression.resid - to_least_squares * regressor).std() / regressor.std()
    multiples = np.hstack([_NEAR, np.negative(_NEAR)])
    near = fit.core.params[k, place] + fit.core.uncertainty.errors[k, place] * multiples
    steepest = np.pi / 2 - 1e-6
    near_angles = np.arctan((near - pivot) / scale).clip(-steepest, steepest)
    angles = np.union1d(np.linspace(-steepest, steepest, _ANGLES), near_angles)

    def slope_at(angle: float) -> float:
        return float(pivot + scale * np.tan(angle))

    inside = np.array([test(slope_at(angle)) > alpha for angle in angles])
    limits = [-np.inf] if inside[0] else []
    for j in np.flatnonzero(np.diff(inside)):
        low, high = angles[j : j + 2]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if (test(slope_at(middle)) > alpha) == inside[j]:
                low = middle
            else:
                high = middle
        limits.append(slope_at((low + high) / 2))
    if inside[-1]:
        limits.append(np.inf)
    return list(zip(limits[::2], limits[1::2], strict=True))
