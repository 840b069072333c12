"""One file for each value of ``estimator=``. Arrays only."""

from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.estimators.canay import Canay
from panelformula.models.quantreg.estimators.exact import Exact
from panelformula.models.quantreg.estimators.iv import Instrumented
from panelformula.models.quantreg.estimators.minimum_distance import MinimumDistance
from panelformula.models.quantreg.estimators.moments import Moments
from panelformula.models.quantreg.estimators.mundlak import Mundlak
from panelformula.models.quantreg.estimators.nonadditive import Nonadditive
from panelformula.models.quantreg.estimators.penalized import Penalized
from panelformula.models.quantreg.estimators.smoothed import Smoothed
from panelformula.models.quantreg.estimators.twostep import TwoStep
from panelformula.models.quantreg.estimators.unconditional import Unconditional

ESTIMATORS: dict[str, type[Estimator]] = {
    each.name: each
    for each in (
        Smoothed,
        Exact,
        TwoStep,
        Canay,
        Moments,
        Penalized,
        Instrumented,
        Nonadditive,
        Unconditional,
        Mundlak,
        MinimumDistance,
    )
}
