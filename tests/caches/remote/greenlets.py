"""A program that imports, uses, forks and patches in a given order, and then loads in greenlets.

It imports nothing that a step is meant to.
"""

import importlib
import os
import sys
import time
from _thread import get_native_id
from contextlib import suppress
from os import waitpid as blocking_waitpid  # which no patch reaches

GREENLETS = 50


class Program:
    def __init__(self, library, url):
        self.library, self.url, self.runs = library, url, []

    def patch(self):
        if self.library == "gevent":
            importlib.import_module("gevent.monkey").patch_all()
        else:
            importlib.import_module("eventlet").monkey_patch()

    def make(self):
        from hotset import RemoteCache, cached

        self.cache = RemoteCache(self.url, prefix=f"{os.urandom(8).hex()}:", ttl=60, timeout=20)
        self.slow = cached(self.cache, ttl=60, version=1)(lambda number: self.run(number))
        self.refreshed = cached(ttl=0.01, stale=60, background=True)(lambda: time.monotonic())

    def run(self, number):
        self.runs.append(number)
        time.sleep(0.02)
        return number

    def use(self):
        assert self.slow(-1) == self.cache.get_or_load("early", lambda: -1) == -1
        self.wait_for_a_refresh()

    def fork(self):
        if child := os.fork():
            os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

    def wait_for_a_refresh(self):
        first = self.refreshed()
        while self.refreshed() == first:
            time.sleep(0.005)

    def together(self, function, count):
        if self.library == "gevent":
            return sys.modules["gevent.pool"].Group().map(function, range(count))
        return list(sys.modules["eventlet"].GreenPool(count).imap(function, range(count)))

    def load(self):
        self.runs.clear()
        results = self.together(lambda number: self.slow(number // 2), GREENLETS)
        assert results == [number // 2 for number in range(GREENLETS)]
        assert sorted(self.runs) == list(range(GREENLETS // 2))
        self.wait_for_a_refresh()
        self.check_that_a_call_blocks_no_other_greenlet()

    def check_that_a_call_blocks_no_other_greenlet(self):
        import redis

        admin, cache, order = redis.Redis.from_url(self.url), self.cache, []
        admin.client_pause(15_000, all=False)

        def step(number):
            if number == 0:
                cache["paused"] = 1
            else:
                time.sleep(0.02)
                order.append("unpaused")
                admin.client_unpause()
            order.append(number)

        self.together(step, 2)
        assert order[0] == "unpaused"

    def load_slowly(self):
        """The sweeper has the record of versions read during a load, by the pool that refreshes."""
        read_record, readers = self.cache._read_record, []

        def note_reader(name):
            readers.append(get_native_id())
            return read_record(name)

        def run(number):
            self.cache._read_record = note_reader
            while not readers:
                time.sleep(0.01)

        self.run = run
        self.slow(1)
        assert set(readers) == {get_native_id()}
        self.wait_for_a_refresh()

    def expire(self):
        from hotset import Cache

        removers = []
        cache = Cache(10, ttl=0.01, on_remove=lambda *_: removers.append(get_native_id()))
        cache["k"] = 1
        while not removers:
            time.sleep(0.01)
        assert removers == [get_native_id()]

    def patch_while_loading(self):
        """As a loader does that imports a module which patches."""
        assert self.cache.get_or_load("k", lambda: self.patch() or 1) == self.cache["k"] == 1

    def read_together(self):
        import redis

        admin = redis.Redis.from_url(self.url)
        before = admin.info()["total_connections_received"]
        self.together(lambda number: self.cache.get(str(number)), 500)
        assert admin.info()["total_connections_received"] - before < 100

    def burst(self):
        """More greenlets than a server takes clients."""
        count, cache = 20_000, self.cache
        self.together(lambda n: cache.get_or_load(str(n), lambda: time.sleep(6) or n, 600), count)
        assert len(cache) == count
        cache.clear()

    def fork_while_loading(self):
        """The child inherits the greenlet that renews claims, and must leave the parent's alone."""
        from hotset.caches.remote import claims

        claims._RENEW_SECONDS = 0.01

        def load():
            if not (child := os.fork()):
                time.sleep(0.2)
                os._exit(0)
            return os.waitpid(child, 0)[1]

        assert self.cache.get_or_load("k", load) == self.cache["k"] == 0

    def fork_while_calling(self):
        """The child inherits a greenlet that waits for a reply, which is the parent's."""
        import redis

        admin = redis.Redis.from_url(self.url)
        self.cache.incr("n")
        admin.client_pause(15_000, all=False)

        def step(number):
            if number == 0:
                with suppress(ConnectionError, EOFError):  # in the child
                    return self.cache.incr("n")
            time.sleep(0.05)
            if number == 1 and not (child := os.fork()):
                redis.Redis.from_url(self.url).client_unpause()
                time.sleep(0.2)
                os._exit(0)
            return number and blocking_waitpid(child, 0)[1]

        assert self.together(step, 2) == [2, 0]


if __name__ == "__main__":
    program = Program(*sys.argv[1:3])
    if program.library == "gevent":
        importlib.import_module("gevent.pool")
    for step in sys.argv[3:]:
        getattr(program, step)()
