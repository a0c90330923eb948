"""A cache's calls for event loops. Each waits for the servers through `run_blocking`."""

from collections.abc import Iterable, Mapping
from typing import Any, overload

from hotset.caches.arguments import UNSET, Ttl, key_list
from hotset.caches.base import CrossProcessCache, Key, Untyped, Value
from hotset.caches.contract import T
from hotset.caches.loading import NOTHING


class AwaitableCache(CrossProcessCache[Value]):
    """Each call has the arguments, result and errors of the one without the leading `a`."""

    @overload
    async def aget(self: CrossProcessCache[Untyped], key: Key, default: Any = None) -> Any: ...
    @overload
    async def aget(self, key: Key, default: None = None) -> Value | None: ...
    @overload
    async def aget(self, key: Key, default: Value | T) -> Value | T: ...
    async def aget(self, key: Key, default: Any = None) -> Any:
        """Return the value of `key`, or `default`, as `get` does. A near hit needs no thread."""
        value, _ = await self._afetch(key, 0)
        return default if value is NOTHING else value

    async def aset(self, key: Key, value: Value, ttl: Ttl = UNSET) -> None:
        """Store `value` under `key` for `ttl`, as `set` does."""
        await self._run_blocking(self.set, key, value, ttl)

    async def aadd(self, key: Key, value: Value, ttl: Ttl = UNSET) -> bool:
        """Store `value` for `ttl` if `key` has none, as `add` does. Return whether it did."""
        return await self._run_blocking(self.add, key, value, ttl)

    async def adelete(self, key: Key) -> bool:
        """Remove `key` and return whether it was there, as `delete` does."""
        return await self._run_blocking(self.delete, key)

    async def aincr(self, key: Key, delta: int = 1) -> int:
        """Add `delta` to the integer under `key` and return the sum, as `incr` does."""
        return await self._run_blocking(self.incr, key, delta)

    async def atouch(self, key: Key, ttl: Ttl) -> bool:
        """Give `key` a new `ttl` and return whether it was there, as `touch` does."""
        return await self._run_blocking(self.touch, key, ttl)

    async def aget_many(self, keys: Iterable[Key]) -> dict[Key, Value]:
        """Return those of the `keys` that are found with their values, as `get_many` does."""
        return await self._run_blocking(self.get_many, key_list(keys))

    async def aset_many(self, mapping: Mapping[Key, Value], ttl: Ttl = UNSET) -> None:
        """Store each of the entries of `mapping` for `ttl`, as `set_many` does."""
        await self._run_blocking(self.set_many, dict(mapping), ttl)

    async def adelete_many(self, keys: Iterable[Key]) -> int:
        """Remove the `keys` and return how many were there, as `delete_many` does."""
        return await self._run_blocking(self.delete_many, key_list(keys))
