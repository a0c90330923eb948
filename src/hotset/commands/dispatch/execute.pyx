"""Takes a parsed request to its command: checks it, locks its shards, and runs it."""

from types import CoroutineType

from libc.stdint cimport SIZE_MAX, int64_t
from libc.stdio cimport snprintf

from hotset.commands.dispatch.client cimport WITHOUT_GIL
from hotset.commands.dispatch.handler cimport Arguments
from hotset.commands.dispatch.locality cimport is_local
from hotset.commands.dispatch.native_table cimport Route, command_of, route_named
from hotset.commands.dispatch.request cimport is_key, key_count, key_name, save_request, words_of
from hotset.commands.dispatch.values cimport prepare_values, reply_deferred
from hotset.commands.stats.meter cimport Dial
from hotset.commands.stats.stopwatch cimport count_untimed, lap, leave_untimed
from hotset.engine.base.buffer cimport discard, extend
from hotset.engine.base.clock cimport monotonic_ns
from hotset.engine.journal.writer cimport set_author
from hotset.engine.shards.prefetch cimport begin_prefetch
from hotset.engine.shards.transaction cimport (
    DONE, NO_ROOM, NOT_AN_INTEGER, OUT_OF_MEMORY, OUT_OF_RANGE, TIMED_OUT, Status, begin, end,
    shard_of, widen,
)
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport Key, ShardSet, StoreView, make_key

from hotset.commands.dispatch.refusals import error_reply, refusal, resolve, run_to_end
from hotset.commands.dispatch.table import Flag


cdef void prepare(Client client, Request* request) noexcept nogil:
    """Find the command and hash its first key. This changes nothing, so it can run ahead."""
    cdef const Route* route = route_named(client.dialect, request.words[0])
    request.route, request.recurs = route, False
    if route != NULL and route.key_step and request.count > route.first_key:
        request.key = make_key(client.transaction.store, 0, request.words[route.first_key])
        request.ahead = begin_prefetch(&request.key, route.writes)


cdef bint reject_oversized(Client client, const Request* request) noexcept nogil:
    cdef char error[128]
    cdef const char* what
    cdef size_t limit, i
    for i in range(1, request.count):
        if is_key(request, i):
            what = "key"
            limit = client.limits.max_key_size
        else:
            what = "value"
            limit = client.limits.max_value_size if request.route.writes else SIZE_MAX
        if request.words[i].length > limit:
            snprintf(
                error, sizeof(error), "ERR the %s is longer than max-%s-size (%zu bytes)",
                what, what, limit,
            )
            client.reply.error(error)
            return True
    return False


cdef ShardSet hash_keys(Client client, const Request* request, Arguments* arguments) noexcept nogil:
    """Give the arguments all of their keys. If memory runs out, they get NULL."""
    cdef Key* keys = <Key*>extend(&client.keys, arguments.key_count * sizeof(Key))
    cdef ShardSet shards = 0
    cdef size_t i
    arguments.keys = keys
    for i in range(arguments.key_count if keys else 0):
        keys[i] = make_key(client.transaction.store, client.db.number, key_name(request, i))
        begin_prefetch(&keys[i], request.route.writes)
        shards |= shard_of(&keys[i])
    return shards


cdef inline Status attempt(
    Client client, const Route* route, const Arguments* arguments, ShardSet shards
) noexcept nogil:
    cdef Status status = TIMED_OUT
    if client.nesting:
        client.transaction.must_finish = True
        if not client.transaction.retry or widen(&client.transaction):
            status = route.handler(client, arguments)
    elif begin(&client.transaction, shards, True):
        status = route.handler(client, arguments)
        end(&client.transaction)
    return status


cdef void run_locked(Client client, Request* request) noexcept nogil:
    cdef Arguments arguments = Arguments(
        request.words, request.count, &request.key, key_count(request), NULL
    )
    cdef const Route* route = request.route
    cdef const StoreView* store = client.transaction.store
    cdef ShardSet shards = 0
    if arguments.key_count == 1:
        shards = shard_of(&request.key)
    elif arguments.key_count:
        shards = hash_keys(client, request, &arguments)
    cdef bint compresses = route.first_value != 0 and request.size > store.compress_over
    if compresses:
        prepare_values(client, &arguments, route.first_value, route.key_step, request.size)
    cdef size_t reply_start = client.reply.output.end
    cdef Status status = NO_ROOM if arguments.keys else OUT_OF_MEMORY
    while status == NO_ROOM:
        client.reply.output.end = reply_start
        status = attempt(client, route, &arguments, shards)
        if client.deferred.end or client.deferred.failed:
            status = reply_deferred(client) if status == DONE else status
            recycle(&client.deferred)
        recycle(&client.scratch)
    if arguments.key_count > 1:
        recycle(&client.keys)
    if compresses:
        recycle(&client.prepared)
    if status != DONE:
        client.reply.output.end = reply_start
        report(client, status)


cdef void report(Client client, Status status) noexcept nogil:
    if status == NOT_AN_INTEGER:
        client.reply.error("ERR value is not an integer or out of range")
    elif status == OUT_OF_RANGE:
        client.reply.error("ERR increment or decrement would overflow")
    elif client.nesting == WITHOUT_GIL:
        client.reply.error("OOM the value is too large for the cache, or memory is short")
    else:
        explain(client, status)


cdef void explain(Client client, Status status) noexcept with gil:
    try:
        check(client.transaction.store, status)
    except Exception as error:
        client.reply.result(error_reply(error))


cdef inline bint is_notable(Client client, int64_t elapsed) noexcept nogil:
    return (
        client.limits.is_monitored or elapsed >= client.limits.slow_nanoseconds
    ) and client.nesting != WITHOUT_GIL


cdef int observe(Client client, object command, list words, int64_t elapsed) except -1:
    client.host.observer.saw(client, command, words, elapsed)
    client.started_ns = monotonic_ns()
    return 0


cdef void observe_native(Client client, const Request* request, int64_t elapsed) noexcept with gil:
    observe(client, command_of(request.route), words_of(request), elapsed)


cdef int finish(Client client, object command, list words, object result) except -1:
    cdef size_t errors = client.reply.errors
    client.reply.result(result)
    cdef int64_t elapsed = lap(client, command.number, client.reply.errors != errors)
    return observe(client, command, words, elapsed) if is_notable(client, elapsed) else 0


cdef int finish_parked(Client client, object result) except -1:
    (command, words), client.parked_call, client.parked = client.parked_call, None, None
    if client.must_repeat:
        client.must_repeat = False
        return 0
    if Flag.BLOCKING in command.flags:
        client.started_ns = monotonic_ns()
    return finish(client, command, words, result)


cdef object invoke(Client client, object handler, list arguments):
    """The reply, or a coroutine that will give it."""
    try:
        return handler(client, *arguments)
    except Exception as error:
        return error_reply(error)


cdef void run_python(Client client, const Request* request) noexcept with gil:
    cdef size_t reply_start = client.reply.output.end
    try:
        words = words_of(request)
        parent = command_of(request.route)
        command = resolve(client, words) if parent.subcommands else parent
        result = invoke(client, command.handler, words[1 if command is parent else 2:])
        if type(result) is not CoroutineType:
            finish(client, command, words, result)
        elif client.nesting:
            finish(client, command, words, run_to_end(result))
        else:
            client.parked, client.parked_call = result, (command, words)
    except Exception as error:
        client.reply.output.end = reply_start
        client.reply.result(error_reply(error))
        count_refusal(client, request)


cdef bint refuse(Client client, const Request* request) noexcept with gil:
    """Return whether there was a reason to."""
    try:
        error = refusal(client, words_of(request))
    except MemoryError as shortage:
        error = error_reply(shortage)
    if error is not None:
        client.reply.result(error)
        count_refusal(client, request)
    return error is not None


cdef bint divert(Client client, const Request* request) noexcept with gil:
    """Return whether the cluster has refused, put off or forwarded the request."""
    try:
        words = words_of(request)
        command = resolve(client, words)
        result = client.host.cluster.divert(client, command, words)
    except Exception as error:
        result = error_reply(error)
    if type(result) is CoroutineType:
        client.parked, client.parked_call = result, (command, words)
    elif result is not None:
        client.reply.result(result)
        count_refusal(client, request)
    return result is not None


cdef void count_refusal(Client client, const Request* request) noexcept nogil:
    cdef Dial* dials = client.meter.dials
    count_untimed(client)
    if request.route:
        dials[request.route.number].rejected += 1
    client.is_spoiled = True
    client.started_ns = monotonic_ns()


cdef void enqueue(Client client, const Request* request) noexcept nogil:
    if not (request.route.handler and request.route.may_be_queued) and refuse(client, request):
        return
    if not client.is_spoiled:
        save_request(&client.queue, request)
        client.queued += 1
    if client.queue.failed or client.queue.end > client.limits.max_request_size:
        discard(&client.queue)
        client.reply.error("ERR the transaction is over max-request-size")
        count_refusal(client, request)
    else:
        client.reply.status("QUEUED")


cdef bint track(Client client, const Request* request) noexcept with gil:
    try:
        client.tracking.before(command_of(request.route), words_of(request), client.nesting != 0)
        set_author(client.tracking.author)
    except Exception as error:
        client.reply.result(error_reply(error))
        return False
    return True


cdef inline void run_native(Client client, Request* request) noexcept nogil:
    cdef const Route* route = request.route
    cdef size_t start = client.reply.output.end, errors = client.reply.errors
    request.key.database = client.db.number
    cdef bint needs_lock = route.shortcut == NULL or client.nesting or request.ahead.will_touch
    if needs_lock or not route.shortcut(client, &request.key):
        client.reply.output.end = start
        run_locked(client, request)
    cdef bint failed = client.reply.errors != errors
    if not failed and leave_untimed(client, request):
        return
    cdef int64_t elapsed = lap(client, route.number, failed)
    if is_notable(client, elapsed):
        observe_native(client, request, elapsed)


cdef void run(Client client, Request* request) noexcept nogil:
    """For a request that has passed the checks."""
    cdef bint is_tracked = client.tracking is not None
    client.command_name = <const char*>request.route.name
    client.has_written |= request.route.writes
    if is_tracked and not track(client, request):
        return
    if request.route.handler:
        run_native(client, request)
    else:
        run_python(client, request)
    if is_tracked and not client.nesting:
        set_author(0)


cdef void execute(Client client, Request* request) noexcept nogil:
    """Write the request's reply, or park the client."""
    cdef const Route* route = request.route
    client.commands += 1
    if (
        not route
        or (request.count != route.arity if route.arity > 0 else request.count < -route.arity)
        or route.needs_auth and not client.authenticated
        or client.limits.is_loading and route.needs_data
        or client.limits.refuses_writes and route.writes
        or client.is_subscribed and client.reply.version == 2 and not route.suits_subscribers
    ) and refuse(client, request):
        return
    if request.size > min(client.limits.max_key_size, client.limits.max_value_size):
        if reject_oversized(client, request):
            count_refusal(client, request)
            return
    if client.limits.served is not None and not is_local(client, request):
        if divert(client, request):
            return
    if client.is_queuing and route.is_queued:
        enqueue(client, request)
    else:
        run(client, request)
