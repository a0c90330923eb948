from libc.stdint cimport int64_t

from hotset.engine.buffer cimport Bytes
from hotset.engine.entry cimport Entry
from hotset.engine.layout cimport Key, Mapping
from hotset.engine.transaction cimport Status, Transaction
from hotset.engine.value cimport Value
from hotset.engine.wheel cimport Time


cdef struct Item:
    Key key
    Value value


cdef bint can_ever_fit(
    const Mapping* store, size_t key_size, size_t value_size, Time deadline
) noexcept nogil
cdef Time kept_deadline(const Key* key, const Entry* old, Time ttl) noexcept nogil
cdef Status put(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil
cdef Status put_loaded(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil
cdef Status put_many(
    Transaction* transaction, const Item* items, size_t count, Time deadline
) noexcept nogil
cdef Status set_deadline(
    Transaction* transaction, const Key* key, Entry* entry, Time deadline
) noexcept nogil
cdef Status increment(
    Transaction* transaction, const Key* key, int64_t delta, Time ttl, int64_t* total
) noexcept nogil
cdef Status overwrite(
    Transaction* transaction, const Key* key, Entry* old, size_t offset, Bytes data, Time ttl
) noexcept nogil
cdef Status duplicate(
    Transaction* transaction, const Key* source, Entry* entry, const Key* target, bint move
) noexcept nogil
