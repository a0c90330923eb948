"""Between Python values and what a server holds.

Bytes go as they are and integers as digits, for other clients to use. All else goes in an
envelope: a mark, a version and a tag. So do bytes that would be taken for either.

A SharedCache on a hotset server's store keeps each value's kind beside it instead. It opens the
envelopes of bytes, text and JSON itself (see `caches.encoding`). In the other direction, the
server's typed commands give a value with its kind, and `enveloped` makes an envelope of the two.
"""

from typing import Any

from hotset.caches.arguments import Serializer
from hotset.caches.encoding import from_stored, to_stored
from hotset.caches.remote.serializers import PlainData
from hotset.engine.entries.kinds import Kind, is_integer

_MARK = b"\xffHS"  # no UTF-8 text begins so
_HEAD = _MARK + b"\x01"
_TAGS = {Kind.BYTES: b"b", Kind.TEXT: b"t", Kind.JSON: b"j", Kind.PICKLE: b"s"}
_KINDS = {tag: kind for kind, tag in _TAGS.items()}
_PLAIN_DATA = b"d"

# A Lua pattern for text or bytes that hold only digits, which it captures.
WRAPPED_DIGITS = b"^%b[%b%b](%%-?%%d+)$" % (_HEAD, _TAGS[Kind.TEXT], _TAGS[Kind.BYTES])


def wrap(value: object, serializer: Serializer | None) -> bytes:
    if type(value) is bytes:
        is_ambiguous = value.startswith(_MARK) or is_integer(value)
        return wrap_bytes(value) if is_ambiguous else value
    data, kind = to_stored(value, serializer or PlainData)
    if kind == Kind.INTEGER:
        return data
    is_plain_data = kind == Kind.PICKLE and serializer is None
    return _HEAD + (_PLAIN_DATA if is_plain_data else _TAGS[Kind(kind)]) + data


def wrap_bytes(value: bytes) -> bytes:
    return _HEAD + _TAGS[Kind.BYTES] + value


def set_command_for(stored: bytes) -> str:
    """The one that lets a SharedCache read what `wrap` gave as the same value."""
    return "SETINT" if is_integer(stored) else "SET"


def enveloped(reply: list[Any] | bytes) -> bytes:
    """A value as `wrap` would give it, from the reply to GETTYPED or to GET."""
    if isinstance(reply, bytes):
        return reply
    kind, data = reply[0], bytes(reply[1])
    return _HEAD + _TAGS[kind] + data if kind in (Kind.TEXT, Kind.JSON) else data


def unwrap(stored: bytes, serializer: Serializer | None) -> Any:
    """It may raise anything, since a serializer may."""
    if not stored.startswith(_MARK):
        return int(stored) if is_integer(stored) else stored
    tag, data = stored[len(_HEAD) : len(_HEAD) + 1], stored[len(_HEAD) + 1 :]
    if not stored.startswith(_HEAD) or not (tag in _KINDS or tag == _PLAIN_DATA):
        raise ValueError("only a newer hotset can read its envelope")
    if tag == _PLAIN_DATA:
        return PlainData.loads(data)
    if _KINDS[tag] == Kind.BYTES:
        return data
    if _KINDS[tag] == Kind.PICKLE and serializer is None:
        raise ValueError("it was written with a serializer, and this cache has none")
    return from_stored(data, _KINDS[tag], serializer)
