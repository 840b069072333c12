"""What a regression gives the joint test: its clusters' scores with the hypothesis imposed.

A fit that minimises the check loss is refitted under the hypothesis, which needs no estimate of the
density at each observation. Any other fit has its influences moved to the hypothesis linearly,
which for least squares is exact. `inference.few_clusters` turns the scores into a p-value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from panelformula._typing import Floats, Ints
from panelformula.inference.covariances.base import Covariance
from panelformula.inference.few_clusters import Support, effective_count, sign_flip_pvalue
from panelformula.linalg.groups import constant_within, level_sums
from panelformula.linalg.products import gram
from panelformula.models.quantreg.diagnostics.clustering import directions, is_dominated
from panelformula.models.quantreg.estimators.base import Estimate, Estimator, Kind
from panelformula.models.quantreg.estimators.sandwich import Bread
from panelformula.models.quantreg.fit import Fit
from panelformula.models.quantreg.mean.regression import MeanRegression
from panelformula.smoothing.residual_density import hall_sheather
from panelformula.solvers.instrumented import minimize_logistic

# A density from m observations is about as precise as a variance from 5 m clusters is: its kernel
# reaches well past the window that m counts, and its error matters less to a joint test.
_CLUSTERS_PER_NEIGHBOUR = 5
# An observation that the other coefficients fit exactly has a leverage of one, and no score left.
_MOST_LEVERAGE = 0.95
# The error of a common slope narrows or widens all the residuals of a small cell together, which
# looks like unequal slopes. Counting this much more of its leverage offsets that on the designs of
# `python -m tests.replication.joint_tests tuning`. It fades out in a cell of one observation.
_TIED_LEVERAGE = 0.8
# A correction that models the bias also scales up the estimate's error, by up to about this much on
# the event studies of `python -m tests.replication.joint_tests real`.
_MOST_AMPLIFICATION = 1.5
# The squared distance from the minimum at which a refit stops, in its standard errors roughly.
_TOLERANCE = 1e-6


class _Basis(NamedTuple):
    """A regression's columns in orthonormal form.

    Attributes
    ----------
    x : (m, n) array
        The columns, net of the fixed effects.
    directions : (m, n) array
        How their coefficients move with each weighted error. Without instruments it is ``x / n``.
    to_terms : (p, m) array
        Turns their coefficients into those of the terms.
    """

    x: Floats
    directions: Floats
    to_terms: Floats

    @classmethod
    def of(cls, regression: MeanRegression, intercept: bool = False) -> "_Basis":
        """Take a regression's basis, and add a constant if an `intercept` leads the terms."""
        basis = regression.basis
        moves = basis.from_slopes @ directions(regression)
        to_terms = basis.to_slopes[basis.kept]
        if not intercept:
            return cls(basis.x, moves, to_terms)
        data = regression.data
        n = len(data.weights)
        means = data.regressors[basis.kept] @ data.weights / n
        to_terms = np.block([[1.0, -means @ to_terms], [np.zeros((len(to_terms), 1)), to_terms]])
        return cls(
            np.vstack([np.ones(n), basis.x]), np.vstack([np.full(n, 1 / n), moves]), to_terms
        )


#: Takes the restrictions on the basis, (r, K, m), and each vector's change in the residuals under
#: the hypothesis, (K, n). Returns a function from a vector's position to its observations'
#: influences on the basis's coefficients, (m, n).
_Impose = Callable[[Floats, Floats], Callable[[int], Floats]]


@dataclass(frozen=True)
class _Problem:
    """K vectors of a regression's coefficients, whose errors have the working `scales`, (K,)."""

    regression: MeanRegression
    covariance: Covariance
    basis: _Basis
    scales: Floats
    impose: _Impose

    def support(self, matrix: Floats, window: float) -> Support:
        """Return what the sample offers these restrictions, (r, K, p)."""
        rows = matrix.reshape(-1, matrix.shape[-1])
        rows = rows[rows.any(axis=1)]
        largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
        tested = np.unique(rows / largest, axis=0) @ self.basis.to_terms @ self.basis.directions
        flip = partial(self._pvalue, matrix)
        return cluster_support(self.covariance, tested, flip, window)

    def _pvalue(self, matrix: Floats, gap: Floats) -> float:
        """Impose the hypothesis by the smallest change of the coefficients, and flip the scores."""
        basis, weights = self.basis, self.regression.data.weights
        restrictions, gap = _orthonormal(matrix @ basis.to_terms * self.scales[:, None], gap)
        changes = np.tensordot(gap, restrictions, 1) * self.scales[:, None]
        influence_at = self.impose(restrictions, changes @ basis.x)
        clusters = self.covariance.independent_clusters
        spread = gram(basis.directions, weights**2)
        total = np.zeros(len(gap))
        scores = np.zeros((len(gap), int(clusters.max()) + 1))
        metric = np.zeros((len(gap), len(gap)))
        for k in np.flatnonzero(restrictions.any(axis=(0, 2))).tolist():
            block = restrictions[:, k]
            influence = influence_at(k) / self.scales[k]
            total += block @ influence.sum(axis=1)
            # Fitting shrinks each score, and this undoes it (MacKinnon and White 1985).
            influence /= np.sqrt(1 - self._leverage(block))
            scores += block @ level_sums(clusters, influence)
            metric += block @ spread @ block.T
        return sign_flip_pvalue(total, scores, metric)

    def _leverage(self, block: Floats) -> Floats:
        """Return each observation's leverage in the restricted fit.

        A fixed effect that lies within a cluster takes nothing from the cluster's sum. It only
        leaves the other coefficients less to fit.
        """
        data, x = self.regression.data, self.basis.x
        _, tested_shares, axes = np.linalg.svd(block, full_matrices=False)
        by_axis = np.square(axes @ x) * data.weights / len(data.weights)
        across = np.square(x).sum(axis=0) * data.weights / len(data.weights)
        across -= np.square(tested_shares) @ by_axis
        # A slope that the hypothesis only ties to another quantile's is still estimated.
        tied = by_axis[(tested_shares > 1e-6) & (tested_shares < 1 - 1e-6)].sum(axis=0)
        across += _TIED_LEVERAGE * tied * np.square(1 - tied)
        within = np.zeros_like(across)
        effects = [data.units.codes] if data.units and data.absorbs_unit else []
        for codes in (*effects, *data.effects):
            share = data.weights / np.bincount(codes, data.weights)[codes]
            if constant_within(codes, self.covariance.independent_clusters):
                within = np.maximum(within, share)
            else:
                across += share * (1 - within)
        return np.clip(across / np.maximum(1 - within, 1e-12), 0.0, _MOST_LEVERAGE)


def cluster_support(
    covariance: Covariance, tested: Floats, flip: Callable[[Floats], float], window: float = 1.0
) -> Support:
    """Count the clusters behind some statistics, and say whether a joint test can hold.

    Parameters
    ----------
    tested : (m, n) array
        How each statistic moves with each observation's weighted error.
    flip
        Gives the p-value of the sign flips.
    window
        The share of the observations from which a density is estimated.
    """
    weights, clusters = covariance.data.weights, covariance.independent_clusters
    information = np.square(tested) * weights
    variances = information * weights
    by_cluster = level_sums(clusters, variances)
    n_neighbours = window * effective_count(variances)
    n_effective = np.minimum(effective_count(by_cluster), _CLUSTERS_PER_NEIGHBOUR * n_neighbours)
    others = [codes for codes in covariance.groupings if codes is not clusters]
    obstacle = ""
    # Flips discount a statistic that one cluster carries, so only a test of nothing else fails.
    if is_dominated(level_sums(clusters, information)).all():
        obstacle = _rests_on_two(covariance, clusters, "everything")
    for codes in others:
        if is_dominated(level_sums(codes, information)).any():
            obstacle = _rests_on_two(covariance, codes, "some of what is")
    return Support(n_effective, by_cluster.shape[1], flip, not others, obstacle)


def _rests_on_two(covariance: Covariance, codes: Ints, subject: str) -> str:
    noun = "periods" if covariance.are_periods(codes) else "clusters"
    return f"{subject} tested rests on one or two {noun}"


def _orthonormal(matrix: Floats, gap: Floats) -> tuple[Floats, Floats]:
    """Rewrite restrictions, (r, K, m), as orthonormal ones that say the same, with their gap."""
    flat = matrix.reshape(len(matrix), -1)
    lengths = np.linalg.norm(flat, axis=1) + 1e-300
    left, values, _ = np.linalg.svd(flat / lengths[:, None], full_matrices=False)
    used = values > 1e-9 * values[0]
    mix = (left[:, used] / values[used]).T / lengths
    return np.tensordot(mix, matrix, 1), mix @ gap


def quantile_support(fit: Fit, positions: Sequence[int], matrix: Floats) -> Support:
    """Return what a quantile fit offers restrictions, (r, K, p), on the quantiles at `positions`.

    On a corrected fit the gap holds the estimated bias. It is shrunk to the size that an
    uncorrected estimate's error would have, and then imposed on the uncorrected coefficients.
    """
    estimator = fit.estimator
    estimates = [fit.estimates[k] for k in positions]
    regression = estimator.mean_regression
    basis = _Basis.of(regression, intercept=len(estimator.kept) > len(regression.slopes))
    if _minimises_check_loss(estimator):
        impose = partial(_refit, estimator, estimates)
    else:
        influences = [partial(_influence, estimator, estimate) for estimate in estimates]
        impose = partial(_move_linearly, basis, estimator.weights, influences)
    scales = np.array([_normal_scale(estimate.q) for estimate in estimates])
    problem = _Problem(regression, fit.plan.covariance, basis, scales, impose)
    tested = [estimates[k].q for k in np.flatnonzero(matrix.any(axis=(0, 2)))]
    window = 2 * min(hall_sheather(q, len(estimator.weights)) for q in tested)
    support = problem.support(matrix, window)

    def flip_corrected(gap: Floats) -> float:
        on_basis = matrix @ basis.to_terms * scales[:, None]
        return support.flip(gap / _amplification(fit, np.array(positions), matrix, on_basis, gap))

    return support._replace(flip=flip_corrected) if fit.correction else support


def mean_support(
    regression: MeanRegression, influence: Floats, covariance: Covariance, matrix: Floats
) -> Support:
    """Return what least squares, with this `influence`, (p, n), offers restrictions, (r, 1, p)."""
    basis = _Basis.of(regression)
    impose = partial(_move_linearly, basis, regression.data.weights, [lambda: influence])
    return _Problem(regression, covariance, basis, np.ones(1), impose).support(matrix, window=1.0)


def _normal_scale(q: float) -> float:
    """Return the standard error of a quantile of normal errors, over that of their mean."""
    normal = NormalDist()
    return np.sqrt(q * (1 - q)) / normal.pdf(normal.inv_cdf(q))


def _minimises_check_loss(estimator: Estimator) -> bool:
    """Say whether each quantile is a quantile regression on columns that are not estimated."""
    in_one_step = estimator.kind in (Kind.FREE, Kind.POOLED) and not estimator.on_a_line
    estimates_factors = estimator.factors is not None and estimator.factors.count > 0
    return in_one_step and not estimator.solves_equations and not estimates_factors


def _amplification(
    fit: Fit, positions: Ints, matrix: Floats, on_basis: Floats, gap: Floats
) -> float:
    """Return the factor by which a correction has enlarged the error in the restrictions' `gap`.

    For the jackknife it is the geometric mean of the ratios of the standard errors. The other
    corrections work the bias out from the estimates, and so stretch a small cell's error by more
    than its noisy standard error shows. There it is the ratio of the variances, or the amount by
    which the gap did grow, within a limit.
    """
    assert fit.plain is not None
    kept = fit.estimator.kept
    flat = matrix.reshape(len(matrix), -1)
    variances = []
    for uncertainty in (fit.uncertainty, fit.plain.uncertainty):
        cov = uncertainty.among(positions)[:, kept][..., kept].reshape(flat.shape[1], -1)
        variances.append(np.einsum("rj,rj->r", flat @ cov, flat))
    corrected, plain = np.maximum(variances, 1e-300)
    variance_ratio = max(float(np.exp(np.mean(np.log(corrected / plain)))), 1.0)
    if fit.correction == "jackknife":
        return np.sqrt(variance_ratio)
    bias = flat @ (fit.plain.params - fit.params)[positions][:, kept].ravel()
    gaps = _orthonormal(on_basis, np.column_stack([gap, gap + bias]))[1]
    length, plain_length = np.linalg.norm(gaps, axis=0)
    growth = length / max(plain_length, 1e-300)
    return max(np.sqrt(variance_ratio), min(max(growth, variance_ratio), _MOST_AMPLIFICATION))


def _influence(estimator: Estimator, estimate: Estimate) -> Floats:
    return np.array([row.copy() for row in estimator.influence(estimate).rows])[estimator.kept]


def _move_linearly(
    basis: _Basis,
    weights: Floats,
    influences: Sequence[Callable[[], Floats]],
    restrictions: Floats,
    shifts: Floats,
) -> Callable[[int], Floats]:
    r"""Add to each influence its share of the gap: :math:`\psi_i + H^{-1} w_i z_i x_i' \delta`."""

    def influence_at(k: int) -> Floats:
        on_basis = np.linalg.solve(basis.to_terms, influences[k]())
        on_basis -= np.outer(on_basis.sum(axis=1), weights / len(weights))
        return on_basis + basis.directions * (weights * shifts[k])

    return influence_at


def _refit(
    estimator: Estimator, estimates: Sequence[Estimate], restrictions: Floats, shifts: Floats
) -> Callable[[int], Floats]:
    r"""Hold the tested coefficients at the hypothesis, and refit the rest and the fixed effects.

    An observation's influence is then :math:`H^{-1} w_i z_i (q - G(-u_i / h)) / f_q`. G is the
    logistic distribution function, whose smoothing keeps small cells from biasing the sum, and
    :math:`f_q` is the mean density. H and z take the density to differ only from unit to unit.
    """
    sample, weights = estimator.sample, estimator.weights
    tested = np.flatnonzero(restrictions.any(axis=(0, 2))).tolist()
    starts = {k: estimates[k].resid + shifts[k] for k in tested}
    bandwidth = float(np.mean([sample.bandwidth(resid, 1 / 5) for resid in starts.values()]))
    scores = {}
    density: Floats = np.zeros(len(weights))
    for k, resid in starts.items():
        free = null_space(np.linalg.qr(restrictions[:, k], mode="r"), rcond=1e-9)
        layout = replace(estimator.effects, x=free.T @ estimator.basis.x)
        refit = minimize_logistic(layout, resid, estimates[k].q, weights, bandwidth, _TOLERANCE)
        kernel = refit.block.weights / bandwidth
        scores[k] = refit.weighted_score / kernel.mean()
        density += kernel / kernel.mean() / len(tested)
    if sample.units and sample.absorbs_unit:
        density = weights * sample.units.spread(sample.units.mean(density / weights, weights))
    else:
        density = weights
    moves = Bread(estimator.layout, np.eye(len(estimator.basis.x)), density).directions
    return lambda k: moves * scores[k]
