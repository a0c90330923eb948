"""A cache's calls for event loops. Each waits for the servers through `_unblocked`."""

from collections.abc import Iterable, Mapping
from typing import Any

from hotset.caches.arguments import UNSET, Ttl
from hotset.caches.base import BaseCache, listed
from hotset.caches.loading import NOTHING

Key = str | bytes


class AwaitableCache(BaseCache[Key, Any]):
    async def aget(self, key: Key, default: Any = None) -> Any:
        value, _ = await self._afetch(key, 0)
        return default if value is NOTHING else value

    async def aset(self, key: Key, value: Any, ttl: Ttl = UNSET) -> None:
        await self._unblocked(self.set, key, value, ttl)

    async def aadd(self, key: Key, value: Any, ttl: Ttl = UNSET) -> bool:
        return await self._unblocked(self.add, key, value, ttl)

    async def adelete(self, key: Key) -> bool:
        return await self._unblocked(self.delete, key)

    async def aincr(self, key: Key, delta: int = 1) -> int:
        return await self._unblocked(self.incr, key, delta)

    async def atouch(self, key: Key, ttl: Ttl) -> bool:
        return await self._unblocked(self.touch, key, ttl)

    async def aget_many(self, keys: Iterable[Key]) -> dict[Key, Any]:
        return await self._unblocked(self.get_many, listed(keys))

    async def aset_many(self, mapping: Mapping[Key, Any], ttl: Ttl = UNSET) -> None:
        await self._unblocked(self.set_many, dict(mapping), ttl)

    async def adelete_many(self, keys: Iterable[Key]) -> int:
        return await self._unblocked(self.delete_many, listed(keys))
