"""Polynomial kernels on [-1, 1], and the smoothed check loss that they define."""

import numpy as np
from numpy.polynomial import Polynomial

from panelformula._typing import Floats
from panelformula.linalg.products import linear_combination

# Under this, picking out the residuals inside the bandwidth costs more than it saves.
_MANY_ROWS = 30_000
# By order: the biweight, Galvao and Kato's (2016) kernel, and Chen's (2024).
_EVEN_COEFFICIENTS = {
    2: 15 / 16 * np.array([1.0, -2, 1]),
    4: 105 / 64 * np.array([1.0, -5, 7, -3]),
    8: 3465 / 8192 * np.array([7.0, -105, 462, -858, 715, -221]),
}


def _every_other(polynomial: Polynomial, first: int) -> Floats:
    return np.array(polynomial.coef[first::2], dtype=float)


def _horner(coefficients: Floats, square: Floats) -> Floats:
    value = coefficients[-1] * square
    for each in coefficients[-2:0:-1]:
        value += each
        value *= square
    value += coefficients[0]
    return value


def _from_the_edge(coefficients: Floats) -> Floats:
    """Rewrite a polynomial in ``z^2`` as one in ``1 - z^2``."""
    return np.array(Polynomial(coefficients)(Polynomial([1, -1])).coef, dtype=float)


class Kernel:
    """The kernel ``k`` of a given order. ``G(z)`` is its integral from z upwards."""

    def __init__(self, order: int) -> None:
        coefficients = np.zeros(2 * len(_EVEN_COEFFICIENTS[order]) - 1)
        coefficients[::2] = _EVEN_COEFFICIENTS[order]
        k, z = Polynomial(coefficients), Polynomial([0, 1])
        loss = z * k.integ()
        self._density, self._slope = _every_other(k, 0), _every_other(k.deriv(), 1)
        self._integral = _every_other(k.integ(), 1)
        parts = self._integral, _every_other(loss.deriv(), 1), _every_other(loss.deriv(2), 0)
        self._loss = np.array([_from_the_edge(part) for part in parts])
        self._loss[:, 0] = 0.5, 0.5, 0.0  # Free of rounding, so that outside it is the check loss.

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
        """Return ``z (q - G(z))`` and its two derivatives, (3, n), for residuals in bandwidths."""
        if len(z) < _MANY_ROWS:
            return self._polynomials(z, q, out)
        # Most rows are beyond a bandwidth, where this is the check loss.
        out = np.empty((3, len(z))) if out is None else out
        band = np.flatnonzero(np.abs(z, out=out[0]) < 1)
        np.multiply(np.subtract(q, z < 0, out=out[1]), z, out=out[0])
        out[2] = 0.0
        inside = self._polynomials(z.take(band), q.take(band) if isinstance(q, np.ndarray) else q)
        for whole, part in zip(out, inside, strict=True):
            whole[band] = part
        return out

    def _polynomials(self, z: Floats, q: Floats | float, out: Floats | None = None) -> Floats:
        inside, powers = z.clip(-1.0, 1.0), np.empty((self._loss.shape[1], len(z)))
        powers[0] = 1.0
        np.subtract(1.0, np.square(inside, out=powers[1]), out=powers[1])
        for j in range(2, len(powers)):
            np.multiply(powers[j - 1], powers[1], out=powers[j])
        out = linear_combination(self._loss, powers, out)
        out[:2] *= inside
        out[:2] += q - 0.5
        out[0] *= z
        return out


KERNELS = {order: Kernel(order) for order in _EVEN_COEFFICIENTS}
