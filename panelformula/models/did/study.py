"""From a formula and a table to the `Sample` and cells that are estimated, with their labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import DataError, FormulaError, OptionError
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.accounting import drop_columns
from panelformula.data.calendar.finding import TIME_NAMES, likeness_to_time
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.calendar.step import read_step
from panelformula.data.cohorts import (
    Cohorts,
    cohorts_from_treatment,
    read_cohorts,
    treatment_status,
)
from panelformula.data.design import Design, Dropped, Grouping
from panelformula.data.table import Table
from panelformula.formula.parsing import parse
from panelformula.formula.source import Source
from panelformula.linalg.groups import constant_within
from panelformula.models.did.cells import Cell, Sample, find_cells
from panelformula.report.numbers import counted


@dataclass(frozen=True)
class Study:
    """A sample, the cells that it allows, and what to call things.

    Attributes
    ----------
    left_out
        Why each other cell cannot be estimated.
    unit, cluster
        The columns' names. None where there are no units, or where each row is a cluster.
    periods, cohorts
        The labels of the sample's codes.
    """

    formula: str
    outcome: str
    covariates: tuple[str, ...]
    control: str
    sample: Sample
    cells: list[Cell]
    left_out: dict[Cell, str]
    dropped: Dropped
    n_observations: int
    n_units: int | None
    n_clusters: int
    is_weighted: bool
    unit: str | None
    time: str
    cluster: str | None
    periods: pd.Index
    cohorts: pd.Index


def find_time(formula: str, table: Table, unit: Any) -> str | None:
    """Return the period column: the likeliest after the bar, or else one named like a period."""
    names = [effect[0].expr for effect in parse(formula).effects if len(effect) == 1]
    likeness = {
        name: likeness_to_time(table, name) for name in names if name in table and name != unit
    }
    # Of two that are as likely the last is the period, as in id + wave.
    likeliest = max(reversed(likeness), key=likeness.__getitem__, default=None)
    if likeliest and (len(parse(formula).effects) > 1 or likeness[likeliest] > 1):
        return likeliest
    others = {name for name in table.names + table.levels if name.lower() in TIME_NAMES} - {unit}
    if len(others) == 1:
        return others.pop()
    is_alone = not others and len(table.levels) != 2
    return likeliest if likeliest and is_alone and likeness[likeliest] >= 0 else None


def read_panel(source: Source, step: Any) -> Panel:
    """Return the units and periods. There are no units unless some are seen in several periods."""
    panel = source.panel
    if panel.time is None:
        raise DataError(
            "did() needs the period column. Name it after the unit, as in y ~ 1 | id + year, or "
            f"with time=.{panel.why_not}"
        )
    if len(panel.time.labels) < 2:
        raise DataError(
            f"did() needs periods before and after the treatment, but {panel.time.name!r} has "
            "only one value. Name the period column with time=."
        )
    for effect in source.roles.effects:
        if effect.grouping is not panel.unit and not _is_function_of(panel.time, effect.grouping):
            raise FormulaError(
                f"did() takes only the unit and the period after |, and cannot absorb "
                f"{effect.grouping.name}. To allow for it, make it a covariate, as in "
                "y ~ C(region) | id + year."
            )
    if panel.unit is not None and _is_function_of(panel.unit, panel.time):
        return Panel(None, source.reader.table.column(panel.time.name), step=read_step(step))
    if panel.guessed:
        source.reader.notify(panel.guessed)
    return panel


def _is_function_of(groups: Grouping, values: Grouping) -> bool:
    known = (groups.codes >= 0) & (values.codes >= 0)
    return constant_within(groups.codes[known], values.codes[known])


def read_adoption(
    source: Source, panel: Panel, cohort: str | None, treatment: str | None, missing: str
) -> tuple[Cohorts, dict[str, Bools]]:
    """Return the cohorts, and by reason the rows of the table that cannot be used."""
    assert panel.time is not None
    column = source.reader.table.column(cohort or treatment or "")
    unusable = {f"missing {panel.time.name}": panel.time.codes < 0}
    if panel.unit is not None:
        unusable[f"missing {panel.unit.name}"] = panel.unit.codes < 0
    if treatment is None:
        cohorts = read_cohorts(column, panel, source.reader.notify, source.subset)
    else:
        cohorts = cohorts_from_treatment(column, panel, source.subset)
        unusable[f"missing {treatment}"] = np.isnan(treatment_status(column))
    for reason, rows in unusable.items():
        count = int(np.count_nonzero(rows if source.subset is None else rows & source.subset))
        if count and missing == "raise":
            raise DataError(
                f"There is a {reason} in {counted(count, 'observation')}. Fill them, or pass "
                'missing="drop".'
            )
    return cohorts, unusable | {"treated from their first period": cohorts.always_treated}


def build_study(
    source: Source,
    panel: Panel,
    cohorts: Cohorts,
    unusable: dict[str, Bools],
    method: str,
    control: str,
    cluster: str | None,
) -> Study:
    """Choose the observations and the cells, and count whatever is left out."""
    assert panel.time is not None
    design = source.build([] if cluster is None else [cluster], min_rows=1)
    counts = dict(design.dropped.rows)
    kept = np.ones(len(design.y), dtype=bool)
    for reason, marked in unusable.items():
        counts[reason] = counts.get(reason, 0) + int(np.count_nonzero(kept & marked[design.rows]))
        kept &= ~marked[design.rows]
    rows = design.rows[kept]
    _require_adoption(cohorts, rows, counts)

    periods, period_codes = _renumber(panel.time.codes[rows])
    calendar = panel.time.positions[periods]
    n_cohorts = int(cohorts.positions.searchsorted(calendar[-1], side="right"))
    codes = cohorts.codes[rows]
    adopters, cohort_codes = _renumber(np.where(codes < 0, n_cohorts, codes.clip(max=n_cohorts)))
    adopters = adopters[adopters < n_cohorts]
    units = None if panel.unit is None else _renumber(panel.unit.codes[rows])[1]
    is_panel = units is not None and _has_one_row_a_period(source, panel, rows)
    clusters = np.arange(len(rows)) if units is None else units
    if cluster is not None:
        clusters = design.groups[0].codes[kept]
        _check_clusters(cluster, clusters, period_codes, units if is_panel else None)
    is_untreated = ~(cohorts.event_times(panel.time)[rows] >= 0)
    covariates, regressors, dropped = _regressors(design, kept, is_untreated)
    sample = Sample(
        outcome=design.y[kept],
        weights=np.ones(len(rows)) if design.weights is None else design.weights[kept],
        periods=period_codes,
        cohorts=cohort_codes,
        clusters=clusters,
        units=units if is_panel else None,
        regressors=regressors,
        calendar=calendar,
        starts=cohorts.positions[adopters],
    )
    _check_method(method, sample)
    sample, order = _in_canonical_order(sample)
    cells, left_out, used = find_cells(sample, control, needs_past_change=method == "copula")
    _require_treated_cell(cells, left_out, control)
    counts["in no comparison"] = int(np.count_nonzero(~used))
    unit = None if panel.unit is None else panel.unit.name
    return Study(
        formula=source.formula.text,
        outcome=design.outcome,
        covariates=covariates,
        control=control,
        sample=sample,
        cells=cells,
        left_out=left_out,
        dropped=Dropped({why: n for why, n in counts.items() if n}, dropped.columns),
        n_observations=int(np.count_nonzero(used)),
        n_units=None if units is None else len(pd.unique(units[order][used])),
        n_clusters=len(pd.unique(sample.clusters[used])),
        is_weighted=design.weights is not None,
        unit=unit,
        time=panel.time.name,
        cluster=cluster or unit,
        periods=panel.time.labels[periods],
        cohorts=cohorts.labels[adopters],
    )


def _renumber(codes: Ints) -> tuple[Ints, Ints]:
    """Return the codes that are in use, and each row's place among them."""
    in_use = np.bincount(codes) > 0
    return np.flatnonzero(in_use), (np.cumsum(in_use) - 1)[codes]


def _regressors(
    design: Design, kept: Bools, is_untreated: Bools
) -> tuple[tuple[str, ...], Floats | None, Dropped]:
    """Return the covariates' names, their values under a constant, and the columns left out.

    Only the untreated observations' covariates are ever used, so one that is constant among them,
    such as the treatment itself, is left out.
    """
    names = np.array(design.terms, dtype=object)
    is_covariate = names != "Intercept"
    names = names[is_covariate]
    x = design.x[is_covariate][:, kept]
    varies = np.any(x[:, is_untreated] != x[:, is_untreated][:, :1], axis=1)
    reason = "constant among the untreated"
    dropped = drop_columns(design.dropped, names.tolist(), varies, ~varies, reason)
    regressors = np.vstack([np.ones(x.shape[1]), x[varies]]) if varies.any() else None
    return tuple(names[varies]), regressors, dropped


def _has_one_row_a_period(source: Source, panel: Panel, rows: Ints) -> bool:
    """Say whether the data are a panel, and warn if they would be but for a few repeats."""
    assert panel.unit is not None and panel.time is not None
    pairs = panel.unit.codes[rows] * len(panel.time.labels) + panel.time.codes[rows]
    n_pairs = 1 + np.count_nonzero(np.diff(np.sort(pairs)))
    if len(rows) / 2 < n_pairs < len(rows):
        source.reader.notify(
            "The data are taken as repeated cross-sections, since "
            f"{panel.repeated(rows[np.argsort(pairs)])}. If they are a panel, remove the repeats."
        )
    return bool(n_pairs == len(rows))


def _in_canonical_order(sample: Sample) -> tuple[Sample, Ints]:
    """Sort the observations, and number the clusters by what they hold.

    Neither the order of the rows nor the clusters' labels then decide which random weight each
    cluster gets. Clusters with equal contents can swap places, which changes nothing.
    """
    covariates = [] if sample.regressors is None else list(sample.regressors[1:])
    keys = [*covariates, sample.weights, sample.cohorts, sample.outcome, sample.periods]
    order = np.lexsort(keys)
    is_new = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    records = np.append(0, np.cumsum(is_new))
    tags = np.random.default_rng(0).integers(2**64, size=records[-1] + 1, dtype=np.uint64)
    clusters = _renumber(sample.clusters[order])[1]
    fingerprints = np.zeros(clusters.max() + 1, dtype=np.uint64)
    np.add.at(fingerprints, clusters, tags[records])
    ordered = replace(
        sample,
        outcome=sample.outcome[order],
        # Scaled so that sums can neither overflow nor vanish.
        weights=sample.weights[order] / sample.weights.max(),
        periods=sample.periods[order],
        cohorts=sample.cohorts[order],
        clusters=np.argsort(np.argsort(fingerprints))[clusters],
        units=None if sample.units is None else sample.units[order],
        regressors=None if sample.regressors is None else sample.regressors[:, order],
    )
    return ordered, order


def _require_adoption(cohorts: Cohorts, rows: Ints, counts: dict[str, int]) -> None:
    if np.any(cohorts.codes[rows] >= 0):
        return
    cause = "none is treated within the sample's periods"
    if count := counts["treated from their first period"]:
        cause = f"those that are treated ({counted(count, 'observation')}) always are"
    raise DataError(
        f"did() needs units that are seen both before and after their treatment starts, but by "
        f"{cohorts.name!r} {cause}. Give the first treated period as cohort=, or as treatment= a "
        "column that turns from 0 to 1."
    )


def _check_clusters(name: str, clusters: Ints, periods: Ints, units: Ints | None) -> None:
    if units is not None and not constant_within(units, clusters):
        raise DataError(
            f"A cluster must hold whole units, but {name!r} changes within some. Cluster by the "
            "level at which the treatment was assigned, such as the state."
        )
    if constant_within(periods, clusters):
        raise DataError(
            f"Each period lies in a single cluster of {name!r}, so the bootstrap would find no "
            "sampling error. Cluster by the level at which the treatment was assigned."
        )


def _check_method(method: str, sample: Sample) -> None:
    if sample.regressors is not None and method != "cic":
        raise OptionError(
            f'method="{method}" takes no covariates. Write the formula as y ~ 1 | ..., or use '
            'method="cic".'
        )
    if sample.units is None and method == "copula":
        raise OptionError(
            'method="copula" follows units over time, but these data are repeated cross-sections. '
            'Give a unit with one row a period, as in y ~ 1 | id + year, or use method="cic".'
        )


def _require_treated_cell(cells: list[Cell], left_out: dict[Cell, str], control: str) -> None:
    if any(cell.event_time >= 0 for cell in cells):
        return
    reasons = dict.fromkeys(why for cell, why in left_out.items() if cell.event_time >= 0)
    fix = "Each cohort must be seen before and after its treatment, beside untreated units."
    if "too few earlier periods" in reasons:
        fix = 'The copula method needs two periods before the treatment. Use method="cic".'
    elif "no controls" in reasons and control == "never":
        fix = 'If all units are treated in the end, use control="not-yet".'
    cause = "; ".join(reasons) or "no treated period is in the sample"
    raise DataError(f"No treated cohort can be compared with controls: {cause}. {fix}")
