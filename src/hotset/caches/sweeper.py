"""One daemon thread that frees the expired entries of all caches. It keeps none alive."""

import os
import sys
import threading
import time
from contextlib import suppress
from typing import Protocol
from weakref import ref

from hotset.caches.loading.patching import start_thread
from hotset.caches.tracing import log

_INTERVAL_SECONDS = 0.1
_STEP = 1000  # entries: a fraction of the interpreter's switch interval
_LONGEST_FORK_DELAY_SECONDS = 1  # since `on_remove` may be waiting for the thread that forks


class Sweepable(Protocol):
    def _sweep(self, budget: int, /) -> bool:
        """Free up to `budget` expired entries, and return whether more may remain."""


_caches: dict[int, ref[Sweepable]] = {}
_started: dict[int, object] = {}  # by process id, so a fork's child has none
_sweeping = threading.RLock()


def register(cache: Sweepable) -> None:
    """Sweep a cache from now on, for as long as it lives."""
    number = id(cache)
    _caches[number] = ref(cache, lambda _, forget=_caches.pop: forget(number, None))  # type: ignore[misc]
    _start()


def _start() -> None:
    if sys.is_finalizing():  # a thread would never start, and `start` would wait for it
        return
    token = object()
    if _caches and _started.setdefault(os.getpid(), token) is token:
        start_thread(_run, "hotset-sweeper")


def _start_in_child() -> None:
    global _sweeping
    _sweeping = threading.RLock()
    _started.clear()
    _start()


def _run() -> None:
    while True:
        # Not `copy`, which on Python 3.11 is corrupt if a collection within it removes a cache.
        backlog = [_sweep(reference) for reference in list(_caches.values())]
        time.sleep(0 if any(backlog) else _INTERVAL_SECONDS)


def _sweep(reference: ref[Sweepable]) -> bool:
    cache = reference()
    try:
        with _sweeping:
            return cache is not None and cache._sweep(_STEP)
    except BaseException:  # even a callback's SystemExit must not end all sweeping
        log.exception("sweeping a cache failed")
        return False


def _pause() -> None:
    """Keep a fork out of the middle of a sweep, on a free-threaded build.

    CPython hands an object's lock straight to a thread that has waited long for it. If the sweeper
    were given a cache's just before a fork, that cache would stay locked in the child.
    """
    _sweeping.acquire(timeout=_LONGEST_FORK_DELAY_SECONDS)


def _resume() -> None:
    with suppress(RuntimeError):  # the pause timed out
        _sweeping.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_in_child)
    if "t" in sys.abiflags:
        os.register_at_fork(before=_pause, after_in_parent=_resume)
