"""Getting and setting whole values."""

from libc.stdint cimport int64_t

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.handler cimport (
    Arguments, is_word, reject, reject_arity, reject_syntax,
)
from hotset.commands.dispatch.native_table cimport native
from hotset.commands.dispatch.reply cimport ARRAY
from hotset.commands.dispatch.values cimport reply_value, value_at
from hotset.commands.redis.expiry cimport MILLISECONDS, SECONDS, UNIX_TIME, read_deadline
from hotset.engine.base.buffer cimport Bytes, extend
from hotset.engine.base.clock cimport deadline_after
from hotset.engine.base.digits cimport parse_integer
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.entry cimport Entry, deadline_of, kind_of
from hotset.engine.entries.value cimport KIND_INTEGER, Value, is_compressed, make_value
from hotset.engine.journal.causes cimport BY_SET_KEEPING_TTL
from hotset.engine.shards.conditions cimport (
    ALWAYS, IF_ABSENT, IF_EQUAL, IF_PRESENT, Condition, ConditionKind, condition_of, put_if,
)
from hotset.engine.shards.seqlock_read cimport (
    ABSENT, FOUND, Lookup, SeqlockRead, begin_read, validate_read,
)
from hotset.engine.shards.shard cimport delete, fetch, find
from hotset.engine.shards.transaction cimport DONE, NOT_AN_INTEGER, OUT_OF_MEMORY, Status, end_step
from hotset.engine.shards.writes cimport Item, put_many, set_deadline
from hotset.engine.store.layout cimport Key

from hotset.commands.dispatch.table import (
    ALL, FAST, FIRST, PAIRS, READ, REMOVE, STORE, VALUES, WRITE, Family, Flag,
)


cdef enum:  # besides the forms of a time
    UNSTATED = -1
    KEEP_TTL = -2
    NO_TTL = -3

cdef struct Options:
    Condition condition
    bint get
    int expiry
    const Bytes* time


cdef int expiry_named(Bytes word, bint for_set) noexcept nogil:
    if is_word(word, "ex"):
        return SECONDS
    if is_word(word, "px"):
        return MILLISECONDS
    if is_word(word, "exat"):
        return UNIX_TIME | SECONDS
    if is_word(word, "pxat"):
        return UNIX_TIME | MILLISECONDS
    if for_set:
        return KEEP_TTL if is_word(word, "keepttl") else UNSTATED
    return NO_TTL if is_word(word, "persist") else UNSTATED


cdef ConditionKind condition_named(Bytes word) noexcept nogil:
    if is_word(word, "nx"):
        return IF_ABSENT
    if is_word(word, "xx"):
        return IF_PRESENT
    return IF_EQUAL if is_word(word, "ifeq") else ALWAYS


cdef bint read_options(const Arguments* arguments, bint for_set, Options* options) noexcept nogil:
    """Read the options of SET or GETEX. Most may be repeated, but not contradicted."""
    cdef const Bytes* word = arguments.words + (3 if for_set else 2)
    cdef const Bytes* end = arguments.words + arguments.count
    cdef ConditionKind condition
    cdef int expiry
    while word < end:
        expiry = expiry_named(word[0], for_set)
        condition = condition_named(word[0]) if for_set and expiry == UNSTATED else ALWAYS
        if expiry != UNSTATED and options.expiry in (UNSTATED, expiry):
            options.expiry = expiry
            if expiry >= 0:
                word += 1
                options.time = word
        elif condition != ALWAYS and options.condition.kind in (ALWAYS, condition):
            if options.condition.value:
                return False
            options.condition.kind = condition
            if condition == IF_EQUAL:
                word += 1
                options.condition.value = word
        elif for_set and is_word(word[0], "get"):
            options.get = True
        else:
            return False
        word += 1
    return word == end


cdef inline Time default_deadline(Client client) noexcept nogil:
    return deadline_after(&client.transaction.store.clock, client.limits.default_ttl)


cdef Status set_with(
    Client client, const Arguments* arguments, Value value, Options options
) noexcept nogil:
    cdef const Key* key = arguments.keys
    cdef Time deadline = NEVER
    if options.time and not read_deadline(client, options.time[0], options.expiry, 1, &deadline):
        return DONE
    cdef Entry* old = fetch(key) if options.get else find(key)
    if options.expiry == KEEP_TTL and old:
        deadline, value.cause = deadline_of(old), BY_SET_KEEPING_TTL
    elif not options.time:
        deadline = default_deadline(client)
    if options.get:
        reply_value(client, key, old)
    cdef bint is_stored = False
    cdef Status status = put_if(
        &client.transaction, key, old, &value, deadline, &options.condition, &is_stored
    )
    if options.get:
        return status
    if is_stored:
        client.reply.status("OK")
    else:
        client.reply.null()
    return status


cdef Status set_(Client client, const Arguments* arguments) noexcept nogil:
    cdef Options options = Options(condition_of(ALWAYS), False, UNSTATED, NULL)
    if not read_options(arguments, True, &options):
        return reject_syntax(client)
    return set_with(client, arguments, value_at(arguments, 2), options)


cdef Status setint(Client client, const Arguments* arguments) noexcept nogil:
    cdef Options options = Options(condition_of(ALWAYS), False, UNSTATED, NULL)
    cdef int64_t number = 0
    if not read_options(arguments, True, &options):
        return reject_syntax(client)
    if not parse_integer(arguments.words[2], &number):
        return NOT_AN_INTEGER
    return set_with(client, arguments, make_value(arguments.words[2], KIND_INTEGER), options)


cdef Status setex(Client client, const Arguments* arguments) noexcept nogil:
    cdef Options options = Options(condition_of(ALWAYS), False, SECONDS, &arguments.words[2])
    return set_with(client, arguments, value_at(arguments, 3), options)


cdef Status psetex(Client client, const Arguments* arguments) noexcept nogil:
    cdef Options options = Options(condition_of(ALWAYS), False, MILLISECONDS, &arguments.words[2])
    return set_with(client, arguments, value_at(arguments, 3), options)


cdef Status getset(Client client, const Arguments* arguments) noexcept nogil:
    cdef Options options = Options(condition_of(ALWAYS), True, UNSTATED, NULL)
    return set_with(client, arguments, value_at(arguments, 2), options)


cdef Status setnx(Client client, const Arguments* arguments) noexcept nogil:
    cdef const Key* key = arguments.keys
    cdef Value value = value_at(arguments, 2)
    cdef Condition if_absent = condition_of(IF_ABSENT)
    cdef Time deadline = default_deadline(client)
    cdef bint is_stored = False
    cdef Status status = put_if(
        &client.transaction, key, find(key), &value, deadline, &if_absent, &is_stored
    )
    client.reply.integer(is_stored)
    return status


cdef Status store_pairs(Client client, const Arguments* arguments) noexcept nogil:
    cdef Item* items = <Item*>extend(&client.scratch.handler, arguments.key_count * sizeof(Item))
    cdef size_t i
    if not items:
        return OUT_OF_MEMORY
    for i in range(arguments.key_count):
        items[i] = Item(arguments.keys[i], value_at(arguments, 2 + 2 * i), 0)
    return put_many(&client.transaction, items, arguments.key_count, default_deadline(client))


cdef Status mset(Client client, const Arguments* arguments) noexcept nogil:
    if arguments.count % 2 == 0:
        return reject_arity(client)
    client.reply.status("OK")
    return store_pairs(client, arguments)


cdef Status msetnx(Client client, const Arguments* arguments) noexcept nogil:
    cdef size_t i
    if arguments.count % 2 == 0:
        return reject_arity(client)
    for i in range(arguments.key_count):
        if find(&arguments.keys[i]):
            client.reply.integer(0)
            return DONE
        end_step(&client.transaction, arguments.keys[i].shard)
    client.reply.integer(1)
    return store_pairs(client, arguments)


cdef Status get(Client client, const Arguments* arguments) noexcept nogil:
    reply_value(client, arguments.keys, fetch(arguments.keys))
    return DONE


cdef bint get_unlocked(Client client, const Key* key) noexcept nogil:
    cdef SeqlockRead read
    cdef Lookup lookup = begin_read(key, &read)
    if lookup == ABSENT:
        client.reply.null()
    elif lookup == FOUND and not is_compressed(&read.head.entry):
        client.reply.string(read.raw)
    else:
        return False
    return validate_read(key, &read, lookup, client.scratch.processor)


cdef Status getdel(Client client, const Arguments* arguments) noexcept nogil:
    reply_value(client, arguments.keys, fetch(arguments.keys))
    delete(arguments.keys)
    return DONE


cdef Status gettyped(Client client, const Arguments* arguments) noexcept nogil:
    cdef Entry* entry = fetch(arguments.keys)
    if entry:
        client.reply.collection(ARRAY, 2)
        client.reply.integer(kind_of(entry))
    reply_value(client, arguments.keys, entry)
    return DONE


cdef Status getdeltyped(Client client, const Arguments* arguments) noexcept nogil:
    gettyped(client, arguments)
    delete(arguments.keys)
    return DONE


cdef Status getex(Client client, const Arguments* arguments) noexcept nogil:
    cdef Options options = Options(condition_of(ALWAYS), False, UNSTATED, NULL)
    cdef Time deadline = NEVER
    if not read_options(arguments, False, &options):
        return reject_syntax(client)
    if options.time and not read_deadline(client, options.time[0], options.expiry, 1, &deadline):
        return DONE
    cdef Entry* entry = fetch(arguments.keys)
    reply_value(client, arguments.keys, entry)
    if not entry or options.expiry == UNSTATED:
        return DONE
    return set_deadline(&client.transaction, arguments.keys, entry, deadline)


cdef Status mget(Client client, const Arguments* arguments) noexcept nogil:
    cdef size_t start = client.reply.output.end, length = 0, i
    client.reply.collection(ARRAY, arguments.key_count)
    for i in range(arguments.key_count):
        if max(client.reply.output.end - start, length) > client.limits.max_unread:
            client.reply.output.end, client.scratch.deferred.end = start, 0
            return reject(client, "ERR the reply would pass max-unread; ask for fewer keys")
        length += reply_value(client, &arguments.keys[i], fetch(&arguments.keys[i]))
        end_step(&client.transaction, arguments.keys[i].shard)
    return DONE


EXPIRY = "EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds"
declare = Family("string").declare
declare(
    "GET key", native(get, get_unlocked), "Get a key's value.",
    arity=2, keys=FIRST, flags=READ | FAST | VALUES,
)
declare(
    "GETDEL key", native(getdel), "Get a key's value, and delete the key.",
    arity=2, keys=FIRST, flags=REMOVE | FAST | VALUES,
)
declare(
    "GETTYPED key", native(gettyped),
    "Get the kind of a key's value, and the value. Only hotset has it.",
    arity=2, keys=FIRST, flags=READ | FAST,
)
declare(
    "GETDELTYPED key", native(getdeltyped),
    "Do as GETTYPED, and delete the key. Only hotset has it.",
    arity=2, keys=FIRST, flags=WRITE | FAST,
)
declare(
    f"GETEX key [{EXPIRY} | PERSIST]", native(getex), "Get a key's value, and change its TTL.",
    arity=-2, keys=FIRST, flags=WRITE | FAST | VALUES,
)
declare(
    "MGET key [key ...]", native(mget), "Get the values of several keys at one moment.",
    arity=-2, keys=ALL, flags=READ | FAST | VALUES,
)
declare(
    f"SET key value [NX | XX | IFEQ expected] [GET] [{EXPIRY} | KEEPTTL]", native(set_),
    "Set a key's value.", arity=-3, keys=FIRST, flags=STORE | Flag.MAY_GET, value=2,
)
declare(
    f"SETINT key integer [NX | XX | IFEQ expected] [GET] [{EXPIRY} | KEEPTTL]", native(setint),
    "Set a key to a value of the integer kind. Only hotset has it.",
    arity=-3, keys=FIRST, flags=STORE,
)
declare(
    "SETNX key value", native(setnx), "Set a key's value if it has none.",
    arity=3, keys=FIRST, flags=STORE | FAST, value=2,
)
declare(
    "SETEX key seconds value", native(setex), "Set a key's value, and its TTL in seconds.",
    arity=4, keys=FIRST, flags=STORE, value=3,
)
declare(
    "PSETEX key milliseconds value", native(psetex),
    "Set a key's value, and its TTL in milliseconds.", arity=4, keys=FIRST, flags=STORE, value=3,
)
declare(
    "GETSET key value", native(getset), "Set a key's value, and get the old one.",
    arity=3, keys=FIRST, flags=STORE | FAST | VALUES, value=2,
)
declare(
    "MSET key value [key value ...]", native(mset), "Set several keys at one moment.",
    arity=-3, keys=PAIRS, flags=STORE, value=2,
)
declare(
    "MSETNX key value [key value ...]", native(msetnx), "Set several keys if none of them exists.",
    arity=-3, keys=PAIRS, flags=STORE, value=2,
)
