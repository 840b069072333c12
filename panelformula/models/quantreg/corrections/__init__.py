"""The values of ``bias_corrected(method=)``, and the choice among them. Arrays only."""

from panelformula.models.quantreg.corrections.analytical import Analytical
from panelformula.models.quantreg.corrections.base import Correction
from panelformula.models.quantreg.corrections.jackknife import Jackknife
from panelformula.models.quantreg.corrections.simulation.correction import Simulation

CORRECTIONS: dict[str, type[Correction]] = {
    each.name: each for each in (Jackknife, Analytical, Simulation)
}
