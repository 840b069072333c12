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
    #: The outcome is already a change from one period to the next.
    DIFFERENCED = auto()
    #: Some quantile is far enough from the median for one nearer to it to help.
    OUTER_QUANTILE = auto()
    #: The jackknife would draw no caveat about this design.
    JACKKNIFE_SUITS = auto()
    #: A local projection's correction could model the regressors' feedback.
    CAN_MODEL_FEEDBACK = auto()
    #: Mundlak's estimator could fit this model.
    MUNDLAK_SUITS = auto()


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
MODEL_THE_CHANGE = Remedy(
    "fit the model in changes, with diff() around the outcome and the regressors",
    needs=(Feature.CALENDAR,),
    unless=(Feature.DIFFERENCED, Feature.PROJECTION),
)
USE_DRISCOLL_KRAAY = Remedy(
    'use cov_type="driscoll-kraay"', needs=(Feature.CALENDAR,), unless=(Feature.DRISCOLL_KRAAY,)
)
USE_CENTRAL_QUANTILE = Remedy("use a quantile nearer the median", needs=(Feature.OUTER_QUANTILE,))
USE_MUNDLAK = Remedy(
    'use estimator="mundlak", which estimates no fixed effects and so suits short units',
    needs=(Feature.MUNDLAK_SUITS,),
)
USE_JACKKNIFE = Remedy(
    'compare with bias_corrected("jackknife"), which needs no model of the errors',
    needs=(Feature.JACKKNIFE_SUITS,),
)
MODEL_THE_FEEDBACK = Remedy(
    "fit the same formula with local_projections(horizons=[0]), whose correction allows for "
    "feedback",
    needs=(Feature.CAN_MODEL_FEEDBACK,),
)

#: What to do when the simulation's working model is wrong. The bias is least near the median.
WITHOUT_A_WORKING_MODEL = (USE_JACKKNIFE, USE_CENTRAL_QUANTILE)

#: What to do about a named correction that does not suit the design.
OTHER_CORRECTION = (
    Remedy(
        "use bias_corrected(), which chooses a correction to suit the design",
        needs=(Feature.OFFERS_SIMULATION,),
        unless=(Feature.DEFAULT_CORRECTION,),
    ),
    Remedy("compare with the default estimator", unless=(Feature.OFFERS_SIMULATION,)),
)
