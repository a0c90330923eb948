"""The one path from a parsed request to its reply, whichever protocol it came in.

`prepare` finds the command and starts to prefetch its key, for a whole batch of requests. Then
`execute` takes each in turn through these steps:

1. It is refused for its arity, a missing password, data that is loading or read-only, or its size.
2. In a cluster, it is redirected or forwarded if its keys are elsewhere.
3. Between MULTI and EXEC, it is queued.
4. It runs. A native handler runs with its keys' shards locked, and a Python one with the GIL.
5. It is timed, and shown to the slow log and to monitors.

A native command that goes well never takes the GIL. So steps 1 and 2 only test flags here, and
leave it to Python to confirm the reason and to word the error.
"""

from types import CoroutineType

from libc.stdint cimport SIZE_MAX, int64_t
from libc.stdio cimport snprintf

from hotset.commands.dispatch.client cimport WITHOUT_GIL, Parked
from hotset.commands.dispatch.handler cimport Arguments, Handler
from hotset.commands.dispatch.locality cimport is_local
from hotset.commands.dispatch.native_table cimport Spec, command_of, find_spec, find_subcommand
from hotset.commands.dispatch.request cimport is_key, key_count, key_name, save_request
from hotset.commands.dispatch.state cimport recycle
from hotset.commands.dispatch.values cimport prepare_values, reply_deferred
from hotset.commands.stats.stopwatch cimport count_untimed, lap, leave_untimed
from hotset.engine.base.buffer cimport discard, extend
from hotset.engine.base.clock cimport monotonic_ns
from hotset.engine.journal.writer cimport set_author
from hotset.engine.shards.prefetch cimport begin_prefetch
from hotset.engine.shards.transaction cimport (
    DONE, NO_ROOM, NOT_AN_INTEGER, OUT_OF_MEMORY, OUT_OF_RANGE, Status, Transaction, shard_of,
    transact,
)
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport Key, ShardSet, StoreView, make_key

from hotset.commands.dispatch.parking import run_to_end
from hotset.commands.dispatch.refusals import error_reply
from hotset.commands.dispatch.results import Retry
from hotset.commands.dispatch.table import Flag


cdef struct Attempt:
    void* client
    Handler handler
    const Arguments* arguments
    size_t reply_start


cdef void prepare(Client client, Request* request) noexcept nogil:
    """Find the command and hash its first key. This changes nothing, so it can run ahead."""
    cdef const Spec* spec = find_spec(client.dialect, request.words[0])
    if spec != NULL and spec.subcommand_count and request.count > 1:
        spec = find_subcommand(spec, request.words[1])
    request.spec, request.recurs = spec, False
    if spec != NULL and spec.key_step and request.count > spec.first_key:
        request.key = make_key(client.transaction.store, 0, request.words[spec.first_key])
        request.ahead = begin_prefetch(&request.key, spec.writes)


cdef list words_of(Client client, const Request* request):
    cdef size_t i
    if client.scratch.words:
        return list(<object>client.scratch.words)
    return [request.words[i].data[:request.words[i].length] for i in range(request.count)]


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
            limit = client.limits.max_value_size if request.spec.writes else SIZE_MAX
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
    cdef Key* keys = <Key*>extend(&client.scratch.keys, arguments.key_count * sizeof(Key))
    cdef ShardSet shards = 0
    cdef size_t i
    arguments.keys = keys
    for i in range(arguments.key_count if keys else 0):
        keys[i] = make_key(client.transaction.store, client.db.number, key_name(request, i))
        begin_prefetch(&keys[i], request.spec.writes)
        shards |= shard_of(&keys[i])
    return shards


cdef inline Status attempt(Transaction* transaction, void* context) noexcept nogil:
    """Run a handler once. If it lacked room it will run again, so take back what it wrote."""
    cdef const Attempt* given = <const Attempt*>context
    cdef Status status = given.handler(<Client>given.client, given.arguments)
    if status == NO_ROOM:
        (<Client>given.client).reply.output.end = given.reply_start
        recycle(&(<Client>given.client).scratch.handler)
        recycle(&(<Client>given.client).scratch.deferred)
    return status


cdef void run_handler(Client client, Request* request) noexcept nogil:
    cdef Arguments arguments = Arguments(
        request.words, request.count, &request.key, key_count(request), NULL
    )
    cdef const Spec* spec = request.spec
    cdef const StoreView* store = client.transaction.store
    cdef ShardSet shards = 0
    if arguments.key_count == 1:
        shards = shard_of(&request.key)
    elif arguments.key_count:
        shards = hash_keys(client, request, &arguments)
    cdef bint compresses = spec.first_value != 0 and request.size > store.compress_over
    if compresses:
        prepare_values(client, &arguments, spec.first_value, spec.key_step, request.size)
    cdef size_t reply_start = client.reply.output.end
    cdef Attempt given = Attempt(<void*>client, spec.handler, &arguments, reply_start)
    cdef Status status = OUT_OF_MEMORY
    if arguments.keys:
        status = transact(&client.transaction, shards, client.nesting, True, attempt, &given)
    if client.scratch.deferred.end or client.scratch.deferred.failed:
        status = reply_deferred(client) if status == DONE else status
        recycle(&client.scratch.deferred)
    recycle(&client.scratch.handler)
    if arguments.key_count > 1:
        recycle(&client.scratch.keys)
    if compresses:
        recycle(&client.scratch.prepared)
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
    client.dispatcher.observe(client, command, words, elapsed)
    client.stopwatch.started_ns = monotonic_ns()
    return 0


cdef void observe_native(Client client, const Request* request, int64_t elapsed) noexcept with gil:
    observe(client, command_of(request.spec), words_of(client, request), elapsed)


cdef int finish(Client client, object command, list words, object result) except -1:
    cdef size_t errors = client.reply.errors
    client.reply.result(result)
    cdef int64_t elapsed = lap(&client.stopwatch, command.number, client.reply.errors != errors)
    return observe(client, command, words, elapsed) if is_notable(client, elapsed) else 0


cdef int park(Client client, object coroutine, object command, list words, bint repeats) except -1:
    cdef Parked parked = Parked.__new__(Parked)
    parked.coroutine, parked.repeats = coroutine, repeats
    parked.command, parked.words = command, words
    client.parked = parked
    return 0


cdef int finish_parked(Client client, object result) except -1:
    cdef Parked parked = client.parked
    client.parked = None
    if parked.repeats:
        return 0
    if Flag.BLOCKING in parked.command.flags:
        client.stopwatch.started_ns = monotonic_ns()
    return finish(client, parked.command, parked.words, result)


cdef object invoke(Client client, object handler, list arguments):
    """The reply, or a coroutine that will give it."""
    try:
        return handler(client, *arguments)
    except Exception as error:
        return error_reply(error)


cdef void run_python(Client client, const Request* request) noexcept with gil:
    cdef size_t reply_start = client.reply.output.end
    try:
        command, words = command_of(request.spec), words_of(client, request)
        handler = client.dispatcher.handlers[request.spec.number]
        result = invoke(client, handler, words[request.spec.name_words:])
        if type(result) is not CoroutineType:
            finish(client, command, words, result)
        elif client.nesting:
            finish(client, command, words, run_to_end(result))
        else:
            park(client, result, command, words, False)
    except Exception as error:
        client.reply.output.end = reply_start
        client.reply.result(error_reply(error))
        count_refusal(client, request)


cdef bint refuse(Client client, const Request* request) noexcept with gil:
    """Return whether there was a reason to."""
    try:
        error = client.dispatcher.refusal(client, words_of(client, request))
    except MemoryError as shortage:
        error = error_reply(shortage)
    if error is not None:
        client.reply.result(error)
        count_refusal(client, request)
    return error is not None


cdef bint divert(Client client, const Request* request) noexcept with gil:
    """Return whether the cluster has refused, put off or forwarded the request."""
    try:
        command, words = command_of(request.spec), words_of(client, request)
        result = client.dispatcher.router.divert(client, command, words)
    except Exception as error:
        result = error_reply(error)
    if type(result) is Retry:
        park(client, result.wait, command, words, True)
    elif type(result) is CoroutineType:
        park(client, result, command, words, False)
    elif result is not None:
        client.reply.result(result)
        count_refusal(client, request)
    return result is not None


cdef void count_refusal(Client client, const Request* request) noexcept nogil:
    count_untimed(&client.stopwatch)
    if request.spec:
        client.stopwatch.histograms[request.spec.number].rejected += 1
    client.multi.is_aborted = True
    client.stopwatch.started_ns = monotonic_ns()


cdef void enqueue(Client client, const Request* request) noexcept nogil:
    if not request.spec.may_be_queued and refuse(client, request):
        return
    if not client.multi.is_aborted:
        save_request(&client.multi.queue, request)
        client.multi.count += 1
    if client.multi.queue.failed or client.multi.queue.end > client.limits.max_request_size:
        discard(&client.multi.queue)
        client.reply.error("ERR the transaction is over max-request-size")
        count_refusal(client, request)
    else:
        client.reply.status("QUEUED")


cdef bint track(Client client, const Request* request) noexcept with gil:
    try:
        words = words_of(client, request)
        client.tracking.before(command_of(request.spec), words, client.nesting != 0)
        set_author(client.tracking.author)
    except Exception as error:
        client.reply.result(error_reply(error))
        return False
    return True


cdef inline bint may_share_timing(Client client, const Request* request) noexcept nogil:
    """Whether the next request is of the same command, and nobody is watching this one."""
    return request.recurs and not (
        client.nesting or client.tracking is not None or client.limits.is_monitored
    )


cdef inline void run_native(Client client, Request* request) noexcept nogil:
    cdef const Spec* spec = request.spec
    cdef size_t start = client.reply.output.end, errors = client.reply.errors
    request.key.database = client.db.number
    cdef bint needs_lock = spec.shortcut == NULL or client.nesting or request.ahead.will_touch
    if needs_lock or not spec.shortcut(client, &request.key):
        client.reply.output.end = start
        run_handler(client, request)
    cdef bint failed = client.reply.errors != errors
    if not failed and may_share_timing(client, request):
        if leave_untimed(&client.stopwatch, spec.number, client.limits.slow_nanoseconds):
            return
    cdef int64_t elapsed = lap(&client.stopwatch, spec.number, failed)
    if is_notable(client, elapsed):
        observe_native(client, request, elapsed)


cdef void run(Client client, Request* request) noexcept nogil:
    """For a request that has passed the checks."""
    cdef bint is_tracked = client.tracking is not None
    client.traffic.command_name = <const char*>request.spec.name
    client.has_written |= request.spec.writes
    if is_tracked and not track(client, request):
        return
    if request.spec.handler:
        run_native(client, request)
    else:
        run_python(client, request)
    if is_tracked and not client.nesting:
        set_author(0)


cdef inline bint may_be_refused(Client client, const Request* request) noexcept nogil:
    cdef const Spec* spec = request.spec
    return (
        not spec
        or (request.count != spec.arity if spec.arity > 0 else request.count < -spec.arity)
        or (spec.needs_auth and not client.authenticated)
        or (client.limits.is_loading and spec.needs_data)
        or (client.limits.refuses_writes and spec.writes)
        or (client.is_subscribed and client.reply.version == 2 and not spec.suits_subscribers)
    )


cdef void execute(Client client, Request* request) noexcept nogil:
    """Write the request's reply, or park the client."""
    client.traffic.commands += 1
    if may_be_refused(client, request):
        if refuse(client, request):
            return
        client.has_strict_reply |= client.limits.refuses_writes and request.spec.only_removes
    if request.size > min(client.limits.max_key_size, client.limits.max_value_size):
        if not request.spec.takes_any_size and reject_oversized(client, request):
            count_refusal(client, request)
            return
    if client.limits.served is not None and not is_local(client, request):
        if divert(client, request):
            return
    if client.multi.is_open and request.spec.is_queued:
        enqueue(client, request)
    else:
        run(client, request)
