"""Random writes, and a model of what a store holds after each prefix of them."""

import random

from hotset.engine.store.database import Database
from hotset.persistence.dumper import Dumper
from hotset.persistence.records import unpack_entries

LATER = 4_000_000_000_000  # in Unix milliseconds


class History:
    """A step is one transaction. A state maps each key to its value and whether it expires."""

    def __init__(self, seed, sizes=(5, 80, 3000), keys=40):
        self._chance, self._sizes, self._keys = random.Random(seed), sizes, keys
        self.states = [{}]

    def step(self):
        """The commands of a new one."""
        state = dict(self.states[-1])
        commands = [self._command(state) for _ in range(self._chance.choice([1, 1, 1, 3, 6]))]
        self.states.append(state)
        return commands

    def _command(self, state):
        chance = self._chance
        key, other = (b"k%d" % chance.randrange(self._keys) for _ in range(2))
        value = b"%d:" % len(self.states) + chance.randbytes(chance.choice(self._sizes))
        match chance.choice(["SET", "SET", "SETEX", "MSET", "APPEND", "DEL", "EXPIRE", "PERSIST"]):
            case _ if chance.random() < 0.005:
                state.clear()
                return ["FLUSHDB"]
            case "SETEX":
                state[key] = value, True
                return ["SET", key, value, "PXAT", LATER]
            case "MSET":
                state[key] = state[other] = value, False
                return ["MSET", key, value, other, value]
            case "APPEND" if key in state:
                state[key] = state[key][0] + b"+", state[key][1]
                return ["APPEND", key, b"+"]
            case "DEL":
                state.pop(key, None)
                return ["DEL", key]
            case "EXPIRE" if key in state:
                state[key] = state[key][0], True
                return ["PEXPIREAT", key, LATER]
            case "PERSIST" if key in state:
                state[key] = state[key][0], False
                return ["PERSIST", key]
        state[key] = value, False
        return ["SET", key, value]

    def resume_from(self, state, at_least=0):
        """Check that a state is that of a long enough prefix, and forget the steps after it."""
        lengths = [n for n in range(at_least, len(self.states)) if self.states[n] == state]
        assert lengths, f"no prefix of {at_least} to {len(self.states) - 1} steps gives this state"
        del self.states[lengths[-1] + 1 :]

    def prefixes_giving(self, state):
        return [length for length, each in enumerate(self.states) if each == state]


def as_transaction(commands):
    return commands if len(commands) == 1 else [["MULTI"], *commands, ["EXEC"]]


def state_of_store(store):
    entries = (each for payload in Dumper(store) for each in unpack_entries(payload))
    state = {e.key: (e.plain_value(), e.deadline is not None) for e in entries if not e.database}
    assert len(state) == len(Database(store))
    return state


def state_of_server(redis):
    keys = redis("KEYS", "*")
    values = redis.pipeline(["GET", key] for key in keys)
    ttls = redis.pipeline(["PTTL", key] for key in keys)
    return {key: (value, ttl > 0) for key, value, ttl in zip(keys, values, ttls, strict=True)}
