"""A pool of daemon threads, which an exception from a signal handler cannot break.

ThreadPoolExecutor takes its locks in Python code, so such an exception can leave one locked and all
of its threads stuck. Its threads also keep a program from ending while a job hangs.
"""

import queue
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from hotset.caches.loading.patching import real_lock, start_thread

_IDLE_SECONDS = 60

Job = Callable[[], object]


class ThreadPool:
    """Starts threads as jobs need them, up to `size`. What a job raises is dropped."""

    def __init__(self, name: str, size: int) -> None:
        self._name, self._size = name, size
        self._lock = real_lock()
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._threads: set[object] = set()  # a token for each
        self._unfinished = 0  # jobs that are queued or running

    def submit(self, job: Job, *, may_queue: bool) -> bool:
        """Return whether the job will run. Unless it `may_queue`, that needs a free thread."""
        with self._lock:
            if len(self._threads) <= min(self._unfinished, self._size - 1):
                self._start_thread()
            if len(self._threads) <= (0 if may_queue else self._unfinished):
                return False
            self._unfinished += 1
            self._jobs.put(job)
        return True

    def dismiss(self) -> None:
        """Have the threads end as soon as they are idle."""
        for _ in range(len(self._threads)):
            self._jobs.put(None)

    def _start_thread(self) -> None:
        token = object()
        if start_thread(partial(self._work, token), self._name):
            self._threads.add(token)  # last, so that no thread counts that may never run

    def _work(self, token: object) -> None:
        while self._run_next_job() or not self._retire(token):
            pass

    def _run_next_job(self) -> bool:
        """In a call of its own, so that an idle thread keeps no job's arguments alive."""
        with suppress(queue.Empty):
            if job := self._jobs.get(timeout=_IDLE_SECONDS):
                with suppress(BaseException):  # such as SystemExit, which would end the thread
                    job()
                with self._lock:
                    self._unfinished -= 1
                return True
        return False

    def _retire(self, token: object) -> bool:
        """Leave the pool, unless a job has been queued for this thread meanwhile."""
        with self._lock:
            if self._unfinished >= max(len(self._threads), 1):
                return False
            self._threads.discard(token)
        return True
