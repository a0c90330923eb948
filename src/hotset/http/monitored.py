"""Shows HTTP's reads and writes to MONITOR, as the Redis commands that would do the same."""

from collections.abc import Mapping, Sequence
from itertools import chain

from hotset.commands.stats.observer import Observer
from hotset.engine.store.database import Database

Record = tuple[bytes, int, int | None]


class MonitoredDatabase:
    def __init__(self, db: Database, observer: Observer) -> None:
        self._db, self._observer = db, observer

    def get(self, name: bytes) -> Record | None:
        self._announce(b"GET", name)
        return self._db.get(name)

    def get_many(self, names: Sequence[bytes], limit: int) -> list[Record | None]:
        self._announce(b"MGET", *names)
        return self._db.get_many(names, limit)

    def set(self, name: bytes, data: bytes, kind: int, ttl: int | None) -> None:
        self._announce(b"SET", name, data, *(() if ttl is None else (b"PX", b"%d" % ttl)))
        self._db.set(name, data, kind, ttl)

    def set_many(self, items: Mapping[bytes, tuple[bytes, int]], ttl: int | None) -> None:
        self._announce(b"MSET", *chain(*((name, data) for name, (data, _) in items.items())))
        self._db.set_many(items, ttl)

    def delete(self, *names: bytes) -> int:
        self._announce(b"DEL", *names)
        return self._db.delete(*names)

    def _announce(self, *words: bytes) -> None:
        self._observer.announce(words, self._db.number, "http")
