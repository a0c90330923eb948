"""The commands behind HTTP's routes on keys. Unlike Redis's, they carry each value's kind.

Only a Caller can send them, so kinds and TTLs are plain integers. A TTL of None never expires.
"""

from itertools import chain
from typing import Any

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import TOO_MUCH, CommandError
from hotset.commands.dispatch.table import (
    ALL,
    FIRST,
    HTTP_COMMANDS,
    READ,
    REMOVE,
    STORE,
    Family,
    Flag,
    Keys,
)
from hotset.commands.http.preconditions import Outcome, Preconditions, write_if

Record = tuple[bytes, int, int | None]  # a value, its kind and its TTL

command = Family("http", HTTP_COMMANDS).command


def _as_redis_set(words: list[Any]) -> list[bytes]:
    name, key, value, _, ttl = words
    return [name, key, value] if ttl is None else [name, key, value, b"PX", b"%d" % ttl]


def _as_redis_mset(words: list[Any]) -> list[bytes]:
    return [words[0], *chain.from_iterable(zip(words[2::3], words[3::3], strict=True))]


@command("GET key", arity=2, keys=FIRST, flags=READ)
def get(client: Client, key: bytes) -> Record | None:
    """Get a key's value, kind and TTL."""
    return client.db.get(key)


@command("MGET [key [key ...]]", arity=-1, keys=ALL, flags=READ)
def mget(client: Client, *keys: bytes) -> list[Record | None]:
    """Get the values, kinds and TTLs of several keys at one moment."""
    records = client.db.get_many(keys, client.limits.max_unread)
    if len(records) < len(keys):
        raise CommandError(TOO_MUCH)
    return records


@command("SET key value kind ttl", arity=5, keys=FIRST, flags=STORE, as_redis=_as_redis_set)
def set_(client: Client, key: bytes, value: bytes, kind: int, ttl: int | None) -> None:
    """Set a key's value, kind and TTL."""
    client.db.set(key, value, kind, ttl)


@command(
    "SETIF key value kind ttl conditions",
    arity=6,
    keys=FIRST,
    flags=STORE,
    as_redis=lambda words: _as_redis_set([b"SET", *words[1:5]]),
)
def set_if(
    client: Client, key: bytes, value: bytes, kind: int, ttl: int | None, conditions: Preconditions
) -> Outcome:
    """Set a key if its preconditions hold."""
    return write_if(client.db, key, conditions, (value, kind), ttl)


@command(
    "DELIF key conditions",
    arity=3,
    keys=FIRST,
    flags=REMOVE,
    as_redis=lambda words: [b"DEL", words[1]],
)
def del_if(client: Client, key: bytes, conditions: Preconditions) -> Outcome:
    """Delete a key if its preconditions hold."""
    return write_if(client.db, key, conditions, None, None)


@command(
    "MSET ttl [key value kind [key value kind ...]]",
    arity=-2,
    keys=Keys(2, -1, 3),
    flags=STORE,
    as_redis=_as_redis_mset,
)
def mset(client: Client, ttl: int | None, *words: Any) -> None:
    """Set several keys at one moment."""
    client.db.set_many(items_in(words), ttl)


def items_in(words: tuple[Any, ...] | list[Any]) -> dict[bytes, tuple[bytes, int]]:
    """From keys, values and kinds in turn."""
    return dict(zip(words[::3], zip(words[1::3], words[2::3], strict=True), strict=True))


@command("DEL [key [key ...]]", arity=-1, keys=ALL, flags=REMOVE)
def del_(client: Client, *keys: bytes) -> int:
    """Delete keys, and count those that were there."""
    return client.db.delete(*keys)


@command(
    "DELENTRY key",
    arity=2,
    keys=FIRST,
    flags=REMOVE | Flag.ANY_SIZE | Flag.SKIP_SLOWLOG,
    as_redis=lambda words: [b"DEL", words[1]],
)
def del_entry(client: Client, key: bytes) -> int:
    """Delete a key that the key browser has listed, even one that is over max-key-size."""
    return client.db.delete(key)
