"""Sharing large pieces of array work between threads."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Under this, numpy's calls are too short to release the interpreter's lock usefully.
_MIN_ROWS = 60_000
# Rows times items at work at once, over all threads. Smoothed quantiles take 30 bytes for each,
# and past this, fresh memory costs more than taking their steps together saves.
_BATCH_ROWS = 2_000_000
# The work is bound by memory's speed, and each thread holds its own copy of a fit.
_MAX_THREADS = 4
_NAME = "panelformula"


def _threads(n_rows: int) -> int:
    """Count the threads to use. joblib and dask set ``OMP_NUM_THREADS`` in their workers."""
    if n_rows < _MIN_ROWS or threading.current_thread().name.startswith(_NAME):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores or 1, int(limit) if limit.isdigit() else _MAX_THREADS), 1)


def batches(items: Sequence[Item], n_rows: int) -> list[Sequence[Item]]:
    """Cut `items` into even runs, as long as memory allows and as many for each thread."""
    threads = _threads(n_rows)
    rounds = -(-len(items) // (threads * max(_BATCH_ROWS // (threads * n_rows), 1)))
    count = min(threads * rounds, len(items))
    return [items[len(items) * j // count : len(items) * (j + 1) // count] for j in range(count)]


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_rows: int
) -> list[Result]:
    """Map over `items`, in threads if each has enough rows to gain from it."""
    if (count := min(_threads(n_rows), len(items))) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(count, _NAME) as pool:
        return list(pool.map(function, items))
