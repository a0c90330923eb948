"""Writes the journal. The rules are in writer.pxd."""

from libc.string cimport memcpy
from posix.unistd cimport usleep

from hotset.engine.base.clock cimport coarse_monotonic_ms, now
from hotset.engine.base.digits cimport MAX_DIGITS
from hotset.engine.base.lock cimport lock_before, lock_briefly, try_lock, unlock, wake_sleepers
from hotset.engine.base.machine cimport atomic_and, atomic_read, bit, release_fence, unlocked_write
from hotset.engine.base.wheel cimport NEVER
from hotset.engine.entries.entry cimport (
    PACKED, Piece, client_flags_of, database_of, deadline_of, first_piece, key_length, kind_of,
    step,
)
from hotset.engine.entries.value cimport is_compressed, raw_length, read_raw
from hotset.engine.journal.operations cimport PATCH
from hotset.engine.journal.overflow cimport has_own_reader, save_unread
from hotset.engine.journal.patch cimport PackedPatch, pack_patch
from hotset.engine.store.layout cimport JournalState, StoreView


cdef extern from *:
    "static _Thread_local uint64_t own_author, own_shard_count;"
    uint64_t own_author
    uint64_t own_shard_count  # how many of this thread's shards have uncommitted records

cdef enum:
    # A writer waits this long for the lock's holder, or for the reader that holds it back,
    # to make any progress. It has a shard meanwhile, so this is far below the wait for one.
    PATIENCE_MS = 500
    PAUSE_MICROSECONDS = 50
    PIECES_PER_RING = 4  # so that a reader can take one piece while the next is written


cdef void set_author(uint64_t author) noexcept nogil:
    """Sign this thread's next records."""
    global own_author
    own_author = author


cdef inline void roll_back(const Journal* journal) noexcept nogil:
    """For a new holder of the lock: drop what the last one had not committed when it died."""
    if journal.state.is_open:
        unlocked_write(&journal.state.written, journal.state.committed)
        release_fence()
        count_break(journal)
        release_fence()  # whoever could be misled by the next line now sees the break
        unlocked_write(&journal.state.reached, journal.state.committed)


cdef void recover_if_abandoned(const Journal* journal) noexcept nogil:
    if unlocked_read(&journal.state.is_open) and try_lock(&journal.state.lock):
        roll_back(journal)
        journal.state.is_open = False
        unlock(&journal.state.lock)


cdef bint wait_for_lock(const StoreView* store) noexcept nogil:
    cdef JournalState* state = store.journal.state
    cdef Time limit = coarse_monotonic_ms() + store.lock_timeout
    cdef uint64_t seen
    while not unlocked_read(&state.is_stuck):
        seen = unlocked_read(&state.written)
        if lock_before(&state.lock, coarse_monotonic_ms() + PATIENCE_MS):
            return True
        if seen == unlocked_read(&state.written) or coarse_monotonic_ms() > limit:
            unlocked_write(&state.is_stuck, True)
    return False


cdef bint hold(Shard* shard) noexcept nogil:
    global own_shard_count
    cdef const Journal* journal = &shard.store.journal
    if not own_shard_count:
        if not lock_briefly(&journal.state.lock) and not wait_for_lock(shard.store):
            count_break(journal)
            return False
        roll_back(journal)
        journal.state.is_open, journal.state.is_stuck = True, False
    if not shard.has_records:
        own_shard_count += 1
        shard.has_records = True
    return True


cdef void commit(Shard* shard) noexcept nogil:
    """Call before releasing a shard with records. The thread's last such shard commits them."""
    global own_shard_count
    cdef JournalState* state = shard.store.journal.state
    shard.has_records = False
    own_shard_count -= 1
    if not own_shard_count:
        release_fence()
        unlocked_write(&state.committed, state.written)
        release_fence()
        state.is_open = False
        unlock(&state.lock)
        wake_sleepers(&state.has_sleepers)
        if state.throttler_sleeps and is_filling(&shard.store.journal):
            wake_sleepers(&state.throttler_sleeps)


cdef void forget_silent_readers(StoreView* store) noexcept nogil:
    cdef JournalState* state = store.journal.state
    cdef unsigned want
    for want in range(VALUES + 1):
        if want == KEYS and has_own_reader(&store.journal):
            continue  # it is alive, and at most busy with a long transaction's changes
        if state.wanted & bit(want) and state.wanted_until[want] < now(&store.clock):
            atomic_and(&state.wanted, ~bit(want))
            if want == VALUES or not state.wanted:
                count_break(&store.journal)


cdef void wait_for_room(const Journal* journal, uint64_t end) noexcept nogil:
    """A reader that holds writers back but has stopped reading is left behind."""
    cdef JournalState* state = journal.state
    cdef uint64_t seen = 0
    cdef Time limit = 0
    while unlocked_read(&state.is_held) and end - atomic_read(&state.held_at) > journal.length:
        if not limit or seen != unlocked_read(&state.held_at):
            seen, limit = unlocked_read(&state.held_at), coarse_monotonic_ms() + PATIENCE_MS
        elif coarse_monotonic_ms() > limit:
            unlocked_write(&state.is_held, False)
        wake_sleepers(&state.throttler_sleeps)
        usleep(PAUSE_MICROSECONDS)


cdef void emit(StoreView* store, const char* data, size_t length) noexcept nogil:
    cdef const Journal* journal = &store.journal
    cdef JournalState* state = journal.state
    cdef size_t piece = journal.length // PIECES_PER_RING, offset, size
    while length:
        offset = state.written & (journal.length - 1)
        size = min(length, journal.length - offset, piece)
        if state.is_held:
            wait_for_room(journal, state.written + size)
        if (offset ^ (offset + size)) >= piece:  # it reaches the next piece of the ring
            save_unread(journal)
        unlocked_write(&state.reached, max(state.reached, state.written + size))
        release_fence()
        memcpy(journal.ring + offset, data, size)
        release_fence()
        unlocked_write(&state.written, state.written + size)
        data += size
        length -= size
        if offset + size == journal.length:
            forget_silent_readers(store)


cdef void emit_body(Shard* shard, const Entry* entry, size_t length) noexcept nogil:
    cdef Piece piece = first_piece(entry)
    cdef char* data = NULL
    cdef size_t passed
    while length:
        passed = step(&shard.heap.arena, &piece, length, &data)
        emit(shard.store, data, passed)
        length -= passed


cdef inline Record new_record(
    const Shard* shard, Operation operation, Cause cause, unsigned database
) noexcept nogil:
    cdef unsigned flags = operation << FLAG_BITS if records_operations(shard) else 0
    return Record(own_author, NEVER, 0, 0, 0, cause, database, 0, flags)


cdef inline Record record_about(
    const Shard* shard, const Entry* entry, Operation operation, Cause cause
) noexcept nogil:
    cdef Record record = new_record(shard, operation, cause, database_of(entry))
    record.deadline, record.key_length = deadline_of(entry), key_length(entry)
    record.client_flags, record.kind = client_flags_of(entry), kind_of(entry)
    record.flags |= IS_COMPRESSED if is_compressed(entry) else 0
    return record


cdef void record_entry(
    Shard* shard, const Entry* entry, Operation operation, Cause cause, unsigned flags
) noexcept nogil:
    if not hold(shard):
        return
    cdef Record record = record_about(shard, entry, operation, cause)
    cdef char digits[MAX_DIGITS]
    record.flags |= flags
    if operation == PUT and wants_values(shard):
        record.flags |= HAS_VALUE
        record.value_length = raw_length(&shard.heap.arena, entry)
    emit(shard.store, <const char*>&record, sizeof(record))
    if entry.flags & PACKED:
        emit_body(shard, entry, record.key_length)
        read_raw(&shard.heap.arena, entry, 0, record.value_length, digits)
        emit(shard.store, digits, record.value_length)
    else:
        emit_body(shard, entry, <size_t>record.key_length + record.value_length)


cdef void record_patch(
    Shard* shard, const Entry* entry, Cause cause, const Patch* patch
) noexcept nogil:
    """Only for a store that records operations."""
    if not hold(shard):
        return
    cdef Record record = record_about(shard, entry, PATCH, cause)
    cdef PackedPatch packed = pack_patch(patch)
    record.value_length = sizeof(packed) + patch.data.length
    emit(shard.store, <const char*>&record, sizeof(record))
    emit_body(shard, entry, record.key_length)
    emit(shard.store, <const char*>&packed, sizeof(packed))
    emit(shard.store, patch.data.data, patch.data.length)


cdef void record_flush(Shard* shard, Cause cause, unsigned database) noexcept nogil:
    """For the holder of all shards, with any one of them."""
    cdef Operation operation = FLUSH_ALL if cause == BY_FLUSHALL else FLUSH_DATABASE
    cdef Record record = new_record(shard, operation, cause, database)
    if is_journaling(shard) and hold(shard):
        emit(shard.store, <const char*>&record, sizeof(record))
