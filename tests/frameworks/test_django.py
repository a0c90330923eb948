import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.core.exceptions import ImproperlyConfigured

from hotset import SharedCache
from hotset.django import HotsetCache


@pytest.mark.parametrize("flags", [[], ["--preload"]])
def test_a_site_under_gunicorn(gunicorn, flags):
    with gunicorn("django_site:application", *flags) as site:
        assert len(set(site.from_several_workers("/page"))) == 1
        cookie = site.get("/visits").headers["Set-Cookie"].partition(";")[0]
        visits = site.from_several_workers("/visits", Cookie=cookie)
        assert list(map(int, visits)) == list(range(2, len(visits) + 2))
        with ThreadPoolExecutor(6) as pool:
            counts = pool.map(lambda _: int(site.get("/count").body), range(60))
            assert sorted(counts) == list(range(1, 61))
        for call, result in [
            ("set?value=1&version=2&timeout=None", None),
            ("get", None),
            ("incr_version?version=2", 3),
            ("decr?version=3&delta=5", -4),
            ("touch?version=3&timeout=0", True),
            ("has_key?version=3", False),
            ("set?value=1&timeout=0", None),
            ("add?value=7", True),
        ]:
            assert site.get(f"/call/{call}").json == result, call
        assert set(site.from_several_workers("/call/get")) == {b"7"}


def test_a_deploy_that_raises_max_bytes_grows_the_store_under_the_old_workers(
    gunicorn, monkeypatch
):
    monkeypatch.setenv("SITE_CACHE_SIZE", "4MiB")
    with gunicorn("django_site:application") as old:
        page = old.get("/page", Host="127.0.0.1").body
        monkeypatch.setenv("SITE_CACHE_SIZE", "8MiB")
        with gunicorn("django_site:application") as new:
            for site in [new, old] * 40:  # in which time old workers are replaced by old ones
                assert site.get("/page", Host="127.0.0.1").body == page
            assert SharedCache("site").max_bytes == 8 * 1024**2


@pytest.fixture
def cache(store_dir):
    yield HotsetCache("site", {"TIMEOUT": 100, "KEY_PREFIX": "p", "OPTIONS": {"MAX_BYTES": "1MiB"}})
    SharedCache("site").destroy()


def test_none_is_for_ever_and_zero_is_at_once(cache):
    store = SharedCache("site", max_bytes="1MiB")
    cache.set("default", 1)
    cache.set("ever", None, None)
    cache.set_many({"default2": 1})
    cache.set_many({"gone": 1}, 0)
    assert (cache.add("gone", 1, 0), cache.add("ever", 1, 0), cache.get("ever", 5)) == (
        True,
        False,
        None,
    )
    assert {key: store.ttl(key) and store.ttl(key) > 50 for key in store} == {
        "p:1:default": True,
        "p:1:default2": True,
        "p:1:ever": None,
    }
    assert (cache.touch("default", None), cache.touch("ever"), cache.touch("gone")) == (
        True,
        True,
        False,
    )
    assert (store.ttl("p:1:default"), store.ttl("p:1:ever") > 50) == (None, True)


def test_the_rest_of_the_interface(cache, caplog):
    with pytest.raises(ValueError, match="'n' not found"):
        cache.incr("n")
    assert cache.set_many({"a": (1,), 2: "two", "huge": b"v" * 2**21}) == ["huge"]
    assert (cache.get_or_set("c", lambda: 3), "not caching" in caplog.text) == (3, True)
    cache.close()
    assert asyncio.run(cache.aget_many(["a", 2, "x"])) == {"a": (1,), 2: "two"}
    cache.delete_many(["a", 2])
    assert (cache.delete("a"), cache.delete("c"), cache.add("d", 1)) == (False, True, True)
    asyncio.run(cache.aclear())
    assert "d" not in cache


def test_a_url_is_a_location_and_its_pickles_are_signed(server, redis):
    site = f"""if True:
        import asyncio, sys
        from django.conf import settings
        from django.core.cache import cache
        backend = {{"BACKEND": "hotset.django.HotsetCache", "LOCATION": "redis://{server.address}"}}
        settings.configure(SECRET_KEY=sys.argv[1], CACHES={{"default": backend}})
        print(cache.get("k"), cache.add("n", 1), cache.incr("n"))
        asyncio.run(cache.aset("k", range(3)))
    """
    outputs = [
        subprocess.run([sys.executable, "-c", site, key], capture_output=True, text=True).stdout
        for key in ("first", "first", "second")
    ]
    assert outputs == ["None True 2\n", "range(0, 3) False 3\n", "None False 4\n"]
    assert (redis("GET", ":1:n"), 0 < redis("TTL", ":1:k") <= 300) == (b"4", True)


def test_locations_as_other_backends_take_them(server, redis, store_dir, caplog):
    options = {"OPTIONS": {"SERIALIZER": None}}
    backend = HotsetCache([f"redis://{server.address}", "redis://replica"], options)
    with backend._cache:
        backend.set("n", 1)
    assert redis("GET", ":1:n") == b"1"
    assert HotsetCache(server.address, {}).get("n") is None
    assert "names a store on this machine" in caplog.text


def test_bad_settings_are_named():
    with pytest.raises(ImproperlyConfigured, match="LOCATION"):
        HotsetCache("", {})
    with pytest.raises(ImproperlyConfigured, match="no option SIZE"):
        HotsetCache("site", {"OPTIONS": {"SIZE": 1}})
