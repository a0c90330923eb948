"""DEL, EXISTS and TOUCH, and PING, which is here because it is native too."""

from libc.stdint cimport int64_t

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.handler cimport Arguments, reject_arity
from hotset.commands.dispatch.native_table cimport native
from hotset.commands.dispatch.reply cimport ARRAY
from hotset.commands.services.pushes cimport collect_invalidations
from hotset.engine.base.buffer cimport bytes_at
from hotset.engine.entries.entry cimport Entry
from hotset.engine.shards.shard cimport delete, find, touch
from hotset.engine.shards.transaction cimport DONE, Status, end_step

from hotset.commands.dispatch.table import ALL, FAST, READ, REMOVE, Family, Flag


cdef Status del_(Client client, const Arguments* arguments) noexcept nogil:
    cdef int64_t count = 0
    cdef size_t i
    for i in range(arguments.key_count):
        count += delete(&arguments.keys[i])
        end_step(&client.transaction, arguments.keys[i].shard)
    client.reply.integer(count)
    return DONE


cdef Status count_present(Client client, const Arguments* arguments, bint use) noexcept nogil:
    cdef int64_t count = 0
    cdef Entry* entry
    cdef size_t i
    for i in range(arguments.key_count):
        entry = find(&arguments.keys[i])
        count += entry != NULL
        if entry and use:
            touch(arguments.keys[i].shard, entry)
        end_step(&client.transaction, arguments.keys[i].shard)
    client.reply.integer(count)
    return DONE


cdef Status exists(Client client, const Arguments* arguments) noexcept nogil:
    return count_present(client, arguments, False)


cdef Status touch_(Client client, const Arguments* arguments) noexcept nogil:
    return count_present(client, arguments, True)


cdef Status ping(Client client, const Arguments* arguments) noexcept nogil:
    if arguments.count > 2:
        return reject_arity(client)
    collect_invalidations(client)
    if client.is_subscribed and client.reply.version == 2:
        client.reply.collection(ARRAY, 2)
        client.reply.string(bytes_at("pong", 4))
        client.reply.string(arguments.words[1] if arguments.count == 2 else bytes_at("", 0))
    elif arguments.count == 2:
        client.reply.string(arguments.words[1])
    else:
        client.reply.status("PONG")
    return DONE


declare = Family("generic").declare
for name, handler, summary, flags in [
    ("DEL", native(del_), "Delete keys.", REMOVE),
    ("UNLINK", native(del_), "Delete keys, as DEL does.", REMOVE | FAST),
    ("EXISTS", native(exists), "Count the keys that exist.", READ | FAST),
    ("TOUCH", native(touch_), "Count the keys that exist, and mark them as used.", READ | FAST),
]:
    declare(f"{name} key [key ...]", handler, summary, arity=-2, keys=ALL, flags=flags)
Family("connection").declare(
    "PING [message]", native(ping), "Check that the server answers.",
    arity=-1, flags=FAST | Flag.FOR_SUBSCRIBERS,
)
