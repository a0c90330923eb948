"""Long values, which a read measures first and then copies straight into its result."""

import os
import random
import tracemalloc

import pytest

from hotset import SharedCache
from tests.caches.scripts import python
from tests.support.workers import workers

pytestmark = pytest.mark.usefixtures("store_dir")

MIB = 2**20
MAKERS = {
    "bytes": lambda length: random.Random(length).randbytes(length),
    "ascii": lambda length: random.Random(length).randbytes(length).hex()[:length],
    "text": lambda length: "é" * (length // 2),
    "json": lambda length: ["j" * length],
    "pickle": lambda length: (b"p" * length,),
}
READS = {
    "get": lambda cache: cache.get("k"),
    "get_many": lambda cache: cache.get_many(["absent", "short", "k"])["k"],
    "values": lambda cache: dict(cache.items())["k"],
    "pop": lambda cache: cache.pop("k"),
}


@pytest.mark.parametrize("compress_over", [None, 100])
@pytest.mark.parametrize("maker", MAKERS)
def test_every_read_gives_the_value_back(new_shared_cache, maker, compress_over):
    cache = new_shared_cache(compress_over=compress_over)
    cache["short"] = "s"
    for length in 2047, 2048, 2049, 4096, 70_001, MIB:
        cache["k"] = value = MAKERS[maker](length)
        assert [name for name, read in READS.items() if read(cache) != value] == []
        assert "k" not in cache
    assert (cache.stats().hits, cache.stats().misses) == (6 * 3, 6)


def test_a_value_too_large_for_the_heap_comes_back():
    with SharedCache("app", max_bytes="48MiB") as cache:
        cache["k"] = value = MAKERS["bytes"](33 * MIB + 1)
        is_same = cache["k"] == value
        assert is_same


def test_one_character_that_is_not_ascii_is_found_wherever_it_is(new_shared_cache):
    cache = new_shared_cache()
    for place in *range(40), *range(2960, 3001):
        cache["k"] = text = "a" * place + "é" + "a" * (3000 - place)
        assert cache["k"] == text


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize(("maker", "copies"), [("bytes", 1), ("ascii", 1), ("pickle", 2)])
def test_a_read_makes_no_needless_object(new_shared_cache, read, maker, copies):
    cache = new_shared_cache()
    cache["k"] = MAKERS[maker](MIB)
    tracemalloc.start()
    try:
        READS[read](cache)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak // MIB == copies


@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="ASan reuses no memory")
@pytest.mark.parametrize("value", ["b'v' * 2**20", "'é' * 2**19", "(b'v' * 2**20,)"])
def test_repeated_calls_in_a_new_process_reuse_their_memory(value):
    """Each page of a new block would fault, which makes 256 faults for each copy."""
    script = f"""
from resource import RUSAGE_THREAD, getrusage
from hotset import SharedCache

def faults_in(rounds):
    before = getrusage(RUSAGE_THREAD).ru_minflt
    for _ in range(rounds):
        cache["k"] = value
        cache.get("k"), cache.get_many(["k"])
    return getrusage(RUSAGE_THREAD).ru_minflt - before

cache, value = SharedCache("app", max_bytes="4MiB"), {value}
faults_in(20)
print(min(faults_in(5) for _ in range(5)))
"""
    assert int(python(script)) < 256


# Pairs of these have the same stored length, and differ in kind.
VARIANTS = [b"\xff" * 6000, "a" * 6000, "é" * 3000, b"b" * 9000, "c" * 3000, "short", 7]


def rewrite():
    cache, chance = SharedCache("app"), random.Random(1)
    while True:
        cache.set_many(dict.fromkeys("jk", chance.choice(VARIANTS)))


def test_a_value_that_changes_while_it_is_measured_is_read_whole_and_counted_once():
    with SharedCache("app") as cache:
        cache.set_many({"j": 7, "k": 7})
        with workers(rewrite, ()):
            for _ in range(30_000):
                assert cache["k"] in VARIANTS
                one, other = cache.get_many(["j", "k"]).values()
                assert one == other in VARIANTS
        assert cache.stats().hits == 90_000
