"""MULTI, EXEC and WATCH. Dispatch fills the queue in between.

A watched key has a watch, which any process's write trips, and a note of whether it was there,
which shows a deletion, expiry, eviction or flush.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.execute cimport recycle, run
from hotset.commands.dispatch.handler cimport Arguments, native, reject
from hotset.commands.dispatch.nesting cimport nest, nest_with_gil, unnest
from hotset.commands.dispatch.reply cimport ARRAY
from hotset.commands.dispatch.request cimport Request, key_count, key_name, load_request
from hotset.engine.base.buffer cimport append, room_for
from hotset.engine.shards.shard cimport find
from hotset.engine.shards.transaction cimport (
    DONE, OUT_OF_MEMORY, TIMED_OUT, Status, release, shard_of, try_hold,
)
from hotset.engine.shards.watches cimport FOR_WATCH, Watch, end_watch, is_intact, start_watch
from hotset.engine.store.layout cimport Key, ShardSet, make_key

from hotset.commands.dispatch.table import ALL, FAST, NO_MULTI, NO_SCRIPT, Family, Flag
from hotset.errors import LockTimeout


cdef enum:
    # Its values may need the memory of other shards, which are hard to get in the middle.
    LARGE_QUEUE = 32 * 1024

cdef struct WatchedKey:  # followed by the key's name
    Key key
    Watch watch
    bint was_present


cdef inline size_t load_watch(Client client, size_t offset, WatchedKey* watched) noexcept nogil:
    memcpy(watched, client.watches.data + offset, sizeof(WatchedKey))
    watched.key.name.data = client.watches.data + offset + sizeof(WatchedKey)
    return offset + sizeof(WatchedKey) + watched.key.name.length


cdef bint watches_hold(Client client) noexcept nogil:
    cdef size_t offset = 0
    cdef WatchedKey watched
    while offset < client.watches.end:
        offset = load_watch(client, offset, &watched)
        if not is_intact(watched.key.shard, watched.watch, FOR_WATCH):
            return False
        if watched.was_present and not find(&watched.key):
            return False
    return True


cdef void end_watches(Client client) noexcept nogil:
    """A watch in a busy shard is left as it is, which does no harm."""
    cdef size_t offset = 0
    cdef WatchedKey watched
    while offset < client.watches.end:
        offset = load_watch(client, offset, &watched)
        if client.transaction.held & shard_of(&watched.key):
            end_watch(watched.key.shard, watched.watch, FOR_WATCH)
        elif try_hold(watched.key.shard):
            end_watch(watched.key.shard, watched.watch, FOR_WATCH)
            release(watched.key.shard)
    recycle(&client.watches)


cdef void abandon(Client client) noexcept nogil:
    end_watches(client)
    recycle(&client.queue)
    client.is_queuing = client.is_spoiled = client.queued = 0


def abandon_transaction(Client client not None):
    abandon(client)


cdef ShardSet shards_needed(Client client, bint* needs_gil) noexcept nogil:
    cdef ShardSet shards = client.transaction.store.all_shards * (client.queue.end > LARGE_QUEUE)
    cdef size_t offset = 0, i
    cdef Request request
    cdef WatchedKey watched
    cdef Key key
    needs_gil[0] = client.limits.is_monitored or client.tracking is not None
    while offset < client.queue.end:
        offset = load_request(&client.queue, offset, &request)
        needs_gil[0] |= request.route.handler == NULL
        for i in range(key_count(&request)):
            key = make_key(client.transaction.store, 0, key_name(&request, i)) if i else request.key
            shards |= shard_of(&key)
    offset = 0
    while offset < client.watches.end:
        offset = load_watch(client, offset, &watched)
        shards |= shard_of(&watched.key)
    return shards


cdef bint queue_writes(Client client) noexcept nogil:
    cdef size_t offset = 0
    cdef Request request
    while offset < client.queue.end:
        offset = load_request(&client.queue, offset, &request)
        if request.route.writes:
            return True
    return False


cdef void run_queue(Client client) noexcept nogil:
    """With the shards held, which it releases."""
    cdef size_t offset = 0, start = client.reply.output.end, before
    cdef int64_t started_ns = client.started_ns
    cdef bint may_run = watches_hold(client)
    cdef Request request
    end_watches(client)
    client.is_queuing = False
    if may_run:
        client.reply.collection(ARRAY, client.queued)
    else:
        client.reply.null_collection()
    while may_run and offset < client.queue.end:
        offset, before = load_request(&client.queue, offset, &request), client.reply.output.end
        run(client, &request)
        if before - start > client.limits.max_unread:
            client.reply.output.end = before
            client.reply.error("ERR the command ran, but its reply would pass max-unread")
    unnest(client)
    client.started_ns, client.command_name = started_ns, "exec"


cdef Status run_queue_with_gil(Client client) noexcept with gil:
    try:
        nest_with_gil(client)
    except LockTimeout:
        return TIMED_OUT
    run_queue(client)
    return DONE


cdef Status exec_(Client client, const Arguments* arguments) noexcept nogil:
    cdef Status status = DONE
    cdef bint needs_gil = False
    cdef ShardSet shards
    if not client.is_queuing:
        return reject(client, "ERR EXEC without MULTI")
    if client.is_spoiled:
        reject(client, "EXECABORT Transaction discarded because of previous errors.")
    elif client.limits.refuses_writes and queue_writes(client):
        reject(client, "EXECABORT Transaction discarded because writes are now refused.")
    else:
        shards = shards_needed(client, &needs_gil)
        if needs_gil:
            status = run_queue_with_gil(client)
        elif nest(client, shards):
            run_queue(client)
        else:
            status = TIMED_OUT
    abandon(client)
    return status


cdef Status multi(Client client, const Arguments* arguments) noexcept nogil:
    client.is_queuing, client.is_spoiled = True, False
    client.reply.status("OK")
    return DONE


cdef Status discard_(Client client, const Arguments* arguments) noexcept nogil:
    if not client.is_queuing:
        return reject(client, "ERR DISCARD without MULTI")
    abandon(client)
    client.reply.status("OK")
    return DONE


cdef Status watch_(Client client, const Arguments* arguments) noexcept nogil:
    cdef size_t size = 0, i
    cdef const Key* key
    cdef WatchedKey watched
    if client.transaction.store.layout_version < 2:
        return reject(client, "ERR the store is from a hotset without WATCH; make it anew")
    for i in range(arguments.key_count):
        size += sizeof(WatchedKey) + arguments.keys[i].name.length
    if client.watches.end + size > client.limits.max_request_size:
        return reject(client, "ERR the watched keys would pass max-request-size")
    if not room_for(&client.watches, size):
        return OUT_OF_MEMORY
    for i in range(arguments.key_count):
        key = &arguments.keys[i]
        watched = WatchedKey(key[0], start_watch(key, FOR_WATCH), find(key) != NULL)
        append(&client.watches, &watched, sizeof(watched))
        append(&client.watches, key.name.data, key.name.length)
    client.reply.status("OK")
    return DONE


cdef Status unwatch(Client client, const Arguments* arguments) noexcept nogil:
    end_watches(client)
    client.reply.status("OK")
    return DONE


declare = Family("transactions").declare
declare(
    "MULTI", native(multi), "Queue the next commands, to run as one.",
    arity=1, flags=FAST | NO_SCRIPT | NO_MULTI,
)
declare(
    "EXEC", native(exec_), "Run the queued commands, unless a watched key has changed.",
    arity=1, flags=NO_SCRIPT | Flag.UNQUEUED,
)
declare(
    "DISCARD", native(discard_), "Drop the queued commands and the watches.",
    arity=1, flags=FAST | NO_SCRIPT | Flag.UNQUEUED,
)
declare(
    "WATCH key [key ...]", native(watch_), "Abort the next EXEC if these keys change.",
    arity=-2, keys=ALL, flags=FAST | NO_SCRIPT | NO_MULTI,
)
declare("UNWATCH", native(unwatch), "Drop the watches.", arity=1, flags=FAST | NO_SCRIPT)
