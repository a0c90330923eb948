"""Adding to numbers. Floats are C long doubles, as in Valkey, so the digits agree."""

from libc cimport errno
from libc.math cimport isinf, isnan
from libc.stdint cimport INT64_MIN, int64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport strtold
from libc.string cimport memcpy

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.handler cimport Arguments, reject
from hotset.commands.dispatch.native_table cimport native
from hotset.engine.base.buffer cimport Bytes, bytes_at, contents
from hotset.engine.base.digits cimport parse_integer
from hotset.engine.entries.copying cimport copy_value
from hotset.engine.entries.entry cimport Entry
from hotset.engine.entries.value cimport KIND_BYTES, Value, make_value, value_length
from hotset.engine.journal.causes cimport BY_INCRBYFLOAT
from hotset.engine.shards.shard cimport find
from hotset.engine.shards.transaction cimport DONE, NOT_AN_INTEGER, Status
from hotset.engine.shards.writes cimport increment, kept_deadline, put
from hotset.engine.store.layout cimport Key

from hotset.commands.dispatch.table import FAST, FIRST, STORE, Family


cdef enum:
    LONGEST_FLOAT = 5 * 1024  # the largest long double has 4,933 digits


cdef Status add(Client client, const Arguments* arguments, int64_t delta) noexcept nogil:
    cdef int64_t total = 0
    cdef Status status = increment(
        &client.transaction, arguments.keys, delta, client.limits.default_ttl, &total
    )
    client.reply.integer(total)
    return status


cdef Status incr(Client client, const Arguments* arguments) noexcept nogil:
    return add(client, arguments, 1)


cdef Status decr(Client client, const Arguments* arguments) noexcept nogil:
    return add(client, arguments, -1)


cdef Status incrby(Client client, const Arguments* arguments) noexcept nogil:
    cdef int64_t delta = 0
    if not parse_integer(arguments.words[2], &delta):
        return NOT_AN_INTEGER
    return add(client, arguments, delta)


cdef Status decrby(Client client, const Arguments* arguments) noexcept nogil:
    cdef int64_t delta = 0
    if not parse_integer(arguments.words[2], &delta):
        return NOT_AN_INTEGER
    if delta == INT64_MIN:
        return reject(client, "ERR decrement would overflow")
    return add(client, arguments, -delta)


cdef bint parse_float(Bytes word, long double* number) noexcept nogil:
    cdef char text[LONGEST_FLOAT]
    cdef char* end = NULL
    if not 0 < word.length < LONGEST_FLOAT or word.data[0] in b" \t\n\v\f\r":
        return False
    memcpy(text, word.data, word.length)
    text[word.length] = 0
    errno.errno = 0
    number[0] = strtold(text, &end)
    cdef bint is_lost = errno.errno == errno.ERANGE and (isinf(number[0]) or number[0] == 0)
    return end == text + word.length and not is_lost and not isnan(number[0])


cdef bint read_float(
    Client client, const Key* key, const Entry* entry, long double* number
) noexcept nogil:
    return (
        value_length(&key.shard.heap.arena, entry) < LONGEST_FLOAT
        and copy_value(key, entry, &client.scratch.handler) == DONE
        and parse_float(contents(&client.scratch.handler), number)
    )


cdef Bytes write_float(char* text, long double number) noexcept nogil:
    cdef size_t length = snprintf(text, LONGEST_FLOAT, "%.17Lf", number)
    while text[length - 1] == b"0":
        length -= 1
    length -= text[length - 1] == b"."
    if length == 2 and text[0] == b"-" and text[1] == b"0":
        return bytes_at(text + 1, 1)
    return bytes_at(text, length)


cdef Status incrbyfloat(Client client, const Arguments* arguments) noexcept nogil:
    cdef const Key* key = arguments.keys
    cdef Entry* old = find(key)
    cdef long double present = 0, delta = 0
    cdef char text[LONGEST_FLOAT]
    if (
        old and not read_float(client, key, old, &present)
        or not parse_float(arguments.words[2], &delta)
    ):
        return reject(client, "ERR value is not a valid float")
    if isnan(present + delta) or isinf(present + delta):
        return reject(client, "ERR increment would produce NaN or Infinity")
    cdef Bytes total = write_float(text, present + delta)
    cdef Value value = make_value(total, KIND_BYTES)
    value.cause = BY_INCRBYFLOAT
    client.reply.string(total)
    return put(
        &client.transaction, key, old, &value, kept_deadline(key, old, client.limits.default_ttl)
    )


declare = Family("string").declare
for syntax, handler, summary in [
    ("INCR key", native(incr), "Add one to an integer."),
    ("DECR key", native(decr), "Take one from an integer."),
    ("INCRBY key amount", native(incrby), "Add to an integer."),
    ("DECRBY key amount", native(decrby), "Take from an integer."),
    ("INCRBYFLOAT key amount", native(incrbyfloat), "Add to a decimal number."),
]:
    declare(syntax, handler, summary, arity=len(syntax.split()), keys=FIRST, flags=STORE | FAST)
