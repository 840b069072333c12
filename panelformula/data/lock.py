"""One thread at a time reads a table.

pandas saves and restores the process's warning filters inside many of its calls. Two threads that
do so at once leave each other's filters behind.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")
_LOCK = threading.RLock()


def one_at_a_time(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make a function wait for any other that has this decorator."""

    @wraps(function)
    def locked(*args: _P.args, **keywords: _P.kwargs) -> _R:
        with _LOCK:
            return function(*args, **keywords)

    return locked
