"""A Django cache backend: `"BACKEND": "hotset.django.HotsetCache"`, with a store or a URL."""

import functools
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from hotset.caches.backends import kind_at, open_location, signed_with, try_write
from hotset.caches.base import CrossProcessCache
from hotset.caches.for_adapters import incr_existing, run_blocking
from hotset.errors import ValueTooLarge


def _awaitable(name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
    """The async form of a method. Django's own would use a thread, which a store does not need."""

    async def method(self: "HotsetCache", *args: Any, **kwargs: Any) -> Any:
        call = functools.partial(getattr(self, name), *args, **kwargs)
        return await run_blocking(self._cache, call)

    method.__doc__ = f"Call `{name}` with `args` and `kwargs`, without blocking the event loop."
    return method


class HotsetCache(BaseCache):
    """Django's cache interface, on a SharedCache or a RemoteCache.

    In every method, `version` defaults to the VERSION setting, and `timeout` is in seconds and
    defaults to TIMEOUT. A timeout of None never expires, and zero expires at once. While a server
    is down, calls raise CacheUnavailable.

    Args:
        location: The LOCATION setting: a store's name, or a server's URL. Of a list, the first.
        params: The backend's other settings. OPTIONS are the cache's arguments, in capitals.

    Raises:
        ImproperlyConfigured: There is no location, or an option is unknown.
    """

    def __init__(self, location: str | Sequence[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        if not isinstance(location, str):  # as for Django's Redis backend, the first is the primary
            location = next(iter(location or ()), "")
        self._location = location
        self._options = {name.lower(): value for name, value in params.get("OPTIONS", {}).items()}
        if not location:
            raise ImproperlyConfigured("hotset needs a store's name or a redis:// URL as LOCATION")
        allowed = kind_at(location).options
        if unknown := self._options.keys() - allowed - {"cull_frequency"}:
            known = ", ".join(sorted(allowed)).upper()
            raise ImproperlyConfigured(
                f"hotset has no option {unknown.pop().upper()}, only {known}"
            )
        self._options.pop("cull_frequency", None)  # of Django's own backends, which cull in bulk

    @functools.cached_property
    def _cache(self) -> CrossProcessCache:
        options = self._options
        if kind_at(self._location).signs_pickles and "serializer" not in options:
            options = options | signed_with(settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS)
        return open_location(self._location, **options)

    def _key(self, key: Any, version: int | None) -> str:
        return self.make_and_validate_key(key, version=version)

    def _ttl(self, timeout: Any) -> Any:
        return self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        """Return the value of `key` in this `version`, or `default` if it is missing."""
        return self._cache.get(self._key(key, version), default)

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        """Store `value` under `key` and `version` for `timeout`. One too large is only logged."""
        try_write(self._cache.set, self._key(key, version), value, self._ttl(timeout))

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

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        """Give `key` in this `version` a new `timeout`, and return whether it was there."""
        return self._cache.touch(self._key(key, version), self._ttl(timeout))

    def delete(self, key: Any, version: int | None = None) -> bool:
        """Remove `key` in this `version`, and return whether it was there."""
        return self._cache.delete(self._key(key, version))

    def has_key(self, key: Any, version: int | None = None) -> bool:
        """Return whether `key` is there in this `version`."""
        return self._key(key, version) in self._cache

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

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        """Return those of the `keys` that are found in this `version`, with their values."""
        given: dict[str | bytes, Any] = {self._key(key, version): key for key in keys}
        return {given[key]: value for key, value in self._cache.get_many(given).items()}

    def set_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Store each entry of `data` in this `version` for `timeout`.

        Returns:
            The keys whose values were too large to store.
        """
        ttl = self._ttl(timeout)
        with suppress(ValueTooLarge):
            self._cache.set_many({self._key(k, version): value for k, value in data.items()}, ttl)
            return []
        return [
            key
            for key, value in data.items()
            if not try_write(self._cache.set, self._key(key, version), value, ttl)
        ]

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        """Remove each of the `keys` in this `version`."""
        self._cache.delete_many(self._key(key, version) for key in keys)

    def clear(self) -> None:
        """Empty the store or the server's database, whatever KEY_PREFIX is.

        On a server, the PREFIX option confines it.
        """
        self._cache.clear()

    aget = _awaitable("get")
    aset = _awaitable("set")
    aadd = _awaitable("add")
    atouch = _awaitable("touch")
    adelete = _awaitable("delete")
    ahas_key = _awaitable("has_key")
    aincr = _awaitable("incr")
    aget_many = _awaitable("get_many")
    aset_many = _awaitable("set_many")
    adelete_many = _awaitable("delete_many")
    aclear = _awaitable("clear")
