"""What takes the place of a RemoteCache's network within `hotset.testing.isolated`.

Only the parts that talk to servers are replaced. So prefixes, serializers and the checks of
arguments work as they do in production, and a value that a server could not hold fails a test too.

A database's keys are in a `Cache`, which the blocks empty, restore and advance like any other.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hotset.caches.loading import Flight
from hotset.caches.loading.coroutines import complete
from hotset.caches.loading.patching import real_lock
from hotset.caches.local.cache import Cache
from hotset.caches.remote.claim_names import claim_name
from hotset.caches.remote.envelope import unwrap
from hotset.caches.remote.near import Found, read_untracked
from hotset.caches.remote.network.dialects import UNTYPED, Dialect, Words
from hotset.caches.remote.network.transport import Transport
from hotset.caches.remote.records import SWAP
from hotset.caches.remote.writes import INCREMENT
from hotset.engine.entries.kinds import is_integer
from hotset.errors import CounterOverflow, NotAnInteger

_LONGEST_COUNTER = 32  # bytes, with its envelope


class Database:
    """Stands in for `Servers` and `Turns`. It runs just the commands that a RemoteCache sends."""

    dialect, is_cluster = Dialect.REDIS, False

    def __init__(self) -> None:
        self.keys: Cache[bytes, Any] = Cache()
        self.lock = real_lock()

    def run_all(self, commands: Sequence[Words]) -> list[Any]:
        with self.lock:
            return [self._run(*words) for words in commands]

    def run_everywhere(self, *words: str) -> list[Any]:
        return self.run_all([words])

    def scan(self, prefix: bytes, of_type: str | None = None) -> Iterator[list[bytes]]:
        yield [name for name in self.keys if name.startswith(prefix)]

    def detect(self) -> None:
        pass

    def close(self) -> None:
        pass

    def _run(self, verb: Any, *arguments: Any) -> Any:
        return getattr(self, f"_{UNTYPED.get(verb, verb).lower()}")(*arguments)

    # The commands, with Redis's arguments and replies

    def _get(self, name: bytes) -> Any:
        return self.keys.get(name)

    def _getdel(self, name: bytes) -> Any:
        return self.keys.pop(name, None)

    def _exists(self, name: bytes) -> bool:
        return name in self.keys

    def _del(self, name: bytes) -> bool:
        return self.keys.delete(name)

    def _set(self, name: bytes, data: bytes, *options: Any) -> bool:
        if "NX" in options and name in self.keys:
            return False
        seconds = options[options.index("PX") + 1] / 1000 if "PX" in options else None
        self.keys.set(name, data, seconds)
        return True

    def _pttl(self, name: bytes) -> int:
        if (found := self.keys._peek(name)) is None:
            return -2
        return -1 if found[1] is None else round(found[1] * 1000)

    def _pexpire(self, name: bytes, milliseconds: int) -> bool:
        return self.keys.touch(name, milliseconds / 1000)

    def _persist(self, name: bytes) -> bool:
        return self.keys.touch(name, None)

    def _incrby(self, name: bytes, delta: int) -> int:
        stored, seconds_left = self.keys._peek(name) or (b"0", None)
        total = _counter_in(stored) + delta
        if not -(2**63) <= total < 2**63:
            raise CounterOverflow("increment or decrement would overflow")
        self.keys.set(name, b"%d" % total, seconds_left)
        return total

    def _dbsize(self) -> int:
        return len(self.keys)

    def _info(self) -> dict[str, int]:
        return {
            "used_memory_dataset": sum(len(v) for v in self.keys.values() if type(v) is bytes),
            "expired_keys": self.keys.stats().expired_removals,
        }

    def _eval(self, script: str, _key_count: int, *arguments: Any) -> Any:
        scripts: dict[str, Any] = {INCREMENT: self._increment, SWAP: self._swap}
        return scripts[script](*arguments)

    # The scripts

    def _increment(self, name: bytes, delta: int, _pattern: bytes, *expiry: Any) -> int | None:
        if name not in self.keys:
            if not expiry:
                return None
            self._set(name, b"0", *expiry)
        return self._incrby(name, delta)

    def _swap(self, name: bytes, has_old: int, old: bytes, new: bytes, *expiry: Any) -> bool:
        return self._get(name) == (old if has_old else None) and self._set(name, new, *expiry)


def _counter_in(stored: bytes) -> int:
    """As on a server, text or bytes that hold only digits count too."""
    try:
        value = unwrap(stored, None) if len(stored) < _LONGEST_COUNTER else None
    except ValueError:  # it needs a serializer
        value = None
    digits = str(value).encode() if type(value) in (int, str) else value
    if type(digits) is not bytes or not is_integer(digits):
        raise NotAnInteger("value is not an integer or out of range")
    return int(digits)


class LoopTransport:
    """Stands in for `Multiplexer`."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def run_all(self, commands: Sequence[Words]) -> list[Any]:
        return self._database.run_all(commands)

    def disconnect(self) -> None:
        pass


class DirectReads:
    """Stands in for `NearCache`. It keeps nothing, so every write is seen at once."""

    def get_current(self, name: bytes, *, may_wait: bool = True) -> None:
        return None

    def read(self, names: Sequence[bytes], via: Transport) -> dict[bytes, Found]:
        return complete(read_untracked(via, names))

    async def aread(self, names: Sequence[bytes], via: Transport) -> dict[bytes, Found]:
        return await read_untracked(via, names)

    def invalidate(self, names: Iterable[bytes] | None) -> None:
        pass

    def close(self) -> None:
        pass


class LocalClaims:
    """Stands in for `Claims`. A claim's key holds the flights that share it, and never expires."""

    def __init__(self, database: Database) -> None:
        self._database, self._keys = database, database.keys
        self._held: dict[Flight, tuple[bytes, bytes | None]] = {}  # a name, and its value then

    async def take(self, via: Transport, name: bytes, flight: Flight, *, force: bool) -> bool:
        with self._database.lock:
            holders = [each for each in self._holders(name) if _is_running(each)]
            if holders and not force:
                return False
            self._held[flight] = name, self._keys.get(name)
            self._keys[claim_name(name)] = [*holders, flight]
        return True

    async def store_result(
        self, via: Transport, flight: Flight, data: bytes, expiry: Words
    ) -> None:
        with self._database.lock:
            if name := self._name_if_current(flight):
                self._database.run_all([("SET", name, data, *expiry), ("DEL", claim_name(name))])

    async def discard_result(self, via: Transport, flight: Flight) -> None:
        with self._database.lock:
            self._name_if_current(flight)

    def release_all(self, flights: list[Flight]) -> None:
        """`release` follows for each, and takes no round trip here."""

    def release(self, flight: Flight) -> None:
        with self._database.lock:
            if held := self._held.pop(flight, None):
                name = held[0]
                if others := [each for each in self._holders(name) if each is not flight]:
                    self._keys[claim_name(name)] = others
                else:
                    self._keys.delete(claim_name(name))

    def _holders(self, name: bytes) -> list[Flight]:
        return self._keys.get(claim_name(name)) or []

    def _name_if_current(self, flight: Flight) -> bytes | None:
        """End a load. If its key was written meanwhile, mark the flight as refused."""
        if flight.is_outdated or flight not in self._held:
            return None
        flight.is_outdated = True  # so that no more callers join it
        name, old = self._held[flight]
        if flight in self._holders(name) and self._keys.get(name) in (None, old):
            return name
        flight.was_refused = True
        return None


def _is_running(flight: Flight) -> bool:
    return not (flight.is_over or flight.is_orphaned or flight.is_outdated)


_databases: dict[str, Database] = {}


def parts_for(url: str) -> dict[str, object]:
    """What replaces a RemoteCache's attributes of these names. Handles on one URL share keys."""
    database = _databases.get(url) or _databases.setdefault(url, Database())
    reads = DirectReads()
    return {
        "_servers": database,
        "_turns": database,
        "_multiplexer": LoopTransport(database),
        "_near": reads,
        "_near_entry": reads.get_current,
        "_claims": LocalClaims(database),
    }
