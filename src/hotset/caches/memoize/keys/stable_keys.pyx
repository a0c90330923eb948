# cython: boundscheck=False, wraparound=False
"""Keys for a cache that processes share, which must be the same in every process.

A value is encoded with its type and length, so two different values never give the same bytes,
even when several are joined. The members of sets and dicts are sorted. Nothing goes by `hash`,
`repr` of a container or pickle, all of which can vary between processes. `stable_forms` reduces
other values to those that are encoded here.

A key is its function's prefix and a keyed digest of that encoding. So it shows no argument, and
whoever chooses the arguments cannot make two calls share it.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from cpython.datetime cimport PyDateTime_CheckExact, import_datetime
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.unicode cimport (
    PyUnicode_DATA, PyUnicode_DecodeUTF8, PyUnicode_GET_LENGTH, PyUnicode_KIND, PyUnicode_New,
)
from libc.math cimport isnan
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from hotset.caches.memoize.keys.binding cimport Mark, Parts
from hotset.caches.memoize.keys.instances cimport InstanceToken
from hotset.caches.memoize.keys.key_space cimport KeySpace
from hotset.caches.memoize.keys.moments cimport local_time_of, zone_of
from hotset.caches.memoize.keys.siphash cimport siphash

import os

from hotset.caches.memoize.keys.stable_forms import stable_form


cdef extern from "Python.h":
    int Py_EnterRecursiveCall(const char* where) except -1
    void Py_LeaveRecursiveCall()

cdef enum:
    ROOM_AT_HAND = 256  # bytes of an encoding that needs no allocation
    LONGEST_HEAD = 11  # a tag, and 64 bits at seven a byte
    LARGE_BYTES = 1024 * 1024  # from here on, they are digested as an array is
    SECRET_LENGTH = 16
    WORD_LETTERS = 11
    DIGEST_LETTERS = 2 * WORD_LETTERS

import_datetime()

cdef object form_of = stable_form
cdef const char* LETTERS = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-_"

cdef struct Encoding:
    char* data
    size_t length
    size_t capacity
    char at_hand[ROOM_AT_HAND]


cdef inline void begin(Encoding* encoding) noexcept:
    encoding.data, encoding.length, encoding.capacity = encoding.at_hand, 0, ROOM_AT_HAND


cdef inline void discard(Encoding* encoding) noexcept:
    if encoding.capacity != ROOM_AT_HAND:
        PyMem_Free(encoding.data)


cdef int enlarge(Encoding* encoding, size_t capacity) except -1:
    cdef bint is_at_hand = encoding.capacity == ROOM_AT_HAND
    cdef char* data = <char*>PyMem_Realloc(NULL if is_at_hand else encoding.data, capacity)
    if not data:
        raise MemoryError
    if is_at_hand:
        memcpy(data, encoding.at_hand, encoding.length)
    encoding.data, encoding.capacity = data, capacity
    return 0


cdef inline int put(
    Encoding* encoding, char tag, uint64_t number, const void* data=NULL, size_t length=0
) except -1:
    """Add a tag, a number in as few bytes as it takes, and any data."""
    if encoding.length + LONGEST_HEAD + length > encoding.capacity:
        enlarge(encoding, 2 * encoding.length + LONGEST_HEAD + length)
    cdef char* end = encoding.data + encoding.length
    end[0] = tag
    while number >= 0x80:
        end += 1
        end[0] = <char>(number | 0x80)
        number >>= 7
    end[1] = <char>number
    if length:
        memcpy(end + 2, data, length)
    encoding.length = end + 2 + length - encoding.data
    return 0


cdef inline int put_bytes(Encoding* encoding, char tag, object data) except -1:
    cdef size_t length = PyBytes_GET_SIZE(data)
    return put(encoding, tag, length, PyBytes_AS_STRING(data), length)


cdef inline int put_text(Encoding* encoding, object text) except -1:
    """As it lies in memory: equal strings have the same width of character."""
    cdef size_t length = len(<str>text), width = PyUnicode_KIND(text)
    return put(encoding, c"0" + width, length, PyUnicode_DATA(text), length * width)


cdef int put_value(Encoding* encoding, object value) except -1:
    cdef int overflow = 0
    cdef int64_t integer
    cdef double real
    if type(value) is str:
        return put_text(encoding, value)
    if type(value) is int:
        integer = PyLong_AsLongLongAndOverflow(value, &overflow)
        if overflow:
            return put_bytes(encoding, c"I", b"%x" % value)
        return put(encoding, c"i", integer)
    if value is None:
        return put(encoding, c"n", 0)
    if type(value) is bool:
        return put(encoding, c"?", value is True)
    if type(value) is float:
        real = value
        if isnan(real):  # whose bits vary
            return put(encoding, c"f", 0)
        return put(encoding, c"f", sizeof(real), &real, sizeof(real))
    if type(value) is bytes and PyBytes_GET_SIZE(value) < LARGE_BYTES:
        return put_bytes(encoding, c"b", value)
    if Py_EnterRecursiveCall(" while making a key"):
        raise RecursionError
    try:
        return put_compound(encoding, value)
    finally:
        Py_LeaveRecursiveCall()


cdef int put_compound(Encoding* encoding, object value) except -1:
    cdef tuple members
    kind = type(value)
    if kind is tuple or kind is list:
        members = tuple(value)
        put(encoding, c"(" if kind is tuple else c"[", len(members))
        for member in members:
            put_value(encoding, member)
    elif kind is dict or kind is set or kind is frozenset:
        members = tuple(value.items() if kind is dict else value)
        joined = b"".join(sorted([encode(member) for member in members]))
        put_bytes(encoding, c"d" if kind is dict else c"s" if kind is set else c"z", joined)
    elif PyDateTime_CheckExact(value) and (zone := zone_of(value)) is not None:
        put(encoding, c"t", local_time_of(value))
        put_value(encoding, zone)
    elif kind is Mark:
        put(encoding, c"m", 0)
        put_text(encoding, (<Mark>value).frozen[1])
    elif kind is InstanceToken:  # after a fork, the two copies of an instance are two instances
        put(encoding, c"p", os.getpid())
        put_bytes(encoding, c"b", (<InstanceToken>value).name())
    else:
        put(encoding, c"o", 0)
        put_value(encoding, form_of(value))
    return 0


cpdef bytes encode(object value):
    """Return the bytes that identify a value, or raise UnstableKey if there are none."""
    cdef Encoding encoding
    begin(&encoding)
    try:
        put_value(&encoding, value)
        return encoding.data[:encoding.length]
    finally:
        discard(&encoding)


cdef inline void write_digest(char* target, const uint64_t* words) noexcept:
    """Six bits a letter, lowest first. A long key makes each hit slower, and takes room."""
    cdef size_t i
    for i in range(WORD_LETTERS):
        target[i] = LETTERS[(words[0] >> (6 * i)) & 63]
        target[WORD_LETTERS + i] = LETTERS[(words[1] >> (6 * i)) & 63]


@cython.final
cdef class StableKeySpace(KeySpace):
    cdef readonly object registration
    cdef readonly str prefix
    cdef bytes secret
    cdef bint is_ascii

    def __init__(self, registration, tuple bindings):
        super().__init__(bindings, True)
        self.registration = registration
        prefix, secret = <str?>registration.prefix, <bytes?>registration.secret
        if len(secret) != SECRET_LENGTH:
            raise ValueError(f"the secret must have {SECRET_LENGTH} bytes")
        self.prefix, self.secret = prefix, secret
        self.is_ascii = prefix.isascii()

    cdef object key_of(self, const Parts* parts):
        cdef Encoding encoding
        cdef uint64_t words[2]
        cdef Py_ssize_t i
        begin(&encoding)
        try:
            for i in range(parts.count):
                put_value(&encoding, <object>parts.items[i])
            siphash(self.secret, <const uint8_t*>encoding.data, encoding.length, words)
        finally:
            discard(&encoding)
        return self.after_prefix(words)

    cdef inline object after_prefix(self, const uint64_t* words):
        cdef char letters[DIGEST_LETTERS]
        cdef size_t length = PyUnicode_GET_LENGTH(self.prefix)
        if not self.is_ascii:
            write_digest(letters, words)
            return self.prefix + PyUnicode_DecodeUTF8(letters, DIGEST_LETTERS, NULL)
        key = PyUnicode_New(length + DIGEST_LETTERS, 127)
        memcpy(PyUnicode_DATA(key), PyUnicode_DATA(self.prefix), length)
        write_digest(<char*>PyUnicode_DATA(key) + length, words)
        return key
