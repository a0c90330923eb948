from cpython.object cimport PyObject

from hotset.caches.loading.counts cimport Counts
from hotset.caches.local.core cimport LocalCore
from hotset.caches.memoize.keys.binding cimport Binder
from hotset.caches.memoize.keys.instances cimport Instances
from hotset.caches.memoize.keys.key_space cimport KeySpace
from hotset.caches.memoize.leader cimport Leader
from hotset.engine.base.wheel cimport Time

ctypedef object (*Vectorcall)(object, PyObject**, size_t, PyObject*)


cdef class FastPath:
    cdef Vectorcall vectorcall
    cdef readonly object _memoizer
    cdef object keys  # the function's CallKeys
    cdef Binder binder
    cdef object key_function
    cdef Instances instances
    cdef bint has_instance
    cdef KeySpace space  # None until the first call
    cdef Counts counts
    cdef LocalCore core  # None unless the cache is a Cache
    cdef Leader leader  # likewise
    cdef object fetch  # for any other cache, unless it may not be waited for
    cdef object grace
    cdef Time margin  # the grace period, in a Cache's ticks
    cdef object answer_async  # None unless the function is asynchronous
    cdef bint is_watching  # for a function that never hits
