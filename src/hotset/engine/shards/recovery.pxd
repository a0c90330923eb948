"""Recovery: what becomes of a shard whose last holder died while it was dirty.

A shard that was left in the middle of a change cannot be trusted, and is emptied. But a batch keeps
all of its shards dirty until it ends, so that seqlock reads do not see half of it, and it changes
only one of them at a time. So after each step it marks that shard as sound: dirty, and yet with all
of its structures in order. A sound shard keeps its entries.

The mark is the shard's sequence number at that moment, kept in `sound_at`. Such a number ends in
the bits 01, and `mark_dirty` sets both bits. So the next change voids the mark at no cost. An older
hotset knows nothing of the mark, and empties the shard.

A batch of writes must not leave new values beside old ones. So before it stores any value, it
gives all the entries that it will replace the kind SUPERSEDED, and recovery removes those. Until
the first is stored, a death leaves only old values. From then on, it leaves only new ones. Nobody
else meets that kind, since the shard stays dirty for as long as it holds such an entry.

It would break if a shard were marked as sound in the middle of a change, or were changed again
without `mark_dirty`. Every function needs the shard's lock.
"""

from libc.stdint cimport uint32_t

from hotset.engine.base.machine cimport bit, release_fence, unlocked_write
from hotset.engine.entries.entry cimport DATABASES, Entry, database_of, kind_of
from hotset.engine.journal.causes cimport UNSEEN
from hotset.engine.journal.writer cimport count_break
from hotset.engine.memory.compaction cimport trim
from hotset.engine.policies.interface cimport set_batch_size
from hotset.engine.shards.index cimport Walk, begin_walk, next_entry
from hotset.engine.shards.shard cimport CHANGING, empty, entry_count, mark_clean, mark_dirty, remove
from hotset.engine.shards.watches cimport FOR_LOAD, FOR_WATCH, trip_all_watches
from hotset.engine.store.layout cimport Key, Shard


cdef enum:
    SUPERSEDED = 15  # a kind that no value has
    HINTS = 64  # the bits of `superseded_hints`, one of which a key's hash picks


cdef inline uint32_t sound_mark(const Shard* shard) noexcept nogil:
    """An older hotset counts a recovery before it empties the shard, and may die in doing so."""
    return shard.state.sequence + 4 * <uint32_t>shard.state.counters.recoveries


cdef inline void mark_sound(Shard* shard) noexcept nogil:
    """For a dirty shard."""
    cdef uint32_t sequence = (shard.state.sequence | CHANGING) + 2
    release_fence()
    unlocked_write(&shard.state.sequence, sequence)
    release_fence()
    unlocked_write(&shard.state.sound_at, sound_mark(shard))


cdef inline void set_kind(Entry* entry, unsigned kind) noexcept nogil:
    entry.kind_and_database = kind * DATABASES + database_of(entry)


cdef inline void supersede(const Key* key, Entry* entry) noexcept nogil:
    """Have recovery remove a key's entry. The shard is dirty."""
    key.shard.state.superseded_hints |= bit(key.hashed % HINTS)
    set_kind(entry, SUPERSEDED)


cdef inline Entry* superseded_in(Shard* shard, uint32_t bucket) noexcept nogil:
    cdef Walk walk = begin_walk(&shard.index, bucket)
    cdef Entry* entry = next_entry(&walk)
    while entry and kind_of(entry) != SUPERSEDED:
        entry = next_entry(&walk)
    return entry


cdef inline void remove_superseded(Shard* shard) noexcept nogil:
    """A bucket's number is the low bits of its keys' hashes, so the hints rule most buckets out."""
    cdef uint32_t count = shard.state.index.last_bucket + 1, bucket
    cdef Entry* entry
    for bucket in range(count):
        if count < HINTS or shard.state.superseded_hints & bit(bucket % HINTS):
            while entry := superseded_in(shard, bucket):
                remove(shard, entry, UNSEEN)
    shard.state.superseded_hints = 0


cdef inline void undo_batch(Shard* shard) noexcept nogil:
    mark_dirty(shard)
    shard.state.counts.reserved = entry_count(shard)
    set_batch_size(&shard.policy, 0)
    trip_all_watches(shard, FOR_LOAD)
    trip_all_watches(shard, FOR_WATCH)
    count_break(&shard.store.journal)  # the batch's records were never committed
    remove_superseded(shard)
    trim(shard)
    mark_clean(shard)


cdef inline void recover_shard(Shard* shard) noexcept nogil:
    if shard.store.marks_sound_shards and shard.state.sound_at == sound_mark(shard):
        undo_batch(shard)
    else:
        shard.state.counters.recoveries += 1
        empty(shard)
