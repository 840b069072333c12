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
from panelformula.linalg.groups import Groups
from panelformula.linalg.products import inner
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
# A tenth of a standard error or better in the equations, at a wide bandwidth and then a narrow one.
_STAGES = ((8.0, 1e-1), (1.0, 1e-3))
# Gauss-Newton steps on the other endogenous slopes, from their 2SLS values.
_PROFILE_STEPS = 4


class _Sample(NamedTuple):
    """The sample or a subpanel: its observations, and its weight in the equations."""

    estimator: Estimator
    rows: Ints | slice
    weight: float


class _Test:
    """The p-value of a candidate slope, for one endogenous regressor at one quantile."""

    def __init__(self, fit: LabelledFit, q: float, place: int) -> None:
        whole, self.q = fit.core.estimator, q
        data, kept, self.whole = whole.sample, whole.basis.kept, whole
        assert data.instruments is not None
        self.errors = Auxiliary(fit.core.plan.covariance)
        first = len(data.exogenous)
        others = [j for j in np.flatnonzero(kept).tolist() if j >= first and j != place]
        self.columns = data.regressors[[place, *others]]
        regression = whole.mean_regression
        self.instruments = regression.instruments.x[int(kept[:first].sum()) :]
        # For 2SLS of the others, given this one's slope.
        self.slopes = inner(
            self.instruments * data.weights, self.columns - self.columns.mean(axis=1, keepdims=True)
        )
        self.estimates = regression.slopes[[place, *others]]
        samples = [_Sample(whole, slice(None), 1.0)]
        if fit.core.correction:
            # The jackknife of the equations holds however weak the instruments are.
            assert data.units is not None
            subpanels = split(whole)
            samples = [_Sample(whole, slice(None), 1 - sum(each.weight for each in subpanels))]
            for each in subpanels:
                half = type(whole)(
                    data.take(each.rows, Groups.from_codes(data.units.codes[each.rows]))
                )
                samples.append(_Sample(half, each.rows, 2 * each.weight))
        self.samples = [(sample, self._controls(sample.estimator)) for sample in samples]

    @staticmethod
    def _controls(estimator: Estimator) -> BlockSolve | None:
        basis = orthonormalize(estimator.sample.exogenous, estimator.weights, estimator.within)
        layout = replace(estimator.effects, x=basis.x)
        return BlockSolve(layout, estimator.weights) if layout.n_shared or layout.units else None

    def _equations(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Return each observation's part in the equations, and their fall with the other slopes."""
        rows, jacobian = (
            np.zeros_like(self.instruments),
            np.zeros((len(self.instruments), len(self.columns) - 1)),
        )
        for (estimator, own, weight), controls in self.samples:
            weights, resid, z = estimator.weights, outcome[own], self.instruments[:, own]
            layout = controls.layout if controls else estimator.effects
            if controls:
                resid = resid - controls.fit(resid).fitted
            for widening, tol in _STAGES:
                bandwidth = widening * default_bandwidth(estimator.sample, resid)
                found = minimize_logistic(layout, resid, self.q, weights, bandwidth, tol)
                resid = found.resid
            density = density_weights(
                estimator.effects, resid, self.q, weights, _STAGES[0][0] / 2 * bandwidth
            )
            z = BlockSolve(layout, density).residuals(z) if controls else z
            weight *= estimator.sample.mean_weight / self.whole.sample.mean_weight
            rows[:, own] += weight * z * found.weighted_score
            jacobian += weight * inner(z * density, self.columns[1:, own])
        return rows, jacobian

    def __call__(self, slope: float) -> float:
        """Return the p-value. With other endogenous regressors, the largest over their slopes."""
        others = self.estimates[1:] - np.linalg.pinv(self.slopes[:, 1:]) @ self.slopes[:, 0] * (
            slope - self.estimates[0]
        )
        best = 0.0
        for _ in range(_PROFILE_STEPS if len(others) else 1):
            rows, jacobian = self._equations(
                self.whole.sample.outcome - np.append(slope, others) @ self.columns
            )
            values = rows.sum(axis=1)
            cov, df = self.errors.cov(rows)
            best = max(best, hypotheses.wald(values, cov, df).pvalue)
            weighted = jacobian.T @ np.linalg.pinv(cov, hermitian=True)
            others = others + np.linalg.pinv(weighted @ jacobian) @ weighted @ values
        return best


def confidence_set(fit: LabelledFit, k: int, term: str, alpha: float) -> list[tuple[float, float]]:
    """Return the intervals of slopes that are not rejected."""
    require_instruments(fit, "conf_set()")
    estimator, place = fit.core.estimator, fit.names.index(term)
    if not estimator.solves_equations:
        raise OptionError('conf_set() is for estimator="iv" and "nonadditive". Use conf_int().')
    if place not in [each.place for each in fit.first_stage]:
        raise OptionError(f"{term} is not endogenous. Use conf_int() for it.")
    try:
        test = _Test(fit, fit.core.plan.quantiles[k], place)
    except EstimationError as fault:
        raise EstimationError(f"{fault} Call conf_set() on the uncorrected results.") from fault
    centre, error = fit.core.params[k, place], fit.core.uncertainty.errors[k, place]
    x = estimator.mean_regression.within_regressors[place]
    # A weak instrument's estimate can be wild, so the angles are laid around least squares.
    pivot = estimator.mean_regression.slopes[place] + inner(
        x, estimator.mean_regression.resid
    ) / inner(x, x)
    scale = (
        estimator.mean_regression.resid - (pivot - estimator.mean_regression.slopes[place]) * x
    ).std() / x.std()
    near = centre + error * np.hstack([_NEAR, np.negative(_NEAR)])
    ends = np.pi / 2 - 1e-6
    angles = np.unique(
        np.hstack(
            [np.linspace(-ends, ends, _ANGLES), np.arctan((near - pivot) / scale).clip(-ends, ends)]
        )
    )

    def accepted(angle: float) -> bool:
        return test(pivot + scale * np.tan(angle)) > alpha

    inside = np.array([accepted(angle) for angle in angles])
    limits = [-np.inf] * int(inside[0])
    for j in np.flatnonzero(np.diff(inside)):
        low, high = angles[j : j + 2]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if accepted(middle) == inside[j] else (low, middle)
        limits.append(float(pivot + scale * np.tan((low + high) / 2)))
    limits += [np.inf] * int(inside[-1])
    return list(zip(limits[::2], limits[1::2], strict=True))
