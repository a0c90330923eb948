"""What every cache does in the same way, given its few native operations."""

from abc import abstractmethod
from collections.abc import (
    Awaitable,
    Callable,
    Hashable,
    ItemsView,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    ValuesView,
)
from typing import TYPE_CHECKING, Any, Self, TypeVar, overload

from hotset.caches.arguments import UNSET, Ttl, seconds_in
from hotset.caches.loading import NOTHING, Flight, Load, Loadable
from hotset.caches.stats import Stats
from hotset.insight.curve import Curve

K = TypeVar("K")
V = TypeVar("V")
T = TypeVar("T")


class BaseCache(MutableMapping[K, V]):
    """Looking (`in`, `ttl`, iteration) changes neither the order nor the statistics."""

    default_ttl: float | None
    max_entries: int | None
    max_bytes: int | None

    if TYPE_CHECKING:  # each cache's native core has these

        @property
        def _flights(self) -> dict[Any, Flight]: ...
        @overload
        def get(self, key: K, default: None = None) -> V | None: ...
        @overload
        def get(self, key: K, default: V | T) -> V | T: ...
        def get(self, key: K, default: Any = None) -> Any: ...
        def set(self, key: K, value: V, ttl: Ttl = ...) -> None: ...
        def put(self, key: K, value: V, ttl: Ttl = ...) -> None: ...
        def set_many(self, mapping: Mapping[K, V], ttl: Ttl = ...) -> None: ...
        def add(self, key: K, value: V, ttl: Ttl = ...) -> bool: ...
        def delete(self, key: K) -> bool: ...
        def incr(self, key: K, delta: int = 1) -> int: ...
        def touch(self, key: K, ttl: Ttl) -> bool: ...
        def __getitem__(self, key: K) -> V: ...
        def __setitem__(self, key: K, value: V) -> None: ...
        def __delitem__(self, key: K) -> None: ...
        def __len__(self) -> int: ...
        def _peek(self, key: K) -> tuple[V, float | None] | None: ...
        def _take(self, key: K, default: Any) -> Any: ...
        def _store_loaded(self, key: K, value: V, ttl: Ttl, flight: Flight) -> None: ...

    @abstractmethod
    def stats(self) -> Stats: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _curve(self) -> Curve | None:
        """None unless the cache samples its traffic."""

    @abstractmethod
    def _flight_key(self, key: K) -> Hashable:
        """One spelling for keys that are the same."""

    @abstractmethod
    def _claim(self, key: K, flight: Flight, *, force: bool) -> bool:
        """Try to become the one process that loads this key."""

    @abstractmethod
    def _is_current(self, key: K, flight: Flight) -> bool:
        """Whether no write has overtaken the flight."""

    @abstractmethod
    def _unclaim(self, key: K, flight: Flight) -> None: ...

    @abstractmethod
    def _discard_where(self, is_doomed: Callable[[Any], bool]) -> None:
        """Delete the keys that a function picks, and outdate their loads."""

    def ttl(self, key: K) -> float | None:
        """The seconds that a key has left, or None if it never expires."""
        if (found := self._peek(key)) is None:
            raise KeyError(key)
        return found[1]

    def curve(self) -> Curve:
        """The hit rates that the cache would have at other sizes and under other policies."""
        if (curve := self._curve()) is None:
            raise ValueError("the cache does not sample its traffic; make it with curve=True")
        return curve

    def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Those of the keys that are found, with their values."""
        found = ((key, self.get(key, NOTHING)) for key in listed(keys))
        return {key: value for key, value in found if value is not NOTHING}

    def delete_many(self, keys: Iterable[K]) -> int:
        """Return how many of the keys were there."""
        return sum(self.delete(key) for key in listed(keys))

    def get_or_load(self, key: K, loader: Callable[[], V], ttl: Ttl = UNSET) -> V:
        """The key's value, from `loader()` if need be, which runs once however many ask."""
        value: V = self.get(key, NOTHING)
        if value is NOTHING:
            value = self._load(key, loader, ttl).run()
        return value

    async def aget_or_load(
        self, key: K, loader: Callable[[], Awaitable[V]] | Callable[[], V], ttl: Ttl = UNSET
    ) -> V:
        """Like `get_or_load`. Cancelling one caller stops neither the load nor the others."""
        value: V = (await self._afetch(key, 0))[0]
        if value is NOTHING:
            value = await self._load(key, loader, ttl).run_async()
        return value

    def _load(self, key: K, loader: Callable[[], object], ttl: Ttl) -> Load:
        if ttl is not UNSET:
            seconds_in(ttl)  # a bad one should not cost a load
        return Load(self, self._flight_key(key), loader, ttl)

    def _fetch(self, key: K, stale: float) -> tuple[Any, bool]:
        """The value or NOTHING, and whether it is in its last `stale` seconds."""
        value = self.get(key, NOTHING)
        if value is NOTHING or not stale:
            return value, False
        try:
            return value, seconds_in(self.ttl(key)) <= stale
        except KeyError:
            return value, True

    async def _afetch(self, key: K, stale: float) -> tuple[Any, bool]:
        return self._fetch(key, stale)

    async def _unblocked(self, function: Callable[..., T], *arguments: object) -> T:
        """Call something that uses the cache, without holding up the event loop."""
        return function(*arguments)

    @property
    def _for_memoizing(self) -> Loadable:
        return self

    # MutableMapping's own forms of these are not atomic, or count as reads.

    def pop(self, key: K, default: Any = NOTHING) -> Any:
        if (value := self._take(key, default)) is NOTHING:
            raise KeyError(key)
        return value

    def popitem(self) -> tuple[K, V]:
        for key in self:
            if (value := self._take(key, NOTHING)) is not NOTHING:
                return key, value
        raise KeyError("the cache is empty")

    def setdefault(self, key: K, default: Any = None) -> Any:
        while (value := self.get(key, NOTHING)) is NOTHING:
            if self.add(key, default):
                return default
        return value

    def items(self) -> ItemsView[K, V]:
        return _Items(self)

    def values(self) -> ValuesView[V]:
        return _Values(self)

    def _entries(self) -> Iterator[tuple[K, V, float | None]]:
        return ((key, *found) for key in self if (found := self._peek(key)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def listed(keys: Iterable[K]) -> list[K]:
    if isinstance(keys, str | bytes):
        raise TypeError(f"give a collection of keys, such as [{keys!r}], not one key")
    return list(keys)


class _Items(ItemsView[K, V]):
    _mapping: BaseCache[K, V]

    def __iter__(self) -> Iterator[tuple[K, V]]:
        return ((key, value) for key, value, _ in self._mapping._entries())

    def __contains__(self, item: Any) -> bool:
        found = self._mapping._peek(item[0])
        return found is not None and (found[0] is item[1] or found[0] == item[1])


class _Values(ValuesView[V]):
    _mapping: BaseCache[Any, V]

    def __iter__(self) -> Iterator[V]:
        return (value for _, value, _ in self._mapping._entries())

    def __contains__(self, wanted: object) -> bool:
        return any(value is wanted or value == wanted for value in self)
