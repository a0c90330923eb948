"""A Flask-Caching backend: `CACHE_TYPE = "hotset.flask.HotsetCache"`."""

import hashlib
import os
import re
from datetime import timedelta
from typing import Any, Self

from flask import Flask
from flask_caching.backends.base import BaseCache

from hotset.caches.arguments import seconds_in
from hotset.caches.backends import kind_at, open_location, signed_with, try_write
from hotset.caches.for_adapters import delete_where, incr_existing
from hotset.caches.tracing import log

Timeout = int | timedelta | None


class HotsetCache(BaseCache):
    """Flask-Caching's backend interface, on a SharedCache or a RemoteCache.

    In every method, `timeout` is seconds or a timedelta. Zero never expires, and None means the
    default. A key that is not text stands for its text, as in Flask-Caching's Redis backend. While
    a server is down, calls raise CacheUnavailable.

    Args:
        location: A store's name, or a server's URL.
        default_timeout: The seconds that an entry lasts if its write gives no timeout.
        key_prefix: Goes before every key, and confines `clear`.
        ignore_delete_many_errors: Has no effect, since no key survives `delete_many`.
        **options: The cache's own arguments, such as `max_bytes`.

    Raises:
        TypeError: An option is not one of that cache's.
        StoreError: The store cannot be created or opened.
    """

    def __init__(
        self,
        location: str,
        default_timeout: int = 300,
        key_prefix: str = "",
        ignore_delete_many_errors: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(default_timeout)
        self._cache = open_location(location, **options)
        self.key_prefix = key_prefix

    @classmethod
    def factory(
        cls, app: Flask, config: dict[str, Any], args: list[Any], kwargs: dict[str, Any]
    ) -> Self:
        """Make the backend from an application's settings. Flask-Caching calls this.

        Args:
            app: The application. Its secret keys sign the pickles that go to a server.
            config: Its settings. Without CACHE_HOTSET_LOCATION, it gets a store of its own.
            args: CACHE_ARGS, the constructor's positional arguments.
            kwargs: CACHE_OPTIONS and the default timeout, the constructor's keyword arguments.
        """
        options = {"key_prefix": config.get("CACHE_KEY_PREFIX") or "", **kwargs}
        if config.get("CACHE_REDIS_URL") and not (args or config.get("CACHE_HOTSET_LOCATION")):
            log.warning("hotset uses no CACHE_REDIS_URL. For a server, set CACHE_HOTSET_LOCATION.")
        if not args:
            options.setdefault("location", config.get("CACHE_HOTSET_LOCATION") or _own_store(app))
        if kind_at(args[0] if args else options["location"]).signs_pickles:
            old_secrets = app.config.get("SECRET_KEY_FALLBACKS") or ()
            options = signed_with(app.secret_key, old_secrets) | options
        return cls(*args, **options)

    def _name(self, key: Any) -> str:
        return self.key_prefix + (key if isinstance(key, str) else f"{key}")

    def _ttl(self, timeout: Timeout) -> float | None:
        return seconds_in(self.default_timeout if timeout is None else timeout) or None

    def get(self, key: Any) -> Any:
        """Return the value of `key`, or None if it is missing."""
        return self._cache.get(self._name(key))

    def get_many(self, *keys: Any) -> list[Any]:
        """Return the value of each of the `keys` in order, with None for those that are missing."""
        found = self._cache.get_many(self._name(key) for key in keys)
        return [found.get(self._name(key)) for key in keys]

    def set(self, key: Any, value: Any, timeout: Timeout = None) -> bool:
        """Store `value` under `key` for `timeout`. Return False if it is too large to store."""
        return try_write(self._cache.set, self._name(key), value, self._ttl(timeout))

    def add(self, key: Any, value: Any, timeout: Timeout = None) -> bool:
        """Store `value` for `timeout` if `key` has none, and return whether it was stored."""
        return try_write(self._cache.add, self._name(key), value, self._ttl(timeout))

    def delete(self, key: Any) -> bool:
        """Remove `key`, and return whether it was there."""
        return self._cache.delete(self._name(key))

    def delete_many(self, *keys: Any) -> list[Any]:
        """Remove each of the `keys`, and return them all: one that was missing counts too."""
        self._cache.delete_many(map(self._name, keys))
        return list(keys)

    def has(self, key: Any) -> bool:
        """Return whether `key` is there."""
        return self._name(key) in self._cache

    def clear(self) -> bool:
        """Remove the keys that have this application's prefix, and return True."""
        delete_where(
            self._cache, lambda key: isinstance(key, str) and key.startswith(self.key_prefix)
        )
        return True

    def inc(self, key: Any, delta: int = 1) -> int:
        """Add `delta` to the integer under `key`, atomically, and return the sum.

        A missing key counts from 0, and gets the default timeout.

        Raises:
            NotAnInteger: The value is not an integer.
            CounterOverflow: The sum does not fit in 64 bits.
        """
        while (total := incr_existing(self._cache, self._name(key), delta)) is None:
            if self._cache.add(self._name(key), delta, self._ttl(None)):
                return delta
        return total

    def dec(self, key: Any, delta: int = 1) -> int:
        """Subtract `delta` from the integer under `key`, as `inc` adds, and return the result."""
        return self.inc(key, -delta)


def _own_store(app: Flask) -> str:
    """The name of an application's default store. Many are called "app", so its folder counts."""
    place = hashlib.sha256(os.fsencode(app.root_path)).hexdigest()[:12]
    return f"flask-{re.sub(r'[^A-Za-z0-9_.]', '_', app.name)[:64]}-{place}"
