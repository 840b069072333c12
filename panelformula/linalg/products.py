"""Matrix products with one long axis, taken in pieces that stay in cache.

BLAS would share each whole product between its own threads. On thin matrices that is several times
slower than one thread, and it takes the cores from the threads that fit other quantiles.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from panelformula._typing import Floats

# 4 kB a column, so that a piece of several columns stays in the first-level cache.
_PIECE = 512
# BLAS keeps a product this short on one thread.
_SHORT = 8192
# With more columns than this, BLAS's own blocking and threads pay.
_THIN = 40
#: Up to this order a symmetric product or a factorisation takes a few milliseconds on one thread.
#: BLAS's threads would save little, and on a busy machine waiting for them has cost 400 ms a call.
ONE_THREAD = 500
# The blocks of such a product: the largest that OpenBLAS keeps on one thread.
_BLOCK_HEIGHT = 32
_BLOCK_LENGTH = 256


def _pieces(matrix: Floats, length: int = _PIECE) -> Floats:
    """View (p, n) as (pieces, p, length), without the last part-piece."""
    count = matrix.shape[1] // length
    return matrix[:, : count * length].reshape(len(matrix), count, length).swapaxes(0, 1)


def inner(a: Floats, b: Floats) -> Any:
    """Return ``a @ b.T`` for matrices or vectors whose last axis is long."""
    n = a.shape[-1]
    if n <= _SHORT or not 0 < min(a.size, b.size) <= _THIN * n:
        return a @ b.T
    if a.ndim == b.ndim == 1:
        return np.einsum("n,n->", a, b)
    end = n - n % _PIECE
    bulk = (_pieces(a.reshape(-1, n)) @ _pieces(b.reshape(-1, n)).swapaxes(1, 2)).sum(axis=0)
    return bulk.reshape(a.shape[:-1] + b.shape[:-1]) + a[..., end:] @ b[..., end:].T


def lower_square(x: Floats) -> Floats:
    """Return ``x @ x.T``, or at least its lower triangle, for `x` of shape (p, n)."""
    p, n = x.shape
    is_small = p <= _BLOCK_HEIGHT // 2 or (p <= 2 * _BLOCK_HEIGHT and n <= _BLOCK_LENGTH)
    if is_small or p > ONE_THREAD:
        return inner(x, x)
    total = np.zeros((p, p))
    pieces = _pieces(x, _BLOCK_LENGTH)
    remainder = x[:, n - n % _BLOCK_LENGTH :]
    blocks = [slice(start, start + _BLOCK_HEIGHT) for start in range(0, p, _BLOCK_HEIGHT)]
    for columns, rows in combinations_with_replacement(blocks, 2):
        bulk = (pieces[:, rows] @ pieces[:, columns].swapaxes(1, 2)).sum(axis=0)
        total[rows, columns] = bulk + remainder[rows] @ remainder[columns].T
    return total


def gram(x: Floats, weights: Floats) -> Floats:
    """Return ``(x * weights) @ x.T``, (p, p), without a second copy of `x`, (p, n)."""
    total = np.zeros((len(x), len(x)))
    for start in range(0, len(weights), 2 * _SHORT):
        rows = slice(start, start + 2 * _SHORT)
        total += inner(x[:, rows] * weights[rows], x[:, rows])
    return total


def gram_diagonal(x: Floats, weights: Floats) -> Floats:
    """Return the diagonal of `gram`: each regressor's weighted sum of squares."""
    return np.einsum("pn,pn,n->p", x, x, weights)


def linear_combination(mix: Floats, x: Floats, out: Floats | None = None) -> Floats:
    """Return ``mix @ x`` for a small matrix or vector `mix`, and `x` of shape (p, n)."""
    n = x.shape[1]
    if n <= _SHORT or not 0 < mix.size <= _THIN**2:
        return np.matmul(mix, x, out=out)
    out = np.empty((*mix.shape[:-1], n)) if out is None else out
    end = n - n % _PIECE
    np.matmul(np.atleast_2d(mix), _pieces(x), out=_pieces(np.atleast_2d(out)))
    np.matmul(mix, x[:, end:], out=out[..., end:])
    return out


def combine_in_place(mix: Floats, x: Floats) -> Floats:
    """Return ``mix @ x``, in the memory of `x` if it fits there."""
    if len(mix) > len(x):
        return linear_combination(mix, x)
    for start in range(0, x.shape[1], 2 * _SHORT):
        piece = x[:, start : start + 2 * _SHORT]
        piece[: len(mix)] = linear_combination(mix, piece)
    return x[: len(mix)]
