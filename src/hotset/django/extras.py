"""The calls that django-redis adds to Django's interface, with its arguments and results."""

import re
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any

from hotset.caches.arguments import as_stored
from hotset.caches.for_adapters import delete_where, keys_from
from hotset.django.backend import Backend, awaitable, ignorable
from hotset.globs import glob_matcher, literal_start

_SPECIAL = re.compile(r"[][*?\\]")


class HotsetCache(Backend):
    """Django's cache interface and django-redis's additions, on a SharedCache or a RemoteCache.

    In every method, `version` defaults to the VERSION setting, and `timeout` is in seconds and
    defaults to TIMEOUT. A timeout of None never expires, and zero expires at once. While a server
    is down, calls raise CacheUnavailable, unless the IGNORE_EXCEPTIONS option is true.

    Args:
        location: The LOCATION setting: a store's name, or a server's URL. Of a list, the first.
        params: The backend's other settings. OPTIONS are the cache's arguments, in capitals.

    Raises:
        ImproperlyConfigured: There is no location, or an option is unknown or not valid.
    """

    # Deadlines

    def ttl(self, key: Any, version: int | None = None) -> int | None:
        """Return the seconds that `key` in this `version` has left: 0 if missing, None for ever."""
        milliseconds = self.pttl(key, version)
        return milliseconds and round(milliseconds / 1000)

    @ignorable(0)
    def pttl(self, key: Any, version: int | None = None) -> int | None:
        """Return what `ttl` does for `key` and `version`, in milliseconds."""
        try:
            seconds = self._cache.ttl(self._key(key, version))
        except KeyError:
            return 0
        return None if seconds is None else round(seconds * 1000)

    def expire(self, key: Any, timeout: Any, version: int | None = None) -> bool:
        """Give `key` in this `version` a new `timeout`, and return whether it was there."""
        return self.touch(key, timeout, version)

    def pexpire(self, key: Any, timeout: float | timedelta, version: int | None = None) -> bool:
        """Do as `expire` does for `key` and `version`, with a `timeout` in milliseconds."""
        return self.touch(
            key, timeout if isinstance(timeout, timedelta) else timeout / 1000, version
        )

    def expire_at(self, key: Any, when: float | datetime, version: int | None = None) -> bool:
        """Have `key` in this `version` expire `when`: a datetime, or Unix seconds."""
        deadline = when.timestamp() if isinstance(when, datetime) else when
        return self.touch(key, deadline - time.time(), version)

    def pexpire_at(self, key: Any, when: float | datetime, version: int | None = None) -> bool:
        """Have `key` in this `version` expire `when`: a datetime, or Unix milliseconds."""
        return self.expire_at(key, when if isinstance(when, datetime) else when / 1000, version)

    def persist(self, key: Any, version: int | None = None) -> bool:
        """Remove the deadline of `key` in this `version`, and return whether it had one."""
        return bool(self.pttl(key, version)) and self.touch(key, None, version)

    # Patterns

    @ignorable(list)
    def keys(self, search: str, version: int | None = None) -> list[str]:
        """Return the keys of this `version` that match the glob `search`. It scans the cache."""
        pattern = self._pattern(search, version, None)
        matches, start = _matcher(pattern), self.make_key("", version)
        found = filter(matches, keys_from(self._cache, literal_start(pattern)))
        return [key.removeprefix(start) for key in found if isinstance(key, str)]

    def iter_keys(
        self, search: str, itersize: int | None = None, version: int | None = None
    ) -> Iterator[str]:
        """Give the `keys` for `search` and `version` one by one. `itersize` has no effect."""
        yield from self.keys(search, version)

    @ignorable(0)
    def delete_pattern(
        self,
        pattern: str,
        version: int | None = None,
        prefix: str | None = None,
        itersize: int | None = None,
    ) -> int:
        """Remove the keys of this `version` that match the glob `pattern`, and count them.

        It scans the cache. `prefix` stands in for KEY_PREFIX, and `itersize` has no effect.
        """
        whole = self._pattern(pattern, version, prefix)
        if whole == (start := literal_start(whole)) + b"*":  # which a server scans for itself
            return self._cache.delete_prefix(start)
        return delete_where(self._cache, _matcher(whole))

    def _pattern(self, pattern: str, version: int | None, prefix: str | None) -> bytes:
        escaped = _SPECIAL.sub(r"\\\g<0>", self.key_prefix if prefix is None else prefix)
        return as_stored(
            self.key_func(pattern, escaped, self.version if version is None else version)
        )

    attl = awaitable("ttl")
    apttl = awaitable("pttl")
    aexpire = awaitable("expire")
    apersist = awaitable("persist")
    akeys = awaitable("keys")
    adelete_pattern = awaitable("delete_pattern")


def _matcher(pattern: bytes) -> Callable[[str | bytes], bool]:
    matches = glob_matcher(pattern)
    return lambda key: bool(matches(as_stored(key)))
