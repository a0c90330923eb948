"""Exceptions from signal handlers, such as Ctrl-C or a `SIGALRM` timeout.

Python runs a handler in the main thread, as a function starts, as a call into C returns, or as a
loop goes round. Its exception must reach the program, whatever its class and whatever it lands on.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from operator import attrgetter
from types import CodeType
from typing import Any, TypeVar

T = TypeVar("T")


def is_from_signal_handler(error: BaseException) -> bool:
    if "signal" not in sys.modules:  # which a program needs to set a handler
        return False
    # `signal` has the same functions, but takes a hundred times as long to make enums for them.
    signals = sys.modules["_signal"]
    handlers = filter(callable, map(signals.getsignal, range(1, signals.NSIG)))
    codes, traceback = {_code_of(each) for each in handlers}, error.__traceback__
    while traceback and traceback.tb_frame.f_code not in codes:
        traceback = traceback.tb_next
    return traceback is not None


def _code_of(handler: object) -> CodeType | None:
    """For a function, a method, a `partial` or an object with `__call__`."""
    function = getattr(handler, "func", handler)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def reraise_interruption(error: BaseException) -> None:
    """For a clause that catches widely. Even OSError will do, since TimeoutError is one."""
    if is_from_signal_handler(error):
        raise error


class GuardedLock:
    """A lock for `with`, which a signal handler's exception cannot leave locked."""

    __slots__ = ("_lock",)  # where eventlet does not look for locks to replace

    def __init__(self, lock: Any) -> None:
        self._lock = lock

    def __enter__(self) -> None:
        taken: list[bool] = []
        try:
            taken.extend(map(self._lock.acquire, (True,)))
        except BaseException:
            if taken:
                self._lock.release()
            raise

    # The lock's own, since a handler could run as a Python function starts.
    __exit__: Any = property(attrgetter("_lock.__exit__"))


def signal_safe(lock: AbstractContextManager[Any]) -> AbstractContextManager[Any]:
    """Make a lock safe for `with`.

    From Python 3.14 a handler can run after a lock's own `__enter__` and before the block, which
    would leave it locked. None runs as a Python function returns.
    """
    return GuardedLock(lock) if sys.version_info >= (3, 14) else lock


def call_if_free(lock: threading.Lock, seconds: float, function: Callable[[], T]) -> T | None:
    """Call a function under a lock, or return None if the lock is not free within `seconds`.

    A handler could run between a plain `acquire` and its `try`, and leave the lock locked. Here
    the outcome is recorded within the same call into C.
    """
    outcome: list[bool] = []
    try:
        outcome.extend(map(lock.acquire, (True,), (seconds,)))
        return function() if outcome[0] else None
    finally:
        if outcome and outcome[0]:
            lock.release()
