"""Solving the normal equations of many levels in the cheapest way that works."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg.cholesky import RIDGES, Solver
from panelformula.linalg.layout import Layout
from panelformula.linalg.many_levels.assembly import Assembly
from panelformula.linalg.many_levels.conjugate import StalledError, conjugate_gradients
from panelformula.linalg.many_levels.links import Links, dense_room
from panelformula.linalg.many_levels.spanning_tree import heaviest_rows

#: Prepares a solver, given the ridge.
Way = Callable[[Assembly, float], Solver]

# A dense factorisation of this order takes a millisecond, so sparsity cannot pay.
_MANY_LEVELS = 250
# A step of conjugate gradients in dense multiplications, as measured: for each link, and besides.
_STEP_COST = 100, 3e6
# With the diagonal, on the benchmark's workers and firms: two solves at five steps a digit.
_STEPS_A_DIGIT = 10
# Finding and factoring the forest costs about this many steps.
_FOREST_STEPS = 60
# Under a hundred are usual, so this many mean a stall.
_MAX_STEPS = 5000
# A band of 800 MB.
_MAX_BAND = 1e8


def has_many_levels(layout: Layout) -> bool:
    """Say whether the levels are too many to hold their products densely."""
    if layout.units is None or not layout.effects:
        return False
    levels = sum(layout.levels)
    cells = levels * layout.units.count
    return levels > _MANY_LEVELS or cells > dense_room(layout.n_rows)


class _Attempt(NamedTuple):
    """A solver by the first of the ways and ridges that are left."""

    solver: Solver
    ways: Sequence[Way]
    ridges: Sequence[float]


class SparseEquations:
    """Moves on to the next way when one stalls, and to a larger ridge when rounding defeats it."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float, tol: float
    ) -> None:
        self._assembly = Assembly(layout, weights, root, damping)
        self._n_slopes, self._n_own = len(layout.x), root[0].size
        # With negative weights a failure is seldom due to rounding, so more ridge would not help.
        ridges = RIDGES[:1] if weights.min() < 0 else RIDGES
        self._attempt = self._prepare(_ways(layout.links, tol), ridges)

    def _prepare(self, ways: Sequence[Way], ridges: Sequence[float]) -> _Attempt:
        try:
            return _Attempt(ways[0](self._assembly, ridges[0]), ways, ridges)
        except np.linalg.LinAlgError:
            if len(ridges) == 1:
                raise
        return self._prepare(ways, ridges[1:])

    def solve(self, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """Solve for the factored units' coefficients and the shared ones, given their sums."""
        right = np.concatenate([own, np.roll(shared, -self._n_slopes)])
        while True:
            solver, ways, ridges = self._attempt
            try:
                found = solver(right)
                return found[: len(own)], np.roll(found[len(own) :], self._n_slopes)
            except np.linalg.LinAlgError as error:
                stalled = isinstance(error, StalledError)
                ways, ridges = (ways[1:], ridges) if stalled else (ways, ridges[1:])
                if not (ways and ridges):
                    raise
            self._attempt = self._prepare(ways, ridges)

    def solve_shared(self, right: Floats) -> Floats:
        """Solve the equations that are left once the units are eliminated."""
        return self.solve(np.zeros(self._n_own), right)[1]


def _ways(links: Links, tol: float) -> list[Way]:
    """List the ways by cost. Each gives up once it has cost as much as the next would."""
    band = links.band
    steps = int(band.cost / (_STEP_COST[0] * links.outer.nnz + _STEP_COST[1]))
    may_factor, ways = band.size * band.width <= _MAX_BAND, list[Way]()
    if not may_factor or steps > _STEPS_A_DIGIT * -np.log10(tol):
        limit = min(steps, _MAX_STEPS) if may_factor else _MAX_STEPS
        ways.append(partial(_by_diagonal, tol=tol, steps=min(limit, _FOREST_STEPS)))
        if not may_factor or steps > 2 * _FOREST_STEPS:
            ways.append(partial(_by_forest, tol=tol, steps=limit))
    return [*ways, _outright] if may_factor else ways


def _by_diagonal(assembly: Assembly, ridge: float, tol: float, steps: int) -> Solver:
    """Suits well-connected levels under weights of one order of magnitude."""
    reduced = assembly.reduce(ridge)
    iterate = partial(conjugate_gradients, reduced.times, reduced.factor_diagonal(), tol, steps)
    return partial(assembly.substitute, reduced, iterate)


def _by_forest(assembly: Assembly, ridge: float, tol: float, steps: int) -> Solver:
    """Suits very uneven weights, and levels that are linked in chains."""
    heaviest = heaviest_rows(assembly.links, assembly.weights, len(assembly.layout.x))
    reduced, forest = assembly.reduce(ridge), assembly.reduce(ridge, heaviest)
    iterate = partial(conjugate_gradients, reduced.times, forest.factor_sparse(), tol, steps)
    return partial(assembly.substitute, reduced, iterate)


def _outright(assembly: Assembly, ridge: float) -> Solver:
    """Suits few levels or nested ones, and cannot stall."""
    reduced = assembly.reduce(ridge)
    return partial(assembly.substitute, reduced, reduced.factor_band(assembly.links.band))
