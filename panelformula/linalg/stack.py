"""Several small problems side by side, so that one pass of a solver serves them all.

On a thousand observations a solver's time is Python's overhead, which a stack pays once. Every
problem keeps its own step lengths and stopping rule, and so takes the steps that it would alone.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups, Whole, bin_sums
from panelformula.linalg.layout import Layout

# The most rows in a stack. A larger one leaves the cache, and waits longer for its slowest problem.
_ROWS = 30_000
# Fewer problems than this save less than joining them costs.
_FEWEST = 4
# With more slopes the regressors leave the cache: a stack saves little at 30, and at 80 it loses.
# With more shared coefficients in all, the time goes into factoring each problem's own equations.
_FEW_SLOPES, _FEW_SHARED = 25, 100


@dataclass(frozen=True)
class Stack(Layout):
    """The rows and units of like layouts, one after another.

    Each problem has shared coefficients of its own, so these have the shape (problems, `n_shared`).
    """

    parts: Sequence[Layout] = field(default=(), repr=False)

    @classmethod
    def of(cls, parts: Sequence[Layout]) -> "Stack":
        """Join layouts that `stackable` put together."""
        first, sizes = parts[0], [each.units.sizes for each in parts if each.units]
        return cls(
            np.hstack([each.x for each in parts]),
            Groups(np.concatenate(sizes)) if sizes else None,
            None if first.factors is None else np.hstack([each.row_factors for each in parts]),
            tuple(map(np.concatenate, zip(*(each.effects for each in parts), strict=True))),
            first.levels,
            parts=parts,
        )

    @cached_property
    def problem_rows(self) -> Groups:
        """The rows of each problem."""
        return Groups(np.array([each.n_rows for each in self.parts]))

    @cached_property
    def problem_units(self) -> Groups | Whole:
        """The units of each problem."""
        counts = [each.units.count for each in self.parts if each.units]
        return Groups(np.array(counts)) if counts else Whole(0)

    @cached_property
    def _places(self) -> list[Ints]:
        """For each further effect, where each row's level lies among all problems' levels."""
        problems = self.problem_rows.codes
        return [problems * n + codes for codes, n in zip(self.effects, self.levels, strict=True)]

    def level_sums(self, effect: int, values: Floats) -> Floats:
        """Sum `values` within each problem's levels of a further effect."""
        count = len(self.parts)
        return bin_sums(self._places[effect], values, count * self.levels[effect]).reshape(
            count, -1
        )

    def shared_sums(self, values: Floats) -> Floats:
        """Return the products of `values` with every shared column."""
        levels = (self.level_sums(j, values) for j in range(len(self.effects)))
        return np.hstack([self.problem_rows.sum(self.x, values).T, *levels])

    def shared_fit(self, shared: Floats) -> Floats:
        """Return the fitted values of the shared coefficients."""
        slopes, *values = self.split(shared)
        fitted = np.einsum("pn,pn->n", self.problem_rows.spread(slopes.T), self.x)
        for places, effect in zip(self._places, values, strict=True):
            fitted += effect.take(places)
        return fitted


def room(n_rows: int) -> int:
    """Return how many problems of this size are best solved together."""
    count = _ROWS // n_rows
    return count if count >= _FEWEST else 1


def stackable(layouts: Sequence[Layout]) -> list[list[int]]:
    """Sort layouts into stacks, and return each one's members. Those that gain nothing go alone."""
    kinds: dict[object, list[int]] = defaultdict(list)
    for j, each in enumerate(layouts):
        kinds[len(each.x), each.block_size, each.factors is None, each.levels].append(j)
    found = []
    for members in kinds.values():
        first = layouts[members[0]]
        narrow = len(first.x) <= _FEW_SLOPES and 0 < first.n_shared <= _FEW_SHARED
        gains = narrow and len(members) >= _FEWEST
        most = room(sum(layouts[j].n_rows for j in members) // len(members)) if gains else 1
        found += [each.tolist() for each in np.array_split(members, -(-len(members) // most))]
    return found
