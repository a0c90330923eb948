"""A RemoteCache for a framework's backend, on a database that another backend may have filled.

django-redis and Django's own Redis backend store bare pickles under the same keys. To a RemoteCache
those are bytes, which the application would get in the place of a session or a page. They must
never be unpickled, since they are not signed. So this takes them for misses, and puts an envelope
around the application's own bytes if they would look like one.
"""

import re
import zlib
from contextlib import suppress
from typing import Any

from hotset.caches.arguments import Ttl
from hotset.caches.base import BaseCache, Key
from hotset.caches.loading import NOTHING
from hotset.caches.remote.cache import RemoteCache
from hotset.caches.remote.envelope import wrap_bytes
from hotset.caches.remote.near import Found, read_untracked
from hotset.caches.remote.network.transport import Transport, run
from hotset.caches.remote.records import SWAP

_PICKLE_START = re.compile(rb"\x80[\x02-\x05]")
_ZLIB_OR_GZIP = b"\x78", b"\x1f\x8b"
_EITHER_HEADER = 32 + zlib.MAX_WBITS
_LONGEST_BLOCK_HEAD = 1024  # which comes before the first byte of a compressed stream


def is_bare_pickle(data: bytes) -> bool:
    """Also one that is compressed with zlib or gzip."""
    if data.startswith(_ZLIB_OR_GZIP):
        with suppress(zlib.error):
            start = zlib.decompressobj(_EITHER_HEADER).decompress(data[:_LONGEST_BLOCK_HEAD], 2)
            return bool(_PICKLE_START.match(start))
    return bool(_PICKLE_START.match(data)) and data.endswith(b".")


class CacheBesidePickles(RemoteCache[Any]):
    def __contains__(self, key: object) -> bool:
        return isinstance(key, str | bytes) and self._peek(key) is not None

    def ttl(self, key: Key) -> float | None:
        return BaseCache.ttl(self, key)  # which reads the value

    async def _add(self, via: Transport, key: Key, value: Any, ttl: Ttl) -> bool:
        """A bare pickle gives way to exactly one caller."""
        if await super()._add(via, key, value, ttl):
            return True
        name, expiry = self._name(key), self._expiry(ttl)
        found = (await read_untracked(via, [name])).get(name)
        if expiry is None or not (found and is_bare_pickle(found.stored)):
            return False
        try:
            swap = "EVAL", SWAP, 1, name, 1, found.stored, self._wrap(value), *expiry
            return bool(await run(via, *swap))
        finally:
            self._note_change([name])

    @staticmethod
    def _shareable(stored: bytes) -> Any:
        return None if is_bare_pickle(stored) else RemoteCache._shareable(stored)

    def _value(self, name: bytes, found: Found | None) -> Any:
        if found and found.value is None and is_bare_pickle(found.stored):
            return NOTHING
        return super()._value(name, found)

    def _wrap(self, value: object) -> bytes:
        data = super()._wrap(value)
        return wrap_bytes(data) if is_bare_pickle(data) else data
