"""The store as it lies in its mapping, and as one process sees it.

A ...State struct lives in the mapping and holds no pointers. Changing one, or the way that
it is used, changes the layout: see LAYOUT_VERSION in header.py.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from hotset.engine.base.buffer cimport Bytes
from hotset.engine.base.clock cimport Clock
from hotset.engine.base.hashing cimport Seed, hash_bytes, shard_number
from hotset.engine.base.lock cimport Mutex
from hotset.engine.base.wheel cimport Time, Wheel, WheelState
from hotset.engine.entries.entry cimport DATABASES, Entry
from hotset.engine.memory.alarms cimport Alarms
from hotset.engine.memory.heap cimport Heap, HeapState, SizeClasses
from hotset.engine.memory.pool cimport Pool
from hotset.engine.policies.state cimport Policy, PolicyState
from hotset.engine.shards.index cimport Index, IndexState


cdef enum:
    MAX_SHARDS = 64  # so that a set of shards is one word
    WATCH_PLACES = 48
    WATCH_GROUPS = 256
    READ_STRIPES = 7
    LONGEST_NAME = 119  # of a key's name, in the sampling ring

ctypedef uint64_t ShardSet

cdef struct Counters:
    uint64_t hits
    uint64_t misses
    uint64_t evictions
    uint64_t expirations
    uint64_t recoveries

cdef struct DatabaseCounts:  # of one database's current generation
    uint64_t size_bytes
    uint32_t entries
    uint32_t expiring
    uint16_t generation

cdef struct ShardCounts:
    uint32_t reserved  # entries, and the one that a writer is making room for
    uint32_t flushed  # entries of past generations that still take memory
    uint32_t flushes  # since `flushed` was last zero
    uint32_t purge_cursor
    DatabaseCounts databases[DATABASES]

cdef struct Watches:
    uint64_t era
    uint64_t taken  # a bit for each place
    uint32_t serial
    uint32_t serials[WATCH_PLACES]
    uint32_t fingerprints[WATCH_PLACES]
    uint32_t writes[WATCH_GROUPS]

cdef struct ShardSettings:  # each view has a copy: see shards/settings.pxd
    uint32_t policy
    uint32_t history_capacity
    uint32_t max_buckets
    uint32_t relabel_cursor  # while the policy is CHANGING

cdef struct ShardState:
    Mutex lock
    uint32_t sequence  # odd while dirty: while anything after `counters` may be half changed
    uint16_t has_watches[2]  # by Purpose
    Counters counters
    ShardCounts counts
    IndexState index
    PolicyState policy
    HeapState heap
    WheelState wheel
    Watches watches[2]  # layout 1 ends after the first
    uint64_t last_version  # that an entry was given
    # An older hotset leaves these alone. See recovery.pxd.
    uint64_t superseded_hints
    uint32_t sound_at
    ShardSettings settings  # from layout 4 on

cdef struct Reads:  # those made without a lock on some processors; one cache line
    uint64_t hits
    uint64_t misses
    uint64_t unused[6]

cdef struct Limits:  # those that writers keep to now; a resize moves them towards the settings
    uint64_t pool_end  # an offset
    uint64_t max_entries  # zero if there is no limit
    uint32_t pool_pages  # that a value may count on
    uint32_t revision  # counts the changes to all ShardSettings

cdef struct Settings:  # as header.py packs them
    uint64_t words[3]

cdef struct SettingsState:  # in the header, from layout 4 on
    uint64_t serial
    Settings versions[2]  # the one in force is at `serial % 2`
    Settings settled  # the last that the whole store was fitted to
    uint64_t settled_serial
    uint64_t rollbacks  # to those settings, for lack of memory
    uint64_t steps  # of resizing that have made progress
    Time attended_until  # whoever asked for the resize will take its next step by then
    Mutex lock  # for one change of the settings, or one step

cdef struct StoreState:
    ShardSet flushing  # shards that hold flushed entries
    uint64_t retirement  # why its users must leave it, or zero: see store.pyx
    Limits limits  # from layout 4 on
    uint64_t unused[3]
    Reads reads[READ_STRIPES]

cdef struct SamplingState:  # the first cache line is read at every use, and seldom written
    uint64_t threshold  # of the keys whose uses are recorded
    uint64_t name_odds  # a threshold too, but for a number that each use draws anew
    Time requested_at  # when a reader last asked for this threshold
    uint64_t unused[5]
    uint32_t written  # uses
    uint32_t read
    uint32_t named
    uint32_t also_unused[13]

cdef struct Use:
    uint32_t hashed
    uint32_t size
    uint32_t ttl  # the largest means none
    uint32_t stamp  # its position, then its Action; written last

cdef struct Name:
    uint32_t checksum  # zero once it is read
    uint32_t length
    uint8_t database
    char start[LONGEST_NAME]

cdef struct SamplingRing:
    SamplingState* state
    Use* uses
    uint32_t length  # a power of two
    Name* names
    uint32_t name_count

cdef struct JournalState:  # the first cache line is read at every write, and seldom written
    uint64_t wanted  # by some reader: a bit for keys, and one for values
    Time wanted_until[2]
    uint64_t unused[5]
    # Positions in the stream, and then the rest of what belongs to the lock's holder.
    uint64_t committed
    uint64_t written
    uint64_t reached  # the end of all that was ever begun to be written
    uint32_t is_open
    uint32_t is_stuck  # a wait for the lock has timed out, so the next would too
    uint64_t breaks
    uint64_t held_at  # the position of the reader that holds writers back
    uint32_t is_held
    uint32_t has_sleepers
    uint32_t throttler_sleeps  # the reader that holds writers back
    Mutex lock

cdef struct Journal:
    JournalState* state
    char* ring
    size_t length  # a power of two

cdef struct Shard:
    ShardState* state
    Index index
    Heap heap
    Policy policy
    Wheel wheel
    Alarms alarms
    StoreView* store
    unsigned number
    uint32_t revision  # of the settings that this view has copied
    Time stuck_until  # while not zero, a wait has just timed out, so the next would too
    # These belong to whoever holds the lock.
    bint has_records  # in the journal, which wait to be committed
    Time pinned_at  # when not zero, nothing that is due later expires
    bint needs_trim  # blocks or pages were freed or drawn
    Entry* replacing  # follows the entry being replaced as it moves; NULL once it is gone
    unsigned peer  # the last shard that this one compared itself with

cdef struct StoreView:
    StoreState* state
    Limits* limits
    SamplingRing sampling
    Journal journal
    unsigned layout_version
    Time dates_end  # deadlines from here on need a Timer
    unsigned long sole_thread  # holds all shards, and runs Python code that uses them
    size_t compress_over  # this view's choice
    Seed seed
    Clock clock
    Time lock_timeout
    bint always_locks  # no read is a seqlock read
    bint marks_sound_shards  # it outlives a process, and its layout has room for the marks
    bint fails_fast  # whether to set `stuck_until`
    unsigned shard_count
    ShardSet all_shards
    Pool pool
    SizeClasses classes
    Shard shards[MAX_SHARDS]
    SettingsState* settings
    Limits fixed_limits  # of an older layout

cdef struct Key:
    Bytes name
    uint64_t hashed
    Shard* shard
    unsigned database


cdef inline Key make_key(StoreView* store, unsigned database, Bytes name) noexcept nogil:
    cdef uint64_t hashed = hash_bytes(&store.seed, name)
    return Key(name, hashed, &store.shards[shard_number(hashed, store.shard_count)], database)
