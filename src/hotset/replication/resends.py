"""The keys that a primary must send whole to one replica.

A patch or a postponement stands for a put of a large value. It is of no use to a replica that has
evicted the key or has seen it expire, so that replica asks for the key. Until it has acked the key,
it does not count as having the write: `WAIT` and a cluster's handovers wait for that too.
"""

from collections.abc import Iterable
from itertools import chain, islice

from hotset.engine.store.store import Store
from hotset.persistence.dumper import dump_keys

Key = tuple[int, bytes]  # its database and its name

_KEYS_PER_BATCH = 4096


class Resends:
    def __init__(self) -> None:
        # In order of asking, each with an offset before which the replica lacked none of them.
        self._waiting: dict[Key, int] = {}
        self._read: dict[Key, int] = {}  # their records wait for the writes that came before
        self._sent: list[Key] = []  # in the last batch

    @property
    def are_waiting(self) -> bool:
        return bool(self._waiting)

    def add(self, keys: Iterable[Key], offset: int) -> None:
        """A key that was read and not yet sent is left out, since its record is still to come."""
        for key in keys:
            if key not in self._read:
                self._waiting.setdefault(key, offset)

    def read(self, store: Store, limit: int) -> bytes:
        """Records of the first keys as they are now, up to about `limit` bytes."""
        keys = list(islice(self._waiting, _KEYS_PER_BATCH))
        records, count = dump_keys(store, keys, limit)
        for key in keys[:count]:
            self._read[key] = self._waiting.pop(key)
        return records

    def note_sent(self) -> None:
        """All that was read is in the batch that is about to go."""
        self._sent, self._read = list(self._read), {}

    def ack(self, offset: int) -> int:
        """The replica has applied all records up to an offset. Return how far it lacks no key."""
        self._sent = []
        return next(chain(self._read.values(), self._waiting.values()), offset)

    def unacked(self) -> list[Key]:
        return [*self._sent, *self._read, *self._waiting]
