"""What each of the soak's workers does. One that sees anything wrong dies of it."""

import http.client
import random
import time
from contextlib import closing

from tests.reliability.doors import SOCKET_DOORS, Library, Redis
from tests.reliability.ledger import seal, version_in
from tests.support.clients import Resp

STORE = "app"
ATTACHED = ["attached 1", "attached 2", "attached 3"]
WORKERS = [*SOCKET_DOORS, "pipelines", "pub/sub", *ATTACHED]

# The longest filler of a value, and how often that is chosen.
_SIZES = {10: 30, 200: 30, 1100: 20, 5000: 12, 50_000: 7, 500_000: 1}
_TTLS = [None, None, None, 1, 30, 1000, 60_000]
_CONTESTED_KEYS = 8
_TWINS = 10  # pairs of keys for each worker, which it only ever writes together
_ROUNDS_PER_CONNECTION = 100
_PIPELINE = 16
# Attached processes that never rested would outrun the log, for which the other writers wait.
_ROUNDS_PER_BURST, _REST_SECONDS = 10, 0.01


class Worker:
    """Writes its own numbered keys and reads everyone's. All write the contested keys."""

    def __init__(self, name, ledger, seed):
        self.name, self.ledger, self.chance = name, ledger, random.Random(f"{name} {seed}")
        numbers = ledger.numbers_of(name)
        self.twin_numbers, self.own_numbers = numbers[:_TWINS], numbers[_TWINS:]

    def run(self):
        if self.name in ATTACHED:
            door = Library.attach(STORE, compress_over=self.chance.choice([None, "2KiB"]))
            while True:
                for _ in range(_ROUNDS_PER_BURST):
                    self.use(door)
                time.sleep(_REST_SECONDS)
        kind = SOCKET_DOORS.get(self.name, Redis)
        work = {"pipelines": self.pipeline, "pub/sub": self.publish}.get(self.name, self.use)
        while True:
            self.connect_and(work, kind)

    def connect_and(self, work, kind):
        """Only a kill of the server excuses a broken connection, and nothing a timeout."""
        kills = self.ledger.server_kills
        if not (port := self.ledger.port(kind.protocol)):
            time.sleep(0.01)
            return
        try:
            with closing(kind(("127.0.0.1", port))) as door:
                for _ in range(_ROUNDS_PER_CONNECTION):
                    work(door)
        except (ConnectionError, http.client.IncompleteRead):
            if self.ledger.server_kills == kills:
                raise

    def use(self, door):
        for step in self.read, self.write, self.read, self.contest, self.use_twins:
            step(door)
        self.count("rounds")

    def read(self, door):
        number = self.any_number()
        oldest = self.ledger.acknowledged[number]
        self.check(number, f"key:{number}", door.get(f"key:{number}"), oldest)

    def write(self, door):
        number = self.chance.choice(self.own_numbers)
        key, version = f"key:{number}", self.ledger.next_version(number)
        if self.chance.random() < 0.1:
            door.delete(key)
        else:
            door.set(key, self.value(key, version), self.chance.choice(_TTLS))
        self.acknowledge(number, version)

    def contest(self, door):
        key = f"contested:{self.chance.randrange(_CONTESTED_KEYS)}"
        if (value := door.get(key)) is not None:
            version_in(key, value)
        door.set(key, self.value(key, 0))
        self.count_read(value)
        self.count("writes")

    def use_twins(self, door):
        if hasattr(door, "set_many"):
            number = self.chance.choice(self.twin_numbers)
            version = self.ledger.next_version(number)
            door.set_many({key: self.value(key, version) for key in _twins(number)})
            self.acknowledge(number, version)
        if hasattr(door, "get_many"):
            number = self.chance.choice(self.ledger.numbers_of(self.any_worker())[:_TWINS])
            keys, oldest = _twins(number), self.ledger.acknowledged[number]
            found = zip(keys, door.get_many(keys), strict=True)
            versions = {self.check(number, key, value, oldest) for key, value in found} - {None}
            assert len(versions) <= 1, f"{keys} show half of a batch: {versions}"

    def pipeline(self, door):
        """Each read must see the write that went before it in the same pipeline."""
        numbers, commands = self.chance.choices(self.own_numbers, k=_PIPELINE), []
        versions = [self.ledger.next_version(number) for number in numbers]
        for number, version in zip(numbers, versions, strict=True):
            key = f"key:{number}"
            commands += [("SET", key, self.value(key, version)), ("GET", key)]
        replies = door.run(commands)
        assert replies[::2] == ["OK"] * _PIPELINE, replies[::2]
        for number, version, value in zip(numbers, versions, replies[1::2], strict=True):
            self.check(number, f"key:{number}", value, version)
            self.acknowledge(number, version)
        self.count("rounds")

    def publish(self, door):
        """Every message comes, whole and in order. The subscriber leaves without a word."""
        channel = f"channel:{self.chance.getrandbits(60)}"
        messages = [self.value(channel, version) for version in range(_PIPELINE)]
        with closing(Resp(door.address)) as subscriber:
            subscriber(self.chance.choice(["SUBSCRIBE", "PSUBSCRIBE"]), channel)
            assert door.run([("PUBLISH", channel, each) for each in messages]) == [1] * _PIPELINE
            self.count("writes", _PIPELINE)
            for message in messages:
                assert subscriber.read()[-1] == message
                self.count_read(message)
        self.count("rounds")

    def any_worker(self):
        return self.chance.choice(self.ledger.workers)

    def any_number(self):
        return self.chance.choice(self.ledger.numbers_of(self.any_worker())[_TWINS:])

    def value(self, key, version):
        (longest,) = self.chance.choices([*_SIZES], _SIZES.values())
        return seal(key, version, self.chance.randint(0, longest), self.chance)

    def check(self, number, key, value, oldest):
        self.count_read(value)
        return None if value is None else self.ledger.check(number, key, value, oldest)

    def acknowledge(self, number, version):
        self.ledger.acknowledged[number] = version
        self.count("writes")

    def count_read(self, value):
        self.count("reads")
        self.count("hits", value is not None)

    def count(self, tally, amount=1):
        self.ledger.count(self.name, tally, amount)


def _twins(number):
    return [f"left:{number}", f"right:{number}"]
