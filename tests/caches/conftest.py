import itertools
import uuid
from contextlib import ExitStack

import pytest

import hotset
from hotset.engine.policies import POLICIES
from tests.support.clusters import running_valkey_cluster
from tests.support.servers import running_hotset, running_valkey

LOCAL_KINDS = ["Cache", "SharedCache"]
REMOTE_KINDS = {  # and the fixtures that give their URLs
    "RemoteCache-hotset": "hotset_url",
    "RemoteCache-Valkey": "valkey_url",
    "RemoteCache-Redis": "redis_url",
    "RemoteCache-Valkey-cluster": "valkey_cluster_url",
    "RemoteCache-hotset-cluster": "hotset_cluster_url",
}
SIGNED = hotset.SignedPickle("a secret")


class Clock:
    """Stands still until it is moved, for Caches and for the stores that it is given."""

    def __init__(self):
        self.now, self.stores, self.remotes = 0.0, [], []
        self.tick = 0.001

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds
        for store in self.stores:
            store.advance_clock(round(seconds * 1000))
        for cache in self.remotes:  # a server's clock cannot be moved, but deadlines can
            for key in list(cache):
                if (left := cache.ttl(key)) is not None:
                    cache.touch(key, left - seconds)

    def about(self, seconds):
        return pytest.approx(seconds, abs=self.tick if self.remotes else 1e-9)


@pytest.fixture
def clock():
    return Clock()


def pytest_generate_tests(metafunc):
    """Tests run on the local classes, and in a module with ALSO_REMOTE on each sort of server."""
    own = [
        name for mark in metafunc.definition.iter_markers("parametrize") for name in mark.args[:1]
    ]
    if "kind" not in metafunc.fixturenames or "kind" in own:
        return
    is_remote_too = getattr(metafunc.module, "ALSO_REMOTE", False)
    remote = [] if metafunc.definition.get_closest_marker("local") else [*REMOTE_KINDS]
    if "any_policy" in metafunc.fixturenames:  # a server's policy is not its client's business
        pairs = [*itertools.product(LOCAL_KINDS, POLICIES), *((kind, None) for kind in remote)]
        metafunc.parametrize(("kind", "any_policy"), pairs)
    else:
        metafunc.parametrize("kind", LOCAL_KINDS + remote * is_remote_too)


@pytest.fixture(params=POLICIES)
def policy(request):
    return request.param


@pytest.fixture(scope="session")
def hotset_url():
    with running_hotset() as server:
        yield f"redis://{server.address}"


@pytest.fixture(scope="session")
def valkey_url(valkey):
    return f"redis://{valkey.address}/1"


@pytest.fixture(scope="session")
def redis_url(program):
    with running_valkey(program("redis-server", "redis-server"), "--requirepass", "p@ss") as server:
        yield f"redis://:p%40ss@{server.address}"


@pytest.fixture(scope="session")
def valkey_cluster_url(valkey_binary):
    with running_valkey_cluster(valkey_binary) as nodes:
        yield f"redis://{nodes[0].address}"


@pytest.fixture(scope="session")
def hotset_cluster_url(shared_cluster):
    return f"redis://{shared_cluster.nodes[0].address}"


@pytest.fixture(params=REMOTE_KINDS)
def url(request):
    """Of each sort of server."""
    return request.getfixturevalue(REMOTE_KINDS[request.param])


@pytest.fixture
def new_cache(kind, clock, request):
    """Makes caches of each class. A store is audited after the test."""
    if kind == "Cache":
        yield lambda **options: hotset.Cache(clock=clock, **options)
        return
    if kind.startswith("Remote"):
        url = request.getfixturevalue(REMOTE_KINDS[kind])
        clock.tick = 3
        with ExitStack() as cleanup:

            def new_remote(**options):
                options = {"prefix": uuid.uuid4().hex, "serializer": SIGNED, **options}
                clock.remotes.append(cleanup.enter_context(hotset.RemoteCache(url, **options)))
                cleanup.callback(clock.remotes[-1].clear)
                return clock.remotes[-1]

            yield new_remote
        return
    from hotset.engine.store.audit import audit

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
