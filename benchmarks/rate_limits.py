"""The `limits` package on a store, beside the same on redis-py and a local Valkey."""

import os
from collections.abc import Iterator
from functools import partial

from limits import parse
from limits.storage import storage_from_string
from limits.strategies import STRATEGIES

import hotset.limits
from benchmarks import servers
from benchmarks.library import compare, skewed, time_each
from benchmarks.results import Row

_LIMIT = parse("100/minute")
_HITS = 2000


def beside_valkey() -> Iterator[Row]:
    """Clients are skewed, so the busiest are refused and the others are allowed."""
    clients = [f"10.0.{number // 256}.{number % 256}" for number in skewed(_HITS)]
    name = f"benchmark-limits-{os.getpid()}"
    with servers.valkey() as server:
        storages = [
            storage_from_string(uri)
            for uri in (f"hotset://{name}", f"redis://127.0.0.1:{server.port}")
        ]
        try:
            for strategy, limiter in sorted(STRATEGIES.items()):
                for each in storages:
                    each.reset()  # on Redis, the strategies' keys would clash
                ours, peer = (
                    partial(time_each, partial(limiter(each).hit, _LIMIT), clients)
                    for each in storages
                )
                ours(), peer()  # which connects, and loads the scripts
                target = 10 if strategy == "fixed-window" else None
                yield from compare(f"a {strategy} hit of limits", ours, {"Valkey": peer}, target)
        finally:
            hotset.SharedCache(name).destroy()
