"""Linear algebra on many small matrices at once, with the units on the last axis."""

import numpy as np

from panelformula._typing import Floats

# A pivot this small beside its diagonal is a few hundred rounding errors.
_RANK_TOLERANCE = 1e-13


def inverse_root(gram: Floats) -> tuple[Floats, Floats]:
    """Factor symmetric blocks, (k, k, N), so that each inverse is ``root' root``.

    A direction whose pivot is not clearly positive is left out, which gives a generalised
    inverse. Returns the roots and each block's smallest pivot.
    """
    size = len(gram)
    if size == 1:
        pivot = gram[0, 0]
        return 1 / np.sqrt(np.where(pivot > 0, pivot, np.inf))[None, None], pivot
    rest, root = gram.copy(), np.zeros_like(gram)
    root[range(size), range(size)] = 1.0
    smallest = np.full(gram.shape[-1], np.inf)
    for j in range(size):
        pivot = rest[j, j]
        smallest = np.minimum(smallest, pivot)
        scale = 1 / np.sqrt(np.where(pivot > _RANK_TOLERANCE * np.abs(gram[j, j]), pivot, np.inf))
        column, row = rest[j + 1 :, j] * scale, root[j, : j + 1]
        row *= scale
        root[j + 1 :, : j + 1] -= column[:, None] * row
        rest[j + 1 :, j + 1 :] -= column[:, None] * column
    return root, smallest


def times(blocks: Floats, values: Floats) -> Floats:
    """Multiply each unit's values, (k, ..., N), by its block."""
    if len(blocks) == 1:
        return blocks[0, 0] * values
    return np.einsum("abn,b...n->a...n", blocks, values)


def solve(root: Floats, values: Floats) -> Floats:
    """Apply the inverses that `root` stands for."""
    return times(root.swapaxes(0, 1), times(root, values))


def add_diagonal(blocks: Floats, amount: Floats | float) -> Floats:
    """Return the blocks with `amount` added along their diagonals."""
    return blocks + np.eye(len(blocks))[:, :, None] * amount
