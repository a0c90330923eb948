"""A Flask-Caching backend: `CACHE_TYPE = "hotset.flask.HotsetCache"`."""

import hashlib
import os
import re
from datetime import timedelta
from typing import Any, Self

from flask import Flask
from flask_caching.backends.base import BaseCache

from hotset.caches.arguments import seconds_in
from hotset.caches.backends import is_url, open_location, signed_with, stored
from hotset.caches.tracing import log

Timeout = int | timedelta | None


class HotsetCache(BaseCache):
    """A timeout of zero never expires, and None means the default."""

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
        options = {"key_prefix": config.get("CACHE_KEY_PREFIX") or "", **kwargs}
        if config.get("CACHE_REDIS_URL") and not (args or config.get("CACHE_HOTSET_LOCATION")):
            log.warning("hotset uses no CACHE_REDIS_URL. For a server, set CACHE_HOTSET_LOCATION.")
        if not args:
            options.setdefault("location", config.get("CACHE_HOTSET_LOCATION") or _own_store(app))
        if is_url(args[0] if args else options["location"]):
            options = (
                signed_with(app.secret_key, app.config.get("SECRET_KEY_FALLBACKS") or ()) | options
            )
        return cls(*args, **options)

    def _ttl(self, timeout: Timeout) -> float | None:
        return seconds_in(self.default_timeout if timeout is None else timeout) or None

    def get(self, key: str) -> Any:
        return self._cache.get(self.key_prefix + key)

    def get_many(self, *keys: str) -> list[Any]:
        found = self._cache.get_many(self.key_prefix + key for key in keys)
        return [found.get(self.key_prefix + key) for key in keys]

    def set(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return stored(self._cache.set, self.key_prefix + key, value, self._ttl(timeout))

    def add(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return stored(self._cache.add, self.key_prefix + key, value, self._ttl(timeout))

    def delete(self, key: str) -> bool:
        return self._cache.delete(self.key_prefix + key)

    def delete_many(self, *keys: str) -> list[Any]:
        return [key for key in keys if self.delete(key)]

    def has(self, key: str) -> bool:
        return self.key_prefix + key in self._cache

    def clear(self) -> bool:
        """Remove the keys that have this application's prefix."""
        self._cache._discard_where(
            lambda key: isinstance(key, str) and key.startswith(self.key_prefix)
        )
        return True

    def inc(self, key: str, delta: int = 1) -> int:
        while (total := self._cache._increment(self.key_prefix + key, delta, False)) is None:
            if self._cache.add(self.key_prefix + key, delta, self._ttl(None)):
                return delta
        return total

    def dec(self, key: str, delta: int = 1) -> int:
        return self.inc(key, -delta)


def _own_store(app: Flask) -> str:
    """Many applications are called "app", and must not get each other's pages."""
    place = hashlib.sha256(os.fsencode(app.root_path)).hexdigest()[:12]
    return f"flask-{re.sub(r'[^A-Za-z0-9_.]', '_', app.name)[:64]}-{place}"
