"""Summing many-level equations from the observations. See `links` for the terms."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelformula._typing import Floats, Ints
from panelformula.linalg import batched as small
from panelformula.linalg import products
from panelformula.linalg.cholesky import INDEFINITE, Solver, sizes
from panelformula.linalg.groups import bin_sums
from panelformula.linalg.layout import Layout
from panelformula.linalg.many_levels.reduced import Reduced


class _Sums(NamedTuple):
    """Weighted sums: for each cell, of each coding with the border, of the slopes, and by level."""

    cells: Floats
    border: Floats
    slopes: Floats
    levels: Floats


class Assembly:
    """The entries of the normal equations, over the loadings, then the levels, then the slopes."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        self.layout, self.weights, self.links, self._root = layout, weights, layout.links, root
        p, n_own, counts = len(layout.x), root[0].size, weights != 0
        # The smoothed loss gives most observations no curvature.
        self._sums = self._sum(np.flatnonzero(counts) if counts.mean() < 0.5 else slice(None))
        self._border = np.append(self.links.size + np.arange(p), self.links.border)
        slopes, narrow = self._sums.slopes, self._sums.border[self.links.border]
        self._corner = np.vstack([np.hstack([slopes, narrow[:, :p].T]), narrow])
        mass = np.append(self._sums.levels, slopes.diagonal())
        self._size = np.append(np.zeros(n_own), sizes(mass))
        self._diagonal = np.append(np.ones(n_own), mass + np.roll(damping, -p))

    def reduce(self, ridge: float, linked: Ints | None = None) -> Reduced:
        """Eliminate the largest coding. Rows not `linked` count on the diagonal and corner only."""
        links, diagonal = self.links, self._diagonal + ridge * self._size
        if diagonal.min() <= 0:
            raise np.linalg.LinAlgError(INDEFINITE)
        cells, sums, _, _ = self._sums if linked is None else self._sum(linked)
        scale, link = diagonal[links.eliminated] ** -0.5, _filled(links.outer, cells)
        link.data *= scale.repeat(np.diff(link.indptr))
        edge, corner = sums.take(links.eliminated, axis=0), self._corner.copy()
        edge *= scale[:, None]
        np.fill_diagonal(corner, diagonal[self._border])
        back = link.T
        side, pairs = sums[links.rest] - back @ edge, _filled(links.inner, cells)
        return Reduced(
            scale,
            link,
            back,
            edge,
            diagonal[links.rest],
            pairs,
            side,
            corner - products.inner(edge.T, edge.T),
        )

    def substitute(self, reduced: Reduced, solve_reduced: Solver, right: Floats) -> Floats:
        """Solve all the equations, given a solver for the reduced ones."""
        links, found = self.links, np.empty_like(right)
        first = reduced.scale * right[links.eliminated]
        left = (
            right[links.rest] - reduced.back @ first,
            right[self._border] - products.inner(reduced.edge.T, first),
        )
        rest, border = np.split(solve_reduced(np.concatenate(left)), [len(links.rest)])
        first -= reduced.link @ rest + products.linear_combination(border, reduced.edge.T)
        found[links.rest], found[self._border] = rest, border
        found[links.eliminated] = reduced.scale * first
        return found

    def _sum(self, rows: Ints | slice) -> _Sums:
        """Sum these observations' parts."""
        layout, links, k = self.layout, self.links, len(self._root)
        codes, weights = [each.codes[rows] for each in links.codings], self.weights[rows]
        x = layout.x_by_row[rows] if isinstance(rows, slice) else layout.x_by_row.take(rows, axis=0)
        # What each observation has in the loadings' columns, which the root makes orthonormal.
        root = self._root.take(codes[0], axis=-1)
        loads = (
            root[0] if layout.factors is None else small.times(root, layout.row_factors[:, rows])
        )
        weighted = [*(loads * weights), *[weights] * len(layout.effects)]
        cells = [
            bin_sums(each.of_row[rows], weighted[each.codings[0]], len(each.first))
            for each in links.cells
        ]
        border, pointers = (
            np.zeros((links.size, x.shape[1] + len(links.border))),
            np.arange(len(x) + 1),
        )
        for a, coding in enumerate(links.codings):
            if column := x.shape[1]:
                indicators = sparse.csc_array(
                    (weighted[a], codes[a], pointers), (coding.size, len(x))
                )
                border[coding.span, :column] = indicators @ x
            for b in links.narrow:
                width = links.codings[b].size
                if a != b and max(a, b) >= k:
                    keys, size = codes[a] * width + codes[b], coding.size * width
                    table = bin_sums(keys, weighted[min(a, b)], size).reshape(-1, width)
                    border[coding.span, column : column + width] = table
                column += width
        levels = [bin_sums(c, weights, m) for c, m in zip(codes[k:], layout.levels, strict=True)]
        slopes = products.gram(layout.x if isinstance(rows, slice) else x.T, weights)
        return _Sums(np.concatenate(cells), border, slopes, np.concatenate(levels))


def _filled(pattern: sparse.csr_array, cells: Floats) -> sparse.csr_array:
    """Return a pattern of cell numbers with the values of those `cells` in their place."""
    matrix = copy(pattern)
    matrix.data = cells.take(pattern.data)
    return matrix
