from libc.stdint cimport uint64_t

from hotset.engine.machine cimport highest_bit


cdef enum:
    BUCKETS = 26  # each twice as wide as the last, and the last without end
    FIRST_BUCKET_NS = 250

cdef struct Dial:
    uint64_t nanoseconds
    uint64_t failed
    uint64_t rejected
    uint64_t buckets[BUCKETS]


cdef class Meter:
    cdef Dial* dials
    cdef size_t count


cdef inline void count_call(Dial* dial, uint64_t nanoseconds, bint failed) noexcept nogil:
    cdef unsigned bucket = highest_bit(nanoseconds // FIRST_BUCKET_NS * 2 | 1)
    dial.buckets[min(bucket, <unsigned>BUCKETS - 1)] += 1
    dial.nanoseconds += nanoseconds
    dial.failed += failed
