"""A shard's policy and the sizes of its tables, which a resize changes under the shard's lock.

Each view keeps a copy, where the policy and the index find it fastest. Whoever changes them first
counts up the store's revision, and whoever locks a shard and sees a new revision copies them again.
So they stand still for a lock's holder. A reader without the lock may see an old policy, which can
only make it leave out a hit or take the lock for nothing.
"""

from hotset.engine.base.machine cimport atomic_add, atomic_write, unlocked_read
from hotset.engine.store.layout cimport Shard, ShardSettings


cdef inline bint has_old_settings(const Shard* shard) noexcept nogil:
    return shard.revision != unlocked_read(&shard.store.limits.revision)


cdef inline void copy_settings(Shard* shard) noexcept nogil:
    cdef const ShardSettings* settings = &shard.state.settings
    shard.policy.kind, shard.policy.history_capacity = settings.policy, settings.history_capacity
    shard.index.max_buckets = settings.max_buckets
    # Last, since another thread may fork. Only this shard's holder can change its settings.
    atomic_write(&shard.revision, unlocked_read(&shard.store.limits.revision))


cdef inline void share_settings(Shard* shard) noexcept nogil:
    """Make this view's copy everybody's. After a death, any mix of old and new must be valid."""
    cdef ShardSettings* settings = &shard.state.settings
    atomic_add(&shard.store.limits.revision, 1)
    atomic_write(&settings.policy, shard.policy.kind)
    atomic_write(&settings.history_capacity, shard.policy.history_capacity)
    atomic_write(&settings.max_buckets, shard.index.max_buckets)
