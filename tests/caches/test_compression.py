import json
import pickle
import random
import subprocess
import sys

import pytest

from hotset import SharedCache

pytestmark = pytest.mark.usefixtures("store_dir")

DOCUMENT = [{"id": n, "name": f"user {n}", "active": True} for n in range(300)]


def stored_size(cache, value):
    cache["k"] = value
    assert cache["k"] == value
    return cache.stats().size_bytes


@pytest.mark.parametrize(
    "value", [b"ab" * 3000, "é" * 3000, DOCUMENT, {frozenset(range(3)): "a" * 9000}, b"v" * 2**22]
)
def test_every_handle_reads_a_compressed_value(value):
    with SharedCache("app", compress_over="1KiB") as cache, SharedCache("app") as plain:
        assert stored_size(plain, value) > 4 * stored_size(cache, value)
        assert plain["k"] == plain.get_many(["k"])["k"] == plain.get_or_load("k", list) == value
        assert dict(plain.items()) == {"k": value}
        assert plain.pop("k") == value


@pytest.mark.parametrize(
    "value",
    [b"v" * 1024, random.Random(1).randbytes(5000), random.Random(1).randbytes(5000) + bytes(400)],
    ids=["not over the size", "no saving", "little saving"],
)
def test_some_values_stay_plain(value):
    with SharedCache("app", compress_over=1024) as cache, SharedCache("app") as plain:
        assert stored_size(cache, value) == stored_size(plain, value)


def test_every_way_to_write_compresses():
    with SharedCache("app", compress_over=100) as cache:
        cache.add("added", DOCUMENT)
        cache.set_many({"one": DOCUMENT, "small": 1, "two": DOCUMENT})
        cache.get_or_load("loaded", lambda: DOCUMENT)
        cache.touch("one", 100)
        pickle.loads(pickle.dumps(cache))["by a copy"] = DOCUMENT
        assert cache.stats().size_bytes < len(json.dumps(DOCUMENT)) // 2
        assert list(cache.values()).count(DOCUMENT) == 5


def test_a_value_larger_than_the_store_fits_if_it_shrinks_enough():
    with SharedCache("app", max_bytes="1MiB", compress_over=100) as cache:
        assert stored_size(cache, b"v" * 2**23) < 2**12


def test_a_size_must_be_one():
    with pytest.raises(ValueError, match="compress_over"):
        SharedCache("app", compress_over=-1)


def test_a_packages_copy_of_libzstd_stands_in_for_the_system_library():
    script = """
from hotset import SharedCache
from hotset.engine.entries import compression

assert compression.open_library(list(compression.libraries())[-1])
cache = SharedCache("app", compress_over=100)
cache["reply"] = cache["k"] * 2
"""
    with SharedCache("app", compress_over=100) as cache:
        cache["k"] = b"ab" * 3000
        subprocess.run([sys.executable, "-c", script], check=True)
        assert (cache["reply"], cache.stats().size_bytes < 500) == (b"ab" * 6000, True)
