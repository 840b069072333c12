"""The regressors of a panel model, held without a single dummy column."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.linalg.groups import Groups, Levels, Whole, bin_sums
from panelformula.linalg.products import inner, linear_combination
from panelformula.linalg.sparse_pattern import LinkCache, Links

# A megabyte a column, which stays in the processor's cache.
_CHUNK_ROWS = 1 << 17


@dataclass(frozen=True)
class Layout:
    """A design matrix in two parts: a small block for each unit, and what all units share.

    Attributes
    ----------
    x
        Dense regressors, (p, n). Their slopes come first among the shared coefficients.
    units
        The units, or None for a pooled model.
    factors
        What each unit has its own loadings on, (k, n); or (k, T) if every unit has the same T
        rows of them, which is several times faster. None stands for one constant.
    effects, levels
        The codes and the number of levels of each further effect. They follow the slopes among
        the shared coefficients.
    """

    x: Floats
    units: Groups | None = None
    factors: Floats | None = None
    effects: tuple[Ints, ...] = ()
    levels: tuple[int, ...] = ()
    # Handed on by `replace`, so that layouts which differ in their slopes find the links once.
    _links: LinkCache = field(default_factory=LinkCache, repr=False)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.x.shape[1]

    @property
    def n_shared(self) -> int:
        """The number of shared coefficients."""
        return len(self.x) + sum(self.levels)

    @property
    def block_size(self) -> int:
        """The number of coefficients that each unit has to itself."""
        if self.units is None:
            return 0
        return 1 if self.factors is None else len(self.factors)

    @property
    def n_parameters(self) -> int:
        """The number of free coefficients, taking the effects to be connected."""
        own = self.block_size * self.units.count if self.units else 0
        return own + self.n_shared - len(self.levels)

    @cached_property
    def problem_rows(self) -> Groups | Whole:
        """The rows of each problem. There is one, except in a `Stack`."""
        return Whole(self.n_rows)

    @cached_property
    def problem_units(self) -> Groups | Whole:
        """The units of each problem."""
        return Whole(self.units.count if self.units else 0)

    @property
    def _common(self) -> bool:
        """Whether one unit's rows of the factors stand for every unit's."""
        return self.factors is not None and self.factors.shape[1] != self.n_rows

    @property
    def row_factors(self) -> Floats:
        """The factors of every row, (k, n)."""
        if self.factors is None:
            return np.ones((1, self.n_rows))
        return (
            np.tile(self.factors, self.n_rows // self.factors.shape[1])
            if self._common
            else self.factors
        )

    def factors_at(self, rows: Ints) -> Floats:
        """Return the factors of these rows."""
        assert self.factors is not None
        return self.factors.take(rows % self.factors.shape[1] if self._common else rows, axis=1)

    @cached_property
    def without_slopes(self) -> "Layout":
        """The effects and loadings alone."""
        return replace(self, x=self.x[:0])

    @cached_property
    def without_effects(self) -> "Layout":
        """The slopes and loadings alone."""
        return replace(self, effects=(), levels=())

    @cached_property
    def chunks(self) -> list[tuple[slice, slice, "Layout"]]:
        """Runs of whole units that fit in cache: their rows, their units and their own layouts."""
        units, chunks = self.units, []
        if self.n_rows <= _CHUNK_ROWS:
            return [(slice(0, self.n_rows), slice(None), replace(self))]
        if units is None:
            runs = starmap(slice, pairwise([*range(0, self.n_rows, _CHUNK_ROWS), self.n_rows]))
            return [(rows, slice(None), Layout(self.x[:, rows])) for rows in runs]
        firsts = np.searchsorted(units.starts, np.arange(0, self.n_rows, _CHUNK_ROWS))
        for first, last in pairwise(np.unique(np.append(firsts, units.count))):
            sizes, factors = units.sizes[first:last], self.factors
            rows = slice(units.starts[first], units.starts[first] + sizes.sum())
            if factors is not None and not self._common:
                factors = factors[:, rows]
            effects = tuple(codes[rows] for codes in self.effects)
            chunk = Layout(self.x[:, rows], Groups(sizes), factors, effects, self.levels)
            chunks.append((rows, slice(first, last), chunk))
        return chunks

    def with_factors(self, factors: Floats) -> "Layout":
        """Return the layout with these factors, (k, n), held once if all units have the same."""
        if self.units and self.units.length and len(factors):
            table = factors.reshape(len(factors), self.units.count, -1)
            if np.all(table == table[:, :1]):
                factors = table[:, 0].copy()
        return replace(self, factors=factors)

    def take_units(self, chosen: Ints, *columns: Floats) -> tuple["Layout", list[Floats]]:
        """Return the chosen units' blocks, with nothing shared, and their rows of `columns`."""
        units, factors = self.units, self.factors
        assert units is not None
        own = [] if factors is None or self._common else [factors]
        taken = units.take(chosen, *columns, *own)
        factors, groups = taken.pop() if own else factors, Groups(units.sizes[chosen], units.length)
        n_rows = groups.count * groups.length or int(groups.sizes.sum())
        return Layout(np.empty((0, n_rows)), groups, factors), taken

    def runs(self, chosen: Ints) -> list[slice]:
        """Cut a list of units into runs whose rows fit in cache."""
        assert self.units is not None
        if len(chosen) < 2 or self.n_rows <= _CHUNK_ROWS:
            return [slice(None)] if len(chosen) else []
        cuts = np.flatnonzero(np.diff(self.units.sizes[chosen].cumsum() // _CHUNK_ROWS)) + 1
        return list(starmap(slice, pairwise([0, *cuts, None])))

    def take(self, rows: Ints) -> "Layout":
        """Return the given rising rows. Units left with none vanish; levels stay."""
        return Layout(
            self.x.take(rows, axis=1),
            self.units and Groups.from_codes(self.units.codes[rows]),
            None if self.factors is None else self.factors_at(rows),
            tuple(codes[rows] for codes in self.effects),
            self.levels,
        )

    def unit_sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum `values` times each factor within units: (..., n) to (k, ..., N)."""
        assert self.units is not None
        if self.factors is None:
            return self.units.sum(values, weights)[None]
        values = values if weights is None else values * weights
        if self._common:
            sums = linear_combination(self.factors, values.reshape(-1, self.units.length).T)
            return sums.reshape(len(sums), *values.shape[:-1], self.units.count)
        return np.stack([self.units.sum(values, factor) for factor in self.factors])

    def unit_gram(self, weights: Floats) -> Floats:
        """Return each unit's weighted cross-product of the factors, (k, k, N)."""
        assert self.units is not None
        if self.factors is None:
            return self.units.sum(weights)[None, None]
        if self._common:
            pairs = (self.factors[:, None] * self.factors).reshape(-1, self.units.length)
            sums = linear_combination(pairs, weights.reshape(self.units.count, -1).T)
            return sums.reshape(self.block_size, self.block_size, -1)
        gram = np.empty((self.block_size, self.block_size, self.units.count))
        for a, factor in enumerate(self.factors):
            weighted = weights * factor
            for b in range(a + 1):
                gram[a, b] = gram[b, a] = self.units.sum(weighted, self.factors[b])
        return gram

    def unit_fit(self, loadings: Floats) -> Floats:
        """Return the fitted values of `loadings`: (k, ..., N) to (..., n)."""
        assert self.units is not None
        if self.factors is None:
            return self.units.spread(loadings[0])
        if self._common:
            fitted = np.empty((loadings[0].size, self.units.length))
            linear_combination(self.factors.T, loadings.reshape(len(loadings), -1), out=fitted.T)
            return fitted.reshape(*loadings.shape[1:-1], self.n_rows)
        return np.einsum("k...n,kn->...n", self.units.spread(loadings), self.factors)

    def shared_sums(self, values: Floats) -> Floats:
        """Return the products of `values` with every shared column."""
        if not self.effects:
            return inner(self.x, values)
        return np.concatenate(
            [inner(self.x, values), *(each.sum(values) for each in self.effect_levels)]
        )

    @cached_property
    def effect_levels(self) -> list[Levels]:
        """The levels of each further effect."""
        pairs = zip(self.effects, self.levels, strict=True)
        return [Levels.of(*pair, self.units) for pair in pairs] if self.units else []

    @cached_property
    def spans(self) -> list[slice]:
        """Where the slopes, and then each further effect, lie among the shared coefficients."""
        return list(starmap(slice, pairwise(accumulate([0, len(self.x), *self.levels]))))

    def split(self, shared: Floats) -> list[Floats]:
        """Cut shared coefficients into the slopes and each effect's values."""
        return [shared[..., span] for span in self.spans]

    def shared_fit(self, shared: Floats) -> Floats:
        """Return the fitted values of the shared coefficients."""
        slopes, *values = self.split(shared)
        fitted = linear_combination(slopes, self.x) if len(slopes) else np.zeros(self.n_rows)
        for levels, effect in zip(self.effect_levels, values, strict=True):
            levels.add(effect, to=fitted)
        return fitted

    def fitted(
        self,
        shared: Floats,
        loadings: Floats,
        out: Floats | None = None,
        base: Floats | None = None,
    ) -> Floats:
        """Return the fitted values of all the coefficients, plus any `base`, which may be `out`."""
        out = np.empty(self.n_rows) if out is None else out
        for rows, members, chunk in self.chunks:
            fit = chunk.unit_fit(loadings[:, members]) if self.units else 0.0
            if base is not None:
                fit += base[rows]
            np.add(fit, chunk.shared_fit(shared) if self.n_shared else 0.0, out=out[rows])
        return out

    @cached_property
    def x_by_row(self) -> Floats:
        """The dense regressors as (n, p), which is how sparse products read them."""
        return np.ascontiguousarray(self.x.T)

    @property
    def links(self) -> Links:
        """Which loadings and levels share rows."""
        assert self.units is not None
        return self._links.find(self.units, self.block_size, self.effects, self.levels)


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
        """Join layouts that `group_into_stacks` put together."""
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


def stack_capacity(n_rows: int) -> int:
    """Return how many problems of this size are best solved together."""
    count = _ROWS // n_rows
    return count if count >= _FEWEST else 1


def group_into_stacks(layouts: Sequence[Layout]) -> list[list[int]]:
    """Sort layouts into stacks, and return each one's members. Those that gain nothing go alone."""
    kinds: dict[object, list[int]] = defaultdict(list)
    for j, each in enumerate(layouts):
        kinds[len(each.x), each.block_size, each.factors is None, each.levels].append(j)
    found = []
    for members in kinds.values():
        first = layouts[members[0]]
        narrow = len(first.x) <= _FEW_SLOPES and 0 < first.n_shared <= _FEW_SHARED
        gains = narrow and len(members) >= _FEWEST
        most = (
            stack_capacity(sum(layouts[j].n_rows for j in members) // len(members)) if gains else 1
        )
        found += [each.tolist() for each in np.array_split(members, -(-len(members) // most))]
    return found
