"""Reads the strings of a live Redis or Valkey, with their deadlines."""

import re
from collections import Counter
from collections.abc import Iterator

from hotset.cli.common.client import Client
from hotset.commands.dispatch.arguments import DATABASES
from hotset.persistence.entries import Entry, unix_milliseconds
from hotset.text import escape_controls

_KEYS_AT_ONCE = b"200"


def read_strings(source: Client, database: int | None, skipped: Counter[str]) -> Iterator[Entry]:
    """The strings of one database, or of all. Other keys are counted in `skipped`, by reason."""
    found = re.findall(rb"^db(\d+):keys=(\d+)", source.call(b"INFO", b"keyspace"), re.MULTILINE)
    for number, count in ((int(number), int(count)) for number, count in found):
        if database not in (None, number):
            continue
        if number >= DATABASES:
            skipped[f"in database {number}"] += count
            continue
        if number or source.target.database:
            source.call(b"SELECT", b"%d" % number)
        cursor = None
        while cursor != b"0":
            cursor, keys = source.call(b"SCAN", cursor or b"0", b"COUNT", _KEYS_AT_ONCE)
            yield from _read(source, number, keys, skipped)


def _read(
    source: Client, database: int, keys: list[bytes], skipped: Counter[str]
) -> Iterator[Entry]:
    """Read each key in a transaction, so that its value and its TTL belong together."""
    commands = [
        words
        for key in keys
        for words in ([b"MULTI"], [b"TYPE", key], [b"PTTL", key], [b"GET", key], [b"EXEC"])
    ]
    now = unix_milliseconds()  # before asking, so that no key lives longer here than there
    replies = source.pipeline(commands)
    for key, result in zip(keys, replies[4::5], strict=True):
        type_, ttl, value = source.checked(result)
        if type_ not in (b"string", b"none"):
            skipped[f"of type {escape_controls(type_)}"] += 1
        elif value is None:
            skipped["gone meanwhile"] += 1
        else:
            yield Entry(key, source.checked(value), 0, None if ttl < 0 else now + ttl, database)
