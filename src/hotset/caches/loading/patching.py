"""Monkey-patching by gevent or eventlet, which may come after a cache was made or used.

A lock, a queue or a socket from before the patch blocks the whole thread, and so every greenlet in
it. If what it waits for is another greenlet's doing, that is a deadlock. So there are three rules:

- Whatever keeps such objects also keeps `kind_of_threads()`, and is replaced when that changes.
- They are made through their modules, as in `queue.SimpleQueue()`. A name that was imported from
  the module would still be the original.
- Threads are started by `start_thread`, which switches to no other greenlet. `Thread.start` does,
  and its caller may hold a lock, or be in the middle of a fork.
"""

import _thread
import threading
from collections.abc import Callable

from hotset.caches.loading.interruptions import reraise_interruption


def kind_of_threads() -> object:
    """The same object until threads are patched."""
    return threading.Lock


def are_threads_greenlets() -> bool:
    return threading.get_ident.__module__.startswith(("gevent", "eventlet"))


def start_thread(job: Callable[[], object], name: str) -> bool:
    """Start a daemon thread, or after a patch a bare greenlet. Return whether it was possible."""
    kind, never = kind_of_threads(), threading.Lock()

    def run() -> None:
        job()
        # After a patch, `threading` no longer knows this thread, and would print an error at its
        # end. So it stays.
        while kind is not kind_of_threads():
            never.acquire()

    try:
        if are_threads_greenlets():
            _thread.start_new_thread(job, ())
        else:
            threading.Thread(target=run, name=name, daemon=True).start()
    except RuntimeError as error:  # the interpreter is ending, or has no more threads
        reraise_interruption(error)
        return False
    return True
