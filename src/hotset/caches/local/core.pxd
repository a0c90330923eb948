from cpython.object cimport PyObject
from libc.stdint cimport int64_t, uint32_t, uint64_t

from hotset.caches.loading.flight cimport Flight
from hotset.caches.local.flights cimport LocalFlights
from hotset.engine.base.lists cimport Handle
from hotset.engine.base.wheel cimport Time
from hotset.engine.local_table cimport Table
from hotset.engine.sampling.spatial cimport Action
from hotset.insight.miniatures cimport Miniatures


cdef struct Write:  # all about a write that takes Python code to work out
    uint32_t hashed
    Time now
    Time deadline
    int64_t size

# Tells whether a stored key is the one that is wanted. It must run no Python code.
ctypedef bint (*Matcher)(PyObject* key, const void* wanted) noexcept


cdef class LocalCore(LocalFlights):
    cdef Table table
    cdef list objects  # each row's key, then its value
    cdef list removed  # key, value and reason of each entry that `settle` has yet to let go
    cdef bint is_unsettled
    cdef bint has_parting  # the usual single removal, which needs no list
    cdef object parting_key, parting_value
    cdef uint64_t version  # changes whenever the index does
    cdef size_t entry_limit
    cdef int64_t size_limit
    cdef Time default_ttl
    cdef readonly object _sizeof
    cdef readonly object _on_remove
    cdef readonly object _clock
    cdef public Miniatures _miniatures  # None unless the curve is wanted
    cdef uint64_t hits, misses, evictions, expirations

    cdef object hit(self, object key, Py_hash_t hashed, Time margin, object default)
    cdef object hit_matching(
        self, Matcher matches, const void* wanted, Py_hash_t hashed, Time margin, object default
    )
    cdef bint begin_load(self, object key, Py_hash_t hashed, Flight flight) except -1
    cdef Flight begin_quiet_load(self, object key, Py_hash_t hashed, greenlet, double now)
    cdef bint end_load(self, object key, Flight flight) except -1
    cdef int store_loaded(self, key, Py_hash_t hashed, value, ttl, Flight flight) except -1

    cdef bint sweep(self, int64_t budget) except -1
    cdef object take(self, object key, object default)
    cdef int note_batch(self, size_t size) except -1
    cdef inline int count_miss(self, object key, uint32_t hashed, Time custom_now) except -1
    cdef inline bint is_fresh(self, Handle handle, Time custom_now, Time margin) except -1
    cdef inline object use(self, Handle handle, Time custom_now)
    cdef object report_hit(self, Handle handle, Time custom_now)
    cdef inline object read(self, object key, object default)
    cdef inline int write(self, object key, object value, object ttl) except -1
    cdef inline Time now(self) except -1
    cdef Time read_clock(self) except -1
    cdef inline Time custom_now(self) except -1
    cdef inline PyObject** pair_at(self, Handle handle) noexcept
    cdef inline bint is_due(self, Handle handle, Time custom_now, Time margin) noexcept
    cdef inline int64_t find(self, object key, uint32_t hashed) except -1
    cdef int64_t find_by_asking(self, object key, uint32_t hashed, Handle first) except -1
    cdef int64_t find_slowly(self, object key, uint32_t hashed) except -1
    cdef inline int64_t find_live(self, object key, uint32_t hashed, Time custom_now) except -1
    cdef inline int prepare(self, Write* write, Py_hash_t hashed, value, ttl) except -1
    cdef int64_t weigh(self, object value) except -1
    cdef inline int store(self, const Write* write, Handle handle, key, value) except -1
    cdef int64_t insert(self, const Write* write, key, value) except -1
    cdef int refuse(self, const Write* write, Handle old) except -1
    cdef inline int make_room(self, const Write* write, Handle exempt) except -1
    cdef int remove(self, Handle handle, str reason) except -1
    cdef inline int defer(self, object key, object value, str reason) except -1
    cdef inline int start_timers(self) except -1
    cdef int show(self, Action action, uint32_t hashed, Handle handle, Time now) except -1
    cdef inline int settle(self) except -1
    cdef int let_go(self) except -1
