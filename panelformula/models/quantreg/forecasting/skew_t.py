"""The skew t distribution of Azzalini and Capitanio (2003), and its fit to a few quantiles."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from panelformula._typing import Floats

# The bounds of Adrian, Boyarchenko and Giannone (2019). They also allow one degree of freedom,
# which has no expected shortfall.
_MAX_SHAPE = 30
_DEGREES = np.arange(2.0, 31.0)
# The shapes of the table, evenly spaced in asinh(shape). A quintic spline through them gives the
# quantiles between them to about six figures.
_KNOTS = np.linspace(-1, 1, 61) * np.arcsinh(_MAX_SHAPE)
# From the nearest knot, so many Newton steps find a shape to the spline's own accuracy.
_SHAPE_STEPS = 4
# Gauss-Legendre nodes, which give the distribution function to 1e-13 at the largest shape.
_N_NODES = 32
# A quantile takes under ten steps of Newton's method, or at worst this many of bisection.
_MAX_QUANTILE_STEPS = 100
_TOLERANCE = 1e-10


class SkewT(NamedTuple):
    r"""Skew t distributions, whose four parameters are arrays that broadcast with any argument.

    With :math:`z = (y - \xi) / \omega`, and Student's density t and distribution function T,

    .. math:: f(y) = g(z) / \omega, \qquad
        g(z) = 2 \, t(z; \nu) \, T\big(\alpha z \sqrt{(\nu + 1) / (\nu + z^2)}; \nu + 1\big).
    """

    location: Floats
    scale: Floats
    shape: Floats
    df: Floats

    def pdf(self, y: Floats) -> Floats:
        """Return the density."""
        return _density((y - self.location) / self.scale, self.shape, self.df) / self.scale

    def cdf(self, y: Floats) -> Floats:
        """Return the distribution function."""
        return _distribution((y - self.location) / self.scale, self.shape, self.df)

    def quantile(self, p: Floats) -> Floats:
        """Return the quantile function."""
        return self.location + self.scale * _quantile(p, self.shape, self.df)

    def shortfall(self, p: Floats) -> Floats:
        r"""Return the mean below the p-quantile, :math:`\xi + \omega K / p`.

        With z the standard p-quantile, integration by parts gives

        .. math:: (\nu - 1) K = \frac{2 \nu \alpha \, t(0; \nu)}{\sqrt{1 + \alpha^2}} \,
            T\big(z \sqrt{(1 + \alpha^2) (\nu + 1) / \nu}; \nu + 1\big) - (\nu + z^2) g(z).
        """
        from scipy.special import stdtr

        _, _, shape, df = self
        z = _quantile(p, shape, df)
        multiple = 2 * df * shape * _student_density(0.0, df) / np.sqrt(1 + shape**2)
        skew_term = multiple * stdtr(df + 1, z * np.sqrt((1 + shape**2) * (df + 1) / df))
        partial_mean = (skew_term - (df + z**2) * _density(z, shape, df)) / (df - 1)
        return self.location + self.scale * partial_mean / p


def fit_skew_t(predictions: Floats, quantiles: tuple[float, ...]) -> SkewT:
    r"""Fit a skew t to each row of predicted quantiles (Adrian, Boyarchenko and Giannone 2019).

    .. math:: \min_{\xi, \omega, \alpha, \nu} \sum_k
        \big(\hat Q_k - \xi - \omega \, G^{-1}(q_k; \alpha, \nu)\big)^2

    Given the shape and the degrees of freedom this is least squares. So the best pair is the one
    whose standard quantiles, centred and scaled to length one, lie nearest the row's.

    Parameters
    ----------
    predictions : (n, K) array
        Each row rises. One with a NaN, or with no spread, gets NaN parameters.
    quantiles
        The K levels.

    Returns
    -------
    SkewT
        Its parameters have shape (n, 1).
    """
    usable = np.ptp(predictions, axis=1) > 0
    rows = predictions[usable]
    profiles = _profile(rows)
    fits = [_nearest_shape(profiles, spline) for spline in _splines(quantiles)]
    angles, distances = np.swapaxes(fits, 0, 1)
    best = distances.argmin(axis=0)
    shape = np.sinh(angles[best, np.arange(len(rows))])[:, None]
    df = _DEGREES[best, None]

    standard = _quantile(np.array(quantiles), shape, df)
    centred = standard - standard.mean(axis=1, keepdims=True)
    deviations = rows - rows.mean(axis=1, keepdims=True)
    scale = np.sum(centred * deviations, axis=1) / np.sum(centred**2, axis=1)
    location = rows.mean(axis=1) - scale * standard.mean(axis=1)
    parameters = np.full((4, len(predictions), 1), np.nan)
    parameters[:, usable] = location[:, None], scale[:, None], shape, df
    return SkewT(*parameters)


def _profile(values: Floats) -> Floats:
    """Centre each vector along the last axis, and scale it to length one."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=-1, keepdims=True)


@lru_cache(maxsize=8)
def _splines(quantiles: tuple[float, ...]) -> list[Any]:
    """Return for each degree of freedom the standard quantiles' profile, by asinh(shape)."""
    from scipy.interpolate import make_interp_spline

    table = _quantile(np.array(quantiles), np.sinh(_KNOTS)[:, None], _DEGREES[:, None, None])
    return [make_interp_spline(_KNOTS, profiles, k=5) for profiles in _profile(table)]


def _nearest_shape(profiles: Floats, spline: Any) -> tuple[Floats, Floats]:
    """Return where a spline comes nearest each of the `profiles`, and its squared distance."""
    angles = _KNOTS[(profiles @ spline(_KNOTS).T).argmax(axis=1)]
    spacing = _KNOTS[1] - _KNOTS[0]
    for _ in range(_SHAPE_STEPS):
        miss = profiles - spline(angles)
        tangent = spline(angles, 1)
        descent = np.sum(miss * tangent, axis=1)
        curvature = np.sum(tangent**2 - miss * spline(angles, 2), axis=1)
        step = np.divide(descent, curvature, out=np.zeros_like(descent), where=curvature > 0)
        angles = np.clip(angles + np.clip(step, -spacing, spacing), _KNOTS[0], _KNOTS[-1])
    return angles, np.sum((profiles - spline(angles)) ** 2, axis=1)


def _student_density(z: Floats | float, df: Floats) -> Floats:
    from scipy.special import beta

    return (1 + z**2 / df) ** (-(df + 1) / 2) / (np.sqrt(df) * beta(0.5, df / 2))


def _density(z: Floats, shape: Floats, df: Floats) -> Floats:
    """Return the standard density, g(z), written so that an infinite z gives zero."""
    from scipy.special import stdtr

    direction = np.sin(np.arctan(z / np.sqrt(df)))
    return 2 * _student_density(z, df) * stdtr(df + 1, shape * np.sqrt(df + 1) * direction)


def _distribution(z: Floats, shape: Floats, df: Floats) -> Floats:
    r"""Return the standard distribution function.

    A skew t is a skew normal over a random scale. Averaging Owen's T function over that scale gives

    .. math:: G(z) = T(z; \nu) - \frac{1}{\pi} \int_0^{\operatorname{asinh} \alpha}
        \big(1 + z^2 \cosh^2 s / \nu\big)^{-\nu / 2} \frac{ds}{\cosh s}.
    """
    from scipy.special import roots_legendre, stdtr

    half_range = np.arcsinh(shape) / 2
    squares = z**2 / df
    integral = 0.0
    for node, weight in zip(*roots_legendre(_N_NODES), strict=True):
        cosh = np.cosh(half_range * (1 + node))
        integral += weight * (1 + squares * cosh**2) ** (-df / 2) / cosh
    return np.clip(stdtr(df, z) - half_range * integral / np.pi, 0, 1)


def _quantile(p: Floats, shape: Floats, df: Floats) -> Floats:
    """Return the standard quantile, by Newton's method inside a bracket that shrinks."""
    from scipy.special import stdtrit

    p, shape, df = np.broadcast_arrays(p, shape, df)
    dimensions = p.shape
    # Mirroring turns the upper half into a lower one, where small probabilities are exact.
    sign = np.where(p > 0.5, -1.0, 1.0).ravel()
    p = np.minimum(p, 1 - p).ravel()
    shape = sign * shape.ravel()
    df = df.ravel()
    # The quantile lies between those of Student's t and of the half t that the shape leans to.
    symmetric = stdtrit(df, p)
    half = stdtrit(df, np.where(shape > 0, (1 + p) / 2, p / 2))
    low = np.minimum(symmetric, half)
    high = np.maximum(symmetric, half)
    z = symmetric + (half - symmetric) * np.abs(np.arctan(shape)) * 2 / np.pi
    moving = np.flatnonzero(np.isfinite(z))
    for _ in range(_MAX_QUANTILE_STEPS):
        if not len(moving):
            break
        point = z[moving]
        excess = _distribution(point, shape[moving], df[moving]) - p[moving]
        low[moving] = np.where(excess < 0, point, low[moving])
        high[moving] = np.where(excess > 0, point, high[moving])
        with np.errstate(all="ignore"):
            newton = point - excess / _density(point, shape[moving], df[moving])
        inside = (low[moving] <= newton) & (newton <= high[moving])
        z[moving] = np.where(inside, newton, (low[moving] + high[moving]) / 2)
        moving = moving[np.abs(z[moving] - point) > _TOLERANCE * (1 + np.abs(point))]
    return (sign * z).reshape(dimensions)
