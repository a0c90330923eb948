from libc.stdint cimport int64_t, uint64_t

from hotset.engine.base.buffer cimport Bytes
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.entry cimport Entry
from hotset.engine.entries.value cimport Value
from hotset.engine.journal.causes cimport Cause
from hotset.engine.journal.patch cimport Patch
from hotset.engine.shards.transaction cimport Status, Transaction
from hotset.engine.store.layout cimport Key, Shard, StoreView


cdef struct Item:
    Key key
    Value value
    unsigned old_kind  # of the entry that it supersedes, for `put_many` to fill in

cdef struct Splice:  # puts data in the place of some bytes of a value
    size_t offset
    size_t replaced
    Bytes data
    Cause cause


cdef bint can_ever_fit(
    const StoreView* store, size_t key_size, size_t value_size, Time deadline
) noexcept nogil
cdef Time kept_deadline(const Key* key, const Entry* old, Time ttl) noexcept nogil
cdef Status put(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil
cdef Status put_loaded(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil
cdef Status put_patched(
    Transaction* transaction,
    const Key* key,
    Entry* old,
    const Value* value,
    const Patch* patches,
    size_t count,
) noexcept nogil
cdef Status put_many(
    Transaction* transaction, Item* items, size_t count, Time deadline
) noexcept nogil
cdef Status set_deadline(
    Transaction* transaction, const Key* key, Entry* entry, Time deadline
) noexcept nogil
cdef Status give_version(Transaction* transaction, const Key* key, Entry* entry) noexcept nogil
cdef uint64_t next_version(Shard* shard) noexcept nogil
cdef Status increment(
    Transaction* transaction, const Key* key, int64_t delta, Time ttl, int64_t* total
) noexcept nogil
cdef Status overwrite(
    Transaction* transaction, const Key* key, Entry* old, Splice splice, Time ttl
) noexcept nogil
cdef Status duplicate(
    Transaction* transaction, const Key* source, Entry* entry, const Key* target, bint move
) noexcept nogil
