"""Quantile regression for panel data.

Each function that sets up a model, such as `quantreg`, has a folder of its name in `models`, whose
``__init__`` says where to start reading. The covariance matrices that they share are in
`inference`, and the kernels and bandwidths in `smoothing`.
"""

from panelformula import datasets
from panelformula._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    InferenceWarning,
    OptionError,
    PanelFormulaError,
    PanelFormulaWarning,
)
from panelformula.datasets import simulate
from panelformula.models.decompose.model import decompose
from panelformula.models.decompose.results import DecompositionResults
from panelformula.models.did.model import did
from panelformula.models.did.results import DidResults
from panelformula.models.heterogeneity.model import heterogeneity
from panelformula.models.heterogeneity.results import HeterogeneityResults
from panelformula.models.local_projections.model import local_projections
from panelformula.models.local_projections.results import LocalProjectionResults
from panelformula.models.npquantreg.model import npquantreg
from panelformula.models.npquantreg.results import NonparametricResults
from panelformula.models.quantreg.factors.options import Factors
from panelformula.models.quantreg.mean.results import LeastSquaresResults
from panelformula.models.quantreg.model import quantreg
from panelformula.models.quantreg.results import QuantileProcessResults, QuantileResults
from panelformula.report.etable import etable

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DecompositionResults",
    "DidResults",
    "EstimationError",
    "Factors",
    "FormulaError",
    "HeterogeneityResults",
    "InferenceWarning",
    "LeastSquaresResults",
    "LocalProjectionResults",
    "NonparametricResults",
    "OptionError",
    "PanelFormulaError",
    "PanelFormulaWarning",
    "QuantileProcessResults",
    "QuantileResults",
    "datasets",
    "decompose",
    "did",
    "etable",
    "heterogeneity",
    "local_projections",
    "npquantreg",
    "quantreg",
    "simulate",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
