from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar, assert_type

from hotset import cached

T = TypeVar("T")


class Service(Generic[T]):
    @cached
    def method(self, x: int) -> dict[str, Any]:
        raise NotImplementedError

    @cached(ttl=5)
    async def coroutine(self, x: int, /) -> T:
        raise NotImplementedError

    @cached
    def first(self, items: Sequence[T]) -> T:
        return items[0]


class Kinds:
    @cached
    def generic(self, items: Sequence[T]) -> T:
        return items[0]

    @classmethod
    @cached
    def under_class(cls, x: int) -> float:
        return x

    @cached
    @classmethod
    def over_class(cls, x: int) -> float:
        return x

    @staticmethod
    @cached
    def under_static(x: int) -> float:
        return x

    @cached(ttl=5)
    @staticmethod
    def over_static(x: object) -> float:
        return 0

    @staticmethod
    @cached
    def by_keyword(*, x: int) -> float:
        return x

    @property
    @cached
    def under_property(self) -> int:
        return 0

    @cached(ttl=5)  # type: ignore[prop-decorator]  # mypy takes no decorator above a property
    @property
    def over_property(self) -> int:
        return 0


service, kinds = Service[str](), Kinds()
callback: Callable[[int], dict[str, Any]] = service.method

assert_type(service.method(x=1), dict[str, Any])
assert_type(service.first(["a"]), str)
assert_type(service.method.invalidate(1), bool)
assert_type(Service.method.cache_info().hits, int)
assert_type(kinds.generic([1]), int)
assert_type(Kinds.generic(kinds, [1]), int)
assert_type((Kinds.under_class(1), kinds.under_class(1)), tuple[float, float])
assert_type((Kinds.over_class(1), kinds.over_class(1)), tuple[float, float])
assert_type((Kinds.under_static(x=1), kinds.under_static(1)), tuple[float, float])
assert_type((Kinds.over_static(1), kinds.over_static(1)), tuple[float, float])
assert_type(Kinds.by_keyword(x=1), float)
assert_type((Kinds.over_class.invalidate(1), Kinds.under_static.invalidate(1)), tuple[bool, bool])
assert_type((kinds.under_property, kinds.over_property), tuple[int, int])


async def main() -> None:
    assert_type(await service.coroutine(1), str)


service.method("wrong")  # type: ignore[call-overload]  # pyright: ignore
service.method.invalidate("wrong")  # type: ignore[call-overload]  # pyright: ignore
Kinds.under_class("wrong")  # type: ignore[call-overload]  # pyright: ignore
Kinds.under_static("wrong")  # type: ignore[call-overload]  # pyright: ignore
