"""The threads that refresh stale results while nobody waits.

They are daemons, so a refresh that hangs cannot keep the program from ending. Nothing is queued: if
all are busy, the refresh is left to a later call.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

_MOST_THREADS = 32
_IDLE_SECONDS = 60

Job = Callable[[], object]


class _Pool:
    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), SimpleQueue[Job]()
        self._threads = self._idle = 0

    def start(self, job: Job) -> bool:
        with self._lock:
            if self._idle:
                self._idle -= 1
                self._jobs.put(job)
                return True
            if self._threads >= _MOST_THREADS:
                return False
            self._threads += 1
        try:
            threading.Thread(
                target=self._work, args=[[job]], name="hotset-refresh", daemon=True
            ).start()
        except RuntimeError:  # the interpreter is ending, or has no more threads
            with self._lock:
                self._threads -= 1
            return False
        return True

    def _work(self, jobs: list[Job]) -> None:
        """The first job comes in a list, so that the thread does not keep its arguments alive."""
        try:
            while jobs:
                jobs.pop()()
                jobs += self._next_jobs()
        finally:
            with self._lock:
                self._threads -= 1

    def _next_jobs(self) -> list[Job]:
        with self._lock:
            self._idle += 1
        while True:
            with suppress(Empty):
                return [self._jobs.get(timeout=_IDLE_SECONDS)]
            with self._lock:
                if self._idle:  # or else a job has been queued for every thread that waits
                    self._idle -= 1
                    return []


_pools = {os.getpid(): _Pool()}  # a forked child has none of its parent's threads


def start_in_background(job: Job) -> bool:
    """Have a thread run a job, which must not raise. Return False if none is free."""
    pool = _pools.get(os.getpid()) or _pools.setdefault(os.getpid(), _Pool())
    return pool.start(job)
