"""Transactions for callers that hold the GIL.

Nobody may wait for a shard while holding the GIL, nor for the GIL while holding a shard.
So `enter` gives up the GIL if it has to wait, and `leave` takes it back only after
unlocking. Between the two, code must not touch a Python object or raise.

The exception is a thread that holds all shards in order to run several commands as one.
Its calls find their shards already held.
"""

from cpython.pystate cimport PyThreadState
from cpython.pythread cimport PyThread_get_thread_ident

from hotset.engine.shards.transaction cimport NO_RETRY, TIMED_OUT, Transaction, begin, end
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport ShardSet, StoreView


cdef extern from "Python.h":
    PyThreadState* PyEval_SaveThread()
    void PyEval_RestoreThread(PyThreadState* state)

cdef struct Call:
    Transaction transaction
    PyThreadState* paused
    bint is_nested


cdef inline Call new_call(StoreView* store) noexcept:
    return Call(Transaction(store, 0, NO_RETRY, 0, False), NULL, False)


cdef inline void leave(Call* call) noexcept:
    if not call.is_nested:
        end(&call.transaction)
    if call.paused:
        PyEval_RestoreThread(call.paused)
        call.paused = NULL


cdef inline int enter(Call* call, ShardSet shards) except -1:
    cdef StoreView* store = call.transaction.store
    if store.sole_thread and store.sole_thread == <unsigned long>PyThread_get_thread_ident():
        call.is_nested = call.transaction.must_finish = True
        call.transaction.held = store.all_shards
        return 0
    if begin(&call.transaction, shards, False):
        return 0
    call.paused = PyEval_SaveThread()
    if begin(&call.transaction, shards, True):
        return 0
    leave(call)
    return check(store, TIMED_OUT)
