"""One clock for every class of cache, which a test moves by hand."""

import pytest

from hotset import testing
from tests.support.servers import eventually


class Clock:
    """Stands still until it is moved, for Caches and for the stores that it is given.

    A server's clock can be neither stopped nor moved, so its keys' deadlines are brought forward
    instead. That is done by a plain client, so nothing depends on the RemoteCache under test, and
    no key is deleted: one whose time is up gets a millisecond, and the server expires it.
    """

    def __init__(self):
        self.now, self.stores, self.remotes = 0.0, [], []
        self.tick = 0.001  # the least step that a test can tell
        self.is_isolated = False

    def __call__(self):
        return self.now

    def add_remote(self, client, cache):
        """Move a RemoteCache's keys too. `client` is redis-py's."""
        self.remotes.append((client, cache))
        self.tick = 30  # real time passes as well, and a busy machine may stall a test

    def add_isolated(self):
        """Move the caches of an `isolated` block too, for which real time also passes."""
        self.is_isolated, self.tick = True, 30

    def advance(self, seconds):
        if self.is_isolated:
            testing.advance(seconds)
        milliseconds = round(seconds * 1000)
        self.now += seconds
        for store in self.stores:
            store.advance_clock(milliseconds)
        for client, cache in self.remotes:
            for name in set(client.scan_iter(match=f"{cache.prefix}*", count=1000)):
                if bring_forward(client, name, milliseconds):
                    wait_for_invalidation(cache, name)

    def about(self, seconds):
        return pytest.approx(seconds, abs=self.tick if self.remotes or self.is_isolated else 1e-9)


def bring_forward(client, name, milliseconds):
    """Return whether the key had a deadline."""
    left = client.pttl(name)
    if left > milliseconds:
        client.pexpire(name, left - milliseconds)
    elif left >= 0:
        client.pexpire(name, 1)
        eventually(lambda: not client.exists(name), pause=0.001)
    return left >= 0


def wait_for_invalidation(cache, name):
    """Another client's change reaches a near cache a moment after that client's reply."""
    eventually(lambda: cache._near.get_current(name) is None, pause=0.001)
