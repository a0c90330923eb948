from typing import assert_type

from hotset import Cache, RemoteCache, SharedCache
from hotset.caches.base import BaseCache

cache = Cache[str, int](10)
assert_type(cache.get("k"), int | None)
assert_type(cache.get_or_load("k", int), int)
cache.set("k", "wrong")  # type: ignore[arg-type]  # pyright: ignore
cache.get(1)  # type: ignore[call-overload]  # pyright: ignore

SharedCache("name").set("k", 1)
RemoteCache("redis://localhost").set("k", 1)


class Incomplete(BaseCache[str, int]): ...


Incomplete()  # type: ignore[abstract]  # pyright: ignore
