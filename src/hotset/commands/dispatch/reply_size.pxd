"""Foresees how long a request's reply would be, without running it or counting a use.

It adds up the values that the command may return. So it is too high for part of a value, and too
low for a list of keys, or for keys that a script does not declare.
"""

from libc.stdint cimport uint64_t

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.handler cimport is_word
from hotset.commands.dispatch.request cimport Request, key_count, key_name, load_request
from hotset.engine.base.buffer cimport Bytes
from hotset.engine.base.digits cimport parse_unsigned
from hotset.engine.entries.entry cimport Entry
from hotset.engine.entries.value cimport value_length
from hotset.engine.shards.shard cimport find
from hotset.engine.shards.transaction cimport begin, end, shard_of
from hotset.engine.store.layout cimport Key, make_key


cdef inline size_t length_under(Client client, Bytes name) noexcept nogil:
    cdef Key key = make_key(client.transaction.store, client.db.number, name)
    if not begin(&client.transaction, shard_of(&key), True):
        return 0
    cdef Entry* entry = find(&key)
    cdef size_t length = value_length(&key.shard.heap.arena, entry) if entry else 0
    end(&client.transaction)
    return length


cdef inline bint asks_for_values(const Request* request) noexcept nogil:
    cdef size_t i
    for i in range(3, request.count if request.spec.may_get else 0):
        if is_word(request.words[i], "get"):
            return True
    return request.spec.returns_values


cdef inline size_t values_of(Client client, const Request* request) noexcept nogil:
    cdef uint64_t count = 0
    cdef size_t total = 0, i
    if request.count < max(request.spec.arity, -request.spec.arity) or not asks_for_values(request):
        return 0
    if request.spec.has_movable_keys and parse_unsigned(request.words[2], &count):
        for i in range(min(count, request.count - 3)):
            total += length_under(client, request.words[3 + i])
    for i in range(key_count(request)):
        total += length_under(client, key_name(request, i))
    return total


cdef inline size_t values_returned(Client client, const Request* request) noexcept nogil:
    """In bytes, for a request that is prepared but not yet checked."""
    cdef size_t total = 0, offset = 0
    cdef Request queued
    if not request.spec or not client.authenticated:
        return 0
    if not client.multi.is_open:
        return values_of(client, request)
    if request.spec.returns_values and not request.spec.is_queued:  # it is EXEC
        while offset < client.multi.queue.end:
            offset = load_request(&client.multi.queue, offset, &queued)
            total += values_of(client, &queued)
    return total
