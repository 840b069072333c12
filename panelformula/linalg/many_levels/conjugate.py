"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.linalg.cholesky import INDEFINITE
from panelformula.linalg.products import inner

# A tenth of the interior-point method's, so that a projection is never the larger error.
TOLERANCE = 1e-11


class StalledError(EstimationError, np.linalg.LinAlgError):
    """The steps ran out. A solver reports that it did not converge; elsewhere a user sees this."""


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    tol: float,
    max_steps: int,
    right: Floats,
) -> Floats:
    """Solve ``times(solution) = right``. Negative curvature raises `numpy.linalg.LinAlgError`."""
    left, solution, direction = right.copy(), np.zeros_like(right), precondition(right)
    size = first = inner(left, direction)
    for _ in range(max_steps):
        if abs(size) <= tol**2 * abs(first):
            return solution
        image = times(direction)
        curvature = inner(direction, image)
        if curvature <= 0 or size < 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        solution += size / curvature * direction
        left -= size / curvature * image
        improved = precondition(left)
        previous, size = size, inner(left, improved)
        direction = improved + size / previous * direction
    raise StalledError(
        f"Conjugate gradients did not converge in {max_steps:,} steps. The fixed effects are too "
        "weakly connected: keep the largest connected set, or absorb fewer of them."
    )
