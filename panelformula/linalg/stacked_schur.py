"""The normal equations of a stack: summed for all problems at once, and factored one by one."""

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched as small
from panelformula.linalg.cholesky import RIDGES, Solver, cholesky, sizes
from panelformula.linalg.groups import Groups, bin_sums
from panelformula.linalg.stack import Stack


class StackedEquations:
    """Eliminates the units and factors each problem's Schur complement.

    A problem whose complement is not positive definite has `failed`, and gets no shared step.
    """

    def __init__(
        self, stack: Stack, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        self._units, weighted = stack.problem_units, stack.x * weights
        gram = _gram(stack, weights, weighted)
        size = sizes(gram.diagonal(axis1=1, axis2=2))
        if isinstance(self._units, Groups):
            self._cross = small.times(root, _cross(stack, weights, weighted))
            for complement, cross in zip(gram, self._units.split(self._cross), strict=True):
                for each in cross:
                    complement -= each @ each.T
        ridges = np.stack([damping + share * size for share in RIDGES], axis=1)
        self._solvers = list(map(_factor, gram, ridges))
        self.failed = np.array([each is None for each in self._solvers])

    def solve_shared(self, right: Floats) -> Floats:
        """Solve the equations that are left once the units are eliminated."""
        pairs = zip(self._solvers, right, strict=True)
        return np.array([solve(each) if solve else 0 * each for solve, each in pairs])

    def solve(self, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """Solve for the factored units' coefficients and the shared ones, given their sums."""
        if not own.size:
            return own, self.solve_shared(shared)
        units, cross, own = self._units, self._cross, own.reshape(len(self._cross), -1)
        shared = self.solve_shared(shared - units.sum(np.einsum("kmn,kn->mn", cross, own)).T)
        return own - np.einsum("kmn,mn->kn", cross, units.spread(shared.T)), shared


def _factor(complement: Floats, ridges: Floats) -> Solver | None:
    try:
        return cholesky(complement, ridges)
    except np.linalg.LinAlgError:
        return None


def _gram(stack: Stack, weights: Floats, weighted: Floats) -> Floats:
    """Return the lower triangle of each problem's cross-products of the shared columns."""
    rows, p, spans = stack.problem_rows, len(stack.x), stack.spans[1:]
    gram = np.zeros((rows.count, stack.n_shared, stack.n_shared))
    gram[:, :p, :p] = [a @ b.T for a, b in zip(*map(rows.split, (weighted, stack.x)), strict=True)]
    for j, span in enumerate(spans):
        levels = np.arange(span.start, span.stop)
        gram[:, levels, levels] = stack.level_sums(j, weights)
        for column, values in enumerate(weighted):
            gram[:, span, column] = stack.level_sums(j, values)
        for codes, before in zip(stack.effects[:j], spans, strict=False):
            table = gram[:, span, before]
            cells = np.ravel_multi_index((rows.codes, stack.effects[j], codes), table.shape)
            table[...] = bin_sums(cells, weights, table.size).reshape(table.shape)
    return gram


def _cross(stack: Stack, weights: Floats, weighted: Floats) -> Floats:
    """Return each unit's products of its factors with the shared columns, (k, shared, N)."""
    loads = [weights] if stack.factors is None else weights * stack.factors
    levels = [[each.by_unit(load) for load in loads] for each in stack.further]
    return np.concatenate([stack.unit_sums(weighted), *levels], axis=1)
