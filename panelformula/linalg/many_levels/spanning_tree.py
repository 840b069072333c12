"""The observations whose links a preconditioner keeps.

Two fixed effects make a graph, with a level at each node and the observations as edges. Its
heaviest spanning forest factors without fill, and late in an interior-point run it is nearly the
whole matrix.
"""

import numpy as np
from scipy import sparse

from panelformula._typing import Floats, Ints
from panelformula.linalg.many_levels.links import Links

# Times the lower quartile of the cells' weights. Lighter cells cost conjugate gradients less than
# their fill would.
_HEAVY = 100


def heaviest_rows(links: Links, weights: Floats, n_slopes: int) -> Ints:
    """Choose the forest of the two largest codings, and heavy cells for the other coefficients."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    cells = next(each for each in links.cells if set(each.codings) == set(links.largest))
    mass = np.abs(np.bincount(cells.of_row, weights))
    order = np.argsort(-mass)
    ranks = np.empty(len(order))
    ranks[order] = np.arange(1, len(order) + 1)
    graph = sparse.csr_matrix((ranks, (cells.first, cells.second)), (links.size,) * 2)
    kept = np.zeros(len(order), dtype=bool)
    kept[order[minimum_spanning_tree(graph, overwrite=True).data.astype(np.intp) - 1]] = True
    # A vertex passes through one more observation for each other coefficient. Twice as many are
    # kept, since the weights only hint at which they are.
    others = n_slopes + links.size - sum(links.codings[j].size for j in links.largest)
    extra = order[~kept[order]][: 2 * others]
    kept[extra[mass[extra] > _HEAVY * mass[order[len(order) * 3 // 4]]]] = True
    return np.flatnonzero(kept[cells.of_row])
