"""Linear algebra on one small matrix for each unit, with the units on the last axis."""

import numpy as np

from panelformula._typing import Floats

# A pivot this small beside its diagonal is a few hundred rounding errors.
_RANK_TOLERANCE = 1e-13


def inverse_root(gram: Floats) -> tuple[Floats, Floats]:
    """Factor symmetric blocks so that each inverse is ``root' root``.

    The root is the inverse of the Cholesky factor. A direction whose pivot is not clearly positive
    is left out, which gives a generalised inverse.

    Parameters
    ----------
    gram : (k, k, N) array

    Returns
    -------
    root : (k, k, N) array
    smallest_pivot : (N,) array
    """
    size = len(gram)
    if size == 1:
        pivot = gram[0, 0]
        return 1 / np.sqrt(np.where(pivot > 0, pivot, np.inf))[None, None], pivot
    remainder = gram.copy()
    root = np.zeros_like(gram)
    root[range(size), range(size)] = 1.0
    smallest_pivot = np.full(gram.shape[-1], np.inf)
    for j in range(size):
        pivot = remainder[j, j]
        smallest_pivot = np.minimum(smallest_pivot, pivot)
        scale = 1 / np.sqrt(np.where(pivot > _RANK_TOLERANCE * np.abs(gram[j, j]), pivot, np.inf))
        column = remainder[j + 1 :, j] * scale
        root[j, : j + 1] *= scale
        root[j + 1 :, : j + 1] -= column[:, None] * root[j, : j + 1]
        remainder[j + 1 :, j + 1 :] -= column[:, None] * column
    return root, smallest_pivot


def times(blocks: Floats, values: Floats) -> Floats:
    """Multiply each unit's values, (k, ..., N), by its block, (k, k, N)."""
    if len(blocks) == 1:
        return blocks[0, 0] * values
    return np.einsum("abn,b...n->a...n", blocks, values)


def solve(root: Floats, values: Floats) -> Floats:
    """Multiply each unit's values by ``root' root``, the inverse of its block."""
    return times(root.swapaxes(0, 1), times(root, values))


def add_diagonal(blocks: Floats, amount: Floats | float) -> Floats:
    """Return the blocks with `amount`, one for all or (N,), added along their diagonals."""
    return blocks + np.eye(len(blocks))[:, :, None] * amount


def damped_root(gram: Floats, floor: Floats) -> Floats:
    """Return `inverse_root` of blocks whose curvature is first raised to about `floor`, (N,)."""
    if len(gram) == 1:
        return 1 / np.sqrt(np.maximum(np.abs(gram), floor))
    shift = floor.copy()
    root, pivot = inverse_root(add_diagonal(gram, shift))
    unsafe = np.flatnonzero(pivot < floor / 2)
    while len(unsafe):
        shift[unsafe] = 3 * shift[unsafe] + 0.05 * np.abs(gram[:, :, unsafe]).max(axis=(0, 1))
        root[:, :, unsafe], pivot = inverse_root(add_diagonal(gram[:, :, unsafe], shift[unsafe]))
        unsafe = unsafe[pivot < floor[unsafe] / 2]
    return root
