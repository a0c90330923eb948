"""The commands that change keys on the servers, by their full names and with values as bytes.

This process sees its own writes at once. So every write is reported to `on_change`, even one that
failed, since it may be only the reply that was lost.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from hotset.caches.remote.claims import claim_name
from hotset.caches.remote.envelope import WRAPPED_DIGITS
from hotset.caches.remote.servers import Servers, Words
from hotset.errors import NotAnInteger

# Increments a key, even if it holds digits in an envelope. Its arguments are the delta,
# WRAPPED_DIGITS, and any SET options for a new key. It returns digits, since Lua's numbers have
# only 53 bits. An integer's envelope is shorter than 32 bytes, so it reads no more than that.
_INCREMENT = """
    local key, delta = KEYS[1], ARGV[1]
    if redis.call('EXISTS', key) == 0 then
        if #ARGV == 2 then return false end
        redis.call('SET', key, 0, unpack(ARGV, 3))
    end
    local total = redis.pcall('INCRBY', key, delta)
    if type(total) == 'table' and string.find(total.err, 'not an integer') then
        local stored = redis.call('GETRANGE', key, 0, 31)
        local digits = #stored < 32 and string.match(stored, ARGV[2])
        if digits then
            redis.call('SET', key, digits, 'KEEPTTL')
            total = redis.pcall('INCRBY', key, delta)
            if type(total) == 'table' then redis.call('SET', key, stored, 'KEEPTTL') end
        end
    end
    return type(total) == 'table' and total or redis.call('GET', key)
"""


def expiry_in(seconds: float) -> Words | None:
    """SET's options, or None for a TTL that is already over."""
    if seconds >= 1e12:
        return ()
    return ("PX", max(math.ceil(seconds * 1000 - 1e-4), 1)) if seconds > 0 else None


class Writes:
    def __init__(self, servers: Servers, on_change: Callable[[Iterable[bytes]], None]) -> None:
        self._servers, self._on_change = servers, on_change

    def set_many(self, values: Mapping[bytes, bytes], expiry: Words) -> None:
        with self._changing(values):
            self._servers.run_all([("SET", name, data, *expiry) for name, data in values.items()])

    def add(self, name: bytes, data: bytes, expiry: Words | None) -> bool:
        with self._changing([name]):
            return expiry is not None and bool(self._servers.run("SET", name, data, "NX", *expiry))

    def increment(self, name: bytes, delta: int, expiry: Words | None) -> int | None:
        """Return the sum. A new key gets `expiry`; if that is None, return None and make no key."""
        with self._changing([name]):
            if expiry == ():
                with suppress(NotAnInteger):  # it may yet be digits in an envelope
                    return int(self._servers.run("INCRBY", name, delta))
            arguments = delta, WRAPPED_DIGITS, *(expiry or ())
            total = self._servers.run("EVAL", _INCREMENT, 1, name, *arguments)
        return None if total is None else int(total)

    def delete(self, names: list[bytes]) -> int:
        return sum(self._remove(names, "DEL"))

    def take(self, name: bytes) -> bytes | None:
        stored: bytes | None = self._remove([name], "GETDEL")[0]
        return stored

    def _remove(self, names: list[bytes], verb: str) -> list[Any]:
        """Delete each key's claim first, so that a load that began earlier cannot set it again."""
        commands = [each for n in names for each in (("DEL", claim_name(n)), (verb, n))]
        with self._changing(names):
            return self._servers.run_all(commands)[1::2]

    @contextmanager
    def _changing(self, names: Iterable[bytes]) -> Iterator[None]:
        try:
            yield
        finally:
            self._on_change(names)
