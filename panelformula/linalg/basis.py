"""Regressors made orthonormal net of the fixed effects, with collinear ones found on the way."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from panelformula._typing import Bools, Floats
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.products import combine_in_place, gram, gram_diagonal, inner

# A column is collinear if the others leave less than this share of its spread. That is above the
# rounding of single precision, in which Stata stores its numbers.
COLLINEAR_SHARE = 5e-7
# Twice the spacing of doubles: what centring a large value loses.
_ROUNDING = 4e-16
# A kept column is involved in a left-out one if it makes up this share of it. That is well above
# the rounding that `COLLINEAR_SHARE` allows for.
_INVOLVED = 1e-5
# A Cholesky pivot under this share of its diagonal has lost five digits, so QR is used instead.
_WELL_CONDITIONED = 1e-5


@dataclass(frozen=True)
class Basis:
    """An orthonormal stand-in for p regressors of rank r.

    Attributes
    ----------
    x : (r, n) array
        Orthogonal to the fixed effects and to each other, with a weighted mean square of one.
    to_slopes : (p, r) array
        Turns their coefficients into the regressors' slopes. Left-out regressors' rows are zero.
    kept, absorbed : (p,) array
        Which regressors are in, and which are out because the fixed effects leave nothing of them.
    collinear : (p, p) array
        Whether slope i changes its meaning because regressor j is left out.
    """

    x: Floats
    to_slopes: Floats
    kept: Bools
    absorbed: Bools
    collinear: Bools

    @property
    def from_slopes(self) -> Floats:
        """The inverse of `to_slopes`, (r, p), with zeros for the regressors left out."""
        inverse = np.zeros(self.to_slopes.shape[::-1])
        inverse[:, self.kept] = np.linalg.inv(self.to_slopes[self.kept])
        return inverse


def orthonormalize(x: Floats, weights: Floats, effects: BlockSolve | None) -> Basis:
    """Build the basis. Of collinear regressors, the later ones are left out.

    Parameters
    ----------
    x : (p, n) array
        The regressors. A constant, if there is one, comes first.
    weights : (n,) array
        They average one.
    effects : BlockSolve or None
        The fixed effects' least squares under the same weights.
    """
    n_terms, n_obs = x.shape
    # Centring first, where a constant allows it, keeps the digits of a regressor such as the year.
    means = inner(x, weights) / n_obs
    shift = np.zeros(n_terms)
    centring = np.eye(n_terms)
    if effects is not None:
        if effects.spans_constant:
            shift = means
    elif n_terms and x[0, 0] != 0 and x[0].min() == x[0].max():
        shift = np.append(0.0, means[1:])
        centring[0] -= shift / x[0, 0]
    within = x - shift[:, None]
    spread = np.sqrt(gram_diagonal(within, weights) / n_obs)
    if effects is not None:
        effects.residuals(within, out=within)
    negligible = COLLINEAR_SHARE * spread + 8 * _ROUNDING * np.abs(shift)

    # The triangle's columns have the same lengths and angles as the regressors, in p dimensions.
    triangle = _triangular_factor(within, weights)
    lengths = np.linalg.norm(triangle, axis=0)
    kept, axes = _gram_schmidt(triangle, negligible)
    transform = np.zeros((n_terms, kept.sum()))
    transform[kept] = np.linalg.inv(axes.T @ triangle[:, kept] / lengths[kept])
    transform[kept] /= lengths[kept, None]
    absorbed = lengths <= negligible

    # Each left-out regressor is a combination of kept ones, whose slopes then lose their meaning.
    combinations = transform @ axes.T @ triangle[:, ~kept] * ~absorbed[~kept]
    combinations -= np.eye(n_terms)[:, ~kept]
    parts = np.abs(centring @ combinations) * lengths[:, None]
    collinear = np.diag(~kept)
    collinear[:, ~kept] |= parts > _INVOLVED * lengths[~kept]
    orthonormal = combine_in_place(transform.T, within)
    return Basis(orthonormal, centring @ transform, kept, absorbed, collinear)


def _triangular_factor(columns: Floats, weights: Floats) -> Floats:
    """Return R such that ``R'R`` is the weighted mean cross-product of `columns`, (p, n)."""
    if not len(columns):
        return np.empty((0, 0))
    products = gram(columns, weights) / len(weights)
    triangle, failed = linalg.lapack.dpotrf(products)
    if not failed and np.all(triangle.diagonal() ** 2 > _WELL_CONDITIONED * products.diagonal()):
        return triangle
    return np.asarray(np.linalg.qr((columns * np.sqrt(weights / len(weights))).T, mode="r"))


def _gram_schmidt(matrix: Floats, negligible: Floats) -> tuple[Bools, Floats]:
    """Return which columns add more than a `negligible` length, and orthonormal axes for them."""
    kept = np.zeros(matrix.shape[1], dtype=bool)
    axes = np.empty((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        # The second pass removes the rounding error of the first.
        for _ in range(2):
            column = column - axes @ (axes.T @ column)
        length = np.linalg.norm(column)
        if length > negligible[j]:
            kept[j] = True
            axes = np.column_stack([axes, column / length])
    return kept, axes
