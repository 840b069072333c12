r"""Polynomial kernels on [-1, 1], and the smoothed check loss that they define.

With :math:`G(z) = \int_z^\infty k(v) \, dv` in the place of the indicator :math:`1[u < 0]`, the
loss of a residual of :math:`z = u / h` bandwidths is (Galvao and Kato 2016)

.. math:: \ell(z) = z \{q - G(z)\}, \qquad \ell'(z) = q - G(z) + z k(z), \qquad
          \ell''(z) = 2 k(z) + z k'(z).
"""

import numpy as np
from numpy.polynomial import Polynomial

from panelformula._typing import Floats
from panelformula.linalg.products import linear_combination

# Under this, picking out the residuals inside the bandwidth costs more than it saves.
_MANY_ROWS = 15_000
# The coefficients of 1, z^2, z^4, ... by order: the biweight, Galvao and Kato's (2016) kernel, and
# Chen's (2024).
_EVEN_COEFFICIENTS = {
    2: 15 / 16 * np.array([1.0, -2, 1]),
    4: 105 / 64 * np.array([1.0, -5, 7, -3]),
    8: 3465 / 8192 * np.array([7.0, -105, 462, -858, 715, -221]),
}


def _even_part(polynomial: Polynomial) -> Floats:
    """Return the coefficients of an even polynomial, as one in ``z^2``."""
    return np.array(polynomial.coef[::2], dtype=float)


def _odd_part(polynomial: Polynomial) -> Floats:
    """Return the coefficients of an odd polynomial over z, as one in ``z^2``."""
    return np.array(polynomial.coef[1::2], dtype=float)


def _from_the_edge(coefficients: Floats) -> Floats:
    """Rewrite a polynomial in ``z^2`` as one in ``1 - z^2``."""
    return np.array(Polynomial(coefficients)(Polynomial([1, -1])).coef, dtype=float)


def _horner(coefficients: Floats, square: Floats) -> Floats:
    """Evaluate a polynomial in `square`, with one temporary array."""
    value = coefficients[-1] * square
    for coefficient in coefficients[-2:0:-1]:
        value += coefficient
        value *= square
    value += coefficients[0]
    return value


class Kernel:
    """The kernel ``k`` of a given order: the first power of z whose integral with it is not 0."""

    def __init__(self, order: int) -> None:
        coefficients = np.zeros(2 * len(_EVEN_COEFFICIENTS[order]) - 1)
        coefficients[::2] = _EVEN_COEFFICIENTS[order]
        k = Polynomial(coefficients)
        self._density = _even_part(k)
        self._slope = _odd_part(k.deriv())
        # The integral from zero is 1/2 - G(z), and z times it is the loss at the median.
        self._integral = _odd_part(k.integ())
        median_loss = Polynomial([0, 1]) * k.integ()
        parts = self._integral, _odd_part(median_loss.deriv()), _even_part(median_loss.deriv(2))
        self._loss = np.array([_from_the_edge(part) for part in parts])
        # The values at the edge, free of rounding, so that outside it is exactly the check loss.
        self._loss[:, 0] = 0.5, 0.5, 0.0

    def density(self, resid: Floats, bandwidth: float) -> Floats:
        """Return ``k(u/h) / h``."""
        square = np.minimum(np.square(resid / bandwidth), 1.0)
        return _horner(self._density / bandwidth, square) * (square < 1)

    def slope(self, resid: Floats, bandwidth: float) -> Floats:
        """Return ``k'(u/h) / h^2``."""
        z = np.clip(resid / bandwidth, -1.0, 1.0)
        return z * _horner(self._slope / bandwidth**2, z * z) * (np.abs(z) < 1)

    def smoothed_sign(self, resid: Floats, q: float, bandwidth: float) -> Floats:
        """Return ``q - G(u/h)``."""
        z = np.clip(resid / bandwidth, -1.0, 1.0)
        return q - 0.5 + z * _horner(self._integral, z * z)

    def loss(self, z: Floats, q: Floats | float, out: Floats | None = None) -> Floats:
        """Return the loss and its two derivatives, (3, n), for residuals in bandwidths, (n,)."""
        if len(z) < _MANY_ROWS:
            return self._polynomial_loss(z, q, out)
        # Most residuals are beyond a bandwidth, where this is the check loss.
        out = np.empty((3, len(z))) if out is None else out
        inside = np.flatnonzero(np.abs(z, out=out[0]) < 1)
        np.subtract(q, z < 0, out=out[1])
        np.multiply(out[1], z, out=out[0])
        out[2] = 0.0
        q_inside = q.take(inside) if isinstance(q, np.ndarray) else q
        for whole, part in zip(out, self._polynomial_loss(z.take(inside), q_inside), strict=True):
            whole[inside] = part
        return out

    def _polynomial_loss(self, z: Floats, q: Floats | float, out: Floats | None = None) -> Floats:
        """Evaluate `loss` at every residual, as one product with the powers of ``1 - z^2``."""
        clipped = z.clip(-1.0, 1.0)
        powers = np.empty((self._loss.shape[1], len(z)))
        powers[0] = 1.0
        np.subtract(1.0, np.square(clipped, out=powers[1]), out=powers[1])
        for j in range(2, len(powers)):
            np.multiply(powers[j - 1], powers[1], out=powers[j])
        out = linear_combination(self._loss, powers, out)
        out[:2] *= clipped
        out[:2] += q - 0.5
        out[0] *= z
        return out


KERNELS = {order: Kernel(order) for order in _EVEN_COEFFICIENTS}
