"""The command table, from which dispatch, COMMAND and the shell's help all derive.

A protocol has a table of its own, a dialect, where its commands differ from Redis's. A subcommand
is a command like any other, with its own arity, keys and flags.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntFlag, auto
from types import FunctionType, MethodType
from typing import Any, NamedTuple, TypeVar

Handler = TypeVar("Handler", bound=Callable[..., object])
Rewording = Callable[[list[Any]], list[bytes]]


class Flag(IntFlag):
    """The first group is named as COMMAND INFO shows it. The second is only for dispatch."""

    WRITE = auto()
    READONLY = auto()
    DENYOOM = auto()
    ADMIN = auto()
    FAST = auto()
    NO_AUTH = auto()
    NO_MULTI = auto()
    NOSCRIPT = auto()
    PUBSUB = auto()
    BLOCKING = auto()  # it waits for others, and that time is not the command's
    MOVABLEKEYS = auto()  # the third word says how many keys follow it

    LOADING = auto()  # it may run while the data is being loaded, and so must not depend on it
    SKIP_SLOWLOG = auto()
    ANY_SIZE = auto()  # the limits on keys and values do not apply
    SENSITIVE = auto()  # an argument may be a password
    UNQUEUED = auto()  # it runs at once after MULTI
    FOR_SUBSCRIBERS = auto()  # a RESP2 client may use it while subscribed
    PUBLISHES = auto()  # so a read-only script may not use it
    RETURNS_VALUES = auto()  # its reply may be as long as its keys' values
    MAY_GET = auto()  # the same, but only with the option GET
    ONLY_REMOVES = auto()  # so it may run while the disk is full


NO_FLAGS = Flag(0)
READ = Flag.READONLY
WRITE = Flag.WRITE
STORE = Flag.WRITE | Flag.DENYOOM
REMOVE = Flag.WRITE | Flag.ONLY_REMOVES
VALUES = Flag.RETURNS_VALUES
ADMIN = Flag.ADMIN
NO_MULTI = Flag.NO_MULTI
NO_SCRIPT = Flag.NOSCRIPT
FAST = Flag.FAST
NO_AUTH = Flag.NO_AUTH
LOADING = Flag.LOADING
SECRET = Flag.SENSITIVE
ALONE = NO_SCRIPT | NO_MULTI  # in neither a script nor a transaction
OWN_FLAGS = (
    LOADING
    | SECRET
    | Flag.SKIP_SLOWLOG
    | Flag.ANY_SIZE
    | Flag.UNQUEUED
    | Flag.FOR_SUBSCRIBERS
    | Flag.PUBLISHES
    | Flag.RETURNS_VALUES
    | Flag.MAY_GET
    | Flag.ONLY_REMOVES
)


class Keys(NamedTuple):
    """Which words of a request are keys. A negative `last` counts from the end."""

    first: int
    last: int
    step: int

    def among(self, words: Sequence[bytes]) -> Sequence[bytes]:
        return words[self.first : self.last % len(words) + 1 : self.step] if self.step else ()


NO_KEYS = Keys(0, 0, 0)
FIRST = Keys(1, 1, 1)
FIRST_TWO = Keys(1, 2, 1)
ALL = Keys(1, -1, 1)
PAIRS = Keys(1, -1, 2)


@dataclass
class Command:
    name: str  # "GET", or "CLIENT ID"
    usage: str  # of the arguments: "key [NX | XX]"
    summary: str
    group: str
    arity: int  # words, counting the name; -n means n or more
    keys: Keys = NO_KEYS
    flags: Flag = NO_FLAGS
    handler: object = None  # a Python function, a native one, or None if only subcommands run
    value: int = 0  # the position of the value that it stores under its first key, if any
    as_redis: Rewording | None = None  # for MONITOR, if its words are not those of a Redis command
    number: int = 0  # its place in `every_command`
    subcommands: dict[bytes, "Command"] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """The name in errors and introspection: "client|id"."""
        return self.name.lower().replace(" ", "|")

    @property
    def is_method(self) -> bool:
        handler = self.handler
        return isinstance(handler, FunctionType) and handler.__code__.co_varnames[0] == "self"

    def bound_to(self, family: object) -> MethodType:
        assert callable(self.handler)
        return MethodType(self.handler, family)

    def keys_among(self, words: Sequence[bytes]) -> Sequence[bytes]:
        if Flag.MOVABLEKEYS not in self.flags:
            return self.keys.among(words)
        return words[3 : 3 + int(words[2])] if words[2].isdigit() and len(words[2]) < 10 else ()

    def accepts(self, word_count: int) -> bool:
        return word_count == self.arity or 0 < -self.arity <= word_count


Table = dict[bytes, Command]  # by lower-case name

COMMANDS: Table = {}
ITEM_COMMANDS: Table = {}  # memcached's
HTTP_COMMANDS: Table = {}
DIALECTS = (COMMANDS, ITEM_COMMANDS, HTTP_COMMANDS)


def every_command() -> list[Command]:
    """Those of all dialects, each followed by its subcommands."""
    parents = [command for table in DIALECTS for command in table.values()]
    return [each for parent in parents for each in (parent, *parent.subcommands.values())]


class Family:
    """Declares the commands of one group. A syntax is a name, then the arguments' usage."""

    def __init__(self, group: str, table: Table = COMMANDS) -> None:
        self.group, self._table = group, table

    def declare(
        self,
        syntax: str,
        handler: object,
        summary: str,
        *,
        arity: int,
        keys: Keys = NO_KEYS,
        flags: Flag = NO_FLAGS,
        value: int = 0,
        as_redis: Rewording | None = None,
    ) -> None:
        name, _, usage = syntax.partition(" ")
        word, siblings = name, self._table
        if parent := self._table.get(name.lower().encode()):
            word, _, usage = usage.partition(" ")
            name, siblings = f"{name} {word}", parent.subcommands
        siblings[word.lower().encode()] = Command(
            name, usage, summary, self.group, arity, keys, flags, handler, value, as_redis
        )

    def container(self, name: str, summary: str) -> None:
        """Declare a command whose second word names a subcommand."""
        self.declare(name, None, summary, arity=-2, flags=LOADING)

    def command(
        self,
        syntax: str,
        *,
        arity: int,
        keys: Keys = NO_KEYS,
        flags: Flag = NO_FLAGS,
        as_redis: Rewording | None = None,
    ) -> Callable[[Handler], Handler]:
        """Declare a Python function of the client and the arguments, which returns the reply.

        A coroutine function runs on the event loop, and its reply is parked meanwhile. One that
        needs a part of the server is a method of a class that is given it; see Dispatcher.
        """

        def register(handler: Handler) -> Handler:
            summary = (handler.__doc__ or "").partition("\n")[0]
            self.declare(
                syntax, handler, summary, arity=arity, keys=keys, flags=flags, as_redis=as_redis
            )
            return handler

        return register
