"""The values of ``bias_corrected(method=)``, and the choice among them. Arrays only.

`base.py` says what a correction supplies, and `choice.py` which one is the default. What each
assumes is checked in ``diagnostics/correction_checks.py``.
"""

from panelformula.models.quantreg.corrections.analytical import Analytical
from panelformula.models.quantreg.corrections.base import Correction
from panelformula.models.quantreg.corrections.jackknife import Jackknife
from panelformula.models.quantreg.corrections.simulation.correction import Simulation

CORRECTIONS: dict[str, type[Correction]] = {
    correction.name: correction for correction in (Jackknife, Analytical, Simulation)
}
