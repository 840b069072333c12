"""Cholesky factors of dense matrices that may be singular, or nearly so."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy.linalg import lapack

from panelformula._typing import Floats, Ints
from panelformula.linalg.products import ONE_THREAD

#: Takes the right-hand side ``b`` and returns ``A^-1 b``.
Solver = Callable[[Floats], Floats]

INDEFINITE = "The shared equations are not positive definite."
#: Added to the diagonal, as shares of `ridge_scales`. The smallest covers the constant that further
#: fixed effects share with the units'; the larger ones are tried when rounding has defeated it.
RIDGES = (1e-13, 1e-11, 1e-9)


def ridge_scales(diagonal: Floats) -> Floats:
    """Return the size of each diagonal entry, with the largest in the place of any zero."""
    scales = np.abs(diagonal)
    scales[scales == 0] = scales.max(initial=0.0) or 1.0
    return scales


def cholesky(matrix: Floats, ridges: Iterable[Floats | float] = (0.0,)) -> Solver:
    """Factor a matrix's lower triangle, with the first ridge that makes it positive definite."""
    size = len(matrix)
    if not size:
        return lambda right: right
    for ridge in ridges:
        raised = np.array(matrix, order="C")
        raised.ravel()[:: size + 1] += ridge
        if size <= ONE_THREAD:
            # LAPACK's packed routines are the ones that start no threads.
            packed, failed = lapack.dpptrf(size, lapack.dtrttp(raised.T)[0], overwrite_ap=True)
            if not failed:
                return lambda right: lapack.dpptrs(size, packed, right)[0]
        else:
            upper, failed = lapack.dpotrf(raised.T, overwrite_a=True)
            if not failed:
                return lambda right: lapack.dpotrs(upper, right)[0]
    raise np.linalg.LinAlgError(INDEFINITE)


@cache
def _packed_places(size: int) -> tuple[Ints, Ints]:
    """Return where a flattened matrix has its lower triangle, and where that has the diagonal."""
    lower = np.flatnonzero(np.tri(size, dtype=bool))
    return lower, np.flatnonzero(lower % (size + 1) == 0)


class StackedCholesky:
    """The factors of many small matrices, as `cholesky` would give them one by one.

    Parameters
    ----------
    matrices : (problems, m, m) array
        Only the lower triangles are read.
    ridges : iterable of (problems, m) arrays
        Each matrix takes the first that makes it positive definite. If none does it has `failed`,
        and its solution is zero.
    """

    def __init__(self, matrices: Floats, ridges: Iterable[Floats]) -> None:
        n_problems, size, _ = matrices.shape
        lower, diagonal = _packed_places(size)
        self._packed = np.empty((n_problems, len(lower)))
        self.failed = np.ones(n_problems, dtype=bool)
        for ridge in ridges:
            waiting = np.flatnonzero(self.failed)
            packed = matrices.reshape(n_problems, -1).take(lower, axis=1)[waiting]
            packed[:, diagonal] += ridge[waiting]
            # Each row is factored in place.
            self.failed[waiting] = [lapack.dpptrf(size, row, 0, 1)[1] for row in packed]
            self._packed[waiting] = packed
            if not self.failed.any():
                break

    def solve(self, right: Floats) -> Floats:
        """Solve each problem's equations for its row of `right`, (problems, m)."""
        solutions = np.array(right, dtype=float, order="C")
        size = solutions.shape[1]
        for packed, column in zip(self._packed, solutions[:, :, None], strict=True):
            lapack.dpptrs(size, packed, column, 0, 1)
        solutions[self.failed] = 0.0
        return solutions
