"""Reading and writing parts of values."""

from hotset.commands.dispatch.arguments import integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError
from hotset.commands.dispatch.table import FAST, FIRST, READ, STORE, VALUES, Family

command = Family("string").command


@command("STRLEN key", arity=2, keys=FIRST, flags=READ | FAST)
def strlen(client: Client, key: bytes) -> int:
    """Get the length of a key's value."""
    description = client.db.describe(key)
    return description.length if description else 0


@command("SUBSTR key start end", arity=4, keys=FIRST, flags=READ | VALUES)
@command("GETRANGE key start end", arity=4, keys=FIRST, flags=READ | VALUES)
def getrange(client: Client, key: bytes, start: bytes, end: bytes) -> bytes:
    """Get part of a key's value."""
    first, last = integer(start), integer(end)
    return b"" if last < first < 0 else client.db.get_range(key, first, last)


@command("APPEND key value", arity=3, keys=FIRST, flags=STORE | FAST)
def append(client: Client, key: bytes, value: bytes) -> int:
    """Add to the end of a key's value."""
    return _overwrite(client, key, None, value)


@command("SETRANGE key offset value", arity=4, keys=FIRST, flags=STORE)
def setrange(client: Client, key: bytes, offset: bytes, value: bytes) -> int:
    """Overwrite part of a key's value."""
    start = integer(offset)
    if start < 0:
        raise CommandError("ERR offset is out of range")
    return _overwrite(client, key, start, value) if value else strlen(client, key)


def _overwrite(client: Client, key: bytes, offset: int | None, value: bytes) -> int:
    limits = client.limits
    length = client.db.overwrite(key, offset, value, limits.max_value_size, limits.ttl)
    if length is None:
        raise CommandError("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
    return length
