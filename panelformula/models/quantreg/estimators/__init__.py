"""One file for each value of ``estimator=``. They know arrays only.

Start at `base`, which says what an estimator must supply. Those that minimise a quantile loss share
their influence (`quantile_loss`, `sandwich`) and their formulas for the bias (`incidental_bias`).
The influences become standard errors in `panelformula.inference.covariances`.
"""

from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.estimators.canay import Canay
from panelformula.models.quantreg.estimators.exact import Exact
from panelformula.models.quantreg.estimators.iv import Instrumented
from panelformula.models.quantreg.estimators.joint_factors import JointExact, JointSmoothed
from panelformula.models.quantreg.estimators.mean_group import MeanGroup
from panelformula.models.quantreg.estimators.minimum_distance import MinimumDistance
from panelformula.models.quantreg.estimators.moments import Moments
from panelformula.models.quantreg.estimators.mundlak import Mundlak
from panelformula.models.quantreg.estimators.nonadditive import Nonadditive
from panelformula.models.quantreg.estimators.penalized import Penalized
from panelformula.models.quantreg.estimators.smoothed import Smoothed
from panelformula.models.quantreg.estimators.twostep import TwoStep
from panelformula.models.quantreg.estimators.unconditional import Unconditional

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.name: estimator
    for estimator in (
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
        MeanGroup,
    )
}

#: What the estimators that can estimate factors become when they do so jointly.
JOINT_ESTIMATORS: dict[type[Estimator], type[Estimator]] = {
    Smoothed: JointSmoothed,
    Exact: JointExact,
}
