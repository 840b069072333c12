"""The regressors of a panel model, held without a single dummy column."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from math import ceil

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
_STACK_ROWS = 30_000
# Fewer problems than this save less than joining them costs.
_MIN_STACKED = 4
# With more slopes the regressors leave the cache: a stack saves little at 30, and at 80 it loses.
_MAX_STACKED_SLOPES = 25
# With more shared coefficients, the time goes into factoring each problem's own equations.
_MAX_STACKED_SHARED = 100


@dataclass(frozen=True, kw_only=True)
class Stack(Layout):
    """Several small problems, one after another, so that one pass of a solver serves them all.

    On a thousand observations a solver's time is Python's overhead, which a stack pays once. Every
    problem keeps its own step lengths and stopping rule, and so takes the steps that it would
    alone. Its shared coefficients are its own too, so these have the shape (problems, `n_shared`).

    Attributes
    ----------
    row_counts, unit_counts : (problems,) array
        The number of rows and of units in each problem. A pooled stack has no `unit_counts`.
    """

    row_counts: Ints
    unit_counts: Ints | None = None

    @classmethod
    def of(cls, layouts: Sequence[Layout]) -> "Stack":
        """Join layouts that `group_into_stacks` put together."""
        unit_sizes = [layout.units.sizes for layout in layouts if layout.units]
        effects = zip(*(layout.effects for layout in layouts), strict=True)
        factors = None
        if layouts[0].factors is not None:
            factors = np.hstack([layout.row_factors for layout in layouts])
        return cls(
            np.hstack([layout.x for layout in layouts]),
            Groups(np.concatenate(unit_sizes)) if unit_sizes else None,
            factors,
            tuple(map(np.concatenate, effects)),
            layouts[0].levels,
            row_counts=np.array([layout.n_rows for layout in layouts]),
            unit_counts=np.array([len(sizes) for sizes in unit_sizes]) if unit_sizes else None,
        )

    @cached_property
    def problem_rows(self) -> Groups:
        """The rows of each problem."""
        return Groups(self.row_counts)

    @cached_property
    def problem_units(self) -> Groups | Whole:
        """The units of each problem."""
        return Whole(0) if self.unit_counts is None else Groups(self.unit_counts)

    @cached_property
    def chunks(self) -> list[tuple[slice, slice, Layout]]:
        """The whole stack, which is never cut."""
        return [(slice(0, self.n_rows), slice(None), replace(self))]

    @cached_property
    def _stacked_codes(self) -> list[Ints]:
        """For each further effect, where each row's level lies among all problems' levels."""
        pairs = zip(self.effects, self.levels, strict=True)
        return [self.problem_rows.codes * n_levels + codes for codes, n_levels in pairs]

    def level_sums(self, effect: int, values: Floats) -> Floats:
        """Sum `values` within each problem's levels of a further effect, (problems, levels)."""
        shape = self.problem_rows.count, self.levels[effect]
        return bin_sums(self._stacked_codes[effect], values, shape[0] * shape[1]).reshape(shape)

    def shared_sums(self, values: Floats) -> Floats:
        """Return the products of `values` with every shared column, (problems, `n_shared`)."""
        by_level = (self.level_sums(effect, values) for effect in range(len(self.effects)))
        return np.hstack([self.problem_rows.sum(self.x, values).T, *by_level])

    def shared_fit(self, shared: Floats) -> Floats:
        """Return the fitted values of the shared coefficients."""
        slopes, *effects = self.split(shared)
        if self.problem_rows.length:
            fitted = (slopes[:, None] @ self.problem_rows.table(self.x).swapaxes(0, 1)).ravel()
        else:
            fitted = np.einsum("pn,pn->n", self.problem_rows.spread(slopes.T), self.x)
        for codes, effect in zip(self._stacked_codes, effects, strict=True):
            fitted += effect.take(codes)
        return fitted


def stack_capacity(n_rows: int) -> int:
    """Return how many problems of this size are best solved together."""
    count = _STACK_ROWS // n_rows
    return count if count >= _MIN_STACKED else 1


def group_into_stacks(layouts: Sequence[Layout]) -> list[list[int]]:
    """Sort layouts into stacks, and return each one's members. Those that gain nothing go alone."""
    by_shape: dict[object, list[int]] = defaultdict(list)
    for j, layout in enumerate(layouts):
        by_shape[len(layout.x), layout.block_size, layout.factors is None, layout.levels].append(j)
    stacks = []
    for members in by_shape.values():
        first = layouts[members[0]]
        is_narrow = (
            len(first.x) <= _MAX_STACKED_SLOPES and 0 < first.n_shared <= _MAX_STACKED_SHARED
        )
        capacity = 1
        if is_narrow and len(members) >= _MIN_STACKED:
            capacity = stack_capacity(sum(layouts[j].n_rows for j in members) // len(members))
        stacks += [part.tolist() for part in np.array_split(members, ceil(len(members) / capacity))]
    return stacks
