"""RemoteCache's near cache, and what a replica costs its primary."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from statistics import median, quantiles

import redis

from benchmarks import servers
from benchmarks.drivers import fill, redis_benchmark
from benchmarks.results import MANY_ROUNDS, Row, cost_row, interleaved, ratio_row
from benchmarks.servers import Server
from hotset import RemoteCache
from hotset.units import format_seconds

_VALUE = b"x" * 100
_NEAR_KEYS = [f"key:{number}" for number in range(1000)]
_WRITES = 5000
_KEYS = 100_000


def _time_per_get(get: Callable[[str], object], passes: int) -> float:
    started = time.perf_counter()
    for _ in range(passes):
        for key in _NEAR_KEYS:
            get(key)
    return (time.perf_counter() - started) / (passes * len(_NEAR_KEYS))


def _time_until_seen(client: redis.Redis, cache: RemoteCache, number: int) -> float:
    cache.get("watched")
    started = time.perf_counter()
    client.set("watched", number)
    while cache.get("watched") != number:
        pass
    return time.perf_counter() - started


def near_cache() -> Iterator[Row]:
    for name, start in ("hotset", servers.hotset), ("Valkey", servers.valkey):
        with start() as server, server.client() as client:
            cache = RemoteCache(f"redis://127.0.0.1:{server.port}")
            cache.set_many(dict.fromkeys(_NEAR_KEYS, _VALUE))
            cache.get_many(_NEAR_KEYS)
            ours, peers = interleaved(
                partial(_time_per_get, cache.get, 100),
                partial(_time_per_get, client.get, 2),
                rounds=MANY_ROUNDS,
            )
            row = ratio_row(f"redis-py's GET time ÷ a near hit's, on {name}", peers, ours, 50)
            row.ours, row.peer = format_seconds(median(ours)), format_seconds(median(peers))
            yield row
            delays = [_time_until_seen(client, cache, number) for number in range(_WRITES)]
            p99, round_trip = quantiles(delays, n=100)[-1], _time_per_get(client.get, 5)
            measure = f"p99 time until another client's write is seen ÷ a round trip, on {name}"
            yield Row(measure, p99 / round_trip, 10, True, *map(format_seconds, (p99, round_trip)))
            cache.close()


def _cpu_per_set(server: Server, pipeline: int, requests: int) -> float:
    """Up to when the replica has them all."""
    before = server.cpu_seconds()
    redis_benchmark(server, "SET", pipeline, requests, _KEYS)
    with server.client() as client:
        if client.pipeline(transaction=False).set("last", 1).wait(1, 30_000).execute()[1] != 1:
            raise RuntimeError("the replica did not keep up")
    return (server.cpu_seconds() - before) / requests


def replica() -> Iterator[Row]:
    with ExitStack() as cleanup:
        both = ours, peer = [cleanup.enter_context(s()) for s in (servers.hotset, servers.valkey)]
        for copy in (
            servers.hotset("128MiB", "--replica-of", f"127.0.0.1:{ours.port}"),
            servers.valkey("--replicaof", "127.0.0.1", peer.port, "--repl-diskless-load", "swapdb"),
        ):
            cleanup.enter_context(copy).move_to(servers.CLIENT_CORE)
        for server in both:
            fill(server, _KEYS, _VALUE)
            _cpu_per_set(server, 16, 1000)
            server.settle()
        for pipeline, requests in (1, 40_000), (16, 400_000):
            contenders = (partial(_cpu_per_set, each, pipeline, requests) for each in both)
            measure = f"Our CPU per SET ÷ Valkey's, with one replica, pipeline {pipeline}"
            yield cost_row(measure, *interleaved(*contenders, rounds=MANY_ROUNDS), 1)
