"""The records that hold rate limits, in the store that a storage's URI names.

A record is named by a digest of its key. Clients choose parts of a key, and a long one must not
take the room of many others.
"""

import time
from hashlib import blake2s
from typing import Any
from urllib.parse import parse_qsl

from limits.errors import ConfigurationError

from hotset.caches.backends import has_store, open_location
from hotset.caches.for_adapters import figures_of, mirrored_records
from hotset.caches.tracing import log

# The start of a name tells what the record holds. These, and the digest, are a stored format.
_PREFIX = b"limit:"
FIXED_WINDOW = _PREFIX + b"f"
SLIDING_WINDOW = _PREFIX + b"s"
MOVING_WINDOW = _PREFIX + b"m"
PAGE = _PREFIX + b"p"
_EMPTY_HASH = blake2s(digest_size=16)  # to copy, which is quicker than making one

_OPTIONS = {"max_bytes", "policy"}
# A flood of keys that are each seen once then evicts its own, and not those of busy clients.
_DEFAULT_POLICY = "lfu"
# A record outlasts its window by this much, so that it is the times in it that decide.
_GRACE_SECONDS = 1
_SECONDS_BETWEEN_CHECKS = 1
_SECONDS_BETWEEN_WARNINGS = 60


def name_of(kind: bytes, key: str) -> bytes:
    hashed = _EMPTY_HASH.copy()
    hashed.update(key.encode("utf-8", "surrogatepass"))
    return kind + hashed.digest()


class Records:
    """It goes on with a new store if its own is destroyed."""

    def __init__(self, uri: str, options: dict[str, Any]) -> None:
        self._store_name, _, query = uri.partition("://")[2].partition("?")
        options = dict(parse_qsl(query, keep_blank_values=True)) | options
        if unknown := options.keys() - _OPTIONS:
            raise ConfigurationError(f"{uri} takes max_bytes and policy, and not {min(unknown)}")
        try:
            if not has_store(self._store_name):  # one that exists may be a cache's too
                options.setdefault("policy", _DEFAULT_POLICY)
            self._cache = open_location(self._store_name, **options)
        except (TypeError, ValueError) as error:
            raise ConfigurationError(f"cannot use {uri}: {error}") from error
        self._mirrored = mirrored_records(self._cache)
        self.read, self.delete = self._mirrored.read, self._mirrored.delete
        self._evictions, self._next_check = figures_of(self._cache)["evictions"], 0.0

    def swap(self, name: bytes, old: bytes | None, new: bytes, seconds: float) -> bool:
        """Keep `new` for at least `seconds` if the record is still `old`. Return whether it was."""
        if old is None and time.monotonic() >= self._next_check:
            self._warn_of_evictions()
        return self._mirrored.swap(name, old, new, seconds + _GRACE_SECONDS)

    def delete_all(self) -> int:
        """Remove every limit's records, and return how many limits that was."""
        names = self._mirrored.names(_PREFIX, len(name_of(PAGE, "")))
        return sum(self.delete(name) and not name.startswith(PAGE) for name in names)

    def _warn_of_evictions(self) -> None:
        self._next_check = time.monotonic() + _SECONDS_BETWEEN_CHECKS
        before, self._evictions = self._evictions, figures_of(self._cache)["evictions"]
        if self._evictions > before:
            self._next_check = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            log.warning(
                'store "%s" is full, so rate limits may be forgotten early. '
                "Raise its max_bytes, and keep no cache in it.",
                self._store_name,
            )
