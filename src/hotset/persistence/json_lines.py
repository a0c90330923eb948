"""Entries as JSON Lines, one object a line, for people and for other programs."""

import base64
import binascii
import codecs
import io
import json
from collections.abc import Iterable, Iterator
from typing import Annotated, BinaryIO, Literal

import msgspec
from msgspec import UNSET, Meta, Raw, UnsetType

from hotset.engine.entries.kinds import Kind, is_of_kind, kind_of_json
from hotset.errors import DataError
from hotset.persistence.entries import Entry, unix_milliseconds
from hotset.text import escape_controls

VERSION = 1

_LONGEST_LINE = 1024**3
_LONGEST_CAUSE = 200  # it may quote the line
_LATEST = 2**62
_Time = Annotated[int, Meta(ge=0, le=_LATEST)]


class _Line(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    key: str
    value: Raw
    kind: Literal["bytes", "text", "integer", "json", "pickle"] | UnsetType = UNSET
    db: Annotated[int, Meta(ge=0, le=15)] = 0
    expires_at: _Time | None = None
    ttl: _Time | None = None
    flags: Annotated[int, Meta(ge=0, lt=2**32)] = 0
    rank: Annotated[int, Meta(ge=0, le=255)] = 0
    encoding: Literal["base64"] | None = None
    key_encoding: Literal["base64"] | None = None


class _Heading(msgspec.Struct, forbid_unknown_fields=True):
    hotset_format: int


_DEFAULTS = {field.name: field.default for field in msgspec.structs.fields(_Line)}
_read_line = msgspec.json.Decoder(_Line).decode


def as_lines(entries: Iterable[Entry]) -> Iterator[bytes]:
    yield msgspec.json.encode(_Heading(VERSION)) + b"\n"
    for entry in entries:
        (key, key_encoding), data = _as_text(entry.key), entry.plain_value()
        text, encoding = _as_text(data)
        is_bare = entry.kind in (Kind.INTEGER, Kind.JSON) and data.decode().isprintable()
        is_bare = is_bare and data == data.strip() and not data.startswith(b'"')
        line = {
            "key": key,
            "value": Raw(data) if is_bare else text,
            "kind": Kind(entry.kind).name.lower(),
            "db": entry.database,
            "expires_at": None if entry.deadline is None else min(max(entry.deadline, 0), _LATEST),
            "flags": entry.client_flags,
            "rank": entry.rank,
            "encoding": encoding,
            "key_encoding": key_encoding,
        }
        needed = {name: each for name, each in line.items() if each != _DEFAULTS[name]}
        yield msgspec.json.encode(needed) + b"\n"


def _as_text(data: bytes) -> tuple[str, str | None]:
    try:
        return data.decode(), None
    except UnicodeDecodeError:
        return base64.b64encode(data).decode(), "base64"


def read_lines(stream: BinaryIO, start: bytes) -> Iterator[Entry]:
    """`start` is the stream's first bytes, which are still to be read from it."""
    encoding = json.detect_encoding(start)
    text, number = io.TextIOWrapper(stream, encoding, errors="surrogateescape"), 0
    try:
        for line in iter(lambda: text.readline(_LONGEST_LINE), ""):
            number += 1
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"it is longer than {_LONGEST_LINE >> 30} GiB")
            if (line := line.strip("\ufeff\x1a \t\n")) and (entry := _entry(line.encode())):
                yield entry
    except UnicodeError:
        name = codecs.lookup(encoding).name.removesuffix("-sig").upper()
        raise DataError(f"line {max(number, 1)} is not valid {name}; save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        cause = escape_controls(str(error)[:_LONGEST_CAUSE].encode(errors="backslashreplace"))
        raise DataError(f"line {number}: {cause}") from None
    finally:
        text.detach()


def _entry(text: bytes) -> Entry | None:
    if b'"hotset_format"' in text[:20]:
        if (version := msgspec.json.decode(text, type=_Heading).hotset_format) > VERSION:
            raise ValueError(f"the format's version is {version}, which needs a newer hotset")
        return None
    line = _read_line(text)
    data, kind = kind_of_json(bytes(line.value))
    if line.encoding:
        data, kind = _from_base64(data, "value"), Kind.BYTES
    if line.kind is not UNSET and not is_of_kind(data, kind := Kind[line.kind.upper()]):
        raise ValueError(f"the value is not of the kind {line.kind}")
    if line.ttl is not None and line.expires_at is not None:
        raise ValueError("it gives both ttl and expires_at")
    key = _from_base64(line.key.encode(), "key") if line.key_encoding else line.key.encode()
    deadline = line.expires_at if line.ttl is None else min(unix_milliseconds() + line.ttl, _LATEST)
    return Entry(key, data, kind, deadline, line.db, line.flags, line.rank)


def _from_base64(text: bytes, what: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except binascii.Error:
        raise ValueError(f"the {what} is not base64") from None
