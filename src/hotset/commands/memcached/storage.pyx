"""memcached's commands on keys. Its protocol puts their words in the order declared here."""

from libc.stdint cimport INT64_MAX, UINT32_MAX, uint64_t

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.handler cimport Arguments, reject
from hotset.commands.dispatch.native_table cimport native
from hotset.commands.dispatch.reply cimport Label
from hotset.commands.dispatch.values cimport reply_value, value_at
from hotset.engine.base.buffer cimport Bytes, bytes_at, contents
from hotset.engine.base.clock cimport Clock, deadline_after, shifted, wall_lead
from hotset.engine.base.digits cimport MAX_DIGITS, parse_unsigned, write_unsigned
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.copying cimport copy_value
from hotset.engine.entries.entry cimport Entry, client_flags_of, deadline_of, version_of
from hotset.engine.entries.value cimport KIND_BYTES, KIND_INTEGER, Value, make_value, value_length
from hotset.engine.journal.causes cimport BY_APPEND, BY_INCRBY
from hotset.engine.shards.conditions cimport (
    ALWAYS, IF_ABSENT, IF_PRESENT, IF_SAME_VERSION, Condition, ConditionKind, condition_of, put_if,
)
from hotset.engine.shards.shard cimport delete, fetch, find
from hotset.engine.shards.transaction cimport DONE, Status, end_step
from hotset.engine.shards.writes cimport Splice, give_version, overwrite, put, set_deadline
from hotset.engine.store.layout cimport Key

from hotset.commands.dispatch.table import (
    ALL, FIRST, ITEM_COMMANDS, READ, REMOVE, STORE, VALUES, WRITE, Family, Keys,
)


cdef enum:
    LONGEST_RELATIVE_SECONDS = 30 * 86_400  # past this, an exptime is a Unix time


cdef bint read_exptime(Client client, Bytes word, Time* deadline) noexcept nogil:
    cdef Clock* clock = &client.transaction.store.clock
    cdef bint is_past = word.data[0] == b"-"
    cdef uint64_t seconds = 0
    if not parse_unsigned(bytes_at(word.data + is_past, word.length - is_past), &seconds):
        return False
    cdef Time milliseconds = min(seconds, <uint64_t>INT64_MAX // 1000) * 1000
    if not seconds:
        deadline[0] = deadline_after(clock, client.limits.default_ttl)
    elif is_past:
        deadline[0] = 0
    elif seconds > LONGEST_RELATIVE_SECONDS:
        deadline[0] = shifted(milliseconds, -wall_lead(clock))
    else:
        deadline[0] = deadline_after(clock, milliseconds)
    return True


cdef inline Status answer(Client client, const char* word) noexcept nogil:
    client.reply.status(word)
    return DONE


cdef inline Status store(
    Client client, const Arguments* arguments, ConditionKind kind
) noexcept nogil:
    cdef const Key* key = arguments.keys
    cdef Condition condition = condition_of(kind)
    cdef uint64_t client_flags = 0
    cdef Time deadline = NEVER
    if (
        not parse_unsigned(arguments.words[3], &client_flags)
        or client_flags > UINT32_MAX
        or not read_exptime(client, arguments.words[4], &deadline)
        or (kind == IF_SAME_VERSION and not parse_unsigned(arguments.words[5], &condition.version))
    ):
        return reject(client, "ERR bad command line format")
    cdef Entry* old = find(key)
    cdef Value value = value_at(arguments, 2)
    cdef bint is_stored = False
    value.client_flags = client_flags
    cdef Status status = put_if(
        &client.transaction, key, old, &value, deadline, &condition, &is_stored
    )
    if is_stored:
        client.reply.status("STORED")
    elif kind != IF_SAME_VERSION:
        client.reply.status("NOT_STORED")
    elif old:
        client.reply.status("EXISTS")
    else:
        client.reply.status("NOT_FOUND")
    return status


cdef Status set_(Client client, const Arguments* arguments) noexcept nogil:
    return store(client, arguments, ALWAYS)


cdef Status add(Client client, const Arguments* arguments) noexcept nogil:
    return store(client, arguments, IF_ABSENT)


cdef Status replace(Client client, const Arguments* arguments) noexcept nogil:
    return store(client, arguments, IF_PRESENT)


cdef Status cas(Client client, const Arguments* arguments) noexcept nogil:
    return store(client, arguments, IF_SAME_VERSION)


cdef Status join(Client client, const Arguments* arguments, bint at_end) noexcept nogil:
    cdef const Key* key = arguments.keys
    cdef Entry* old = find(key)
    if not old:
        return answer(client, "NOT_STORED")
    cdef size_t length = value_length(&key.shard.heap.arena, old)
    if length + arguments.words[2].length > client.limits.max_value_size:
        return reject(client, "OOM the value would pass max-value-size")
    cdef Splice splice = Splice(length if at_end else 0, 0, arguments.words[2], BY_APPEND)
    client.reply.status("STORED")
    return overwrite(&client.transaction, key, old, splice, NEVER)


cdef Status append(Client client, const Arguments* arguments) noexcept nogil:
    return join(client, arguments, True)


cdef Status prepend(Client client, const Arguments* arguments) noexcept nogil:
    return join(client, arguments, False)


cdef inline Status retrieve(
    Client client, const Arguments* arguments, bint with_versions, bint touches
) noexcept nogil:
    cdef size_t start = client.reply.output.end, length = 0, i
    cdef Time deadline = NEVER
    cdef Status status = DONE
    cdef const Key* key
    cdef Entry* entry
    if touches and not read_exptime(client, arguments.words[arguments.count - 1], &deadline):
        return reject(client, "ERR invalid exptime argument")
    for i in range(arguments.key_count):
        if length > client.limits.max_unread:
            client.reply.output.end, client.scratch.deferred.end = start, 0
            return reject(client, "ERR the reply would pass max-unread; ask for fewer keys")
        key = &arguments.keys[i]
        if with_versions and (entry := find(key)) and not version_of(entry):
            status = give_version(&client.transaction, key, entry)
        if status == DONE and (entry := fetch(key)):
            client.reply.label = Label(
                key.name, client_flags_of(entry), version_of(entry) if with_versions else 0
            )
            length += reply_value(client, key, entry) + key.name.length
            if touches:
                status = set_deadline(&client.transaction, key, entry, deadline)
        end_step(&client.transaction, key.shard)
        if status != DONE:
            break
    return status


cdef Status get(Client client, const Arguments* arguments) noexcept nogil:
    return retrieve(client, arguments, False, False)


cdef Status gets(Client client, const Arguments* arguments) noexcept nogil:
    return retrieve(client, arguments, True, False)


cdef Status gat(Client client, const Arguments* arguments) noexcept nogil:
    return retrieve(client, arguments, False, True)


cdef Status gats(Client client, const Arguments* arguments) noexcept nogil:
    return retrieve(client, arguments, True, True)


cdef Status touch(Client client, const Arguments* arguments) noexcept nogil:
    cdef Time deadline = NEVER
    if not read_exptime(client, arguments.words[2], &deadline):
        return reject(client, "ERR invalid exptime argument")
    cdef Entry* entry = find(arguments.keys)
    if not entry:
        return answer(client, "NOT_FOUND")
    client.reply.status("TOUCHED")
    return set_deadline(&client.transaction, arguments.keys, entry, deadline)


cdef Status delete_(Client client, const Arguments* arguments) noexcept nogil:
    if delete(arguments.keys):
        return answer(client, "DELETED")
    return answer(client, "NOT_FOUND")


cdef bint read_counter(
    Client client, const Key* key, const Entry* entry, uint64_t* number
) noexcept nogil:
    """As in memcached, it is the value's first word."""
    if copy_value(key, entry, &client.scratch.handler) != DONE:
        return False
    cdef Bytes text = contents(&client.scratch.handler)
    cdef size_t length = 0
    while text.length and text.data[0] in b" \t\r\n":
        text = bytes_at(text.data + 1, text.length - 1)
    while length < text.length and text.data[length] not in b" \t\r\n":
        length += 1
    return parse_unsigned(bytes_at(text.data, length), number)


cdef Status count(Client client, const Arguments* arguments, bint upwards) noexcept nogil:
    """Upwards it wraps at 64 bits, and downwards it stops at zero."""
    cdef const Key* key = arguments.keys
    cdef uint64_t delta = 0, number = 0
    cdef char digits[MAX_DIGITS + 1]
    if not parse_unsigned(arguments.words[2], &delta):
        return reject(client, "ERR invalid numeric delta argument")
    cdef Entry* old = find(key)
    if not old:
        return answer(client, "NOT_FOUND")
    if not read_counter(client, key, old, &number):
        return reject(client, "ERR cannot increment or decrement non-numeric value")
    number = number + delta if upwards else number - min(number, delta)
    cdef size_t length = write_unsigned(digits, number)
    cdef Value value = make_value(
        bytes_at(digits, length), KIND_INTEGER if number <= INT64_MAX else KIND_BYTES
    )
    value.client_flags, value.cause, digits[length] = client_flags_of(old), BY_INCRBY, 0
    client.reply.status(digits)
    return put(&client.transaction, key, old, &value, deadline_of(old))


cdef Status incr(Client client, const Arguments* arguments) noexcept nogil:
    return count(client, arguments, True)


cdef Status decr(Client client, const Arguments* arguments) noexcept nogil:
    return count(client, arguments, False)


declare = Family("memcached", ITEM_COMMANDS).declare
for syntax, handler, summary, value in [
    ("SET key value flags exptime", native(set_), "Store a value.", 2),
    ("ADD key value flags exptime", native(add), "Store a value if the key has none.", 2),
    ("REPLACE key value flags exptime", native(replace), "Store a value if the key has one.", 2),
    ("CAS key value flags exptime unique", native(cas), "Store a value if it is unchanged.", 2),
    ("APPEND key value flags exptime", native(append), "Add to the end of a value.", 0),
    ("PREPEND key value flags exptime", native(prepend), "Add to the start of a value.", 0),
    ("INCR key amount", native(incr), "Add to an unsigned integer.", 0),
    ("DECR key amount", native(decr), "Take from an unsigned integer.", 0),
    ("TOUCH key exptime", native(touch), "Change a key's deadline.", 0),
]:
    declare(
        syntax, handler, summary, arity=len(syntax.split()), keys=FIRST, flags=STORE, value=value
    )
declare("DELETE key", native(delete_), "Delete a key.", arity=2, keys=FIRST, flags=REMOVE)
for name, handler, summary in [
    ("GET", native(get), "Get values."),
    ("GETS", native(gets), "Get values, each with a number for cas."),
]:
    declare(f"{name} key [key ...]", handler, summary, arity=-2, keys=ALL, flags=READ | VALUES)
for name, handler, summary in [
    ("GAT", native(gat), "Get values, and change their deadlines."),
    ("GATS", native(gats), "Get values and their numbers for cas, and change their deadlines."),
]:
    declare(
        f"{name} key [key ...] exptime", handler, summary,
        arity=-3, keys=Keys(1, -2, 1), flags=WRITE | VALUES,
    )
