"""What a release pickled still loads, wherever its classes have moved since."""

import pickle
import pickletools
from datetime import date
from pathlib import Path

import pytest

from hotset import Cache, CacheInfo, Curve, RemoteCache, SharedCache, SignedPickle, Stats, cached
from tests.compatibility.pickles import CENTURY, SECRET, samples


@pytest.fixture(params=sorted(Path(__file__).parent.glob("release-*")), ids=lambda path: path.name)
def unpickle(request):
    return lambda name: pickle.loads((request.param / f"{name}.pickle").read_bytes())


def test_released_cache_keeps_its_entries_order_and_settings(unpickle):
    cache = unpickle("cache")
    assert type(cache) is Cache
    assert list(cache.items()) == [(("tuple", 2), [2]), ("new", None), ("old", 1)]
    assert (cache.ttl("old"), cache.ttl("new")) == (None, pytest.approx(CENTURY))
    assert (cache.max_entries, cache.default_ttl, cache.policy) == (3, CENTURY, "lru")
    assert isinstance(cache.curve(), Curve)
    cache["fourth"] = 4
    assert list(cache) == ["new", "old", "fourth"]


def test_released_cache_with_max_bytes_still_weighs_its_values(unpickle):
    cache = unpickle("weighed-cache")
    assert (cache.max_bytes, cache.policy, cache["k"]) == (2**20, "tinylfu", b"v" * 1000)
    assert 1000 < cache.stats().size_bytes < 1100


@pytest.mark.usefixtures("store_dir")
def test_released_shared_cache_attaches_to_its_store_with_its_settings(unpickle):
    with unpickle("shared-cache") as cache, SharedCache("pickled") as other:
        assert type(cache) is SharedCache
        assert (cache.default_ttl, cache.compress_over) == (60, 1024)
        cache["k"] = "v"
        assert (other["k"], other.ttl("k")) == ("v", pytest.approx(60, abs=30))
        assert isinstance(cache.curve(), Curve)


@pytest.mark.usefixtures("store_dir")
def test_released_shared_cache_keeps_its_serializer(unpickle):
    with unpickle("shared-cache-with-serializer") as cache:
        cache["day"] = date(2000, 1, 1)
    with SharedCache("pickled", serializer=SignedPickle(SECRET)) as other:
        assert other["day"] == date(2000, 1, 1)


@pytest.mark.parametrize(
    ("name", "settings"), [("remote-cache", (60, "app:")), ("signing-remote-cache", (None, ""))]
)
def test_released_remote_cache_keeps_its_settings(unpickle, name, settings):
    with unpickle(name) as cache:
        assert (type(cache), cache.default_ttl, cache.prefix) == (RemoteCache, *settings)


def test_released_reports_keep_their_figures(unpickle):
    stats, info, curve = unpickle("reports")
    assert (type(stats), stats.hits, stats.current_size) == (Stats, 1, 3)
    assert (type(info), info.hits, info.maxsize) == (CacheInfo, 0, 1024)
    assert type(curve) is Curve


@pytest.mark.usefixtures("store_dir")
def test_new_pickles_name_only_modules_that_will_not_move():
    named = {
        word
        for sample in samples().values()
        for _, word, _ in pickletools.genops(pickle.dumps(sample))
        if isinstance(word, str) and word.startswith("hotset")
    }
    assert named == {"hotset", "hotset.caches.sizes", "hotset.insight.curve"}


def test_released_results_of_memoized_functions_open_and_answer_no_other_call(unpickle):
    of_method, of_function = unpickle("memoized")
    assert (list(of_method.values()), list(of_function.values())) == ([3], ["(1, 2)"])
    describe = cached(lambda *args: repr(args))
    describe.cache.update(of_function)
    assert (describe((1, 2)), describe(1, 2)) == ("((1, 2),)", "(1, 2)")
