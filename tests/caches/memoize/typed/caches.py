from typing import Any, assert_type

from hotset import Cache, RemoteCache, SharedCache, cached
from hotset.caches.base import BaseCache

cache = Cache[str, int](10)
assert_type(cache.get("k"), int | None)
assert_type(cache.get_or_load("k", int), int)
cache.set("k", "wrong")  # type: ignore[arg-type]  # pyright: ignore
cache.get(1)  # type: ignore[call-overload]  # pyright: ignore

shared, remote = SharedCache[int]("name"), RemoteCache[int]("redis://localhost")
assert_type((shared.get("k"), shared.get(b"k", ""), shared["k"]), tuple[int | None, int | str, int])
assert_type((remote.get("k"), remote.get(b"k", 0), remote["k"]), tuple[int | None, int, int])
assert_type(shared.get_many(["k"]), dict[str | bytes, int])
assert_type(shared.get_or_load("k", int), int)
shared.set("k", "wrong")  # type: ignore[arg-type]  # pyright: ignore
remote.add("k", "wrong")  # type: ignore[arg-type]  # pyright: ignore
cached(shared)


async def main() -> None:
    assert_type(await remote.aget("k"), int | None)
    await remote.aset("k", "wrong")  # type: ignore[arg-type]  # pyright: ignore


async def without_a_type(shared: SharedCache, remote: RemoteCache) -> Any:
    shared.set("k", 1)
    remote.set("k", "v")
    return shared.get("k").anything, remote.get("k") + 1, (await remote.aget("k"))[0]


bare = SharedCache("name")
bare.set("k", bare.get("k") + 1)


class Incomplete(BaseCache[str, int]): ...


Incomplete()  # type: ignore[abstract]  # pyright: ignore
