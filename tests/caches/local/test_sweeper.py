"""The thread that frees expired entries."""

import gc
import os
import weakref

import pytest

from hotset import Cache
from tests.caches.scripts import python
from tests.support.servers import eventually


class Thing:
    pass


def test_a_cycle_through_a_cache_is_collected():
    cache, thing = Cache(ttl=100), Thing()
    cache["k"], cache[thing], thing.cache = cache, thing, cache
    references = weakref.ref(cache), weakref.ref(thing)
    del cache, thing
    eventually(
        lambda: gc.collect() >= 0 and [reference() for reference in references] == [None, None]
    )


def test_expired_values_are_freed_with_no_further_calls():
    cache, thing = Cache(), Thing()
    cache.set("k", thing, ttl=0.01)
    reference = weakref.ref(thing)
    del thing
    eventually(lambda: reference() is None)


def test_one_thread_sweeps_all_caches_and_starts_only_when_an_entry_has_a_ttl():
    script = """
import threading, hotset
hotset.Cache(10)["k"] = 1
print(threading.active_count())
caches = [hotset.Cache(ttl=100) for _ in range(5)]
for cache in caches:
    cache["k"] = 1
print(threading.active_count())
"""
    assert python(script) == "1\n2"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_sweeps_too():
    script = """
import os, threading, hotset
gone = threading.Event()
cache = hotset.Cache(ttl=100, on_remove=lambda *_: gone.set())
cache["k"] = 1
if not os.fork():
    cache.touch("k", 0.01)
    os._exit(gone.wait(20) + 6)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert python(script) == "7"
