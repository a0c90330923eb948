cimport cython


@cython.final
cdef class Flight:
    cdef public object value, old, error, watch, release_claim
    cdef public bint is_outdated, was_refused
    cdef readonly bint is_over
    cdef readonly double started_at
    cdef public double overdue_at
    cdef readonly object loop, greenlet
    cdef public unsigned long thread
    cdef readonly long process
    cdef object decider
    cdef list lazy_tasks, lazy_waiting_for  # made when they are first needed
    cdef dict lazy_attempts  # when each that is running began; the leader's is under None
    cdef readonly dict _wakers

    cpdef double start(self) noexcept
    cpdef bint decide(self, object attempt) noexcept
    cpdef bint leave(self, object attempt, bint is_first) except -1
    cdef wake_all(self)
    cpdef end(self)
    cdef void restart(self, object greenlet, double now) noexcept
    cdef void empty(self) noexcept


cpdef object current_greenlet()
cdef Flight new_flight()
