"""Accounting for a sample: what is used, what is left out and why, and where its rows belong."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from panelformula._errors import DataError, DataWarning, EstimationError, warn
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.columns import Notify
from panelformula.data.design import Design, Dropped, Grouping
from panelformula.report.numbers import counted, listed


class Selection:
    """The observations still in the sample. Each that leaves counts under its first reason.

    If `strict`, a missing value is an error.
    """

    def __init__(self, index: pd.Index, strict: bool, notify: Notify) -> None:
        self.keep = np.ones(len(index), dtype=bool)
        self.counts: dict[str, int] = {}
        self._index = index
        self._strict = strict
        self._notify = notify

    def drop(self, rows: Bools | bool, reason: str) -> int:
        """Leave out the marked observations, and return how many that removes."""
        count = int(np.count_nonzero(self.keep & rows)) if np.any(rows) else 0
        if count:
            self.keep &= ~np.asarray(rows)
            self.counts[reason] = self.counts.get(reason, 0) + count
        return count

    def require(
        self,
        name: str,
        present: Bools,
        missing: Bools | bool = True,
        unreached: Bools | bool = False,
    ) -> None:
        """Leave out the observations at which a variable has no usable value.

        The cause is a lag that is `unreached`, or else an input that is `missing`. Failing both,
        the value is infinite or undefined, which draws a warning.
        """
        if present.all():
            return
        self.drop(~present & unreached, f"no period to build {name} from")
        absent = self.keep & ~present
        if self._strict and absent.any():
            raise DataError(
                f"{name} is missing or not finite in {absent.sum():,} observations, the first at "
                f'index {self._index[absent].tolist()[0]!r}. Fill them, or pass missing="drop".'
            )
        self.drop(absent & missing, f"missing {name}")
        if count := self.drop(absent, f"non-finite {name}"):
            self._notify(
                f"{name} is infinite or undefined in {count:,} observations, which were dropped. "
                "Look for infinities, and for zeros or negatives under a log or a division."
            )

    def drop_short(self, effects: Sequence[Grouping], unit: Grouping | None, min_rows: int) -> None:
        """Leave out singletons, and units shorter than `min_rows`, until none is left."""
        while min_rows > 1 and self.keep.any():
            n_dropped = 0
            for effect in effects:
                sizes = np.bincount(effect.codes if self.keep.all() else effect.codes[self.keep])
                if effect is unit:
                    too_short = (sizes > 1) & (sizes < min_rows)
                    n_dropped += self._drop_groups(effect, sizes == 1, "one-row unit")
                    n_dropped += self._drop_groups(effect, too_short, "unit too short")
                else:
                    n_dropped += self._drop_groups(
                        effect, sizes == 1, f"alone in its {effect.name}"
                    )
            if not n_dropped:
                break

    def _drop_groups(self, effect: Grouping, groups: Bools, reason: str) -> int:
        return self.drop(groups.take(effect.codes, mode="clip"), reason) if groups.any() else 0


def describe_counts(counts: Mapping[str, int]) -> str:
    """List dropped observations by reason. The keys are released names, so they are reworded."""

    def phrase(reason: str, count: int) -> str:
        if reason == "one-row unit":
            return counted(count, "singleton")
        if reason.startswith("alone in its "):
            return f"{counted(count, 'singleton')} of {reason.removeprefix('alone in its ')}"
        return f"{count:,} {reason}"

    return ", ".join(phrase(reason, count) for reason, count in counts.items())


def sample_facts(
    design: Design, dropped: Dropped, sizes: Ints | None = None
) -> list[tuple[str, str]]:
    """Describe the observations, units, periods and drops. `sizes` overrides the units' lengths."""
    sample = counted(len(design.y) if sizes is None else int(sizes.sum()), "observation")
    if design.weights is not None:
        sample += ", weighted"
    facts = [("Sample", sample)]
    if design.unit:
        sizes = np.bincount(design.unit.codes) if sizes is None else sizes
        lengths = f"{sizes.min():,} periods each"
        if sizes.min() < sizes.max():
            lengths = f"{sizes.min():,} to {sizes.max():,} periods each, mean {sizes.mean():.1f}"
        units = f"{counted(len(sizes), 'unit')} ({design.unit.name})"
        facts = [("Sample", f"{sample}; {units}, {lengths}"), ("Time", _describe_time(design))]
    lost = f"{counted(dropped.n_rows, 'observation')}: {describe_counts(dropped.rows)}"
    facts.append(("Dropped", lost if dropped.rows else "no observations"))
    if dropped.columns:
        facts.append(("Left out", left_out(dropped)))
    return facts


def _describe_time(design: Design) -> str:
    time = design.time
    if time is None:
        return "no period column; a method that needs an order takes each unit's rows as they come"
    first, last = time.labels[[0, -1]].astype(str)
    periods = counted(len(time.labels), "period")
    return f"{time.name}, {periods} from {first} to {last}, step {time.step}"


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
        why = f": {left_out(dropped)}" if dropped.columns else ""
        raise EstimationError(
            f"No regressor is left to estimate{why}. Add one that varies within units{other_fix}."
        )
