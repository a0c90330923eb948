"""The versions of one function's code that have results in a cache that processes share.

During a rolling deploy, old and new code run side by side. Neither may read or overwrite the
other's results, and yet an invalidation by either must end both. So each version has its own
prefix for its keys, and a record in the cache lists the versions of the function's family. To
invalidate a call is to delete its key under every prefix that the record lists.

That is correct if a prefix is used only while it is listed:

- A prefix holds a random token, which is made when the version is added to the record. If the
  record is evicted, or the version is dropped from it, the version gets a new token. Its earlier
  results, which may have missed an invalidation, can then never be read again.
- The record changes only by compare-and-swap. So no version is lost to a race, no token comes
  back, and workers that start together agree on one token.
- Callers read the record again on every miss, and each second while they hit. Until they do, they
  may use a token that is no longer listed. So whoever replaces a lost record keeps the tokens that
  it knew as retired ones, which are invalidated but are given to no version.

A load may take longer than the cache keeps an entry that nobody reads. So the record is also read
several times a second while one runs.

The record also holds the secret for the digests of arguments. It is a stored format.

A `Versions` has no lock. What it knows is one tuple, which is replaced whole, so threads, a fork
and an exception from a signal handler can at worst make it work that out again.
"""

import math
import os
from _blake2 import blake2b
from contextlib import suppress
from typing import NamedTuple, Self
from weakref import ref

from hotset.caches import sweeper
from hotset.caches.base import CrossProcessCache
from hotset.caches.loading.background import start_in_background
from hotset.caches.loading.patching import kind_of_threads
from hotset.caches.tracing import log
from hotset.errors import HotsetError, ValueTooLarge

MOST_VERSIONS = 32  # an invalidation deletes one key for each

_HEAD = b"HSV\x01"
_SECRET_SIZE, _CODE_SIZE, _TOKEN_SIZE = 16, 16, 8
_RETIRED = bytes(_CODE_SIZE)
# A result is stored when its load ends, which may be this long after the record was read.
_SPARE_SECONDS = 3600
# Each lost swap is another process's success, so only a crowd of versions can lose this many.
_MOST_SWAPS = 2 * MOST_VERSIONS


class Registration(NamedTuple):
    """Where one version's results are.

    Attributes:
        prefix: Begins each of its keys.
        secret: The key for the digests of arguments, which is the same for all versions.
        prefixes: Those of all the versions that are listed, with its own first.
    """

    prefix: str
    secret: bytes
    prefixes: tuple[str, ...]


class Version(NamedTuple):
    code: bytes  # a digest, or _RETIRED
    token: bytes


class Record(NamedTuple):
    secret: bytes
    versions: tuple[Version, ...]  # the newest first

    @classmethod
    def decode(cls, stored: bytes) -> Self | None:
        """None if it is damaged, or is of another format."""
        start, size = len(_HEAD) + _SECRET_SIZE, _CODE_SIZE + _TOKEN_SIZE
        if not stored.startswith(_HEAD) or len(stored) < start or (len(stored) - start) % size:
            return None
        rows = (stored[at : at + size] for at in range(start, len(stored), size))
        versions = tuple(Version(row[:_CODE_SIZE], row[_CODE_SIZE:]) for row in rows)
        return cls(stored[len(_HEAD) : start], versions)

    def encode(self) -> bytes:
        return _HEAD + self.secret + b"".join(code + token for code, token in self.versions)

    def token_of(self, code: bytes) -> bytes | None:
        return next((each.token for each in self.versions if each.code == code), None)

    def adding(self, version: Version) -> "Record":
        return Record(self.secret, (version, *self.versions)[:MOST_VERSIONS])

    def retired(self) -> "Record":
        """What takes this record's place if it is lost."""
        tokens = [each.token for each in self.versions if each.code != _RETIRED]
        return Record(self.secret, tuple(Version(_RETIRED, token) for token in tokens))


class _Known(NamedTuple):
    code_digest: str
    stored: bytes | None  # None if the record could not be written, and is only this process's
    record: Record
    registration: Registration


class _RecordKeeper:
    """Reads a family's record while any of its loads runs. It serves one `kind` of thread."""

    def __init__(self, cache: CrossProcessCache, family: str) -> None:
        self.kind = kind_of_threads()
        self.was_read = True  # since the sweeper last came
        self._cache, self._family = cache, family
        self._loads: set[ref[object]] = set()
        sweeper.register(self)

    def add(self, load: object) -> None:
        # Not a WeakSet, whose Python callback would swallow an exception from a signal handler.
        self._loads.add(ref(load, self._loads.discard))

    def forget_loads(self) -> None:
        self._loads.clear()

    def _sweep(self, budget: int) -> bool:
        """The sweeper also serves other caches, so it must not wait for this one."""
        if self._loads and not self.was_read and self.kind is kind_of_threads():
            self.was_read = True
            start_in_background(self._use_record)
        else:
            self.was_read = False
        return False

    def _use_record(self) -> None:
        with suppress(HotsetError):
            if self._loads:  # still, since this may have waited for a thread
                self._cache._unless_unavailable(None, self._cache._read_record, self._family)


class Versions:
    """One family's record. `lifetime` is the longest that a result lasts, or None for no limit."""

    def __init__(self, cache: CrossProcessCache, family: str, lifetime: float | None) -> None:
        self._cache, self._family = cache, family
        self._least_seconds = math.inf if lifetime is None else max(lifetime, 0) + _SPARE_SECONDS
        self._known: _Known | None = None
        self._times_dropped = 0
        self._keeper: _RecordKeeper | None = None

    def keep_during(self, load: object) -> None:
        """Keep the record in use until nothing refers to a load, whose result needs its token."""
        if (keeper := self._keeper) is None or keeper.kind is not kind_of_threads():
            keeper = self._keeper = _RecordKeeper(self._cache, self._family)
        keeper.add(load)

    def swap_known(self, known: _Known | None) -> _Known | None:
        """For when the cache's contents are exchanged, and its record with them."""
        if keeper := self._keeper:  # or a test's leftover load would go on to use the real server
            keeper.forget_loads()
        known, self._known = self._known, known
        return known

    def register(self, code_digest: str, *, strict: bool = False) -> Registration:
        """Read the record, add this version to it if need be, and return where its results are.

        While nothing changes, this is one read, and returns the same object. If the version cannot
        be listed, it gets a prefix that no other process has, and gives that up once it can be.

        Raises:
            CacheUnavailable: The record cannot be read, and `strict` is set.
        """
        if keeper := self._keeper:
            keeper.was_read = True
        if strict:
            return self._register(code_digest)
        if registration := self._cache._unless_unavailable(None, self._register, code_digest):
            return registration
        if (known := self._known) and known.code_digest == code_digest:
            return known.registration
        return self._unlisted(code_digest, self._replacement())

    def _register(self, code_digest: str) -> Registration:
        for _ in range(_MOST_SWAPS):
            stored, left = self._cache._read_record(self._family) or (None, 0)
            seconds = math.inf if left is None else left
            known = self._known
            if not (
                stored and known and (known.stored, known.code_digest) == (stored, code_digest)
            ):
                known = None
            record = known.record if known else Record.decode(stored or b"") or self._replacement()
            if stored and (known or record.token_of(_code_in(code_digest))):
                if seconds < self._least_seconds:
                    self._swap(stored, stored, seconds)
                return known.registration if known else self._learn(code_digest, stored, record)
            longer = record.adding(_new_version(code_digest))
            if (is_swapped := self._swap(stored, longer.encode(), seconds)) is None:
                break
            if is_swapped:
                self._warn_if_crowded_out(code_digest, record)
                return self._learn(code_digest, longer.encode(), longer)
        return self._unlisted(code_digest, record)

    def _swap(self, old: bytes | None, new: bytes, seconds_left: float) -> bool | None:
        """None if the cache takes no write.

        The record gets twice the time that it needs, so that it is seldom renewed. It never gets
        less than it had, since another version's results may last longer.
        """
        seconds = max(seconds_left, 2 * self._least_seconds)
        arguments = self._family, old, new, None if seconds == math.inf else seconds
        try:
            return self._cache._unless_unavailable(None, self._cache._swap_record, *arguments)
        except ValueTooLarge:
            return None

    def _replacement(self) -> Record:
        known = self._known
        return known.record.retired() if known else Record(os.urandom(_SECRET_SIZE), ())

    def _unlisted(self, code_digest: str, record: Record) -> Registration:
        """It keeps one token for as long as it is unlisted, so that threads still share a load."""
        known, version = self._known, _new_version(code_digest)
        if known and known.stored is None and known.code_digest == code_digest:
            version = known.record.versions[0]
        others = tuple(each for each in record.versions if each.token != version.token)
        return self._learn(code_digest, None, Record(record.secret, (version, *others)))

    def _learn(self, code_digest: str, stored: bytes | None, record: Record) -> Registration:
        own = record.token_of(_code_in(code_digest))
        tokens = sorted((each.token for each in record.versions), key=lambda token: token != own)
        prefixes = tuple(f"{self._family}:{token.hex()}:" for token in tokens)
        registration = Registration(prefixes[0], record.secret, prefixes)
        if (known := self._known) and known.registration == registration:
            registration = known.registration
        self._known = _Known(code_digest, stored, record, registration)
        return registration

    def _warn_if_crowded_out(self, code_digest: str, record: Record) -> None:
        """Once is a rollback to an old version. Twice means that too many are running."""
        known = self._known
        if known and known.code_digest == code_digest and len(record.versions) >= MOST_VERSIONS:
            self._times_dropped += 1
            if self._times_dropped == 2:
                log.warning(
                    "%s() keeps losing its results, as more than %d versions of it are in use. It "
                    "may reach a constant that differs between processes. Give @cached a version=.",
                    self._family.rpartition(":")[0],
                    MOST_VERSIONS,
                )


def _code_in(code_digest: str) -> bytes:
    return blake2b(code_digest.encode(), digest_size=_CODE_SIZE).digest()


def _new_version(code_digest: str) -> Version:
    return Version(_code_in(code_digest), os.urandom(_TOKEN_SIZE))
