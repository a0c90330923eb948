"""What has come of one function's calls. The counts are exact, with the GIL or without."""

cimport cython


cdef class Counts:
    def count_hit(self):
        self.add_hit()

    def count_miss(self):
        self.add_miss()

    def count_load(self, double seconds):
        self.add_load(seconds)

    @cython.critical_section
    def count_stale_hit(self):
        self.stale_hits += 1

    @cython.critical_section
    def count_error(self):
        self.errors += 1

    @cython.critical_section
    def reset_counts(self):
        self.hits = self.misses = self.stale_hits = self.loads = self.errors = 0
        self.load_seconds = 0
