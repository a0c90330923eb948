"""MULTI, EXEC and WATCH.

Between MULTI and EXEC, dispatch checks each request and copies it into the client's queue. EXEC
locks the shards of all the queued and watched keys, checks the watches, and runs the queue with
those shards held. If any queued command is Python, it holds every shard, and takes the GIL.

WATCH starts a watch in the key's shard, which a write by any process trips. It also notes whether
the key was there, which shows a deletion, an expiry, an eviction or a flush.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.execute cimport run
from hotset.commands.dispatch.handler cimport Arguments, reject
from hotset.commands.dispatch.native_table cimport native
from hotset.commands.dispatch.nesting cimport nest, nest_with_gil, unnest
from hotset.commands.dispatch.reply cimport ARRAY
from hotset.commands.dispatch.request cimport Request, key_count, key_name, load_request
from hotset.commands.dispatch.state cimport recycle
from hotset.commands.services.pushes cimport collect_invalidations
from hotset.engine.base.buffer cimport append, reserve_bytes
from hotset.engine.shards.shard cimport find
from hotset.engine.shards.transaction cimport (
    DONE, OUT_OF_MEMORY, TIMED_OUT, Status, release, shard_of, try_hold,
)
from hotset.engine.shards.watches cimport FOR_WATCH, Watch, end_watch, is_intact, start_watch
from hotset.engine.store.layout cimport Key, ShardSet, make_key

from hotset.commands.dispatch.table import (
    ALL, FAST, LOADING, NO_MULTI, NO_SCRIPT, VALUES, Family, Flag,
)
from hotset.errors import LockTimeout


cdef enum:
    # Its values may need the memory of other shards, which are hard to get in the middle.
    LARGE_QUEUE = 32 * 1024

cdef struct WatchedKey:  # followed by the key's name
    Key key
    Watch watch
    bint was_present


cdef inline size_t read_watch(Client client, size_t offset, WatchedKey* watched) noexcept nogil:
    memcpy(watched, client.multi.watches.data + offset, sizeof(WatchedKey))
    watched.key.name.data = client.multi.watches.data + offset + sizeof(WatchedKey)
    return offset + sizeof(WatchedKey) + watched.key.name.length


cdef bint watches_hold(Client client) noexcept nogil:
    cdef size_t offset = 0
    cdef WatchedKey watched
    while offset < client.multi.watches.end:
        offset = read_watch(client, offset, &watched)
        if not is_intact(watched.key.shard, watched.watch, FOR_WATCH):
            return False
        if watched.was_present and not find(&watched.key):
            return False
    return True


cdef void end_watches(Client client) noexcept nogil:
    """A watch in a busy shard is left as it is, which does no harm."""
    cdef size_t offset = 0
    cdef WatchedKey watched
    while offset < client.multi.watches.end:
        offset = read_watch(client, offset, &watched)
        if client.transaction.held & shard_of(&watched.key):
            end_watch(watched.key.shard, watched.watch, FOR_WATCH)
        elif try_hold(watched.key.shard):
            end_watch(watched.key.shard, watched.watch, FOR_WATCH)
            release(watched.key.shard)
    recycle(&client.multi.watches)


cdef void abandon(Client client) noexcept nogil:
    end_watches(client)
    recycle(&client.multi.queue)
    client.multi.is_open = client.multi.is_aborted = False
    client.multi.count = 0


def abandon_transaction(Client client not None):
    abandon(client)


cdef ShardSet shards_needed(Client client, bint* needs_gil) noexcept nogil:
    cdef bint is_large = client.multi.queue.end > LARGE_QUEUE
    cdef ShardSet shards = client.transaction.store.all_shards if is_large else 0
    cdef size_t offset = 0, i
    cdef Request request
    cdef WatchedKey watched
    cdef Key key
    needs_gil[0] = client.limits.is_monitored or client.tracking is not None
    while offset < client.multi.queue.end:
        offset = load_request(&client.multi.queue, offset, &request)
        needs_gil[0] |= request.spec.handler == NULL
        for i in range(key_count(&request)):
            key = make_key(client.transaction.store, 0, key_name(&request, i)) if i else request.key
            shards |= shard_of(&key)
    offset = 0
    while offset < client.multi.watches.end:
        offset = read_watch(client, offset, &watched)
        shards |= shard_of(&watched.key)
    return shards


cdef const char* late_refusal(Client client) noexcept nogil:
    """The error if a queued request would be refused now, although it was not when it came.

    It is asked only while writes are refused, when the reply to a removal is strict.
    """
    cdef size_t offset = 0
    cdef Request request
    while offset < client.multi.queue.end:
        offset = load_request(&client.multi.queue, offset, &request)
        if request.spec.writes and (
            client.limits.refuses_removals or not request.spec.only_removes
        ):
            return "EXECABORT Transaction discarded because writes are now refused."
        if request.spec.needs_data and client.limits.is_loading:
            return "EXECABORT Transaction discarded because the data is now being loaded."
        client.has_strict_reply |= request.spec.only_removes
    return NULL


cdef void run_queue(Client client) noexcept nogil:
    """With the shards held, which it releases."""
    cdef size_t offset = 0, start = client.reply.output.end, before
    cdef int64_t started_ns = client.stopwatch.started_ns
    cdef bint may_run = watches_hold(client)
    cdef Request request
    end_watches(client)
    client.multi.is_open = False
    if may_run:
        client.reply.collection(ARRAY, client.multi.count)
    else:
        client.reply.null_collection()
    while may_run and offset < client.multi.queue.end:
        offset = load_request(&client.multi.queue, offset, &request)
        before = client.reply.output.end
        run(client, &request)
        if before - start > client.limits.max_unread:
            client.reply.output.end = before
            client.reply.error("ERR the command ran, but its reply would pass max-unread")
    unnest(client)
    client.stopwatch.started_ns, client.traffic.command_name = started_ns, "exec"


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
    cdef const char* refusal
    cdef ShardSet shards
    if not client.multi.is_open:
        return reject(client, "ERR EXEC without MULTI")
    if client.multi.is_aborted:
        reject(client, "EXECABORT Transaction discarded because of previous errors.")
    elif client.limits.refuses_writes and (refusal := late_refusal(client)):
        reject(client, refusal)
    else:
        collect_invalidations(client)  # a queued PING cannot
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
    client.multi.is_open, client.multi.is_aborted = True, False
    client.reply.status("OK")
    return DONE


cdef Status discard_(Client client, const Arguments* arguments) noexcept nogil:
    if not client.multi.is_open:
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
    if client.multi.watches.end + size > client.limits.max_request_size:
        return reject(client, "ERR the watched keys would pass max-request-size")
    if not reserve_bytes(&client.multi.watches, size):
        return OUT_OF_MEMORY
    for i in range(arguments.key_count):
        key = &arguments.keys[i]
        watched = WatchedKey(key[0], start_watch(key, FOR_WATCH), find(key) != NULL)
        append(&client.multi.watches, &watched, sizeof(watched))
        append(&client.multi.watches, key.name.data, key.name.length)
    client.reply.status("OK")
    return DONE


cdef Status unwatch(Client client, const Arguments* arguments) noexcept nogil:
    end_watches(client)
    client.reply.status("OK")
    return DONE


declare = Family("transactions").declare
declare(
    "MULTI", native(multi), "Queue the next commands, to run as one.",
    arity=1, flags=FAST | LOADING | NO_SCRIPT | NO_MULTI,
)
declare(
    "EXEC", native(exec_), "Run the queued commands, unless a watched key has changed.",
    arity=1, flags=LOADING | NO_SCRIPT | Flag.UNQUEUED | VALUES,
)
declare(
    "DISCARD", native(discard_), "Drop the queued commands and the watches.",
    arity=1, flags=FAST | LOADING | NO_SCRIPT | Flag.UNQUEUED,
)
declare(
    "WATCH key [key ...]", native(watch_), "Abort the next EXEC if these keys change.",
    arity=-2, keys=ALL, flags=FAST | NO_SCRIPT | NO_MULTI,
)
declare("UNWATCH", native(unwatch), "Drop the watches.", arity=1, flags=FAST | LOADING | NO_SCRIPT)
