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

    @cython.critical_section
    def swap_counts(self, Counts other not None):
        """`other` must not be in use."""
        self.hits, other.hits = other.hits, self.hits
        self.misses, other.misses = other.misses, self.misses
        self.stale_hits, other.stale_hits = other.stale_hits, self.stale_hits
        self.loads, other.loads = other.loads, self.loads
        self.errors, other.errors = other.errors, self.errors
        self.load_seconds, other.load_seconds = other.load_seconds, self.load_seconds
