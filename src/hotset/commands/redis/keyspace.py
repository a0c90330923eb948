"""Listing, counting, renaming and copying keys."""

import asyncio
import random
from collections.abc import Iterator

from hotset.commands.dispatch.arguments import Options, database_number, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, Status, printable
from hotset.commands.dispatch.table import FAST, FIRST, FIRST_TWO, READ, STORE, WRITE, Family
from hotset.commands.services.globs import matcher
from hotset.engine.store.geometry import MAX_SHARDS

# Entries to look at under one lock: about a tenth of a millisecond.
_SCAN_STEP = 1000
# COUNT is only a hint, and one SCAN holds up the other clients of its thread.
_LARGEST_COUNT = 10_000
_TYPES = {b"string", b"list", b"set", b"zset", b"hash", b"stream"}

command = Family("generic").command
server_command = Family("server").command


@command("TYPE key", arity=2, keys=FIRST, flags=READ | FAST)
def type_(client: Client, key: bytes) -> Status:
    """Get a key's type, which is always string."""
    return Status("string" if client.db.describe(key) else "none")


@command("RENAME key newkey", arity=3, keys=FIRST_TWO, flags=WRITE)
def rename(client: Client, key: bytes, new_key: bytes) -> Status:
    """Rename a key."""
    _rename(client, key, new_key, replace=True)
    return OK


@command("RENAMENX key newkey", arity=3, keys=FIRST_TWO, flags=WRITE | FAST)
def renamenx(client: Client, key: bytes, new_key: bytes) -> bool:
    """Rename a key if the new name is free."""
    return _rename(client, key, new_key, replace=False)


def _rename(client: Client, key: bytes, new_key: bytes, *, replace: bool) -> bool:
    renamed = client.db.copy(key, client.db.number, new_key, replace=replace, move=True)
    if renamed is None:
        raise CommandError("ERR no such key")
    return renamed


@command("COPY source destination [DB index] [REPLACE]", arity=-3, keys=FIRST_TWO, flags=STORE)
def copy(client: Client, source: bytes, destination: bytes, *words: bytes) -> bool:
    """Copy a key's value and deadline to another key."""
    database, replace = client.db.number, False
    for option in (options := Options(words)):
        if option == b"db":
            database = database_number(options.value(), client)
        elif option == b"replace":
            replace = True
        else:
            raise CommandError(SYNTAX_ERROR)
    if (source, client.db.number) == (destination, database):
        raise CommandError("ERR source and destination objects are the same")
    return bool(client.db.copy(source, database, destination, replace=replace, move=False))


@command("KEYS pattern", arity=2, flags=READ)
async def keys(client: Client, pattern: bytes) -> list[bytes]:
    """List the keys that match a pattern."""
    matches = matcher(pattern)
    found: list[bytes] = []
    size = 0
    for some in visible_keys(client):
        names = list(filter(matches, some))
        found += names
        size += sum(map(len, names))
        if size > client.limits.max_unread:
            raise CommandError("ERR the reply would pass max-unread; use SCAN")
        await asyncio.sleep(0)
    return found


def visible_keys(client: Client) -> Iterator[list[bytes]]:
    return map(client.limits.visible, client.db.scan_all(_SCAN_STEP))


@command("SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]", arity=-2, flags=READ)
def scan(client: Client, cursor: bytes, *words: bytes) -> list[object]:
    """List some keys, and give a cursor for the next ones."""
    if not (cursor.isdigit() and len(cursor) <= 20 and int(cursor) < 2**64):
        raise CommandError("ERR invalid cursor")
    pattern, count, wanted_type = b"*", 10, b"string"
    for option in (options := Options(words)):
        value = options.value()
        if option == b"match":
            pattern = value
        elif option == b"count" and integer(value) > 0:
            count = min(int(value), _LARGEST_COUNT)
        elif option == b"type":
            wanted_type = value.lower()
            if wanted_type not in _TYPES:
                raise CommandError(f"ERR unknown type name '{printable(value)}'")
        else:
            raise CommandError(SYNTAX_ERROR)
    matches = matcher(pattern)
    following, names = client.db.scan(int(cursor), count) if wanted_type == b"string" else (0, [])
    return [str(following), list(filter(matches, client.limits.visible(names)))]


@command("RANDOMKEY", arity=1, flags=READ)
def randomkey(client: Client) -> bytes | None:
    """Get any one key."""
    anywhere = random.getrandbits(32) * MAX_SHARDS + random.randrange(client.db.store.header.shards)
    for cursor in anywhere, 0:  # to the end, and then from the start
        while True:
            cursor, names = client.db.scan(cursor, 64)
            if names := client.limits.visible(names):
                return random.choice(names)
            if not cursor:
                break
    return None


@server_command("DBSIZE", arity=1, flags=READ | FAST)
def dbsize(client: Client) -> object:
    """Count the keys in this database."""
    return _count_visible(client) if client.limits.is_in_cluster else len(client.db)


async def _count_visible(client: Client) -> int:
    count = 0
    for names in visible_keys(client):
        count += len(names)
        await asyncio.sleep(0)
    return count
