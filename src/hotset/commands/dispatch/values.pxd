"""Keeps the compressing and decompressing of a native command's values outside its locks.

Values to store are prepared before the shards are locked. From the first compressed value in
a reply, that and all later values are only copied, and are written after unlocking. So a
handler replies with nothing but values after it has replied with one.
"""

from libc.string cimport memcpy

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.handler cimport Arguments
from hotset.commands.dispatch.reply cimport Label
from hotset.engine.base.buffer cimport append, bytes_at, extend
from hotset.engine.entries.compression cimport compress, decompress, is_worth_compressing
from hotset.engine.entries.copying cimport copy_raw
from hotset.engine.entries.entry cimport Entry
from hotset.engine.entries.value cimport (
    KIND_BYTES, Value, is_compressed, make_value, raw_length, read_raw, value_length,
)
from hotset.engine.shards.transaction cimport DONE, OUT_OF_MEMORY, UNREADABLE, Status
from hotset.engine.store.layout cimport Key


cdef struct Deferred:  # followed by the value's raw form
    bint is_null
    bint is_compressed
    size_t raw_length
    size_t length
    Label label


cdef inline void prepare_values(
    Client client, Arguments* arguments, size_t first, size_t step, size_t total_size
) noexcept nogil:
    """Compress one value for each key. If memory is short, they are stored as they are."""
    cdef size_t i, position, table_size = arguments.count * sizeof(Value)
    cdef Value* values = <Value*>extend(&client.scratch.prepared, table_size + total_size)
    if not values:
        return
    cdef char* room = <char*>values + table_size
    for i in range(arguments.key_count):
        position = first + i * step
        if position < arguments.count:
            values[position] = make_value(arguments.words[position], KIND_BYTES)
            if is_worth_compressing(client.transaction.store, &values[position]):
                compress(&values[position], room)
                room += values[position].length
    arguments.values = values


cdef inline Value value_at(const Arguments* arguments, size_t position) noexcept nogil:
    """The word at a position where the command table says that there is a value."""
    if arguments.values:
        return arguments.values[position]
    return make_value(arguments.words[position], KIND_BYTES)


cdef inline size_t reply_value(Client client, const Key* key, const Entry* entry) noexcept nogil:
    """Reply with an entry's value, or null for NULL. Return the value's length."""
    if client.scratch.deferred.end or entry and is_compressed(entry):
        return defer(client, key, entry)
    if not entry:
        client.reply.null()
        return 0
    cdef size_t length = raw_length(&key.shard.heap.arena, entry)
    cdef char* target = client.reply.open_string(length)
    if target:
        read_raw(&key.shard.heap.arena, entry, 0, length, target)
        client.reply.close_string(length)
    return length


cdef inline size_t defer(Client client, const Key* key, const Entry* entry) noexcept nogil:
    cdef Deferred head = Deferred(True, False, 0, 0, client.reply.label)
    if entry:
        head = Deferred(
            False,
            is_compressed(entry),
            raw_length(&key.shard.heap.arena, entry),
            value_length(&key.shard.heap.arena, entry),
            client.reply.label,
        )
    append(&client.scratch.deferred, &head, sizeof(head))
    if entry:
        copy_raw(key, entry, &client.scratch.deferred)
    return head.length


cdef inline Status reply_deferred(Client client) noexcept nogil:
    cdef const char* data = client.scratch.deferred.data
    cdef Deferred head
    cdef char* target
    if client.scratch.deferred.failed:
        return OUT_OF_MEMORY
    while data < client.scratch.deferred.data + client.scratch.deferred.end:
        memcpy(&head, data, sizeof(head))
        data += sizeof(head)
        client.reply.label = head.label
        if head.is_null:
            client.reply.null()
        elif not head.is_compressed:
            client.reply.string(bytes_at(data, head.raw_length))
        elif target := client.reply.open_string(head.length):
            if not decompress(bytes_at(data, head.raw_length), target):
                return UNREADABLE
            client.reply.close_string(head.length)
        data += head.raw_length
    return DONE
