"""The design matrix of a panel model, held without a single dummy column."""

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
    r"""A design matrix in two parts: a small block for each unit, and what all units share.

    The fitted value of unit i in period t is

    .. math:: \lambda_i' f_{it} + x_{it}' \beta + \sum_j \gamma_j[c_{jit}].

    The loadings :math:`\lambda`, (k, N), are the units' own; a unit fixed effect is a loading on
    a constant. The *shared* coefficients, (m,), are the slopes :math:`\beta` and then the values
    :math:`\gamma_j` of each further fixed effect.

    Attributes
    ----------
    x : (p, n) array
        The regressors.
    units : Groups or None
        None for a pooled model.
    factors : (k, n) array or None
        What each unit has its own loadings on; None stands for one constant. The shape is (k, T)
        if every unit has the same T rows of them, which is several times faster.
    effects, levels : tuple
        The codes :math:`c_j`, (n,), and the number of levels of each further fixed effect.
    """

    x: Floats
    units: Groups | None = None
    factors: Floats | None = None
    effects: tuple[Ints, ...] = ()
    levels: tuple[int, ...] = ()
    # Handed on by `replace`, so that layouts which differ in their slopes find the links once.
    _links: LinkCache = field(default_factory=LinkCache, repr=False)

    # Sizes and views

    @property
    def n_rows(self) -> int:
        """The number of rows, n."""
        return self.x.shape[1]

    @property
    def n_shared(self) -> int:
        """The number of shared coefficients, m."""
        return len(self.x) + sum(self.levels)

    @property
    def block_size(self) -> int:
        """The number of coefficients that each unit has to itself, k."""
        if self.units is None:
            return 0
        return 1 if self.factors is None else len(self.factors)

    @property
    def n_parameters(self) -> int:
        """The number of free coefficients, taking the fixed effects to be connected."""
        n_loadings = self.block_size * self.units.count if self.units else 0
        return n_loadings + self.n_shared - len(self.levels)

    @cached_property
    def problem_rows(self) -> Groups | Whole:
        """The rows of each problem. There is one, except in a `Stack`."""
        return Whole(self.n_rows)

    @cached_property
    def problem_units(self) -> Groups | Whole:
        """The units of each problem."""
        return Whole(self.units.count if self.units else 0)

    @cached_property
    def effect_levels(self) -> list[Levels]:
        """The levels of each further fixed effect."""
        pairs = zip(self.effects, self.levels, strict=True)
        return [Levels.of(*pair, self.units) for pair in pairs] if self.units else []

    @cached_property
    def spans(self) -> list[slice]:
        """Where the slopes, and then each further effect, lie among the shared coefficients."""
        return list(starmap(slice, pairwise(accumulate([0, len(self.x), *self.levels]))))

    def split(self, shared: Floats) -> list[Floats]:
        """Cut shared coefficients into the slopes and each further effect's values."""
        return [shared[..., span] for span in self.spans]

    @cached_property
    def x_by_row(self) -> Floats:
        """The regressors as (n, p), which is how sparse products read them."""
        return np.ascontiguousarray(self.x.T)

    @property
    def links(self) -> Links:
        """Which loadings and levels share rows."""
        assert self.units is not None
        return self._links.find(self.units, self.block_size, self.effects, self.levels)

    @property
    def _has_common_factors(self) -> bool:
        """Whether one unit's rows of the factors stand for every unit's."""
        return self.factors is not None and self.factors.shape[1] != self.n_rows

    @property
    def row_factors(self) -> Floats:
        """The factors of every row, (k, n)."""
        if self.factors is None:
            return np.ones((1, self.n_rows))
        if self._has_common_factors:
            return np.tile(self.factors, self.n_rows // self.factors.shape[1])
        return self.factors

    def factors_at(self, rows: Ints) -> Floats:
        """Return the factors of these rows."""
        assert self.factors is not None
        if self._has_common_factors:
            rows = rows % self.factors.shape[1]
        return self.factors.take(rows, axis=1)

    # Other layouts made from this one

    @cached_property
    def without_slopes(self) -> "Layout":
        """The fixed effects and loadings alone."""
        return replace(self, x=self.x[:0])

    @cached_property
    def without_effects(self) -> "Layout":
        """The slopes and loadings alone."""
        return replace(self, effects=(), levels=())

    def with_factors(self, factors: Floats) -> "Layout":
        """Return the layout with these factors, (k, n), held once if all units have the same."""
        if self.units and self.units.length and len(factors):
            table = self.units.table(factors)
            if np.all(table == table[:, :1]):
                factors = table[:, 0].copy()
        return replace(self, factors=factors)

    @cached_property
    def chunks(self) -> list[tuple[slice, slice, "Layout"]]:
        """Runs of whole units that fit in cache: their rows, their units and their own layouts."""
        units = self.units
        if self.n_rows <= _CHUNK_ROWS:
            # A copy, so that no cycle of references keeps the arrays alive.
            return [(slice(0, self.n_rows), slice(None), replace(self))]
        if units is None:
            runs = starmap(slice, pairwise([*range(0, self.n_rows, _CHUNK_ROWS), self.n_rows]))
            return [(rows, slice(None), Layout(self.x[:, rows])) for rows in runs]
        chunks = []
        first_units = np.searchsorted(units.starts, np.arange(0, self.n_rows, _CHUNK_ROWS))
        for first, last in pairwise(np.unique(np.append(first_units, units.count))):
            sizes = units.sizes[first:last]
            rows = slice(units.starts[first], units.starts[first] + sizes.sum())
            factors = self.factors
            if factors is not None and not self._has_common_factors:
                factors = factors[:, rows]
            effects = tuple(codes[rows] for codes in self.effects)
            chunk = Layout(self.x[:, rows], Groups(sizes), factors, effects, self.levels)
            chunks.append((rows, slice(first, last), chunk))
        return chunks

    def unit_runs(self, chosen: Ints) -> list[slice]:
        """Cut a list of units into runs whose rows fit in cache."""
        assert self.units is not None
        if len(chosen) < 2 or self.n_rows <= _CHUNK_ROWS:
            return [slice(None)] if len(chosen) else []
        cuts = np.flatnonzero(np.diff(self.units.sizes[chosen].cumsum() // _CHUNK_ROWS)) + 1
        return list(starmap(slice, pairwise([0, *cuts, None])))

    def take_units(self, chosen: Ints, *arrays: Floats) -> tuple["Layout", list[Floats]]:
        """Return the chosen units' blocks, with nothing shared, and their rows of `arrays`."""
        assert self.units is not None
        factors = self.factors
        if factors is None or self._has_common_factors:
            taken = self.units.take(chosen, *arrays)
        else:
            factors, *taken = self.units.take(chosen, factors, *arrays)
        units = Groups(self.units.sizes[chosen], self.units.length)
        n_rows = units.count * units.length or int(units.sizes.sum())
        return Layout(np.empty((0, n_rows)), units, factors), taken

    def take(self, rows: Ints) -> "Layout":
        """Return the given rising rows. Units left with none vanish; levels stay."""
        return Layout(
            self.x.take(rows, axis=1),
            self.units and Groups.from_codes(self.units.codes[rows]),
            None if self.factors is None else self.factors_at(rows),
            tuple(codes[rows] for codes in self.effects),
            self.levels,
        )

    # Products with the design matrix

    def unit_sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum `values` times each factor within units: (..., n) to (k, ..., N)."""
        assert self.units is not None
        if self.factors is None:
            return self.units.sum(values, weights)[None]
        values = values if weights is None else values * weights
        if self._has_common_factors:
            sums = linear_combination(self.factors, values.reshape(-1, self.units.length).T)
            return sums.reshape(len(sums), *values.shape[:-1], self.units.count)
        return np.stack([self.units.sum(values, factor) for factor in self.factors])

    def unit_gram(self, weights: Floats) -> Floats:
        """Return each unit's weighted cross-product of the factors, (k, k, N)."""
        assert self.units is not None
        if self.factors is None:
            return self.units.sum(weights)[None, None]
        if self._has_common_factors:
            pairs = (self.factors[:, None] * self.factors).reshape(-1, self.units.length)
            sums = linear_combination(pairs, self.units.table(weights).T)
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
        if self._has_common_factors:
            fitted = np.empty((loadings[0].size, self.units.length))
            linear_combination(self.factors.T, loadings.reshape(len(loadings), -1), out=fitted.T)
            return fitted.reshape(*loadings.shape[1:-1], self.n_rows)
        return np.einsum("k...n,kn->...n", self.units.spread(loadings), self.factors)

    def shared_sums(self, values: Floats) -> Floats:
        """Return the products of `values` with every shared column: (n,) to (m,)."""
        if not self.effects:
            return inner(self.x, values)
        by_level = (levels.sum(values) for levels in self.effect_levels)
        return np.concatenate([inner(self.x, values), *by_level])

    def shared_fit(self, shared: Floats) -> Floats:
        """Return the fitted values of the shared coefficients: (m,) to (n,)."""
        slopes, *effects = self.split(shared)
        fitted = linear_combination(slopes, self.x) if len(slopes) else np.zeros(self.n_rows)
        for levels, effect in zip(self.effect_levels, effects, strict=True):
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
        for rows, units, chunk in self.chunks:
            fit = chunk.unit_fit(loadings[:, units]) if self.units else 0.0
            if base is not None:
                fit += base[rows]
            np.add(fit, chunk.shared_fit(shared) if self.n_shared else 0.0, out=out[rows])
        return out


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
        by_slope = self.problem_rows.sum(self.x, values).T
        by_level = [self.level_sums(effect, values) for effect in range(len(self.effects))]
        return np.hstack([by_slope, *by_level]) if by_level else by_slope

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
