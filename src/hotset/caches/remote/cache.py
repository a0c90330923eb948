"""RemoteCache: the class, and the calls that block a thread."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from time import monotonic
from typing import Any, TypeVar, overload

from hotset.caches.arguments import (
    UNSET,
    Duration,
    Serializer,
    Ttl,
    as_given,
    as_stored,
    checked_prefix,
    checked_serializer,
    default_seconds,
    key_list,
    limit_in,
    seconds_in,
)
from hotset.caches.base import CrossProcessCache, Key, Untyped, Value
from hotset.caches.loading import NOTHING
from hotset.caches.loading.coroutines import complete
from hotset.caches.remote.awaitable import AwaitableCache
from hotset.caches.remote.claim_names import is_claim
from hotset.caches.remote.network.transport import run
from hotset.caches.remote.network.urls import location_of
from hotset.caches.remote.records import is_record
from hotset.caches.stats import Stats

T = TypeVar("T")


class RemoteCache(AwaitableCache[Value]):
    """A cache on a Redis, Valkey or hotset server, or on a cluster of them or behind a proxy.

    Values that were read stay in a near cache in this process, until they expire or the server
    says that they have changed. Keys are str or bytes, and "a" is b"a".

    It connects when it is first used. Any call raises CacheUnavailable if the server cannot be
    reached in time or refuses to serve, and CacheClosed after `close`.

    Args:
        url: `redis://[user:password@]host[:port][/db]`, `rediss://` for TLS, or `unix://`. For
            Sentinels, `redis+sentinel://[user:password@]host[:port],host[:port]/service[/db]`.
        ttl: How long an entry lasts if its write gives no TTL, in seconds or as a timedelta.
            None never expires.
        near_entries: The size of the near cache. Zero or None turns it off.
        serializer: Has `dumps` and `loads` for values that JSON does not give back exactly, such
            as a SignedPickle. The default takes only the standard library's plain types.
        prefix: Goes before every key on the server, and confines `clear`, `len` and iteration.
        timeout: How long to wait for a connection, and for each reply.

    Raises:
        TypeError: An argument is of the wrong type.
        ValueError: The URL or a duration is not valid, or the serializer is plain `pickle`.
    """

    __module__ = "hotset"  # which pickles then name

    def __init__(
        self,
        url: str,
        *,
        ttl: Duration | None = None,
        near_entries: int | None = 10_000,
        serializer: Serializer | None = None,
        prefix: Key = "",
        timeout: Duration = 2,
    ) -> None:
        if serializer is pickle:
            raise ValueError("whoever can write to the server could run code; use SignedPickle")
        self.timeout = seconds_in(timeout, "timeout")
        if not 0 < self.timeout < 1e6:
            raise ValueError(f"timeout must be a length of time above zero, not {timeout!r}")
        self.default_ttl = None if ttl is None else default_seconds(ttl)
        self.near_entries = limit_in(near_entries or None, "near_entries") or 0
        self.prefix, self._prefix = prefix, as_stored(checked_prefix(prefix))
        self._location, self._url = location_of(url), url
        self.name = self._location.public_url
        self._serializer = checked_serializer(serializer)
        self._identity = self.name.encode() + self._prefix
        self._open()

    # Reading

    @overload
    def get(self: CrossProcessCache[Untyped], key: Key, default: Any = None) -> Any: ...
    @overload
    def get(self, key: Key, default: None = None) -> Value | None: ...
    @overload
    def get(self, key: Key, default: Value | T) -> Value | T: ...
    def get(self, key: Key, default: Any = None) -> Any:
        """Read an entry, from the near cache if it is there.

        Args:
            key: The entry's key.
            default: What to return if the key is missing, or its value cannot be decoded.

        Raises:
            TypeError: The key is not str or bytes, or it holds another client's hash or list.
        """
        if type(key) is str and (found := self._near_entry(self._prefix + key.encode())):
            _, _, link, value = found
            if value is not None and link and monotonic() < link.fresh_until:
                self._counts.count_hit()
                return value
        value = self._fetch(key, 0)[0]
        return default if value is NOTHING else value

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Value]:
        """Read several entries, and ask the servers only for those that the near cache lacks.

        Args:
            keys: The keys to read. Each counts as a hit or a miss.

        Returns:
            The keys that were found, with their values.

        Raises:
            TypeError: `keys` is one key and not a collection, or a key is not str or bytes.
        """
        names = [(key, self._name(key)) for key in key_list(keys)]
        found = {name: self._near.get_current(name) for _, name in names}
        missing = [name for name, entry in found.items() if not entry]
        return self._counted_values(names, found | self._near.read(missing, self._blocking))

    def __contains__(self, key: object) -> bool:
        if not isinstance(key, str | bytes):
            return False
        name = self._name(key)
        return bool(complete(run(self._blocking, "EXISTS", name)))

    def ttl(self, key: Key) -> float | None:
        """Ask the server how long an entry has left.

        Args:
            key: The entry's key.

        Returns:
            Seconds, to the millisecond, or None if it never expires.

        Raises:
            KeyError: The key is missing.
        """
        name = self._name(key)
        left: int = complete(run(self._blocking, "PTTL", name))
        if left < -1:
            raise KeyError(key)
        return None if left < 0 else left / 1000

    def __iter__(self) -> Iterator[Key]:
        """Give each key that is there throughout once, as str if it is UTF-8."""
        return self._keys_from(b"")

    def _keys_from(self, start: bytes) -> Iterator[Key]:
        seen = set()
        for names in self._servers.scan(self._name(start), of_type="string"):
            for name in names:
                if name not in seen and not (is_claim(name) or is_record(name)):
                    seen.add(name)
                    yield as_given(name.removeprefix(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(True for _ in self)

    def stats(self) -> Stats:
        """Return this handle's hits, misses and entries, and whole servers' bytes and removals."""
        size = len(self) if self._name(b"") else sum(self._servers.run_everywhere("DBSIZE"))
        return Stats(**self._figures_in(self._servers.run_everywhere("INFO")), current_size=size)

    # Writing

    def set(self, key: Key, value: Value, ttl: Ttl = UNSET) -> None:
        """Store a value, in the place of any that the key has.

        Args:
            key: The entry's key.
            value: Anything that the serializer takes.
            ttl: How long it lasts, in seconds or as a timedelta. The default is the cache's own.
                None never expires, and zero or less removes the key.

        Raises:
            ValueTooLarge: The server takes no value so large. The old value is removed.
            TypeError: The key is not str or bytes, or the value needs a serializer.
        """
        self.set_many({key: value}, ttl)

    put = set

    def __setitem__(self, key: Key, value: Value) -> None:
        self.set_many({key: value})

    def set_many(self, mapping: Mapping[Key, Value], ttl: Ttl = UNSET) -> None:
        """Store several entries, in one round trip to each server. It is not atomic.

        Args:
            mapping: The keys and their values.
            ttl: How long each lasts, as for `set`.

        Raises:
            ValueTooLarge: The server takes no value so large. All of the keys are removed.
            TypeError: A key is not str or bytes, or a value needs a serializer.
        """
        complete(self._set_many(self._blocking, mapping, ttl))

    def add(self, key: Key, value: Value, ttl: Ttl = UNSET) -> bool:
        """Store a value only if the key has none, atomically.

        Args:
            key: The entry's key.
            value: Anything that the serializer takes.
            ttl: How long it lasts, as for `set`.

        Returns:
            Whether the value is now stored.

        Raises:
            ValueTooLarge: The server takes no value so large.
            TypeError: The key is not str or bytes, or the value needs a serializer.
        """
        return complete(self._add(self._blocking, key, value, ttl))

    def setdefault(self, key: Key, default: Any = None) -> Any:
        """Return a key's value, after storing one if it has none that can be decoded.

        Args:
            key: The entry's key.
            default: The value to store, with the cache's own TTL.

        Raises:
            ValueTooLarge: The server takes no value as large as `default`.
        """
        if (value := self.get(key, NOTHING)) is NOTHING and not self.add(key, default):
            value = (self._peek(key) or [NOTHING])[0]
            if value is NOTHING:  # it is gone again, or cannot be read
                self.set(key, default)
        return default if value is NOTHING else value

    def delete(self, key: Key) -> bool:
        """Remove an entry. A load of it that is under way, on any machine, stores nothing.

        Args:
            key: The entry's key.

        Returns:
            Whether it was there.
        """
        return complete(self._delete_many(self._blocking, [key])) > 0

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Remove several entries, in one round trip to each server.

        Args:
            keys: The keys to remove.

        Returns:
            How many of them were there.

        Raises:
            TypeError: `keys` is one key and not a collection, or a key is not str or bytes.
        """
        return complete(self._delete_many(self._blocking, keys))

    def touch(self, key: Key, ttl: Ttl) -> bool:
        """Give an entry a new TTL.

        Args:
            key: The entry's key.
            ttl: How long it lasts from now. None never expires, and zero or less removes the key.

        Returns:
            Whether it was there.
        """
        return complete(self._touch(self._blocking, key, ttl))

    def incr(self, key: Key, delta: int = 1, ttl: Ttl = UNSET) -> int:
        """Add to a 64-bit integer, atomically.

        Args:
            key: The entry's key. A missing one counts from 0.
            delta: The amount to add, which may be negative.
            ttl: How long the key lasts if this call makes it, as for `set`. Otherwise its deadline
                stays.

        Returns:
            The sum.

        Raises:
            NotAnInteger: The value is not an integer.
            CounterOverflow: The sum or `delta` does not fit in 64 bits.
        """
        return complete(self._incr(self._blocking, key, delta, ttl))

    def clear(self) -> None:
        """Remove every key that has the prefix. With no prefix, that is the whole database."""
        self._delete_where(lambda _: True)

    def close(self) -> None:
        """Disconnect. The servers keep all that is in them."""
        self.closed = True
        self._servers.close()  # first, so that whoever is connecting sees it
        self._near.close()
        self._multiplexer.disconnect()

    def __repr__(self) -> str:
        prefix = f", prefix={self.prefix!r}" if self.prefix else ""
        return f"{type(self).__name__}({self.name!r}{prefix})"

    def __reduce__(self) -> tuple[object, ...]:
        return partial(
            type(self),
            ttl=self.default_ttl,
            near_entries=self.near_entries,
            serializer=self._serializer,
            prefix=self.prefix,
            timeout=self.timeout,
        ), (self._url,)
