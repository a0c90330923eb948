"""The EXPIRE and TTL families."""

from libc.stdint cimport INT64_MAX, INT64_MIN, uint64_t
from libc.stdio cimport snprintf

from hotset.commands.dispatch.handler cimport Arguments, is_word, reject, reject_naming_command
from hotset.commands.dispatch.native_table cimport native
from hotset.engine.base.clock cimport Clock, now, shifted, time_left, unix_now, wall_lead
from hotset.engine.base.digits cimport parse_integer
from hotset.engine.base.machine cimport add_overflows
from hotset.engine.base.wheel cimport NEVER
from hotset.engine.entries.entry cimport Entry, deadline_of
from hotset.engine.shards.shard cimport find
from hotset.engine.shards.transaction cimport DONE, Status
from hotset.engine.shards.writes cimport set_deadline

from hotset.commands.dispatch.table import FAST, FIRST, READ, WRITE, Family


cdef enum:  # conditions on the present deadline
    IF_NONE = 1
    IF_ANY = 2
    IF_LATER = 4
    IF_EARLIER = 8


cdef bint read_deadline(
    Client client, Bytes word, unsigned form, Time least, Time* deadline
) noexcept nogil:
    """Convert a client's time to the store's clock, or write an error and return False."""
    cdef Clock* clock = &client.transaction.store.clock
    cdef Time time = 0, unix_time = 0, unit = 1000 if form & SECONDS else 1
    if not parse_integer(word, &time):
        reject(client, "ERR value is not an integer or out of range")
        return False
    cdef bint is_at_once = time <= 0  # even in a transaction, where the time stands still
    if time >= least and INT64_MIN // unit <= time <= INT64_MAX // unit:
        if form & UNIX_TIME:
            deadline[0] = shifted(time * unit, -wall_lead(clock))
            return True
        # As in Redis, the deadline must fit in 64 bits as a Unix time.
        if not add_overflows(unix_now(clock), time * unit, &unix_time):
            deadline[0] = 0 if is_at_once else shifted(now(clock), time * unit)
            return True
    reject_naming_command(client, "invalid expire time in")
    return False


cdef unsigned condition_named(Bytes word) noexcept nogil:
    return (
        IF_NONE * is_word(word, "nx")
        | IF_ANY * is_word(word, "xx")
        | IF_LATER * is_word(word, "gt")
        | IF_EARLIER * is_word(word, "lt")
    )


cdef Status reject_option(Client client, Bytes option) noexcept nogil:
    cdef char error[128]
    cdef int length = min(option.length, <size_t>100), i
    length = snprintf(error, sizeof(error), "ERR Unsupported option %.*s", length, option.data)
    for i in range(length):
        if not b" " <= error[i] <= b"~":
            error[i] = b" "
    return reject(client, error)


cdef bint allows(unsigned conditions, Time present, Time wanted) noexcept nogil:
    return not (
        conditions & IF_NONE and present != NEVER
        or conditions & IF_ANY and present == NEVER
        or conditions & IF_LATER and wanted <= present
        or conditions & IF_EARLIER and wanted >= present
    )


cdef Status change_deadline(
    Client client, const Arguments* arguments, unsigned conditions, Time deadline
) noexcept nogil:
    cdef Entry* entry = find(arguments.keys)
    cdef bint changes = entry and allows(conditions, deadline_of(entry), deadline)
    client.reply.integer(changes)
    return set_deadline(&client.transaction, arguments.keys, entry, deadline) if changes else DONE


cdef Status expire_in_form(Client client, const Arguments* arguments, unsigned form) noexcept nogil:
    cdef unsigned conditions = 0
    cdef Time deadline = 0
    cdef size_t i
    for i in range(3, arguments.count):
        if not condition_named(arguments.words[i]):
            return reject_option(client, arguments.words[i])
        conditions |= condition_named(arguments.words[i])
    if conditions & IF_NONE and conditions != IF_NONE:
        return reject(client, "ERR NX and XX, GT or LT options at the same time are not compatible")
    if conditions & IF_LATER and conditions & IF_EARLIER:
        return reject(client, "ERR GT and LT options at the same time are not compatible")
    if not read_deadline(client, arguments.words[2], form, INT64_MIN, &deadline):
        return DONE
    return change_deadline(client, arguments, conditions, deadline)


cdef Status report_in_form(Client client, const Arguments* arguments, unsigned form) noexcept nogil:
    cdef Clock* clock = &client.transaction.store.clock
    cdef Entry* entry = find(arguments.keys)
    if not entry or deadline_of(entry) == NEVER:
        client.reply.integer(-1 if entry else -2)
        return DONE
    cdef uint64_t time = (
        shifted(deadline_of(entry), wall_lead(clock))
        if form & UNIX_TIME
        else time_left(clock, deadline_of(entry))
    )
    client.reply.integer((time + 500) // 1000 if form & SECONDS else time)
    return DONE


cdef Status expire(Client client, const Arguments* arguments) noexcept nogil:
    return expire_in_form(client, arguments, SECONDS)


cdef Status pexpire(Client client, const Arguments* arguments) noexcept nogil:
    return expire_in_form(client, arguments, MILLISECONDS)


cdef Status expireat(Client client, const Arguments* arguments) noexcept nogil:
    return expire_in_form(client, arguments, UNIX_TIME | SECONDS)


cdef Status pexpireat(Client client, const Arguments* arguments) noexcept nogil:
    return expire_in_form(client, arguments, UNIX_TIME | MILLISECONDS)


cdef Status persist(Client client, const Arguments* arguments) noexcept nogil:
    return change_deadline(client, arguments, IF_ANY, NEVER)


cdef Status ttl(Client client, const Arguments* arguments) noexcept nogil:
    return report_in_form(client, arguments, SECONDS)


cdef Status pttl(Client client, const Arguments* arguments) noexcept nogil:
    return report_in_form(client, arguments, MILLISECONDS)


cdef Status expiretime(Client client, const Arguments* arguments) noexcept nogil:
    return report_in_form(client, arguments, UNIX_TIME | SECONDS)


cdef Status pexpiretime(Client client, const Arguments* arguments) noexcept nogil:
    return report_in_form(client, arguments, UNIX_TIME | MILLISECONDS)


declare = Family("generic").declare
for syntax, handler, summary in [
    ("EXPIRE key seconds", native(expire), "Set a key's TTL in seconds."),
    ("PEXPIRE key milliseconds", native(pexpire), "Set a key's TTL in milliseconds."),
    ("EXPIREAT key unix-seconds", native(expireat), "Set a key's deadline in seconds."),
    ("PEXPIREAT key unix-milliseconds", native(pexpireat), "Set a key's deadline in milliseconds."),
]:
    declare(
        f"{syntax} [NX | XX | GT | LT]", handler, summary, arity=-3, keys=FIRST, flags=WRITE | FAST
    )
for syntax, handler, summary in [
    ("TTL key", native(ttl), "Get the seconds that a key has left."),
    ("PTTL key", native(pttl), "Get the milliseconds that a key has left."),
    ("EXPIRETIME key", native(expiretime), "Get a key's deadline in Unix seconds."),
    ("PEXPIRETIME key", native(pexpiretime), "Get a key's deadline in Unix milliseconds."),
]:
    declare(syntax, handler, summary, arity=2, keys=FIRST, flags=READ | FAST)
declare(
    "PERSIST key", native(persist), "Remove a key's deadline.",
    arity=2, keys=FIRST, flags=WRITE | FAST,
)
