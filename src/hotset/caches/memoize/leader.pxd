cimport cython

from hotset.caches.loading.counts cimport Counts
from hotset.caches.loading.flight cimport Flight
from hotset.caches.local.core cimport LocalCore
from hotset.caches.memoize.keys.binding cimport Call


@cython.final
cdef class Leader:
    cdef LocalCore core
    cdef object function
    cdef Counts policy
    cdef object lifetime  # of every result, unless the policy must be asked
    cdef bint asks_policy
    cdef double quick_seconds  # a load that takes less is quick
    cdef int quick_loads  # that may be run before the next is measured

    cdef object load(self, object key, Py_hash_t hashed, bint is_native, const Call* call)
    cdef object run(self, Flight flight, const Call* call)
    cdef object run_quickly(self, const Call* call, double started_at)
    cdef inline object call_function(self, const Call* call)
    cdef int succeed(self, Flight flight, key, Py_hash_t hashed, value) except -1
    cdef int end(self, Flight flight, key) except -1
