"""A RemoteCache's calls for event loops, which wait for the servers on the loop itself."""

from collections.abc import Iterable, Mapping
from typing import Any, overload

from hotset.caches.arguments import UNSET, Ttl, key_list
from hotset.caches.base import CrossProcessCache, Key, Untyped, Value
from hotset.caches.contract import T
from hotset.caches.loading import NOTHING
from hotset.caches.remote.core import RemoteCore


class AwaitableCache(RemoteCore[Value]):
    """Each call has the arguments, result and errors of the one without the leading `a`."""

    @overload
    async def aget(self: CrossProcessCache[Untyped], key: Key, default: Any = None) -> Any: ...
    @overload
    async def aget(self, key: Key, default: None = None) -> Value | None: ...
    @overload
    async def aget(self, key: Key, default: Value | T) -> Value | T: ...
    async def aget(self, key: Key, default: Any = None) -> Any:
        """Return the value of `key`, or `default`, as `get` does."""
        value, _ = await self._afetch(key, 0)
        return default if value is NOTHING else value

    async def aset(self, key: Key, value: Value, ttl: Ttl = UNSET) -> None:
        """Store `value` under `key` for `ttl`, as `set` does."""
        await self._set_many(self._on_loop, {key: value}, ttl)

    async def aadd(self, key: Key, value: Value, ttl: Ttl = UNSET) -> bool:
        """Store `value` for `ttl` if `key` has none, as `add` does. Return whether it did."""
        return await self._add(self._on_loop, key, value, ttl)

    async def adelete(self, key: Key) -> bool:
        """Remove `key` and return whether it was there, as `delete` does."""
        return await self._delete_many(self._on_loop, [key]) > 0

    async def aincr(self, key: Key, delta: int = 1, ttl: Ttl = UNSET) -> int:
        """Add `delta` to the integer under `key` and return the sum, as `incr` does.

        The key gets `ttl` if this call makes it.
        """
        return await self._incr(self._on_loop, key, delta, ttl)

    async def atouch(self, key: Key, ttl: Ttl) -> bool:
        """Give `key` a new `ttl` and return whether it was there, as `touch` does."""
        return await self._touch(self._on_loop, key, ttl)

    async def aget_many(self, keys: Iterable[Key]) -> dict[Key, Value]:
        """Return those of the `keys` that are found with their values, as `get_many` does."""
        names = [(key, self._name(key)) for key in key_list(keys)]
        found = {name: self._near.get_current(name, may_wait=False) for _, name in names}
        missing = [name for name, entry in found.items() if not entry]
        return self._counted_values(names, found | await self._near.aread(missing, self._on_loop))

    async def _afetch_many(self, keys: list[Key]) -> dict[Key, Value]:
        return await self.aget_many(keys)

    async def aset_many(self, mapping: Mapping[Key, Value], ttl: Ttl = UNSET) -> None:
        """Store each of the entries of `mapping` for `ttl`, as `set_many` does."""
        await self._set_many(self._on_loop, mapping, ttl)

    async def adelete_many(self, keys: Iterable[Key]) -> int:
        """Remove the `keys` and return how many were there, as `delete_many` does."""
        return await self._delete_many(self._on_loop, keys)
