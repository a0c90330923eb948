"""Takes a parsed request to its command: checks it, locks its shards, and runs it."""

from inspect import iscoroutine

from libc.stdint cimport SIZE_MAX, int64_t
from libc.stdio cimport snprintf
from libc.string cimport memcpy

from hotset.commands.meter cimport Dial, count_call
from hotset.commands.native cimport Arguments, Native, lowered
from hotset.commands.values cimport prepare_values, reply_deferred
from hotset.engine.buffer cimport Buffer, discard, extend
from hotset.engine.clock cimport monotonic_ns
from hotset.engine.failures cimport check
from hotset.engine.layout cimport ShardSet, make_key
from hotset.engine.lookahead cimport look_ahead
from hotset.engine.transaction cimport (
    DONE, NO_ROOM, NOT_AN_INTEGER, OUT_OF_MEMORY, OUT_OF_RANGE, TIMED_OUT, Status, begin, end,
    shard_of,
)

from hotset.commands.catalog import COMMANDS
from hotset.commands.invoke import error_reply, invoke, refusal, resolve
from hotset.commands.results import CommandError
from hotset.commands.table import NO_AUTH, WRITE, every_command


cdef enum:
    ROUTES = 512  # a hash table, kept mostly empty so that a name is found at the first try
    LARGEST_IDLE_BUFFER = 16 * 1024

cdef Route routes[ROUTES]
cdef list numbered_commands = every_command()


cdef inline Route* slot_for(Bytes name) noexcept nogil:
    """The name's route, or else the empty slot where it would go."""
    cdef size_t position = 0, i
    for i in range(name.length):
        position = position * 31 + (name.data[i] | 0x20)
    while routes[position % ROUTES].name_length and not is_named(&routes[position % ROUTES], name):
        position += 1
    return &routes[position % ROUTES]


cdef inline bint is_named(const Route* route, Bytes name) noexcept nogil:
    cdef size_t i
    if route.name_length != name.length:
        return False
    for i in range(name.length):
        if lowered(name.data[i]) != route.name[i]:
            return False
    return True


cdef int add_route(bytes name, command) except -1:
    if len(name) > LONGEST_NAME or len(COMMANDS) > ROUTES // 2:
        raise ValueError(f"the dispatch table has no room for {command.name}")
    cdef Route* route = slot_for(Bytes(name, len(name)))
    memcpy(route.name, <const char*>name, len(name))
    route.name_length = len(name)
    route.number = command.number
    route.arity = command.arity
    route.first_value = command.value
    route.first_key, route.last_key, route.key_step = command.keys
    route.writes = WRITE in command.flags
    route.needs_auth = NO_AUTH not in command.flags
    if isinstance(command.handler, Native):
        route.handler = (<Native>command.handler).handler
    return 0


for name, command in COMMANDS.items():
    add_route(name, command)


cdef const Route* route_named(Bytes name) noexcept nogil:
    if name.length > LONGEST_NAME:
        return NULL
    cdef Route* route = slot_for(name)
    return route if route.name_length else NULL


cdef void prepare(Client client, Request* request) noexcept nogil:
    """Find the command and hash its first key. This changes nothing, so it can run ahead."""
    cdef const Route* route = route_named(request.words[0])
    request.route = route
    if route != NULL and route.key_step and request.count > route.first_key:
        request.key = make_key(client.transaction.store, 0, request.words[route.first_key])
        request.ahead = look_ahead(&request.key)


cdef inline size_t key_count(const Request* request) noexcept nogil:
    cdef const Route* route = request.route
    if route.last_key == route.first_key:
        return route.key_step
    cdef size_t last = route.last_key if route.last_key > 0 else request.count + route.last_key
    return (last - route.first_key) // route.key_step + 1


cdef bint is_key(const Request* request, size_t position) noexcept nogil:
    cdef const Route* route = request.route
    return (
        route.key_step
        and position >= route.first_key
        and (position - route.first_key) % route.key_step == 0
        and (position - route.first_key) // route.key_step < key_count(request)
    )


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
    cdef const Bytes* names = request.words + request.route.first_key
    cdef ShardSet shards = 0
    cdef size_t i
    arguments.keys = keys
    for i in range(arguments.key_count if keys else 0):
        keys[i] = make_key(
            client.transaction.store, client.db.number, names[i * request.route.key_step]
        )
        look_ahead(&keys[i])
        shards |= shard_of(&keys[i])
    return shards


cdef inline void recycle(Buffer* buffer) noexcept nogil:
    if buffer.capacity > LARGEST_IDLE_BUFFER or buffer.failed:
        discard(buffer)
    buffer.end = 0


cdef inline void run_native(Client client, Request* request) noexcept nogil:
    cdef Arguments arguments = Arguments(
        request.words, request.count, &request.key, key_count(request), NULL
    )
    cdef const Route* route = request.route
    cdef ShardSet shards = 0
    if arguments.key_count == 1:
        request.key.database = client.db.number
        shards = shard_of(&request.key)
    elif arguments.key_count:
        shards = hash_keys(client, request, &arguments)
    if request.size > client.transaction.store.compress_over and route.first_value:
        prepare_values(client, &arguments, route.first_value, route.key_step, request.size)
    cdef size_t reply_start = client.reply.output.end
    cdef Status status = NO_ROOM if arguments.keys else OUT_OF_MEMORY
    while status == NO_ROOM:
        client.reply.output.end = reply_start
        status = TIMED_OUT
        if begin(&client.transaction, shards, True):
            status = route.handler(client, &arguments)
            end(&client.transaction)
        if client.deferred.end or client.deferred.failed:
            status = reply_deferred(client) if status == DONE else status
            recycle(&client.deferred)
        recycle(&client.scratch)
    recycle(&client.keys)
    recycle(&client.prepared)
    if status != DONE:
        client.reply.output.end = reply_start
        report(client, status)


cdef void report(Client client, Status status) noexcept with gil:
    try:
        check(client.transaction.store, status)
    except Exception as error:
        is_plain = status in (NOT_AN_INTEGER, OUT_OF_RANGE)
        client.reply.result(CommandError(f"ERR {error}") if is_plain else error_reply(error))


cdef list words_of(const Request* request):
    cdef size_t i
    return [request.words[i].data[:request.words[i].length] for i in range(request.count)]


cdef inline int64_t stop_clock(Client client, unsigned number, size_t errors) noexcept nogil:
    """Time the command. The next one starts now, which halves the readings of the clock."""
    cdef int64_t elapsed = max(monotonic_ns() - client.started_ns, 1)
    client.started_ns += elapsed
    count_call(&client.meter.dials[number], elapsed, client.reply.errors != errors)
    return elapsed


cdef inline bint is_notable(Client client, int64_t elapsed) noexcept nogil:
    return client.limits.is_monitored or elapsed >= client.limits.slow_nanoseconds


cdef int observe(Client client, object command, list words, int64_t elapsed) except -1:
    client.host.observer.saw(client, command, words, elapsed)
    client.started_ns = monotonic_ns()
    return 0


cdef void observe_native(Client client, const Request* request, int64_t elapsed) noexcept with gil:
    observe(client, numbered_commands[request.route.number], words_of(request), elapsed)


cdef int finish(Client client, object command, list words, object result) except -1:
    cdef size_t errors = client.reply.errors
    client.reply.result(result)
    cdef int64_t elapsed = stop_clock(client, command.number, errors)
    return observe(client, command, words, elapsed) if is_notable(client, elapsed) else 0


cdef int finish_parked(Client client, object result) except -1:
    (command, words), client.parked_call, client.parked = client.parked_call, None, None
    return finish(client, command, words, result)


cdef void run_python(Client client, const Request* request) noexcept with gil:
    cdef size_t reply_start = client.reply.output.end
    try:
        words = words_of(request)
        command = resolve(words)
        result = invoke(client, command, words)
        if iscoroutine(result):
            client.parked, client.parked_call = result, (command, words)
        else:
            finish(client, command, words, result)
    except Exception as error:
        client.reply.output.end = reply_start
        client.reply.result(error_reply(error))
        count_refusal(client, request)


cdef void refuse(Client client, const Request* request) noexcept with gil:
    try:
        client.reply.result(refusal(words_of(request)))
    except MemoryError as error:
        client.reply.result(error_reply(error))
    count_refusal(client, request)


cdef void count_refusal(Client client, const Request* request) noexcept nogil:
    cdef Dial* dials = client.meter.dials
    if request.route:
        dials[request.route.number].rejected += 1
    client.started_ns = monotonic_ns()


cdef void execute(Client client, Request* request) noexcept nogil:
    """Write the request's reply, or park the client."""
    cdef const Route* route = request.route
    cdef size_t errors = client.reply.errors
    client.commands += 1
    if (
        not route
        or (request.count != route.arity if route.arity > 0 else request.count < -route.arity)
        or route.needs_auth and not client.authenticated
    ):
        refuse(client, request)
        return
    client.command_name = <const char*>route.name
    if request.size > min(client.limits.max_key_size, client.limits.max_value_size):
        if reject_oversized(client, request):
            count_refusal(client, request)
            return
    if not route.handler:
        run_python(client, request)
        return
    run_native(client, request)
    cdef int64_t elapsed = stop_clock(client, route.number, errors)
    if is_notable(client, elapsed):
        observe_native(client, request, elapsed)
