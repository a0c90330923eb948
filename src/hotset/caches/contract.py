"""What a class must implement to be one of hotset's caches.

A cache derives from `BaseCache`, or from `CrossProcessCache` if its entries live outside the
process, and implements the abstract members below. mypy checks their types, and a class that
lacks one cannot be instantiated. In return it gets the rest of the mapping interface, batches,
`get_or_load` and `@cached`. A `CrossProcessCache` also works under Django and Flask.

Members with a leading underscore are for `hotset.caches` alone, and are no part of the public
interface. An adapter uses the public members, and the functions in `hotset.caches.for_adapters`.

Every call on one key is atomic. Only `get` counts as a hit or a miss. A `ttl` is seconds or a
timedelta: None never expires, zero or less has already expired, and UNSET means `default_ttl`.

Single flight
-------------
`hotset.caches.loading` makes one thread or task of a process the leader for a key. The cache
decides between processes, and whether the result may still be stored. The leader calls:

1. `_claim`, again and again until it gets the claim or the key has a value;
2. the loader;
3. unless that failed, `_store_loaded`, or `_discard_loaded` for a result that is not kept;
4. `_unclaim`, whatever happened.

Two rules make that correct:

- A claim ends when its process dies. Otherwise one crash would stall the key's other callers.
- A write or a delete after `_claim` outdates the flight, and `_store_loaded` then stores nothing.
  Otherwise a slow load would bring back a value that had been invalidated.

`tests/caches/minimal_cache.py` is the smallest class that keeps this contract.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, MutableMapping
from typing import TYPE_CHECKING, Any, TypeVar, overload

from hotset.caches.arguments import UNSET, Ttl
from hotset.caches.loading import Flight

if TYPE_CHECKING:  # slow to import
    from hotset.caches.stats import Stats

K = TypeVar("K")
V = TypeVar("V")
T = TypeVar("T")


class CacheContract(MutableMapping[K, V]):
    """What every cache implements.

    Attributes:
        default_ttl: The seconds that an entry lasts if its write gives no `ttl`, or None.
        max_entries: The limit on entries, or None if the cache sets none.
        max_bytes: The limit on bytes, or None if the cache sets none.
        _may_block: Whether a call may wait for a network or a disk. If so, an event loop uses only
            the coroutines of `BaseCache`, and the cache overrides them all.
    """

    default_ttl: float | None
    max_entries: int | None
    max_bytes: int | None
    _may_block = False

    # One key

    @overload
    def get(self, key: K, default: None = None) -> V | None: ...
    @overload
    def get(self, key: K, default: V | T) -> V | T: ...
    @abstractmethod
    def get(self, key: K, default: Any = None) -> Any:
        """Return the key's value or `default`, and count a hit or a miss."""

    @abstractmethod
    def set(self, key: K, value: V, ttl: Ttl = UNSET) -> None:
        """Store a value. If it can never fit, remove the old one and raise ValueTooLarge."""

    @abstractmethod
    def add(self, key: K, value: V, ttl: Ttl = UNSET) -> bool:
        """Store a value if the key has none, and return whether it is now stored."""

    @abstractmethod
    def delete(self, key: K) -> bool:
        """Remove a key, and return whether it was there."""

    @abstractmethod
    def touch(self, key: K, ttl: Ttl) -> bool:
        """Give a key a new TTL, and return whether it was there. Zero or less is a `delete`."""

    @abstractmethod
    def incr(self, key: K, delta: int = 1, ttl: Ttl = UNSET) -> int:
        """Add to an integer and return the sum, or raise NotAnInteger. The deadline stays.

        A missing key counts from 0, and gets `ttl`.
        """

    @abstractmethod
    def _peek(self, key: K) -> tuple[V, float | None] | None:
        """Return the value and the seconds that it has left, or None if the key is missing."""

    @abstractmethod
    def _take(self, key: K, default: Any) -> Any:
        """Remove a key, and return the value that it had, or `default`."""

    # The whole cache

    @abstractmethod
    def __iter__(self) -> Iterator[K]:
        """Give each key that is there throughout once, even if the cache changes meanwhile."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of entries that have not expired."""

    @abstractmethod
    def _delete_where(self, matches: Callable[[Any], bool]) -> int:
        """Remove and count the keys that `matches` picks, and outdate the loads of such keys."""

    @abstractmethod
    def stats(self) -> Stats:
        """Return the counts of hits, misses, entries and removals."""

    @abstractmethod
    def close(self) -> None:
        """Give back what this handle holds. A second call does nothing."""

    # Single flight

    @property
    @abstractmethod
    def _flights(self) -> dict[Any, Flight]:
        """This process's loads by `_flight_key`. It is always the same dict, and starts empty."""

    @abstractmethod
    def _flight_key(self, key: K) -> Hashable:
        """Return one form for keys that name the same entry, such as "a" and b"a".

        The form must itself be a key of the cache: the methods below are called with it.
        """

    @abstractmethod
    def _claim(self, key: K, flight: Flight, *, force: bool) -> bool:
        """Try, without waiting, to get the right to load a key. Return whether to load it.

        `force` means that the holder has taken too long, so the answer must be True.
        """

    @abstractmethod
    def _is_current(self, key: K, flight: Flight) -> bool:
        """Return whether a new caller may still wait for the flight's result.

        It is called on event loops, so it must be quick. A cache that cannot see other processes'
        writes quickly answers for this process, and sets `flight.was_refused` in `_store_loaded`
        and `_discard_loaded`.
        """

    @abstractmethod
    def _store_loaded(self, key: K, value: V, ttl: Ttl, flight: Flight) -> None:
        """Store a load's result unless its flight is outdated, in one atomic step."""

    @abstractmethod
    def _unclaim(self, key: K, flight: Flight) -> None:
        """Give up the flight's claim, if it has one. It may be repeated.

        This must not raise, or block a loop.
        """


class CrossProcessContract(ABC):
    """What a cache also implements if its entries live outside the process.

    Its keys are str or bytes, and "a" is the same key as b"a". It iterates over str where it can.

    Attributes:
        _identity: Equal for this process's handles on the same entries, and otherwise different.
    """

    _identity: bytes

    @property
    @abstractmethod
    def closed(self) -> bool:
        """Whether calls on this handle raise CacheClosed."""

    @abstractmethod
    def _increment(self, key: str | bytes, delta: int, may_create: bool) -> int | None:
        """Do as `incr` does, but unless `may_create`, leave a missing key so and return None."""

    # Records: small values of hotset's own, which `len` and iteration leave out. They may be
    # evicted, and `clear` may remove them.

    @abstractmethod
    def _read_record(self, name: str) -> tuple[bytes, float | None] | None:
        """Return a record and the seconds that it has left, or None if it is missing.

        This is a use of the record, which keeps it from eviction, but is no hit or miss.
        """

    @abstractmethod
    def _swap_record(self, name: str, old: bytes | None, new: bytes, seconds: float | None) -> bool:
        """Store `new` if the record is still `old`, atomically, and return whether it was.

        An `old` of None means that it must be missing. `seconds` of None never expires.
        """
