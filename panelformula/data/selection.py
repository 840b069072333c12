"""Choosing the rows of the sample, and counting the others by reason."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from panelformula._errors import DataError
from panelformula._typing import Bools, Floats, Ints
from panelformula.data.columns import Notify, read_values, require_numbers
from panelformula.data.table import Table
from panelformula.data.types import Grouping
from panelformula.formula.scope import Gaps
from panelformula.report.numbers import counted


class Selection:
    """The rows still in the sample. Each row that leaves counts under the first reason it meets."""

    def __init__(self, table: Table, strict: bool, notify: Notify) -> None:
        self.keep = np.ones(table.n_rows, dtype=bool)
        self.counts: dict[str, int] = {}
        self._index, self._strict, self._notify = table.index, strict, notify

    def drop(self, rows: Bools | bool, reason: str) -> int:
        """Leave out the marked rows, and return how many that removes."""
        count = int(np.count_nonzero(self.keep & rows)) if np.any(rows) else 0
        if count:
            self.keep &= ~np.asarray(rows)
            self.counts[reason] = self.counts.get(reason, 0) + count
        return count

    def require(self, name: str, present: Bools, gaps: Gaps | None = None) -> None:
        """Leave out the rows where a variable has no usable value."""
        if present.all():
            return
        gaps = gaps or Gaps(missing=True)
        self.drop(~present & gaps.unreached, f"no period to build {name} from")
        absent = self.keep & ~present
        if self._strict and absent.any():
            raise DataError(
                f"{name} is missing or not finite in {absent.sum():,} observations, the first at "
                "index "
                f'{self._index[absent].tolist()[0]!r}. Fill them, or pass missing="drop".'
            )
        self.drop(absent & gaps.missing, f"missing {name}")
        if count := self.drop(absent, f"non-finite {name}"):
            self._notify(
                f"{name} is infinite or undefined in {count:,} observations, which were dropped. "
                "Look for infinities, and for zeros or negatives under a log or a division."
            )

    def drop_short(self, effects: Sequence[Grouping], unit: Grouping | None, min_rows: int) -> None:
        """Leave out singletons, and absorbed units under `min_rows`, until none is left."""
        while min_rows > 1 and self.keep.any():
            before = sum(self.counts.values())
            for effect in effects:
                sizes = np.bincount(effect.codes if self.keep.all() else effect.codes[self.keep])
                reasons = {1: "one-row unit" if effect is unit else f"alone in its {effect.name}"}
                if effect is unit:
                    reasons[min_rows - 1] = reasons.get(min_rows - 1, "unit too short")
                for most, reason in reasons.items():
                    if (short := (sizes > 0) & (sizes <= most)).any():
                        self.drop(short.take(effect.codes, mode="clip"), reason)
            if sum(self.counts.values()) == before:
                break


def describe_counts(counts: Mapping[str, int]) -> str:
    """List dropped observations by reason. The keys are released names, so they are reworded."""

    def phrase(reason: str, count: int) -> str:
        if reason == "one-row unit":
            return counted(count, "singleton")
        if reason.startswith("alone in its "):
            return f"{counted(count, 'singleton')} of {reason.removeprefix('alone in its ')}"
        return f"{count:,} {reason}"

    return ", ".join(phrase(*each) for each in counts.items())


def restrict(grouping: Grouping, rows: Ints | slice) -> tuple[Ints, Bools]:
    """Return the codes of `rows`, renumbered, and which labels they still use."""
    codes = grouping.codes[rows]
    used = np.bincount(codes, minlength=len(grouping.labels)) > 0
    return (codes if used.all() else (np.cumsum(used) - 1)[codes]), used


def read_weights(weights: Any, table: Table, notify: Notify) -> Floats:
    """Return the weights from a column name or from values."""
    column = table.column(weights) if isinstance(weights, str) else table.align(weights, "weights")
    values = require_numbers(read_values(column, notify), "The weights")
    if (negative := values < 0).any():
        raise DataError(
            f"Weights cannot be negative, but {column.name!r} has {values[negative][0]:g} at index "
            f"{table.index[negative].tolist()[0]!r}. Correct or remove such rows."
        )
    return values
