"""What the soak's processes know together, in memory that outlives any of them.

Each numbered key has one writer, which notes a version before it sends it and again once it is
acknowledged. So any reader can tell a value that is too old, or that nobody wrote. A deletion
takes a version too, which makes every earlier value too old.
"""

import base64
import mmap
import random
import zlib

PROTOCOLS = ["redis", "http", "line", "memcached"]
TALLIES = ["rounds", "reads", "hits", "writes"]
KEYS_PER_WORKER = 200

_NOISE = base64.b64encode(random.Random(1).randbytes(600_000))


def seal(key, version, size, chance):
    """A value that names its key and version, and shows whether it is whole."""
    start = chance.randrange(len(_NOISE) - size)
    filler = _NOISE[start : start + size] if chance.random() < 0.8 else b"x" * size
    body = b"%b,%d,%b" % (key.encode(), version, filler)
    return b"%08x,%b" % (zlib.crc32(body), body)


def version_in(key, value):
    assert value[:9] == b"%08x," % zlib.crc32(value[9:]), f"{key} is torn: {value[:80]}"
    _, owner, version, _ = value.split(b",")
    assert owner == key.encode(), f"{key} has the value of {owner}"
    return int(version)


def _shared_numbers(count):
    return memoryview(mmap.mmap(-1, 8 * count)).cast("q")


class Ledger:
    def __init__(self, workers):
        self.workers, self.size = list(workers), len(workers) * KEYS_PER_WORKER
        self.sent, self.acknowledged = _shared_numbers(self.size), _shared_numbers(self.size)
        self._tallies = {worker: _shared_numbers(len(TALLIES)) for worker in workers}
        self._ports = _shared_numbers(len(PROTOCOLS))
        self._kills = _shared_numbers(1)

    def numbers_of(self, worker):
        first = self.workers.index(worker) * KEYS_PER_WORKER
        return range(first, first + KEYS_PER_WORKER)

    def next_version(self, number):
        self.sent[number] += 1
        return self.sent[number]

    def check(self, number, key, value, oldest):
        """Give a value's version. `oldest` is what was acknowledged before the read began."""
        version = version_in(key, value)
        assert version >= oldest, f"{key} is stale: version {version} after {oldest}"
        assert version <= self.sent[number], f"{key} has version {version}, which nobody sent"
        return version

    def count(self, worker, tally, amount=1):
        self._tallies[worker][TALLIES.index(tally)] += amount

    def tallies(self, worker):
        return dict(zip(TALLIES, self._tallies[worker], strict=True))

    # The server

    @property
    def server_kills(self):
        return self._kills[0]

    def port(self, protocol):
        """Zero while there is no server."""
        return self._ports[PROTOCOLS.index(protocol)]

    def announce_server(self, ports):
        for place, protocol in enumerate(PROTOCOLS):
            self._ports[place] = ports[protocol]

    def announce_kill(self):
        self.announce_server(dict.fromkeys(PROTOCOLS, 0))
        self._kills[0] += 1
