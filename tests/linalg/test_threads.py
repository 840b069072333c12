import os
import subprocess
import sys
import threading

import pytest

from panelformula.linalg import threads


@pytest.mark.parametrize("n_rows", [100, 100_000, 10_000_000])
@pytest.mark.parametrize("count", [1, 2, 19])
def test_batches_hold_every_item_once_in_order(count, n_rows):
    batches = threads.batches(range(count), n_rows)
    assert all(batches)
    assert [item for batch in batches for item in batch] == list(range(count))


@pytest.mark.parametrize("n_available", [0, 1, 2])
def test_each_item_is_done_once_however_few_threads_can_start(n_available, monkeypatch):
    start, started, calls = threading.Thread.start, [], []

    def start_if_available(thread):
        if len(started) == n_available:
            raise RuntimeError("can't start new thread")
        started.append(start(thread))

    monkeypatch.setattr(threading.Thread, "start", start_if_available)
    monkeypatch.setattr(threads, "_count_threads", lambda n_rows: 2)
    squares = threads.map_threads(lambda j: calls.append(j) or j * j, range(9), 10**6)
    assert squares == [j * j for j in range(9)]
    assert sorted(calls) == list(range(9))


def test_the_first_items_error_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "_count_threads", lambda n_rows: 2)
    with pytest.raises(KeyError, match="second"):
        threads.map_threads({"first": 1}.__getitem__, ["first", "second", "third"], 10**6)


FORK = """
import os, signal, threading
import numpy as np
from panelformula.linalg.groups import Groups

inside, leave = threading.Event(), threading.Event()

class Slow(Groups):
    def spread(self, values):
        inside.set()
        leave.wait()

threading.Thread(target=lambda: Slow(np.array([2])).codes).start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(20)
    os._exit(int(Groups(np.array([1, 1, 1])).codes.sum()))
leave.set()
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_a_process_forked_while_a_thread_fills_a_cache_can_fill_its_own():
    run = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "3"
