"""The commands that each sort of server takes.

The rest of the package writes its commands as a hotset server takes them, and they are reworded
just before they are sent.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import TypeAlias

from hotset.caches.remote.claim_names import claimed_name, is_claim

Words: TypeAlias = Sequence[bytes | str | int]

# hotset's commands that know a value's kind, and what stands for them elsewhere.
UNTYPED = {"GETTYPED": "GET", "GETDELTYPED": "GETDEL", "SETINT": "SET"}

_ON_SECOND_KEY = "return redis.call(ARGV[1], KEYS[2], unpack(ARGV, 2))"
_GETDEL = "local value = redis.call('GET', KEYS[1]) redis.call('DEL', KEYS[1]) return value"


class Dialect(Enum):
    HOTSET = auto()
    REDIS = auto()  # also Valkey, and hotset's first release
    PROXY = auto()  # speaks only RESP2, and may spread the keys over servers by a hash of its own

    def reworded(self, commands: Sequence[Words]) -> Sequence[Words]:
        if self is Dialect.HOTSET:
            return commands
        untyped = list(map(_untyped, commands))
        return untyped if self is Dialect.REDIS else list(map(_through_proxy, untyped))


def _untyped(words: Words) -> Words:
    """A script may be given a command's name as an argument. Keys and values are never str."""
    return [UNTYPED.get(each, each) if type(each) is str else each for each in words]


def _through_proxy(words: Words) -> Words:
    """A proxy sends a script to the server of its first key. That keeps a claim beside its key."""
    verb, name = words[0], words[1]
    if isinstance(name, bytes) and is_claim(name):
        return "EVAL", _ON_SECOND_KEY, 2, claimed_name(name), name, verb, *words[2:]
    return ("EVAL", _GETDEL, 1, name) if verb == "GETDEL" else words  # which twemproxy lacks
