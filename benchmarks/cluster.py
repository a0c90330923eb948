"""A cluster of three on its default settings, as redis-py sees it, and the placement of slots."""

import itertools
import os
import random
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from statistics import median

import msgspec
import redis
from redis.exceptions import RedisClusterException

from benchmarks import servers
from benchmarks.results import Row
from benchmarks.servers import Server
from hotset.cluster.membership.placement import place
from hotset.engine.hash_slots import GROUPS, SLOTS, key_slot
from hotset.units import format_seconds

_KEYS = [f"key:{number}" for number in range(100_000)]
_VALUE = b"x" * 100
_FAILURES = (redis.RedisError, RedisClusterException)
_ROUNDS = 3


def _settle(nodes: list[Server]) -> None:
    for node in nodes:
        with node.client() as client:
            while True:
                status = msgspec.json.decode(client.execute_command("CLUSTER", "STATUS"))
                if status["is_settled"] and len(status["nodes"]) == len(nodes):
                    break
                time.sleep(0.05)


def _client(node: Server) -> redis.RedisCluster:
    return redis.RedisCluster("127.0.0.1", node.port)


@contextmanager
def _filled_cluster() -> Iterator[tuple[list[Server], Callable[[], Server]]]:
    """Its nodes, and a way to start another. Every key has reached its copy."""
    with ExitStack() as cleanup:
        url = f"http://127.0.0.1:{cleanup.enter_context(servers.etcd()).port}"

        def start_node() -> Server:
            return cleanup.enter_context(servers.hotset("128MiB", "--cluster", url))

        _settle(nodes := [start_node() for _ in range(3)])
        with _client(nodes[0]) as client:
            client.mset_nonatomic(dict.fromkeys(_KEYS, _VALUE))
            if client.wait(1, 0, target_nodes=client.PRIMARIES) < len(nodes):  # the sum
                raise RuntimeError("the keys were not copied")
        yield nodes, start_node


def _count_lost(node: Server) -> int:
    with _client(node) as client:
        return sum(value != _VALUE for value in client.mget_nonatomic(_KEYS))


def _one_key_for_each_slot() -> list[bytes]:
    keys: dict[int, bytes] = {}
    for number in itertools.takewhile(lambda _: len(keys) < SLOTS, itertools.count()):
        key = b"probe:%d" % number
        keys[key_slot(key)] = key
    return list(keys.values())


def failover() -> Iterator[Row]:
    probes, times, lost = dict.fromkeys(_one_key_for_each_slot(), 1), [], 0
    for round_ in range(_ROUNDS):
        with _filled_cluster() as (nodes, _):
            killed_at = time.monotonic()
            os.kill(nodes.pop(round_ % 3).pid, signal.SIGKILL)
            while len(times) == round_:
                with suppress(*_FAILURES), _client(nodes[0]) as client:
                    if len(client.get_primaries()) == 2 and all(client.mset_nonatomic(probes)):
                        times.append(time.monotonic() - killed_at)
                time.sleep(0.05)
            lost += _count_lost(nodes[0])
    measure = "Seconds from killing a node to a write on every slot"
    yield Row(measure, median(times), 10, True, spread=(min(times), max(times)))
    yield Row("Replicated keys lost with it", lost, 0, True, f"of {_ROUNDS * len(_KEYS):,}")


def _join_and_drain(nodes: list[Server], start_node: Callable[[], Server]) -> None:
    _settle(nodes := [*nodes, start_node()])
    os.kill(nodes.pop(1).pid, signal.SIGTERM)
    _settle(nodes)
    time.sleep(1)


def join_and_drain() -> Iterator[Row]:
    errors, times, totals = 0, [], Counter[int]()
    for _ in range(_ROUNDS):
        totals.clear()
        with _filled_cluster() as (nodes, start), _client(nodes[0]) as client:
            with ThreadPoolExecutor(1) as pool:
                changes = pool.submit(_join_and_drain, nodes, start)
                while not changes.done():
                    number, started = random.randrange(1000), time.perf_counter()
                    totals[number] += 1
                    try:
                        errors += client.incr(f"counter:{number}") != totals[number]
                    except _FAILURES:
                        errors += 1
                    times.append(time.perf_counter() - started)
                changes.result()
            errors += _count_lost(nodes[0])
    calls = f"in {len(times):,} calls, the slowest {format_seconds(max(times))}"
    yield Row("Errors, wrong totals and lost keys in a join and a drain", errors, 0, True, calls)


def placement() -> Iterator[Row]:
    chance = random.Random(0)

    def addresses(count: int) -> list[str]:
        return [f"10.0.{n // 256}.{n % 256}:6379" for n in chance.sample(range(2**16), count)]

    def most_over_mean(count: int, copies: int) -> float:
        held = Counter(node for holders in place(addresses(count), copies) for node in holders)
        return max(held.values()) / (held.total() / count)

    def moved_shares(count: int) -> float:
        before, after = place((names := addresses(count))[1:], 0), place(names, 0)
        return sum(old != new for old, new in zip(before, after, strict=True)) * count / GROUPS

    counts, what = range(3, 101), "Most loaded node ÷ the mean"
    worst = max(most_over_mean(count, 0) for count in counts)
    yield Row(f"{what}, in slots served, at worst, 3 to 100 nodes", worst, 1.25, True)
    yield Row(f"{what}, with copies, at worst", max(most_over_mean(count, 1) for count in counts))
    for count in 300, 1000:
        started = time.perf_counter()
        figure, seconds = most_over_mean(count, 0), time.perf_counter() - started
        yield Row(f"{what}, {count:,} nodes", figure, ours=f"placed in {format_seconds(seconds)}")
    shares = [moved_shares(count) for count in counts]
    measure = "Slots moved by a join ÷ one node's share, 3 to 100 nodes"
    yield Row(measure, median(shares), spread=(min(shares), max(shares)))
