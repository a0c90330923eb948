"""A daemon thread that frees the expired entries of all caches. It keeps none alive.

Caches that register after gevent or eventlet has patched the process get a sweeper of their own,
which is a greenlet, since their locks and callbacks may not work in a real thread (see `patching`).
"""

import os
import sys
import threading
import time
from contextlib import suppress
from typing import Protocol
from weakref import ref

from hotset.caches.loading.patching import kind_of_threads, start_thread
from hotset.caches.tracing import log

_INTERVAL_SECONDS = 0.1
_STEP = 1000  # entries: a fraction of the interpreter's switch interval
_LONGEST_FORK_DELAY_SECONDS = 1  # since `on_remove` may be waiting for the thread that forks


class Sweepable(Protocol):
    def _sweep(self, budget: int, /) -> bool:
        """Free up to `budget` expired entries, and return whether more may remain."""


class _Sweeper:
    def __init__(self) -> None:
        self.caches: dict[int, ref[Sweepable]] = {}
        self.lock = threading.RLock()  # held during a sweep
        self._started: dict[int, object] = {}  # by process id, since a child has no threads
        self._sleep = time.sleep  # which after a patch would give a real thread a hub of its own

    def add(self, cache: Sweepable) -> None:
        number, forget, token = id(cache), self.caches.pop, object()
        self.caches[number] = ref(cache, lambda _: forget(number, None))
        if sys.is_finalizing():  # a thread would never start, and `start` would wait for it
            return
        if self._started.setdefault(os.getpid(), token) is token:
            start_thread(self._run, "hotset-sweeper")

    def _run(self) -> None:
        while self in list(_sweepers.values()):  # a greenlet survives a fork
            # Not `copy`, which on Python 3.11 is corrupt if a collection within it removes a cache.
            backlog = [self._sweep(reference) for reference in list(self.caches.values())]
            self._sleep(0 if any(backlog) else _INTERVAL_SECONDS)

    def _sweep(self, reference: ref[Sweepable]) -> bool:
        cache = reference()
        try:
            with self.lock:
                return cache is not None and cache._sweep(_STEP)
        except BaseException:  # even a callback's SystemExit must not end all sweeping
            log.exception("sweeping a cache failed")
            return False


_sweepers: dict[object, _Sweeper] = {}  # by kind of thread


def register(cache: Sweepable) -> None:
    """Sweep a cache from now on, for as long as it lives."""
    kind = kind_of_threads()
    (_sweepers.get(kind) or _sweepers.setdefault(kind, _Sweeper())).add(cache)


def _start_in_child() -> None:
    references = [each for old in _sweepers.values() for each in list(old.caches.values())]
    _sweepers.clear()
    for reference in references:
        if (cache := reference()) is not None:
            register(cache)


def _pause() -> None:
    """Keep a fork out of the middle of a sweep, on a free-threaded build.

    CPython hands an object's lock straight to a thread that has waited long for it. If the sweeper
    were given a cache's just before a fork, that cache would stay locked in the child.
    """
    for sweeper in list(_sweepers.values()):
        sweeper.lock.acquire(timeout=_LONGEST_FORK_DELAY_SECONDS)


def _resume() -> None:
    for sweeper in list(_sweepers.values()):
        with suppress(RuntimeError):  # the pause timed out
            sweeper.lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_in_child)
    if "t" in sys.abiflags:
        os.register_at_fork(before=_pause, after_in_parent=_resume)
