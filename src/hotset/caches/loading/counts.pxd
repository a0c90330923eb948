cimport cython
from libc.stdint cimport uint64_t


cdef class Counts:
    cdef readonly uint64_t hits, misses, stale_hits, loads, errors
    cdef readonly double load_seconds

    cdef inline void add_hit(self) noexcept:
        with cython.critical_section(self):
            self.hits += 1

    cdef inline void add_miss(self) noexcept:
        with cython.critical_section(self):
            self.misses += 1

    cdef inline void add_load(self, double seconds) noexcept:
        with cython.critical_section(self):
            self.loads += 1
            self.load_seconds += seconds
