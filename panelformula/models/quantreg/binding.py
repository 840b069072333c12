"""From a formula and its data to an estimator that is ready to fit, with all that was left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelformula._errors import DataError, DataWarning, EstimationError, FormulaError, warn
from panelformula._typing import Bools
from panelformula.base.diagnostics import Diagnostic
from panelformula.data.accounting import drop_columns, require_regressors
from panelformula.data.design import Design, Dropped, Grouping, Instruments
from panelformula.data.panel_data import FactorRule
from panelformula.formula.source import Source
from panelformula.formula.sunab import require_identified
from panelformula.models.quantreg.diagnostics import hidden_factors
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.factors.averages import cross_sectional_averages
from panelformula.models.quantreg.factors.choice import FactorChoice, choose_factors
from panelformula.models.quantreg.factors.factor_fit import FactorFit
from panelformula.models.quantreg.factors.options import Factors, factor_rule
from panelformula.models.quantreg.factors.period_means import fit_factors
from panelformula.report.numbers import counted, listed


@dataclass(frozen=True)
class Binding:
    """An estimator on its sample.

    Attributes
    ----------
    names, effects
        The labels of its regressors, and the fixed effects in its quantile.
    added
        For each column that it adds, the formula's fixed effect within which that is constant.
    factor_choice
        How its factors were found.
    averages
        The names of the cross-sectional averages, which are the last observed factors.
    """

    design: Design
    estimator: Estimator
    dropped: Dropped
    names: tuple[str, ...]
    effects: tuple[Grouping, ...]
    added: Mapping[str, str]
    factor_choice: FactorChoice
    averages: tuple[str, ...] = ()

    @cached_property
    def factor_checks(self) -> list[Diagnostic]:
        """The checks of the factors, which every fit of this model shares."""
        return hidden_factors.diagnose(self.factor_choice)


def bind(
    source: Source,
    method: type[Estimator],
    factors: Factors | None,
    clusters: Sequence[str] = (),
    before: Binding | None = None,
) -> Binding:
    """Build the sample and the estimator, reusing those of `before` if they are the same."""
    rule = factor_rule(factors)
    design = _design(source, method, factors, clusters)
    averages: tuple[str, ...] = ()
    if factors and factors.count == "averages":
        design, averages = _with_averages(design)
    if method.kind.unit_regressions:
        design = _without_unusable_units(design, method, rule)
    if (
        before
        and before.design.terms == design.terms
        and np.array_equal(before.design.rows, design.rows)
    ):
        return replace(before, design=replace(design, instruments=before.design.instruments))
    if method.accepts.needs_time and design.time is None:
        source.require_time(design, f'estimator="{method.name}"')

    declared = {effect.name: effect for effect in design.effects}
    prepared = method.prepare(design.panel_data(rule), design.terms, list(declared))
    names = tuple(prepared.names)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"A column is called {repeated}, like the model's own. Rename it.")
    choice = choose_factors(method, prepared.data, factors.method if factors else "auto")
    dropped = _dropped_columns(design, names, choice.estimator)
    if design.instruments:
        usable = _usable_instruments(design, choice.estimator)
        if usable.names != design.instruments.names:
            design = replace(design, instruments=usable)
            prepared = method.prepare(design.panel_data(rule), design.terms, list(declared))
            choice = choose_factors(method, prepared.data, factors.method if factors else "auto")
    effects = [design.time if name is None else declared[name] for name in prepared.effects]
    return Binding(
        design,
        choice.estimator,
        dropped,
        names,
        tuple(filter(None, effects)),
        dict(prepared.added),
        choice,
        averages,
    )


def _design(
    source: Source, method: type[Estimator], factors: Factors | None, clusters: Sequence[str]
) -> Design:
    """Build the sample, without the units that their own coefficients would fit exactly."""
    if factors is None:
        drops_singletons = method.kind.absorbs and not method.kind.pools_units
        return source.build(clusters, 2 if drops_singletons else 1)
    design = source.build(clusters)
    source.require_time(design, "factors=")
    rule = factor_rule(factors)
    assert rule is not None
    count = rule.count
    most_loadings = 1 + len(factors.observed) + (len(design.terms) if count is None else count)
    shortest = np.bincount(design.effects[0].codes).min()
    if shortest > most_loadings:
        return design
    data = design.panel_data(rule)
    if count is None and factors.method != "joint":
        n_loadings = fit_factors(data).layout.block_size
    else:
        n_loadings = FactorFit.known(data).layout.block_size + (count or 0)
    return source.build(clusters, n_loadings + 1) if shortest <= n_loadings else design


def _with_averages(design: Design) -> tuple[Design, tuple[str, ...]]:
    """Add the cross-sectional averages to the observed factors, and return their names."""
    assert design.time is not None
    names, paths = cross_sectional_averages(design.panel_data(), [design.outcome, *design.terms])
    values = paths.take(design.time.codes, axis=1)
    design = replace(design, observed=np.vstack([design.observed, values]))
    has_no_lag = np.isnan(values.sum(axis=0))
    if has_no_lag.all():
        raise DataError(
            'With a lagged outcome, factors="averages" adds lags of the averages, and no period '
            "has them all. Use a longer panel with fewer gaps."
        )
    return _without(design, {"no lag of the averages": has_no_lag}), tuple(names)


def _without_unusable_units(
    design: Design, method: type[Estimator], rule: FactorRule | None
) -> Design:
    """Leave out the units whose own regressions cannot be run, and count their observations."""
    assert design.unit is not None
    reasons = method.unusable(design.panel_data(rule))
    usable = ~np.any(list(reasons.values()), axis=0)
    if not usable.all() and len(np.unique(design.unit.codes[usable])) < 2:
        raise DataError(
            f'The units are too short for estimator="{method.name}", or their regressors vary too '
            "little. Each unit needs more observations than its own regression has coefficients. "
            "Use fewer regressors that vary within units, or larger units."
        )
    return _without(design, reasons)


def _without(design: Design, reasons: Mapping[str, Bools]) -> Design:
    """Leave out the observations marked under each reason, and count them."""
    assert design.unit is not None
    counts = {reason: int(marked.sum()) for reason, marked in reasons.items() if marked.any()}
    if not counts:
        return design
    keep = np.flatnonzero(~np.any(list(reasons.values()), axis=0))
    instruments = design.instruments
    if instruments:
        instruments = replace(instruments, values=instruments.values.take(keep, axis=1))
    effects = tuple(effect.on_rows(keep) for effect in design.effects)
    earlier = design.dropped.rows
    rows = {reason: earlier.get(reason, 0) + count for reason, count in counts.items()}
    return replace(
        design,
        y=design.y[keep],
        x=design.x.take(keep, axis=1),
        instruments=instruments,
        weights=None if design.weights is None else design.weights[keep],
        unit=effects[0] if design.absorbs_unit else design.unit.on_rows(keep),
        effects=effects,
        time=design.time and design.time.on_rows(keep),
        observed=design.observed.take(keep, axis=1),
        groups=tuple(group.on_rows(keep) for group in design.groups),
        rows=design.rows[keep],
        dropped=Dropped({**earlier, **rows}, design.dropped.columns),
    )


def _dropped_columns(design: Design, names: Sequence[str], estimator: Estimator) -> Dropped:
    """Record and report the regressors that are left out, and raise if none remains."""
    reason = "absorbed by the effects" if estimator.within else "constant"
    advice = ""
    if estimator.factors:
        reason = "absorbed by the effects or factors"
        advice = ", or use fewer factors"
    dropped = drop_columns(design.dropped, names, estimator.kept, estimator.absorbed, reason)
    require_identified(design, set(names) - set(dropped.columns))
    require_regressors(estimator.kept, dropped, advice)
    return dropped


def _usable_instruments(design: Design, estimator: Estimator) -> Instruments:
    """Leave out absorbed and collinear instruments, and raise if too few remain."""
    instruments = design.instruments
    assert instruments is not None
    names = np.array(instruments.names)
    basis = estimator.mean_regression.instruments
    kept = basis.kept[-len(names) :]
    absorbed = basis.absorbed[-len(names) :]
    reasons = ""
    if absorbed.any():
        fault = "is absorbed by the fixed effects" if design.effects else "is constant"
        reasons += f" {listed(names[absorbed])} {fault}."
    if (collinear := ~kept & ~absorbed).any():
        reasons += (
            f" {listed(names[collinear])} is collinear with the controls or other instruments."
        )
    last = slice(-instruments.n_endogenous, None)
    endogenous = np.array(design.terms[last])[estimator.basis.kept[last]]
    if not len(endogenous):
        raise EstimationError("No endogenous regressor is left to instrument. Remove 'd ~ z'.")
    if kept.sum() < len(endogenous):
        raise EstimationError(
            f"There are too few instruments: {counted(int(kept.sum()), 'instrument')} for "
            f"{counted(len(endogenous), 'endogenous regressor')} ({listed(endogenous)})."
            f"{reasons} Give at least one for each."
        )
    if reasons:
        warn(f"Left out of the instruments:{reasons}", DataWarning)
    return replace(instruments, names=tuple(names[kept].tolist()), values=instruments.values[kept])
