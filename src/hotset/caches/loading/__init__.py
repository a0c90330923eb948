"""Single flight: one load for each key, however many threads, tasks and processes ask.

- `flight`: one load in progress, its outcome, and who waits for it
- `load`: one caller's request, which leads a flight or waits for one, and why that is correct
- `batch`: a request for many keys, with one call of a loader
- `coroutines`: runs a coroutine in a thread, with no event loop
- `policy`: a function's TTLs, stale periods and backoff
- `counts`: its hits, misses, loads and errors
- `process.h`: the process's id, without a system call
- `waiting`: how a thread, a greenlet or a task waits for a flight
- `shielding`: runs an async load in a task of its own
- `thread_pool`: daemon threads for jobs, which a signal handler's exception cannot break
- `background`: the threads that refresh stale results
- `patching`: starts threads safely under gevent or eventlet, whenever those patch the process
- `interruptions`: knows a signal handler's exception, and takes a lock safely from one

What a cache provides for this is in `hotset.caches.contract`.
"""

from hotset.caches.loading.flight import NOTHING, Flight

__all__ = ["NOTHING", "Flight"]
