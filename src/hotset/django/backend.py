"""Django's own cache interface, on a SharedCache or a RemoteCache."""

import functools
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from inspect import isawaitable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache

from hotset.caches.backends import try_write
from hotset.caches.base import CrossProcessCache
from hotset.caches.for_adapters import (
    incr_existing,
    is_loading_on_a_loop,
    new_load,
    run_blocking,
    unless_unavailable,
)
from hotset.caches.loading import NOTHING
from hotset.caches.loading.load import Load
from hotset.caches.tracing import log
from hotset.django.configuration import configuration_of
from hotset.errors import LockTimeout, RecursiveLoad, ValueTooLarge

P = ParamSpec("P")
R = TypeVar("R")
B = TypeVar("B", bound="Backend")


def ignorable(
    result: object,
) -> Callable[[Callable[Concatenate[B, P], R]], Callable[Concatenate[B, P], R]]:
    """Under IGNORE_EXCEPTIONS, an outage makes a method give this, or a new one if it is a type."""

    def decorate(method: Callable[Concatenate[B, P], R]) -> Callable[Concatenate[B, P], R]:
        @functools.wraps(method)
        def call(self: B, /, *args: P.args, **kwargs: P.kwargs) -> R:
            if not self._ignores_exceptions:
                return method(self, *args, **kwargs)
            otherwise = cast("R", result() if isinstance(result, type) else result)
            return self._unless_unavailable(otherwise, lambda: method(self, *args, **kwargs))

        return call

    return decorate


def awaitable(name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
    """The async form of a method. Django's own would use a thread, which a store does not need."""

    async def method(self: "Backend", *args: Any, **kwargs: Any) -> Any:
        call = functools.partial(getattr(self, name), *args, **kwargs)
        return await run_blocking(self._cache, call)

    method.__doc__ = f"Call `{name}` with `args` and `kwargs`, without blocking the event loop."
    return method


class _Loader:
    """The `default` of a `get_or_set`, which Django lets ask for its own key."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function, self._was_called = function, False

    def __call__(self) -> Any:
        self._was_called = True
        return self._function()

    @contextmanager
    def unless_it_would_wait_for_itself(self) -> Iterator[None]:
        try:
            yield
        except RecursiveLoad:
            if self._was_called:
                raise


class Backend(BaseCache):
    """`HotsetCache` describes its arguments."""

    def __init__(self, location: str | Sequence[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        self._configuration = configuration_of(location, params)
        self._ignores_exceptions = self._configuration.ignores_exceptions

    @functools.cached_property
    def _cache(self) -> CrossProcessCache:
        return self._configuration.open()

    def __hotset_cache__(self) -> tuple[CrossProcessCache, float | None, str]:
        """For `@cached`: the cache, the default TTL, and what sets this site's keys apart."""
        return self._cache, self.default_timeout, self.make_key("")

    def _unless_unavailable(self, otherwise: R, function: Callable[[], R]) -> R:
        try:
            return unless_unavailable(self._cache, otherwise, function)
        except LockTimeout as error:
            log.warning("going on without the cache for now: %s", error)
            return otherwise

    def _key(self, key: Any, version: int | None) -> str:
        return self.make_and_validate_key(key, version=version)

    def _ttl(self, timeout: Any) -> Any:
        return self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        """Return the value of `key` in this `version`, or `default` if it is missing."""
        key = self._key(key, version)
        if self._ignores_exceptions:
            return self._unless_unavailable(default, lambda: self._cache.get(key, default))
        return self._cache.get(key, default)

    def get_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        """Return the value of `key` in this `version`, after storing `default` if it has none.

        If `default` is a function, it is called once however many threads and workers ask. Its
        result lasts for `timeout`.
        """
        if not callable(default) or self._converts_values:
            return super().get_or_set(key, default, timeout, version)
        if (value := self.get(key, NOTHING, version)) is not NOTHING:
            return value
        loader = _Loader(default)
        # A task's load may need this very thread, as Django's async ORM does.
        if not is_loading_on_a_loop(self._cache, self._key(key, version)):
            with loader.unless_it_would_wait_for_itself():
                value = self._load(key, loader, timeout, version).run()
        if value is NOTHING:
            self.add(key, value := default(), timeout, version)
        # Read again, so that each waiter has a copy of its own, or what was set meanwhile.
        return self.get(key, value, version)

    async def aget_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        """Do as `get_or_set` does with `key`, `timeout` and `version`. `default` may be async."""
        if not callable(default):
            return await super().aget_or_set(key, default, timeout, version)
        if (value := await self.aget(key, NOTHING, version)) is not NOTHING:
            return value
        loader = _Loader(default)
        if not self._converts_values:
            with loader.unless_it_would_wait_for_itself():
                value = await self._load(key, loader, timeout, version).run_async()
        if value is NOTHING:
            value = await result if isawaitable(result := default()) else result
            await self.aadd(key, value, timeout, version)
        return await self.aget(key, value, version)

    @property
    def _converts_values(self) -> bool:
        """Whether a subclass may change values on their way, which a load would go around."""
        own = type(self)
        return (own.get, own.set, own.add) != (Backend.get, Backend.set, Backend.add)

    def _load(self, key: Any, loader: Any, timeout: Any, version: int | None) -> Load:
        key, ttl = self._key(key, version), self._ttl(timeout)
        return new_load(self._cache, key, loader, ttl, outlasts_outage=self._ignores_exceptions)

    def set(  # type: ignore[override]
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        nx: bool = False,
    ) -> bool | None:
        """Store `value` under `key` and `version` for `timeout`. One too large is only logged.

        With `nx`, as in django-redis, this is `add`, and has its result.
        """
        if nx:
            return self.add(key, value, timeout, version)
        key, ttl = self._key(key, version), self._ttl(timeout)
        if self._ignores_exceptions:
            self._unless_unavailable(False, lambda: try_write(self._cache.set, key, value, ttl))
        else:
            try_write(self._cache.set, key, value, ttl)
        return None

    @ignorable(False)
    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        """Store `value` under `key` and `version` for `timeout`, if the key has none.

        Returns:
            Whether it was stored. A value that is too large is logged, and gives False.
        """
        key, ttl = self._key(key, version), self._ttl(timeout)
        if ttl is not None and ttl <= 0:
            return key not in self._cache  # added, and expired at once
        return try_write(self._cache.add, key, value, ttl)

    @ignorable(False)
    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        """Give `key` in this `version` a new `timeout`, and return whether it was there."""
        return self._cache.touch(self._key(key, version), self._ttl(timeout))

    @ignorable(False)
    def delete(self, key: Any, version: int | None = None) -> bool:
        """Remove `key` in this `version`, and return whether it was there."""
        return self._cache.delete(self._key(key, version))

    @ignorable(False)
    def has_key(self, key: Any, version: int | None = None) -> bool:
        """Return whether `key` is there in this `version`."""
        return self._key(key, version) in self._cache

    @ignorable(None)
    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """Add `delta` to the integer under `key` and `version`, atomically, and return the sum.

        Raises:
            ValueError: The key is missing, or its value is not an integer.
            CounterOverflow: The sum does not fit in 64 bits.
        """
        total = incr_existing(self._cache, self._key(key, version), delta)
        if total is None:
            raise ValueError(f"Key '{key}' not found")
        return total

    @ignorable(dict)
    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        """Return those of the `keys` that are found in this `version`, with their values."""
        given: dict[str | bytes, Any] = {self._key(key, version): key for key in keys}
        return {given[key]: value for key, value in self._cache.get_many(given).items()}

    def set_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Store each entry of `data` in this `version` for `timeout`.

        Returns:
            The keys that were not stored: their values were too large, or an outage was ignored.
        """
        write = functools.partial(self._set_many, data, self._ttl(timeout), version)
        return self._unless_unavailable(list(data), write) if self._ignores_exceptions else write()

    def _set_many(self, data: dict[Any, Any], ttl: float | None, version: int | None) -> list[Any]:
        with suppress(ValueTooLarge):
            self._cache.set_many({self._key(k, version): value for k, value in data.items()}, ttl)
            return []
        return [
            key
            for key, value in data.items()
            if not try_write(self._cache.set, self._key(key, version), value, ttl)
        ]

    @ignorable(None)
    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        """Remove each of the `keys` in this `version`."""
        self._cache.delete_many(self._key(key, version) for key in keys)

    @ignorable(None)
    def clear(self) -> None:
        """Empty the store or the server's database, whatever KEY_PREFIX is.

        On a server, the PREFIX option confines it.
        """
        self._cache.clear()

    aget = awaitable("get")
    aset = awaitable("set")
    aadd = awaitable("add")
    atouch = awaitable("touch")
    adelete = awaitable("delete")
    ahas_key = awaitable("has_key")
    aincr = awaitable("incr")
    aget_many = awaitable("get_many")
    aset_many = awaitable("set_many")
    adelete_many = awaitable("delete_many")
    aclear = awaitable("clear")
