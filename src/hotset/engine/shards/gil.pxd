"""Transactions for callers that hold the GIL.

Nobody may wait for a shard while holding the GIL, nor for the GIL while holding a shard.
So `enter` gives up the GIL if it has to wait, and `leave` takes it back only after
unlocking. Between the two, code must not touch a Python object or raise.
`run_locked` does the same around an operation, and runs it again if it lacked room.

The exception is a thread that holds all shards in order to run several commands as one.
Its calls find their shards already held.

A free-threaded build has no GIL, but the same rules hold for a thread's attachment to the
interpreter. A garbage collection or a fork waits for every attached thread, and keeps the others
from attaching. Only the shards' locks guard the store, on either build.
"""

from cpython.pystate cimport PyThreadState
from cpython.pythread cimport PyThread_get_thread_ident

from hotset.engine.shards.transaction cimport (
    DONE, NO_RETRY, TIMED_OUT, Operation, Status, Transaction, begin, end, transact,
)
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport ShardSet, StoreView


cdef extern from "Python.h":
    PyThreadState* PyEval_SaveThread()
    void PyEval_RestoreThread(PyThreadState* state)

cdef struct Guard:  # a transaction, and what `leave` needs in order to undo `enter`
    Transaction transaction
    PyThreadState* paused
    bint is_nested


cdef inline Guard new_guard(StoreView* store) noexcept:
    return Guard(Transaction(store, 0, NO_RETRY, 0, False, False), NULL, False)


cdef inline bint holds_all_shards(const StoreView* store) noexcept:
    return store.sole_thread and store.sole_thread == <unsigned long>PyThread_get_thread_ident()


cdef inline void leave(Guard* guard) noexcept:
    if not guard.is_nested:
        end(&guard.transaction)
    if guard.paused:
        PyEval_RestoreThread(guard.paused)
        guard.paused = NULL


cdef inline int enter(Guard* guard, ShardSet shards) except -1:
    """For work that cannot lack room. All other work goes through `run_locked`."""
    cdef StoreView* store = guard.transaction.store
    if holds_all_shards(store):
        guard.is_nested = guard.transaction.must_finish = guard.transaction.is_indivisible = True
        guard.transaction.held = store.all_shards
        return 0
    if begin(&guard.transaction, shards, False):
        return 0
    guard.paused = PyEval_SaveThread()
    if begin(&guard.transaction, shards, True):
        return 0
    leave(guard)
    return check(store, TIMED_OUT)


cdef inline int run_locked(
    StoreView* store, ShardSet shards, Operation operation, void* arguments
) except -1:
    """Run an operation as `transact` does, and raise the exception for its failure."""
    cdef bint is_nested = holds_all_shards(store)
    cdef ShardSet held = store.all_shards if is_nested else 0
    cdef Transaction transaction = Transaction(store, held, NO_RETRY, 0, False, False)
    cdef Status status = transact(&transaction, shards, is_nested, False, operation, arguments)
    if status == TIMED_OUT:
        with nogil:
            status = transact(&transaction, shards, is_nested, True, operation, arguments)
    return 0 if status == DONE else check(store, status)
