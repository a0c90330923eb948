"""Random changes to parts of large values, by the Redis and memcached protocols."""

import random

from hotset.persistence.dumper import Dumper
from hotset.persistence.records import unpack_entries
from hotset.protocols.memcached import MemcachedSession
from hotset.protocols.resp import RespSession
from tests.support.clients import encode
from tests.support.histories import LATER
from tests.support.sessions import new_session

KEYS = [b"k%d" % number for number in range(24)]
_HOUR = 3_600_000


class Editor:
    """It writes few different bytes, so a value often comes back to what it once was."""

    def __init__(self, store, seed):
        self._chance = random.Random(seed)
        options = {"is_frozen": False, "compress_over": 10_000}
        self._redis = new_session(RespSession, store, **options)
        self._memcached = new_session(MemcachedSession, store, **options)
        self._values = [self._chance.randbytes(size) for size in (5, 1020, 3000, 20_000, 40_000)]
        self._values.append(self._chance.randbytes(20_000).hex().encode())  # it is compressed
        for key in KEYS:
            self.redis("SET", key, self._chance.choice(self._values))

    def redis(self, *words):
        return self._redis.feed(encode(*words))

    def edit(self, count):
        for _ in range(count):
            self._edit(self._chance)

    def _edit(self, chance):
        key, data = chance.choice(KEYS), chance.choice([b"a", b"b", b"ab" * 40])
        deadline = LATER + chance.randrange(4) * _HOUR
        edits = [
            (20, lambda: self.redis("APPEND", key, data)),
            (20, lambda: self.redis("SETRANGE", key, chance.choice([0, 1, 2990, 3100]), data)),
            (10, lambda: self._store(b"prepend", key, data)),
            (5, lambda: self._store(b"append", key, data)),
            (10, lambda: self.redis("PEXPIREAT", key, deadline)),
            (5, lambda: self.redis("PERSIST", key)),
            (4, lambda: self.redis("SET", key, chance.choice(self._values))),
            (2, lambda: self._store(b"set", key, chance.choice(self._values))),
            (1, lambda: self.redis("DEL", key)),
            (1, lambda: self.redis("RENAME", key, chance.choice(KEYS))),
            (1, lambda: self.redis("SELECT", chance.choice([0, 0, 0, 1]))),
            (0.03, lambda: self.redis("FLUSHDB")),
        ]
        weights, choices = zip(*edits, strict=True)
        chance.choices(choices, weights)[0]()

    def _store(self, command, key, data):
        self._memcached.feed(b"%b %b 7 0 %d\r\n%b\r\n" % (command, key, len(data), data))


def whole_state(store):
    """Deadlines are to the hour, since they pass through another clock."""
    return {
        (e.database, e.key): (
            e.plain_value(),
            e.kind,
            e.deadline and round((e.deadline - LATER) / _HOUR),
            e.client_flags,
        )
        for payload in Dumper(store)
        for e in unpack_entries(payload)
    }
