"""Transactions for callers that hold the GIL.

Nobody may wait for a shard while holding the GIL, nor for the GIL while holding a shard.
So `enter` gives up the GIL if it has to wait, and `leave` takes it back only after
unlocking. Between the two, code must not touch a Python object or raise.
"""

from cpython.pystate cimport PyThreadState

from hotset.engine.failures cimport check
from hotset.engine.layout cimport Mapping, ShardSet
from hotset.engine.transaction cimport NO_RETRY, TIMED_OUT, Transaction, begin, end


cdef extern from "Python.h":
    PyThreadState* PyEval_SaveThread()
    void PyEval_RestoreThread(PyThreadState* state)

cdef struct Call:
    Transaction transaction
    PyThreadState* paused


cdef inline Call new_call(Mapping* store) noexcept:
    return Call(Transaction(store, 0, NO_RETRY, 0, False), NULL)


cdef inline void leave(Call* call) noexcept:
    end(&call.transaction)
    if call.paused:
        PyEval_RestoreThread(call.paused)
        call.paused = NULL


cdef inline int enter(Call* call, ShardSet shards) except -1:
    if begin(&call.transaction, shards, False):
        return 0
    call.paused = PyEval_SaveThread()
    if begin(&call.transaction, shards, True):
        return 0
    leave(call)
    return check(call.transaction.store, TIMED_OUT)
