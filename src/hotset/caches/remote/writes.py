"""The commands that change keys on the servers, by their full names and with values as bytes.

This process sees its own writes at once. So every write is reported to `on_change`, even one that
failed, since it may be only the reply that was lost.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from hotset.caches.loading.policy import DEFAULT_LOAD_TIMEOUT
from hotset.caches.remote.claim_names import claim_name
from hotset.caches.remote.envelope import WRAPPED_DIGITS, enveloped, set_command_for
from hotset.caches.remote.network.dialects import Words
from hotset.caches.remote.network.transport import Transport, run
from hotset.errors import NotAnInteger

# An entry that lasts this long outlasts any load that is not overdue.
_SHORT_LIFE_MS = DEFAULT_LOAD_TIMEOUT * 1000

# Increments a key, even if it holds digits in an envelope. Its arguments are the delta,
# WRAPPED_DIGITS, and any SET options for a new key. It returns digits, since Lua's numbers have
# only 53 bits. An integer's envelope is shorter than 32 bytes, so it reads no more than that.
INCREMENT = """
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
    def __init__(self, on_change: Callable[[Iterable[bytes]], None]) -> None:
        self._on_change = on_change

    async def set_many(self, via: Transport, values: Mapping[bytes, bytes], expiry: Words) -> None:
        """A load notices a new value, but not one that has expired. So that deletes its claim."""
        commands: list[Words] = []
        is_short_lived = bool(expiry) and int(expiry[1]) < _SHORT_LIFE_MS
        for name, data in values.items():
            if is_short_lived:
                commands.append(("DEL", claim_name(name)))
            commands.append((set_command_for(data), name, data, *expiry))
        with self._changing(values):
            await via(commands)

    async def add(self, via: Transport, name: bytes, data: bytes, expiry: Words | None) -> bool:
        with self._changing([name]):
            if expiry is None:
                return False
            return bool(await run(via, set_command_for(data), name, data, "NX", *expiry))

    async def increment(
        self, via: Transport, name: bytes, delta: int, expiry: Words | None
    ) -> int | None:
        """Return the sum. A new key gets `expiry`; if that is None, return None and make no key."""
        with self._changing([name]):
            if expiry == ():
                with suppress(NotAnInteger):  # it may yet be digits in an envelope
                    return int(await run(via, "INCRBY", name, delta))
            arguments = delta, WRAPPED_DIGITS, *(expiry or ())
            total = await run(via, "EVAL", INCREMENT, 1, name, *arguments)
        return None if total is None else int(total)

    async def delete(self, via: Transport, names: list[bytes]) -> int:
        return sum(await self._remove(via, names, "DEL"))

    async def take(self, via: Transport, name: bytes) -> bytes | None:
        (reply,) = await self._remove(via, [name], "GETDELTYPED")
        return None if reply is None else enveloped(reply)

    async def _remove(self, via: Transport, names: list[bytes], verb: str) -> list[Any]:
        """Delete each key's claim first, so that a load that began earlier cannot set it again."""
        commands = [each for n in names for each in (("DEL", claim_name(n)), (verb, n))]
        with self._changing(names):
            return (await via(commands))[1::2]

    @contextmanager
    def _changing(self, names: Iterable[bytes]) -> Iterator[None]:
        try:
            yield
        finally:
            self._on_change(names)
