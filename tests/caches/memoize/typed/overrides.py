from typing import Protocol

from hotset import cached


class Finder(Protocol):
    def find(self, x: int) -> bytes: ...
    async def count(self) -> int: ...


class Plain:
    def find(self, x: int) -> bytes:
        return b""

    async def count(self) -> int:
        return 0


class Cached:
    @cached
    def find(self, x: int) -> bytes:
        return b""

    @cached(ttl=5)
    async def count(self) -> int:
        return 0


class CachedOverPlain(Plain):
    """pyright lets only a function override a method, so it says the same of `functools.cache`."""

    @cached
    def find(self, x: int) -> bytes:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().find(x)

    @cached(ttl=5)
    async def count(self) -> int:  # pyright: ignore[reportIncompatibleMethodOverride]
        return await super().count()


class CachedOverCached(Cached):
    @cached
    def find(self, x: int) -> bytes:
        return super().find(x)


class PlainOverCached(Cached):
    """Rightly refused, since it has no `invalidate`."""

    def find(self, x: int) -> bytes:  # type: ignore[override]  # pyright: ignore
        return b""


class WrongResult(Plain):
    @cached
    def find(self, x: int) -> str:  # type: ignore[override]  # pyright: ignore
        return ""


finders: list[Finder] = [Cached(), CachedOverPlain(), CachedOverCached()]
wrong: Finder = WrongResult()  # type: ignore[assignment]  # pyright: ignore
