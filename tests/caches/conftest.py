import itertools
from contextlib import ExitStack

import pytest

import hotset
from hotset.engine.policies import POLICIES


class Clock:
    """Stands still until it is moved, for Caches and for the stores that it is given."""

    def __init__(self):
        self.now, self.stores = 0.0, []

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds
        for store in self.stores:
            store.advance_clock(round(seconds * 1000))


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture(params=["Cache", "SharedCache"])
def kind(request):
    return request.param


@pytest.fixture(params=POLICIES)
def policy(request):
    return request.param


@pytest.fixture
def new_cache(kind, clock, request):
    """Makes caches of each class. A store is audited after the test."""
    if kind == "Cache":
        yield lambda **options: hotset.Cache(clock=clock, **options)
        return
    from hotset.engine.audit import audit

    request.getfixturevalue("store_dir")
    names = itertools.count()
    with ExitStack() as cleanup:

        def new(**options):
            cache = hotset.SharedCache(f"test{next(names)}", **{"max_bytes": "4MiB"} | options)
            clock.stores.append(cache._db.store)
            clock.stores[-1].advance_clock(0)
            return cleanup.enter_context(cache)

        yield new
    for store in clock.stores:
        audit(store)


@pytest.fixture
def cache(new_cache):
    return new_cache()
