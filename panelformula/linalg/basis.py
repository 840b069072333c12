"""Regressors made orthonormal net of the effects, with collinear ones found on the way."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from panelformula._typing import Bools, Floats
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.products import combine_in_place, gram, gram_diagonal, inner

# What is left of a column, as a share of its spread. Above the noise of single precision, in which
# Stata stores its numbers.
_COLLINEAR = 5e-7
# Twice the spacing of doubles: what centring a large value loses.
_ROUNDING = 4e-16


@dataclass(frozen=True)
class Basis:
    """An orthonormal stand-in for the regressors.

    Attributes
    ----------
    x
        The columns, (r, n), orthogonal to the effects and with a weighted mean square of one.
    to_slopes
        Turns their coefficients into the regressors' slopes, (p, r). Left-out rows are zero.
    kept, absorbed
        Which regressors are in, and which are out because the effects leave nothing of them.
    collinear
        Whether slope i changes its meaning because column j is left out, (p, p).
    """

    x: Floats
    to_slopes: Floats
    kept: Bools
    absorbed: Bools
    collinear: Bools

    @property
    def from_slopes(self) -> Floats:
        """The inverse of `to_slopes`, with zeros for the columns left out."""
        mix = np.zeros(self.to_slopes.shape[::-1])
        mix[:, self.kept] = np.linalg.inv(self.to_slopes[self.kept])
        return mix


def orthonormalize(x: Floats, weights: Floats, effects: BlockSolve | None) -> Basis:
    """Build the basis. Of collinear columns, the later ones are left out."""
    p, n = x.shape
    mean, centring = inner(x, weights) / n, np.eye(p)
    if effects is not None:
        shift = mean if effects.spans_constant else np.zeros(p)
    elif p and x[0, 0] != 0 and x[0].min() == x[0].max():
        shift = np.append(0.0, mean[1:])
        centring[0] -= shift / x[0, 0]
    else:
        shift = np.zeros(p)
    left = x - shift[:, None]
    spread = np.sqrt(gram_diagonal(left, weights) / n)
    if effects is not None:
        effects.residuals(left, out=left)
    floor = _COLLINEAR * spread + 8 * _ROUNDING * np.abs(shift)

    triangle = _triangle(left, weights)
    size = np.linalg.norm(triangle, axis=0)
    kept, frame = np.zeros(p, dtype=bool), np.empty((len(triangle), 0))
    for j, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - frame @ (frame.T @ column)
        if (length := np.linalg.norm(column)) > floor[j]:
            kept[j], frame = True, np.column_stack([frame, column / length])
    transform = np.zeros((p, kept.sum()))
    transform[kept] = np.linalg.inv(frame.T @ triangle[:, kept] / size[kept]) / size[kept, None]

    absorbed = size <= floor
    # Each left-out column as a combination of the kept ones: those in it lose their meaning.
    combinations = transform @ frame.T @ triangle[:, ~kept] * ~absorbed[~kept] - np.eye(p)[:, ~kept]
    combinations = np.abs(centring @ combinations) * size[:, None]
    collinear = np.diag(~kept)
    collinear[:, ~kept] |= combinations > 1e-5 * size[~kept]
    return Basis(
        combine_in_place(transform.T, left), centring @ transform, kept, absorbed, collinear
    )


def _triangle(columns: Floats, weights: Floats) -> Floats:
    """Return R with ``R'R`` the weighted mean cross-product; by QR when that is ill-conditioned."""
    if not len(columns):
        return np.empty((0, 0))
    products = gram(columns, weights) / len(weights)
    triangle, failed = linalg.lapack.dpotrf(products)
    if not failed and np.all(triangle.diagonal() ** 2 > 1e-5 * products.diagonal()):
        return triangle
    return np.asarray(np.linalg.qr((columns * np.sqrt(weights / len(weights))).T, mode="r"))
