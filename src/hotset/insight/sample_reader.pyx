"""Drains a store's sampling ring. Several readers may share one, and any of them may die.

Each reader keeps its own position, and skips a record that is unfinished or was overwritten. The
ring samples for whichever reader wants the most keys. A request lapses unless it is renewed, so a
reader that has died does not keep the sample large.
"""

from libc.stdint cimport UINT32_MAX, uint32_t, uint64_t

from hotset.engine.base.clock cimport now
from hotset.engine.base.machine cimport acquire_fence, unlocked_read, unlocked_write
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.sampling.ring cimport ACTION_BITS, NAME_LEVELS, checksum_of
from hotset.engine.sampling.spatial cimport ALL_KEYS, FLUSH, MISS, Action, sampling_hash
from hotset.engine.store.layout cimport LONGEST_NAME, Name, SamplingRing, Use
from hotset.engine.store.store cimport Store
from hotset.insight.miniatures cimport Miniatures
from hotset.insight.model cimport Access


cdef enum:
    REQUEST_MS = 2000  # after which another reader's higher threshold lapses
    INDEX_BYTES = 10  # for each entry, with the index's overflow and the heap's part-filled pages


cdef class SampleReader:
    cdef Store store
    cdef const SamplingRing* ring
    cdef uint32_t position
    cdef uint64_t requested  # the threshold that this reader last asked for
    cdef object counted  # the store's hits and misses at the last drain

    def __cinit__(self, Store store not None):
        self.store = store
        self.ring = &store.view.sampling
        self.position = self.ring.state.written
        self.counted = store.hits_and_misses()

    @property
    def fullness(self):
        """The share of the ring that this reader has yet to read."""
        return <uint32_t>(self.ring.state.written - self.position) / <double>self.ring.length

    def drain_uses(self, Miniatures miniatures not None):
        cdef uint32_t end = unlocked_read(&self.ring.state.written)
        cdef uint32_t backlog = end - self.position
        cdef Time time = now(&self.store.view.clock)
        cdef double seen = 0  # reads, scaled up to all keys
        cdef Use use
        hits, misses = self.count_reads(miniatures)
        self.position = end - min(backlog, self.ring.length)
        while self.position != end:
            if self.take_use(&use):
                show(miniatures, &use, time, &seen)
        unlocked_write(&self.ring.state.read, end)
        self.request(miniatures.threshold, time)
        miniatures.hits += hits
        miniatures.misses += misses
        if backlog >= self.ring.length:  # the ring filled, and some uses went unrecorded
            miniatures.unseen += max(hits + misses - seen, 0)

    cdef tuple count_reads(self, Miniatures miniatures):
        """The store's hits and misses since the last time."""
        (old_hits, old_misses), self.counted = self.counted, self.store.hits_and_misses()
        hits, misses = self.counted
        if hits < old_hits or misses < old_misses:  # the statistics were reset
            miniatures.reset_counts()
            return hits, misses
        return hits - old_hits, misses - old_misses

    cdef inline bint take_use(self, Use* use) noexcept:
        """False if its writer has not finished it, or a later one has taken its place."""
        cdef uint32_t position = self.position
        cdef const Use* shared = &self.ring.uses[position & (self.ring.length - 1)]
        cdef uint32_t stamp = unlocked_read(&shared.stamp)
        self.position += 1
        acquire_fence()
        use[0] = shared[0]
        use.stamp = stamp ^ <uint32_t>(position << ACTION_BITS)
        return use.stamp <= FLUSH and (use.ttl | use.stamp) != 0

    cdef void request(self, uint64_t threshold, Time time) noexcept:
        """The ring records for whichever reader wants the most keys."""
        cdef uint64_t present = unlocked_read(&self.ring.state.threshold)
        if (
            threshold >= present
            or present == self.requested
            or not 0 <= time - self.ring.state.requested_at < REQUEST_MS
        ):
            self.requested, self.ring.state.requested_at = threshold, time
            unlocked_write(&self.ring.state.threshold, threshold)

    def drain_names(self):
        """Each name's database, first bytes, whole length, and the uses that it stands for."""
        cdef uint32_t count = min(unlocked_read(&self.ring.state.named), self.ring.name_count), i
        cdef list names = []
        cdef Name name
        for i in range(count):
            name = self.ring.names[i]
            self.ring.names[i].checksum = 0
            if name.checksum == checksum_of(&self.store.view, &name):
                start = name.start[:min(name.length, <uint32_t>LONGEST_NAME)]
                weight = 1 << (i * NAME_LEVELS // self.ring.name_count)
                names.append(((name.database, start, name.length), weight))
        unlocked_write(&self.ring.state.named, 0)
        unlocked_write(&self.ring.state.name_odds, ALL_KEYS)
        return names


cdef inline int show(Miniatures miniatures, const Use* use, Time time, double* seen) except -1:
    cdef Time deadline = NEVER if use.ttl == UINT32_MAX else time + use.ttl
    cdef Access access = Access(use.hashed, use.size + <uint64_t>INDEX_BYTES, time, deadline)
    if use.stamp <= MISS and sampling_hash(use.hashed) < miniatures.baseline.threshold:
        seen[0] += miniatures.baseline.weight
    return miniatures.see(<Action>use.stamp, &access)
