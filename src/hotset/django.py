"""A Django cache backend: `"BACKEND": "hotset.django.HotsetCache"`, with a store or a URL."""

import functools
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from hotset.caches.backends import STORE_LIMITS, Backend, is_url, open_location, signed_with, stored
from hotset.errors import ValueTooLarge

_STORE_OPTIONS = {*STORE_LIMITS, "serializer"}
_URL_OPTIONS = {"near_entries", "prefix", "timeout", "serializer"}


def _awaitable(name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
    """A call on a store takes microseconds, far less than Django's handing it to a thread."""

    async def method(self: "HotsetCache", *args: Any, **kwargs: Any) -> Any:
        return await self._cache._unblocked(functools.partial(getattr(self, name), *args, **kwargs))

    return method


class HotsetCache(BaseCache):
    """A timeout of None never expires, and zero expires at once."""

    def __init__(self, location: str | Sequence[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        if not isinstance(location, str):  # as for Django's Redis backend, the first is the primary
            location = next(iter(location or ()), "")
        self._location = location
        self._options = {name.lower(): value for name, value in params.get("OPTIONS", {}).items()}
        if not location:
            raise ImproperlyConfigured("hotset needs a store's name or a redis:// URL as LOCATION")
        allowed = _URL_OPTIONS if is_url(location) else _STORE_OPTIONS
        if unknown := self._options.keys() - allowed - {"cull_frequency"}:
            known = ", ".join(sorted(allowed)).upper()
            raise ImproperlyConfigured(
                f"hotset has no option {unknown.pop().upper()}, only {known}"
            )
        self._options.pop("cull_frequency", None)  # of Django's own backends, which cull in bulk

    @functools.cached_property
    def _cache(self) -> Backend:
        options = self._options
        if is_url(self._location) and "serializer" not in options:
            options = options | signed_with(settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS)
        return open_location(self._location, **options)

    def _key(self, key: Any, version: int | None) -> str:
        return self.make_and_validate_key(key, version=version)

    def _ttl(self, timeout: Any) -> Any:
        return self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._cache.get(self._key(key, version), default)

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        stored(self._cache.set, self._key(key, version), value, self._ttl(timeout))

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        key, ttl = self._key(key, version), self._ttl(timeout)
        if ttl is not None and ttl <= 0:
            return key not in self._cache  # added, and expired at once
        return stored(self._cache.add, key, value, ttl)

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._cache.touch(self._key(key, version), self._ttl(timeout))

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._cache.delete(self._key(key, version))

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self._key(key, version) in self._cache

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        total = self._cache._increment(self._key(key, version), delta, False)
        if total is None:
            raise ValueError(f"Key '{key}' not found")
        return total

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given: dict[str | bytes, Any] = {self._key(key, version): key for key in keys}
        return {given[key]: value for key, value in self._cache.get_many(given).items()}

    def set_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Return the keys whose values were too large."""
        ttl = self._ttl(timeout)
        with suppress(ValueTooLarge):
            self._cache.set_many({self._key(k, version): value for k, value in data.items()}, ttl)
            return []
        return [
            key
            for key, value in data.items()
            if not stored(self._cache.set, self._key(key, version), value, ttl)
        ]

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._cache.delete_many(self._key(key, version) for key in keys)

    def clear(self) -> None:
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
