"""The bread of the sandwich: regressors net of the fixed effects under density weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import combine_in_place, gram, linear_combination
from panelformula.models.quantreg.estimators.base import Estimate
from panelformula.smoothing.kernels import KERNELS, Kernel

# In inverse bandwidths: keeps a unit with no residual near zero from dividing by zero.
_FLOOR = 1e-9
# Galvao and Kato (2016) leave out units with a lower density.
_PAPER_TRIM = 0.01
# With a smaller share of the observations left, that trimming is due to the outcome's units.
_LEAST_KEPT = 0.75


class Bread:
    r"""How the coefficients answer to each observation's score.

    .. math:: \Gamma = \sum_{it} w_{it} f_{it} Z_{it} Z_{it}'

    :math:`Z` is the residual of the layout's r orthonormal regressors on the fixed effects, under
    the weights :math:`w f`. With unit effects it is the :math:`x_{it} - \gamma_i` of Galvao and
    Kato (2016, section 3.4.1), and with factors the :math:`Z_{it}` of Chen (2024, section 3.4.1).
    The papers take a mean where this takes a sum, so no influence or bias here is divided by n.

    Attributes
    ----------
    density : (n,) array
        The observations' weights times their densities at a zero residual, :math:`w f`.
    inverse : (p, r) array
        :math:`\Gamma^{-1}`, with its rows turned into the caller's p coefficients.
    directions : (p, n) array
        :math:`\Gamma^{-1} Z`: an observation's influence for each unit of its weighted score.
    """

    def __init__(self, layout: Layout, to_slopes: Floats, density: Floats) -> None:
        self.density = density
        z = layout.x
        if layout.units is not None:
            z = BlockSolve(layout.without_slopes, density).residuals(z)
        hessian = gram(z, density)
        self.inverse = to_slopes @ np.linalg.pinv(hessian, rcond=1e-14, hermitian=True)
        if z is layout.x:
            self.directions = linear_combination(self.inverse, z)
        else:
            self.directions = combine_in_place(self.inverse, z)

    def curvature(self) -> Iterator[Floats]:
        """Yield, for each coefficient, each observation's part of the density behind it."""
        parts = np.empty_like(self.density)
        for direction in self.directions:
            yield np.multiply(np.square(direction, out=parts), self.density, out=parts)


@dataclass(frozen=True)
class PlugIn:
    r"""The papers' kernel estimates at a zero residual, from residuals u and a `bandwidth` g.

    Attributes
    ----------
    density : (n,) array
        :math:`k(u / g) / g`, whose mean estimates the errors' density at zero.
    slope : (n,) array
        :math:`k'(u / g) / g^2`. This is the kernel's slope, and its mean estimates *minus* the
        density's.
    below : (n,) array
        :math:`1[u \le 0]`.
    """

    bandwidth: float
    density: Floats
    slope: Floats
    below: Floats

    @classmethod
    def at(cls, resid: Floats, kernel: Kernel, bandwidth: float) -> "PlugIn":
        """Evaluate the estimates at these residuals, (n,)."""
        density = kernel.density(resid, bandwidth) + _FLOOR / bandwidth
        below = (resid <= 1e-7 * bandwidth).astype(float)
        return cls(bandwidth, density, kernel.slope(resid, bandwidth), below)

    @classmethod
    def wide(cls, estimate: Estimate, sample: PanelData, order: int) -> "PlugIn":
        """Use ``g = 2 s T^(-1/5)``, for one unit's density (Galvao and Kato 2016, section 4.1)."""
        scale = sample.bandwidth(estimate.resid, 0, estimate.tuning.paper)
        return cls.at(estimate.resid, KERNELS[order], 2 * scale * sample.mean_length**-0.2)

    def trimmed(self, units: Groups, weights: Floats) -> "PlugIn":
        """Take away the density of units whose mean density is under Galvao and Kato's 0.01."""
        kept = units.spread(units.mean(self.density, weights) > _PAPER_TRIM)
        if kept.mean() < _LEAST_KEPT:
            raise EstimationError(
                f'bandwidth="paper" leaves out units whose density is under {_PAPER_TRIM}, which '
                f"at this outcome's scale is {1 - kept.mean():.0%} of the observations. Rescale "
                "the outcome towards unit errors, or use the default bandwidth."
            )
        return replace(self, density=np.where(kept, self.density, _FLOOR / self.bandwidth))
