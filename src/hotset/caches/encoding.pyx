"""Between Python values and a store's bytes and kinds, so that other clients can read them.

A RemoteCache sends text and JSON to a server as bytes in an envelope (see `remote.envelope`), which
all of its releases can read. So a store's bytes may be such an envelope, and decoding opens it.
Bytes that only look like one are given an envelope of their own, so that they come back unchanged.
"""

import json

import msgspec

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport isfinite
from libc.stdint cimport int64_t
from libc.string cimport memcmp

from hotset.engine.base.buffer cimport borrow, bytes_at
from hotset.engine.base.digits cimport parse_integer

from hotset.engine.entries.kinds import Kind
from hotset.errors import StoreError


cdef extern from "Python.h":
    const bint IS_FREE_THREADED "CYTHON_COMPILING_IN_CPYTHON_FREETHREADING"

cdef enum:
    DEEPEST_JSON = 64  # which also ends the walk of a value that holds itself
    HEAD_SIZE = 4  # an envelope's mark and version, which its tag follows

cdef int BYTES = Kind.BYTES, TEXT = Kind.TEXT, INTEGER = Kind.INTEGER, JSON = Kind.JSON
cdef int PICKLE = Kind.PICKLE
cdef bytes ENVELOPE_HEAD = b"\xffHS\x01"
cdef object to_json = msgspec.json.encode, from_json = msgspec.json.decode


cdef bint survives_json(object value, int depth) except -1:
    """Whether JSON gives back an equal value of the very same types."""
    if type(value) is str or type(value) is int or type(value) is bool or value is None:
        return True
    if type(value) is float:
        return isfinite(value)
    if type(value) is list and depth:
        if IS_FREE_THREADED:  # where the loop would raise if another thread shortened the list
            value = (<list>value).copy()
        for member in <list>value:
            if not survives_json(member, depth - 1):
                return False
        return True
    if type(value) is dict and depth:
        for key, member in (<dict>value).items():
            if type(key) is not str or not survives_json(member, depth - 1):
                return False
        return True
    return False


cdef inline bint is_envelope(Bytes data) noexcept:
    """Whether it is the envelope of bytes, text or JSON. Only a RemoteCache opens the others."""
    return (
        data.length > HEAD_SIZE
        and memcmp(data.data, b"\xffHS\x01", HEAD_SIZE) == 0
        and data.data[HEAD_SIZE] in b"btj"
    )


cdef object open_envelope(Bytes envelope):
    """One that does not hold what its tag says is some other client's bytes."""
    cdef Bytes data = bytes_at(envelope.data + HEAD_SIZE + 1, envelope.length - HEAD_SIZE - 1)
    cdef char tag = envelope.data[HEAD_SIZE]
    if tag == b"b":
        return as_bytes(data, None)
    try:
        return decode(data, None, TEXT if tag == b"t" else JSON, None)
    except ValueError:
        return as_bytes(envelope, None)


cdef tuple encode(object value, object serializer):
    """The bytes and their kind."""
    if type(value) is bytes:
        return ENVELOPE_HEAD + b"b" + value if is_envelope(borrow(value)) else value, BYTES
    if type(value) is int and (~value if value < 0 else value).bit_length() < 64:
        return str(value).encode(), INTEGER
    try:
        if type(value) is str:
            return (<str>value).encode(), TEXT
        if survives_json(value, DEEPEST_JSON):
            return to_json(value), JSON
    except ValueError:  # a lone surrogate, or an integer of thousands of digits
        pass
    data = serializer.dumps(value)
    if not isinstance(data, (bytes, bytearray, memoryview)):
        raise TypeError(f"the serializer's dumps must give bytes, not {type(data).__name__}")
    return bytes(data), PICKLE


cdef inline object as_bytes(Bytes data, object holder):
    return data.data[:data.length] if holder is None else holder


cdef object decode(Bytes data, object holder, unsigned kind, object serializer):
    """`holder` is a bytes object that holds just `data`, which saves a copy; or None."""
    cdef int64_t number = 0
    if kind == BYTES:
        return open_envelope(data) if is_envelope(data) else as_bytes(data, holder)
    if kind == TEXT:
        return PyUnicode_DecodeUTF8(data.data, data.length, NULL)
    if kind == INTEGER and parse_integer(data, &number):
        return number
    if kind == PICKLE:
        return serializer.loads(as_bytes(data, holder))
    if kind != JSON:
        raise StoreError(f"the value is of kind {kind}, which only a newer hotset can read")
    text = as_bytes(data, holder)
    try:
        return from_json(text)
    except msgspec.DecodeError:  # HTTP clients may send numbers such as 1e400
        return json.loads(text)


def to_stored(value, serializer):
    return encode(value, serializer)


def from_stored(bytes data not None, unsigned kind, serializer):
    return decode(borrow(data), data, kind, serializer)
