"""Copies values out of entries. A compressed one is best expanded after unlocking."""

from hotset.engine.base.buffer cimport Buffer, contents, discard, extend
from hotset.engine.entries.compression cimport decompress
from hotset.engine.entries.entry cimport Entry
from hotset.engine.entries.value cimport is_compressed, raw_length, read_raw, value_length
from hotset.engine.shards.transaction cimport DONE, OUT_OF_MEMORY, UNREADABLE, Status
from hotset.engine.store.layout cimport Key


cdef inline bint copy_raw(const Key* key, const Entry* entry, Buffer* target) noexcept nogil:
    """Add a value to a buffer, still compressed if it is. False if memory ran out."""
    cdef size_t length = raw_length(&key.shard.heap.arena, entry)
    cdef char* added = extend(target, length)
    if added:
        read_raw(&key.shard.heap.arena, entry, 0, length, added)
    return added != NULL


cdef inline Status copy_value(const Key* key, const Entry* entry, Buffer* target) noexcept nogil:
    """Add a value to a buffer, for a command that needs its bytes while it holds the lock."""
    if not is_compressed(entry):
        return DONE if copy_raw(key, entry, target) else OUT_OF_MEMORY
    cdef Buffer stored = Buffer(NULL, 0, 0, 0, False)
    cdef char* added = extend(target, value_length(&key.shard.heap.arena, entry))
    cdef Status status = OUT_OF_MEMORY
    if added and copy_raw(key, entry, &stored):
        status = DONE if decompress(contents(&stored), added) else UNREADABLE
    discard(&stored)
    return status
