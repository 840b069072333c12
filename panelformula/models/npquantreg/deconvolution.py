"""The distribution of a symmetric error, from that of its differences (Yan and Li 2018)."""

from typing import NamedTuple

import numpy as np

from panelformula._errors import EstimationError, OptionError
from panelformula._typing import Floats
from panelformula.smoothing.kernel_density import linear_bins
from panelformula.smoothing.scale import effective_size, robust_scale

# In robust scales of the differences: the grid's step, and the cut-offs that it can resolve.
_STEP = 1 / 16
_CUTOFFS = (0.1, 48.0)
# A power of two for the FFT. The grid spans 128 scales each way, so tails do not wrap round.
_POINTS = 4096
_Z = (np.arange(_POINTS) - _POINTS // 2) * _STEP
_FREQUENCIES = 2 * np.pi * np.fft.rfftfreq(_POINTS, _STEP)
# Linear binning multiplies a characteristic function by this, which is divided out.
_BINNING = np.sinc(_FREQUENCIES * _STEP / (2 * np.pi)) ** 2
# An empirical characteristic function has noise near 1/sqrt(n), and a root magnifies it.
_NOISE_MULTIPLE = 5.0


class ErrorDistribution(NamedTuple):
    """A distribution on a fixed grid times `scale`, and the data's highest frequency in it."""

    scale: float
    cutoff: float
    characteristic: Floats

    def quantiles(self, levels: Floats) -> Floats:
        r"""Invert the distribution function, sorted first so that quantiles never cross.

        .. math:: F(z) = \frac12 + \frac1\pi \int_0^\infty \frac{\sin(s z)}{s} \phi(s) \, ds
        """
        ratio = np.append(0.0, self.characteristic[1:] / _FREQUENCIES[1:])
        waves = np.fft.fftshift(np.fft.irfft(-1j * ratio)) / _STEP
        shares = np.sort(0.5 + _Z[1:] * _FREQUENCIES[1] / (2 * np.pi) + waves[1:])
        return self.scale * np.interp(levels, shares, _Z[1:])

    def density(self, at: Floats) -> Floats:
        """Return the density, with any dip below zero cut off."""
        values = np.maximum(np.fft.fftshift(np.fft.irfft(self.characteristic)), 0.0)
        values /= values.sum() * _STEP * self.scale
        return np.interp(at / self.scale, _Z, values, left=0.0, right=0.0)


def deconvolve(
    differences: Floats, weights: Floats | None, cutoff: float | None
) -> ErrorDistribution:
    r"""Take the root of the differences' characteristic function.

    For independent symmetric errors, the difference u of two has :math:`E \cos(s u) = \phi(s)^2`:

    .. math:: \hat\phi(s) = \sqrt{\max\left(0, \frac1n \sum_j \cos(s u_j)\right)}

    A given `cutoff` ends it sharply, as in the paper. By default the data are used until they
    near their own noise, and from there the decay seen so far, ``exp(-a t^b)``, is carried on. A
    sharp end there would widen every quantile and make the tails ripple.
    """
    size = np.abs(differences)
    scale = robust_scale(differences) or float(size.max())
    if not scale:
        raise EstimationError(
            "The residuals do not vary, so they have no distribution to estimate."
        )
    counts = linear_bins(np.minimum(size / (scale * _STEP), _POINTS // 4), _POINTS, weights)
    squared = np.minimum(np.fft.rfft(counts).real / counts.sum() / _BINNING, 1.0)
    if cutoff is not None:
        if not _CUTOFFS[0] <= cutoff * scale <= _CUTOFFS[1]:
            raise OptionError(
                f"cutoff={cutoff:g} is far from what errors of this size can use. It is in inverse "
                f"units of the outcome: try about {3 / scale:.2g}, or leave it out."
            )
        share = np.clip((cutoff * scale - _FREQUENCIES) / _FREQUENCIES[1] + 0.5, 0.0, 1.0)
        return ErrorDistribution(scale, cutoff, np.sqrt(np.maximum(squared, 0.0)) * share)

    n_pairs = effective_size(len(size), weights)
    floor = min(_NOISE_MULTIPLE / np.sqrt(n_pairs), 0.4)
    last = int(np.argmax((squared < floor) | (_CUTOFFS[1] / 3 < _FREQUENCIES)))
    end = _FREQUENCIES[last]
    if squared[last] < floor:
        end = np.interp(floor, squared[[last, last - 1]], _FREQUENCIES[[last, last - 1]])
    decay_halfway, decay_at_end = -np.log(
        np.minimum(np.interp([end / 2, end], _FREQUENCIES, squared), 1 - 1e-9)
    )
    power = np.clip(np.log2(decay_at_end / decay_halfway), 0.8, 4.0)
    squared[last:] = np.exp(-np.minimum(decay_at_end * (_FREQUENCIES[last:] / end) ** power, 200.0))
    return ErrorDistribution(scale, float(end / scale), np.sqrt(squared))
