"""Counts and times calls of several kinds. Each thread has its own meter, and so needs no lock."""

from cpython.mem cimport PyMem_Calloc, PyMem_Free

# In seconds: where each bucket but the last ends.
BOUNDS = tuple([(<uint64_t>FIRST_BUCKET_NS << bucket) / 1e9 for bucket in range(BUCKETS - 1)])


cdef class Meter:
    def __cinit__(self, size_t count):
        self.histograms = <Histogram*>PyMem_Calloc(count, sizeof(Histogram))
        if not self.histograms:
            raise MemoryError
        self.count = count

    def __dealloc__(self):
        PyMem_Free(self.histograms)

    def record(self, size_t number, uint64_t nanoseconds, bint failed):
        if number >= self.count:
            raise IndexError(number)
        count_calls(&self.histograms[number], 1, nanoseconds, failed)

    def read(self):
        """The counts of each kind that has been called, by its number."""
        cdef size_t number
        return {
            number: self.histograms[number]
            for number in range(self.count)
            if self.histograms[number].nanoseconds or self.histograms[number].rejected
        }
