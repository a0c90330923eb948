"""The coarse clock, which is cheaper to read than the precise one."""

from libc.stdint cimport int64_t


cdef extern from "hotset/caches/local/clock.h":
    int64_t coarse_microseconds()  # monotonic, and may lag; or -1 where there is no such clock
