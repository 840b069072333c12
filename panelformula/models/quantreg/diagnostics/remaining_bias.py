"""What bias is left in a fit: all of it before a correction, and what a correction misses."""

from collections.abc import Iterator

from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.data.terms import built_from
from panelformula.models.quantreg.corrections.choice import UNHALVED, unhalved_share
from panelformula.models.quantreg.corrections.jackknife import holds_level
from panelformula.models.quantreg.corrections.ordering import order_matters
from panelformula.models.quantreg.diagnostics.remedies import USE_JACKKNIFE, USE_MUNDLAK, Feature
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.report.numbers import brief

# The bias falls as 1/T, and the source papers still correct it at this length.
_SHORT_PANEL = 50
# Past this share of the observations, units that have just one observation to spare decide the fit.
_MOSTLY_PAIRS = 0.5


def diagnose(fit: LabelledFit) -> Iterator[Diagnostic]:
    """Yield the advice to correct, or else the checks of what the correction reached."""
    correction = fit.core.correction
    if correction is None:
        yield from _short_panel(fit)
        return
    regression = fit.core.estimator.mean_regression
    if correction == "simulation" and not regression.models_feedback(fit.core.horizon):
        yield _lags_recognised(fit)
    yield _reached_every_term(fit)
    yield from _units_long_enough(fit)
    if correction == "jackknife":
        yield from _unhalved_units(fit)
    if fit.design.time is None and not fit.core.estimator.kind.unit_regressions:
        yield _row_order(fit)


def _short_panel(fit: LabelledFit) -> Iterator[Diagnostic]:
    estimator = fit.core.estimator
    units = estimator.sample.units
    length = fit.observations_per_unit
    biased = estimator.has_unit_parameters and estimator.kind.incidental
    if not estimator.kind.common_slopes:
        biased = bool(estimator.mean_regression.lags)
    if units and biased and (length < _SHORT_PANEL or units.count > length):
        yield Diagnostic.note(
            "uncorrected",
            f"With {brief(round(length, 1))} observations for each unit the panel is short, so the "
            "noise in the estimated fixed effects biases the coefficients (an incidental-parameter "
            "bias).",
            remedies=(Remedy("use .bias_corrected()"),),
        )


def _lags_recognised(fit: LabelledFit) -> Diagnostic:
    """Look for terms built from the outcome's own past that are not linear in it."""
    design = fit.design
    estimator = fit.core.estimator
    lag_places = estimator.mean_regression.lags.columns
    plain_lags = [design.terms[j] for j in lag_places if j < len(design.terms)]
    others = [term for term in fit.terms if term not in plain_lags]
    missed = tuple(built_from(design.structure, others, [design.outcome, *plain_lags]))
    return Diagnostic(
        "nonlinear-lag",
        "lags of the outcome are linear",
        passed=not missed,
        message="The simulation takes {terms} as exogenous, since it is not a plain lag of the "
        "outcome, so its Nickell bias remains.",
        remedies=(USE_JACKKNIFE,),
        terms=missed,
    )


def _reached_every_term(fit: LabelledFit) -> Diagnostic:
    uncorrected = tuple(fit.uncorrected_terms)
    message = (
        "Left uncorrected, since one half of the panel cannot identify them: {terms}. They keep "
        "the uncorrected estimate and its standard error"
    )
    if uncorrected and holds_level(fit.core.estimator, fit.core.corrected):
        message += ", but for a shift of the intercept that keeps the fit's mean"
    simulate = Remedy(
        'use bias_corrected("simulation"), which needs no halves',
        needs=(Feature.OFFERS_SIMULATION,),
    )
    return Diagnostic(
        "terms-left-uncorrected",
        "correction reached every term",
        passed=not uncorrected,
        message=message + ".",
        remedies=(simulate,),
        terms=uncorrected,
    )


def _units_long_enough(fit: LabelledFit) -> Iterator[Diagnostic]:
    """Check that most units have enough observations to tell their quantiles apart."""
    estimator = fit.core.estimator
    units = estimator.sample.units
    if not (units and estimator.sample.absorbs_unit and estimator.min_rows > 1):
        return
    share = float(units.sizes[units.sizes <= estimator.min_rows].sum() / units.sizes.sum())
    yield Diagnostic(
        "units-too-short",
        "units are long enough to tell quantiles apart",
        passed=share <= _MOSTLY_PAIRS,
        message="{statistic:.0%} of the observations are in units that have only "
        f"{estimator.min_rows}. With fixed effects such units give the same slopes at every "
        "quantile, so the corrected differences between quantiles rest on the correction alone.",
        remedies=(USE_MUNDLAK,),
        statistic=share,
    )


def _unhalved_units(fit: LabelledFit) -> Iterator[Diagnostic]:
    estimator = fit.core.estimator
    if not estimator.sample.units or estimator.min_rows == 1:
        return
    share = unhalved_share(estimator)
    if share > UNHALVED:
        yield Diagnostic.note(
            "units-too-short-to-halve",
            f"{share:.0%} of the observations are in units too short to halve (under "
            f"{2 * estimator.min_rows}), so the jackknife removes only part of their bias.",
        )


def _row_order(fit: LabelledFit) -> Diagnostic:
    """Say what stood in for the periods. It is a caveat if the order of the rows matters."""
    core = fit.core
    name_the_period = Remedy("if the data have periods, name them with time=")
    if not order_matters(core.estimator):
        message = "The model has a lagged outcome, so each unit's row order is its time order."
    elif core.choice or core.correction == "simulation":
        message = (
            "The data have no period column, so the correction took each unit's observations to "
            "have no order."
        )
    else:
        return Diagnostic(
            "row-order",
            "the data have a time order",
            passed=False,
            message="The data have no period column, so this correction took each unit's row "
            "order as its time order, and sorting the rows would change it."
            + fit.source.why_no_time,
            remedies=(name_the_period, Remedy("use bias_corrected(), which needs no order")),
        )
    # Some column may look like the period and be unusable. With long units the bias is small in any
    # order.
    if fit.source.why_no_time and fit.observations_per_unit < _SHORT_PANEL:
        return Diagnostic(
            "row-order",
            "the data have a time order",
            passed=False,
            message=message + fit.source.why_no_time,
            remedies=(name_the_period,),
        )
    return Diagnostic.note("row-order", message, remedies=(name_the_period,))
