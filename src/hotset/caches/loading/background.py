"""The threads that refresh stale results while nobody waits.

They are daemons, so a refresh that hangs cannot keep the program from ending. Nothing is queued: if
all are busy, the refresh is left to a later call.
"""

import os

from hotset.caches.loading.patching import kind_of_threads
from hotset.caches.loading.thread_pool import Job, ThreadPool

_MOST_THREADS = 32

# By process, since a child has none of its parent's threads, and by their kind.
_pools: dict[tuple[int, object], ThreadPool] = {}


def start_in_background(job: Job) -> bool:
    """Have a thread run a job. Return False if none is free."""
    if (key := (os.getpid(), kind_of_threads())) not in _pools:
        _pools.setdefault(key, ThreadPool("hotset-refresh", _MOST_THREADS))
    return _pools[key].submit(job, may_queue=False)
