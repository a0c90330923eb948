from collections.abc import Sequence
from typing import Any, TypeVar, assert_type

from hotset import cached

T = TypeVar("T")


@cached(ttl=5)
def plain(x: int, y: str = "") -> str:
    return y * x


@cached
async def coroutine(x: int) -> dict[str, Any]:
    return {"x": x}


@cached
def first(items: Sequence[T]) -> T:
    return items[0]


@cached(ttl=5)
async def first_later(items: Sequence[T]) -> T:
    return items[0]


async def main() -> None:
    assert_type(plain(1, y=""), str)
    assert_type(first([1]), int)
    assert_type(await coroutine(1), dict[str, Any])
    assert_type(await first_later([1]), int)


assert_type(plain.invalidate(1), bool)
assert_type(plain.cache_info().hits, int)
assert_type(plain.stats().load_seconds, float)
assert_type(plain.__wrapped__(1), str)
plain.cache_clear()
plain.cache.clear()
plain("wrong")  # type: ignore[arg-type]  # pyright: ignore
plain.invalidate("wrong")  # type: ignore[arg-type]  # pyright: ignore
