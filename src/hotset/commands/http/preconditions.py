"""Entity tags, and writes that depend on them, as RFC 9110 has it in section 13.

A tag is a digest of the value and its kind. So it takes no room in the store, is the same on every
node and after a restart, and changes whichever protocol or process writes the key.
"""

import re
from enum import IntEnum
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from hotset.commands.dispatch.results import CommandError
from hotset.engine.store.database import Database
from hotset.engine.store.exchange import exchange

Stored = tuple[bytes, int]  # a value and its kind

ANY = b"*"
_TAG = rb'(?:W/)?"[^\0- "\x7f]*+"'
_LIST_OF_TAGS = re.compile(rb"\*|[ \t,]*+(?:%b[ \t]*+(?:,[ \t,]*+|\Z))++" % _TAG)
_MOST_TRIES = 100  # each of which lost to another write, within microseconds


class Outcome(IntEnum):
    """Nodes send these to each other."""

    DONE = 0
    ABSENT = 1  # so there was nothing to delete
    FAILED = 2


class Preconditions(NamedTuple):
    """The headers' values, each of which is empty if it was not sent."""

    if_match: bytes
    if_none_match: bytes

    def allows_match(self, tag: bytes | None) -> bool:
        """`tag` is None if the key is absent. A weak tag never matches here."""
        return not self.if_match or _is_listed(tag, self.if_match)

    def allows_none_match(self, tag: bytes | None) -> bool:
        return not _is_listed(tag, self.if_none_match.replace(b'W/"', b'"'))


def tag_of(value: bytes, kind: int) -> bytes:
    return b'"%b"' % xxh3_128_hexdigest(value, kind).encode()


def is_list_of_tags(header: bytes) -> bool:
    return _LIST_OF_TAGS.fullmatch(header) is not None


def _is_listed(tag: bytes | None, header: bytes) -> bool:
    return tag is not None and (header == ANY or tag in re.findall(_TAG, header))


def write_if(
    db: Database, key: bytes, conditions: Preconditions, new: Stored | None, ttl: int | None
) -> Outcome:
    """Store a value, or delete the key if `new` is None, atomically with the test."""
    for _ in range(_MOST_TRIES):
        expected: Stored | bool
        if set(conditions) <= {b"", ANY}:  # which spares copying the value
            expected = db.describe(key) is not None
            tag = ANY if expected else None
        else:
            found = db.get(key, peek=True)
            expected = found[:2] if found else False
            tag = tag_of(*found[:2]) if found else None
        if new is None and not expected:
            return Outcome.ABSENT
        if not (conditions.allows_match(tag) and conditions.allows_none_match(tag)):
            return Outcome.FAILED
        if exchange(db, key, expected, new, ttl):
            return Outcome.DONE
    raise CommandError("TRYAGAIN the key keeps changing while the conditions are tested")
