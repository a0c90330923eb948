"""What every cache gets for free, once it implements `hotset.caches.contract`.

A cache may override any of these with a faster or more atomic form.
"""

from __future__ import annotations

from collections.abc import (
    Awaitable,
    Callable,
    Hashable,
    ItemsView,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
    ValuesView,
)
from typing import TYPE_CHECKING, Any, Self, overload

from hotset.caches.arguments import (
    UNSET,
    Duration,
    Ttl,
    as_stored,
    checked_prefix,
    key_list,
    seconds_in,
)
from hotset.caches.contract import CacheContract, CrossProcessContract, K, T, V
from hotset.caches.loading import NOTHING, Flight
from hotset.caches.loading.coroutines import complete
from hotset.caches.loading.interruptions import is_from_signal_handler
from hotset.caches.loading.load import Load, Loadable
from hotset.caches.loading.policy import DEFAULT_LOAD_TIMEOUT, LoadPolicy
from hotset.caches.tracing import log
from hotset.errors import CacheClosed, CacheUnavailable, LockTimeout, StoreError

if TYPE_CHECKING:  # slow to import
    from hotset.caches.loading.batch import Job
    from hotset.insight.curve import Curve

Key = str | bytes

# The type of a CrossProcessCache's values. `typing` has defaults only from Python 3.13.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Value = TypeVar("Value", default=Any)
else:
    Value = V

_FAULTS_OF_THE_CACHE = (CacheClosed, CacheUnavailable, LockTimeout, StoreError, MemoryError)


class BaseCache(CacheContract[K, V]):
    """A mutable mapping whose entries can expire or be evicted.

    `in`, `ttl` and iteration change neither the eviction order nor the statistics.
    """

    # One key

    def __getitem__(self, key: K) -> V:
        value: V = self.get(key, NOTHING)
        if value is NOTHING:
            raise KeyError(key)
        return value

    def __setitem__(self, key: K, value: V) -> None:
        self.set(key, value)

    def __delitem__(self, key: K) -> None:
        if not self.delete(key):
            raise KeyError(key)

    def __contains__(self, key: Any) -> bool:
        return self._peek(key) is not None

    def put(self, key: K, value: V, ttl: Ttl = UNSET) -> None:
        """Store `value` under `key` for `ttl`. This is another name for `set`."""
        self.set(key, value, ttl)

    def ttl(self, key: K) -> float | None:
        """Tell how long an entry has left.

        Args:
            key: The entry's key.

        Returns:
            Seconds, or None if it never expires.

        Raises:
            KeyError: The key is missing.
        """
        if (found := self._peek(key)) is None:
            raise KeyError(key)
        return found[1]

    # MutableMapping's own forms of the next five are not atomic, or count as reads.

    def pop(self, key: K, default: Any = NOTHING) -> Any:
        """Remove an entry and return its value, atomically.

        Args:
            key: The entry's key.
            default: What to return if the key is missing.

        Raises:
            KeyError: The key is missing, and no `default` was given.
        """
        if (value := self._take(key, default)) is NOTHING:
            raise KeyError(key)
        return value

    def popitem(self) -> tuple[K, V]:
        """Remove the first entry that iteration gives, and return its key and value.

        Raises:
            KeyError: The cache is empty.
        """
        for key in self:
            if (value := self._take(key, NOTHING)) is not NOTHING:
                return key, value
        raise KeyError("the cache is empty")

    def setdefault(self, key: K, default: Any = None) -> Any:
        """Return a key's value, after storing one if it has none.

        Args:
            key: The entry's key.
            default: The value to store, with the cache's own TTL.

        Raises:
            ValueTooLarge: `default` can never fit.
        """
        while (value := self.get(key, NOTHING)) is NOTHING:
            if self.add(key, default):
                return default
        return value

    def items(self) -> ItemsView[K, V]:
        """Return a view of the keys with their values. Reading it counts no hits."""
        return _Items(self)

    def values(self) -> ValuesView[V]:
        """Return a view of the values. Reading it counts no hits."""
        return _Values(self)

    # Many keys

    def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Read several entries.

        Args:
            keys: The keys to read. Each counts as a hit or a miss.

        Returns:
            The keys that were found, with their values.

        Raises:
            TypeError: `keys` is one str or bytes, and not a collection.
        """
        found = ((key, self.get(key, NOTHING)) for key in key_list(keys))
        return {key: value for key, value in found if value is not NOTHING}

    def set_many(self, mapping: Mapping[K, V], ttl: Ttl = UNSET) -> None:
        """Store several entries.

        Args:
            mapping: The keys and their values.
            ttl: How long each lasts, as for `set`.

        Raises:
            ValueTooLarge: A value can never fit. Those before it are stored.
        """
        for key, value in dict(mapping).items():
            self.set(key, value, ttl)

    def delete_many(self, keys: Iterable[K]) -> int:
        """Remove several entries.

        Args:
            keys: The keys to remove.

        Returns:
            How many of them were there.

        Raises:
            TypeError: `keys` is one str or bytes, and not a collection.
        """
        return sum(self.delete(key) for key in key_list(keys))

    def delete_prefix(self, prefix: str | bytes) -> int:
        """Remove the entries whose keys begin with a prefix. It scans the cache, and is not atomic.

        A load of such a key that is under way will not store its result.

        Args:
            prefix: Plain text or bytes, and not a pattern. In a Cache, text matches only str keys,
                and bytes only bytes keys.

        Returns:
            How many entries were removed.

        Raises:
            TypeError: `prefix` is not str or bytes.
        """
        return self._delete_prefix(checked_prefix(prefix))

    def _delete_prefix(self, prefix: Any) -> int:
        kind = str if isinstance(prefix, str) else bytes
        return self._delete_where(lambda key: isinstance(key, kind) and key.startswith(prefix))

    def clear(self) -> None:
        """Remove every entry."""
        self._delete_where(lambda _: True)

    def _entries(self) -> Iterator[tuple[K, V, float | None]]:
        """Each key, its value, and the seconds that it has left."""
        return ((key, *found) for key in self if (found := self._peek(key)))

    # For event loops. Each has the arguments, result and errors of the call without the `a`.

    @overload
    async def aget(self: BaseCache[Any, Untyped], key: K, default: Any = None) -> Any: ...
    @overload
    async def aget(self, key: K, default: None = None) -> V | None: ...
    @overload
    async def aget(self, key: K, default: V | T) -> V | T: ...
    async def aget(self, key: K, default: Any = None) -> Any:
        """Return the value of `key`, or `default`, as `get` does."""
        return await self._run_blocking(self.get, key, default)

    async def aset(self, key: K, value: V, ttl: Ttl = UNSET) -> None:
        """Store `value` under `key` for `ttl`, as `set` does."""
        await self._run_blocking(self.set, key, value, ttl)

    async def aadd(self, key: K, value: V, ttl: Ttl = UNSET) -> bool:
        """Store `value` for `ttl` if `key` has none, as `add` does. Return whether it did."""
        return await self._run_blocking(self.add, key, value, ttl)

    async def adelete(self, key: K) -> bool:
        """Remove `key` and return whether it was there, as `delete` does."""
        return await self._run_blocking(self.delete, key)

    async def aincr(self, key: K, delta: int = 1, ttl: Ttl = UNSET) -> int:
        """Add `delta` to `key`, which gets `ttl` if new, as `incr` does. Return the sum."""
        return await self._run_blocking(self.incr, key, delta, ttl)

    async def atouch(self, key: K, ttl: Ttl) -> bool:
        """Give `key` a new `ttl` and return whether it was there, as `touch` does."""
        return await self._run_blocking(self.touch, key, ttl)

    async def aget_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Return those of the `keys` that are found with their values, as `get_many` does."""
        return await self._run_blocking(self.get_many, keys)

    async def aset_many(self, mapping: Mapping[K, V], ttl: Ttl = UNSET) -> None:
        """Store each of the entries of `mapping` for `ttl`, as `set_many` does."""
        await self._run_blocking(self.set_many, mapping, ttl)

    async def adelete_many(self, keys: Iterable[K]) -> int:
        """Remove the `keys` and return how many were there, as `delete_many` does."""
        return await self._run_blocking(self.delete_many, keys)

    async def adelete_prefix(self, prefix: str | bytes) -> int:
        """Remove the keys that begin with `prefix` and count them, as `delete_prefix` does.

        On a RemoteCache the scan runs in a thread, and goes on if the caller is cancelled.
        """
        return await self._run_blocking(self.delete_prefix, prefix)

    # Loading

    def get_or_load(
        self,
        key: K,
        loader: Callable[[], V],
        ttl: Ttl = UNSET,
        *,
        load_timeout: Duration | None = DEFAULT_LOAD_TIMEOUT,
    ) -> V:
        """Return a key's value, and load it if it is missing.

        The loader runs once, however many threads, tasks or processes ask. If the key is written
        or deleted meanwhile, or the result cannot be stored, the result is still returned.

        Args:
            key: The entry's key.
            loader: A function of no arguments that computes the value.
            ttl: How long a loaded value lasts, as for `set`.
            load_timeout: Another caller's load that is older than this is no longer waited for.
                None waits without end.

        Returns:
            The stored value, or else the loader's result.

        Raises:
            RecursiveLoad: The load would have to wait for itself.
            TypeError: The loader gave a coroutine or a generator.
            Exception: Whatever the loader raises. Every waiter in this process gets it.
        """
        try:
            value: V = self.get(key, NOTHING)
        except Exception as error:
            value = self._as_miss(key, error)
        if value is NOTHING:
            value = self._load(key, loader, ttl, load_timeout).run()
        return value

    async def aget_or_load(
        self,
        key: K,
        loader: Callable[[], Awaitable[V]] | Callable[[], V],
        ttl: Ttl = UNSET,
        *,
        load_timeout: Duration | None = DEFAULT_LOAD_TIMEOUT,
    ) -> V:
        """Return a key's value as `get_or_load` does, without blocking the event loop.

        The load runs in a task of its own, so cancelling a caller stops neither it nor the others.

        Args:
            key: The entry's key.
            loader: A function of no arguments that gives the value, or an awaitable of it.
            ttl: How long a loaded value lasts, as for `set`.
            load_timeout: Another caller's load that is older than this is no longer waited for.
                None waits without end.

        Returns:
            The stored value, or else the loader's result.

        Raises:
            RecursiveLoad: The load would have to wait for itself.
            TypeError: The loader gave a generator.
            Exception: Whatever the loader raises. Every waiter in this process gets it.
        """
        value: V = (await self._afetch(key, 0))[0]
        if value is NOTHING:
            value = await self._load(key, loader, ttl, load_timeout).run_async()
        return value

    def get_or_load_many(
        self,
        keys: Iterable[K],
        loader: Callable[[list[K]], Mapping[K, V]],
        ttl: Ttl = UNSET,
        *,
        load_timeout: Duration | None = DEFAULT_LOAD_TIMEOUT,
    ) -> dict[K, V]:
        """Return the values of several keys, and load those that are missing in one call.

        The loader is given only the keys that nobody else is loading, and the others are waited
        for. It is called again only for keys whose other load ends without an answer.

        Args:
            keys: The keys to read. Each counts as a hit or a miss.
            loader: A function from a list of keys to a mapping of their values. A key that it
                leaves out is neither stored nor returned.
            ttl: How long a loaded value lasts, as for `set`.
            load_timeout: Another caller's load that is older than this is no longer waited for.
                None waits without end.

        Returns:
            The keys that have a value, in the order given, with their values.

        Raises:
            RecursiveLoad: The load would have to wait for itself.
            TypeError: `keys` is one key and not a collection, or the loader gave no mapping.
            Exception: Whatever the loader raises. Every waiter in this process gets it.
        """
        from hotset.caches.loading.batch import Batch  # slow to import

        batch = Batch(self, loader, _policy_of(ttl, load_timeout), None)
        return complete(batch.run(wanted := key_list(keys), self._fetch_many(wanted)))

    async def aget_or_load_many(
        self,
        keys: Iterable[K],
        loader: Callable[[list[K]], Awaitable[Mapping[K, V]] | Mapping[K, V]],
        ttl: Ttl = UNSET,
        *,
        load_timeout: Duration | None = DEFAULT_LOAD_TIMEOUT,
    ) -> dict[K, V]:
        """Return the values of `keys` as `get_or_load_many` does, without blocking the event loop.

        The `loader` may be async, and runs in a task of its own, so cancelling a caller stops
        neither it nor the others. `ttl` and `load_timeout` are as for `get_or_load_many`.
        """
        from asyncio import get_running_loop

        from hotset.caches.loading.batch import Batch  # slow to import

        batch = Batch(self, loader, _policy_of(ttl, load_timeout), get_running_loop())
        return await batch.run(wanted := key_list(keys), await self._afetch_many(wanted))

    def _load(
        self, key: K, loader: Callable[[], object], ttl: Ttl, timeout: Duration | None
    ) -> Load:
        return Load(self, self._flight_key(key), loader, _policy_of(ttl, timeout))

    def _offer(self, key: Hashable, flight: Flight) -> Flight:
        """Enter a flight unless its key has one, atomically. Return the one that it then has."""
        return self._flights.setdefault(key, flight)

    def _discard_loaded(self, flight: Flight) -> None:
        """Note that a result is not stored. It is for a cache that sets `flight.was_refused`."""

    def _unclaim_together(self, flights: list[Flight]) -> None:
        """Give up many claims at once, if that is quicker. `_unclaim` still follows for each."""

    def _fetch(self, key: K, stale: float) -> tuple[Any, bool]:
        """The value or NOTHING, and whether it is in its last `stale` seconds."""
        try:
            value = self.get(key, NOTHING)
        except Exception as error:
            value = self._as_miss(key, error)
        if value is NOTHING or not stale:
            return value, False
        found = self._peek_readable(key)
        return value, found is None or seconds_in(found[1]) <= stale

    def _fetch_many(self, keys: list[K]) -> dict[K, V]:
        """Do as `get_many` does, but take a value that cannot be read for a miss."""
        return self.get_many(keys)

    def _peek_readable(self, key: K) -> tuple[V, float | None] | None:
        try:
            return self._peek(key)
        except Exception as error:
            self._as_miss(key, error)
            return None

    def _as_miss(self, key: K, error: Exception) -> Any:
        """For a load whose read has raised. Return NOTHING if the value is at fault, or raise."""
        raise error

    @property
    def _for_memoizing(self) -> Loadable:
        """What memoized functions use. A cache that can be unavailable gives a fallback."""
        return self

    @property
    def _lasting(self) -> Self:
        """A handle for those who cannot be given a new one. It goes on after a `destroy`."""
        return self

    @property
    def _for_monitoring(self) -> Self:
        """Like `_lasting`, but it raises CacheClosed where that would create a store."""
        return self

    # Loading on event loops. A cache that `_may_block` overrides all of these.

    async def _run_blocking(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a function that uses this cache, without holding up the event loop.

        A cache in memory answers in microseconds, so the function is called directly.
        """
        return function(*arguments)

    async def _afetch(self, key: K, stale: float) -> tuple[Any, bool]:
        return self._fetch(key, stale)

    async def _afetch_many(self, keys: list[K]) -> dict[K, V]:
        return self._fetch_many(keys)

    async def _run_together(self, jobs: Sequence[Job], *, on_loop: bool) -> None:
        """Run a step of a batch for each of its keys. Unless `on_loop`, this must not suspend."""
        for job in jobs:
            await job(self)

    async def _apeek_readable(self, key: K) -> tuple[V, float | None] | None:
        return self._peek_readable(key)

    async def _aclaim(self, key: K, flight: Flight, *, force: bool) -> bool:
        return self._claim(key, flight, force=force)

    async def _astore_loaded(self, key: K, value: V, ttl: Ttl, flight: Flight) -> None:
        self._store_loaded(key, value, ttl, flight)

    async def _adiscard_loaded(self, flight: Flight) -> None:
        self._discard_loaded(flight)

    async def _run_check(self, check: Callable[[], T]) -> T:
        """Do as `_run_blocking` does. Tasks that ask before the call begins may all share it."""
        return check()

    # Monitoring

    def _figures_without_scan(self) -> dict[str, int]:
        """Those fields of `stats` that can be had without a scan, by name."""
        return vars(self.stats())

    # The hit-rate curve

    def curve(self) -> Curve:
        """Estimate the hit rates that the cache would have at other sizes and policies.

        Raises:
            ValueError: The cache was not made with `curve=True`, or is a RemoteCache.
        """
        if (curve := self._curve()) is None:
            raise ValueError("the cache does not sample its traffic; make it with curve=True")
        return curve

    def _curve(self) -> Curve | None:
        """A cache that samples its traffic overrides this."""
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _policy_of(ttl: Ttl, load_timeout: Duration | None) -> LoadPolicy:
    if callable(ttl):
        raise TypeError("only @cached takes a function as its ttl")
    return LoadPolicy(ttl, load_timeout)


class Untyped:
    """No cache is declared to hold these, so an overload for them fits only one that holds Any.

    Its `get` then gives Any, and not `Any | None`, which a caller would have to narrow.
    """


class CrossProcessCache(BaseCache[Key, Value], CrossProcessContract):
    """A cache whose entries live outside the process, under str or bytes keys."""

    _unreadable = 0  # values that were taken for misses

    def _delete_prefix(self, prefix: Key) -> int:
        start = as_stored(prefix)
        return self._delete_where(lambda key: as_stored(key).startswith(start))

    def _as_miss(self, key: Key, error: Exception) -> Any:
        """A value may no longer be readable, as after its class has moved."""
        if isinstance(error, _FAULTS_OF_THE_CACHE) or is_from_signal_handler(error):
            raise error
        self._flight_key(key)  # which raises if the fault is the key's
        self._unreadable += 1
        if self._unreadable.bit_count() == 1:  # ever less often
            log.warning("taking the value of %.200r for a miss: %.200r", key, error)
        return NOTHING

    def _keys_from(self, start: bytes) -> Iterator[Key]:
        """The keys that begin with these bytes."""
        return (key for key in self if as_stored(key).startswith(start))

    def _fetch_many(self, keys: list[Key]) -> dict[Key, Value]:
        try:
            return self.get_many(keys)
        except Exception as error:
            if isinstance(error, _FAULTS_OF_THE_CACHE) or is_from_signal_handler(error):
                raise
        peeked = ((key, self._peek_readable(key)) for key in keys)
        return {key: found[0] for key, found in peeked if found}

    def _unless_unavailable(
        self, otherwise: T, function: Callable[..., T], *arguments: object
    ) -> T:
        """Call a function that uses this cache. One that can be unavailable overrides this."""
        return function(*arguments)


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
