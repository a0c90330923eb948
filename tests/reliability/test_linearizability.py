"""Histories of concurrent calls, each of which must have an order that explains it.

Nothing expires or is evicted here, so a key that vanishes is a violation too.
"""

import itertools
import math
import multiprocessing
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import pytest

from hotset import Cache
from hotset.engine.policies import POLICIES
from tests.reliability.checker import Call, overlaps, violation
from tests.reliability.doors import SOCKET_DOORS, Library
from tests.support.workers import workers

VERBS = ["get", "get", "set", "add", "incr", "incr_if_present", "delete"]
KEYS_PER_ROUND = 3
ROUND_NS = 40_000_000
MOST_CALLS = 1500  # for one client in one round
LENGTHS = [
    pytest.param(2000, id="quick"),
    pytest.param(200_000, id="long", marks=[pytest.mark.soak, pytest.mark.timeout(600)]),
]


def record(client, door, round_, end, key_type=str):
    """One client's calls in a round. Each round has keys of its own, which start absent."""
    chance, calls = random.Random(f"{client} {round_}"), []
    verbs = [verb for verb in VERBS if hasattr(door, verb)]
    while time.monotonic_ns() < end and len(calls) < MOST_CALLS:
        key, verb = f"{round_}:{chance.randrange(KEYS_PER_ROUND)}", chance.choice(verbs)
        # Values are as good as unique, so that a read shows which write it saw.
        number = chance.randrange(10**12) if verb in ("set", "add") else None
        value = number if isinstance(door, Library) else b"%d" % (number or 0)
        arguments = [key_type(key)] if number is None else [key_type(key), value]
        start = time.monotonic_ns()
        result = getattr(door, verb)(*arguments)
        finish = time.monotonic_ns()
        result = int(result) if isinstance(result, bytes) else result
        calls.append(Call(client, key, verb, number, result, start, finish))
        if chance.random() < 0.02:
            time.sleep(0.0005)  # or the library's calls would be over before a socket's began
    return calls


def record_on_request(client, pipe):
    door = Library.attach("app")
    while True:
        pipe.send(record(client, door, *pipe.recv()))


@contextmanager
def attached_process(client):
    ours, theirs = multiprocessing.Pipe()

    def ask(*round_):
        ours.send(round_)
        assert ours.poll(60), f"{client} hangs or has died"
        return ours.recv()

    with ours, theirs, workers(record_on_request, (client, theirs)):
        yield ask


def histories(recorders):
    """Those of one round after another, for as long as they are taken."""
    with ThreadPoolExecutor(len(recorders)) as pool:
        for round_ in itertools.count():
            end = time.monotonic_ns() + ROUND_NS
            futures = [pool.submit(recorder, round_, end) for recorder in recorders.values()]
            yield [call for future in futures for call in future.result()]


def check_until_overlapped(recorders, wanted):
    """Check rounds until so many pairs of calls have overlapped, among all pairs of clients."""
    limit, count, met = time.monotonic() + 60 + wanted / 1000, 0, set()
    with closing(histories(recorders)) as rounds:
        while count < wanted or len(met) < math.comb(len(recorders), 2):
            assert time.monotonic() < limit, f"{count} calls overlapped, among {met}"
            history = next(rounds)
            assert not (problem := violation(history)), problem
            pairs = [frozenset((one.client, other.client)) for one, other in overlaps(history)]
            count, met = count + len(pairs), met.union(pairs)


@pytest.fixture(autouse=True)
def _eager_switching():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("wanted", LENGTHS)
@pytest.mark.parametrize("shards", [1, 16])
def test_threads_processes_and_sockets_share_one_order(serve, shards, wanted):
    server = serve("--name", "app", "--shards", shards, "--memcached-port", 0)
    with ExitStack() as cleanup:
        names = ["process 1", "process 2"]
        recorders = {name: cleanup.enter_context(attached_process(name)) for name in names}
        doors = dict.fromkeys(["thread 1", "thread 2"], Library.attach("app"))
        for name, kind in SOCKET_DOORS.items():
            doors[name] = kind((server.host, server.ports[kind.protocol]))
        for name, door in doors.items():
            recorders[name] = partial(record, name, cleanup.enter_context(closing(door)))
        check_until_overlapped(recorders, wanted)


class YieldingKey(str):
    """Lets other threads run in the middle of a cache's call, as a key's own code may."""

    def __hash__(self):
        return hash(self.partition(":")[0])  # a round's keys collide

    def __eq__(self, other):
        time.sleep(0)
        return str.__eq__(self, other)


@pytest.mark.parametrize("wanted", LENGTHS)
@pytest.mark.parametrize("policy", POLICIES)
def test_threads_on_a_cache_share_one_order(policy, wanted):
    door = Library(Cache(10**6, policy=policy))
    recorders = {n: partial(record, n, door, key_type=YieldingKey) for n in "abcd"}
    check_until_overlapped(recorders, wanted)


def test_an_increment_that_is_not_atomic_is_found_out():
    door = Library(cache := Cache())

    def incr(key):
        cache[key] = number = cache.get(key, 0) + 1
        return number

    door.incr = incr
    recorders = {n: partial(record, n, door, key_type=YieldingKey) for n in "abcd"}
    with pytest.raises(AssertionError, match="no order goes on"):
        check_until_overlapped(recorders, 100_000)
