"""The native part of each step of a resize. `live` says in what order they come, and why.

No step waits for a shard. One that finds its shard busy makes no progress, and is tried again.
"""

from libc.stdint cimport UINT64_MAX, uint32_t, uint64_t
from libc.string cimport memcpy

from hotset.engine.base.clock cimport monotonic_ns, now
from hotset.engine.base.lists cimport handle_of
from hotset.engine.base.lock cimport try_lock, unlock
from hotset.engine.base.machine cimport atomic_add, atomic_read, atomic_write, unlocked_read
from hotset.engine.entries.entry cimport Entry
from hotset.engine.memory.pool cimport PageNumber, end_page, first_page
from hotset.engine.policies.changing cimport begin_change, end_change, relabel
from hotset.engine.policies.interface cimport CHANGING_POLICY, TINYLFU
from hotset.engine.policies.tinylfu cimport span_within
from hotset.engine.resizing.pool_end cimport lower_end, open_pages, raise_end
from hotset.engine.shards.eviction cimport evict, reserved_entries
from hotset.engine.shards.gil cimport holds_all_shards
from hotset.engine.shards.index cimport BUCKETS_PER_PAGE, Walk, begin_walk, next_cursor, next_entry
from hotset.engine.shards.settings cimport share_settings
from hotset.engine.shards.shard cimport mark_dirty
from hotset.engine.shards.transaction cimport hold_briefly, release
from hotset.engine.store.layout cimport Settings, SettingsState, Shard, ShardSettings, StoreView
from hotset.engine.store.store cimport Store

from hotset.engine.policies import POLICIES


cdef enum:
    STEP_NS = 1_000_000
    # A writer evicts whatever is over the limit on entries, so it is lowered by this many a time.
    ENTRIES_PER_STEP = 2000
    BUCKETS_PER_STEP = 1000
    ATTENTION_MS = 1000


cdef Shard* fullest_shard(StoreView* store) noexcept nogil:
    cdef Shard* fullest = &store.shards[0]
    cdef uint32_t most = 0, count
    cdef unsigned number
    for number in range(store.shard_count):
        count = unlocked_read(&store.shards[number].state.index.entry_count)
        if count > most:
            most, fullest = count, &store.shards[number]
    return fullest


cdef bint evict_one(StoreView* store) noexcept nogil:
    cdef Shard* shard = fullest_shard(store)
    if not hold_briefly(shard):
        return False
    cdef bint is_evicted = evict(shard)
    release(shard)
    return is_evicted


cdef bint relabel_some(Shard* shard) noexcept nogil:
    """Return whether the walk has ended. Each change is valid alone, so the shard stays clean."""
    cdef uint32_t* cursor = &shard.state.settings.relabel_cursor
    cdef uint32_t following
    cdef Walk walk
    cdef Entry* entry
    for _ in range(BUCKETS_PER_STEP):
        walk = begin_walk(&shard.index, cursor[0])
        while entry := next_entry(&walk):
            relabel(&shard.policy, handle_of(&shard.heap.arena, entry))
        following = next_cursor(&shard.index, cursor[0])
        if not following:
            return True
        atomic_write(cursor, following)
    return False


cdef void fit_shard(Shard* shard, const ShardSettings* wanted) noexcept nogil:
    if shard.policy.kind != wanted.policy and shard.policy.kind != CHANGING_POLICY:
        mark_dirty(shard)
        shard.state.settings.relabel_cursor = 0
        begin_change(&shard.policy)
    if shard.policy.kind == TINYLFU:
        shard.policy.history.span = min(shard.policy.history.span, wanted.history_capacity)
    shard.policy.history_capacity = wanted.history_capacity
    shard.index.max_buckets = wanted.max_buckets
    share_settings(shard)
    if shard.policy.kind == CHANGING_POLICY and relabel_some(shard):
        mark_dirty(shard)
        end_change(&shard.policy, wanted.policy)
        share_settings(shard)


cdef ShardSettings shard_settings_for(header) except *:
    return ShardSettings(
        policy=POLICIES.index(header.policy),
        history_capacity=span_within(header.extent.history_size),
        max_buckets=header.extent.directory_length * BUCKETS_PER_PAGE,
        relabel_cursor=0,
    )


cdef class Resizer:
    """The methods that change the store are only for the work that `run_locked` is given."""

    cdef Store store
    cdef StoreView* view
    cdef SettingsState* state

    def __cinit__(self, Store store not None):
        self.store, self.view, self.state = store, &store.view, store.view.settings

    def run_locked(self, work):
        """Call `work` with the lock of the settings, and return its result; or None if it is taken.

        Not a `with` block, at whose start a signal handler could raise and leave the lock held.
        """
        if not try_lock(&self.state.lock):
            return None
        try:
            return work()
        finally:
            unlock(&self.state.lock)

    @property
    def steps(self):
        """A count of all processes' progress."""
        return atomic_read(&self.state.steps)

    @property
    def rollbacks(self):
        return atomic_read(&self.state.rollbacks)

    @property
    def is_in_transaction(self):
        """Whether this thread holds the store's shards, so that no step can be taken."""
        return holds_all_shards(self.view)

    @property
    def is_attended(self):
        return <long long>atomic_read(&self.state.attended_until) > now(&self.view.clock)

    def attend(self):
        """Tell the sweepers to leave the next steps to this caller."""
        atomic_write(&self.state.attended_until, now(&self.view.clock) + ATTENTION_MS)

    @property
    def pool_end(self):
        """The number of the first page past the pool."""
        return end_page(&self.view.pool)

    def publish(self, header):
        """Put a header's settings in force."""
        cdef bytes settings = header.pack_settings()
        cdef uint64_t serial = self.state.serial + 1
        memcpy(&self.state.versions[serial % 2], <const char*>settings, sizeof(Settings))
        atomic_write(&self.state.serial, serial)

    def roll_back(self):
        """Put back the last settings that the store was fitted to."""
        cdef uint64_t serial = self.state.serial + 1
        self.state.versions[serial % 2] = self.state.settled
        atomic_add(&self.state.rollbacks, 1)
        atomic_write(&self.state.serial, serial)

    def limit_values(self, uint32_t pool_pages):
        """Refuse values that will not fit in so many pages, or do not fit in the pool yet."""
        cdef uint32_t present = end_page(&self.view.pool) - first_page(&self.view.pool)
        atomic_write(&self.view.limits.pool_pages, min(pool_pages, present))

    def limit_entries(self, uint64_t wanted):
        """Move the limit on entries towards this one, or zero for none. True if it is met."""
        cdef uint64_t* limit = &self.view.limits.max_entries
        cdef uint64_t entries = reserved_entries(self.view)
        cdef uint64_t in_reach = entries - min(entries, <uint64_t>ENTRIES_PER_STEP)
        atomic_write(limit, wanted and max(wanted, min(in_reach, limit[0] or UINT64_MAX)))
        with nogil:
            while wanted and reserved_entries(self.view) > limit[0] and evict_one(self.view):
                atomic_add(&self.state.steps, 1)
        return not wanted or (limit[0] == wanted and entries <= wanted + self.view.shard_count)

    def grow_pool(self, PageNumber end):
        raise_end(self.view, end)
        atomic_add(&self.state.steps, 1)

    def shrink_pool(self, PageNumber end):
        """As far towards this page as a step has time for."""
        cdef long long until = monotonic_ns() + STEP_NS
        with nogil:
            while end_page(&self.view.pool) > end and monotonic_ns() < until:
                if lower_end(self.view):
                    atomic_add(&self.state.steps, 1)

    def unfitted_shard(self, header):
        """The number of a shard whose settings are not the header's, or None."""
        cdef ShardSettings wanted = shard_settings_for(header)
        cdef const ShardSettings* settings
        cdef unsigned number
        for number in range(self.view.shard_count):
            settings = &self.view.shards[number].state.settings
            if (
                settings.policy != wanted.policy
                or settings.history_capacity != wanted.history_capacity
                or settings.max_buckets != wanted.max_buckets
            ):
                return number
        return None

    def fit_shard(self, unsigned number, header):
        """Return whether it got the shard, which then uses no table beyond the header's extent."""
        cdef ShardSettings wanted = shard_settings_for(header)
        cdef Shard* shard = &self.view.shards[number]
        cdef bint is_held
        with nogil:
            is_held = hold_briefly(shard)
            if is_held:
                fit_shard(shard, &wanted)
                release(shard)
                atomic_add(&self.state.steps, 1)
        return is_held

    def finish(self):
        open_pages(&self.view.pool, first_page(&self.view.pool))
        self.state.settled = self.state.versions[self.state.serial % 2]
        atomic_write(&self.state.settled_serial, self.state.serial)
