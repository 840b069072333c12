"""Cholesky factors of dense matrices."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import lapack

from panelformula._typing import Floats
from panelformula.linalg.products import ONE_THREAD

Solver = Callable[[Floats], Floats]

INDEFINITE = "The shared equations are not positive definite."
#: Relative to each column's own weight. The smallest covers the constant that effects share with
#: the units; the larger ones are tried when rounding has eaten the complement.
RIDGES = (1e-13, 1e-11, 1e-9)


def sizes(diagonal: Floats) -> Floats:
    """Return the weight of each column, that a ridge is a share of."""
    size = np.abs(diagonal)
    size[size == 0] = size.max(initial=0.0) or 1.0
    return size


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
