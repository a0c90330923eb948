"""Random commands go to hotset and to a real Valkey, which must give the same replies."""

import random
import time
from collections import Counter

import pytest

from hotset.commands.catalog import COMMANDS
from tests.support.clients import Error, without_line

KEYS = ["a", "b", "c", "ab", "a:1", "", "k" * 300]
NUMBERS = [0, 1, -1, 2, 7, -3, 100, 2**63 - 1, -(2**63), 2**63, "007", "+1", "-0", "", " 1", "x"]
FLOATS = ["1.5", "-0.25", "1e3", "0.1", "3.0e-5", "inf", "nan", "0x10", "1e5000", "1.", ".5", "1 "]
VALUES = [*NUMBERS, *FLOATS, "text", b"\0\xff\r\n", "v" * 1500, "w" * 9000]
DAY = 86_400


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.now = int(time.time())
        # All differ by far more than a run takes, so GT and LT cannot depend on timing.
        self.lifetimes = iter(self.random.sample(range(DAY, 1000 * DAY, 1000), 50_000))

    def pick(self, *choices):
        return self.random.choice(choices)

    def key(self):
        return self.pick(*KEYS)

    def value(self):
        return self.pick(*VALUES)

    def pair(self):
        return [self.key(), self.value()]

    def offset(self):
        return self.pick(0, 1, 3, -1, -2, -5, 1400, 5000, -20_000, 2**40, "x")

    def pattern(self):
        pattern = "".join(self.some(5, *"ab*?[]^-\\:1k", "[a-c]", "[^a]"))
        # In Valkey "*" matches the empty key and "**" does not. In hotset both do.
        return "*" if set(pattern) == {"*"} else pattern

    def time(self, unit, is_absolute=False):
        if self.random.random() < 0.15:
            return self.pick(0, -1, "x", "1.5", -(2**63), 2**63, 1 if is_absolute else 2**63 - 1)
        return (next(self.lifetimes) + self.now * is_absolute) * unit

    def expiry(self):
        name, *form = self.pick(("EX", 1), ("px", 1000), ("EXAT", 1, True), ("PXAT", 1000, True))
        return [name, self.time(*form)]

    def some(self, most, *makers):
        chosen = self.random.choices(makers, k=self.random.randint(0, most))
        return [word for each in chosen for word in (each() if callable(each) else [each])]

    def commands(self, most):
        return [self.command() for _ in range(self.random.randint(0, most))]

    def command(self):
        key, value, pick, some = self.key, self.value, self.pick, self.some
        offset, pattern, pair = self.offset, self.pattern, self.pair
        name, *form = pick(
            ("EXPIRE", 1), ("PEXPIRE", 1000), ("EXPIREAT", 1, 1), ("PEXPIREAT", 1000, 1)
        )
        words = pick(
            lambda: ["SET", *pair()],
            lambda: ["SET", *pair(), *self.expiry()],
            lambda: [
                "set",
                *pair(),
                *some(
                    3,
                    "NX",
                    "XX",
                    "GET",
                    "KEEPTTL",
                    "PERSIST",
                    self.expiry,
                    lambda: ["IFEQ", value()],
                ),
            ],
            lambda: [pick("SETNX", "GETSET", "APPEND"), *pair()],
            lambda: pick(
                ["SETEX", key(), self.time(1), "v"], ["PSETEX", key(), self.time(1000), "v"]
            ),
            lambda: ["GETEX", key(), *some(2, "PERSIST", "KEEPTTL", "NX", self.expiry)],
            lambda: [
                pick("GET", "GET", "GETDEL", "STRLEN", "TYPE", "INCR", "DECR", "PERSIST"),
                key(),
            ],
            lambda: [pick("TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME"), key()],
            lambda: [pick("MGET", "DEL", "UNLINK", "EXISTS", "TOUCH"), *some(3, lambda: [key()])],
            lambda: [pick("MSET", "MSETNX"), *some(3, pair)],
            lambda: [pick("GETRANGE", "SUBSTR"), key(), offset(), offset()],
            lambda: ["SETRANGE", key(), offset(), value()],
            lambda: [pick("INCRBY", "DECRBY"), key(), pick(*NUMBERS)],
            lambda: ["INCRBYFLOAT", key(), pick(*NUMBERS, *FLOATS)],
            lambda: [name, key(), self.time(*form), *some(2, "NX", "XX", "gt", "LT", "LT", "NO")],
            lambda: [pick("RENAME", "RENAMENX"), key(), key()],
            lambda: [
                "COPY",
                key(),
                key(),
                *some(2, "REPLACE", lambda: ["DB", pick(0, 1, 16, "x")]),
            ],
            lambda: ["KEYS", pattern()],
            lambda: [
                "SCAN",
                0,
                "COUNT",
                1000,
                *some(2, lambda: ["MATCH", pattern()], "TYPE", "string"),
            ],
            lambda: pick(["DBSIZE"], ["PING"], ["PING", value()], ["ECHO", value()]),
            lambda: ["SELECT", pick(0, 0, 0, 1, 16, -1, "x")],
            lambda: pick(
                ["DBSIZE"], ["DBSIZE"], [pick("FLUSHDB", "FLUSHALL"), *some(2, "ASYNC", "x")]
            ),
        )()
        mishap = self.random.random()
        return words[:-1] or words if mishap < 0.02 else [*words, "x"] if mishap < 0.04 else words


def assert_same(words, ours, theirs):
    name = words[0]
    if (
        name in ("TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME")
        and isinstance(theirs, int)
        and theirs > 0
    ):
        theirs = pytest.approx(theirs, abs=30_000 if name[0] == "P" else 30, rel=0)
    elif name == "KEYS" and isinstance(theirs, list):
        ours, theirs = sorted(ours), sorted(theirs)
    elif name == "SCAN" and isinstance(theirs, list):
        ours, theirs = [ours[0], sorted(ours[1])], [theirs[0], sorted(theirs[1])]
    assert ours == theirs, words


@pytest.mark.parametrize(("version", "seed"), [(2, 1), (2, 2), (3, 3), (3, 4)])
def test_random_commands_get_valkeys_replies(redis, theirs, version, seed):
    redis("HELLO", version)
    theirs("HELLO", version)
    generator = Generator(seed)
    for _ in range(200):
        batch = [generator.command() for _ in range(50)]
        for outcome in zip(batch, redis.pipeline(batch), theirs.pipeline(batch), strict=True):
            assert_same(*outcome)


@pytest.mark.parametrize(("version", "seed"), [(2, 5), (3, 6)])
def test_random_transactions_and_watches_get_valkeys_replies(server, valkey, theirs, version, seed):
    pairs = [(each.redis(), each.redis()) for each in (server, valkey)]
    for own, _ in pairs:
        own("HELLO", version)
    generator, outcomes = Generator(seed), Counter()
    for _ in range(1500):
        watching = [["WATCH", generator.key()] for _ in range(generator.pick(0, 1, 3))]
        meanwhile, queued = generator.commands(2), generator.commands(5)
        ending = generator.pick(*[[["EXEC"]]] * 8, [["DISCARD"]], [["MULTI"], ["EXEC"]])
        replies = []
        for own, other in pairs:
            own.pipeline(watching)
            other.pipeline(meanwhile)
            replies.append(own.pipeline([["MULTI"], *queued, *ending]))
        (*ours, our_end), (*expected, end) = replies
        assert (ours, type(our_end)) == (expected, type(end)), (watching, meanwhile, queued)
        outcomes[type(end)] += 1
        if isinstance(end, list):
            for outcome in zip(queued, our_end, end, strict=True):
                assert_same(*outcome)
        else:
            assert our_end == end
    assert len(outcomes) == 4
    assert min(outcomes.values()) > 30


@pytest.mark.parametrize(("version", "seed"), [(2, 7), (3, 8)])
def test_random_commands_in_scripts_get_valkeys_replies(redis, theirs, version, seed):
    redis("HELLO", version)
    theirs("HELLO", version)
    generator = Generator(seed)
    for _ in range(4000):
        words, call = generator.command(), generator.pick("call", "pcall")
        script = f"redis.setresp({generator.pick(2, 3)}) return redis.{call}(unpack(ARGV))"
        request = [generator.pick("EVAL", "EVAL", "EVAL", "EVAL_RO"), script, 0, *words]
        ours, expected = without_line(redis(*request)), without_line(theirs(*request))
        if "Wrong number of args" in str(expected):  # hotset names the command
            assert isinstance(ours, Error)
        else:
            assert_same(words, ours, expected)


@pytest.mark.parametrize(
    "line",
    """
    NOSUCH a b | CLIENT | CLIENT NOSUCH | CLIENT ID x | CLIENT GETNAME | CLIENT SETNAME é
    CLIENT SETINFO x y | CLIENT SETINFO lib-name é | CLIENT KILL 127.0.0.1:1 | CLIENT KILL ID 0
    CLIENT KILL TYPE x | CLIENT KILL USER x | CLIENT KILL MAXAGE x | CLIENT KILL TYPE pubsub
    CLIENT LIST ID 999999 | CLIENT LIST TYPE x | HELLO 4 | HELLO x | HELLO 3 x | HELLO 3 AUTH a b
    AUTH default x | AUTH a b | AUTH a b c | CONFIG GET | CONFIG GET databases | CONFIG GET nosuch
    CONFIG SET nosuch 1 | CONFIG SET databases 3 | CONFIG SET a b c | CONFIG RESETSTAT
    COMMAND GETKEYS MSET a 1 b 2 | COMMAND GETKEYS PING | COMMAND GETKEYS GET | COMMAND GETKEYS x
    COMMAND GETKEYS MEMORY USAGE k | COMMAND INFO nosuch | COMMAND DOCS nosuch | MEMORY USAGE k
    MEMORY USAGE k x | MEMORY USAGE k SAMPLES -1 | SCAN x | SCAN -1 | SCAN 0 COUNT 0
    SCAN 0 TYPE x | SCAN 0 TYPE hash | SHUTDOWN x | RANDOMKEY | RESET | QUIT | INFO nosuch
    EXEC | DISCARD | UNWATCH | EVAL x -1 | EVAL x 2 a | EVAL x y | EVALSHA abc 0 | EVAL ( 0
    SCRIPT FLUSH x | SCRIPT KILL | SCRIPT LOAD return | SCRIPT EXISTS a | PUBLISH a b | PUNSUBSCRIBE
    PUBSUB NUMSUB a b | PUBSUB NUMPAT | COMMAND GETKEYS EVAL x 2 a b c | CLIENT TRACKING x
    CLIENT TRACKING on REDIRECT 99999999 | CLIENT TRACKING on PREFIX a | CLIENT CACHING yes
    CLIENT TRACKING on BCAST OPTIN | CLIENT TRACKING on OPTOUT OPTIN | CLIENT TRACKINGINFO
    CLIENT TRACKING on BCAST PREFIX a PREFIX ab | CLIENT GETREDIR
    """.replace("\n", "|")
    .strip("| ")
    .split("|"),
)
def test_server_commands_get_valkeys_replies(redis, theirs, line):
    assert redis(*line.split()) == theirs(*line.split())


def test_arities_and_key_positions_are_valkeys(redis, theirs):
    ours_alone = {b"stats", b"hotkeys", b"export", b"import", b"follow"}
    ours_alone |= {b"follow|" + name for name in (b"start", b"next", b"batch", b"help")}
    ours_alone |= {b"gettyped", b"getdeltyped", b"setint", b"cluster|freeze", b"cluster|writeif"}
    ours_alone |= {b"cluster|" + name for name in b"status drain deliver fetch relay".split()}
    for label in set(redis("COMMAND", "LIST")) - ours_alone - {b"command|list"}:
        (ours,), (expected,) = redis("COMMAND", "INFO", label), theirs("COMMAND", "INFO", label)
        assert (ours[:2], ours[3:6]) == (expected[:2], expected[3:6])
        assert set(ours[2]) - {"no_multi"} <= set(expected[2]), label


def test_every_command_of_a_missing_type_says_so(redis, theirs):
    theirs("HELLO", 3)
    for name, docs in theirs("COMMAND", "DOCS").items():
        if docs[b"group"] in (b"hash", b"list", b"set", b"sorted-set"):
            assert name not in COMMANDS
            missing = docs[b"group"].decode().replace("-", " ")
            assert redis(name, "k", "v") == Error(
                f"ERR unknown command '{name.decode()}': "
                f"hotset does not have the {missing} type, only strings"
            )
