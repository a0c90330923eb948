from libc.stdint cimport uint64_t

from hotset.engine.base.wheel cimport Time
from hotset.engine.sampling.spatial cimport Action
from hotset.insight.model cimport Access, Model


cdef class Miniature(Model):
    cdef readonly str policy
    cdef readonly double scale  # of the limits that it stands for, to the real cache's
    cdef double max_entries, max_bytes  # those limits; zero means none
    cdef uint64_t threshold
    cdef readonly double weight  # the keys that one sampled key stands for
    cdef readonly double reads  # in the sample
    cdef readonly double gain  # its hits less the real cache's, scaled up to all keys

    cdef void sample_below(self, uint64_t threshold, Time now) noexcept
    cdef inline int see(self, Action action, const Access* access) except -1


cdef class Miniatures:
    cdef readonly tuple members
    cdef readonly Miniature baseline  # has the real cache's own limits and policy
    cdef uint64_t threshold  # the highest
    cdef readonly double hits, misses  # the real cache's, while the miniatures were watching
    cdef readonly double unseen  # of those reads, the ones that came too fast to be sampled
    cdef Time half_life, halved_at

    cdef int see(self, Action action, const Access* access) except -1
    cdef int restart(self) except -1
    cdef void scale_counts(self, double factor) noexcept
