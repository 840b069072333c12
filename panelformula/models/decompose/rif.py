"""The decomposition by recentred influence functions (Firpo, Fortin and Lemieux 2018)."""

import numpy as np

from panelformula._typing import Floats
from panelformula.data.panel_data import PanelData
from panelformula.models.decompose.groups import Group, reweighted
from panelformula.models.quantreg.estimators.base import Tuning
from panelformula.models.quantreg.estimators.unconditional import Unconditional


class Rif:
    r"""The Oaxaca-Blinder decomposition of the groups' unconditional quantile regressions.

    With m the regressors' means and b their coefficients, where group 0 is the reference,

    .. math:: \text{composition} = (m_1 - m_0) b_0, \qquad \text{structure} = m_1 (b_1 - b_0).
    """

    title = "influence functions (Firpo, Fortin and Lemieux 2018)"
    parts: tuple[str, ...] = ("composition", "structure")

    def __call__(self, reference: Group, other: Group, quantiles: Floats) -> Floats:
        """Return each regressor's share in the `parts` at K quantiles, (K, 2, p)."""
        m0, b0 = _regression(reference, quantiles)
        m1, b1 = _regression(other, quantiles)
        return np.stack([(m1 - m0) * b0, m1 * (b1 - b0)], axis=1)


class ReweightedRif(Rif):
    r"""The same, by way of a group c: the reference, reweighted to have the other's regressors.

    .. math::

        \text{composition} &= (m_c - m_0) b_0, & \text{specification error} &= m_c (b_c - b_0), \\
        \text{structure} &= m_1 (b_1 - b_c), & \text{reweighting error} &= (m_1 - m_c) b_c.
    """

    title = "influence functions with reweighting (Firpo, Fortin and Lemieux 2018)"
    parts = (*Rif.parts, "specification error", "reweighting error")

    def __call__(self, reference: Group, other: Group, quantiles: Floats) -> Floats:
        """Return each regressor's share in the `parts` at K quantiles, (K, 4, p)."""
        m0, b0 = _regression(reference, quantiles)
        m1, b1 = _regression(other, quantiles)
        mc, bc = _regression(reweighted(reference, other), quantiles)
        return np.stack([(mc - m0) * b0, m1 * (b1 - bc), mc * (bc - b0), (m1 - mc) * bc], axis=1)


def _regression(group: Group, quantiles: Floats) -> tuple[Floats, Floats]:
    """Return a group's mean regressors, (p,), and its unconditional coefficients, (K, p)."""
    estimator = Unconditional(PanelData(group.y, group.x, group.weights / group.weights.mean()))
    estimates = estimator.fit(quantiles.tolist(), [Tuning()] * len(quantiles))
    return group.means, np.array([estimate.params for estimate in estimates])
