from cpython.pythread cimport PyThread_type_lock

from hotset.engine.base.buffer cimport Buffer
from hotset.engine.base.machine cimport unlocked_read
from hotset.engine.base.wheel cimport Time


cdef enum:
    ALLOWANCE = 64 * 1024  # what a connection may always hold. So little is not even counted.

cdef struct SharedReply:
    Buffer text
    size_t readers
    SharedReply* next


cdef class Budget:
    cdef readonly size_t limit
    cdef size_t used
    cdef size_t overdrawn  # the part of that which the overdraft's holder has
    cdef size_t peak
    cdef bint has_waiters
    cdef object lock  # guards the next two
    cdef object waiters  # accounts in order of arrival, and whether each has been woken
    cdef bint is_overdraft_taken
    cdef PyThread_type_lock replies_lock
    cdef SharedReply* replies

    cdef void add(self, size_t size) noexcept nogil
    cdef void subtract(self, size_t size) noexcept nogil
    cdef void wake_next(self) noexcept nogil
    cdef SharedReply* share(self, Buffer* output, bint* is_new) noexcept nogil
    cdef Buffer unshare(self, SharedReply* reply) noexcept nogil


cdef class Account:
    cdef Budget budget
    cdef public object on_turn
    cdef size_t charged
    cdef bint has_overdraft
    cdef size_t requests  # how many it had run when it last settled
    cdef bint has_run  # a whole request, since it was given the overdraft
    cdef Time overdraft_until
    cdef readonly bint is_waiting
    cdef Time waiting_since  # when its present request first waited, or zero
    cdef Time resumed_at  # when it last stopped waiting
    cdef bint is_involved  # it is charged, waits or has the overdraft, so it must be settled

    cdef void charge(self, size_t size) noexcept nogil
    cdef void note_requests(self, size_t requests) noexcept nogil
    cdef void settle(self, size_t size, size_t shared, bint wants_more) noexcept nogil
    cdef bint is_to_make_way(self) noexcept nogil
    cdef void make_way(self) noexcept with gil
    cdef void requeue(self, bint wants_more) noexcept with gil


cdef inline size_t room_in(Budget budget) noexcept nogil:
    cdef size_t limit = unlocked_read(&budget.limit) + unlocked_read(&budget.overdrawn)
    return limit - min(unlocked_read(&budget.used), limit)
