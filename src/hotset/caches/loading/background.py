"""The threads that refresh stale results while nobody waits.

They are daemons, so a refresh that hangs cannot keep the program from ending. Nothing is queued: if
all are busy, the refresh is left to a later call.
"""

import os

from hotset.caches.loading.thread_pool import Job, ThreadPool

_MOST_THREADS = 32

_pools: dict[int, ThreadPool] = {}  # by process, since a child has none of its parent's threads


def start_in_background(job: Job) -> bool:
    """Have a thread run a job. Return False if none is free."""
    if (process := os.getpid()) not in _pools:
        _pools.setdefault(process, ThreadPool("hotset-refresh", _MOST_THREADS))
    return _pools[process].submit(job, may_queue=False)
