"""The normal equations when the shared coefficients are few, and are held densely."""

import numpy as np

from panelformula._typing import Floats
from panelformula.linalg import batched as small
from panelformula.linalg import products
from panelformula.linalg.cholesky import RIDGES, cholesky, sizes
from panelformula.linalg.layout import Layout
from panelformula.linalg.products import inner, linear_combination


class DenseEquations:
    """Eliminates the units and factors what is left, the Schur complement."""

    def __init__(
        self, layout: Layout, weights: Floats, root: Floats, damping: Floats | float
    ) -> None:
        gram, self._cross = _products(layout, weights, root)
        complement, size = gram - products.square(self._cross), sizes(gram.diagonal())
        self.solve_shared = cholesky(complement, (damping + share * size for share in RIDGES))

    def solve(self, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """Solve for the factored units' coefficients and the shared ones, given their sums."""
        shared = self.solve_shared(shared - inner(self._cross, own))
        return own - linear_combination(shared, self._cross), shared


def _products(layout: Layout, weights: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Return the shared columns' cross-products with each other and with the factored units."""
    p, units = len(layout.x), layout.units
    gram = np.zeros((layout.n_shared, layout.n_shared))
    cross = np.empty((layout.block_size, layout.n_shared, root.shape[-1]))
    for rows, members, chunk in layout.chunks if units and p else ():
        weighted = chunk.x * weights[rows]
        gram[:p, :p] += inner(weighted, chunk.x)
        cross[:, :p, members] = chunk.unit_sums(weighted)
    if units is None:
        gram[:p, :p] = products.gram(layout.x, weights)
    if layout.effects:
        _add_effects(layout, weights, gram, cross)
    return gram, small.times(root, cross).swapaxes(0, 1).reshape(len(gram), -1)


def _add_effects(layout: Layout, weights: Floats, gram: Floats, cross: Floats) -> None:
    """Fill in the further effects' part of the products."""
    spans = layout.spans[1:]
    loads = [weights] if layout.factors is None else weights * layout.row_factors
    for j, (levels, span) in enumerate(zip(layout.further, spans, strict=True)):
        gram[span, span] = np.diag(levels.sum(weights))
        for column, x in enumerate(layout.x):
            gram[span, column] = gram[column, span] = levels.sum(x, weights)
        for other, before in zip(layout.further[:j], spans, strict=False):
            cells, size = levels.codes * other.count + other.codes, levels.count * other.count
            table = np.bincount(cells, weights, size).reshape(levels.count, -1)
            gram[span, before], gram[before, span] = table, table.T
        for k, load in enumerate(loads):
            cross[k, span] = levels.by_unit(load)
