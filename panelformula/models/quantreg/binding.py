"""From a formula and its data to an estimator that is ready to fit, with all that was left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula._errors import (
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    InferenceWarning,
    warn,
)
from panelformula._typing import Bools
from panelformula.data.accounting import drop_columns, require_regressors
from panelformula.data.design import Design, Dropped, Grouping, Instruments
from panelformula.data.panel_data import FactorRule
from panelformula.formula.source import Source
from panelformula.models.quantreg.estimators.base import Estimator
from panelformula.models.quantreg.factors.options import Factors
from panelformula.models.quantreg.factors.period_means import fit_factors
from panelformula.report.numbers import brief, counted, listed


@dataclass(frozen=True)
class Binding:
    """An estimator on its sample.

    `names` label its regressors and `effects` the fixed effects in its quantile. `added` gives the
    formula's effect within which each of its own further columns is constant.
    """

    design: Design
    estimator: Estimator
    dropped: Dropped
    names: tuple[str, ...]
    effects: tuple[Grouping, ...]
    added: Mapping[str, str]


def bind(
    source: Source,
    method: type[Estimator],
    factors: Factors | None,
    clusters: Sequence[str] = (),
    before: Binding | None = None,
) -> Binding:
    """Build the sample and the estimator, reusing those of `before` if they are the same."""
    design, rule = _design(source, method, factors, clusters)
    if (
        before
        and before.design.terms == design.terms
        and np.array_equal(before.design.rows, design.rows)
    ):
        return replace(before, design=replace(design, instruments=before.design.instruments))
    if method.accepts.needs_time and design.time is None:
        source.require_time(design, f'estimator="{method.name}"')
    declared = {each.name: each for each in design.effects}
    prepared = method.prepare(design.panel_data(rule), design.terms, list(declared))
    estimator, names = method(prepared.data), tuple(prepared.names)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"A column is called {twice}, like the model's own. Rename it.")
    absorber = (
        "absorbed by the effects" + " or factors" * bool(rule) if estimator.within else "constant"
    )
    dropped = drop_columns(design.dropped, names, estimator.kept, estimator.absorbed, absorber)
    require_regressors(estimator.kept, dropped, ", or use fewer factors" * bool(rule))
    if design.instruments:
        usable = _usable_instruments(design, estimator)
        if usable.names != design.instruments.names:
            design = replace(design, instruments=usable)
            prepared = method.prepare(design.panel_data(rule), design.terms, list(declared))
            estimator = method(prepared.data)
    if rule:
        _report_factors(rule, estimator)
    effects = [design.time if name is None else declared[name] for name in prepared.effects]
    return Binding(
        design, estimator, dropped, names, tuple(filter(None, effects)), dict(prepared.added)
    )


def _design(
    source: Source, method: type[Estimator], spec: Factors | None, clusters: Sequence[str]
) -> tuple[Design, FactorRule | None]:
    """Build the sample, without the units that are too short for their own coefficients."""
    if spec is None:
        design = source.build(
            clusters, 2 if method.kind.absorbs and not method.kind.pools_units else 1
        )
        if method.kind.unit_regressions and (short := method.too_short(design.panel_data())).any():
            design = _without(design, short, method.name)
        return design, None
    count = None if isinstance(spec.count, str) else int(spec.count)
    rule = FactorRule(count, spec.unit_intercept, spec.standardize, spec.threshold)
    design = source.build(clusters)
    source.require_time(design, "factors=")
    shortest = np.bincount(design.effects[0].codes).min()
    if shortest < 2 + len(spec.observed) + (len(design.terms) if count is None else count):
        needed = fit_factors(design.panel_data(rule)).layout.block_size + 1
        design = source.build(clusters, needed) if shortest < needed else design
    return design, rule


def _without(design: Design, short: Bools, name: str) -> Design:
    """Leave out whole units that are too short, and count their observations."""
    assert design.unit is not None
    keep = np.flatnonzero(~short)
    instruments = design.instruments
    if len(np.unique(design.unit.codes[keep])) < 2:
        raise DataError(
            f'The units are too short for estimator="{name}": each needs more observations than a '
            "constant and the regressors that vary within it. Use fewer of those, or wider units."
        )
    effects = tuple(effect.on_rows(keep) for effect in design.effects)
    return replace(
        design,
        y=design.y[keep],
        x=design.x.take(keep, axis=1),
        instruments=instruments
        and replace(instruments, values=instruments.values.take(keep, axis=1)),
        weights=None if design.weights is None else design.weights[keep],
        unit=effects[0] if design.absorbs_unit else design.unit.on_rows(keep),
        effects=effects,
        time=design.time and design.time.on_rows(keep),
        observed=design.observed[:, keep],
        groups=tuple(group.on_rows(keep) for group in design.groups),
        rows=design.rows[keep],
        dropped=Dropped(
            {**design.dropped.rows, "unit too short": int(short.sum())}, design.dropped.columns
        ),
    )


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


def _report_factors(rule: FactorRule, estimator: Estimator) -> None:
    found = estimator.factors
    if found and rule.count is None and not found.count:
        warn(
            f'factors="auto" found no factor: the largest eigenvalue, '
            f"{brief(found.eigenvalues.max(initial=0.0))}, is under the threshold "
            f"{brief(found.threshold)}. The fit has no estimated factors. Give a count to "
            "force some.",
            InferenceWarning,
        )
