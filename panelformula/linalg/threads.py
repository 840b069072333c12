"""Sharing large pieces of array work between threads."""

import inspect
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from math import ceil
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
_THREAD_NAME = "panelformula"


def _count_threads(n_rows: int) -> int:
    """Count the threads to use. joblib and dask set ``OMP_NUM_THREADS`` in their workers."""
    if n_rows < _MIN_ROWS or threading.current_thread().name.startswith(_THREAD_NAME):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores or 1, int(limit) if limit.isdecimal() else _MAX_THREADS), 1)


def batches(items: Sequence[Item], n_rows: int) -> list[Sequence[Item]]:
    """Cut `items` into even runs, as long as memory allows and as many for each thread."""
    n_threads = _count_threads(n_rows)
    longest = max(_BATCH_ROWS // (n_threads * n_rows), 1)
    n_rounds = ceil(len(items) / (n_threads * longest))
    n_batches = min(n_threads * n_rounds, len(items))
    cuts = [len(items) * j // n_batches for j in range(n_batches)]
    return [items[first:last] for first, last in pairwise([*cuts, len(items)])]


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_rows: int
) -> list[Result]:
    """Map over `items`, in threads if each has enough rows to gain from it.

    Where no thread can be started, as in a browser or at a container's limit, the caller's own
    thread does the work.
    """
    n_threads = min(_count_threads(n_rows), len(items))
    if n_threads < 2:
        return [function(item) for item in items]
    futures = [Future[Result]() for _ in items]
    queue = iter(list(zip(items, futures, strict=True)))

    def work() -> None:
        for item, future in queue:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(item))
                except BaseException as error:
                    future.set_exception(error)

    with ThreadPoolExecutor(n_threads, _THREAD_NAME) as pool:
        workers = []
        with suppress(RuntimeError):
            for _ in range(n_threads):
                workers.append(pool.submit(work))
        if not workers:
            return [function(item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            # After an error or an interrupt, the items not yet begun are dropped.
            for future in futures:
                future.cancel()


def _renew_property_locks() -> None:
    """Unlock every cached property in a forked process.

    Before Python 3.12, all the instances of a class share one lock for each such property. If
    another thread was computing one at the fork, the child would wait for it for ever.
    """
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in ("panelformula", "formulaic"):
            for owner in filter(inspect.isclass, vars(module).values()):
                for member in vars(owner).values():
                    if isinstance(member, cached_property):
                        vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork") and sys.version_info < (3, 12):
    os.register_at_fork(after_in_child=_renew_property_locks)
