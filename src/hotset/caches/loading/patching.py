"""Monkey-patching by gevent or eventlet, which may come after a cache was made or used.

A lock, a queue or a socket from before the patch blocks the whole thread, and so every greenlet in
it. If what it waits for is another greenlet's doing, that is a deadlock. The reverse
holds too. One from after the patch belongs to a hub, so a real thread that shares it with a
greenlet can leave that waiting for ever. So there are four rules:

- Whatever keeps such objects also keeps `kind_of_threads()`, and is replaced when that changes.
- They are made through their modules, as in `queue.SimpleQueue()`. A name that was imported from
  the module would still be the original.
- Threads are started by `start_thread`, which switches to no other greenlet. `Thread.start` does,
  and its caller may hold a lock, or be in the middle of a fork.
- A thread from before the patch takes no work from after it, and gives none to a greenlet. eventlet
  even turns the `RLock`s that it finds into its own, so one that both must take is a `real_lock`.
"""

import _thread
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import Context
from typing import Any

from hotset.caches.loading.interruptions import GuardedLock, reraise_interruption


def kind_of_threads() -> object:
    """The same object until threads are patched."""
    return threading.Lock


def are_threads_greenlets() -> bool:
    return threading.get_ident.__module__.startswith(("gevent", "eventlet"))


def real_lock() -> AbstractContextManager[Any]:
    """A reentrant lock that no patch replaces. Its holder must not switch to another greenlet."""
    return GuardedLock(_thread.RLock())  # type: ignore[attr-defined,unused-ignore]


def start_thread(job: Callable[[], object], name: str) -> bool:
    """Start a daemon thread, or after a patch a bare greenlet. Return whether it was possible.

    It has an empty context. Without the GIL a thread would get a copy of its starter's, and seem
    for all of its life to be inside any load that the starter was in.
    """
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
            Context().run(threading.Thread(target=run, name=name, daemon=True).start)
    except RuntimeError as error:  # the interpreter is ending, or has no more threads
        reraise_interruption(error)
        return False
    return True
