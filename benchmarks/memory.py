"""How much memory the server takes, and how much of it holds data."""

import random
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack

from benchmarks import servers
from benchmarks.drivers import KEY, fill
from benchmarks.results import Row
from hotset.cli.bench.traffic import KEY_DIGITS
from hotset.units import format_size

_CAPACITY = 128 * 1024**2
_READERS, _LARGE_VALUE = 100, 10_000_000


def _bytes_per_entry(server: servers.Server) -> float:
    entries, before = 1_000_000, server.resident_bytes()
    fill(server, entries, b"x" * 32, b"EX", b"3600")
    server.settle()
    with server.client() as client:
        if client.dbsize() != entries:
            raise RuntimeError("entries were lost")
    return (server.resident_bytes() - before) / entries


def per_entry() -> Iterator[Row]:
    with servers.hotset() as ours, servers.valkey() as peer:
        idle = [format_size(server.resident_bytes()) for server in (ours, peer)]
        sizes = [_bytes_per_entry(server) for server in (ours, peer)]
    yield Row(
        "Our resident bytes per entry ÷ Valkey's (1M entries, 16 B key, 32 B value, a TTL)",
        sizes[0] / sizes[1],
        0.8,
        at_most=True,
        ours=f"{idle[0]} when empty",
        peer=f"{sizes[1]:.1f} B, and {idle[1]} when empty",
    )
    yield Row("Our resident bytes for each of those entries", sizes[0], at_most=True, aim=80)


def churn() -> Iterator[Row]:
    chance, written = random.Random(1), 0
    with servers.hotset(str(_CAPACITY)) as server:
        before = server.resident_bytes()
        while written < 10 * _CAPACITY:
            size = int(2 ** chance.uniform(4, 18))  # 16 B to 256 KiB
            count = min(1024**2 // size, 5000)
            # Prefixes recur, so keys are overwritten with other sizes as well as evicted.
            fill(server, count, b"x" * size, key=b"%03d:%b" % (chance.randrange(1000), KEY_DIGITS))
            written += count * size
        growth = server.resident_bytes("VmHWM") - before
    yield Row(
        "Peak resident growth ÷ `--max-bytes`, after 10 times that in values of 16 B to 256 KiB",
        growth / _CAPACITY,
        1.1,
        at_most=True,
        ours=format_size(growth),
    )


def resizing() -> Iterator[Row]:
    stages = [("100 B values", 100), ("then 100 KB values", 100_000), ("then 100 B again", 100)]
    with servers.hotset(str(_CAPACITY)) as server, server.client() as client:
        for stage, (name, size) in enumerate(stages):
            key = b"%03d:%b" % (stage, KEY_DIGITS)
            fill(server, 2 * _CAPACITY // size, b"x" * size, key=key)
            kept = sum(1 for _ in client.scan_iter(key[:4] + b"*", count=10_000))
            share = kept * (len(KEY) + size) / _CAPACITY
            yield Row(
                f"Share of `--max-bytes` in keys and values: {name}",
                share,
                0.8,
                ours=f"{kept:,} entries",
            )


def _growth_from_readers(server: servers.Server) -> tuple[int, int]:
    """At the peak, and once they have gone. All of them ask before any of them reads."""
    reply = b"$%d\r\n%b\r\n" % (_LARGE_VALUE, value := b"x" * _LARGE_VALUE)
    before = server.resident_bytes()
    with server.client() as client:
        client.set("large", value)
    with ExitStack() as cleanup:
        readers = [
            cleanup.enter_context(socket.create_connection(("127.0.0.1", server.port), 60))
            for _ in range(_READERS)
        ]
        for reader in readers:
            reader.sendall(b"GET large\r\n")
        for reader in readers:
            with reader.makefile("rb") as stream:
                if stream.read(len(reply)) != reply:
                    raise RuntimeError("a reply was wrong")
    time.sleep(5)  # both servers return memory in the background
    return server.resident_bytes("VmHWM") - before, server.resident_bytes() - before


def large_replies() -> Iterator[Row]:
    with servers.hotset("64MiB") as ours, servers.valkey() as peer:
        growths = [_growth_from_readers(server) for server in (ours, peer)]
    measures = [
        ("Peak resident growth in MiB, with a 10 MB value that 100 clients read at once", 64),
        ("Resident growth in MiB, with that value, 5 s after they have gone", 16),
    ]
    for (measure, target), own, peers in zip(measures, *growths, strict=True):
        yield Row(
            measure,
            own / 1024**2,
            target,
            at_most=True,
            ours=format_size(own),
            peer=format_size(peers),
        )
