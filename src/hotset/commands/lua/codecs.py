"""The Lua libraries cjson and cmsgpack, with the same results as Redis's.

cmsgpack uses the msgpack package, although msgspec also speaks MessagePack. A Lua string is any
bytes, which Redis packs with the `str` type, and it packs a number as a 32-bit float if that is
exact. msgspec can do neither, nor read one value at a time from a sequence of them.
"""

import json
import math
import struct
from typing import Any

import msgpack
from lupa.lua51 import lua_type

from hotset.commands.lua.values import Crossing, ScriptError, array_length, is_table

_LONGEST_DOCUMENT = 4 * 1024**2  # decoding cannot be stopped, and may take 30 times the memory
_MOST_UNPACKED = 1000  # values, which all go on Lua's stack
_DEEPEST_PACKED = 16  # below this cmsgpack writes nil, so that a table may hold itself


def encode_json(crossing: Crossing, value: Any, depth: int = 0) -> bytes:
    if value is None or lua_type(value) == "userdata":  # the only userdata is cjson.null
        return b"null"
    if isinstance(value, bool):
        return b"true" if value else b"false"
    if isinstance(value, bytes):
        quoted = json.dumps(value.decode("latin-1"), ensure_ascii=False)
        text = quoted.replace("/", "\\/").replace("\x7f", "\\u007f").encode("latin-1")
        crossing.count(text)  # which may be six times as long
        return text
    if isinstance(value, int | float):
        if not math.isfinite(value):
            raise ScriptError("Cannot serialise number: must not be NaN or Inf")
        return b"%.14g" % value
    if not is_table(value):
        raise ScriptError(f"Cannot serialise {lua_type(value)}: type not supported")
    entries = list(crossing.entries(value, depth))
    if length := array_length(entries):
        if length > max(10, 2 * len(entries)):
            raise ScriptError("Cannot serialise table: excessively sparse array")
        members = map(dict(entries).get, range(1, length + 1))
        return b"[%b]" % b",".join(encode_json(crossing, each, depth + 1) for each in members)
    return b"{%b}" % b",".join(
        b"%b:%b" % (_json_key(crossing, key), encode_json(crossing, each, depth + 1))
        for key, each in entries
    )


def _json_key(crossing: Crossing, key: Any) -> bytes:
    if type(key) not in (bytes, int, float):
        raise ScriptError("Cannot serialise table: table key must be a number or string")
    return encode_json(crossing, key if isinstance(key, bytes) else b"%.14g" % key)


def decode_json(crossing: Crossing, null: object, text: object = None) -> object:
    try:
        value = json.loads(
            _document(text).decode(errors="surrogateescape"), parse_int=float, strict=False
        )
        return crossing.to_lua(value, null)
    except (ValueError, RecursionError) as error:
        raise ScriptError(f"the JSON is not valid: {error}") from None


def pack(crossing: Crossing, *values: object) -> bytes:
    if not values:
        raise ScriptError("MessagePack pack needs input.")
    return b"".join(_packed(crossing, value, 0) for value in values)


def _packed(crossing: Crossing, value: Any, depth: int) -> bytes:
    if is_table(value) and depth < _DEEPEST_PACKED:
        entries = list(crossing.entries(value, depth))
        if array_length(entries) == len(entries):
            header = msgpack.Packer().pack_array_header(len(entries))
            members = [member for _, member in sorted(entries, key=lambda entry: entry[0])]
        else:
            header = msgpack.Packer().pack_map_header(len(entries))
            members = [each for entry in entries for each in entry]
        return b"".join([header, *(_packed(crossing, each, depth + 1) for each in members)])
    if isinstance(value, bytes):
        value = value.decode(errors="surrogateescape")
    elif lua_type(value):
        value = None
    is_single = isinstance(value, float) and _fits_single(value)
    return bytes(msgpack.packb(value, use_single_float=is_single, unicode_errors="surrogateescape"))


def _fits_single(number: float) -> bool:
    return math.isinf(number) or (
        abs(number) < 3e38 and struct.unpack("f", struct.pack("f", number)) == (number,)
    )


def unpack(crossing: Crossing, data: object = None) -> object:
    """Decode a sequence of values into a table, with their count under "n"."""
    unpacker = msgpack.Unpacker(raw=True, strict_map_key=False, max_buffer_size=_LONGEST_DOCUMENT)
    unpacker.feed(document := _document(data))
    values: dict[object, object] = {}
    try:
        while unpacker.tell() < len(document) and len(values) < _MOST_UNPACKED:
            values[len(values) + 1] = unpacker.unpack()
    except msgpack.OutOfData:
        raise ScriptError("Missing bytes in input.") from None
    except (ValueError, TypeError):
        raise ScriptError("Bad data format in input.") from None
    if unpacker.tell() < len(document):
        raise ScriptError(f"the input holds more than {_MOST_UNPACKED} values")
    return crossing.to_lua(values | {b"n": len(values)})


def _document(text: Any) -> bytes:
    if type(text) in (int, float):
        return b"%.14g" % text
    if not isinstance(text, bytes):
        raise ScriptError("bad argument #1 (string expected)")
    if len(text) > _LONGEST_DOCUMENT:
        raise ScriptError(f"a document to decode may have {_LONGEST_DOCUMENT >> 20} MiB")
    return text
