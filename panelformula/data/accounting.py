"""Accounting for a sample: what was used, what was left out, and where its rows belong."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelformula._errors import DataWarning, EstimationError, warn
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.selection import describe_counts
from panelformula.data.types import Design, Dropped
from panelformula.report.numbers import counted, listed


def sample_facts(
    design: Design, dropped: Dropped, sizes: Ints | None = None
) -> list[tuple[str, str]]:
    """Describe the rows, units, periods and drops. `sizes` are the units', if not the design's."""
    rows = counted(len(design.y) if sizes is None else int(sizes.sum()), "observation")
    facts = [("Sample", rows + ", weighted" * (design.weights is not None))]
    if design.unit:
        unit, time = design.unit, design.time
        sizes = np.bincount(unit.codes) if sizes is None else sizes
        each = f"{sizes.min():,} periods each"
        if sizes.min() < sizes.max():
            each = f"{sizes.min():,} to {sizes.max():,} periods each, mean {sizes.mean():.1f}"
        facts[0] = ("Sample", f"{facts[0][1]}; {counted(len(sizes), 'unit')} ({unit.name}), {each}")
        if time is None:
            facts.append(("Time", "no period column; each unit's row order stands in for it"))
        else:
            first, last = time.labels[[0, -1]].astype(str)
            periods = counted(len(time.labels), "period")
            facts.append(
                ("Time", f"{time.name}, {periods} from {first} to {last}, step {time.step}")
            )
    lost = f"{counted(dropped.n_rows, 'observation')}: {describe_counts(dropped.rows)}"
    facts.append(("Dropped", lost if dropped.rows else "no observations"))
    if dropped.columns:
        facts.append(("Left out", left_out(dropped)))
    return facts


def left_out(dropped: Dropped) -> str:
    """Name the columns left out, by reason."""
    columns = dropped.columns
    return "; ".join(
        f"{listed((name for name in columns if columns[name] == reason), 50)} ({_reworded(reason)})"
        for reason in dict.fromkeys(columns.values())
    )


def _reworded(reason: str) -> str:
    return reason.replace("by the effects", "by the fixed effects")


def copy_of(dropped: Dropped) -> Dropped:
    """Return a copy that a caller may change."""
    return Dropped(dict(dropped.rows), dict(dropped.columns))


def describe_failures(failed: dict[str, int], n_draws: int) -> str:
    """Count the bootstrap draws that failed beside the `n_draws` that worked."""
    count = sum(failed.values())
    return (
        f"{count:,} of {count + n_draws:,} bootstrap draws failed and were left out, most often "
        f"with: {max(failed, key=failed.__getitem__)}"
    )


def scatter(values: Floats, places: Ints, index: pd.Index) -> Floats:
    """Put values, (..., rows), at their places among all the caller's rows, with NaN elsewhere."""
    spread = np.full((*values.shape[:-1], len(index)), np.nan)
    spread[..., places] = values
    return spread


def drop_columns(
    dropped: Dropped,
    names: Sequence[str],
    kept: Bools,
    absorbed: Bools,
    absorber: str = "absorbed by the effects",
) -> Dropped:
    """Add the regressors that a fit leaves out to what was dropped, and warn of them."""
    columns = dict(dropped.columns)
    for j in np.flatnonzero(~kept).tolist():
        columns[names[j]] = absorber if absorbed[j] else "collinear with earlier terms"
    dropped = Dropped(dropped.rows, columns)
    if columns:
        warn(f"Left out of the model: {left_out(dropped)}.", DataWarning)
    return dropped


def require_regressors(kept: Bools, dropped: Dropped, other_fix: str = "") -> None:
    """Raise if no regressor is in the fit."""
    if not kept.any():
        why = f": {left_out(dropped)}" * bool(dropped.columns)
        raise EstimationError(
            f"No regressor is left to estimate{why}. Add one that varies within units{other_fix}."
        )
