from libc.stdint cimport uint64_t

from hotset.engine.base.machine cimport highest_bit


cdef enum:
    BUCKETS = 26  # each twice as wide as the last, and the last without end
    FIRST_BUCKET_NS = 250

cdef struct Histogram:
    uint64_t nanoseconds
    uint64_t failed
    uint64_t rejected
    uint64_t buckets[BUCKETS]


cdef class Meter:
    cdef Histogram* histograms
    cdef size_t count


cdef inline void count_calls(
    Histogram* histogram, unsigned calls, uint64_t nanoseconds, bint failed
) noexcept nogil:
    """Of calls that took this long together. At most one has failed."""
    cdef uint64_t each = nanoseconds // calls if calls > 1 else nanoseconds
    cdef unsigned bucket = highest_bit(each // FIRST_BUCKET_NS * 2 | 1)
    histogram.buckets[min(bucket, <unsigned>BUCKETS - 1)] += calls
    histogram.nanoseconds += nanoseconds
    histogram.failed += failed
