"""Small models of a cache at other sizes and under other policies, fed with a sample of its keys.

This is SHARDS (Waldspurger and others, FAST 2015) with a model for each point, since only LRU
has a stack. A model that sees one key in N has one Nth of the capacity. Each begins with all keys,
and samples fewer whenever it outgrows a fixed number.
"""

from libc.math cimport llround
from libc.stdint cimport INT64_MAX, SIZE_MAX, int64_t

from hotset.engine.base.lists cimport Handle
from hotset.engine.local_table cimport remove_row, row_of
from hotset.engine.sampling.spatial cimport ALL_KEYS, DELETE, FLUSH, HIT, MISS, sampling_hash

from hotset.engine.policies import POLICIES


cdef enum:
    # The work grows with this, and the error falls only with its root. Each model takes at most
    # 75 KB, and its index stays at 4,096 places.
    MOST_KEYS = 1016
    # A sample that has shrunk to this, because values grew or keys went, is begun again.
    FEWEST_KEYS = MOST_KEYS // 16
    # Old traffic fades, but only while enough remains to keep the error under a point.
    HALF_LIFE_SECONDS = 600
    PLENTY_OF_READS = 20_000

SCALES = (0.125, 0.25, 0.5, 1, 2, 4, 8)


cdef class Miniature(Model):
    def __cinit__(self, policy, max_entries, max_bytes):
        self.policy, self.max_entries, self.max_bytes = policy, max_entries or 0, max_bytes or 0
        self.sample_below(ALL_KEYS, 0)

    def __len__(self):
        return self.table.count

    @property
    def mean_size(self):
        return self.table.total_size / <double>max(self.table.count, <size_t>1)

    cdef void sample_below(self, uint64_t threshold, Time now) noexcept:
        cdef size_t position
        cdef Handle handle
        self.threshold, self.weight = threshold, <double>ALL_KEYS / threshold
        self.entry_limit = scaled_down(self.max_entries, self.weight) or SIZE_MAX
        self.size_limit = scaled_down(self.max_bytes, self.weight) or INT64_MAX
        for position in range(<size_t>1 << self.table.index_bits):
            while handle := self.table.index[position]:
                if sampling_hash(row_of(&self.table, handle).hashed) < threshold:
                    break
                remove_row(&self.table, handle)
        self.shrink_to_fit(now)

    cdef inline int see(self, Action action, const Access* access) except -1:
        cdef bint is_hit
        if action == HIT or action == MISS:
            is_hit = self.read(access, action == MISS)
            self.reads += 1
            if is_hit and action == MISS:
                self.gain += self.weight
            elif action == HIT and not is_hit:
                self.gain -= self.weight
                self.fill(access, False)  # as the program would have
        elif action == DELETE:
            self.delete(access)
        else:
            self.write(access)
        if self.table.count > MOST_KEYS and not self.expire_one(access.now):
            self.sample_below(self.threshold - self.threshold // 8, access.now)
        return 0


cdef inline int64_t scaled_down(double limit, double weight) noexcept:
    return max(llround(min(limit / weight, 2.0 ** 62)), 1) if limit else 0


cdef class Miniatures:
    def __cinit__(self, str policy, max_entries, max_bytes, Time ticks_per_second):
        cdef Miniature member
        members = []
        for name, scale in [(name, 1) for name in POLICIES if name != policy] + [
            (policy, scale) for scale in SCALES
        ]:
            member = Miniature(name, (max_entries or 0) * scale, (max_bytes or 0) * scale)
            member.scale = scale
            members.append(member)
            if (name, scale) == (policy, 1):
                self.baseline = member
        self.members = tuple(members)
        self.threshold = ALL_KEYS
        self.half_life = HALF_LIFE_SECONDS * ticks_per_second

    def reset_counts(self):
        self.scale_counts(0)

    cdef int see(self, Action action, const Access* access) except -1:
        """Any key may be given. The caller counts the real hits and misses, of all keys."""
        cdef uint64_t drawn = sampling_hash(access.hashed), highest = 0
        cdef Miniature member
        if action == FLUSH:
            return self.restart()
        for member in self.members:
            if drawn < member.threshold:
                member.see(action, access)
            highest = max(highest, member.threshold)
        self.threshold = highest
        if self.baseline.table.count < FEWEST_KEYS and self.baseline.threshold < ALL_KEYS:
            self.restart()
        if access.now - self.halved_at > self.half_life:
            self.halved_at = access.now
            self.scale_counts(0.5 if self.baseline.reads > PLENTY_OF_READS else 1)
        return 0

    cdef int restart(self) except -1:
        cdef Miniature member
        for member in self.members:
            member.empty()
            member.sample_below(ALL_KEYS, 0)
        self.threshold = ALL_KEYS
        self.scale_counts(0)
        return 0

    cdef void scale_counts(self, double factor) noexcept:
        cdef Miniature member
        self.hits *= factor
        self.misses *= factor
        self.unseen *= factor
        for member in self.members:
            member.reads *= factor
            member.gain *= factor
