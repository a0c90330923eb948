"""What holds only on a free-threaded build. Above all, the library leaves the GIL off."""

import os
import sys

import pytest

from tests.caches.scripts import python
from tests.support.servers import refusal

USES = {
    "Cache": "cache = Cache(9, ttl=60, curve=True); cache.curve()",
    "SharedCache": "cache = SharedCache('app', compress_over=9, curve=True); cache.curve()",
    "RemoteCache": "cache = RemoteCache({url!r}, prefix='gil', serializer=SignedPickle('secret'))",
}


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("use", USES)
def test_the_gil_stays_off(use, hotset_url, tmp_path):
    script = f"""
import asyncio, sys
from hotset import *
import hotset.django, hotset.flask, hotset.prometheus

{USES[use].format(url=hotset_url)}
for value in 1, "text" * 999, [1.5], {{1, 2}}:
    cache["k"] = value
    assert cache["k"] == value == cached(cache)(lambda x: x)(value)
asyncio.run(cache.aget_or_load("new", int))
cached(len)(bytearray(2**20))
if hasattr(cache, "save"):
    cache.save(path := {str(tmp_path / "snapshot")!r})
    cache.load(path)
cache.stats(), cache.clear(), cache.close()
print(sys._is_gil_enabled())
"""
    assert python(script) == "False"


def test_these_tests_run_without_the_gil():
    assert not sys._is_gil_enabled()


def test_hiredis_can_still_be_imported():
    script = "from hotset import RemoteCache; import hiredis; print(hiredis.Reader.__name__)"
    assert python(script) == "Reader"


def test_the_server_turns_the_gil_on_without_a_warning(serve):
    server = serve()
    assert (server.redis()("EVAL", "return 7", 0), server.log) == (7, "")


def test_the_server_refuses_to_run_if_the_gil_is_forced_off():
    assert "needs the GIL" in refusal(env=os.environ | {"PYTHON_GIL": "0"})


def test_a_child_can_use_a_cache_that_the_sweeper_was_waiting_for():
    """The slow clock keeps the cache locked until the sweeper has queued for it."""
    script = """
import os, signal, time, hotset

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
busy_until = 0

def clock():
    while time.monotonic() < busy_until:
        pass
    return 0

cache = hotset.Cache(ttl=100, clock=clock)
cache["k"] = 1
for _ in range(15):
    busy_until = time.monotonic() + 0.15
    cache.get("k")
    if not os.fork():
        signal.alarm(20)
        os._exit(cache["k"] - 1)
    if status := os.wait()[1]:
        break
print(status)
"""
    assert python(script) == "0"
