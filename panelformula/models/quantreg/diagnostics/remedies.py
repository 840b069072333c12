"""The advice that several checks give, each with the features of a model that make it apply.

`diagnose.features` works out which features a fit has.
"""

from enum import StrEnum, auto

from panelformula.base.diagnostics import Remedy


class Feature(StrEnum):
    """Something that a model, its data or its correction has."""

    PERIOD_EFFECTS = auto()
    UNIT_TRENDS = auto()
    LAGGED_OUTCOME = auto()
    DRISCOLL_KRAAY = auto()
    #: The data have a period column.
    CALENDAR = auto()
    #: The estimator accepts ``factors=``.
    TAKES_FACTORS = auto()
    #: The estimator can be corrected by simulation.
    OFFERS_SIMULATION = auto()
    #: ``bias_corrected()`` chose this correction by itself.
    DEFAULT_CORRECTION = auto()
    #: The outcome lies some periods ahead of the regressors.
    PROJECTION = auto()


ADD_PERIOD_EFFECTS = Remedy(
    "add period effects after the bar",
    needs=(Feature.CALENDAR,),
    unless=(Feature.PERIOD_EFFECTS,),
)
ADD_FACTORS = Remedy(
    "allow for more common shocks with factors=",
    needs=(Feature.PERIOD_EFFECTS, Feature.TAKES_FACTORS),
)
ADD_UNIT_TRENDS = Remedy(
    "give each unit a trend by naming the period column in factors=[...]",
    needs=(Feature.CALENDAR, Feature.TAKES_FACTORS),
    unless=(Feature.UNIT_TRENDS,),
)
ADD_LAGGED_OUTCOME = Remedy(
    "add a lag of the outcome", needs=(Feature.CALENDAR,), unless=(Feature.LAGGED_OUTCOME,)
)
ADD_FURTHER_LAG = Remedy("add a further lag of the outcome", needs=(Feature.LAGGED_OUTCOME,))
MODEL_THE_CHANGE = Remedy("model the outcome's change with diff()", needs=(Feature.CALENDAR,))
USE_DRISCOLL_KRAAY = Remedy(
    'use cov_type="driscoll-kraay"', needs=(Feature.CALENDAR,), unless=(Feature.DRISCOLL_KRAAY,)
)
USE_CENTRAL_QUANTILE = Remedy("use a quantile nearer the median")
COMPARE_WITH_JACKKNIFE = Remedy('compare with bias_corrected("jackknife")')

#: What to do about a named correction that does not suit the design.
OTHER_CORRECTION = (
    Remedy(
        "use bias_corrected(), which chooses a correction to suit the design",
        needs=(Feature.OFFERS_SIMULATION,),
        unless=(Feature.DEFAULT_CORRECTION, Feature.PROJECTION),
    ),
    Remedy(
        "compare with another estimator", unless=(Feature.OFFERS_SIMULATION, Feature.PROJECTION)
    ),
    Remedy("compare with the uncorrected estimates", needs=(Feature.PROJECTION,)),
)
